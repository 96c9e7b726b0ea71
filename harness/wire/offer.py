"""All that a rig puts on the wire, whether into sockets or into a capture."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING

from devices.c37118 import Data
from devices.concentrator import AlignedFrame
from devices.iec104.points import Value
from devices.pmu import PmuFrames
from devices.rtu import RtuFleet, RtuReports
from devices.timebase import NEVER
from harness.wire.synchrophasors import Streams
from harness.wire.telecontrol import Stations, stations_of

if TYPE_CHECKING:
    from harness.rig import Rig

POINT_COLUMNS = ("protocol", "device", "stream", "address", "point", "type", "name", "unit")
SendFrame = Callable[[int, int, Callable[[], Data]], None]  # the simulated time, the stream's id, and the frame's maker
SendValues = Callable[[int, list[Value]], None]


class Offer:
    """A message goes out when it would arrive, so the scenario's links shape it."""

    def __init__(self, rig: "Rig", first_id: int = 1) -> None:
        self._rig = rig
        self.streams = Streams(rig.metering.pmus, rig.layout, rig.calendar, first_id)
        self.stations = stations_of([own for own in rig.metering.groups if own.kind == "rtu"], rig.layout, rig.calendar)

    def point_list(self) -> str:
        writer = csv.DictWriter(text := io.StringIO(), POINT_COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(itertools.chain(self.streams.point_list(), *(own.point_list() for own in self.stations)))
        return text.getvalue()

    def send_frames(self, send: SendFrame, wanted: Callable[[], Iterable[int]]) -> None:
        """`wanted` gives the ids of the single PMUs that are worth sending."""

        def concentrated(frame: AlignedFrame) -> None:
            for stream in self.streams.concentrated:
                if stream.is_due(frame.stamp_ns):
                    send(
                        int(self._rig.env.now),
                        stream.configuration.idcode,
                        partial(stream.frame, frame.stamp_ns, frame.parts),
                    )

        def single(source: int, frames: PmuFrames) -> None:
            for stream in filter(None, map(self.streams.single.get, wanted())):
                share = stream.shares[0]
                if share.source == source and (arrival_ns := int(frames.arrival_ns[share.devices[0]])) < NEVER:
                    send(arrival_ns, stream.configuration.idcode, partial(stream.own_frame, frames))

        self._rig.centre.listeners.append(concentrated)
        for source, fleet in enumerate(self._rig.metering.pmu_fleets):
            fleet.listeners.append(partial(single, source))

    def send_values(self, send: SendValues) -> None:
        def report(stations: Stations, reports: RtuReports) -> None:
            for arrival_ns, _, values in stations.messages(reports):
                if values:
                    send(arrival_ns, values)

        for stations in self.stations:
            assert isinstance(stations.group.fleet, RtuFleet)
            stations.group.fleet.listeners.append(partial(report, stations))
