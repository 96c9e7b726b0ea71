"""What waits for one master, in the order in which it is sent."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from devices.iec104.messages import batches, encode
from devices.telecontrol import MEASUREMENT, MOST_SCANS_WAITING, Counts, Point, Value

_MOST_URGENT = 200_000  # messages; the first scan of the largest grid fits


class Message(NamedTuple):
    unit: bytes
    values: int = 0  # how many reported values it carries


class Backlog:
    """Confirmations and status changes go first, then interrogations, then scans.

    An RTU's oldest scan gives way to its newest, so that the last word on each point always gets through. From a loss
    until the backlog is gone, the point `overflow` is on.
    """

    def __init__(self, counts: Counts, overflow: Point) -> None:
        self._counts, self.overflow = counts, Value(overflow, 0, 0)
        self._urgent: deque[Message] = deque()
        # By station and qualifier. Each takes itself out with its last message.
        self.interrogations: dict[tuple[int, int], Iterator[bytes]] = {}
        self._scans: dict[str, deque[list[Value]]] = {}  # by RTU
        self._turns: deque[str] = deque()
        self._scan_under_way: deque[Message] = deque()

    def reply(self, unit: bytes) -> None:
        self._add_urgent(Message(unit))

    def report(self, values: Sequence[Value], now_ns: int) -> None:
        """Of one RTU."""
        self._counts.waiting += len(values)
        lost = self._counts.lost
        for batch in batches([value for value in values if value.point.kind != MEASUREMENT]):
            self._add_urgent(Message(encode(batch), len(batch)))
        if scan := [value for value in values if value.point.kind == MEASUREMENT]:
            (scans := self._scans.setdefault(device := scan[0].point.device, deque())).append(scan)
            if len(scans) > MOST_SCANS_WAITING:
                self.settle(len(scans.popleft()), False)
            else:
                self._turns.append(device)
        if self._counts.lost > lost:
            self.flag_overflow(True, now_ns)

    def flag_overflow(self, is_on: bool, now_ns: int) -> None:
        if is_on != self.overflow.value or not self.overflow.time_ns:
            self.overflow = Value(self.overflow.point, is_on, now_ns)
            self.reply(encode([self.overflow]))

    def settle(self, values: int, arrived: bool) -> None:
        self._counts.waiting -= values
        self._counts.sent += values * arrived
        self._counts.lost += values * (not arrived)

    def take(self, now_ns: int) -> Message | None:
        if self.interrogations and not self._urgent:
            return Message(next(next(iter(self.interrogations.values()))))
        if not (self._urgent or self._scan_under_way):
            if self._turns:
                scan = self._scans[self._turns.popleft()].popleft()
                self._scan_under_way += (Message(encode(batch), len(batch)) for batch in batches(scan))
            else:
                self.flag_overflow(False, now_ns)
        lane = self._urgent or self._scan_under_way
        return lane.popleft() if lane else None

    def abandon(self) -> None:
        """The connection is gone."""
        unsent = sum(message.values for message in (*self._urgent, *self._scan_under_way))
        self.settle(unsent + sum(len(scan) for scans in self._scans.values() for scan in scans), False)
        for lane in (self._urgent, self._scan_under_way, self._scans, self._turns, self.interrogations):
            lane.clear()

    def _add_urgent(self, message: Message) -> None:
        self._urgent.append(message)
        if len(self._urgent) > _MOST_URGENT:
            self.settle(self._urgent.popleft().values, False)
