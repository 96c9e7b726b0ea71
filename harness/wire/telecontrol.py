"""What a group of RTUs tells a master, and which of them a master can reach."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import simpy

from devices.grid import Bools
from devices.rtu import RtuReports
from devices.telecontrol import BREAKER, MEASUREMENT, TAP, Point, Value
from devices.timebase import NEVER, unaffected
from harness.field.fleets import FleetGroup
from harness.streams.calendar import Calendar
from harness.wire.point_list import COMMANDS, Wired

SendValues = Callable[[int, list[Value]], None]  # when one RTU's values arrive, in simulated time
_SCANS_UNTIL_CUT_OFF = 2.5  # without a message, as the control centre sets a value aside


class Rtus:
    """An RTU is cut off until its first message, from the start of an outage, and when its link has long lost all."""

    def __init__(self, env: simpy.Environment, group: FleetGroup, wired: list[list[Wired]], calendar: Calendar) -> None:
        self._env, self._group, self._calendar = env, group, calendar
        self.points = [point for device in wired for point, _ in device]
        self._status = [[one for one in device if one.point.kind in (BREAKER, TAP)] for device in wired]
        self._measured = [[one for one in device if one.point.kind == MEASUREMENT] for device in wired]
        # Each with its device, and its status point in the layout.
        self.commands = {
            point: (number, int(group.wiring.status_point[position]))
            for number, device in enumerate(wired)
            for point, position in device
            if point.kind in COMMANDS
        }
        self.is_cut_off = np.ones(len(wired), bool)
        self._heard_ns, self.arrived_ns = np.zeros((2, len(wired)), np.int64)  # its last message's sending and arrival
        self._latest: dict[Point, float] = {}
        self._listeners: list[SendValues] = []

    def send_values(self, send: SendValues) -> None:
        if not self._listeners:
            self._group.fleet.listeners.append(self._report)
            self._env.process(self._watch_outages())
        self._listeners.append(send)

    def _report(self, reports: RtuReports) -> None:
        """Each message has the scan's values, if it is of a scan, and the status points that moved."""
        now_ns, utc_ns = int(self._env.now), self._calendar.utc_ns
        values = [] if reports.values is None else reports.values.tolist()
        overflow = [] if reports.overflow is None else reports.overflow.tolist()
        for device in np.flatnonzero(reports.arrival_ns < NEVER).tolist():
            sampled_ns, found = utc_ns(int(reports.sampled_ns[device])), []
            for point, position in self._status[device]:
                if self._latest.get(point) != (state := float(reports.indications[position])):
                    found.append(Value(point, state, utc_ns(int(reports.changed_ns[position]))))
                elif self.is_cut_off[device]:
                    found.append(Value(point, state, sampled_ns))
            if values:
                found += [Value(point, values[at], sampled_ns, overflow[at]) for point, at in self._measured[device]]
            self._latest.update((value.point, value.value) for value in found)
            self.is_cut_off[device], self._heard_ns[device] = False, now_ns
            self._send(device, int(reports.arrival_ns[device]), found)
        self._cut_off(now_ns - self._heard_ns > _SCANS_UNTIL_CUT_OFF * self._group.timing.period_ns)

    def _watch_outages(self) -> Generator[simpy.Event, Any, None]:
        outages = self._group.fleet.outages + self._group.fleet.links.outages
        for start_ns in sorted({outage.start_ns for outage in outages if outage.start_ns >= self._env.now}):
            yield self._env.timeout(start_ns - self._env.now)
            self._cut_off(~unaffected(outages, len(self.is_cut_off), start_ns))

    def _cut_off(self, devices: Bools) -> None:
        now_ns = int(self._env.now)
        for device in np.flatnonzero(devices & ~self.is_cut_off).tolist():
            self.is_cut_off[device], time_ns = True, self._calendar.utc_ns(now_ns)
            points = [point for point, _ in self._status[device] + self._measured[device]]
            self._send(
                device, now_ns, [Value(one, self._latest.get(one, np.nan), time_ns, cut_off=True) for one in points]
            )

    def _send(self, device: int, arrival_ns: int, values: list[Value]) -> None:
        """Over TCP no message overtakes another, or a master would be left with the older state."""
        self.arrived_ns[device] = arrival_ns = max(arrival_ns, int(self.arrived_ns[device]))
        for send in self._listeners if values else ():
            send(arrival_ns, values)
