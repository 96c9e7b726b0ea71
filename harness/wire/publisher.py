"""All that a rig puts on the wire, whether into sockets or into a capture."""

import csv
import io
import itertools
from collections.abc import Callable, Iterable
from functools import partial

import simpy

from devices.c37118 import Data
from devices.concentrator import AlignedFrame
from devices.pmu import PmuFrames
from devices.timebase import NEVER
from harness.centre.control_centre import ControlCentre
from harness.field.fleets import Field
from harness.files.addresses import Addresses
from harness.grid.layout import Layout
from harness.streams.calendar import Calendar
from harness.wire import point_list
from harness.wire.synchrophasors import Streams
from harness.wire.telecontrol import Rtus, SendValues

POINTS_MARK = "protocol,device,stream,address,point,type,name,unit"  # how every release's point list begins
_COLUMNS = (*POINTS_MARK.split(","), "other_types", "dnp3_address", "dnp3_type", "dnp3_index", "dnp3_scale")
SendFrame = Callable[[int, int, Callable[[], Data]], None]  # the simulated time, the stream's id, and the frame's maker


class Publisher:
    """A message goes out when it would arrive, so the scenario's links shape it."""

    def __init__(
        self,
        env: simpy.Environment,
        layout: Layout,
        calendar: Calendar,
        field: Field,
        centre: ControlCentre,
        addresses: Addresses,
        first_id: int = 1,
    ) -> None:
        self.env, self.calendar, self.field, self.centre = env, calendar, field, centre
        self.streams = Streams(list(field.catalogue.pmus), layout, calendar, addresses, first_id)
        self.rtus: list[Rtus] = []
        first_station = 1
        for group in (group for group in field.catalogue.rtus if group.kind == "rtu"):
            self.rtus.append(
                Rtus(env, group, point_list.wired_points(group, layout, first_station, addresses), calendar)
            )
            first_station += len(group.buses)
        self.points = [point for rtus in self.rtus for point in rtus.points]
        self.points += [point_list.overflow_point(first, addresses) for first in self.points[:1]]
        pmus = {(name, "", False) for group in field.catalogue.pmus for name in group.wiring.names}
        addresses.require_known(pmus | {(one.device, one.name, one.kind in point_list.COMMANDS) for one in self.points})
        point_list.require_distinct(self.points, addresses)

    def point_list(self) -> str:
        writer = csv.DictWriter(text := io.StringIO(), _COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(itertools.chain(self.streams.point_list(), point_list.listed(self.points)))
        return text.getvalue()

    def send_frames(self, send: SendFrame, wanted: Callable[[], Iterable[int]]) -> None:
        """`wanted` gives the ids of the single PMUs that are worth sending."""

        def concentrated(frame: AlignedFrame) -> None:
            for stream in self.streams.concentrated:
                if stream.is_due(frame.stamp_ns):
                    send(
                        int(self.env.now),
                        stream.configuration.idcode,
                        partial(stream.frame, frame.stamp_ns, frame.parts),
                    )

        def single(source: int, frames: PmuFrames) -> None:
            for stream in filter(None, map(self.streams.single.get, wanted())):
                share = stream.shares[0]
                if share.source == source and (arrival_ns := int(frames.arrival_ns[share.devices[0]])) < NEVER:
                    send(arrival_ns, stream.configuration.idcode, partial(stream.own_frame, frames))

        self.centre.frame_listeners.append(concentrated)
        for source, fleet in enumerate(self.field.pmu_fleets):
            fleet.listeners.append(partial(single, source))

    def send_values(self, send: SendValues) -> None:
        for rtus in self.rtus:
            rtus.send_values(send)
