"""Gives each point of each RTU its addresses in IEC 104 and DNP3."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from devices.dnp3.groups import GROUP_NAMES, GROUPS
from devices.iec104.stations import OTHER_TYPES
from devices.rtu import RtuFleet
from devices.telecontrol import BREAKER, BREAKER_COMMAND, BUFFER_OVERFLOW, MEASUREMENT, TAP, TAP_COMMAND, Point
from estimators import InvalidInput
from harness.field.fleets import FleetGroup
from harness.files.addresses import Addresses
from harness.grid.layout import Layout

COMMANDS = (BREAKER_COMMAND, TAP_COMMAND)
_FIRST_ADDRESS = {MEASUREMENT: 1, BREAKER: 10_001, TAP: 20_001, BREAKER_COMMAND: 30_001, TAP_COMMAND: 40_001}
_OVERFLOW_ADDRESS = 50_001
_MOST_STATIONS = 65_534
_DNP3_OFFSET = 1000  # an outstation may not have its master's address, and masters have the low ones
_LEAST_MVA_IN_KILOWATTS = 10.0  # from this rating on, a kW is finer than a converter's step
_UNITS = {"v": "pu", "p": "MW", "q": "Mvar"}
_FIELDS = {
    "address": "station",
    "point": "address",
    "dnp3_address": "outstation",
    "dnp3_index": "index",
    "dnp3_scale": "scale",
}


class Wired(NamedTuple):
    point: Point
    position: int  # among its fleet's measurements, or status points


def wired_points(group: FleetGroup, layout: Layout, first: int, chosen: Addresses) -> list[list[Wired]]:
    """By device. Stations count from `first`, addresses from each kind's first, and DNP3's indices from 0."""
    fleet, wiring = group.fleet, group.wiring
    assert isinstance(fleet, RtuFleet)
    if first + len(wiring.names) - 1 > _MOST_STATIONS:
        raise InvalidInput(f"IEC 104 has addresses for {_MOST_STATIONS:,} RTUs at most")
    is_tap, status_names = layout.is_tap[wiring.status_point], layout.status_names[wiring.status_point]
    breakers, taps = np.where(is_tap, -1, wiring.status_device), np.where(is_tap, wiring.status_device, -1)
    owners = {MEASUREMENT: fleet.measurement_device, BREAKER: breakers, TAP: taps}
    names, scales = group.table.name.tolist(), np.where(fleet.rating < _LEAST_MVA_IN_KILOWATTS, 1e-6, 1e-3).tolist()
    found: list[list[Wired]] = [[] for _ in wiring.names]
    taken: Counter[tuple[int, str | int]] = Counter()
    for kind, owner in (owners | {BREAKER_COMMAND: breakers, TAP_COMMAND: taps}).items():
        for position in np.flatnonzero(owner >= 0).tolist():
            device = int(owner[position])
            name = names[position] if kind == MEASUREMENT else status_names[position]
            usual = {
                "station": first + device,
                "address": _FIRST_ADDRESS[kind] + taken[device, kind],
                "outstation": _DNP3_OFFSET + first + device,
                "index": taken[device, GROUPS[kind]],
                "scale": scales[position] if kind == MEASUREMENT else 1.0,
            }
            taken.update([(device, kind), (device, GROUPS[kind])])
            found[device].append(Wired(_point(wiring.names[device], name, kind, usual, chosen), position))
    return found


def overflow_point(first: Point, chosen: Addresses) -> Point:
    """IEC 104 has no flag for a lost message, and sets a single point aside for it. There is one for all stations."""
    usual = {"station": first.station, "address": _OVERFLOW_ADDRESS}
    return _point(first.device, "buffer_overflow", BUFFER_OVERFLOW, usual, chosen)


def require_distinct(points: Sequence[Point], chosen: Addresses) -> None:
    taken: dict[str, Point] = {}
    for point in points:
        places = [f"the IEC 104 address {point.station}, point {point.address}"]
        if point.kind in GROUPS:
            places.append(f"the DNP3 address {point.outstation}, {GROUP_NAMES[GROUPS[point.kind]]} {point.index}")
        for place in places:
            if (other := taken.setdefault(place, point)) is not point:
                raise chosen.refusal(f"{other.name} of {other.device} and {point.name} of {point.device} share {place}")


def listed(points: Sequence[Point]) -> Iterator[dict[str, Any]]:
    for point in points:
        row = {"protocol": "IEC 104", "device": point.device, "address": point.station, "point": point.address}
        row |= {"type": point.kind, "name": point.name, "other_types": OTHER_TYPES[point.kind]}
        if point.kind in GROUPS:
            group = GROUP_NAMES[GROUPS[point.kind]]
            row |= {"dnp3_address": point.outstation, "dnp3_type": group, "dnp3_index": point.index}
        if point.kind in (MEASUREMENT, TAP):
            row |= {"dnp3_scale": point.scale, "unit": _UNITS.get(point.name[-1]) if point.kind != TAP else ""}
        yield row


def _point(device: str, name: str, kind: str, usual: dict[str, Any], chosen: Addresses) -> Point:
    given = {_FIELDS[column]: cell for column, cell in chosen.of(device, name, kind in COMMANDS).items()}
    return Point(device, name, kind, **usual | given)
