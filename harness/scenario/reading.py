"""Finds a scenario's file and parses it. It needs no numeric library, so a slip in the YAML is told at once."""

import os
from pathlib import Path
from typing import Any

from estimators import InvalidInput
from estimators.text import read_text
from harness.scenario.bundled import bundled_scenarios
from harness.scenario.yaml_text import parse_yaml
from harness.spec import limits
from harness.spec.problems import Problems, ScenarioError, Source, suggestion


def read_scenario_file(given: str | os.PathLike[str]) -> tuple[Any, Source, Problems]:
    """`given` is a path or a bundled name. Raises `ScenarioError` if there is no such file, or it is no YAML."""
    path = _find(given)
    problems = Problems(source := Source(path, {}, os.fspath(given)))
    try:
        return parse_yaml(read_text(path, limits.SCENARIO_BYTES), path, source, problems), source, problems
    except InvalidInput as error:
        raise ScenarioError(str(error)) from None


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
