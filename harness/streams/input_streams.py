"""A C37.118 stream from outside, live or recorded, as the rig's own measurements."""

import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from devices.c37118 import Client, Configuration, Data
from devices.c37118.client import client_of
from devices.grid import Complexes, Floats, Ints
from devices.timebase import MILLISECOND, SECOND
from estimators import InvalidInput
from harness.files.channel_maps import ChannelMap, SourceChannel, read_channel_map
from harness.files.streams import read_frames
from harness.spec.equipment import StreamSection
from harness.spec.problems import BadKey, in_key
from harness.streams.calendar import Calendar

_MOST_HELD = 4096
_SAME_RUN_NS = 3600 * SECOND  # a recording that starts this soon after the run's own start keeps its stamps


class StreamFailed(RuntimeError):
    """A live stream turned out not to fit its channel map."""


class Arrival(NamedTuple):
    """By measurement. One without a channel is NaN, and has the first station's other values."""

    phasors: Complexes  # in volts and amperes
    status: Ints
    frequency_hz: Floats
    rocof: Floats
    time_quality: int
    time_ns: int | None  # simulated; None for a recording


class InputStream:
    """Frames wait under their stamp until the rig asks for it. A faster stream is thereby thinned."""

    def __init__(
        self, name: str, mapping: ChannelMap, measurements: list[str], three_phase: bool, calendar: Calendar
    ) -> None:
        self.name, self._mapping, self._calendar = name, mapping, calendar
        self._measurements, self._three_phase = measurements, three_phase
        self._held: dict[int, tuple[Data, int | None]] = {}  # by the stamp's millisecond
        self._configuration: Configuration | None = None
        self.frames = self.used = 0
        self._first_offset_ns = 0

    def start(self) -> None:
        """Before the run."""

    def stop(self) -> None:
        """After it."""

    def take(self, stamp_ns: int) -> Arrival | None:
        key = round(self._utc_ns(stamp_ns) / MILLISECOND)
        held = next(filter(None, (self._held.pop(key + slip, None) for slip in (0, -1, 1))), None)
        if held is None:
            return None
        frame, self.used = held[0], self.used + 1
        try:
            self._fit(frame.configuration)
        except InvalidInput as error:
            raise StreamFailed(str(error)) from None
        phasors = np.where(self._mapped, self._matrix @ frame.phasors, np.nan)
        station = self._station
        status, frequency, rocof = frame.status[station], frame.frequency_hz[station], frame.rocof[station]
        return Arrival(
            np.where(np.isfinite(phasors), phasors, np.nan), status, frequency, rocof, frame.stamp.quality, held[1]
        )

    def problems(self) -> list[str]:
        if self.used:
            return []
        if not self.frames:
            return [f"no frame came from {self.name}{self._why_silent()}"]
        return [
            f"none of the {self.frames:,} frames from {self.name} came in time with a stamp that was due. "
            f"The first was stamped {self._first_offset_ns / SECOND:+.3f} s from the rig's clock"
        ]

    def _why_silent(self) -> str:
        return ""

    def _utc_ns(self, stamp_ns: int) -> int:
        return self._calendar.utc_ns(stamp_ns)

    def _hold(self, frame: Data, arrived_ns: int | None) -> None:
        self._held[round(frame.time_ns / MILLISECOND)], self.frames = (frame, arrived_ns), self.frames + 1
        if len(self._held) > _MOST_HELD:
            for key in list(self._held)[: _MOST_HELD // 2]:
                self._held.pop(key, None)

    def _fit(self, configuration: Configuration) -> None:
        if configuration is self._configuration:
            return
        stations = configuration.stations
        available = [
            SourceChannel(station.name, one.name, one.is_current) for station in stations for one in station.phasors
        ]
        self._matrix = matrix = self._mapping.to_phasors(self._measurements, self._three_phase, available, self.name)
        station = np.repeat(np.arange(len(stations)), [len(one.phasors) for one in stations])
        self._mapped, self._station = np.diff(matrix.indptr) > 0, np.zeros(len(self._measurements), np.int64)
        self._station[self._mapped] = station[matrix.indices[matrix.indptr[:-1][self._mapped]]]
        self._configuration = configuration


class RecordedStream(InputStream):
    """Unless it was stamped on the rig's own clock, it is moved by whole seconds so as to start in the run's first."""

    def open(self, path: Path, idcode: int | None) -> None:
        self._frames = self._data(path, idcode)
        if (first := next(self._frames, None)) is None:
            raise InvalidInput(
                f"{path}: it has no data frame{f' of stream {idcode}' * bool(idcode)}; see gridrig decode"
            )
        self._fit(first.configuration)
        self._hold(first, None)
        self._first_ns = self._latest_ns = first.time_ns

    def stop(self) -> None:
        self._frames.close()  # type: ignore[attr-defined]

    def take(self, stamp_ns: int) -> Arrival | None:
        while self._latest_ns < self._utc_ns(stamp_ns) + SECOND // 2 and (frame := next(self._frames, None)):
            self._hold(frame, None)
            self._latest_ns = frame.time_ns
        return super().take(stamp_ns)

    def _utc_ns(self, stamp_ns: int) -> int:
        on_our_clock = 0 <= self._first_ns - self._calendar.start_ns < _SAME_RUN_NS
        return self._calendar.utc_ns(stamp_ns) if on_our_clock else self._first_ns // SECOND * SECOND + stamp_ns

    @staticmethod
    def _data(path: Path, idcode: int | None) -> Iterator[Data]:
        for _, _, frames in read_frames(path):
            for frame in frames:
                if isinstance(frame, Data) and frame.idcode == (idcode := idcode or frame.idcode):
                    yield frame


class LiveStream(InputStream):
    def connect_to(self, client: Client) -> None:
        self._client, self._thread = client, threading.Thread(target=self._receive, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._client.close()

    def _receive(self) -> None:
        for frame in self._client:
            now_ns = time.time_ns()
            if not self.frames:
                self._first_offset_ns = frame.time_ns - now_ns
            self._hold(frame, now_ns - self._calendar.start_ns)

    def _why_silent(self) -> str:
        return f": {self._client.problem}"


class InputStreams:
    """All that a scenario names. Only a `live` run may connect to anything."""

    def __init__(self, folder: Path, calendar: Calendar, live: bool) -> None:
        self._folder, self._calendar, self._live = folder, calendar, live
        self.opened: list[InputStream] = []

    def open(self, section: StreamSection, measurements: list[str], three_phase: bool) -> InputStream:
        assert section.stream is not None
        with in_key("channels"):
            mapping = read_channel_map(self._folder / section.channels) if section.channels else ChannelMap()
            mapping.check_names(measurements, three_phase)
        arguments = (section.stream, mapping, measurements, three_phase, self._calendar)
        stream: InputStream
        if (client := client_of(section.stream, section.idcode or 1)) is None:
            with in_key("stream"):
                (stream := RecordedStream(*arguments)).open(self._folder / section.stream, section.idcode)
        elif self._live:
            (stream := LiveStream(*arguments)).connect_to(client)
        else:
            raise BadKey("stream", f"{section.stream} is a live stream, which needs the wall clock; use gridrig serve")
        self.opened.append(stream)
        return stream
