"""One side of a comparison, and what keeps two sides from being compared. A run is a campaign of one case and seed."""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any

import pandas as pd

from estimators import InvalidInput
from estimators.errors import some
from harness.campaigns.cases import AS_WRITTEN, dotted_options
from harness.campaigns.outcome import Outcome
from harness.campaigns.result import Campaign
from harness.campaigns.store import DATABASE, opened
from harness.recording.folder import is_run_folder
from harness.recording.result import load_result
from harness.scenario.changes import as_text, from_text

PAIR = ["case", "seed"]
_CHECK_COLUMNS = [*PAIR, "check", "passed", "observed", "limit", "message"]


@dataclass(frozen=True, eq=False)
class Side:
    folder: Path
    name: str
    premises: dict[str, Any]  # the grid and the duration; None where an older result does not tell
    settings: dict[str, str] | None  # what `--set` changed; None for a run from Python
    runs: pd.DataFrame
    checks: pd.DataFrame
    estimators: pd.DataFrame
    options: dict[str, str] | None = None  # of the estimators, by dotted key; None where an older result does not tell
    grid_digest: str | None = None  # of its file, if it has one
    check_keys: dict[str, dict[str, Any]] = field(default_factory=dict)  # by label


def load_side(folder: Path) -> Side:
    if (folder / DATABASE).is_file():
        return _of_campaign(Campaign(folder))
    if not is_run_folder(folder):
        inside = [path for path in sorted(folder.glob("[!.]*")) if is_run_folder(path) or (path / DATABASE).is_file()]
        raise InvalidInput(f"{folder} is no stored run or campaign" + f"; it holds {some(inside, 4)}" * bool(inside))
    result = load_result(folder)
    outcome, pair = Outcome.of_result(result), {"case": AS_WRITTEN, "seed": result.seed}
    written = result.summary.get("settings", {})
    return Side(
        folder,
        result.name,
        {"grid": result.summary["grid"], "duration_s": written.get("duration_s")},
        _settings_in(result.summary["rerun"]),
        pd.DataFrame([pair | {"verdict": outcome.verdict}]),
        pd.DataFrame([pair | one | {"check": one["label"]} for one in outcome.checks], columns=_CHECK_COLUMNS),
        pd.DataFrame([pair | one for one in outcome.estimators]),
        dotted_options(written["estimators"]) if "estimators" in written else None,
        written.get("grid_digest"),
        written.get("check_keys", {}),
    )


def _settings_in(command: str) -> dict[str, str] | None:
    if not command.startswith("gridrig "):
        return None
    changes = (word.partition("=") for flag, word in pairwise(shlex.split(command)) if flag == "--set")
    return {key: value for key, _, value in changes}


def _of_campaign(campaign: Campaign) -> Side:
    summary, total = campaign.summary, campaign.summary["total"]
    if lacking := summary["planned"] - total["runs"] + total["errors"]:  # the rest would be those that did best
        raise InvalidInput(
            f"{campaign.folder} is unfinished: {lacking} of its {summary['planned']} runs could not be made, or are "
            "still to come. Repeat its command first"
        )
    with opened(campaign.folder) as store:
        about = store.about
    premises = {key: about.get(key) for key in ("grid", "duration_s")}
    settings = {key: as_text(value) for key, value in from_text(about["settings"]).items()}
    tables = (campaign.runs, campaign.checks, campaign.estimators)
    written = (about.get("options"), about.get("grid_digest"), about.get("check_keys", {}))
    return Side(campaign.folder, summary["name"], premises, settings, *tables, *written)


def shared_seeds(before: Side, after: Side) -> list[int]:
    if not (seeds := sorted(set(before.runs.seed) & set(after.runs.seed))):
        raise InvalidInput(
            f"the two cannot be compared, because they share no seed: {before.folder} has {seed_span(before)}, and "
            f"{after.folder} has {seed_span(after)}. Run both with the same --seed"
        )
    return seeds


