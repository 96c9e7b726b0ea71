"""Least absolute value: the state that minimises the sum of |r| / sigma, by successive linear programs on HiGHS."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from estimators.arrays import Complexes, Floats, Ints
from estimators.errors import NotConverged
from estimators.methods.gauss_newton import largest_part
from estimators.methods.method import Method, Options, Solution
from estimators.methods.wls import WeightedLeastSquares
from estimators.model import kernels
from estimators.model.coverage import Coverage
from estimators.model.problem import Point, Problem
from estimators.model.rows import Readings

_FIRST_RADIUS_PU = 0.1
_STEP_UNIT_PU = 1e-4  # of the program's variables, so that HiGHS's absolute tolerances lie far below a sigma
_NEGLIGIBLE_SIGMAS = 1e-3  # a step that promises less, summed over all rows, is not worth taking
_TIE_BREAK, _IRRATIONAL = 1e-4, np.sqrt(2)  # rows cost this unevenly, so that rounding never picks between equal states
_POOR, _GOOD = 0.25, 0.75  # shares of the promised gain at which the trust region shrinks and grows


@dataclass(frozen=True)
class LavOptions(Options):
    max_iterations: int = 100


class LeastAbsoluteValue(Method):
    """Starts from least squares. A trust region stops the programs from jumping between two vertices for ever, as
    they would where the minimum lies on a curved edge."""

    options_type = LavOptions
    suppresses = True

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        self._least_squares = WeightedLeastSquares(problem, Options())

    def solve(self, readings: Readings, coverage: Coverage, start: Complexes | None) -> Solution:
        problem, radius = self.problem, _FIRST_RADIUS_PU
        point = problem.point(readings, coverage, self._least_squares.solve(readings, coverage, start).state)
        # Where several states tie, the solver's choice follows the rows' order. So that order is not the table's.
        keys = (readings.direction, readings.value, readings.weight, readings.quantity, problem.binding.rows.terminal)
        rows = np.lexsort(keys)
        rows = rows[readings.weight[rows] > 0]
        for iteration in range(1, self.options.max_iterations + 1):
            step, cost = _best_step(point, rows, radius, iteration), _cost(point, point.at.residual)
            promised, size = cost - _cost(point, point.at.residual - point.change(step)), largest_part(step)
            if promised < _NEGLIGIBLE_SIGMAS or size < self.options.tolerance_pu:
                state = problem.aligned(point.state, readings, coverage, coverage.synchronised, False)
                return Solution(state, readings, coverage, iteration)
            trial = problem.point(readings, coverage, point.state + step)
            gained = cost - _cost(trial, trial.at.residual)
            if gained > 0:
                point = trial
            if gained > _GOOD * promised:
                radius = max(radius, 2 * size)
            elif not gained > _POOR * promised:
                radius = size / 4
        raise NotConverged(f"the last step was still {size:.2g} pu", self.options.max_iterations)


def _cost(point: Point, residual: Floats) -> float:
    return float(np.sqrt(point.weight) @ abs(residual))


def _best_step(point: Point, rows: Ints, radius: float, iteration: int) -> Complexes:
    """Minimises sum(u + v) over u, v >= 0 with (H dx - r) / sigma + u - v = 0, and each part of dx within `radius`.

    The references keep their angles, and the unobservable nodes stay where they are.
    """
    states, held, root = len(point.state), point.held, np.sqrt(point.weight[rows])
    slopes = sparse.diags_array(root * _STEP_UNIT_PU) @ kernels.jacobian(point.terminals, point.at, states)[rows]
    turns = sparse.csr_array((1j * point.state[held], (np.arange(len(held)), held)), shape=(len(held), states))
    gradients, slack = sparse.vstack([slopes, turns]), sparse.eye_array(len(rows) + len(held), len(rows))
    reach = np.full(states, radius / _STEP_UNIT_PU)
    reach[point.coverage.unobservable] = 0.0
    found = linprog(
        np.append(np.zeros(2 * states), np.tile(1 + _TIE_BREAK * (np.arange(len(rows)) * _IRRATIONAL % 1), 2)),
        A_eq=sparse.hstack([gradients.real, gradients.imag, slack, -slack]),
        b_eq=np.append(root * point.at.residual[rows], np.zeros(len(held))),
        bounds=np.vstack([np.outer(np.tile(reach, 2), [-1, 1]), np.tile([0, np.inf], (2 * len(rows), 1))]),
        method="highs",
    )
    if not found.success:
        raise NotConverged(f"the linear program failed: {found.message}", iteration)
    return _STEP_UNIT_PU * (found.x[:states] + 1j * found.x[states : 2 * states])
