"""Hachtel's method split into the P-theta and Q-V subproblems, with constant matrices, in complex per-unit."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from estimators.arrays import Bools, Complexes, Floats
from estimators.errors import NotConverged
from estimators.measurements import Measurements
from estimators.methods.base_angles import BaseAngle, Zones
from estimators.methods.hachtel import Hachtel, HachtelOptions
from estimators.methods.method import Method, Options, Solution
from estimators.methods.subproblems import DecoupledSubproblems
from estimators.model import rows as code
from estimators.model.channels import AT_SHUNT
from estimators.model.coverage import Coverage
from estimators.model.limits import limits
from estimators.model.problem import Point, Problem
from estimators.model.readings import read
from estimators.model.rows import Readings
from estimators.network import Network
from estimators.option_checks import require_one_of
from estimators.sparse.ldl import SingularPivot

# Turning P and Q correlates their errors, and decoupling drops that. It costs little while their sigmas are alike.
_ALIKE = 3.0


@dataclass(frozen=True)
class DecoupledOptions(Options):
    tolerance_pu: float = 1e-7
    max_iterations: int = 100
    base_angle_degree: BaseAngle = "auto"
    zones: Mapping[Hashable, Iterable[int]] | None = None
    form: str = "xb"  # or "flat": the flat-start Jacobian in both subproblems

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_of("form", self.form, ["xb", "flat"])

    def check_against(self, network: Network) -> None:
        Zones.of(network, self.zones, self.base_angle_degree)


class Decoupled(Method):
    options_type = DecoupledOptions
    exact_constraints = True
    refusal = "decoupled uses no currents and no shunt's own power, and under a base angle needs P and Q in pairs"

    def __init__(self, problem: Problem, options: Any) -> None:
        super().__init__(problem, options)
        binding, rows = problem.binding, problem.binding.rows
        self._zones = Zones.of(binding.network, options.zones, options.base_angle_degree)
        # An assumption has the form of a reactance already, so it gets a zone of its own, which is never turned.
        self._row_zone = np.where(rows.origin == code.BALANCE, -1, self._zones.of_node[binding.row_node])
        self._null = rows.is_null
        current = np.isin(rows.quantity, (code.CURRENT, *code.HALF_CURRENTS)) & ~self._null
        self._refused = current | (binding.terminal_kind[rows.terminal] == AT_SHUNT)
        self._power = ((rows.quantity == code.POWER) | self._null) & ~self._refused

        # The k-th P at a terminal goes with its k-th Q. A row without a partner is its own.
        active, reactive = (np.flatnonzero(self._power & side) for side in (~rows.reactive, rows.reactive))
        keys = [self._pairing_keys(side) for side in (active, reactive)]
        _, in_active, in_reactive = np.intersect1d(keys[0], keys[1], return_indices=True)
        self._active, self._reactive = active[in_active], reactive[in_reactive]
        self._partner = np.arange(len(rows))
        self._partner[self._active], self._partner[self._reactive] = self._reactive, self._active
        self._must_pair = self._power & (np.append(self._zones.given, 0)[self._row_zone] > 0)
        self._subproblems: DecoupledSubproblems | None = None
        self._prepared_for: tuple[Coverage, Floats, Floats] | None = None

    def _pairing_keys(self, side: np.ndarray) -> np.ndarray:
        rows = self.problem.binding.rows
        group = (rows.terminal[side] * 8 + rows.origin[side]) * 2 + (rows.form[side] != code.SINGLE)
        order = np.argsort(group, kind="stable")
        occurrence = np.empty(len(side), np.int64)
        occurrence[order] = np.arange(len(side)) - np.searchsorted(group[order], group[order])
        return group * len(rows) + occurrence

    def readings(self, measurements: Measurements, dropped: Bools) -> Readings:
        readings = read(self.problem.binding, measurements, dropped | self._refused)
        if self._must_pair.any():
            readings.weight[self._must_pair & self._lone(readings.weight)] = 0.0
        return readings

    def _lone(self, weight: Floats) -> Bools:
        unpaired = (self._partner == np.arange(len(weight))) | (weight[self._partner] == 0)
        return self._power & (weight > 0) & unpaired

    def solve(self, readings: Readings, coverage: Coverage, start: Complexes | None) -> Solution:
        problem, options = self.problem, self.options
        known = self._prepared_for
        fresh = known is None or known[0] is not coverage or not np.array_equal(known[1], readings.weight)
        angle = self._base_angles(readings.weight) if known is None or fresh else known[2]
        turned = self._turned(readings, angle)
        if fresh:
            try:
                self._subproblems = DecoupledSubproblems(
                    problem, turned, coverage, angle[self._row_zone], options.form == "xb"
                )
            except SingularPivot:
                self._subproblems = None
            self._prepared_for = (coverage, readings.weight, angle)
        if self._subproblems is None:  # too ill-conditioned for constant factors; the coupled tableau can pivot
            return self._coupled.solve(readings, coverage, start)

        state = problem.binding.flat_state() if start is None else start
        state = problem.aligned(state, readings, coverage, coverage.synchronised, True)
        state, half_steps = self._subproblems.iterate(turned, state, options.tolerance_pu, options.max_iterations)
        solution = Solution(
            problem.aligned(state, readings, coverage, coverage.synchronised, False), readings, coverage, half_steps[0]
        )
        solution.approximate_to_pu = 10 * options.tolerance_pu
        solution.by_node["base_angle_degree"] = np.degrees(angle)[self._zones.of_node]
        solution.details["half_steps"] = half_steps
        return solution

    def refined(self, solution: Solution, false_alarm_rate: float) -> Solution:
        """Where P and Q differ much in accuracy, decoupling alone can lift J over its limit. Coupled steps then finish
        the work. If they fail the test too, the data is at fault, and the decoupled answer stands."""

        def passes(state: Complexes) -> bool:
            point = self.problem.point(solution.readings, solution.coverage, state)
            freedom = int(np.count_nonzero(point.weight)) - point.unknowns
            return point.objective <= limits(freedom, 0, false_alarm_rate)[0]

        if solution.approximate_to_pu is None or passes(solution.state):
            return solution
        try:
            state = self._coupled.solve(solution.readings, solution.coverage, solution.state).state
        except NotConverged:
            return solution
        return replace(solution, state=state, approximate_to_pu=None) if passes(state) else solution

    @cached_property
    def _coupled(self) -> Hachtel:
        return Hachtel(self.problem, HachtelOptions(self.options.tolerance_pu, self.options.max_iterations))

    @property
    def has_subproblems(self) -> bool:
        """False where the last solution came from the coupled tableau."""
        return self._subproblems is not None

    def decoupled_point(self, solution: Solution) -> Point:
        """The residuals of the last solution in its complex base, with the constant Jacobians."""
        assert self._subproblems is not None and self._prepared_for is not None
        turned = self._turned(solution.readings, self._prepared_for[2])
        residual = self.problem.point(turned, solution.coverage, solution.state).at.residual
        return self._subproblems.point._replace(at=self._subproblems.point.at._replace(residual=residual))

    def partner_of(self, row: int) -> int:
        return int(self._partner[row])

    def _base_angles(self, weight: Floats) -> Floats:
        """An automatic zone stays at 0 if turning would lose a lone P or Q, or mix very unequal sigmas."""
        automatic, given = np.append(self._zones.automatic, 0), np.append(self._zones.given, 0)
        automatic[self._row_zone[self._lone(weight)]] = 0.0
        both = (weight[self._active] > 0) & (weight[self._reactive] > 0) & ~self._null[self._active]
        active, reactive = self._active[both], self._reactive[both]
        unequal = abs(np.log(weight[active] / weight[reactive])) > 2 * np.log(_ALIKE)
        automatic[np.bincount(self._row_zone[active], np.where(unequal, 1, -1), len(automatic)) > 0] = 0.0
        return np.where(np.isnan(given), automatic, given)

    def _turned(self, readings: Readings, zone_angle: Floats) -> Readings:
        """Every power as P and Q in its zone's base, and every voltage phasor as a magnitude and an angle."""
        rows = self.problem.binding.rows
        quantity, direction, value, weight = readings.take(np.arange(len(rows)))
        both = (weight[self._active] > 0) & (weight[self._reactive] > 0)
        active, reactive = self._active[both], self._reactive[both]
        base = np.exp(1j * zone_angle)[self._row_zone[active]]
        power = (value[active] * direction[active].conj() + value[reactive] * direction[reactive].conj()) * base
        kept = (base * direction[active].conj()).real ** 2  # of each variance; the rest goes to the partner
        first, second = 1 / weight[active], 1 / weight[reactive]
        weight[active], weight[reactive] = (
            1 / (kept * first + (1 - kept) * second),
            1 / (kept * second + (1 - kept) * first),
        )
        value[active], value[reactive], direction[active], direction[reactive] = (
            power.real,
            power.imag,
            base,
            -1j * base,
        )
        quantity[self._null] = code.POWER

        along = np.flatnonzero((quantity == code.VOLTAGE) & rows.reactive & (weight > 0))
        quantity[along], quantity[along + 1] = code.VOLTAGE_MAGNITUDE, code.VOLTAGE_ANGLE
        value[along + 1], weight[along + 1] = -np.angle(direction[along]), weight[along + 1] * value[along] ** 2
        return Readings(quantity, direction, value, weight)
