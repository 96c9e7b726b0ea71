"""A whole scenario."""

import os
from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field

from harness.checks import AnyCheck
from harness.events import AnyEvent
from harness.scenario.changes import Changes
from harness.scenario.loading import load_leniently
from harness.spec.federation import Helics
from harness.spec.record import Record
from harness.spec.section import FileName
from harness.spec.setup import Setup


class Scenario(Setup):
    """What the grid does, how it is measured and estimated, what goes wrong, and what must hold."""

    events: list[AnyEvent] = Field(default_factory=list)
    """What happens, and when."""
    expect: list[AnyCheck] = Field(default_factory=list)
    """The checks that decide the verdict. Without this key, a recording gets `lasting_errors` and `converges`."""
    record: Record = Record()
    """What is stored."""
    addresses: FileName | None = None
    """A point list, relative to this file, with the IEC 104 and DNP3 addresses and the PMU ids to use on the wire."""
    helics: Helics = Helics()
    """What it takes from a HELICS federation."""

    @classmethod
    def read(cls, scenario: "str | os.PathLike[str] | dict[str, Any]") -> Self:
        """From a path, a bundled name or a dict. Raises `ScenarioError`."""
        return load_scenario(scenario)  # type: ignore[return-value]


ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load_scenario(given: ScenarioLike, changes: Changes | None = None) -> Scenario:
    scenario, problems = load_leniently(Scenario, given, changes)
    problems.raise_if_any()
    return scenario
