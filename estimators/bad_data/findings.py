"""What an identification method works on, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from estimators.bad_data.residuals import Residuals
from estimators.methods.method import Solution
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
