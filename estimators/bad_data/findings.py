"""What an identification method works on, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from estimators.arrays import Floats
from estimators.bad_data.residuals import Residuals
from estimators.methods.method import Solution
from estimators.model.rows import POLAR, POWER, Readings, Rows
from estimators.snapshot import Snapshot


@dataclass(eq=False)
class Findings:
    """Rows are named by the first of their unit."""

    solution: Solution
    residuals: Residuals | None = None  # of the solution, if they were needed on the way
    bad: dict[int, float] = field(default_factory=dict)  # with the score that convicted each
    ambiguous: list[list[int]] = field(default_factory=list)  # one of each group is bad; all stay in use
    re_estimations: int = 0


Identifier = Callable[[Snapshot], Findings]


def culprit(rows: Rows, readings: Readings, error: Floats, row: int) -> int:
    """The row to blame for the `error` in `row`: the first of its unit, with one exception.

    A polar phasor whose angle is far off has an error along it too, though its magnitude is sound.
    """
    if rows.form[row] == POLAR and readings.quantity[row] < POWER:
        magnitude = readings.value[row]
        if abs(abs(complex(magnitude - error[row], error[row + 1])) - magnitude) < abs(error[row]) / 2:
            return row + 1
    return rows.unit(row)[0]
