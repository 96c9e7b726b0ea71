"""From a path, a bundled name or a dict to a `Scenario`, with errors in the user's terms."""

import os
import re
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel, ValidationError

from estimators import InvalidInput
from estimators.text import read_text
from harness import limits
from harness.files.elements import suggestion
from harness.scenario.bundled import bundled_scenarios
from harness.scenario.changes import Changes, changed
from harness.scenario.problems import Key, Problems, ScenarioError, Source
from harness.scenario.schema import Scenario
from harness.scenario.yaml_text import parse_yaml

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario
_REQUIRED = {"grid": "case14", "duration_s": 1, "estimators": {"wls": {}}}


def load_scenario(given: ScenarioLike, changes: Changes | None = None) -> Scenario:
    scenario, problems, _ = load_leniently(given, changes)
    problems.raise_if_any()
    assert scenario is not None
    return scenario


def load_leniently(given: ScenarioLike, changes: Changes | None = None) -> tuple[Scenario | None, Problems, set[Key]]:
    """Also returns what is sound of a faulty scenario, so that its elements can be checked in the same go. Faulty keys
    then have their defaults, and the faulty entries of lists and mappings, which are returned, are placeholders."""
    if isinstance(given, Scenario) and not changes:
        return given, Problems(given._source), set()
    data, source, problems = plain_data(given)
    data = changed(data, _plain(changes or {}, 0))
    if isinstance(version := data.get("format"), int) and version > 1:
        problems.add(("format",), f"this gridrig reads format 1, not {version}; upgrade it")
        problems.raise_if_any()
    data = {name: value for name, value in data.items() if value is not None or name in _REQUIRED}  # "events:" alone

    faulty: set[Key] = set()
    scenario: Scenario | None
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        for detail in error.errors():
            key, message = _explain(dict(detail))
            problems.add(key, message)
            faulty.add(key[:2])
        scenario = _sound_part(data, faulty)
    if scenario is not None:
        scenario._source = source
    return scenario, problems, faulty


def plain_data(given: ScenarioLike) -> tuple[dict[str, Any], Source, Problems]:
    """As it was written, before the schema has seen it."""
    if isinstance(given, Scenario):
        return given.model_dump(by_alias=True, exclude_unset=True), given._source, Problems(given._source)
    if isinstance(given, Mapping):
        source = Source()
        problems = Problems(source)
        data = _plain(given, 0)
    elif isinstance(given, str | os.PathLike):
        path = _find(given)
        source = Source(path, {}, os.fspath(given))
        problems = Problems(source)
        try:
            data = parse_yaml(read_text(path, limits.SCENARIO_BYTES), path, source, problems)
        except InvalidInput as error:
            raise ScenarioError(str(error)) from None
    else:
        raise ScenarioError(f"expected a path, a bundled name, a dict or a Scenario, got {type(given).__name__}")
    if not isinstance(data, dict):
        problems.add(
            (), "a scenario is a mapping with at least grid, duration_s, a device and an estimator; see gridrig new"
        )
        problems.raise_if_any()
    return data, source, problems


def _find(given: str | os.PathLike[str]) -> Path:
    path, bundled = Path(given), bundled_scenarios()
    if os.path.isfile(path):  # noqa: PTH113 - this one bears names that the system refuses
        return path
    if os.fspath(given) in bundled:
        return bundled[os.fspath(given)]
    if os.path.isdir(path):  # noqa: PTH112
        raise ScenarioError(f"{path} is a folder; name a scenario file in it")
    hint = suggestion(path.name, bundled) or "; gridrig list shows those"
    raise ScenarioError(f"{path}: there is no such file, and no bundled scenario of that name{hint}")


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


def _sound_part(data: dict[str, Any], faulty: set[Key]) -> Scenario | None:
    if {key[0] for key in faulty if len(key) == 1} & {
        "grid",
        "duration_s",
        "links",
        "rtus",
        "pmus",
        "smart_meters",
        "forecasts",
        "estimators",
        "events",
    } or {key[0] for key in faulty} & {"three_phase", "feeders", "ties", "machines"}:
        return None
    sound = {name: value for name, value in data.items() if (name,) not in faulty and isinstance(name, str)}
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
        sound[section] = sound[section].copy()  # type: ignore[index]
        if section in placeholders:
            sound[section][entry] = placeholders[section]  # type: ignore[index]
        else:
            sound[section].pop(entry, None)  # type: ignore[index]
    try:
        return Scenario.model_validate(sound)
    except ValidationError:
        return None


def _explain(detail: dict[str, Any]) -> tuple[Key, str]:
    key, model = _follow(detail["loc"])
    kind, given, context = detail["type"], detail["input"], detail.get("ctx", {})
    shown = repr(given)[:80]
    if kind == "extra_forbidden":
        known = [field.alias or name for name, field in model.model_fields.items()]
        if given is None and (joined := re.fullmatch(r"(\w+):(.+)", str(key[-1]))):
            return key, f"put a space after the colon: {joined[1]}: {joined[2]}"
        return key, f"there is no such key{suggestion(str(key[-1]), known) or '; the keys are ' + ', '.join(known)}"
    if kind == "missing":
        return key, f"this key is missing. {model.model_fields[str(key[-1])].description or ''}".rstrip()
    if kind == "union_tag_invalid":
        kinds = re.findall(r"'(\w+)'", context["expected_tags"])
        return (
            (*key, "kind"),
            f"there is no kind {context['tag'][:80]!r}"
            f"{suggestion(context['tag'], kinds) or '; the kinds are ' + ', '.join(kinds)}",
        )
    if kind == "union_tag_not_found":
        return key, "it needs a kind"
    if kind == "value_error":
        return key, str(context["error"])
    if kind in ("model_type", "model_attributes_type", "dict_type"):
        return key, f"should be a mapping of keys to values, not {shown}"
    if kind == "string_pattern_mismatch":
        return key, "should have no control characters"
    remedy = ""
    if kind == "string_type" and isinstance(given, int | float):
        remedy = "; put it in quotes"
    elif kind in ("float_type", "int_type") and isinstance(given, str):
        remedy = "; write a bare number, with a decimal point and without a unit"
    message = (
        re.sub(r"^(Input|String|List|Dictionary) ", "", detail["msg"])
        .replace("a valid ", "a ")
        .replace("a integer", "a whole number")
    )
    return key, f"{message.partition(' after validation')[0]}, not {shown}{remedy}"


def _follow(location: tuple[str | int, ...]) -> tuple[Key, type[BaseModel]]:
    """An error's place without pydantic's own steps, and the section that holds its last key."""
    key: list[str | int] = []
    model: type[BaseModel] = Scenario
    candidates, steps = [model], iter(location)
    for step in steps:
        if len(candidates) > 1:
            candidates = [one for one in candidates if typing.get_args(one.model_fields["kind"].annotation) == (step,)]
            continue
        if not candidates:
            key += [step] if isinstance(step, int) else []
            continue
        key.append(step)
        model = candidates[0]
        annotation = field.annotation if (field := model.model_fields.get(str(step))) else None
        candidates = sections_in(annotation)
        if typing.get_origin(annotation) in (list, dict) and (entry := next(steps, None)) is not None:
            key.append(entry)
            candidates = [] if "[key]" in location else candidates
    return tuple(key), model


def sections_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in typing.get_args(annotation) for model in sections_in(argument)]
