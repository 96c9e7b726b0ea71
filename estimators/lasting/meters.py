"""What each meter's own readings show: its real noise, and whether it is noisy, intermittent or frozen."""

from collections import defaultdict

import numpy as np
from scipy import special

from estimators.arrays import Bools, Floats
from estimators.errors import some
from estimators.lasting import windows as sums
from estimators.lasting.corrections import Correction
from estimators.lasting.courses import EDGE_SURPRISE, Course
from estimators.lasting.findings import INTERVAL_SIGMAS, UNITS, Finding
from estimators.lasting.frozen import Standstill
from estimators.lasting.noise import DIFFERENCE_FREEDOM, WILD_SIGMAS, typical
from estimators.lasting.record import Record

_NOISY = 4.0  # times the variance that it should have
# A meter is held against the noisier ones of its kind. It must exceed its stated sigma too, unless it lies far above a
# kind whose sigmas are all too large alike.
_NOISIER_QUANTILE, _FAR_NOISIER = 0.8, 25.0
_LEAST_REDUNDANCY, _LEAST_TOTAL = 0.05, 4.0  # in a snapshot and in all: with less, a residual shows others' noise
_MISSTATED = 2.0  # a kind's variance, either way, is worth a note
# So many of its values must freeze together to blame a device. Those that hardly move anyway go unnoticed.
_FEWEST_OF_DEVICE, _SHARE_OF_DEVICE = 3, 0.5
_ALIKE = 0.5  # of the scores of two noisy meters that only check each other


