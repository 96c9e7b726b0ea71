"""The newest value of every measurement that has arrived."""

import numpy as np

from devices import status
from devices.clocks import LOCKED_BOUND_S
from devices.concentrator import AlignedFrame
from devices.grid import Bools, Floats
from devices.rtu import RtuReports
from devices.timebase import NEVER
from harness.centre.topology import Topology
from harness.grid.catalogue import Catalogue, Group
from harness.grid.feeds import RecordedScan


class Telemetry:
    """Arrays by measurement number. RTU values stay until newer ones come; phasors are those of one frame, as they
    rotate, and frames of different times do not mix."""

    def __init__(self, catalogue: Catalogue[Group], topology: Topology, honour_time_quality: bool) -> None:
        self._topology, self._honour_time_quality, self._pmus = topology, honour_time_quality, catalogue.pmus
        count = sum(len(group.table) for group in catalogue.groups)
        self.values = np.full(count, np.nan, complex)
        self.std_dev, self.std_dev_across = np.ones((2, count))
        self.sampled_ns = np.full(count, -1)
        self.disowned = np.zeros(count, bool)  # by its device: an overflow, or a phasor without a synchronised clock
        self._all_locked = [np.full(len(group.buses), status.LOCKED, np.uint16).tobytes() for group in self._pmus]
        self._shown: AlignedFrame | None = None
        self._under_way: list[tuple[Group, RtuReports, Floats | None, Bools]] = []
        self._next_arrival = NEVER

    def expect(self, group: Group, reports: RtuReports) -> None:
        """Messages on their way. They count once `collect` finds that their time has come."""
        sigma = None if reports.values is None else group.sigmas(reports.values, None)[0]
        self._under_way.append((group, reports, sigma, reports.arrival_ns < NEVER))
        self._next_arrival = min(self._next_arrival, int(reports.arrival_ns.min()))

    def collect(self, now_ns: int) -> None:
        if now_ns < self._next_arrival:
            return
        for group, reports, sigma, waiting in self._under_way:
            if (arrived := waiting & (reports.arrival_ns <= now_ns)).any():
                waiting &= ~arrived
                self._take(group, reports, sigma, arrived)
        self._under_way = [entry for entry in self._under_way if entry[3].any()]
        self._next_arrival = min(
            (int(reports.arrival_ns[waiting].min()) for _, reports, _, waiting in self._under_way), default=NEVER
        )

    def show_recorded(self, scan: RecordedScan, now_ns: int) -> None:
        self._topology.report(scan.status_points, scan.states, np.full(len(scan.states), now_ns), scan.changed_ns)
        self.values, self.std_dev, self.std_dev_across, self.sampled_ns = scan[:4]

    def forget(self, now_ns: int) -> None:
        """All that has arrived until now."""
        self.collect(now_ns)
        self.values[:], self.sampled_ns[:], self.disowned[:] = np.nan, -1, False
        self._topology.forget()

    def show_frame(self, frame: AlignedFrame | None) -> None:
        """Make this frame's phasors the present ones."""
        if frame is None or frame is self._shown:
            return
        self._shown = frame
        for number, group in enumerate(self._pmus):
            numbers = group.numbers
            self.disowned[numbers] = False
            if number not in frame.parts:
                self.values[numbers] = np.nan
                continue
            frames, usable = frame.parts[number]
            wiring, time_error = group.wiring, None
            if frames.status.tobytes() != self._all_locked[number]:
                usable = usable & (frames.status & status.DATA_ERROR == 0)
                if self._honour_time_quality:
                    bound = status.time_error_bound_s(frames.status)
                    time_error = np.where(bound <= LOCKED_BOUND_S + 1e-9, 0, np.minimum(bound, 1))
                    self.disowned[numbers] = (usable & (frames.status & status.SYNC_LOST != 0))[wiring.device]
            self._topology.report_frame(wiring, frames.indications, usable, frame.stamp_ns)
            self.values[numbers] = frames.phasors
            if np.count_nonzero(usable) < len(usable):
                self.values[numbers][~usable[wiring.device]] = np.nan
            self.std_dev[numbers], self.std_dev_across[numbers] = group.sigmas(frames.phasors, time_error)
            self.sampled_ns[numbers] = frame.stamp_ns

    def _take(self, group: Group, reports: RtuReports, sigma: Floats | None, arrived: Bools) -> None:
        numbers = group.numbers
        wiring = group.wiring
        heard = slice(None) if (all_arrived := arrived.all()) else arrived[wiring.status_device]
        changed = reports.changed_ns[heard]
        seen = np.maximum(reports.sampled_ns[wiring.status_device[heard]], changed)
        self._topology.report(wiring.status_point[heard], reports.indications[heard], seen, changed)
        if reports.values is not None and sigma is not None and reports.overflow is not None:
            sampled = reports.sampled_ns[group.measurement_device]
            newer = sampled >= self.sampled_ns[numbers]
            newer = newer if all_arrived else newer & arrived[group.measurement_device]
            targets = (self.values, self.std_dev, self.sampled_ns, self.disowned)
            for target, source in zip(targets, (reports.values, sigma, sampled, reports.overflow), strict=True):
                np.copyto(target[numbers], source, where=newer)
