"""A snapshot with its estimate: what a hypothesis is screened on, and what confirms it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.arrays import Complexes, Floats, Ints
from estimators.bad_data.residuals import Detection, Residuals
from estimators.errors import NotConverged
from estimators.measurements.table import ANGLE_TYPES
from estimators.methods.method import Options
from estimators.methods.wls import WeightedLeastSquares
from estimators.model import rows as code
from estimators.model.binding import Binding
from estimators.model.channels import IDLE
from estimators.network import Network
from estimators.prepared_snapshot import PreparedSnapshot

# A direction that keeps less than this share of its variance in the residuals is absorbed by the state, and not fitted.
# It is small, since a zero injection in the direction has a variance of next to nothing.
_LEAST_VISIBLE_SHARE = 1e-11
_PLAUSIBLE_PU = (0.5, 1.5)  # of a live bus


@dataclass(frozen=True, eq=False)
class Trial:
    snapshot: PreparedSnapshot
    residuals: Residuals
    converged: bool = True

    @classmethod
    def of(cls, snapshot: PreparedSnapshot) -> "Trial":
        """Always by least squares: J compares hypotheses only at its minimum, and a robust method is far slower."""
        method = WeightedLeastSquares(snapshot.problem, Options()) if snapshot.method.suppresses else snapshot.method
        plain = snapshot if method is snapshot.method else replace(snapshot, method=method)
        return cls(snapshot, Residuals(snapshot.problem, plain.solve((), snapshot.start)))

    @classmethod
    def even_without_estimate(cls, snapshot: PreparedSnapshot) -> "Trial":
        """If a fault leaves no estimate, the linear test at the start must find it."""
        try:
            return cls.of(snapshot)
        except NotConverged:
            solution = snapshot.at_flat_start(())
        if snapshot.start is not None:
            coverage = solution.coverage
            state = snapshot.problem.aligned(snapshot.start, solution.readings, coverage, coverage.synchronised, True)
            solution = replace(solution, state=state)
        return cls(snapshot, Residuals(snapshot.problem, solution), converged=False)

    @property
    def binding(self) -> Binding:
        return self.snapshot.problem.binding

    @property
    def network(self) -> Network:
        return self.binding.network

    @cached_property
    def test(self) -> Detection:
        return self.residuals.detection(self.snapshot.false_alarm_rate)

    @cached_property
    def idle(self) -> Ints:
        """The meters that should read zero: those on open ends and switches, dead buses and elements out of service."""
        given, channels = self.snapshot.measurements, self.binding.channels
        if not len(rejected := np.flatnonzero(channels.leader < 0)):
            return rejected
        idle = rejected[np.isin(channels.reason[rejected], IDLE) & ~np.isnan(given.values[rejected])]
        return np.setdiff1d(idle, self.snapshot.aside)

    def sigmas_from_zero(self, positions: Ints) -> Floats:
        """0 for an angle, since that of nothing can be any."""
        given = self.snapshot.measurements
        is_size = [kind not in ANGLE_TYPES for kind in given.plan.measurement_type[positions]]
        return np.nan_to_num(abs(given.values[positions]) / given.std_dev[positions]) * is_size

    @cached_property
    def loud(self) -> Ints:
        """The idle meters that read something."""
        return self.idle[self.sigmas_from_zero(self.idle) > self.test.residual_limit]

    @cached_property
    def misfit(self) -> float:
        """J, with the idle meters."""
        return self.test.objective + float(np.sum(self.sigmas_from_zero(self.idle) ** 2))

    @property
    def freedom(self) -> int:
        return self.test.degrees_of_freedom + len(self.idle) + int(self.binding.plan.is_complex[self.idle].sum())

    @property
    def fits(self) -> bool:
        return self.converged and self.test.passed and not len(self.loud)

    @cached_property
    def voltage(self) -> Complexes:
        """By bus; 0 where dead, and NaN where unobservable."""
        solution = self.residuals.solution
        state = np.where(solution.coverage.island < 0, np.nan, solution.state[: self.network.nodes])
        return self.network.at_buses(state, 0j)

    @cached_property
    def end_currents(self) -> Complexes:
        return self.snapshot.problem.end_currents(self.residuals.solution.state)

    def sees_less_than(self, other: "Trial") -> bool:
        mine, theirs = (trial.residuals.solution.coverage for trial in (self, other))
        splits = [len(coverage.reference) - len(coverage.network.island_slack) for coverage in (mine, theirs)]
        return len(mine.unobservable) > len(theirs.unobservable) or splits[0] > splits[1]

    @property
    def is_plausible(self) -> bool:
        size = abs(self.voltage[self.network.bus_node >= 0])
        return not ((size < _PLAUSIBLE_PU[0]) | (size > _PLAUSIBLE_PU[1])).any()

    def fit(self, directions: Floats) -> tuple[Floats, float]:
        """The amounts of the directions that best explain the residuals, and by how much they lower J.

        For one direction that is (d' R^-1 r)^2 / (d' R^-1 Omega R^-1 d), which is chi-square without the fault.
        """
        residuals = self.residuals
        covariance = np.array([directions @ residuals.covariance_with(direction) for direction in directions])
        scale = np.sqrt(directions**2 @ residuals.point.weight)
        scale[scale == 0] = 1.0
        along = directions @ residuals.multiplier / scale
        visible, axes = np.linalg.eigh((covariance + covariance.T) / 2 / np.outer(scale, scale))
        along = axes.T @ along
        amounts = np.divide(along, visible, out=np.zeros(len(along)), where=visible > _LEAST_VISIBLE_SHARE)
        return axes @ amounts / scale, float(amounts @ along)

    def row_errors(self, positions: Ints, right: np.ndarray) -> Floats:
        """The error in each row, if some measurements should have had these values."""
        given, rows, readings = self.snapshot.measurements, self.binding.rows, self.residuals.solution.readings
        excess = np.zeros_like(given.values)
        excess[positions] = np.nan_to_num(given.values[positions] - right)
        by_row = rows.mixing @ excess
        touched = np.flatnonzero(by_row)
        error, form = np.zeros(len(rows)), rows.form[touched]
        is_complex = (form == code.COMPLEX) | (rows.form[touched - 1] == code.COMPLEX)
        error[touched] = (by_row[touched] * np.where(is_complex, readings.direction[touched], 1)).real
        angles = touched[rows.quantity[touched] >= code.VOLTAGE_ANGLE]
        error[angles] = (error[angles] + np.pi) % (2 * np.pi) - np.pi
        polar = np.union1d(touched[form == code.POLAR], touched[(form == code.SECOND) & ~is_complex] - 1)
        if len(polar := polar[readings.quantity[polar] <= code.LOCAL_CURRENT]):
            size = readings.value[polar]
            both = size - (size - error[polar]) * np.exp(-1j * error[polar + 1])
            error[polar], error[polar + 1] = both.real, both.imag
        return error

    def with_currents(self, ends: Ints, currents: np.ndarray) -> Floats:
        """How the rows change if these currents flow into some branch ends on top of the model's, even open ones."""
        binding, network = self.binding, self.network
        extra = np.zeros(len(network.ends.bus), complex)
        extra[ends] = currents
        by_terminal = binding.terminal_ends @ extra
        if (is_open := network.ends.edge[ends] < 0).any():
            by_terminal += self._injected(network.ends.bus[ends[is_open]], currents[is_open])
        return (self.residuals.point.at.by_current * by_terminal[binding.rows.terminal]).real

    def with_drawn(self, buses: Ints, currents: np.ndarray) -> Floats:
        """And if these leave some buses by a way that the model lacks."""
        return (self.residuals.point.at.by_current * self._injected(buses, currents)[self.binding.rows.terminal]).real

    def _injected(self, buses: Ints, currents: np.ndarray) -> Complexes:
        binding, by_node = self.binding, np.zeros(self.binding.states + 1, complex)
        np.add.at(by_node, self.network.bus_node[buses], currents)
        return np.multiply(by_node[binding.terminals.node], -binding.injection_sign)
