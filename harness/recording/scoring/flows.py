"""Holds each estimator's flows, and the violations that it shows, against the true ones."""

import weakref
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from devices.grid import Complexes, Floats, Ints
from devices.timebase import SECOND, nanoseconds
from estimators import Network, NotConverged
from estimators.results.operating_point import current_sigmas
from estimators.security.limits import Limits, Monitored
from harness.centre.inputs import Attempt
from harness.centre.output import Output
from harness.centre.task import Task
from harness.grid.building import Grid
from harness.recording.tables import TableWriter
from harness.truth.grid import TrueGrid

_Flows = tuple[Complexes, Floats]  # MVA and kA, by branch end


@dataclass(eq=False)
class _Display:
    """What is kept of one estimator between its estimates."""

    next_flows_ns: int = 0
    states: Floats | None = None  # of the true grid, when its flows were last stored
    output: Output | None = None  # the one on show
    values: dict[Limits, Floats] = field(default_factory=dict)


class FlowScorer:
    """Stores flows now and then. For the estimators that a check names, it also looks at every estimate.
    Without a truth it only stores them."""

    def __init__(
        self,
        grid: Grid,
        truth: TrueGrid | None,
        tasks: Sequence[Task],
        tables: dict[str, TableWriter],
        every_s: float | None,
        errors: Collection[str],
        shown: Collection[tuple[str, Limits]],
    ) -> None:
        self._network, self._layout, self._truth, self._tables = grid.network, grid.layout, truth, tables
        self._every_ns, ends = nanoseconds(every_s or 0), grid.layout.ends
        # By inputs, which a flawed estimator shares with the good one.
        self._scores_errors = {task.inputs for task in tasks if task.name in errors}
        self._monitored = {
            task.inputs: {
                limits: Monitored(grid.network, limits) for name, limits in sorted(shown, key=str) if name == task.name
            }
            for task in tasks
        }
        self._displays: dict[str, _Display] = {}
        self._orders: weakref.WeakKeyDictionary[Network, Ints] = weakref.WeakKeyDictionary()
        self._element = np.array([f"{table}/{index}" for table, index in grid.network.end_branch], object)
        self._side, self._phase = (
            ends.side.to_numpy(object),
            np.array(["a", "b", "c", None])[grid.layout.phase[ends.bus]],
        )
        self._unknown: _Flows = np.full(len(ends), np.nan, complex), np.full(len(ends), np.nan)
        self._points = np.arange(len(grid.layout.point_bus))

    def observe(self, task: Task, attempt: Attempt) -> None:
        display = self._displays.get(task.name) or self._displays.setdefault(task.name, _Display())
        monitored, output = self._monitored[task.inputs], attempt.output
        states = self._truth.states_at(attempt.describes_ns) if self._truth else None
        scores = task.inputs in self._scores_errors
        stores = self._every_ns and (attempt.time_ns >= display.next_flows_ns or states is not display.states)
        estimated = self._unknown
        if isinstance(output, Output) and (stores or monitored or scores):
            estimated, display.output = self._estimated(output), output
            display.values = {limits: one.values(output.voltage, estimated[1]) for limits, one in monitored.items()}
        if stores:
            display.next_flows_ns, display.states = (attempt.time_ns // self._every_ns + 1) * self._every_ns, states
            self._add_flows(task.name, attempt, estimated)
        if scores:
            self._add_errors(task.name, attempt, estimated[0])
        for limits, quantities in monitored.items():
            self._add_shown(task.name, attempt.time_ns, display, limits, quantities)

    def _order(self, network: Network) -> Ints:
        """Where a network has each of the layout's ends. Switching can move them."""
        if network not in self._orders:
            ours, theirs = self._network.ends.index, network.ends.index
            self._orders[network] = np.arange(len(ours)) if ours.equals(theirs) else theirs.get_indexer(ours)
        return self._orders[network]

    def _estimated(self, output: Output) -> _Flows:
        (power, current), order = output.flows, self._order(output.network)
        return np.append(power, np.nan)[order], np.append(current, np.nan)[order]

    def _true(self, time_ns: int) -> tuple[Complexes, Complexes, Floats]:
        """Voltages, and then flows."""
        if self._truth is None:
            return np.full(self._layout.buses, np.nan, complex), *self._unknown
        signals, buses, bus = self._truth.phasors(self._points, time_ns), self._layout.buses, self._network.ends.bus
        current = signals[2 * buses :]
        return signals[:buses], signals[bus] * current.conj() * self._layout.mva_per_ka[bus], np.abs(current)

    def _add_flows(self, name: str, attempt: Attempt, estimated: _Flows) -> None:
        columns: dict[str, Floats] = {}
        for prefix, (power, current) in (("", estimated), ("true_", self._true(attempt.describes_ns)[1:])):
            quantities = {"p_mw": power.real, "q_mvar": np.where(np.isnan(power), np.nan, power.imag), "i_ka": current}
            quantities["loading_percent"] = 100 * current / self._network.end_rating_ka
            columns |= {prefix + column: values for column, values in quantities.items()}
        when = {"estimator": name, "time_s": attempt.time_ns / SECOND}
        self._tables["flows"].add_columns(**when, element=self._element, side=self._side, phase=self._phase, **columns)

    def _add_errors(self, name: str, attempt: Attempt, power: Complexes) -> None:
        error, network = abs(power - self._true(attempt.describes_ns)[1]), self._network
        share = 100 * error / (network.end_rating_ka * network.bus_mva_per_ka[network.ends.bus])
        for unit, errors in (("MVA", error), ("%", share)):
            if not np.isnan(errors).all():
                worst, when = np.nanargmax(errors), {"estimator": name, "time_s": attempt.time_ns / SECOND}
                self._tables["flow_errors"].add(
                    when | {"unit": unit, "error": errors[worst], "element": self._element[worst]}
                )

    def _add_shown(self, name: str, now_ns: int, display: _Display, limits: Limits, monitored: Monitored) -> None:
        """Each quantity that is beyond its limit now, or is shown so."""
        voltage, _, current = self._true(now_ns)
        true = monitored.values(voltage, current)
        shown = display.values.get(limits, np.full(len(true), np.nan))
        is_true, is_shown = monitored.excess(true) > 0, monitored.excess(shown) > 0
        for quantity in np.flatnonzero(is_true | is_shown).tolist():
            disputed = is_true[quantity] != is_shown[quantity] and not np.isnan(shown[quantity])
            row = {"estimator": name, "time_s": now_ns / SECOND, "limits": str(limits), "shown": is_shown[quantity]}
            row |= {"element": monitored.element[quantity], "kind": monitored.kind[quantity]}
            row["std_dev"] = self._sigma(display.output, monitored, quantity) if disputed and display.output else np.nan
            self._tables["shown_violations"].add(row | {"value": shown[quantity], "true_value": true[quantity]})

    def _sigma(self, output: Output, monitored: Monitored, quantity: int) -> float:
        """As the estimate itself states it; NaN if it does not."""
        if (
            output.workings is None
            or output.bus_columns is None
            or not output.workings.snapshot.problem.has_reactive_power
        ):
            return np.nan
        try:
            if quantity >= monitored.branches:
                return float(output.bus_columns()["vm_std_pu"][monitored.buses[quantity - monitored.branches]])
            ends, network = monitored.ends[monitored.end_quantity == quantity], self._network
            sigma_ka = (
                current_sigmas(output.workings, self._order(output.network)[ends])
                * network.bus_base_ka[network.ends.bus[ends]]
            )
        except NotConverged:
            return np.nan
        return float(100 * (sigma_ka / network.end_rating_ka[ends]).max())
