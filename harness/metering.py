"""Wires the scenario's groups of devices to the grid, and names every device and measurement."""

import fnmatch
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import simpy

from devices.fleet import Fleet, Wiring
from devices.grid import Bools, Floats, Ints
from devices.links import LinkSettings
from devices.pmu import PmuFleet, PmuSettings
from devices.rtu import RtuFleet, RtuSettings, Transducers
from harness.files.elements import suggestion
from harness.scenario.equipment import PmuGroup, RtuGroup
from harness.scenario.problems import BadKey
from harness.truth.grid import TrueGrid

# A current transformer is rated a little above its present load, but not far below the busiest at its bus.
_HEADROOM, _LEAST_OF_BUSIEST, _LEAST_OF_MEDIAN = 1.25, 0.1, 0.05
_VOLTAGE_PER_LOAD = 0.1  # pu that a voltage moves when the load doubles
_SUFFIXES = {"v_phasor": "v", "i_phasor": "i"}


@dataclass(frozen=True, eq=False)
class Group:
    """One fleet, and its measurements in the fleet's own order."""

    fleet: Fleet
    link: str | None
    buses: Ints
    table: pd.DataFrame  # name, device, the columns of net.measurement that say where, and drift_scale
    transformers: list[str]  # each channel's name
    first: int  # its first measurement's number among all

    @property
    def numbers(self) -> slice:
        return slice(self.first, self.first + len(self.table))

    def numbers_of(self, devices: Ints) -> Ints:
        """Of these devices' measurements, among all."""
        return self.first + np.flatnonzero(np.isin(self.fleet.measurement_device, devices))


class Metering:
    def __init__(self, env: simpy.Environment, truth: TrueGrid, seed: int) -> None:
        self._env, self._truth, self._seed = env, truth, seed
        self.groups: list[Group] = []
        self._points = _point_table(truth)

    @property
    def rtus(self) -> list[Group]:
        return [group for group in self.groups if isinstance(group.fleet, RtuFleet)]

    @property
    def pmus(self) -> list[Group]:
        return [group for group in self.groups if isinstance(group.fleet, PmuFleet)]

    def add(self, section: RtuGroup | PmuGroup, buses: Ints, link: LinkSettings) -> None:
        """`buses` are positions in the bus table."""
        truth, is_rtu = self._truth, isinstance(section, RtuGroup)
        prefix, labels = "rtu" if is_rtu else "pmu", truth.layout.bus_index
        for other in self.rtus if is_rtu else self.pmus:
            if len(twice := np.intersect1d(other.buses, buses)):
                raise BadKey(
                    "buses", f"bus {labels[twice[0]]} has {prefix}/{labels[twice[0]]} from an earlier group already"
                )
        buses = np.unique(buses)
        names = [f"{prefix}/{bus}" for bus in labels[buses]]
        points = self._points[self._points.bus.isin(buses) & (is_rtu | ~self._points.is_injection)]
        table = _measurements(points, prefix)
        if section.measure:
            patterns = [f"{prefix}/{pattern.removeprefix(prefix + '/')}" for pattern in section.measure]
            table = table[_matches(patterns, table.name.tolist(), "measure")].reset_index(drop=True)
        table["device"] = np.array(names)[np.searchsorted(buses, table.bus)]

        # An RTU needs its voltage transformer for P and Q, even if it reports no |V|.
        channels = points[points.index.isin(table.point) | ~points.is_current]
        if not is_rtu and len(channels) > len(table):
            raise BadKey("measure", "a PMU always reports its voltage; add bus/*/v")
        places = truth.layout.contact_places[truth.layout.contact_places.bus.isin(buses)]
        wiring = Wiring(
            names=names,
            device=np.searchsorted(buses, channels.bus),
            point=channels.index.to_numpy(),
            is_current=channels.is_current.to_numpy(),
            rating=channels.rating.to_numpy(),
            contact_device=np.searchsorted(buses, places.bus),
            contact=places.contact.to_numpy(),
        )
        fleet: Fleet
        if is_rtu:
            kv = truth.layout.bus_kv[table.bus]
            transducers = Transducers(
                channels.index.get_indexer(table.point), (table.measurement_type == "q").to_numpy(), kv
            )
            fleet = RtuFleet(self._env, truth, wiring, transducers, self._seed, settings_of(section, RtuSettings), link)
        else:
            settings = settings_of(section, PmuSettings, rate_hz=max(round(truth.nominal_hz / 2), 1))
            fleet = PmuFleet(self._env, truth, wiring, self._seed, settings, link)
        columns = ["name", "device", "measurement_type", "element_type", "element", "side", "drift_scale"]
        kinds = np.where(channels.is_current, "ct", "vt")
        transformers = _names(prefix, channels, kinds)
        first = sum(len(group.table) for group in self.groups)
        self.groups.append(Group(fleet, section.link, buses, table[columns], transformers, first))

    def measurements(self, patterns: list[str]) -> list[tuple[Group, Ints]]:
        """Those whose name matches, by group."""
        return self._matching(patterns, "measurement", [group.table.name.tolist() for group in self.groups])

    def devices(self, patterns: list[str]) -> list[tuple[Group, Ints]]:
        return self._matching(patterns, "device", [group.fleet.wiring.names for group in self.groups])

    def transformers(self, patterns: list[str]) -> list[tuple[Group, Ints]]:
        return self._matching(patterns, "transformer", [group.transformers for group in self.groups])

    def _matching(self, patterns: list[str], key: str, names: list[list[str]]) -> list[tuple[Group, Ints]]:
        chosen = _matches(patterns, [name for own in names for name in own], key)
        by_group = np.split(chosen, np.cumsum([len(own) for own in names])[:-1])
        return [(group, np.flatnonzero(own)) for group, own in zip(self.groups, by_group, strict=True) if own.any()]


