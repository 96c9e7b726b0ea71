"""The scenario file: one schema gives the errors, the JSON Schema and the reference page."""
