"""What a robust estimate suppressed for cause. A small weight alone proves nothing: every leverage point has one."""

from dataclasses import replace

import numpy as np

from estimators.bad_data.findings import Findings, culprit
from estimators.bad_data.residuals import Residuals, limits
from estimators.model.rows import METER
from estimators.snapshot import Snapshot

_TRACE = 1e-9  # of its weight is left to a suspect, so that the gain stays regular whatever it supports


def suppressed(snapshot: Snapshot) -> Findings:
    """Bad is what the other measurements predict well enough to contradict. The state stays the robust one."""
    problem, solution = snapshot.problem, snapshot.solve((), snapshot.start)
    rows, weight = problem.binding.rows, solution.readings.weight
    limit = limits(0, int(np.count_nonzero(weight)), snapshot.false_alarm_rate)[1]
    residual = problem.point(solution.readings, solution.coverage, solution.state).at.residual
    far = np.flatnonzero((abs(residual) * np.sqrt(weight) > limit) & (rows.origin == METER))
    if not len(far):
        return Findings(solution)

    suspects = snapshot.dropped(far.tolist())
    faint = solution.readings.with_weight(np.where(suspects, _TRACE * weight, weight))
    without = Residuals(problem, replace(solution, readings=faint))
    score = abs(without.residual[far]) / np.sqrt(1 / weight[far] + abs(without.fitted_variance[far]))
    bad: dict[int, float] = {}
    coverage = solution.coverage
    for position in np.argsort(-score)[: np.count_nonzero(score > limit)]:
        bad.setdefault(culprit(rows, solution.readings, residual, int(far[position])), float(score[position]))
    while bad and snapshot.coverage(bad).sees_less_than(coverage):
        bad.popitem()
    readings, coverage = snapshot.readings(bad)
    return Findings(replace(solution, readings=readings, coverage=coverage), None, bad)
