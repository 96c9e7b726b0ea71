"""One set of values on a prepared plan, which can be solved again and again with some rows left out."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Bools, Complexes, Floats
from estimators.errors import NotConverged, some
from estimators.measurements import Measurements
from estimators.methods import ammeters
from estimators.methods.method import Method, Solution
from estimators.model import rows as code
from estimators.model.coverage import Coverage
from estimators.model.problem import Problem
from estimators.model.readings import read
from estimators.model.rows import Readings
from estimators.observability.coverage import ObservabilityAnalyser


@dataclass(eq=False)
class PreparedSnapshot:
    problem: Problem
    method: Method
    analyser: ObservabilityAnalyser
    measurements: Measurements
    start: Complexes | None
    false_alarm_rate: float
    partial: bool  # estimate the observable islands, rather than refuse
    aside: tuple[int, ...] = ()  # measurements that a diagnosis has taken out
    injecting: tuple[int, ...] = ()  # and buses whose zero injection it has

    def dropped(self, removed: Collection[int]) -> Bools:
        binding, rows = self.problem.binding, self.problem.binding.rows
        mask = np.zeros(len(rows), bool)
        for row in removed:
            mask[rows.unit(row)] = True
        if rows.borrows and len(removed):  # a sum falls with any measurement that it borrows
            mask |= rows.fed_by(rows.sources(np.flatnonzero(mask)))
        if self.aside:
            mask |= rows.fed_by(list(self.aside))
        if self.injecting:
            nodes = binding.network.bus_node[list(self.injecting)]
            mask |= (rows.origin == code.ZERO_INJECTION) & np.isin(binding.row_node, nodes)
        return mask

    def coverage(self, removed: Collection[int]) -> Coverage:
        return self._with_coverage(self.method.readings(self.measurements, self.dropped(removed)))[1]

    def _with_coverage(self, readings: Readings) -> tuple[Readings, Coverage]:
        """Where a method needs some rows to observe the grid alone, the others count only within their islands."""
        if (observing := self.method.observing(readings)) is not readings:
            observed = self.analyser.coverage(observing)
            inside = observed.usable | ((observing.weight == 0) & (self.analyser.row_labels(observed.island) >= 0))
            readings = readings.with_weight(readings.weight * inside)
        return readings, self.analyser.coverage(readings)

    def readings(self, removed: Collection[int]) -> tuple[Readings, Coverage]:
        """The readings that an estimate can use. Raises `Unobservable` if they allow none."""
        readings, coverage = self._with_coverage(self.method.readings(self.measurements, self.dropped(removed)))
        if not (coverage.complete or (self.partial and len(coverage.reference))):
            raise coverage.failure(self._why_unobservable(removed))
        return readings if coverage.uses_all else readings.with_weight(readings.weight * coverage.usable), coverage

    def solve(self, removed: Collection[int], start: Complexes | None) -> Solution:
        readings, coverage = self.readings(removed)
        try:
            solution = ammeters.solve(self.method, readings, coverage, start)
        except NotConverged:
            if start is None:
                raise
            solution = ammeters.solve(self.method, readings, coverage, None)  # a poor start must not cost the estimate
        return self.method.refined(solution, self.false_alarm_rate)

    def at_flat_start(self, removed: Collection[int]) -> Solution:
        readings, coverage = self.readings(removed)
        state = self.problem.aligned(self.problem.binding.flat_state(), readings, coverage, coverage.by_voltage, True)
        return Solution(state, readings.with_weight(readings.weight * coverage.opening), coverage, 0)

    def misfit(self, solution: Solution) -> Floats:
        """Every row's residual in its own sigmas, used or not. A phasor's magnitude and angle are judged apart."""
        magnitudes = self.problem.binding.rows.form == code.POLAR
        misfit = np.zeros(len(magnitudes))
        for dropped in (magnitudes, ~magnitudes):
            readings = read(self.problem.binding, self.measurements, dropped)
            misfit += self.problem.point(readings, solution.coverage, solution.state).at.residual * np.sqrt(
                readings.weight
            )
        return misfit

    def refused(self) -> Bools:
        """The rows that have a value and that the method cannot use."""
        nothing = np.zeros(len(self.problem.binding.rows), bool)
        offered = read(self.problem.binding, self.measurements, nothing).weight > 0
        offered &= self.problem.binding.rows.origin == code.METER
        return offered & (self.method.readings(self.measurements, nothing).weight == 0)

    def _why_unobservable(self, removed: Collection[int]) -> str:
        binding, plan = self.problem.binding, self.measurements.plan
        offered = self.method.readings(self.measurements, self.dropped(removed))
        metered = binding.rows.origin == code.METER
        present = offered.quantity[(offered.weight > 0) & metered]
        observing = offered.quantity[(self.method.observing(offered).weight > 0) & metered]
        voltages = (code.VOLTAGE, code.VOLTAGE_MAGNITUDE)
        hints = [self.method.needs] if self.method.needs else []
        if not len(present):
            hints.append("There is no usable measurement.")
        elif not self.problem.has_reactive_power:
            hints.append("The active powers leave an angle open.")
        elif not np.isin(present, voltages).any():
            hints.append("No voltage magnitude is measured.")
        elif not np.isin(observing, voltages).any():
            hints.append("Every measured voltage magnitude is part of a phasor.")
        if (present == code.CURRENT_MAGNITUDE).any():
            hints.append("A current's magnitude adds accuracy but no observability: it leaves the direction open.")
        if len(refused := binding.rows.sources(np.flatnonzero(self.refused()))):
            hints.append(f"Measurement {some(plan.index[refused], 6)} went unused: {self.method.refusal}.")
        if len(rejected := np.flatnonzero(binding.channels.leader < 0)):
            more = f" ({len(rejected) - 1} more were rejected too)" if len(rejected) > 1 else ""
            hints.append(
                f"Measurement {plan.index[rejected[0]]} was rejected: {binding.channels.reason[rejected[0]]}{more}."
            )
        return " ".join(hints)
