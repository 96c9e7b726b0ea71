"""The newest value of every measurement that has arrived."""

import numpy as np

from devices import status
from devices.clocks import LOCKED_BOUND_S
from devices.concentrator import AlignedFrame
from devices.grid import Bools
from devices.pmu import PmuFleet
from devices.rtu import RtuReports
from devices.timebase import NEVER
from harness.control.topology import Topology
from harness.metering import Group, Metering


class Telemetry:
    """Arrays by measurement number. RTU values stay until newer ones come; phasors are those of one frame, as they
    rotate, and frames of different times do not mix."""

    def __init__(self, metering: Metering, topology: Topology, honour_time_quality: bool) -> None:
        self._topology, self._honour_time_quality, self._pmus = topology, honour_time_quality, metering.pmus
        count = sum(len(group.table) for group in metering.groups)
        self.values = np.full(count, np.nan, complex)
        self.std_dev, self.std_dev_across = np.ones((2, count))
        self.sampled_ns = np.full(count, -1)
        self.unsynchronised = np.zeros(count, bool)
        self._shown: AlignedFrame | None = None
        self._under_way: list[tuple[Group, RtuReports, Bools]] = []
        self._next_arrival = NEVER

    def expect(self, group: Group, reports: RtuReports) -> None:
        """Messages on their way. They count once `collect` finds that their time has come."""
        self._under_way.append((group, reports, reports.arrival_ns < NEVER))
        self._next_arrival = min(self._next_arrival, int(reports.arrival_ns.min()))

    def collect(self, now_ns: int) -> None:
        if now_ns < self._next_arrival:
            return
        for group, reports, waiting in self._under_way:
            if (arrived := waiting & (reports.arrival_ns <= now_ns)).any():
                waiting &= ~arrived
                self._take(group, reports, arrived)
        self._under_way = [entry for entry in self._under_way if entry[2].any()]
        self._next_arrival = min(
            (int(reports.arrival_ns[waiting].min()) for _, reports, waiting in self._under_way), default=NEVER
        )

    def show_frame(self, frame: AlignedFrame | None) -> None:
        """Make this frame's phasors the present ones."""
        if frame is None or frame is self._shown:
            return
        self._shown = frame
        for number, group in enumerate(self._pmus):
            fleet, own = group.fleet, group.numbers
            assert isinstance(fleet, PmuFleet)
            self.values[own], self.unsynchronised[own] = np.nan, False
            if number not in frame.parts:
                continue
            frames, in_time = frame.parts[number]
            wiring, time_error = fleet.wiring, None
            usable = in_time & (frames.status & status.DATA_ERROR == 0)
            heard = usable[wiring.contact_device]
            self._topology.report(wiring.contact[heard], frames.contacts[heard], frame.stamp_ns, frame.stamp_ns)
            if self._honour_time_quality and (frames.status != status.LOCKED).any():
                bound = status.time_error_bound_s(frames.status)
                time_error = np.where(bound <= LOCKED_BOUND_S + 1e-9, 0, np.minimum(bound, 1))
                self.unsynchronised[own] = (usable & (frames.status & status.SYNC_LOST != 0))[wiring.device]
            self.values[own] = np.where(usable[wiring.device], frames.phasors, np.nan)
            self.std_dev[own], self.std_dev_across[own] = fleet.datasheet_sigmas(frames.phasors, time_error)
            self.sampled_ns[own] = frame.stamp_ns

    def _take(self, group: Group, reports: RtuReports, arrived: Bools) -> None:
        fleet, own = group.fleet, group.numbers
        heard = arrived[fleet.wiring.contact_device]
        changed = reports.changed_ns[heard]
        self._topology.report(fleet.wiring.contact[heard], reports.contacts[heard], changed, changed)
        if reports.values is not None:
            sampled = reports.sampled_ns[fleet.measurement_device]
            newer = arrived[fleet.measurement_device] & (sampled >= self.sampled_ns[own])
            sigma = fleet.datasheet_sigma(reports.values)
            for target, source in ((self.values, reports.values), (self.std_dev, sigma), (self.sampled_ns, sampled)):
                target[own][newer] = source[newer]
