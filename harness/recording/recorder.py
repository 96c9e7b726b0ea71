"""Holds each estimate against the truth, and writes the tables."""

import weakref
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from devices.grid import Complexes
from devices.timebase import NEVER, SECOND, nanoseconds
from estimators import Estimate, NotConverged, Unobservable
from estimators.errors import some
from estimators.model.rows import METER
from estimators.observability.analysis import Observability
from estimators.observability.coverage import Coverage
from estimators.observability.spread import pseudo_measured_nodes
from harness.control.task import Attempt, Task
from harness.recording.tables import SCHEMAS, TableWriter
from harness.report.drawing import branch_table, bus_positions

if TYPE_CHECKING:
    from harness.rig import Rig


class _Tally:
    """What is kept of one estimator between its estimates."""

    def __init__(self, task: Task, rig: "Rig") -> None:
        self.due, self.next_voltages_ns = 0, 0
        self.largest_error, self.unobserved = np.full(rig.layout.buses, np.nan), np.zeros(rig.layout.buses, np.int64)
        self.corrupted = {
            number: (event.start_ns, event.end_ns, own)
            for number, event in enumerate(rig.scenario.events)
            if len(own := np.flatnonzero(np.isin(task.numbers, rig.effects[number].corrupts)))
        }
        self.tap_contacts = [
            rig.layout.contact(table, int(element), "tap_pos")
            for table, element in (name.split("/") for name in rig.estimated_taps[task.name])
        ]
        self.last_failure: tuple[Any, int] = (None, -1)


