"""Least squares on phasors alone, which are linear in the state."""

from typing import Any

import numpy as np

from estimators.arrays import Bools, Complexes, Floats, kernel
from estimators.errors import NotConverged
from estimators.measurements import Measurements
from estimators.methods.gauss_newton import describe_breakdown, largest_part
from estimators.methods.method import Method, Solution
from estimators.model import rows as code
from estimators.model.coverage import Coverage
from estimators.model.problem import Factored, Problem
from estimators.model.readings import read
from estimators.model.rows import Codes, Readings, Rows
from estimators.sparse.ldl import SingularPivot

_ROUNDING_PU = 1e-6  # below this, a refinement that no longer shrinks is rounding error
_MARGIN = 10.0  # on the share of a step that a factor was seen to leave


def phasor_rows(rows: Rows) -> Bools:
    local = rows.quantity == code.POWER_ANGLE
    local |= np.roll(local, -1) & (rows.form == code.POLAR)
    return (rows.origin == code.METER) & (rows.form != code.SINGLE) & (rows.quantity != code.POWER) & ~local


class Linear(Method):
    """One factorisation gives the answer, a second solve removes its rounding, and the tests use the same factor.

    Where each phasor's sigma is the same along and across, the gain does not depend on the values. One factor then
    serves frame after frame with a single solve, until a sigma or the set of phasors changes.
    """

    refusal = "linear uses whole phasors only: v with va, i with ia, v_phasor or i_phasor"
    is_linear = True

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        rows = problem.binding.rows
        self._refused = ~phasor_rows(rows) & ~rows.is_null
        self._last = problem.binding.flat_state()
        self._kept: Factored | None = None
        self._left_over = 1.0  # of a step, by the kept factor
        self.factorisations = 0

    def readings(self, measurements: Measurements, dropped: Bools) -> Readings:
        return read(self.problem.binding, measurements, dropped | self._refused, whole_phasors=True)

    def solve(self, readings: Readings, coverage: Coverage, start: Complexes | None) -> Solution:
        problem, options, kept = self.problem, self.options, self._kept
        point = problem.point(readings, coverage, self._last if start is None else start)
        if (
            kept
            and kept.point.coverage is coverage
            and _same_and_circular(kept.point.weight, point.weight, problem.binding.rows.form)
        ):
            factored = kept._replace(point=point)
        else:
            try:
                self._kept = factored = problem.factor_with_weight_capping(point)
            except SingularPivot as pivot:
                raise NotConverged(describe_breakdown(problem, pivot)) from None
            self._left_over, self.factorisations = 1.0, self.factorisations + 1

        point, state, previous = factored.point, point.state, np.inf
        for iteration in range(1, options.max_iterations + 1):
            step = factored.factor.solve(point.gradient())
            size, state = largest_part(step), state + step
            if iteration == 2:
                self._left_over = min(_MARGIN * size / previous, 1.0)
            if size * self._left_over < options.tolerance_pu or _ROUNDING_PU > size > previous / 2:
                self._last = state
                return Solution(
                    state,
                    readings.with_weight(point.weight),
                    coverage,
                    iteration,
                    factored=factored._replace(point=point),
                    last_step=step,
                )
            if not size < previous:
                break
            np.subtract(point.at.residual, point.change(step), out=point.at.residual)
            previous = size
        raise NotConverged(f"the last step was still {size:.2g} pu", iteration)


@kernel
def _same_and_circular(then: Floats, now: Floats, form: Codes) -> bool:
    for r in range(len(now)):  # noqa: SIM110 - numba has no generators
        if now[r] != then[r] or (form[r] == code.SECOND and now[r] != now[r - 1]):
            return False
    return True
