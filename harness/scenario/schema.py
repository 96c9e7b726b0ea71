"""A whole scenario."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from harness.checks import AnyCheck
from harness.events import AnyEvent
from harness.scenario.equipment import ConcentratorSection, ForecastGroup, Link, PmuGroup, RtuGroup, SmartMeterGroup
from harness.scenario.estimating import EstimatorSection
from harness.scenario.grids import Feeder, GridName, Machine, Tie
from harness.scenario.problems import Source
from harness.scenario.section import Name, Patterns, Section, Span, Time


class Load(Section):
    """How the load moves. Generators follow the total, so that the slack does not take it all."""

    walk_percent: Annotated[float, Field(ge=0, le=10)] | None = None
    """Each load's random move in one second; by default 0.05, or 0 with a profile. It reverts over five minutes."""
    profile: Annotated[str, Field(min_length=1)] | None = None
    """A table of factors over time, relative to this file."""
    step_s: Span = 1
    """The time between power flows. Voltages are interpolated in between."""


class Frequency(Section):
    """How the system frequency moves. Off nominal, all phasors rotate."""

    nominal_hz: Annotated[float, Field(ge=1, le=1000)] | None = None
    """By default the grid's own `f_hz`. Reactances and susceptances stay as they are."""
    offset_hz: Annotated[float, Field(ge=-10, le=10)] = 0
    """A steady deviation."""
    walk_hz: Annotated[float, Field(ge=0, le=1)] = 0.002
    """The random move in one second. It reverts over five minutes."""


class Record(Section):
    """What is kept beside one row for each estimate."""

    voltages_every_s: Span | None = 1
    """How often each estimator's voltages are stored with the true ones; null for never."""
    machines_every_s: Span | None = 0.05
    """With `dynamics: swing`, how often the rotors are stored; null for never."""
    phasors: Patterns | None = None
    """The PMU measurements whose every report is stored, such as `pmu/bus/*/v`, beside those that checks look at."""
    waveforms: Patterns | None = None
    """The waveform PMUs whose samples are stored as COMTRADE, such as `pmu/5`."""
    waveforms_from_s: Time = 0
    """From this time."""
    waveforms_until_s: Time | None = None
    """And until this."""
    pcap: bool = False
    """Store all C37.118 and IEC 104 traffic as `traffic.pcap`."""

    @model_validator(mode="after")
    def _span_has_length(self) -> Self:
        if self.waveforms_until_s is not None and self.waveforms_until_s <= self.waveforms_from_s:
            raise ValueError("waveforms_until_s must lie after waveforms_from_s")
        return self


class Scenario(Section):
    """What the grid does, how it is measured and estimated, what goes wrong, and what must hold."""

    format: Literal[1] = 1
    """The version of this file format."""
    name: Name | None = None
    """Names the results' folder; by default the file's name."""
    description: str = ""
    """What the scenario shows."""
    grid: GridName
    """A `pandapower.networks` name, or a .json, .xlsx, .m, .mat or .dss file relative to this one. In Python also a
    net."""
    three_phase: bool = False
    """Model a pandapower grid phase by phase. An OpenDSS circuit always is."""
    feeders: dict[Name, Feeder] = Field(default_factory=dict)
    """Distribution grids to hang on it, by name."""
    ties: list[Tie] = Field(default_factory=list)
    """Lines between them."""
    dynamics: Literal["quasi_static", "swing"] = "quasi_static"
    """A series of power flows, or machines that swing."""
    machines: list[Machine] = Field(default_factory=list)
    """Their figures."""
    duration_s: Span
    """The simulated time."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The same seed gives the same run."""
    load: Load = Load()
    """How the load moves."""
    frequency: Frequency = Frequency()
    """How the frequency moves."""
    links: dict[Name, Link] = Field(default_factory=dict)
    """Communication paths, by name."""
    rtus: list[RtuGroup] = Field(default_factory=list)
    """Groups of RTUs."""
    pmus: list[PmuGroup] = Field(default_factory=list)
    """Groups of PMUs."""
    smart_meters: list[SmartMeterGroup] = Field(default_factory=list)
    """Groups of smart meters."""
    forecasts: list[ForecastGroup] = Field(default_factory=list)
    """Groups of load forecasts."""
    concentrator: ConcentratorSection = ConcentratorSection()
    """The PMUs' concentrator."""
    estimators: Annotated[dict[Name, EstimatorSection], Field(min_length=1)]
    """Estimators, by name."""
    events: list[AnyEvent] = Field(default_factory=list)
    """What happens, and when."""
    expect: list[AnyCheck] = Field(default_factory=list)
    """The checks that decide the verdict."""
    record: Record = Record()
    """What is stored."""

    _source: Source = PrivateAttr(default_factory=Source)

    @classmethod
    def read(cls, scenario: "str | os.PathLike[str] | dict[str, Any]") -> Self:
        """From a path, a bundled name or a dict. Raises `ScenarioError`."""
        from harness.scenario.loading import load_scenario

        return load_scenario(scenario)  # type: ignore[return-value]

    @property
    def title(self) -> str:
        path: Path | None = self._source.path
        return self.name or (path.stem.removesuffix(".scenario") if path else "scenario")
