"""What a run's record gains from its source: a simulation tells the truth, and a recording what it held."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from devices.timebase import nanoseconds
from harness.field.recorded import RecordedFeed
from harness.recording.audit import Judge
from harness.recording.inventory import write_devices, write_grid, write_history
from harness.recording.recorder import Scoring
from harness.recording.scoring.contingencies import ContingencyScorer
from harness.recording.scoring.findings import FindingJudge
from harness.recording.scoring.flows import FlowScorer
from harness.recording.scoring.labels import Labeller
from harness.recording.scoring.scorer import Scorer
from harness.recording.scoring.true_violations import TrueViolations, read_to_the_end
from harness.recording.signals import record_machines, record_phasors
from harness.recording.snapshots import Label
from harness.recording.tables import TableWriter
from harness.recording.waveforms import RecordWriter
from harness.running.rig import Rig
from harness.wire.traffic import Traffic


class Witness(Protocol):
    @property
    def scorer(self) -> Scoring | None: ...

    @property
    def judge(self) -> Judge | None: ...

    @property
    def label(self) -> Label | None: ...

    def finish(self) -> dict[str, Any]:
        """Writes its last tables. Returns its keys of the summary."""


def witness_of(rig: Rig, folder: Path, tables: dict[str, TableWriter], closing: ExitStack) -> Witness:
    """It has joined the control centre's observers."""
    if isinstance(rig.source, RecordedFeed):
        return _OfRecording(rig, rig.source, tables)
    return _OfSimulation(rig, folder, tables, closing)


class _OfRecording:
    scorer = judge = label = None

    def __init__(self, rig: Rig, feed: RecordedFeed, tables: dict[str, TableWriter]) -> None:
        self._rig, self._feed, self._tables, centre = rig, feed, tables, rig.centre
        centre.observers.append(
            FlowScorer(rig.grid, None, centre.tasks, tables, rig.scenario.record.flows_every_s, (), ())
        )

    def finish(self) -> dict[str, Any]:
        rig, unknown = self._rig, pd.DataFrame(columns=["largest_error_pu", "unobserved_share"], dtype=float)
        write_grid(self._tables, rig.grid, {task.name: unknown for task in rig.centre.tasks})
        notes = self._feed.notes()
        return {"recording": self._feed.summary() | {"notes": notes}, "notes": rig.notes + notes}


class _OfSimulation:
    def __init__(self, rig: Rig, folder: Path, tables: dict[str, TableWriter], closing: ExitStack) -> None:
        self._rig, self._tables, centre = rig, tables, rig.centre
        self.scorer = Scorer(
            rig.grid, rig.truth, rig.log, rig.field, centre.tasks + centre.shadows, tables["exchanges"]
        )
        self.judge = FindingJudge(rig.log, rig.field.catalogue)
        self.label = Labeller(rig.field, rig.truth, rig.log, self.scorer, centre.longest_age_ns)
        self._violations = _watch_limits(rig, tables)
        self._files = _start_extras(rig, folder, tables, closing)

    def finish(self) -> dict[str, Any]:
        rig, tables, now_ns = self._rig, self._tables, int(self._rig.env.now)
        self._violations.finish(tables["violations"], min(now_ns, rig.truth.horizon_ns))
        write_history(tables, rig.truth, rig.log, now_ns)
        write_devices(tables["devices"], rig.field, rig.centre.concentrator, rig.grid.layout.whole_buses)
        write_grid(tables, rig.grid, self.scorer.by_bus())
        at_start = {
            "beyond_limits": rig.truth.beyond_limits or None,
            "violations_at_start": self._violations.at_start(),
        }
        return at_start | {"files": self._files}


def _watch_limits(rig: Rig, tables: dict[str, TableWriter]) -> TrueViolations:
    grid, truth, centre, needs, every_s = rig.grid, rig.truth, rig.centre, rig.needs, rig.scenario.record.flows_every_s
    centre.observers.append(FlowScorer(grid, truth, centre.tasks, tables, every_s, needs.flow_errors, needs.shown))
    if needs.studies:
        centre.observers.append(ContingencyScorer(grid.network, truth, centre.tasks, tables, needs.studies))
    if needs.limits:
        rig.env.process(read_to_the_end(rig.env, truth))
    return TrueViolations(grid.network, truth, needs.limits)


def _start_extras(rig: Rig, folder: Path, tables: dict[str, TableWriter], closing: ExitStack) -> list[str]:
    """Returns the names of the files that they write beside the tables."""
    record, extras, files = rig.scenario.record, rig.simulated.extras, []
    record_phasors(tables["phasors"], rig.field, rig.truth, extras.phasors)
    if rig.truth.swings and record.machines_every_s:
        rig.env.process(record_machines(rig.env, tables["machines"], rig.truth, nanoseconds(record.machines_every_s)))
    span_s = (record.waveforms_from_s, record.waveforms_until_s or rig.scenario.duration_s)
    for group, device in extras.waveforms:
        closing.callback((waveforms := RecordWriter(group, device, folder, span_s, rig.calendar)).close)
        files += waveforms.files
    if extras.capture:
        closing.callback((traffic := Traffic(extras.capture, folder)).close)
        files += traffic.files
    return files
