"""A suspected cause of bad data.

Explanations compete by cost, which is -2 ln of their probability: J, plus a price for each size that was free to fit
the data, plus the `surprise` of the fault itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.causes.trial import Trial
from estimators.network.model import Label
from estimators.prepared_snapshot import PreparedSnapshot

# The same measurements on the network with some cells of one element changed.
Remodel = Callable[[PreparedSnapshot, str, Label, dict[str, float]], PreparedSnapshot]
NO_MEASUREMENTS = np.zeros(0, np.int64)
SURE_TO_TRY = np.inf  # as a gain: evidence that the linear test cannot weigh


@dataclass(frozen=True, eq=False)
class Hypothesis(ABC):
    """One cause at one place. Its `size` is in its own terms, and 0 means no fault."""

    element: str
    device: str
    measurements: Ints
    buses: Ints  # where it lies
    twins: tuple[str, ...] = field(default=(), kw_only=True)  # other elements whose fault would look exactly the same
    companions: tuple[str, ...] = field(default=(), kw_only=True)  # other elements that have this fault too
    between: tuple[int, ...] = field(default=(), kw_only=True)  # the unmetered buses whose voltage depends on which

    cause: ClassVar[str]
    unit: ClassVar[str] = ""
    has_size: ClassVar[bool] = False  # which is refined by estimating again
    of_model: ClassVar[bool] = False  # undoing it changes what is assumed of the grid, and not the readings
    foretells_readings: ClassVar[bool] = (
        False  # it says what those that it sets aside should read, so they cost nothing
    )

    @property
    def free_sizes(self) -> int:
        return int(self.has_size)

    @property
    def size_unit(self) -> str:
        return self.unit

    @abstractmethod
    def screened(self, trial: Trial) -> tuple[float, float]:
        """By how much undoing it would lower J by the linear test, and its size; NaN if no plausible one fits."""

    @abstractmethod
    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        """The snapshot with a fault of this size undone."""

    def refined(self, trial: Trial, size: float) -> tuple[float, float]:
        """As `screened`, from a trial in which that size is undone already."""
        return 0.0, size

    def surprise(self, size: float) -> float:
        return 0.0

    def reported(self, size: float, trial: Trial) -> float:
        """The size in `size_unit`, given the trial in which it is undone."""
        return np.nan


class SizedHypothesis(Hypothesis):
    has_size = True

    @abstractmethod
    def direction(self, trial: Trial) -> Floats:
        """How a small rise in `size` moves the rows' residuals."""

    @abstractmethod
    def grown(self, size: float, amount: float) -> float:
        """The size that also explains this amount of the direction; NaN if none is plausible."""

    def screened(self, trial: Trial) -> tuple[float, float]:
        return self.refined(trial, 0.0)

    def refined(self, trial: Trial, size: float) -> tuple[float, float]:
        amounts, gain = trial.fit(self.direction(trial)[None])
        return gain, self.grown(size, float(amounts[0]))


class SetAside(Hypothesis):
    """A fault after which its readings say nothing of the grid."""

    def screened(self, trial: Trial) -> tuple[float, float]:
        return SURE_TO_TRY, 0.0

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        return replace(snapshot, aside=(*snapshot.aside, *self.measurements.tolist()))


def fixed_gain(trial: Trial, errors: Floats) -> float:
    """By how much J falls if exactly these errors are taken out of the rows."""
    if (pull := 2 * float(errors @ trial.residuals.multiplier)) <= 0:
        return 0.0
    return pull - float(errors @ trial.residuals.covariance_with(errors))


@dataclass(frozen=True, eq=False)
class Clues:
    """Where a trial's trouble lies."""

    rows: Ints  # the strained ones, worst first
    measurements: Ints  # behind those, in an order that does not depend on the table's
    buses: Ints  # of the worst rows and the loud idle meters, and next to them


Source = Callable[[Trial, Clues], Iterator[Hypothesis]]
