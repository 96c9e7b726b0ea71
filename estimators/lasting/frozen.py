"""Values that stand still for much longer than they otherwise do."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.lasting.courses import Course
from estimators.measurements import Measurements

# Time counts in scans: the share of a value's kind that moved in each snapshot. So waiting for a scan takes none.
_LEAST_SCANS = 12.0
_MISSED_SCAN = 0.5
_LONGER = 4.0  # than any other standstill of the same value
_MOVED_SIGMAS = 10.0  # a residual's range that neither noise nor a usual deadband explains
_RESTLESS_SHARE = 0.9  # where so many of its kind change at every scan, no live value but zero stands still
_LONGEST_SCAN_S = 900.0  # stands in where a feed has moved too seldom to show its period
_LEAST_NOISE = 0.05  # of the stated sigma. Values with less are computed, and one that is regulated does stand still


class _Run(NamedTuple):
    first: int
    last: int
    snapshots: int
    first_s: float
    last_s: float
    is_noisy: bool


class Standstill(NamedTuple):
    position: int
    first: int
    last: int
    lasts: bool
    value: float
    moved_sigmas: float


class FeedStandstill:
    """The longest time for which all of some measurements, such as the RTUs', repeated exactly. None of them then
    stands out from the others, so `Standstills` does not see it."""

    def __init__(self, members: Ints) -> None:
        self.members, self._values = members, np.full(len(members), np.nan, complex)
        self._snapshots = self._runs = 0
        self._now = self._longest = _Run(0, 0, 0, 0.0, 0.0, False)

    def add(self, number: int, time_s: float, given: Measurements, residual_sigmas: Floats) -> None:
        values = given.values[self.members]
        if not (present := ~np.isnan(values)).any():
            return
        if self._runs and not (present & ~np.isnan(self._values) & (values != self._values)).any():
            self._now = self._now._replace(last=number, snapshots=self._now.snapshots + 1, last_s=time_s)
        else:
            is_noisy = bool((abs(residual_sigmas[self.members]) > _LEAST_NOISE).any())
            self._now, self._runs = _Run(number, number, 1, time_s, time_s, is_noisy), self._runs + 1
        self._values, self._snapshots = np.where(present, values, self._values), self._snapshots + 1
        if self._now.snapshots > self._longest.snapshots:
            self._longest = self._now

    def frozen(self) -> tuple[Course, int] | None:
        """When, and for how many snapshots. Waiting for the next scan is no standstill."""
        run = self._longest
        usual = max((self._snapshots - run.snapshots) / max(self._runs - 1, 1), 1)
        is_long = self._runs > _LEAST_SCANS or run.last_s - run.first_s >= _LONGEST_SCAN_S
        if not (run.is_noisy and is_long and run.snapshots > _LEAST_SCANS * usual):
            return None
        return Course(run.first, np.inf if run is self._now else run.last + 1), run.snapshots


class Standstills:
    """Keeps each measurement's present standstill, its longest, and the length of the next longest."""

    def __init__(self, kind: Ints, first: Measurements) -> None:
        count = len(kind)
        self.age = np.zeros(count, np.int64)  # in snapshots that had the value
        self._kind, self._values = kind, np.full(count, np.nan, first.values.dtype)
        self._now, self._longest = np.zeros((2, 6, count))  # scans, first, last, value, lowest and highest residual
        self._second, self._std_dev = np.zeros((2, count))
        self._scans, self._restless = np.zeros((2, kind.max(initial=0) + 1))

    def add(self, number: int, given: Measurements, residual_sigmas: Floats) -> None:
        """A residual is NaN where the measurement is not in use."""
        present = ~np.isnan(given.values)
        moved, kinds = present & (given.values != self._values), len(self._scans)
        share = np.bincount(self._kind, moved, kinds) / np.maximum(np.bincount(self._kind, present, kinds), 1)
        self._scans += share
        self._restless += share**2
        self._close(moved & (self.age > 0))
        self._values = np.where(present, given.values, self._values)
        self.age = (self.age + present) * ~moved
        scans, first, last, value, lowest, highest = self._now
        scans[:] = (scans + share[self._kind] * (present & ~np.isnan(residual_sigmas))) * ~moved
        first[moved], last[present], self._std_dev[moved] = number, number, given.std_dev[moved]
        value[:] = np.where(given.plan.is_complex, abs(self._values), self._values.real)
        lowest[:] = np.where(moved, residual_sigmas, np.fmin(lowest, residual_sigmas))
        highest[:] = np.where(moved, residual_sigmas, np.fmax(highest, residual_sigmas))

    def outdated(self, given: Measurements) -> Ints:
        """Of the snapshot just added, the values that are held over a scan with a sigma that has grown. Their source
        knows that they lag behind the grid, so they say nothing of their meter."""
        return np.flatnonzero((self._now[0] > _MISSED_SCAN) & (given.std_dev > self._std_dev))

    def _close(self, ended: Bools) -> None:
        if ended.any():
            self._second[ended] = np.maximum(self._second, np.minimum(self._now[0], self._longest[0]))[ended]
            record = ended & (self._now[0] > self._longest[0])
            self._longest[:, record] = self._now[:, record]

    def frozen(self, real_over_stated_sigma: Floats) -> list[Standstill]:
        scans, first, last, value, lowest, highest = np.where(self._now[0] > self._longest[0], self._now, self._longest)
        other = np.maximum(self._second, np.minimum(self._now[0], self._longest[0]))
        moved = np.nan_to_num(highest - lowest) / np.maximum(real_over_stated_sigma, 1)
        restless = (self._restless > _RESTLESS_SHARE * self._scans)[self._kind] & (value != 0)
        restless &= real_over_stated_sigma > _LEAST_NOISE
        found = (scans >= _LEAST_SCANS) & (scans > _LONGER * other) & (restless | (moved > _MOVED_SIGMAS))
        lasts = first == self._now[1]
        return [
            Standstill(at, int(first[at]), int(last[at]), bool(lasts[at]), value[at], moved[at])
            for at in np.flatnonzero(found).tolist()
        ]