class Recorder:
    def __init__(self, rig: "Rig", folder: Path) -> None:
        self._rig, self._folder = rig, folder
        self._tallies = {task.name: _Tally(task, rig) for task in rig.centre.tasks}
        self._upsets = [time for effect in rig.effects.values() for time in effect.upsets]
        self._known_views: weakref.WeakKeyDictionary[Coverage, tuple[int, str]] = weakref.WeakKeyDictionary()
        self._views = 0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._tables = {}
            for name in SCHEMAS:
                self._tables[name] = TableWriter(self._folder, name)
                stack.callback(self._tables[name].close)
            self._closing = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._closing.close()

    def record(self, task: Task, attempt: Attempt) -> None:
        tally, outcome = self._tallies[task.name], attempt.outcome
        tally.due += 1
        offered = len(task.numbers) - attempt.missing - attempt.set_aside
        row: dict[str, Any] = {
            "estimator": task.name,
            "time_s": attempt.time_ns / SECOND,
            "stamp_s": attempt.stamp_ns / SECOND,
        }
        row |= {"missing": attempt.missing, "set_aside": attempt.set_aside, "used": 0, "rejected": offered, "bad": 0}
        spoilt = {
            number: own
            for number, (start, end, members) in tally.corrupted.items()
            if start <= attempt.time_ns and attempt.oldest_ns < end
            if len(
                own := members[
                    (attempt.sampled_ns[members] >= start)
                    & (attempt.sampled_ns[members] < end)
                    & ~np.isnan(attempt.measurements.values[members])
                ]
            )
        }
        upset = self._upset(attempt, tally)
        row |= {"disturbed": upset or bool(spoilt), "false_alarm": False}
        if isinstance(outcome, Estimate):
            self._record_estimate(task, attempt, outcome, row)
            wrongly_flagged = self._record_flags(outcome, row, spoilt)
            row["rejected"] -= row["used"] + row["bad"]
            row["false_alarm"] = not upset and (wrongly_flagged or not (row["consistent"] or spoilt))
        else:
            kind = (
                "unobservable"
                if isinstance(outcome, Unobservable)
                else "not_converged"
                if isinstance(outcome, NotConverged)
                else "invalid"
            )
            row |= {"outcome": kind, "detail": str(outcome), "view": self._view_of_failure(tally, attempt)}
            tally.unobserved += self._rig.truth.voltages(attempt.stamp_ns) != 0
        self._tables["estimates"].add(row)

    def finish(self) -> None:
        """The tables that describe the run as a whole."""
        rig, labels = self._rig, self._rig.layout.bus_index
        self._tables["events"].add_rows(
            {"name": event.name, "kind": event.kind, "at_s": event.at_s, "subject": event.subject}
            | ({"until_s": event.end_ns / SECOND} if event.end_ns < NEVER else {})
            for event in rig.scenario.events
        )
        concentrator = rig.centre.concentrator
        counts = {group: (concentrator.late[n], concentrator.missing[n]) for n, group in enumerate(rig.metering.pmus)}
        for group in rig.metering.groups:
            fleet, (late, missing) = group.fleet, counts.get(group, (None, None))
            columns = {"device": fleet.wiring.names, "bus": labels[group.buses], "link": group.link}
            columns["measurements"] = np.bincount(fleet.measurement_device, minlength=len(group.buses))
            self._tables["devices"].add_frame(
                pd.DataFrame(
                    columns | {"sent": fleet.links.sent, "lost": fleet.links.lost, "late": late, "missing": missing}
                )
            )

        branches = branch_table(rig.truth.net)
        places = bus_positions(rig.truth.net, branches)
        self._tables["branches"].add_frame(branches)
        for name, tally in self._tallies.items():
            columns = {
                "largest_error_pu": tally.largest_error,
                "unobserved_share": tally.unobserved / max(tally.due, 1),
            }
            self._tables["buses"].add_frame(places.assign(estimator=name, **columns))

    def _upset(self, attempt: Attempt, tally: _Tally) -> bool:
        """Do the readings span a change in the grid, or does the reported topology differ from the true one?"""
        wrong = attempt.epoch.contacts != self._rig.truth.contacts_at(attempt.stamp_ns)
        if tally.tap_contacts:
            wrong[tally.tap_contacts] = False
        return bool(wrong.any()) or any(attempt.oldest_ns < time <= attempt.stamp_ns for time in self._upsets)

    def _record_estimate(self, task: Task, attempt: Attempt, estimate: Estimate, row: dict[str, Any]) -> None:
        tally, coverage, test = self._tallies[task.name], estimate._solution.coverage, estimate.detection
        row["view"], row["detail"] = self._known_views.get(coverage) or self._view_of(task, estimate)
        row["outcome"] = "partial" if not coverage.complete else "restored" if row["detail"] else "complete"
        row |= {
            "iterations": estimate.iterations,
            "consistent": test.passed,
            **vars(test),
            "used": estimate._used_count,
        }

        truth = _in_frame_of(estimate, self._rig.truth.voltages(attempt.stamp_ns))
        error = abs(estimate.voltage - truth)
        live, uncovered = truth != 0, np.isnan(error)
        compared = np.flatnonzero(live & ~uncovered)
        row["uncovered"] = int(np.count_nonzero(live)) - len(compared)
        if row["uncovered"]:
            tally.unobserved += live & uncovered
        if len(compared):
            own = error[compared]
            worst = compared[own.argmax()]
            row |= {
                "error_pu": error[worst],
                "worst_bus": self._rig.layout.bus_index[worst],
                "mean_error_pu": own.sum() / len(own),
            }
            tally.largest_error[compared] = np.fmax(tally.largest_error[compared], own)

        when = {"estimator": task.name, "time_s": row["time_s"]}
        if (every_s := self._rig.scenario.record.voltages_every_s) and attempt.time_ns >= tally.next_voltages_ns:
            tally.next_voltages_ns = (attempt.time_ns // nanoseconds(every_s) + 1) * nanoseconds(every_s)
            truth = np.where(live, truth, np.nan)
            true = {"true_vm_pu": abs(truth), "true_va_degree": np.angle(truth, deg=True)}
            self._tables["voltages"].add_frame(
                pd.DataFrame(when | {"bus": self._rig.layout.bus_index} | estimate._voltage_columns | true)
            )
        if tally.tap_contacts:
            taps, true_positions = estimate.taps, self._rig.truth.contacts_at(attempt.stamp_ns)[tally.tap_contacts]
            self._tables["taps"].add_frame(
                taps.assign(**when, element=self._rig.estimated_taps[task.name], true_tap_pos=true_positions)
            )

    def _record_flags(self, estimate: Estimate, row: dict[str, Any], spoilt: dict[int, np.ndarray]) -> bool:
        """Returns whether anything sound was called bad."""
        findings, binding = estimate._findings, estimate._snapshot.problem.binding
        flagged: list[tuple[int, str, float | None]] = [(one, "bad", score) for one, score in findings.bad.items()]
        flagged += [(one, "ambiguous", None) for group in findings.ambiguous for one in group]
        wrongly = False
        for one, status, score in flagged:
            sources = binding.rows.sources([one])
            events = [number for number, members in spoilt.items() if np.isin(sources, members).any()]
            bus = binding.network.bus_index[binding.network.node_bus[binding.row_node[one]]]
            names = binding.plan.index[sources] if binding.rows.origin[one] == METER else [f"zero_injection/bus/{bus}"]
            when = {"estimator": row["estimator"], "time_s": row["time_s"], "status": status}
            self._tables["flags"].add_rows(
                when | {"measurement": name, "normalised_residual": score, "events": events} for name in names
            )
            row["bad"] += len(sources) * (status == "bad")
            wrongly |= status == "bad" and not events
        return wrongly

    def _view_of(self, task: Task, estimate: Estimate) -> tuple[int, str]:
        """Worked out once for each set of measurements and topology."""
        solution, network = estimate._solution, estimate._network
        coverage = solution.coverage
        dark = network.buses_of(coverage.outside)
        pseudo = network.buses_of(pseudo_measured_nodes(estimate._snapshot.surveyor, solution.readings, coverage))
        critical = Observability._of(estimate).critical if task.name in self._rig.wants_critical else None
        detail = (
            f"unobservable buses: {some(dark)}"
            if dark
            else f"pseudo-measured buses: {some(pseudo)}"
            if coverage.pseudo.any()
            else ""
        )
        self._known_views[coverage] = (
            self._add_view(dark, pseudo, network.bus_groups(coverage.island), critical),
            detail,
        )
        return self._known_views[coverage]

    def _view_of_failure(self, tally: _Tally, attempt: Attempt) -> int:
        """Without an estimate, no bus is observed."""
        if tally.last_failure[0] is not attempt.epoch:
            network, labels = attempt.epoch.network, self._rig.layout.bus_index
            dark = labels.tolist() if isinstance(network, Exception) else labels[network.bus_node >= 0].tolist()
            tally.last_failure = (attempt.epoch, self._add_view(dark, [], [], None))
        return tally.last_failure[1]

    def _add_view(
        self, dark: list[int], pseudo: list[int], islands: list[list[int]], critical: list[Any] | None
    ) -> int:
        row = {
            "view": self._views,
            "unobservable": dark,
            "pseudo_measured": pseudo,
            "islands": islands,
            "critical": critical,
        }
        self._tables["observability"].add(row, 1 + self._rig.layout.buses // 100)
        self._views += 1
        return self._views - 1


def _in_frame_of(estimate: Estimate, truth: Complexes) -> Complexes:
    """An island that no phasor ties to the clock has an arbitrary angle, so the truth is turned to its reference."""
    coverage, network = estimate._solution.coverage, estimate._network
    if coverage.synchronised.all():
        return truth
    buses = network.node_bus[coverage.reference]
    turn = np.where(coverage.synchronised, 1, np.exp(1j * np.angle(estimate.voltage[buses] * truth[buses].conj())))
    return truth * np.append(turn, 1)[network.at_buses(coverage.island, -1)]
