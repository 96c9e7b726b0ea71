"""Runs a rig to its verdict."""

import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from devices.timebase import SECOND, nanoseconds
from estimators.network.opendss.feeder import is_feeder
from harness.centre.stopwatch import working_s
from harness.recording.folder import REPORT, SUMMARY, folder_name, staged, writing
from harness.recording.recorder import Recorder
from harness.recording.result import Result
from harness.recording.snapshots import SNAPSHOT_TABLES, SnapshotKeeper
from harness.recording.tables import Recording, TableWriter, open_tables
from harness.report.page import render_report
from harness.running.pacing import AsFastAsItGoes, Pacer, Progress
from harness.running.review import Review
from harness.running.rig import Rig, assemble
from harness.running.summary import summarise
from harness.running.witnesses import Witness, witness_of
from harness.scenario.changes import Changes
from harness.scenario.schema import ScenarioLike
from harness.spec.user_code import UserCodeFailed
from harness.streams.input_streams import StreamFailed
from harness.truth.power_flow import PowerFlowFailed
from harness.wire.federation import FederationFailed

Follow = Callable[[dict[str, TableWriter]], None]  # gets the open tables, just before the run starts


def run(
    scenario: ScenarioLike,
    seed: int | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    changes: Changes | None = None,
    allow_code: bool = False,
) -> Result:
    """Run a path, a bundled name, a dict or a `Scenario`. Raises `ScenarioError` if it is not valid.

    With `out`, the tables, summary and report are stored in `out/<name>/`. Without it they last as long as the result.
    `changes` replace values at dotted keys. `allow_code` lets the scenario import and run the callables that it names.
    """
    return run_rig(assemble(scenario, seed, changes, allow_code), None if out is None else Path(out))


def run_rig(
    rig: Rig,
    out: Path | None,
    progress: Progress | None = None,
    pacer: Pacer | None = None,
    follow: Follow | None = None,
) -> Result:
    if out is None:
        folder = Path(tempfile.mkdtemp(prefix="gridrig-"))
        try:
            with writing(folder):
                result = Result(folder, _simulate(rig, folder, progress, pacer, follow))
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        weakref.finalize(result, shutil.rmtree, folder, ignore_errors=True)
        return result

    target = out / folder_name(rig.scenario.title)
    with staged(target) as folder:
        summary = _simulate(rig, folder, progress, pacer, follow)
        (folder / REPORT).write_text(render_report(Result(folder, summary)), "utf-8", "replace")
        (folder / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
    return Result(target, summary)


def _simulate(
    rig: Rig, folder: Path, progress: Progress | None, pacer: Pacer | None, follow: Follow | None
) -> dict[str, Any]:
    env, grid, centre = rig.env, rig.grid, rig.centre
    pacer = pacer or AsFastAsItGoes(env)
    began = working_s()
    with open_tables(folder, is_feeder(grid.network.source), grid.layout.three_phase) as tables, ExitStack() as closing:
        closing.enter_context(rig.code.programs)
        witness = witness_of(rig, folder, tables, closing)
        centre.observers.insert(0, Recorder(grid.layout, tables, rig.scenario.record.voltages_every_s, witness.scorer))
        review = Review(rig, tables, witness.judge)
        keeper = _keeper(rig, witness, tables, closing)
        if follow:
            follow(tables)
        for stream in rig.streams:
            stream.start()
            closing.callback(stream.stop)
        rig.feed.start(centre)
        centre.start()
        try:
            problems = pacer.pace(nanoseconds(rig.scenario.duration_s), progress)
        except (PowerFlowFailed, UserCodeFailed, StreamFailed, FederationFailed) as failure:
            problems = [f"the run stopped at {env.now / SECOND:g} s, because {failure}"]
        else:
            problems += [problem for stream in rig.streams for problem in stream.problems()]
        wall_s = working_s() - began
        problems += review.finish()
        further = witness.finish()
        for name in tables.keys() - SNAPSHOT_TABLES:  # the checks read these, and then say which snapshots to keep
            tables[name].close()
        recording = Recording(folder)
        summary = summarise(rig, recording, problems, wall_s, pacer.statistics()) | further
        reviewed, files = review.summary(recording)
        snapshots = keeper.finish(_blamed(rig, summary["checks"]), folder) if keeper else None
    summary["files"] += files + ([snapshots["grid"]] if snapshots else [])
    return summary | reviewed | ({"snapshots": snapshots} if snapshots else {})


def _keeper(rig: Rig, witness: Witness, tables: dict[str, TableWriter], closing: ExitStack) -> SnapshotKeeper | None:
    if not (rig.checks or rig.scenario.record.measurements):
        return None
    keeper = SnapshotKeeper(rig.grid.network, rig.centre.tasks, tables, rig.scenario.record.measurements, witness.label)
    rig.centre.observers.append(keeper)
    closing.callback(keeper.close)
    return keeper


def _blamed(rig: Rig, checks: list[dict[str, Any]]) -> Iterator[tuple[str, float]]:
    """The estimator and the time of each failed check. One that names no time has the end of its window."""
    for check in (check for check in checks if not check["passed"]):
        time_s = (check["until_s"] or rig.scenario.duration_s) if check["time_s"] is None else check["time_s"]
        yield from ((task.name, time_s) for task in rig.centre.tasks if check["estimator"] in ("", task.name))
