"""The verdict of a finished run, and the rest of its summary."""

import functools
import hashlib
import math
from dataclasses import asdict
from importlib import metadata
from typing import Any

from devices.timebase import SECOND, nanoseconds
from harness.recording.result import labels
from harness.recording.statistics import estimator_statistics
from harness.recording.tables import FORMAT, Recording
from harness.running.rig import Rig
from harness.scenario.changes import as_text, rerun_command
from harness.spec.section import Section
from harness.spec.setup import source_of
from harness.spec.tracebacks import traceback_text
from harness.spec.user_code import name_of

_MOST_INCIDENTS = 100


def summarise(
    rig: Rig,
    recording: Recording,
    problems: list[str],
    wall_s: float,
    live: dict[str, Any] | None,
) -> dict[str, Any]:
    """With the keys that only a truth can fill left empty."""
    scenario = rig.scenario
    estimators = {task.name: estimator_statistics(task, recording) for task in rig.centre.tasks}
    stopped_s = rig.env.now / SECOND if problems and rig.env.now < nanoseconds(scenario.duration_s) else math.inf
    checks = [check.evaluate(recording, stopped_s) for check in rig.checks]
    problems = problems if checks else problems + _problems_without_checks(estimators)
    return {
        "format": FORMAT,
        "name": scenario.title,
        "description": scenario.description,
        "seed": rig.seed,
        "passed": not problems and all(check.passed for check in checks),
        "simulated_s": min(rig.env.now, nanoseconds(scenario.duration_s)) / SECOND,
        "wall_s": wall_s,
        "checks": [asdict(check) for check in checks],
        "problems": problems,
        "tracebacks": [traceback_text(error) for error in rig.code.exceptions.values()],
        "notes": list(rig.notes),
        "beyond_limits": None,
        "violations_at_start": None,
        "rated": bool((rig.grid.network.end_rating_ka > 0).any()),
        "incidents": recording.incidents.head(_MOST_INCIDENTS).to_dict("records"),
        "files": [],
        **({"live": live} if live else {}),
        "rerun": (live or {}).get("rerun") or _rerun(rig),  # with what was injected by hand
        "grid": scenario.grid if isinstance(scenario.grid, str) else str(scenario.grid.name or "a pandapower net"),
        "estimators": estimators,
        "settings": {
            "duration_s": scenario.duration_s,
            "estimators": {name: as_written(section) for name, section in scenario.estimators.items()},
            "events": [as_written(event) for event in scenario.events],
            **premises(rig),
        },
        "versions": versions(),
    }


def premises(rig: Rig) -> dict[str, Any]:
    """What two runs must share to be compared, and no table tells: the grid's file, and each check's keys."""
    grid, names = rig.scenario.grid, labels((check.title, check.estimator or "") for check in rig.checks)
    path = source_of(rig.scenario).folder / grid if isinstance(grid, str) else None
    digest = hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest() if path and path.is_file() else None
    written = (single for check in rig.scenario.expect for single in check.for_each(rig.scenario.estimators))
    keys = [check.model_dump(mode="json", exclude={"name", "named_estimators", "call"}) for check in written]
    return {"grid_digest": digest, "check_keys": dict(zip(names, keys, strict=False))}


def as_written(section: Section) -> dict[str, str]:
    """The keys that the scenario gives, each with its value as a short text."""
    given = ((key, value) for key, value in section if key in section.model_fields_set)
    return {
        key: (name_of(value) if callable(value) else value if isinstance(value, str) else as_text(value))[:200]
        for key, value in given
    }


def _problems_without_checks(estimators: dict[str, dict[str, Any]]) -> list[str]:
    idle = [f"{name} made no estimate: {of['first_gap']}" for name, of in estimators.items() if not of["made"]]
    return idle + [
        f"{name} broke in {of['broken']} of {of['due']} estimates"
        for name, of in estimators.items()
        if of["made"] and of["broken"]
    ]


def _rerun(rig: Rig) -> str:
    if rig.command:
        return rig.command
    if argument := source_of(rig.scenario).argument:
        return rerun_command(argument, rig.seed, rig.changes, rig.code.was_named, rig.mode)
    return f"harness.run(scenario, seed={rig.seed}{f', changes={rig.changes}' if rig.changes else ''})"


def versions() -> dict[str, str]:
    return {name: _version(name) for name in ("gridrig", "pandapower", "numpy", "numba", "simpy")}


@functools.cache
def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"
