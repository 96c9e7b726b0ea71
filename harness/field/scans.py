"""Cuts a recording's values into scans, and decides how long each value holds."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from devices.grid import Bools, Floats, Ints
from devices.timebase import MILLISECOND, NEVER, SECOND
from harness.files.historian import spool
from harness.files.historian.reading import Recorded
from harness.files.historian.stamps import NO_TIME
from harness.files.historian.survey import clean_windows

_SCAN_SHARE = 0.9  # of the period: what is stamped this soon after a scan's first value belongs to it
LATE = 1.5  # an interval of this many periods has skipped a scan
# Where this share of the intervals skip a scan, and some tags have far fewer values than others, values were stored on
# change. Where fewer do, little is lost by taking the skipped ones for missing, which is the harmless mistake.
_SKIPPING_SHARE, _FULL_SHARE = 0.1, 0.95
_SHORTEST_SHARE = 5  # percent of the intervals: on change, only the liveliest tags show the scan's period
_FEWEST_SMALL_STEPS = 3  # so many can come from values that a historian stores at set times, changed or not
_FEWEST_REFRESHES = 3
_SAME_FRAME_NS = MILLISECOND  # exports round a frame's stamp


@dataclass(frozen=True, eq=False)
class Rhythm:
    period_ns: int
    on_change: bool
    paces: Bools  # by tag: its values make a scan due. Faster tags and breakers go along with those
    hold_ns: Ints  # by tag: the age up to which its value is used
    slow_ns: dict[int, int]  # the interval of each tag that is stored or refreshed less often than the scans come
    drift_variance: Floats  # by tag: how far a slow one's value moves while it is held, squared, for each nanosecond


def rhythm_of(recorded: Recorded, is_pmu: Bools, on_change: bool | None) -> Rhythm:
    """`is_pmu` is by tag. PMUs set the pace only if there is nothing else."""
    survey = recorded.survey
    measured = ~recorded.tags.is_status & (survey.entries > 0)
    paces = measured & ~is_pmu if (measured & ~is_pmu).any() else measured
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a tag with one value has no interval
        ranked, counts = np.sort(survey.intervals_ns), np.count_nonzero(~np.isnan(survey.intervals_ns), axis=1)
        usual, short = (ranked[np.arange(len(ranked)), np.maximum(counts - 1, 0) // part] for part in (2, 4))
        intervals = survey.intervals_ns[paces]
        if on_change is None:
            skips = intervals > LATE * short[paces, None]
            skipping = np.count_nonzero(skips) / max(counts[paces].sum(), 1)
            is_uneven = survey.entries[paces].mean() < _FULL_SHARE * survey.entries[paces].max()
            on_change = bool(skipping >= _SKIPPING_SHARE and is_uneven and not is_pmu[paces].any())
            if on_change and _stores_small_steps(survey.steps[paces], intervals, skips):
                on_change = False
                recorded.account.remarks.append(
                    "many values are absent though the smallest changes are stored, so they were taken for lost; "
                    "if they are stored on change, set on_change"
                )
        period = (
            np.nanpercentile(intervals, _SHORTEST_SHARE, method="lower") if on_change else np.nanmedian(usual[paces])
        )
    period = period if np.isfinite(period) else max(np.ptp(survey.first_ns[paces]) / _SCAN_SHARE, 0) + SECOND
    usual = np.where(np.isnan(usual), period, usual)
    until_due = np.maximum(usual - period, 0) + _SCAN_SHARE * period
    hold = np.where(usual < period / 2, _SCAN_SHARE * LATE * usual, until_due).astype(np.int64)
    if on_change:
        hold[~is_pmu] = NEVER
    repeats = _scans_per_refresh(survey.steps)
    repeats[~(measured & ~is_pmu) | (repeats < LATE * np.percentile(repeats[paces], _SHORTEST_SHARE))] = 1
    slow = measured & ~is_pmu & (usual * repeats > LATE * period) & (not on_change)
    slow_ns = {int(tag): round(usual[tag] * repeats[tag]) for tag in np.flatnonzero(slow)}
    drift = np.zeros(len(slow))
    for tag in slow_ns:  # as a random walk, which also covers a steady ramp
        known = ~np.isnan(survey.steps[tag])
        drift[tag] = np.square(survey.steps[tag, known]).sum() / max(survey.intervals_ns[tag, known].sum(), 1)
    return Rhythm(round(period), on_change, paces & (on_change | (usual >= period / 2)), hold, slow_ns, drift)


def _scans_per_refresh(steps: Floats) -> Floats:
    """By tag: above 1 if an export repeats its last value between refreshes that come at a steady, slower rate."""
    scans = np.ones(len(steps))
    for tag in np.flatnonzero((steps == 0).sum(axis=1) >= (steps > 0).sum(axis=1) - 1):
        gaps = np.diff(np.flatnonzero(steps[tag] > 0))
        if len(gaps) >= _FEWEST_REFRESHES and not (gaps % gaps.min()).any() and np.median(gaps) == gaps.min():
            scans[tag] = gaps.min()
    return scans


def _stores_small_steps(steps: Floats, intervals: Floats, skips: Bools) -> bool:
    """Tells values that were lost from values that were stored on change. The arrays are by tag and interval.

    A deadband that swallows a share s of a tag's normal steps is nearly 2 s times their median, so no step from one
    scan to the next is below s / 2 times it. Where values are lost whatever they are, about s / 4 of the steps
    are."""
    share = skips.sum(axis=1) / np.maximum(np.count_nonzero(~np.isnan(intervals), axis=1), 1)
    steps = np.where(intervals < LATE * np.nanpercentile(intervals, _SHORTEST_SHARE), steps, np.nan)
    small = np.count_nonzero(steps < (share / 2 * np.nanmedian(steps, axis=1))[:, None])
    if_lost = share / 4 @ np.count_nonzero(~np.isnan(steps), axis=1)
    return bool(small > max(if_lost / 2, _FEWEST_SMALL_STEPS))


class Scanner:
    """Keeps the newest record of every slot, as the recording goes by."""

    def __init__(self, recorded: Recorded, rhythm: Rhythm) -> None:
        self._recorded, self._rhythm, count = recorded, rhythm, len(recorded.tags)
        self.latest, self.stamp_ns = (
            np.full((len(spool.PARTS), count), np.nan),
            np.full((len(spool.PARTS), count), NO_TIME),
        )
        padding = np.zeros((len(spool.PARTS) - 1) * count, bool)
        self._paces, self._is_state = (np.append(one, padding) for one in (rhythm.paces, recorded.tags.is_status))
        self._seen, self._changed_ns = np.full(count, np.nan), np.zeros(count, np.int64)
        self._turning = np.flatnonzero(recorded.tags.of_type("va", "ia", "v_phasor", "i_phasor"))

    def instants(self) -> Iterator[int]:
        """Yields the time of each scan's last value, with all records up to then taken in."""
        span_ns, full = round(_SCAN_SHARE * self._rhythm.period_ns), int(self._rhythm.paces.sum())
        windows = clean_windows(self._recorded.spool, self._recorded.tags)
        held, goes_on = np.zeros(0, spool.RECORD), True
        while goes_on:
            if goes_on := (window := next(windows, None)) is not None:
                known = ~(self._is_state[window["slot"]] & np.isnan(window["value"]))  # or the last state stands
                held = np.concatenate([held, window if known.all() else window[known]])
            times = held["time_ns"].copy()
            due, done, first = times[self._paces[held["slot"]]], 0, 0
            while first < len(due) and not (goes_on and due[first] + span_ns >= times[-1]):
                end = int(np.searchsorted(due, due[first] + span_ns, "right"))
                end = first + full if end - first > LATE * full else end  # the next scan came early
                first, upto = (int(np.searchsorted(one, due[end - 1], "right")) for one in (due, times))
                self._take(held[done:upto])
                done = upto
                yield int(due[end - 1])
            upto = max(int(np.searchsorted(times, due[first])), done) if first < len(due) else len(held)
            self._take(held[done:upto])
            held = held[upto:]

    def current(self, now_ns: int) -> Bools:
        """By tag: its value still holds. Angles turn with time, so only those of the newest frame do."""
        stamps = self.stamp_ns[spool.VALUE]
        holds = (stamps != NO_TIME) & (now_ns - stamps <= self._rhythm.hold_ns)
        if len(self._turning):
            holds[self._turning] &= stamps[self._turning] >= max(
                int(stamps[self._turning].max()) - _SAME_FRAME_NS, NO_TIME
            )
        return holds

    def part(self, part: int, otherwise: Floats | float) -> Floats:
        """By tag: what was recorded together with its value."""
        with_value = (self.stamp_ns[part] == self.stamp_ns[spool.VALUE]) & (self.stamp_ns[part] != NO_TIME)
        return np.where(with_value, self.latest[part], otherwise)

    def held_ns(self, now_ns: int) -> Ints:
        """By tag: how long ago its value changed, as far as the calls of this method have seen."""
        values, stamps = self.latest[spool.VALUE], self.stamp_ns[spool.VALUE]
        self._changed_ns = np.where(values == self._seen, self._changed_ns, np.where(stamps == NO_TIME, now_ns, stamps))
        self._seen = values.copy()
        return now_ns - self._changed_ns

    def _take(self, records: np.ndarray) -> None:
        slots = records["slot"].astype(np.intp)
        self.latest.ravel()[slots], self.stamp_ns.ravel()[slots] = records["value"], records["time_ns"]
