"""Runs scenarios. Only the names exported here are a stable interface.

They are imported on first use: pandapower and numba take seconds, which `gridrig --help` must not pay.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harness.campaigns.result import Campaign, load_campaign
    from harness.guests.protocol import Answer, Snapshot
    from harness.recording.result import Result, load_result
    from harness.running import run
    from harness.scenario.problems import ScenarioError
    from harness.scenario.schema import Scenario

_HOMES = {
    "Answer": "guests.protocol",
    "Campaign": "campaigns.result",
    "Snapshot": "guests.protocol",
    "load_campaign": "campaigns.result",
    "Result": "recording.result",
    "Scenario": "scenario.schema",
    "ScenarioError": "scenario.problems",
    "load_result": "recording.result",
    "run": "running",
}
__all__ = [
    "Answer",
    "Campaign",
    "Result",
    "Scenario",
    "ScenarioError",
    "Snapshot",
    "load_campaign",
    "load_result",
    "run",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'harness' has no attribute {name!r}")
    return getattr(import_module(f"harness.{_HOMES[name]}"), name)
