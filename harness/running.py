"""Runs a rig to its verdict."""

import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from time import perf_counter
from typing import Any

from devices.timebase import SECOND, nanoseconds
from harness.recording.figures import estimator_figures
from harness.recording.folder import REPORT, SUMMARY, folder_name, staged
from harness.recording.recorder import Recorder
from harness.recording.result import Result
from harness.recording.tables import FORMAT, Recording
from harness.report.page import render_report
from harness.rig import Rig
from harness.scenario.changes import Changes, rerun_command
from harness.scenario.loading import ScenarioLike
from harness.truth.power_flow import PowerFlowFailed
from harness.user_code import UserCodeFailed
from harness.warm_up import rehearsal
from harness.wire.inflow import StreamFailed
from harness.wire.live import Live

Progress = Callable[[float], None]  # gets the simulated seconds so far
_PROGRESS_STEPS, _MOST_INCIDENTS = 200, 100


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
    return run_rig(Rig(scenario, seed, changes, allow_code), None if out is None else Path(out))


def run_rig(rig: Rig, out: Path | None, progress: Progress | None = None, live: Live | None = None) -> Result:
    if out is None:
        folder = Path(tempfile.mkdtemp(prefix="gridrig-"))
        try:
            result = Result(folder, _simulate(rig, folder, progress, live))
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        weakref.finalize(result, shutil.rmtree, folder, ignore_errors=True)
        return result

    target = out / folder_name(rig.scenario.title)
    with staged(target) as folder:
        summary = _simulate(rig, folder, progress, live)
        (folder / REPORT).write_text(render_report(Result(folder, summary)), "utf-8", "replace")
        (folder / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "utf-8")
    return Result(target, summary)


def warm_up(rig: Rig) -> None:
    if tiny := rehearsal(rig.scenario):
        run_rig(Rig(tiny), None)


def _as_fast_as_it_goes(rig: Rig, end_ns: int, progress: Progress | None) -> list[str]:
    for step in range(1, _PROGRESS_STEPS + 1):
        if (until := end_ns * step // _PROGRESS_STEPS + 1) > rig.env.now:  # what is due at the very end still happens
            rig.env.run(until)
        if progress:
            progress(rig.env.now / SECOND)
    return []


def _simulate(rig: Rig, folder: Path, progress: Progress | None, live: Live | None) -> dict[str, Any]:
    env, end_ns = rig.env, nanoseconds(rig.scenario.duration_s)
    warm_up(rig)
    began = perf_counter()
    with Recorder(rig, folder) as recorder, ExitStack() as inflows:
        for inflow in rig.inflows:
            inflow.start()
            inflows.callback(inflow.stop)
        rig.centre.start(recorder.record)
        try:
            problems = live.pace(end_ns, progress) if live else _as_fast_as_it_goes(rig, end_ns, progress)
        except (PowerFlowFailed, UserCodeFailed, StreamFailed) as failure:
            problems = [f"the run stopped at {env.now / SECOND:g} s, because {failure}"]
        else:
            problems += [problem for inflow in rig.inflows for problem in inflow.problems()]
        wall_s = perf_counter() - began
        recorder.finish()

    recording = Recording(folder)
    estimators = {task.name: estimator_figures(task, recording) for task in rig.centre.tasks}
    if not rig.checks:
        problems += [
            f"{name} made no estimate: {figures['first_gap']}"
            for name, figures in estimators.items()
            if not figures["made"]
        ]
        problems += [
            f"{name} broke in {figures['broken']} of {figures['due']} estimates"
            for name, figures in estimators.items()
            if figures["made"] and figures["broken"]
        ]
    checks = [check.evaluate(recording) for check in rig.checks]
    scenario, argument = rig.scenario, rig.scenario._source.argument
    return {
        "format": FORMAT,
        "name": scenario.title,
        "description": scenario.description,
        "seed": rig.seed,
        "passed": not problems and all(check.passed for check in checks),
        "simulated_s": min(env.now, end_ns) / SECOND,
        "wall_s": wall_s,
        "checks": [asdict(check) for check in checks],
        "problems": problems,
        "incidents": recording.incidents.head(_MOST_INCIDENTS).to_dict("records"),
        "files": rig.extras.files,
        **({"live": live.figures()} if live else {}),
        "rerun": rerun_command(argument, rig.seed, rig.changes, rig.runs_named_code, "serve" if live else "run")
        if argument
        else f"harness.run(scenario, seed={rig.seed}{f', changes={rig.changes}' if rig.changes else ''})",
        "grid": scenario.grid if isinstance(scenario.grid, str) else str(scenario.grid.name or "a pandapower net"),
        "estimators": estimators,
        "versions": versions(),
    }


def versions() -> dict[str, str]:
    return {name: _version(name) for name in ("gridrig", "pandapower", "numpy", "numba", "simpy")}


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"
