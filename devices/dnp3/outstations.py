"""Live outstations on one port, told apart by their link address."""

import asyncio
import logging
from collections.abc import Sequence
from typing import Any, Self

from py1815 import FrameReader, LinkFrame, Session, link
from py1815.events import EventBuffers

from devices.dnp3.database import Database, record
from devices.dnp3.groups import GROUPS
from devices.loop_thread import LoopThread, listening_socket
from devices.telecontrol import MOST_MASTERS, MOST_SCANS_WAITING, SELECT_TIMEOUT_S, Controls, Counts, Point, Value

_LEAST_EVENTS = 1000  # in each class's buffer
_MOST_UNREAD = 2**24  # bytes. A master that lets so much pile up is gone
logging.getLogger("py1815").addHandler(logging.NullHandler())


class Outstations:
    """Use it in a `with` block. It answers any master's address, and keeps that master's events between connections."""

    def __init__(self, points: Sequence[Point], host: str, port: int, controls: Controls) -> None:
        self._listener, self.counts = listening_socket(host, port), Counts()
        self.port: int = self._listener.getsockname()[1]
        by_address: dict[int, list[Point]] = {}
        for point in points:
            if point.kind in GROUPS:
                by_address.setdefault(point.outstation, []).append(point)
        self._databases = {address: Database(served, controls, self.counts) for address, served in by_address.items()}
        # By outstation, and then by the master's host and address.
        self._associations: dict[int, dict[tuple[str, int], _Association]] = {address: {} for address in by_address}
        self._connections: set[_Connection] = set()

    def __enter__(self) -> Self:
        self._thread = LoopThread("dnp3")
        self._server = self._thread.run(self._thread.loop.create_server(lambda: _Connection(self), sock=self._listener))
        return self

    def __exit__(self, *exception: Any) -> None:
        self._thread.run(self._hang_up())
        self._thread.close()

    def report(self, due: float, values: Sequence[Value]) -> None:
        """One RTU's values, at a time of the monotonic clock."""
        self._thread.call_at(due, self._report, values)

    async def _hang_up(self) -> None:
        self._server.close()
        for connection in list(self._connections):
            connection.transport.abort()
        await asyncio.sleep(0)

    def _report(self, values: Sequence[Value]) -> None:
        by_address: dict[int, list[Value]] = {}
        for value in values:
            by_address.setdefault(value.point.outstation, []).append(value)
        for address, news in by_address.items():
            self._databases[address].update(news)
            self.counts.unheard += len(news) * (not self._associations[address])
            for association in self._associations[address].values():
                association.report(news)

    def _addressed(self, frame: LinkFrame, connection: "_Connection") -> list["_Association"]:
        master = (connection.host, frame.source)
        if frame.is_broadcast:
            known = (associations.get(master) for associations in self._associations.values())
            return [one for one in known if one and one.connection is connection]
        associations = self._associations.get(frame.destination)
        if associations is None or frame.source == frame.destination or not link.is_valid_address(frame.source):
            return []
        if master not in associations:
            if len(associations) >= MOST_MASTERS:
                if (idle := next((key for key, one in associations.items() if not one.connection), None)) is None:
                    return []
                associations.pop(idle).abandon()
            associations[master] = _Association(self._databases[frame.destination], frame, self.counts)
        self.counts.masters += not connection.has_spoken
        connection.has_spoken = True
        associations[master].move_to(connection)
        return [associations[master]]

    def _part(self, connection: "_Connection") -> None:
        self._connections.discard(connection)
        for associations in self._associations.values():
            for association in associations.values():
                if association.connection is connection:
                    association.move_to(None)


class _Association:
    """One master with one outstation."""

    def __init__(self, database: Database, first: LinkFrame, counts: Counts) -> None:
        self._events = EventBuffers(capacity=max(MOST_SCANS_WAITING * database.inputs, _LEAST_EVENTS))
        self._session = Session(
            database,
            control_provider=database,
            events=self._events,
            outstation_address=first.destination,
            master_address=first.source,
            select_timeout=SELECT_TIMEOUT_S,
            time_sink=lambda _: None,  # the RTUs keep UTC whatever they are told
            unsolicited=True,
        )
        self.connection: _Connection | None = None
        self._counts, self._counted, self._takes_unsolicited = counts, (0, 0, 0), False
        self._timer: asyncio.TimerHandle | None = None

    def move_to(self, connection: "_Connection | None") -> None:
        if connection is not self.connection:
            self.connection = connection
            self._session.connection_reset()

    def report(self, values: Sequence[Value]) -> None:
        record(self._events, values)
        self._speak()

    def receive(self, frame: LinkFrame) -> None:
        self._speak(self._session.receive(link.build(frame.control, frame.destination, frame.source, frame.payload)))

    def abandon(self) -> None:
        self._counts.waiting -= self._events.total
        self._counts.lost += self._events.total

    def _speak(self, answer: bytes = b"") -> None:
        """It announces itself only to a master that has enabled unsolicited reports. One that does not know them would
        never confirm that, and each of its polls would wait."""
        self._takes_unsolicited |= bool(self._session.unsolicited_classes)
        if self._timer:
            self._timer.cancel()
        if self.connection:
            self.connection.write(answer + (self._session.initiate() if self._takes_unsolicited else b""))
            if self._takes_unsolicited and (wait_s := self._session.initiate_after()) is not None:
                self._timer = asyncio.get_running_loop().call_later(wait_s, self._speak)
        self._count()

    def _count(self) -> None:
        lost, waiting = self._events.overflow_generation, self._events.total
        before, self._counted = self._counted, (self._events.recorded - lost - waiting, lost, waiting)
        self._counts.sent += self._counted[0] - before[0]
        self._counts.lost += lost - before[1]
        self._counts.waiting += waiting - before[2]


class _Connection(asyncio.Protocol):
    def __init__(self, outstations: Outstations) -> None:
        self._outstations, self._frames, self.has_spoken = outstations, FrameReader(), False

    def connection_made(self, transport: Any) -> None:
        self.transport, self.host = transport, (transport.get_extra_info("peername") or [""])[0]
        self._outstations._connections.add(self)

    def data_received(self, data: bytes) -> None:
        for frame in self._frames.feed(data):
            for association in self._outstations._addressed(frame, self):
                association.receive(frame)

    def write(self, data: bytes) -> None:
        if self.transport.get_write_buffer_size() > _MOST_UNREAD:
            self.transport.abort()
        elif not self.transport.is_closing():
            self.transport.write(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._outstations._part(self)
