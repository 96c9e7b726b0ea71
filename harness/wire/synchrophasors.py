"""The rig's PMUs as C37.118 streams: each by itself, and all together as the concentrator releases them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from devices import status
from devices.c37118 import Analog, Configuration, Data, Digital, Phasor, Stamp, Station
from devices.c37118.configuration import FLOAT_ANALOGS, FLOAT_FREQUENCY, FLOAT_PHASORS, POLAR, WORD_BITS, short_name
from devices.grid import Bools, Ints
from devices.pmu import PmuFleet, PmuFrames
from estimators import InvalidInput
from harness.field.fleets import FleetGroup
from harness.files.addresses import Addresses
from harness.grid.layout import Layout
from harness.streams.calendar import Calendar

_MOST_CFG2_BYTES = 65_400  # so that it fits a datagram too
_MOST_ID = 65_534
_FIRST_PMU_ID = 1001
Parts = dict[int, tuple[PmuFrames, Bools]]  # by group of PMUs: its frames, and the devices that count


@dataclass(frozen=True, eq=False)
class _Share:
    """Some devices of one group, and where their values go."""

    source: int
    fleet: PmuFleet
    devices: Ints
    is_tap: Bools  # by the fleet's status point

    @cached_property
    def channels(self) -> Ints:
        return np.flatnonzero(np.isin(self.fleet.wiring.device, self.devices))

    @cached_property
    def status_points(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The taps and the breakers, device by device, and each breaker's word and bit."""
        device = self.fleet.wiring.status_device
        points = np.flatnonzero(np.isin(device, self.devices))
        points = points[np.argsort(device[points], kind="stable")]
        breakers = points[~self.is_tap[points]]
        bit = (np.arange(len(breakers)) - np.searchsorted(device[breakers], device[breakers])) % WORD_BITS
        return points[self.is_tap[points]], breakers, np.cumsum(bit == 0) - 1, bit

    def values(self, parts: Parts) -> tuple[np.ndarray, ...]:
        """In the order that `Data.of` takes them."""
        wiring, (taps, breakers, word, bit) = self.fleet.wiring, self.status_points
        if self.source not in parts:
            counts = (
                len(self.channels),
                len(self.devices),
                len(self.devices),
                len(self.devices),
                len(taps),
                (bit == 0).sum(),
            )
            return tuple(map(np.full, counts, (np.nan, np.nan, np.nan, status.ABSENT, np.nan, 0)))
        frames, present = parts[self.source]
        here, heard = present[self.devices], present[wiring.status_device]
        return (
            np.where(present[wiring.device], frames.phasors * wiring.unit, np.nan)[self.channels],
            np.where(here, frames.frequency_hz[self.devices], np.nan),
            np.where(here, frames.rocof[self.devices], np.nan),
            np.where(here, frames.status[self.devices], status.ABSENT),
            np.where(heard, frames.indications, np.nan)[taps],
            np.bincount(word, (frames.indications * heard)[breakers] * 2**bit),
        )


