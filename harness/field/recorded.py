"""A recording in the place of the simulated fleets."""

import datetime
import math
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import simpy

from devices.grid import Bools, Ints
from devices.timebase import SECOND, nanoseconds
from estimators import InvalidInput
from estimators.errors import some
from harness.field.recorded_catalogue import catalogue_of, status_points_of
from harness.field.scans import LATE, Scanner, rhythm_of
from harness.files.historian import spool
from harness.files.historian.reading import ReadingProgress, read_recording
from harness.files.historian.stamps import NO_TIME, zone_of
from harness.files.historian.tags import read_tags
from harness.grid.building import Grid
from harness.grid.feeds import Receiver, RecordedScan
from harness.spec import limits
from harness.spec.problems import in_key
from harness.spec.recording import RecordingSection

_MOST_GAPS = 100  # that the summary lists


class RecordedFeed:
    """It reads the whole recording once, onto disk, so that every fault in it is known before the run starts."""

    def __init__(
        self,
        env: simpy.Environment,
        grid: Grid,
        section: RecordingSection,
        folder: Path,
        progress: ReadingProgress | None,
    ) -> None:
        self._env, self._section = env, section
        with in_key("time_zone"):
            self._zone = zone_of(section.time_zone) if section.time_zone else datetime.UTC
        with in_key("tags"):
            tags = read_tags(folder / section.tags, grid.network, section.encoding)
            self._points = status_points_of(tags, grid.layout)
            shunts = bool(tags.include_shunts if section.include_shunts is None else section.include_shunts)
            self.catalogue, self._order, is_pmu = catalogue_of(tags, shunts)
        with in_key("file"):
            self._recorded = recorded = read_recording(folder, section, tags, grid.network, progress)
            self._rhythm = rhythm = rhythm_of(recorded, is_pmu, section.on_change)
            first = int(recorded.survey.first_ns[rhythm.paces].min())
            last = int(recorded.survey.last_ns[rhythm.paces].max())
            keeps_seconds = recorded.time_kind == "seconds" and first >= 0 and last <= limits.DURATION_S * SECOND
            self._origin_ns = 0 if keeps_seconds else first
            self.duration_s = max(math.ceil((last - self._origin_ns) / 1000), 1) / 1e6  # in whole microseconds
            if self.duration_s > limits.DURATION_S:
                span = f"{self.stamp(0)} to {self.stamp(self.duration_s)}"
                raise InvalidInput(f"the recording runs from {span}, which is more than a year. Is a stamp wrong?")
        self.period_s = max(rhythm.period_ns / SECOND, section.every_s or 0)
        self._is_pmu, self._scans = is_pmu, 0
        self._absent, self._gap_count, self._gap_ns = np.zeros(len(tags), np.int64), 0, 0
        self._gaps: list[tuple[float, float]] = []

    def start(self, receiver: Receiver) -> None:
        self._env.process(self._run(receiver))

    def stamp(self, time_s: float) -> str:
        """A time of the run as the recording would write it."""
        if self._recorded.time_kind == "seconds":
            return f"{self._origin_ns / SECOND + time_s:.12g} s"
        instant = pd.Timestamp(self._origin_ns + nanoseconds(time_s), tz="UTC").round("us")
        return str(instant.tz_convert(self._zone) if self._recorded.time_kind == "utc" else instant.tz_localize(None))

    @property
    def tag_units(self) -> dict[str, tuple[str, float]]:
        return self._recorded.tags.own_units()

    def _run(self, receiver: Receiver) -> Generator[simpy.Event, Any, None]:
        scanner, every_ns = Scanner(self._recorded, self._rhythm), nanoseconds(self._section.every_s or 0)
        tags, previous_ns, next_ns = self._recorded.tags, None, 0
        padding = np.ones(len(tags.states))
        sigmas = [
            np.append(tags.measurements.get(name, tags.measurements.std_dev), padding)
            for name in ("std_dev", "std_dev_across")
        ]
        for instant in scanner.instants():
            now_ns = instant - self._origin_ns
            yield self._env.timeout(now_ns - self._env.now)
            if previous_ns is not None and now_ns - previous_ns > LATE * self._rhythm.period_ns:
                self._gap_count, self._gap_ns = self._gap_count + 1, self._gap_ns + now_ns - previous_ns
                self._gaps += [(previous_ns / SECOND, now_ns / SECOND)] * (len(self._gaps) < _MOST_GAPS)
            previous_ns = now_ns
            if (middle_ns := now_ns + self._rhythm.period_ns // 2) >= next_ns:  # stamps jitter
                next_ns = (middle_ns // every_ns + 1) * every_ns if every_ns else 0
                receiver.receive_recorded(self._scan(scanner, instant, *sigmas))

    def _scan(self, scanner: Scanner, instant: int, stated: np.ndarray, stated_across: np.ndarray) -> RecordedScan:
        order, stamps, latest = self._order, scanner.stamp_ns[spool.VALUE], scanner.latest[spool.VALUE]
        values = np.where(scanner.current(instant), latest + 1j * scanner.part(spool.IMAGINARY, 0.0), np.nan)
        drift = self._rhythm.drift_variance * scanner.held_ns(instant) if self._rhythm.slow_ns else None
        along = scanner.part(spool.STD_DEV, stated if drift is None else np.sqrt(stated**2 + drift))
        across = scanner.part(spool.STD_DEV_ACROSS, stated_across * along / stated)
        values[np.isnan(along + across)] = np.nan
        self._scans += 1
        self._absent += np.isnan(values)
        # A value that is stored on change is as good as new, even after a switching: it would have changed.
        is_new = np.isnan(values) | (self._rhythm.on_change & ~self._is_pmu)
        sampled = np.maximum(np.where(is_new, instant, stamps) - self._origin_ns, 0)
        first = len(order)
        return RecordedScan(
            values[order], along[order], across[order], sampled[order], *self._states(latest[first:], stamps[first:])
        )

    def _states(self, states: np.ndarray, stamps: Ints) -> tuple[Ints, np.ndarray, Ints]:
        """A branch with a breaker tag at each end is in service while both are closed."""
        known: Bools = stamps != NO_TIME
        points, which = np.unique(self._points[known], return_inverse=True)
        least, changed = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
        np.minimum.at(least, which, states[known])
        np.maximum.at(changed, which, stamps[known] - self._origin_ns)
        return points, least, changed

    def notes(self) -> list[str]:
        """What was assumed, and what could not be used, in the run so far."""
        notes, tags = self._recorded.account.notes(), self._recorded.tags
        if self._rhythm.on_change and self._section.on_change is None:
            notes.append("the values seem to be stored on change, so each holds until the next; if not, set on_change")
        if slow := self._rhythm.slow_ns:
            names = some((f"{tags.names[tag]} (every {interval / SECOND:,.6g} s)" for tag, interval in slow.items()), 5)
            notes.append(
                f"{len(slow):,} tags are refreshed less often than the others, so each value holds until its next: "
                f"{names}. Its sigma widens meanwhile, by as much as the tag usually moves"
            )
        if self._gap_count:
            start, end = max(self._gaps, key=lambda gap: gap[1] - gap[0])
            notes.append(
                f"the recording has {self._gap_count:,} gap(s), of {self._gap_ns / SECOND:,.6g} s in all, such as "
                f"from {self.stamp(start)} to {self.stamp(end)}"
            )
        if (absent := self._missing()).any():
            worst = (
                f"{tags.names[tag]} ({absent[tag]:,})" for tag in np.argsort(-absent, kind="stable") if absent[tag]
            )
            notes.append(f"{absent.sum():,} values are missing from the {self._scans:,} snapshots: {some(worst, 5)}")
        if self._scans and (unused := (absent == self._scans) & self._is_pmu).any():
            names = some((tags.names[tag] for tag in np.flatnonzero(unused)), 3)
            notes.append(f"no snapshot has a value of {names}. Do the files cover the same time, in the same zone?")
        return notes

    def summary(self) -> dict[str, Any]:
        return {
            "files": self._section.files,
            "start": self.stamp(0),
            "period_s": self.period_s,
            "on_change": self._rhythm.on_change,
            "snapshots": self._scans,
            "tags": len(self._recorded.tags),
            "missing_values": int(self._missing().sum()),
            "gaps": self._gap_count,
            "gap_spans_s": self._gaps,
            **self._recorded.account.summary(),
        }

    def _missing(self) -> Ints:
        """By tag, of the measurements that the recording has at all."""
        return self._absent * (~self._recorded.tags.is_status & (self._recorded.survey.good > 0))
