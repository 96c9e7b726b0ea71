"""Scenarios for the tests to vary."""

import copy
import functools

import pandapower.networks as pn
from ruamel.yaml import YAML
from typer.testing import CliRunner

import harness
from harness.cli import app
from harness.scenario.bundled import bundled_scenarios

IDEAL = {"buses": "all", "vt": "ideal", "ct": "ideal", "noise": 0}
case14 = functools.cache(pn.case14)


def small(**changes):
    """SCADA on IEEE 14. The grid is passed as an object and the load stands still, both to save time."""
    base = {"grid": case14(), "duration_s": 10, "load": {"walk_percent": 0}, "rtus": [{"buses": "all", "scan_s": 1}]}
    return base | {"estimators": {"e": {}}} | changes


def with_pmus(**changes):
    return small(
        **{"rtus": [], "pmus": [{"buses": "all", "rate_hz": 10}], "estimators": {"e": {"method": "linear"}}} | changes
    )


def bundled(name, changes=()):
    """A bundled scenario as a dict, with values replaced at dotted keys."""
    path = bundled_scenarios()[name]
    scenario = YAML(typ="safe").load(path)
    if "profile" in scenario.get("load", ()):
        scenario["load"]["profile"] = path.parent / scenario["load"]["profile"]
    if scenario["grid"].endswith(".dss"):
        scenario["grid"] = path.parent / scenario["grid"]
    for dotted, value in dict(changes).items():
        *parents, last = (int(key) if key.isdigit() else key for key in dotted.split("."))
        functools.reduce(lambda section, key: section[key], parents, scenario)[last] = copy.deepcopy(value)
    return scenario


def gridrig(*arguments):
    """Any exception that reaches the user fails the test."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def check(scenario, **keys):
    return harness.run(scenario | {"expect": [keys]}).checks[0]
