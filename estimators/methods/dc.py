"""Least squares on the DC model: angles from active powers alone."""

from dataclasses import dataclass
from typing import Any

from estimators.arrays import Bools, Complexes
from estimators.errors import InvalidInput
from estimators.measurements import Measurements
from estimators.measurements.table import Plan
from estimators.methods.gauss_newton import iterate
from estimators.methods.method import Options, Solution
from estimators.methods.wls import WeightedLeastSquares
from estimators.model import rows as code
from estimators.model.binding import bind
from estimators.model.coverage import Coverage
from estimators.model.dc_problem import DcProblem
from estimators.model.problem import Problem
from estimators.model.readings import read
from estimators.model.rows import Readings
from estimators.network import Network


@dataclass(frozen=True)
class DcOptions(Options):
    def check_against(self, network: Network) -> None:
        if network.phases:
            raise InvalidInput("method dc needs a balanced network, and this one has three phases")


class Dc(WeightedLeastSquares):
    options_type = DcOptions
    refusal = "dc uses p and va only"

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        rows = problem.binding.rows
        active = (rows.quantity == code.POWER) & (rows.form == code.SINGLE) & ~rows.reactive
        self._refused = ~(active | (rows.quantity == code.VOLTAGE_ANGLE) | rows.is_null | (rows.origin == code.NOMINAL))

    @classmethod
    def problem_of(cls, network: Network, plan: Plan, options: Options, pseudo: bool) -> Problem:
        return DcProblem(bind(network.lossless, plan, pseudo=pseudo, dc=True))

    def readings(self, measurements: Measurements, dropped: Bools) -> Readings:
        return read(self.problem.binding, measurements, dropped | self._refused)

    def solve(self, readings: Readings, coverage: Coverage, start: Complexes | None) -> Solution:
        return iterate(self, readings, coverage, start, self._step)