@dataclass(frozen=True, eq=False)
class Stream:
    configuration: Configuration
    shares: list[_Share]
    calendar: Calendar

    def is_due(self, stamp_ns: int) -> bool:
        rate = self.configuration.rate
        return -(-stamp_ns * rate // 10**9) * 10**9 // rate == stamp_ns

    def frame(self, stamp_ns: int, parts: Parts, time_quality: int = 0) -> Data:
        stamp = Stamp.at(self.calendar.utc_ns(stamp_ns), self.calendar.leap_flags(stamp_ns) | time_quality)
        columns = zip(*(share.values(parts) for share in self.shares), strict=True)
        return Data.of(self.configuration, stamp, *map(np.concatenate, columns))

    def own_frame(self, frames: PmuFrames) -> Data:
        """Of a single PMU."""
        share = self.shares[0]
        parts = {share.source: (frames, np.ones(len(frames.status), bool))}
        return self.frame(frames.stamp_ns, parts, int(frames.time_quality[share.devices[0]]))


class Streams:
    """A concentrated stream has one rate and a configuration of 64 kB at most, so there can be several."""

    def __init__(
        self, groups: list[FleetGroup], layout: Layout, calendar: Calendar, chosen: Addresses, first_id: int
    ) -> None:
        self._layout = layout
        count = sum(len(group.buses) for group in groups)
        # The PMUs' own ids keep clear of those of the concentrated streams, of which there is one for 50 PMUs at most.
        room = len(groups) + count // 50
        first_pmu = first_id + room if _FIRST_PMU_ID - room < first_id < _FIRST_PMU_ID + count else _FIRST_PMU_ID
        self.single: dict[int, Stream] = {}
        bundles: dict[int, list[list[tuple[Station, _Share]]]] = {}
        for source, group in enumerate(groups):
            fleet = group.fleet
            assert isinstance(fleet, PmuFleet)
            is_tap = layout.is_tap[fleet.wiring.status_point]
            rate, names = fleet.settings.rate_hz, group.table.name.str.removeprefix("pmu/").to_numpy()
            for device in range(len(group.buses)):
                share, idcode = _Share(source, fleet, np.array([device]), is_tap), first_pmu + len(self.single)
                if (idcode := chosen.of(name := fleet.wiring.names[device]).get("address", idcode)) in self.single:
                    other = self.single[idcode].configuration.stations[0].name
                    raise chosen.refusal(f"{other} and {name} share the id {idcode}")
                station = self._station(share, names, idcode)
                self.single[idcode] = Stream(Configuration(idcode, [station], rate), [share], calendar)
                at_rate = bundles.setdefault(rate, [[]])
                if sum(other.cfg2_bytes for other, _ in at_rate[-1]) + station.cfg2_bytes > _MOST_CFG2_BYTES:
                    at_rate.append([])
                at_rate[-1].append((station, share))
        self.concentrated = [
            Stream(
                Configuration(idcode, [station for station, _ in bundle], rate),
                _merged([share for _, share in bundle]),
                calendar,
            )
            for idcode, (rate, bundle) in enumerate(
                ((rate, bundle) for rate, at_rate in bundles.items() for bundle in at_rate), first_id
            )
        ]
        ids = [stream.configuration.idcode for stream in self.concentrated]
        if shared := [
            one for one in ids if one in self.single and chosen.of(self.single[one].configuration.stations[0].name)
        ]:
            raise chosen.refusal(
                f"the id {shared[0]} is a concentrated stream's too; gridrig serve --idcode moves that"
            )
        if max([*ids, *self.single], default=0) > _MOST_ID or set(ids) & set(self.single):
            raise InvalidInput(f"from stream id {first_id}, {count:,} PMUs do not fit the ids up to {_MOST_ID:,}")

    @property
    def configurations(self) -> list[Configuration]:
        return [stream.configuration for stream in (*self.concentrated, *self.single.values())]

    def point_list(self) -> Iterator[dict[str, Any]]:
        for stream in self.concentrated:
            for station in stream.configuration.stations:
                where = {
                    "protocol": "C37.118",
                    "device": station.name,
                    "stream": stream.configuration.idcode,
                    "address": station.idcode,
                }
                units = ["A" if phasor.is_current else "V" for phasor in station.phasors] + [""] * len(
                    station.channel_names
                )
                kinds = ["phasor"] * len(station.phasors) + ["analog"] * len(station.analogs) + ["digital"] * len(units)
                for name, kind, unit in zip(station.channel_names, kinds, units, strict=False):
                    if name:
                        full_name = f"pmu/{name}" if kind == "phasor" else name
                        yield where | {"point": short_name(name), "type": kind, "name": full_name, "unit": unit}

    def _station(self, share: _Share, names: np.ndarray, idcode: int) -> Station:
        fleet, (taps, breakers, word, _) = share.fleet, share.status_points
        wiring, settings, status_names = (
            fleet.wiring,
            fleet.settings,
            self._layout.status_names[fleet.wiring.status_point],
        )
        if fleet.grid.nominal_hz not in (50, 60):
            raise InvalidInput(f"C37.118 knows only 50 and 60 Hz, and the grid has {fleet.grid.nominal_hz:g} Hz")
        phasors = [
            Phasor(
                names[channel],
                bool(wiring.is_current[channel]),
                fleet.integers.step[channel] if fleet.integers else 1.0,
                1 if wiring.phase[channel] < 0 else 4 + int(wiring.phase[channel]),
            )
            for channel in share.channels
        ]
        words = [status_names[breakers[word == number]].tolist() for number in np.unique(word)]
        return Station(
            name=wiring.names[share.devices[0]],
            idcode=idcode,
            phasors=phasors,
            analogs=[Analog(name) for name in status_names[taps]],
            digitals=[Digital(bits, *[2 ** len(bits) - 1] * 2) for bits in words],
            nominal_hz=round(fleet.grid.nominal_hz),
            format=POLAR * (settings.notation == "polar")
            | FLOAT_ANALOGS
            | (FLOAT_PHASORS | FLOAT_FREQUENCY) * (not fleet.integers),
            performance_class=settings.performance_class,
            window_us=round(1e6 * (2 * fleet.filter.reach + 1) / fleet.filter.sample_hz),
            group_delay_us=fleet.filter.delay_ns // 1000,
        )


def _merged(shares: list[_Share]) -> list[_Share]:
    first = {share.source: share for share in reversed(shares)}
    return [
        _Share(
            source,
            sample.fleet,
            np.concatenate([share.devices for share in shares if share.source == source]),
            sample.is_tap,
        )
        for source, sample in sorted(first.items())
    ]
