"""`gridrig replay` and `gridrig export`."""

import re
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

from harness.cli.exit_status import FAILED, PASSED
from harness.cli.output import print_json, progress_bar
from harness.files.historian.tags import names_phases
from harness.recording.folder import check_target, folder_name
from harness.recording.result import Result, load_result
from harness.report.terminal import say, say_meters, verdict_word
from harness.running.rig import assemble
from harness.running.simulation import run_rig
from harness.scenario.changes import parse_changes
from harness.spec.problems import ScenarioError

_ESTIMATOR = "replay"
_KEY_OF_A_FILE = re.compile(r"(?m)^scenario: (?:(?:recording\.(?:file|tags)|grid|corrections): )?")


def replay(
    grid: str,
    files: list[Path],
    tags: Path,
    recording: dict[str, Any],
    estimator: dict[str, Any],
    corrections: Path | None,
    settings: list[str],
    out: Path,
    as_json: bool,
) -> int:
    """`recording` and `estimator` hold the keys of those sections, with None for an option that was not given."""
    recording, estimator = (
        {key: one for key, one in keys.items() if one is not None} for keys in (recording, estimator)
    )
    scenario = {
        "name": files[0].stem,
        "grid": grid,
        "three_phase": names_phases(tags, recording.get("encoding")) and not grid.lower().endswith(".dss"),
        "recording": {"file": files, "tags": tags} | recording,
        "corrections": corrections,
        "estimators": {_ESTIMATOR: estimator},
    }
    check_target(out / folder_name(files[0].stem))
    try:
        with progress_bar(f"Reading {files[0].name}", 100, "%") as bar:
            rig = assemble(
                scenario,
                changes=parse_changes(settings),
                reading=lambda share: bar.update(bar.task_ids[0], completed=100 * share),
            )
    except ScenarioError as error:  # the user wrote no scenario
        raise ScenarioError(_KEY_OF_A_FILE.sub("", str(error))) from None
    words = ["gridrig", "replay", grid, *map(str, files), "--tags", str(tags), *_flags(recording | estimator)]
    words += ["--corrections", str(corrections)] * bool(corrections) + [
        word for one in settings for word in ("--set", one)
    ]
    with progress_bar(rig.scenario.title, rig.scenario.duration_s, "s") as bar:
        rig = replace(rig, command=shlex.join(words))
        result = run_rig(rig, out, lambda seconds: bar.update(bar.task_ids[0], completed=seconds))
    if as_json:
        print_json(_as_json(result))
    else:
        _say(result)
    return PASSED if result.passed else FAILED


def _flags(keys: dict[str, Any]) -> list[str]:
    words = []
    for key, value in keys.items():
        flag = key.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [
                word for one in (value if isinstance(value, list) else [value]) for word in (f"--{flag}", str(one))
            ]
    return words


def _corrections(result: Result) -> Path | None:
    file = result.summary.get("audits", {}).get(_ESTIMATOR, {}).get("corrections")
    return result.folder / file if file else None


def _unaudited(result: Result) -> dict[str, list[str]]:
    return dict(result.summary.get("audits", {}).get(_ESTIMATOR, {}).get("unaudited", {}))


def _as_json(result: Result) -> dict[str, Any]:
    summary, corrections = result.summary, _corrections(result)
    totals = next(iter(summary["estimators"].values()))
    return {
        "snapshots": totals["due"],
        "converged": totals["made"],
        "partial": totals["partial"],
        "alarms": totals["alarms"],
        "passed": result.passed,
        "failures": result.failures,
        "findings": summary.get("findings", []),
        "unaudited": _unaudited(result),
        "scorecard": summary["scorecard"],
        "recording": summary["recording"],
        "notes": summary["notes"] + [note for audit in summary.get("audits", {}).values() for note in audit["notes"]],
        "corrections": corrections and str(corrections),
        "report": str(result.report),
    }


def _say(result: Result) -> None:
    summary = result.summary
    totals, start = next(iter(summary["estimators"].values())), summary["recording"]["start"]
    counts = f"  {totals['made']:,} of {totals['due']:,} snapshots estimated, from {start} on"
    unaudited = sum(map(len, _unaudited(result).values()))
    caveat = f"; {unaudited:,} tag(s) could not be audited" * bool(unaudited)
    say(verdict_word(result.passed), " ", (result.name, "bold"), counts, (caveat, "yellow"))
    if totals["first_gap"]:
        failed = totals["due"] - totals["made"]
        say(
            "  ",
            (
                f"{totals['partial']:,} were partial, and {failed:,} failed. The first: {totals['first_gap']}",
                "yellow",
            ),
        )
    is_listed = bool(summary.get("findings"))
    unmet = [one for one in result.checks if not one.passed and not (is_listed and one.kind == "lasting_errors")]
    reasons = [f"Not met: {one.name}: {one.message.split('. First failure')[0]}" for one in unmet]  # that is said above
    for problem in summary["problems"] + reasons:
        say("  ", (problem, "red"))
    say_meters(summary)
    if corrections := _corrections(result):
        say("  Corrections: ", str(corrections))
    say("  Report: ", str(result.report))


def export(run: Path, folder: Path, estimator: str | None) -> int:
    scenario = load_result(run).export(folder, estimator)
    say(
        f"Wrote the recording and its tags to {folder}. Replay it with: ",
        (shlex.join(["gridrig", "run", str(scenario)]), "bold"),
    )
    return PASSED