class MeterNoise:
    def __init__(self, record: Record) -> None:
        self._record, self._plan = record, record.parameters.plan
        self._windows = sorted(record.windows, key=lambda window: window.first)
        count = len(record.kind)
        self._by_window = np.zeros((3, len(self._windows), count), np.float32)  # squares, redundancy and changes
        for at, window in enumerate(self._windows):
            layout = window.layout
            for part, row in enumerate(window.sums[sums.SQUARES :]):
                by_gauge = np.bincount(layout.gauge[layout.is_meter], row[layout.is_meter], count + 1)
                self._by_window[part, at] = by_gauge[layout.gauge_of]
        squares, redundancy, self._changes = self._by_window.sum(axis=1, dtype=float)
        self.known: Bools = redundancy > np.maximum(_LEAST_TOTAL, _LEAST_REDUNDANCY * self._changes)
        self.ratio: Floats = np.divide(squares, redundancy, out=np.full(count, np.nan), where=self.known)
        self.usual = typical(self.ratio, record.kind, self.known)
        self.stated = np.sqrt(
            np.divide(record.stated_variance, record.used, np.full(count, np.nan), where=record.used > 0)
        )

    def frozen(self, standstills: list[Standstill]) -> list[Finding]:
        """A device whose values froze together is one finding, since one visit mends them all."""
        devices, together = self._record.parameters.devices, defaultdict(list)
        for one in standstills:
            together[devices.device[one.position], one.first, one.last].append(self._frozen(one))
        found = []
        for (device, _, _), parts in together.items():
            if len(parts) < max(_FEWEST_OF_DEVICE, _SHARE_OF_DEVICE * np.count_nonzero(devices.device == device)):
                found += parts
                continue
            members, worst = np.concatenate([one.measurements for one in parts]), max(parts, key=lambda one: one.score)
            undone = [row for one in parts for row in one.corrections]
            about = ("stuck", worst.device, worst.device, members, (np.nan,) * 3, "")
            found.append(Finding(*about, worst.course, worst.score, undone))
        return found

    def _frozen(self, standstill: Standstill) -> Finding:
        at, name = standstill.position, str(self._plan.index[standstill.position])
        course = Course(standstill.first, np.inf if standstill.lasts else standstill.last + 1)
        sizes, device = (float(standstill.value), np.nan, np.nan), self._record.parameters.devices.device_name(at)
        about = ("stuck", name, device, np.array([at]), sizes, UNITS[self._plan.measurement_type[at]], course)
        return Finding(*about, float(standstill.moved_sigmas), [Correction(name, "ignore", np.nan)])

    def erratic(self, limit: float, explained: Bools) -> list[Finding]:
        """The noisy meters and the intermittent ones. A sum's meters, and a current's magnitude and angle, are one
        finding."""
        noisier = typical(self.ratio, self._record.kind, self.known, _NOISIER_QUANTILE)
        sound, found = np.where(noisier < _MISSTATED * self.usual, noisier, np.maximum(noisier, 1)), []
        layout = max((counts := self._record.windows.counts()), key=counts.__getitem__)
        gauge = np.where(layout.gauge_of < 0, np.arange(len(sound)), layout.gauge_of)
        is_loud = self.known & (self.ratio > np.sqrt(_NOISY) * sound)
        has_spells = self._record.spells.too_many(self._record.used)
        for at in np.unique(gauge[~explained & (is_loud | has_spells)]).tolist():
            members = np.flatnonzero(gauge == at)
            finding = self._noisy(members, sound[at]) if is_loud[members].any() else None
            finding = finding if finding and finding.score > limit else None
            # Wild values raise the sigma a little. Only if they are so many as to count as noise do they raise it far.
            if has_spells[members].any() and not (finding and finding.sizes[0] > WILD_SIGMAS * self.stated[members[0]]):
                finding = self._intermittent(members)
            if finding:
                found.append((finding, layout.buses_near(np.flatnonzero(layout.gauge == at))))
        for finding, buses in found:
            rivals = (other for other, near in found if other is not finding and near & buses)
            alike = (other for other in rivals if _ALIKE < other.score / finding.score < 1 / _ALIKE)
            finding.alternatives = [other.label for other in alike]
        return [finding for finding, _ in found]

    def _intermittent(self, members: np.ndarray) -> Finding:
        """It gets no correction, since its other values are good. Its score is the least that its errors add up to."""
        record, at = self._record, members[0]
        count, first, last = record.spells.count[at], record.spells.first[at], record.spells.last[at]
        # It has ended only if the meter has since been right for longer than it had been wrong on and off.
        course = Course(first, last + 1 if record.count - last > last - first else np.inf)
        about = (" + ".join(map(str, self._plan.index[members])), record.parameters.devices.device_name(at), members)
        sizes = (100 * count / max(record.used[at], count), np.nan, np.nan)
        return Finding("intermittent", *about, sizes, "percent", course, WILD_SIGMAS * float(np.sqrt(count)), [])

    def _noisy(self, members: np.ndarray, sound: float) -> Finding | None:
        """Of all runs of windows, the one in which a variance of its own gains most likelihood."""
        at, count = members[0], len(self._windows)
        first, last = np.triu_indices(count)
        squares, redundancy, changes = self._by_window[:, :, at].astype(float)
        # A meter's redundancy grows with its noise, so windows must count by their changes instead.
        by_changes = np.divide(squares * changes, redundancy * sound, np.zeros(count), where=redundancy > 0)
        totals = np.cumsum(np.pad([by_changes, changes], ((0, 0), (1, 0))), axis=1)
        by_changes, changes = totals[:, last + 1] - totals[:, first]
        excess = np.maximum(by_changes / np.maximum(changes, 1), 1)
        freedom = DIFFERENCE_FREEDOM * changes
        gain = freedom * (excess - 1 - np.log(excess))
        edges = (first > 0) * 1.0 + (last < count - 1)
        best = int((gain - EDGE_SURPRISE * edges * np.sqrt(excess)).argmax())
        if excess[best] < max(_NOISY, min(1 / sound, _FAR_NOISIER)):
            return None
        windows, index = self._windows, self._plan.index
        course = Course(windows[first[best]].first, windows[last[best]].last + 1 if last[best] < count - 1 else np.inf)
        sigmas = self.stated[members] * np.sqrt(excess[best] * sound)
        tails = special.ndtr(np.array([-INTERVAL_SIGMAS, INTERVAL_SIGMAS]))
        low, high = sigmas[0] * np.sqrt(freedom[best] / special.chdtri(freedom[best], tails))
        undone = [
            Correction(str(index[one]), "std_dev", sigma) for one, sigma in zip(members, sigmas.tolist(), strict=True)
        ]
        about = (" + ".join(map(str, index[members])), self._record.parameters.devices.device_name(at), members)
        unit = UNITS[self._plan.measurement_type[at]]
        return Finding("noisy", *about, (sigmas[0], low, high), unit, course, float(np.sqrt(gain[best])), undone)

    def notes(self) -> list[str]:
        devices = self._record.parameters.devices
        misstated = [
            f"{np.sqrt(self.usual[at]):.2g} times for {'PMU' if devices.is_pmu[at] else 'SCADA'} {devices.kind[at]}"
            for at in np.unique(self._record.kind, return_index=True)[1]
            if not 1 / _MISSTATED < self.usual[at] < _MISSTATED
        ]
        return [f"The noise is not the stated std_dev, but {some(misstated)}. That is allowed for."] * bool(misstated)
