"""Finds the bad data behind a robust estimate. A small weight alone proves nothing: every leverage point has one."""

from dataclasses import replace

import numpy as np

from estimators.bad_data.extreme_values import MOST_EXTREME_VALUES, remove_most_extreme, solve_despite_extreme_values
from estimators.bad_data.findings import Findings, row_at_fault
from estimators.bad_data.residuals import Residuals
from estimators.model.limits import limits
from estimators.model.rows import METER
from estimators.prepared_snapshot import PreparedSnapshot

_SUSPECT_WEIGHT_SHARE = 1e-9  # a suspect keeps this much, so that the gain stays regular whatever it supports


def suppressed(snapshot: PreparedSnapshot) -> Findings:
    """Bad is what the other measurements predict well enough to contradict. The state stays the robust one."""
    extreme: dict[int, float] = {}
    problem, solution = snapshot.problem, solve_despite_extreme_values(snapshot, extreme)
    # The first step is plain least squares, which an extreme value can throw onto a false root: restart without it.
    while len(extreme) < MOST_EXTREME_VALUES and remove_most_extreme(
        snapshot, extreme, abs(snapshot.misfit(solution)) * (solution.readings.weight > 0)
    ):
        solution = snapshot.solve(extreme, None)
    if extreme:
        solution = replace(solution, readings=snapshot.readings(())[0], coverage=snapshot.coverage(()))
    rows, weight = problem.binding.rows, solution.readings.weight
    limit = limits(0, int(np.count_nonzero(weight)), snapshot.false_alarm_rate)[1]
    residual = problem.point(solution.readings, solution.coverage, solution.state).at.residual
    far = np.flatnonzero((abs(residual) * np.sqrt(weight) > limit) & (rows.origin == METER))
    if not len(far):
        return Findings(solution)

    suspects = snapshot.dropped(far.tolist())
    faint = solution.readings.with_weight(np.where(suspects, _SUSPECT_WEIGHT_SHARE * weight, weight))
    without = Residuals(problem, replace(solution, readings=faint))
    score = abs(without.residual[far]) / np.sqrt(1 / weight[far] + abs(without.fitted_variance[far]))
    bad: dict[int, float] = {}
    coverage = solution.coverage
    for position in np.argsort(-score)[: np.count_nonzero(score > limit)]:
        bad.setdefault(row_at_fault(rows, solution.readings, residual, int(far[position])), float(score[position]))
    while bad and snapshot.coverage(bad).sees_less_than(coverage):
        bad.popitem()
    readings, coverage = snapshot.readings(bad)
    return Findings(replace(solution, readings=readings, coverage=coverage), None, bad)
