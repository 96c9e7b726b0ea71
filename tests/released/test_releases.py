"""What was released keeps working: its interface, a user's program, its scenario files and its stored results.

Each folder here is one release, and is never edited.
"""

import functools
import inspect
import json
import pkgutil
import re
import runpy
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
import typer

import harness
from harness.cli import app
from tests.harness.scenarios import gridrig

HERE = Path(__file__).parent


def each(pattern, marker=""):
    """Parametrise `path` with what matches in every release, or with the folders that hold a `marker` file."""
    paths = [path.parent if marker else path for path in sorted(HERE.glob(f"*/{pattern}/{marker}".rstrip("/")))]
    assert paths, pattern
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.relative_to(HERE).as_posix())


@functools.cache
def command_lines():
    lines = set()
    for name, command in typer.main.get_command(app).commands.items():
        parameters = command.get_params(typer.Context(command))
        flags = [flag for parameter in parameters for flag in (*parameter.opts, *parameter.secondary_opts)]
        lines |= {f"gridrig {name}", *(f"gridrig {name} {flag}" for flag in flags)}
    return lines


@functools.cache
def scenario_lines():
    schema = harness.Scenario.model_json_schema()

    def walk(node, key):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        yield key
        yield from (f"{key}={choice}" for choice in node.get("enum", [node["const"]] if "const" in node else []))
        for name, inner in node.get("properties", {}).items():
            yield from walk(inner, f"{key}.{name}")
        for kind, reference in node.get("discriminator", {}).get("mapping", {}).items():
            yield from walk({"$ref": reference}, f"{key}[{kind}]")
        for inner in [*node.get("anyOf", []), *([node["items"]] if "items" in node else [])]:
            yield from walk(inner, key)

    return set(walk(schema, "scenario"))


def python_has(line):
    """`line` is `name`, `name(parameter)` or `name(#position parameter)`."""
    name, position, parameter = re.fullmatch(r"([\w.]+)(?:\((?:#(\d+) )?(\w+)\))?", line).groups()
    try:
        found = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        return False
    if parameter is None:
        package, _, attribute = name.rpartition(".")
        return attribute in pkgutil.resolve_name(package).__all__
    parameters = inspect.signature(found).parameters.values()
    if position is None:
        return parameter in [one.name for one in parameters if one.kind != one.POSITIONAL_ONLY]
    positional = [one.name for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD]
    return positional[int(position) : int(position) + 1] == [parameter]


def exists(line):
    if line.startswith("gridrig "):
        return line in command_lines()
    return line in scenario_lines() if line.startswith("scenario.") else python_has(line)


@each("interface.txt")
def test_the_interface_is_still_there(path):
    assert [line for line in path.read_text().splitlines() if not exists(line)] == []


@pytest.mark.parametrize(
    "line",
    [
        "harness.walk",
        "harness.run(colour)",
        "harness.run(#0 seed)",
        "harness.run(#2 out)",
        "gridrig run --colour",
        "scenario.events[trip].percent",
        "scenario.pmus.class=Q",
    ],
)
def test_a_lost_or_moved_name_would_be_noticed(line):
    assert not exists(line)


@each("program.py")
def test_the_program_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")


@each("scenarios/*.scenario.yaml")
@pytest.mark.slow
def test_the_scenario_loads_and_builds(path):
    """All problems are reported together before a run starts. So one planted in the last step, where the checks are
    bound to the built grid, stops the run there and must be the only one."""
    planted = f"expect[{len(harness.Scenario.read(path).expect)}].buses"
    with pytest.raises(harness.ScenarioError) as refusal:
        harness.run(path, changes={"expect.+": {"kind": "unobservable", "buses": [987654]}})
    (problem,) = str(refusal.value).splitlines()
    assert planted in problem
    assert "987654" in problem


@pytest.mark.slow
@each("scenarios/*.scenario.yaml")
def test_the_scenario_passes(path):
    result = harness.run(path)
    assert result.passed, result


@each("results/*", "estimates.parquet")
def test_the_stored_run_opens_whole(path):
    result, summary = harness.load_result(path), json.loads((path / "summary.json").read_text())
    assert {key: result.summary[key] for key in summary} == summary
    assert [check.message for check in result.checks] == [check["message"] for check in summary["checks"]]
    for file in path.glob("*.parquet"):
        stored = pd.read_parquet(file)
        pd.testing.assert_frame_equal(getattr(result, file.stem)[stored.columns], stored, obj=file.name)


@each("results/*", "campaign.sqlite")
def test_the_stored_campaign_opens_whole(path, tmp_path):
    copy = shutil.copytree(path, tmp_path / path.name)  # SQLite can write beside a file that it only reads
    campaign, summary = harness.load_campaign(copy), json.loads((path / "summary.json").read_text())
    assert {key: campaign.summary[key] for key in summary} == summary
    with closing(sqlite3.connect(copy / "campaign.sqlite")) as database:
        labels = dict(database.execute("select number, label from cases"))
        for name, order in (("runs", ""), ("checks", ", position"), ("estimators", ", position")):
            stored = pd.read_sql_query(f"select * from {name} order by number, seed{order}", database)
            stored = stored.assign(case=stored.number.map(labels)).rename(columns={"label": "check"})
            stored = stored.drop(columns=["number", "position"], errors="ignore")
            table = getattr(campaign, name)[stored.columns]
            pd.testing.assert_frame_equal(table.astype(stored.dtypes), stored, obj=name)


@each("results/*", "summary.json")
def test_the_stored_result_is_reported_again(path, tmp_path):
    copy, summary = shutil.copytree(path, tmp_path / path.name), json.loads((path / "summary.json").read_text())
    assert gridrig("report", copy).exit_code == (0 if summary["passed"] else 1)
    assert summary["name"] in (copy / "report.html").read_text("utf-8")
