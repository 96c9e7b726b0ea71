"""Builds the field from the scenario's groups of devices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import simpy

from devices.filters import SAMPLES_PER_CYCLE
from devices.fleet import Fleet, Wiring
from devices.grid import Ints
from devices.links import LinkSettings
from devices.pmu import PmuFleet, PmuSettings
from devices.rtu import RtuReports
from devices.waveform.pmu import WaveformFleet, WaveformSettings
from estimators import place_pmus
from estimators.errors import some
from harness.field.fleets import Field
from harness.field.metering import Metering, settings_of
from harness.field.streamed_pmus import StreamedFleet
from harness.files.recordings import fitted_noise
from harness.grid.building import Grid
from harness.grid.catalogue import Group
from harness.spec import limits
from harness.spec.equipment import LoadDataGroup, PmuGroup, RtuGroup
from harness.spec.problems import DEVICE_SECTIONS, BadKey, Problems, in_key, suggestion
from harness.spec.setup import Setup, source_of
from harness.streams.input_streams import InputStreams
from harness.truth.grid import TrueGrid
from harness.truth.segment import Incident

_Section = RtuGroup | PmuGroup | LoadDataGroup
_LOAD_TABLES = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")


def build_field(
    env: simpy.Environment,
    grid: Grid,
    truth: TrueGrid,
    streams: InputStreams,
    setup: Setup,
    seed: int,
    problems: Problems,
) -> Field:
    """A group that has a problem is left out, and marked as faulty."""
    builder = _Builder(env, grid, truth, streams, setup, seed, Metering(env, truth, grid, seed))
    groups = builder.metering.groups
    if not any(getattr(setup, name) for name in DEVICE_SECTIONS):
        problems.add(("rtus",), "there is no device; add rtus or pmus, such as rtus: [{buses: all}]")
        problems.faulty.add(("rtus", 0))
    for name, kind in DEVICE_SECTIONS.items():
        for number, section in problems.valid(name, enumerate(getattr(setup, name))):
            built = len(groups)
            with problems.at(name, number):
                builder.add(kind, section)
            if len(groups) == built:
                problems.faulty.add((name, number))
    field = Field(env, groups)
    truth.on_switching.append(field.notice_switching)
    for group in field.catalogue.rtus:
        group.fleet.listeners.append(_overflow_watch(env, truth, group))
    return field


def _overflow_watch(env: simpy.Environment, truth: TrueGrid, group: Group) -> Callable[[RtuReports], None]:
    """Notes each measurement's first overflow as an incident, since its loss would otherwise be a riddle."""
    is_new = np.ones(len(group.table), bool)

    def watch(reports: RtuReports) -> None:
        if reports.overflow is not None and (first := reports.overflow & is_new).any():
            is_new[first] = False
            detail = (
                f"{some(group.table.name[first], 3)} lay beyond the converter's range, and went unused; see full_scale"
            )
            truth.incidents.append(Incident(int(env.now), "overflow", detail))

    return watch


@dataclass(frozen=True, eq=False)
class _Builder:
    env: simpy.Environment
    grid: Grid
    truth: TrueGrid
    streams: InputStreams
    setup: Setup
    seed: int
    metering: Metering

    def add(self, kind: str, section: _Section) -> None:
        links, metering = self.setup.links, self.metering
        if section.link is not None and section.link not in links:
            hint = suggestion(section.link, links) or "; define it under links"
            raise BadKey("link", f"there is no link {section.link!r}{hint}")
        link = settings_of(links[section.link], LinkSettings) if section.link else LinkSettings()
        with in_key("buses"):
            buses = self._buses(kind, section)
        if len(buses) + sum(len(other.buses) for other in metering.groups) > limits.DEVICES:
            raise BadKey("buses", f"that makes more than the limit of {limits.DEVICES:,} devices")
        if isinstance(section, PmuGroup):
            metering.add_pmus(section, buses, lambda wiring, table: self._pmu_fleet(section, link, wiring, table))
        elif isinstance(section, RtuGroup):
            metering.add_rtus(section, buses, link)
        else:
            metering.add_load_data(kind, section, buses, link)

    def _buses(self, kind: str, section: _Section) -> Ints:
        """As rows of the bus table."""
        labels, names, network = self.grid.layout.whole_buses, self.grid.names, self.grid.network
        if isinstance(section, LoadDataGroup):
            loaded = np.flatnonzero(labels.isin([bus for table in _LOAD_TABLES for bus in network.source[table].bus]))
            chosen = loaded if section.buses == "all" else labels.get_indexer(names.buses(section.buses))
            if len(idle := np.setdiff1d(chosen, loaded)) or not len(chosen):
                raise BadKey("buses", f"there is no load or static generator at bus {some(labels[idle]) or 'any'}")
            return chosen
        if section.buses == "all":
            return np.arange(len(labels))
        if section.buses != "observable":
            return labels.get_indexer(names.buses(section.buses))
        earlier = (other.buses for other in self.metering.groups if other.kind == kind)
        taken = np.concatenate([np.zeros(0, np.int64), *earlier])
        placed = labels.get_indexer(place_pmus(network, existing=labels[taken]))
        if not len(added := np.setdiff1d(placed, taken)):
            raise BadKey("buses", "the earlier groups observe the grid already")
        return added

    def _pmu_fleet(self, section: PmuGroup, link: LinkSettings, wiring: Wiring, table: pd.DataFrame) -> Fleet:
        if section.noise_from:
            with in_key("noise_from"):
                fitted = fitted_noise(source_of(self.setup).folder / section.noise_from)
            unset = {key: value for key, value in fitted.items() if key not in section.model_fields_set}
            section = section.model_copy(update=unset)
        nominal_hz = self.truth.nominal_hz
        settings = settings_of(section, PmuSettings, rate_hz=max(round(nominal_hz / 2), 1))
        common = (self.env, self.truth, wiring, self.seed, settings, link)
        if section.stream:
            stream = self.streams.open(section, table.name.tolist(), self.grid.layout.three_phase)
            return StreamedFleet(*common, stream, section.wait_ms)
        if section.model == "phasor":
            return PmuFleet(*common)
        if (sample_hz := SAMPLES_PER_CYCLE * nominal_hz) % settings.rate_hz:
            problem = f"a waveform PMU takes {sample_hz:g} samples a second, and its rate must divide that"
            raise BadKey("rate_hz", problem)
        return WaveformFleet(*common, settings_of(section, WaveformSettings))