def settings_of(section: Any, settings: Any, **fallbacks: Any) -> Any:
    """A device model's settings from the scenario's section of the same keys."""
    given = {field.name: getattr(section, field.name) for field in fields(settings)}
    return settings(**fallbacks | {name: value for name, value in given.items() if value is not None})


def _matches(patterns: list[str], names: list[str], key: str) -> Bools:
    """Every pattern must match something: one that does not is a slip."""
    position, chosen = {name: number for number, name in enumerate(names)}, np.zeros(len(names), bool)
    for pattern in patterns:
        found = [pattern] if pattern in position else [name for name in names if fnmatch.fnmatchcase(name, pattern)]
        if not found:
            noun = "measurement" if key == "measure" else key
            raise BadKey(key, f"there is no {noun} {pattern[:80]}{suggestion(pattern, names)}")
        chosen[[position[name] for name in found]] = True
    return chosen


def _point_table(truth: TrueGrid) -> pd.DataFrame:
    """By point: where it is, and its transformer's rating. Each bus's points follow each other, its voltage first."""
    layout = truth.layout
    at_buses = pd.DataFrame(
        {"element_type": "bus", "element": layout.bus_index, "side": "", "bus": np.arange(layout.buses)}
    )
    points = pd.concat([at_buses, at_buses, layout.ends], ignore_index=True)
    points["is_current"] = points.index >= layout.buses
    points["is_injection"] = points.is_current & (points.element_type == "bus")
    root_three_kv = np.sqrt(3) * layout.bus_kv[points.bus]
    mva: Floats = abs(truth.initial) * root_three_kv * points.is_current.to_numpy()
    busiest = pd.Series(mva).groupby(points.bus).transform("max").to_numpy()
    least = _LEAST_OF_MEDIAN * (np.median(mva[mva > 1e-6]) if (mva > 1e-6).any() else 1.0)
    rated = np.maximum(_HEADROOM * np.maximum(mva, _LEAST_OF_BUSIEST * busiest), least)
    points["rating"] = np.where(points.is_current, rated / root_three_kv, 1.0)
    points["drift_scale"] = np.where(points.is_current, busiest, _VOLTAGE_PER_LOAD)
    return points[~points.is_injection | layout.has_injection[points.bus]].sort_values("bus", kind="stable")


def _measurements(points: pd.DataFrame, prefix: str) -> pd.DataFrame:
    of_voltage, of_current = (["v"], ["p", "q"]) if prefix == "rtu" else (["v_phasor"], ["i_phasor"])
    table = points.assign(
        measurement_type=[of_current if is_current else of_voltage for is_current in points.is_current]
    )
    table = table.explode("measurement_type").reset_index(names="point")
    table["name"] = _names(prefix, table, [_SUFFIXES.get(quantity, quantity) for quantity in table.measurement_type])
    return table


def _names(prefix: str, places: pd.DataFrame, suffixes: Iterable[str]) -> list[str]:
    parts = zip(places.element_type, places.element, places.side, suffixes, strict=True)
    return ["/".join(filter(None, (prefix, kind, str(element), side, suffix))) for kind, element, side, suffix in parts]
