"""What identification and diagnosis return."""

from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import Complexes, Floats, Ints
from estimators.bad_data.residuals import Residuals
from estimators.methods.method import Solution
from estimators.model.rows import LOCAL_CURRENT, POLAR, Readings, Rows

# A polar phasor's angle is at fault if its magnitude is off by less than this share of the error along it.
_MOST_MAGNITUDE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Diagnosis:
    cause: str
    element: str  # what is at fault: a device, an instrument transformer, a branch, a bus or a measurement
    device: str  # empty for a fault of the model
    size: float
    unit: str
    score: float  # the evidence, in sigmas
    measurements: Ints  # positions of those that it corrupts
    rivals: tuple["Diagnosis", ...] = ()  # what would explain the data about as well

    @property
    def label(self) -> str:
        return f"{self.cause} of {self.element}" if self.element else self.cause

    @property
    def also_set_aside(self) -> Ints:
        """The measurements that only a rival would corrupt."""
        every = np.concatenate([self.measurements, *(one.measurements for one in self.rivals)])
        return np.setdiff1d(every, self.measurements)

    @property
    def alternative(self) -> str:
        """The rivals in words. A bad value among its own measurements needs no name."""
        own = [one.cause == "gross_error" and np.isin(one.measurements, self.measurements).all() for one in self.rivals]
        names = (one.cause if is_own else one.label for one, is_own in zip(self.rivals, own, strict=True))
        return "; ".join(dict.fromkeys(names))


@dataclass(eq=False)
class Findings:
    """The final solution and what was found on the way to it. A complex value goes by the first of its two rows."""

    solution: Solution
    residuals: Residuals | None = None  # of the solution, if they were needed on the way
    bad: dict[int, float] = field(default_factory=dict)  # with the score for which each was rejected
    ambiguous: list[list[int]] = field(default_factory=list)  # one of each group is bad; all stay in use
    suspects: set[int] = field(default_factory=set)  # all that failed a test on the way
    re_estimations: int = 0
    values: np.ndarray | None = None  # what the estimate used, if any value was recovered or corrected
    causes: list[Diagnosis] = field(default_factory=list)
    absorbed: set[int] = field(default_factory=set)  # the bad rows that belong to an unexplained fault
    doubt: Complexes | None = None  # by bus: how far another explanation would move it along, plus j times across
    in_doubt: bool = False  # that matters, or a fault is unexplained
    cosines: dict[str, float] = field(default_factory=dict)
    cross_check: list[str] = field(default_factory=list)


def row_at_fault(rows: Rows, readings: Readings, error: Floats, row: int) -> int:
    """The row to blame for the `error` in `row`: the first of its unit, with one exception.

    A polar phasor whose angle is far off has an error along it too, though its magnitude is good.
    """
    if rows.form[row] == POLAR and readings.quantity[row] <= LOCAL_CURRENT:
        magnitude = readings.value[row]
        magnitude_error = abs(abs(complex(magnitude - error[row], error[row + 1])) - magnitude)
        if magnitude_error < _MOST_MAGNITUDE_SHARE * abs(error[row]):
            return row + 1
    return rows.unit(row)[0]
