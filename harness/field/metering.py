"""Wires the scenario's groups of devices to the grid, and names every device and measurement."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import simpy

from devices.fleet import Fleet, Wiring
from devices.grid import Complexes, Floats, Ints
from devices.links import LinkSettings
from devices.pmu import PmuFleet
from devices.rtu import RtuFleet, RtuSettings, Transducers
from devices.timebase import SECOND, nanoseconds
from devices.transformers import CT_CLASSES, VT_CLASSES
from estimators.network.sequence_data import PHASES
from estimators.network.switching import substations
from harness.field.fleets import FleetGroup
from harness.field.switch_flows import WithSwitchFlows
from harness.grid.building import Grid
from harness.grid.catalogue import LOAD_DATA, Timing, matches
from harness.spec.equipment import LoadDataGroup, PmuGroup, RtuGroup
from harness.spec.problems import BadKey
from harness.truth.grid import TrueGrid

# A current transformer is rated a little above its present load, but not far below the busiest at its bus.
_HEADROOM, _LEAST_OF_BUSIEST, _LEAST_OF_MEDIAN = 1.25, 0.1, 0.05
_ENDLESS_SCALE = 2**20  # load data comes from no converter
_GROWTH_IN_RANGE = 1.5  # a profile that rises by more than this gets larger transformers
_SUFFIXES = {"v_phasor": "v", "i_phasor": "i"}
_SIGMAS_IN_A_LIMIT = 3


class Metering:
    def __init__(self, env: simpy.Environment, truth: TrueGrid, grid: Grid, seed: int) -> None:
        self._env, self._truth, self._grid, self._seed = env, truth, grid, seed
        self.groups: list[FleetGroup] = []
        self._growth = max(grid.load.growth / _GROWTH_IN_RANGE, 1)
        self._points = _point_table(truth, self._growth)
        self._taken: dict[str, dict[int, str]] = defaultdict(dict)  # by kind and row of the bus table: its device

    def add_rtus(self, section: RtuGroup, buses: Ints, link: LinkSettings) -> None:
        points, view = self._points, None
        if section.switch_flows:
            view = WithSwitchFlows(self._truth, self._grid.network)
            points = pd.concat([points, _coupler_points(self._grid, points, view.initial, self._growth)])

        def fleet(wiring: Wiring, table: pd.DataFrame) -> Fleet:
            kinds = [table.measurement_type == "v", table.is_injection]
            percent = np.select(kinds, [section.voltage_percent, section.injection_percent], section.flow_percent)
            return self._scanning(wiring, table, percent, settings_of(section, RtuSettings), link, view)

        self._add("rtu", points, buses, section.link, section.measure, fleet, self._rtu_sites(section.per))

    def _rtu_sites(self, per: str) -> Ints:
        """By row of the bus table: the row at which its RTU stands."""
        layout, first_bars = self._truth.layout, self._grid.first_bars
        if per == "bus":
            return layout.whole_buses.get_indexer([first_bars.get(bus, bus) for bus in layout.whole_buses])
        substation = np.zeros(len(layout.whole_buses), np.int64)
        substation[layout.whole_bus] = substations(self._grid.network)
        _, first, which = np.unique(substation, return_index=True, return_inverse=True)
        return first[which]

    def add_load_data(self, kind: str, section: LoadDataGroup, buses: Ints, link: LinkSettings) -> None:
        """A meter's error is a share of its reading. A forecast's is a share of the load at the start, or a forecast
        that came out small would count as exact."""
        share, is_meter = section.percent / 100 / _SIGMAS_IN_A_LIMIT, kind == "meter"
        flawless: dict[str, Any] = {"skew_ms": 0, "response_ms": 0, "vt": "ideal", "ct": "ideal", "bits": 48}
        noise = 0.1 * share if is_meter else share
        settings = RtuSettings(section.every_s, noise=noise, full_scale=_ENDLESS_SCALE, **flawless)

        def fleet(wiring: Wiring, table: pd.DataFrame) -> Fleet:
            return self._scanning(wiring, table, np.full(len(table), section.percent * is_meter), settings, link)

        points = self._points[self._points.is_injection | ~self._points.is_current]
        load_mva = np.maximum(points.mva, points.least_mva)
        rating = points.rating.where(~points.is_current, load_mva / self._truth.layout.mva_per_ka[points.bus])
        self._add(kind, points.assign(rating=rating), buses, section.link, ["*/[pq]"], fleet)

    def add_pmus(self, section: PmuGroup, buses: Ints, fleet: Callable[[Wiring, pd.DataFrame], Fleet]) -> None:
        self._add("pmu", self._points[~self._points.is_injection], buses, section.link, section.measure, fleet)

    def _scanning(
        self,
        wiring: Wiring,
        table: pd.DataFrame,
        percent: Floats,
        settings: RtuSettings,
        link: LinkSettings,
        view: Any = None,
    ) -> Fleet:
        transducers = Transducers(
            channel=pd.Index(wiring.point).get_indexer(table.point),
            reactive=(table.measurement_type == "q").to_numpy(),
            mva_per_ka=self._truth.layout.mva_per_ka[table.bus],
            relative_sigma=percent / 100 / _SIGMAS_IN_A_LIMIT,
        )
        return RtuFleet(self._env, view or self._truth, wiring, transducers, self._seed, settings, link)

    def _add(
        self,
        kind: str,
        points: pd.DataFrame,
        buses: Ints,
        link: str | None,
        measure: list[str] | None,
        fleet: Callable[[Wiring, pd.DataFrame], Fleet],
        sites: Ints | None = None,
    ) -> None:
        """`sites` says, by row of the bus table, where its device stands; by default each bus has its own."""
        layout, taken = self._truth.layout, self._taken[kind]
        sites = np.arange(len(layout.whole_buses)) if sites is None else sites
        buses = np.unique(sites[buses])
        device = np.where(np.isin(sites, buses), np.searchsorted(buses, sites), -1)
        names, served = [f"{kind}/{bus}" for bus in layout.whole_buses[buses]], np.flatnonzero(device >= 0).tolist()
        if twice := [row for row in served if row in taken]:
            raise BadKey(
                "buses", f"bus {layout.whole_buses[twice[0]]} has {taken[twice[0]]} from an earlier group already"
            )
        points = points[device[points.whole_bus] >= 0]
        points = points.iloc[np.lexsort((points.bus, device[points.whole_bus]))]
        table = _measurements(points, kind)
        if measure:
            patterns = [f"{kind}/{pattern.removeprefix(kind + '/')}" for pattern in measure]
            table = table[matches(patterns, table.name.tolist(), "measure")].reset_index(drop=True)
        table["device"] = np.array(names)[device[table.whole_bus]]

        # An RTU needs its voltage transformer for P and Q, even if it reports no |V|.
        channels = points[points.index.isin(table.point) | ~points.is_current]
        if kind == "pmu" and len(channels) > len(table):
            raise BadKey("measure", "a PMU always reports its voltage; add bus/*/v")
        places = layout.status_places.assign(device=device[layout.status_places.whole_bus])
        places = places[(places.device >= 0) & (kind not in LOAD_DATA)].drop_duplicates(["status_point", "device"])
        wiring = Wiring(
            names=names,
            device=device[channels.whole_bus],
            point=channels.index.to_numpy(),
            is_current=channels.is_current.to_numpy(),
            rating=channels.rating.to_numpy(),
            unit=np.where(channels.is_current, 1e3, layout.volts[channels.bus]),
            phase=layout.phase[channels.bus],
            status_device=places.device.to_numpy(),
            status_point=places.status_point.to_numpy(),
        )
        where = ["measurement_type", "element_type", "element", "side", *["phase"] * layout.three_phase]
        transformers = _names(kind, channels, np.where(channels.is_current, "ct", "vt"))
        first = sum(len(group.table) for group in self.groups)
        listing, made = table[["name", "device", *where, "point"]], fleet(wiring, table)
        about = (kind, link, buses, listing, transformers, first, wiring, made.measurement_device)
        self.groups.append(FleetGroup(*about, *_datasheet(made), _classes(made), made))
        taken |= {row: names[device[row]] for row in served}


def _datasheet(fleet: Fleet) -> tuple[Timing, Callable[[np.ndarray, Floats | None], tuple[Floats, Floats]]]:
    """What the control centre is told of a fleet: its timing and its sigmas."""
    link_ns = fleet.links.settings.usual_delay_ns
    if isinstance(fleet, PmuFleet):
        rate_hz = fleet.settings.rate_hz
        return Timing(SECOND // rate_hz, rate_hz, fleet.delay_ns, link_ns, 0), fleet.datasheet_sigmas
    assert isinstance(fleet, RtuFleet)

    def sigmas(values: np.ndarray, time_error_s: Floats | None) -> tuple[Floats, Floats]:
        return (along := fleet.datasheet_sigma(values)), along

    return Timing(nanoseconds(fleet.settings.scan_s), 0, fleet.skew_ns, link_ns, fleet.response_ns), sigmas


def _classes(fleet: Fleet) -> tuple[Floats, Floats]:
    assert isinstance(fleet, RtuFleet | PmuFleet)
    vt, ct = (100 * one.limits[0, -1] for one in (VT_CLASSES[fleet.settings.vt], CT_CLASSES[fleet.settings.ct]))
    return np.full(len(fleet.measurement_device), vt), np.full(len(fleet.measurement_device), ct)


def settings_of(section: Any, settings: Any, **fallbacks: Any) -> Any:
    """A device model's settings from the scenario's section of the same keys."""
    given = {field.name: getattr(section, field.name) for field in fields(settings)}
    return settings(**fallbacks | {name: value for name, value in given.items() if value is not None})


def _point_table(truth: TrueGrid, growth: float) -> pd.DataFrame:
    """By point: where it is, and its transformer's rating. Each bus's points follow each other, its voltage first."""
    layout = truth.layout
    at_buses = pd.DataFrame(
        {
            "element_type": "bus",
            "element": layout.whole_buses[layout.whole_bus],
            "side": "",
            "bus": np.arange(layout.buses),
        }
    )
    points = pd.concat([at_buses, at_buses, layout.ends[at_buses.columns]], ignore_index=True)
    points["whole_bus"], points["phase"] = (
        layout.whole_bus[points.bus],
        np.array([*PHASES, ""])[layout.phase[points.bus]],
    )
    points["is_current"] = points.index >= layout.buses
    points["is_injection"] = points.is_current & (points.element_type == "bus")
    mva_per_ka = layout.mva_per_ka[points.bus]
    points["mva"] = mva = abs(truth.initial) * mva_per_ka * points.is_current.to_numpy()
    busiest = points.mva.groupby(points.whole_bus).transform("max").to_numpy()
    points["least_mva"] = least = _LEAST_OF_MEDIAN * (np.median(mva[mva > 1e-6]) if (mva > 1e-6).any() else 1.0)
    rated = np.maximum(_HEADROOM * growth * np.maximum(mva, _LEAST_OF_BUSIEST * busiest), least)
    points["rating"] = np.where(points.is_current, rated / mva_per_ka, 1.0)
    return points[~points.is_injection | layout.has_injection[points.bus]].sort_values("bus", kind="stable")


def _coupler_points(grid: Grid, points: pd.DataFrame, initial: Complexes, growth: float) -> pd.DataFrame:
    """As the table of points. Any feeder of its substation can come to flow through a coupler, so it is rated for the
    busiest. Where a DC line or series converter ends, a substation's flows do not add up, and none is read."""
    network, layout, couplers = grid.network, grid.layout, grid.network.couplers
    substation, bus = substations(network), couplers.first
    number = len(layout.point_bus) + np.arange(len(bus))
    busiest = points.rating.where(points.is_current, 0).groupby(substation[points.bus]).max()[substation[bus]]
    columns: dict[str, Any] = {"element_type": "switch", "element": couplers.element, "side": "from", "bus": bus}
    columns |= {"whole_bus": layout.whole_bus[bus], "phase": network.bus_phase[bus]}
    columns |= {"is_current": True, "is_injection": False}
    columns |= {"rating": np.maximum(busiest.to_numpy(), _HEADROOM * growth * abs(initial[number]))}
    unmetered = substation[network.attachments.bus[~network.attachments.in_res_bus]]
    is_breaker = (network.source.switch["type"][couplers.element] != "DS").to_numpy(bool, na_value=True)
    if (table := pd.DataFrame(columns, number)[is_breaker & ~np.isin(substation[bus], unmetered)]).empty:
        raise BadKey("switch_flows", "the grid has no bus-bus switch to read; see double_busbars")
    return table[table.rating > 0]


def _measurements(points: pd.DataFrame, kind: str) -> pd.DataFrame:
    of_voltage, of_current = (["v_phasor"], ["i_phasor"]) if kind == "pmu" else (["v"], ["p", "q"])
    is_current = points.is_current.to_numpy()
    table = points.take(np.repeat(np.arange(len(points)), np.where(is_current, len(of_current), 1)))
    table = table.reset_index(names="point")
    table["measurement_type"] = [one for current in is_current for one in (of_current if current else of_voltage)]
    table["name"] = _names(kind, table, [_SUFFIXES.get(quantity, quantity) for quantity in table.measurement_type])
    return table


def _names(kind: str, places: pd.DataFrame, suffixes: Iterable[str]) -> list[str]:
    table, element, side, phase = (places[name].tolist() for name in ("element_type", "element", "side", "phase"))
    parts = zip(table, map(str, element), side, phase, suffixes, strict=True)
    return ["/".join(filter(None, (kind, *place))) for place in parts]
