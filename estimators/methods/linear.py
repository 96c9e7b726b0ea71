"""Least squares on phasors alone, which are linear in the state."""

from typing import Any

import numpy as np

from estimators.arrays import Bools, Complexes
from estimators.measurements import Measurements
from estimators.methods.method import Options, Solution
from estimators.methods.wls import WeightedLeastSquares
from estimators.model import rows as code
from estimators.model.problem import Problem
from estimators.model.readings import read
from estimators.model.rows import Readings, Rows
from estimators.observability.coverage import Coverage


def phasor_rows(rows: Rows) -> Bools:
    return (rows.origin == code.METER) & (rows.form != code.SINGLE) & (rows.quantity != code.POWER)


class Linear(WeightedLeastSquares):
    """One solve gives the answer; a second confirms it. One factor serves frame after frame, turned back by the angle
    through which the whole system has rotated, until the set of phasors changes or their directions have drifted."""

    options_type = Options
    refusal = "linear uses whole phasors only: v with va, i with ia, v_phasor or i_phasor"
    is_linear = True

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        rows = problem.binding.rows
        self._refused = ~phasor_rows(rows) & ~rows.is_null
        self._last: Complexes | None = None

    def readings(self, measurements: Measurements, dropped: Bools) -> Readings:
        return read(self.problem.binding, measurements, dropped | self._refused, whole_phasors=True)

    def solve(self, readings: Readings, coverage: Coverage, start: Complexes | None) -> Solution:
        solution = super().solve(readings, coverage, self._last if start is None else start)
        self._last = solution.state
        # The kept factor's frame is that of the phasors it was made from, which the start only approximated.
        if self._kept is not None and self._drift == 0.0 and self._kept.weight is readings.weight:
            self._kept = self._kept._replace(state=solution.state)
        return solution

    def _turn(self, then: Complexes, now: Complexes) -> Complexes:
        return np.exp(1j * np.angle(np.vdot(then, now)))
