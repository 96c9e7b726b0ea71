"""Remove the measurement with the largest normalised residual, estimate again, and repeat."""

import numpy as np

from estimators.bad_data.findings import Findings, culprit
from estimators.bad_data.residuals import Residuals
from estimators.errors import NotConverged
from estimators.methods.method import Solution
from estimators.model.rows import METER, ZERO_INJECTION
from estimators.snapshot import Snapshot

# Another row is as good a culprit if their residuals move as one and the data favour neither by odds of 3 to 1.
_TWINS, _EVEN_ODDS = 0.99, 2 * np.log(3)
_MOST_RIVALS = 24
_MOST_WILD = 5  # values so wrong that no estimate exists while they are in
_WILD_SCORE = 100.0


def largest_residual(snapshot: Snapshot) -> Findings:
    rows = snapshot.problem.binding.rows
    removed: dict[int, float] = {}
    solution = _solve_despite_wild_values(snapshot, removed)
    suspect = (rows.origin == METER) | (rows.origin == ZERO_INJECTION)
    ambiguous: dict[int, list[int]] = {}
    solves = len(removed)
    while True:
        residuals = Residuals(snapshot.problem, solution)
        limit = residuals.detection(snapshot.false_alarm_rate).residual_limit
        score = residuals.score * suspect
        worst = int(score.argmax())
        while score[worst] > limit and snapshot.coverage([*removed, worst]).sees_less_than(solution.coverage):
            ambiguous[worst] = [worst, *_rivals(residuals, worst)]
            suspect[ambiguous[worst]] = score[ambiguous[worst]] = 0
            worst = int(score.argmax())
        if score[worst] <= limit:
            break
        # One of a set of twins goes for now, so that the errors it hides can be found. It comes back below.
        if rivals := _rivals(residuals, worst):
            ambiguous[worst] = [worst, *rivals]
        blamed = worst if rivals else culprit(rows, solution.readings, residuals.error, worst)
        removed[blamed] = float(score[worst])
        solution = snapshot.solve(removed, solution.state)
        solves += 1

    # Several errors can frame a good measurement, which fits again once they are gone.
    bad = {row: score for row, score in removed.items() if row not in ambiguous}
    if len(removed) > 1:
        misfit = snapshot.misfit(solution)
        bad = {row: score for row, score in bad.items() if np.linalg.norm(misfit[rows.unit(row)]) > limit}
    if len(bad) < len(removed):
        return Findings(snapshot.solve(bad, solution.state), None, bad, list(ambiguous.values()), solves + 1)
    return Findings(solution, residuals, bad, list(ambiguous.values()), solves)


def _rivals(residuals: Residuals, worst: int) -> list[int]:
    """The rows that would explain the residuals as well as `worst`: its critical set, or nearly."""
    rows = residuals.problem.binding.rows
    own = residuals.statistic[worst]
    close = np.flatnonzero((residuals.statistic > own - _EVEN_ODDS) & (residuals.rank > 0))
    rivals = []
    for other in close[close != worst][:_MOST_RIVALS].tolist():
        unit = rows.unit(worst)
        covariance = residuals.covariance_among(unit + rows.unit(other))
        first, second = slice(len(unit)), slice(len(unit), None)
        shared = np.linalg.pinv(covariance[first, first], 1e-8) @ covariance[first, second]
        shared = shared @ np.linalg.pinv(covariance[second, second], 1e-8) @ covariance[second, first]
        if np.linalg.eigvals(shared).real.max() > _TWINS**2:  # their largest canonical correlation, squared
            rivals.append(other)
    return rivals


def _solve_despite_wild_values(snapshot: Snapshot, removed: dict[int, float]) -> Solution:
    """Where no estimate exists, the linear test at a flat start still finds a value that is wrong a thousandfold."""
    try:
        return snapshot.solve(removed, snapshot.start)
    except NotConverged as failure:
        coverage = snapshot.coverage(())
        for _ in range(_MOST_WILD):
            try:
                score = Residuals(snapshot.problem, snapshot.at_flat_start(removed)).score
                worst = int(np.argmax(score * (snapshot.problem.binding.rows.origin == METER)))
                if score[worst] < _WILD_SCORE or snapshot.coverage([*removed, worst]).sees_less_than(coverage):
                    break
                removed[worst] = float(score[worst])
                return snapshot.solve(removed, None)
            except NotConverged:
                continue
        raise failure from None
