"""A run's traffic as a capture. The addresses are made up, all in the loopback range."""

import heapq
import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from devices.c37118 import Command, Data, Stamp
from devices.c37118.frames import DATA_ON, SEND_CFG2
from devices.captures import CaptureWriter, Flow
from devices.iec104 import messages
from devices.telecontrol import Value
from harness.wire.publisher import Publisher

CAPTURE, POINTS = "traffic.pcap", "points.csv"
_CENTRE, _CONCENTRATOR = "127.0.0.1", "127.0.0.2"
_C37118_PORT, _FIRST_CLIENT_PORT = 4712, 49152


def _flow(net: int, number: int, port: int, target: str) -> Flow:
    return Flow("tcp", f"127.{net}.{number >> 8}.{number & 255}", port, target, _FIRST_CLIENT_PORT)


class Traffic:
    """Each PMU to the concentrator, and that and each RTU to the control centre, as the messages arrive."""

    def __init__(self, publisher: Publisher, folder: Path) -> None:
        self._publisher, self.files = publisher, [CAPTURE, POINTS]
        (folder / POINTS).write_text(publisher.point_list(), "utf-8")
        self._file = (folder / CAPTURE).open("wb")
        self._writer = CaptureWriter(self._file)
        self._under_way: list[tuple[int, int, Callable[[int], None]]] = []
        self._order, self._opened = itertools.count(), set[Flow]()
        self._numbered: Counter[Flow] = Counter()
        publisher.send_frames(self._frame, lambda: publisher.streams.single)
        publisher.send_values(self._values)

    def close(self) -> None:
        with self._file:
            self._write_until(int(self._publisher.env.now))

    def _frame(self, time_ns: int, idcode: int, make: Callable[[], Data]) -> None:
        is_single = idcode in self._publisher.streams.single
        flow = _flow(1 if is_single else 3, idcode, _C37118_PORT, _CONCENTRATOR if is_single else _CENTRE)

        def write(at_ns: int) -> None:
            frame, stamp = make(), Stamp.at(at_ns)
            if flow not in self._opened:
                self._opened.add(flow)
                self._writer.write(at_ns, flow.back, Command(idcode, SEND_CFG2, stamp).encode())
                self._writer.write(at_ns, flow, replace(frame.configuration, stamp=stamp).encode())
                self._writer.write(at_ns, flow.back, Command(idcode, DATA_ON, stamp).encode())
            self._writer.write(at_ns, flow, frame.encode())

        self._queue(time_ns, write)

    def _values(self, time_ns: int, values: list[Value]) -> None:
        flow = _flow(2, values[0].point.station, messages.PORT, _CENTRE)

        def write(at_ns: int) -> None:
            if flow not in self._opened:
                self._opened.add(flow)
                self._writer.write(at_ns, flow.back, messages.START)
                self._writer.write(at_ns, flow, messages.STARTED)
            for batch in messages.batches(values):
                self._writer.write(at_ns, flow, messages.numbered(messages.encode(batch), self._numbered[flow]))
                self._numbered[flow] += 1
            self._writer.write(at_ns, flow.back, messages.acknowledgement(self._numbered[flow]))

        self._queue(time_ns, write)

    def _queue(self, time_ns: int, write: Callable[[int], None]) -> None:
        heapq.heappush(self._under_way, (time_ns, next(self._order), write))
        self._write_until(int(self._publisher.env.now))

    def _write_until(self, now_ns: int) -> None:
        while self._under_way and self._under_way[0][0] <= now_ns:
            time_ns, _, write = heapq.heappop(self._under_way)
            write(self._publisher.calendar.start_ns + time_ns)
