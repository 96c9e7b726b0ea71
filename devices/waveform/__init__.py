"""PMUs that sample. `synthesis` makes the primary waves, `magnetics` passes them through the transformers, `front_end`
digitises them, and `pmu` joins those to the standard's filters."""