def seed_span(side: Side) -> str:
    first, last = side.runs.seed.min(), side.runs.seed.max()
    return f"seed {first}" if first == last else f"seeds {first} to {last}"


def changed_limits(before: Side, after: Side) -> pd.DataFrame:
    """By case and check."""
    first = (side.checks.drop_duplicates(["case", "check"]).astype({"limit": float}) for side in (before, after))
    both = pd.merge(*first, on=["case", "check"], suffixes=("_before", "_after"))
    return both[(both.limit_before != both.limit_after) & both[["limit_before", "limit_after"]].notna().any(axis=1)]


def has_truth(side: Side) -> bool:
    return bool(side.estimators.largest_error_pu.notna().any() or not side.estimators.made.any())


def mismatches(before: Side, after: Side) -> Iterator[str]:
    """Each could hide a regression."""
    for key, earlier in before.premises.items():
        values = [PureWindowsPath(one).name if isinstance(one, str) else one for one in (earlier, after.premises[key])]
        if None not in values and values[0] != values[1]:
            yield f"{key} was {earlier}, and is {after.premises[key]}"
    for noun, names in _only_in(before, after):
        yield f"{after.folder} lacks the {noun} {some(names, 5)}"
    if before.grid_digest and after.grid_digest and before.grid_digest != after.grid_digest:
        yield "the grid's file has changed"
    limits = changed_limits(before, after).drop_duplicates("check")
    for one in limits.itertuples():
        yield f"the limit of {one.check} was {one.limit_before:g}, and is {one.limit_after:g}"
    for check, keys in before.check_keys.items():
        later = {} if check in set(limits.check) else after.check_keys.get(check, {})
        for key in (key for key in keys if key in later and keys[key] != later[key]):
            yield f"{key} of {check} was {as_text(keys[key])}, and is {as_text(later[key])}"
    if has_truth(before) != has_truth(after):
        yield "only one of them knows its errors"


def remarks(before: Side, after: Side) -> Iterator[str]:
    """What else a reader should know of the two."""
    if before.folder.resolve() == after.folder.resolve():
        yield "Both sides are the same folder."
    if before.name != after.name:
        yield f"The scenario was called {before.name}, and is called {after.name}."
    if unknown := [key for key in before.premises if None in (before.premises[key], after.premises[key])]:
        yield f"An older result does not tell its {' or '.join(unknown)}, so a change in that would go unnoticed."
    yield from _changes(before, after)
    if not (has_truth(before) or has_truth(after)):
        yield "Neither knows the truth, so errors and false alarms are not compared."
    if set(before.runs.seed) != set(after.runs.seed):
        yield f"Only the shared seeds count: before has {seed_span(before)}, and after has {seed_span(after)}."
    for noun, names in _only_in(after, before):
        yield f"The {noun} {some(names, 5)} is new, and has nothing to be compared with."


def _changes(before: Side, after: Side) -> Iterator[str]:
    """Only what both sides tell. A key that `--set` did not touch may still have a value in the file."""
    knows_options = before.options is not None and after.options is not None
    yield from _differences(before.options, after.options, "not set")
    for change in _differences(before.settings, after.settings, "as the scenario has it"):
        if not (knows_options and change.startswith("estimators")):
            yield change


def _differences(before: dict[str, str] | None, after: dict[str, str] | None, absent: str) -> Iterator[str]:
    if before is not None and after is not None:
        for key in before | after:
            if (earlier := before.get(key, absent)) != (later := after.get(key, absent)):
                yield f"{key} was {earlier}, and is {later}."


def _only_in(one: Side, other: Side) -> Iterator[tuple[str, list[str]]]:
    for noun, table in (("case", "runs"), ("check", "checks"), ("estimator", "estimators")):
        mine, theirs = (getattr(side, table)[noun] for side in (one, other))
        if len(names := mine[~mine.isin(theirs)].unique()):
            yield noun, names.tolist()
