"""Values that are wrong a thousandfold. With one of them in, there is no estimate, or only one at a false root."""

import numpy as np

from estimators.bad_data.residuals import Residuals
from estimators.errors import NotConverged
from estimators.methods.method import Solution
from estimators.model.rows import METER
from estimators.prepared_snapshot import PreparedSnapshot

MOST_EXTREME_VALUES = 5  # each costs an estimate, and more than these point to a wrong unit or model
# In sigmas. A flat start or a false root strains good rows too, so only a score far above the usual limit counts.
_EXTREME_SCORE = 100.0


def solve_despite_extreme_values(snapshot: PreparedSnapshot, removed: dict[int, float]) -> Solution:
    """Where no estimate exists, the linear test at a flat start still finds them. They are added to `removed`."""
    try:
        return snapshot.solve(removed, snapshot.start)
    except NotConverged as failure:
        for _ in range(MOST_EXTREME_VALUES):
            try:
                if not remove_most_extreme(
                    snapshot, removed, Residuals(snapshot.problem, snapshot.at_flat_start(removed)).score
                ):
                    break
                return snapshot.solve(removed, None)
            except NotConverged:
                continue
        raise failure from None


def remove_most_extreme(snapshot: PreparedSnapshot, removed: dict[int, float], score: np.ndarray) -> bool:
    """Add the worst meter to `removed`, if it is extreme and observability can spare it. Returns whether it did."""
    rows = snapshot.problem.binding.rows
    # A row that is out already, or whose score is no number, must not be chosen again and again.
    score = np.where((rows.origin == METER) & ~snapshot.dropped(removed), np.nan_to_num(score), 0.0)
    worst = rows.unit(int(np.argmax(score)))[0]
    size = float(score[rows.unit(worst)].max())
    if size < _EXTREME_SCORE or snapshot.coverage([*removed, worst]).sees_less_than(snapshot.coverage(removed)):
        return False
    removed[worst] = size
    return True
