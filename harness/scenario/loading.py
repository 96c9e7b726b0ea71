"""From a path, a bundled name or a dict to a `Scenario`, with errors in the user's terms."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pydantic import ValidationError

from harness.scenario.changes import Changes, changed
from harness.scenario.explaining import explain
from harness.scenario.idle_changes import idle_changes
from harness.scenario.reading import read_scenario_file
from harness.spec import limits
from harness.spec.problems import Key, Problems, ScenarioError, Source
from harness.spec.setup import Setup, set_source, source_of

_Root = TypeVar("_Root", bound=Setup)
_Given = str | os.PathLike[str] | Mapping[str, Any] | Setup
_REQUIRED = ("grid", "duration_s", "estimators")


def load_leniently(root: type[_Root], given: _Given, changes: Changes | None = None) -> tuple[_Root, Problems]:
    """Returns what is valid of a faulty scenario, so that its elements can be checked in the same go. Faulty keys then
    have their defaults, and the faulty entries of lists and mappings are placeholders. Raises `ScenarioError` if too
    little is left for that."""
    if isinstance(given, root) and not changes:
        return given, Problems(source_of(given))
    written, source, problems = plain_data(given)
    data = changed(written, _plain(changes or {}, 0))
    if isinstance(version := data.get("format"), int) and version > 1:
        problems.add(("format",), f"this gridrig reads format 1, not {version}; upgrade it")
        problems.raise_if_any()
    data = {name: value for name, value in data.items() if value is not None or name in _REQUIRED}  # "events:" alone
    if "recording" in data:
        data.setdefault("estimators", {"wls": {}})

    scenario: _Root | None
    try:
        scenario = root.model_validate(data)
    except ValidationError as error:
        for detail in error.errors():
            key, message = explain(root, dict(detail))
            problems.add(key, message)
            problems.faulty.add(key[:2])
        scenario = _valid_part(root, data, problems.faulty)
    if scenario is None:
        problems.raise_if_any()
    assert scenario is not None
    if changes and not problems and (idle := list(idle_changes(changes, written, data, scenario))):
        raise ScenarioError("\n".join(idle))
    set_source(scenario, source)
    return scenario, problems


def plain_data(given: _Given) -> tuple[dict[str, Any], Source, Problems]:
    """As it was written, before the schema has seen it."""
    if isinstance(given, Setup):
        return given.model_dump(by_alias=True, exclude_unset=True), source_of(given), Problems(source_of(given))
    if isinstance(given, Mapping):
        source = Source()
        problems = Problems(source)
        data = _plain(given, 0)
    elif isinstance(given, str | os.PathLike):
        data, source, problems = read_scenario_file(given)
    else:
        raise ScenarioError(f"expected a path, a bundled name, a dict or a Scenario, got {type(given).__name__}")
    if not isinstance(data, dict):
        problems.add(
            (), "a scenario is a mapping with at least grid, duration_s, a device and an estimator; see gridrig new"
        )
        problems.raise_if_any()
    return data, source, problems


def _plain(value: Any, depth: int) -> Any:
    """What Python users pass for lists, numbers and paths, as YAML would give it."""
    if depth > limits.NESTING:
        raise ScenarioError(f"scenario: nested deeper than the limit of {limits.NESTING}")
    if isinstance(value, Mapping) and type(value).__name__ != "pandapowerNet":
        return {_plain(name, depth + 1): _plain(item, depth + 1) for name, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        return [_plain(item, depth + 1) for item in value]
    return (
        value.item() if isinstance(value, np.generic) else os.fspath(value) if isinstance(value, os.PathLike) else value
    )


def _valid_part(root: type[_Root], data: dict[str, Any], faulty: set[Key]) -> _Root | None:
    if {key[0] for key in faulty if len(key) == 1} & {
        "grid",
        "duration_s",
        "recording",
        "links",
        "rtus",
        "pmus",
        "smart_meters",
        "forecasts",
        "estimators",
        "events",
    } or {key[0] for key in faulty} & {
        "recording",
        "three_phase",
        "feeders",
        "ties",
        "machines",
        "relays",
        "controllers",
    }:
        return None
    valid = {name: value for name, value in data.items() if (name,) not in faulty and isinstance(name, str)}
    placeholders: dict[Any, Any] = {
        "rtus": {"buses": "all"},
        "pmus": {"buses": "all"},
        "smart_meters": {"buses": "all"},
        "forecasts": {"buses": "all"},
        "events": {"kind": "load_step", "at_s": 0, "scale": 1},
        "expect": {"kind": "available"},
        "links": {},
        "estimators": {},
    }
    for section, entry in (key for key in faulty if len(key) == 2):
        valid[section] = valid[section].copy()  # type: ignore[index]
        if section in placeholders:
            valid[section][entry] = placeholders[section]  # type: ignore[index]
        else:
            valid[section].pop(entry, None)  # type: ignore[index]
    try:
        return root.model_validate(valid)
    except ValidationError:
        return None
