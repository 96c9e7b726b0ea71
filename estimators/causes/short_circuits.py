"""A short circuit along a line that has a PMU at each end. The shares of its current that the two see tell where it
is."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.causes.hypothesis import Clues, Hypothesis, SetAside
from estimators.causes.instruments import in_use
from estimators.causes.trial import Trial
from estimators.model.channels import AT_END

# Both ends must feed a fault current of this many sigmas, or one bad phasor could pass for a fault next to it.
_LEAST_SIGMAS = 20.0
# A fault on the line splits its current in a real ratio. A larger imaginary part of the location rules one out.
_MOST_IMAGINARY_LOCATION = 0.1


@dataclass(frozen=True, eq=False)
class LineShortCircuit(SetAside):
    """Its size is the share of the line's length from its from bus."""

    ends: Ints
    sigma: Floats  # of each end's current, in per unit

    cause, unit, foretells_readings = "short_circuit", "percent of the line", True

    def screened(self, trial: Trial) -> tuple[float, float]:
        each = (part * end for end in np.eye(2, dtype=complex) for part in (1, 1j))
        amounts, gain = trial.fit(np.array([trial.with_currents(self.ends, currents) for currents in each]))
        currents = amounts.view(complex)
        if not (abs(currents) > _LEAST_SIGMAS * self.sigma).all() or not currents.sum():
            return gain, np.nan
        location = currents[1] / currents.sum()
        on_the_line = 0 < location.real < 1 and abs(location.imag) < _MOST_IMAGINARY_LOCATION
        return gain, float(location.real) if on_the_line else np.nan

    def reported(self, size: float, trial: Trial) -> float:
        return 100 * size


def hypotheses(trial: Trial, clues: Clues) -> Iterator[Hypothesis]:
    given, binding = trial.snapshot.measurements, trial.binding
    plan, channels = binding.plan, binding.channels
    metered = (plan.measurement_type == "i_phasor") & (plan.element_type == "line") & (channels.kind == AT_END)
    metered &= in_use(trial)
    for line in np.unique(plan.element[metered & np.isin(channels.bus, clues.buses)]).tolist():
        currents = np.flatnonzero(metered & (plan.element == line))
        currents = currents[np.argsort(channels.place[currents])]
        if len(currents) == len(set(channels.bus[currents])) == 2 and not binding.network.phases:
            sigma = given.std_dev[currents] * channels.scale[currents]
            yield LineShortCircuit(
                f"line/{line}", "", currents, channels.bus[currents], channels.place[currents], sigma
            )
