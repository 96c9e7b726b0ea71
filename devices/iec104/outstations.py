"""Live outstations on one port, told apart by their common address. hat-drivers keeps each link's numbers and
timers."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

from hat.drivers import net
from hat.drivers.iec60870 import apci

from devices.iec104.backlog import Backlog, Message
from devices.iec104.stations import Stations
from devices.loop_thread import LoopThread, listening_socket
from devices.telecontrol import BUFFER_OVERFLOW, MOST_MASTERS, Controls, Counts, Point, Value

logging.getLogger("hat").addHandler(logging.NullHandler())  # or each master that breaks off would print a traceback


class Outstations:
    """Use it in a `with` block. `window` is the standard's k: how many messages may await their acknowledgement."""

    def __init__(self, points: Sequence[Point], host: str, port: int, controls: Controls, window: int) -> None:
        self._listener, self._window, self.counts = listening_socket(host, port), window, Counts()
        self.port: int = self._listener.getsockname()[1]
        self._overflow = next(point for point in points if point.kind == BUFFER_OVERFLOW)
        self._stations = Stations(points, controls, self.counts, self._call_at)
        self._links: set[_Link] = set()

    def __enter__(self) -> Self:
        self._thread, nowhere = LoopThread("iec104"), net.TcpAddress(None, None)
        self._server = self._thread.run(
            apci.listen(self._serve, nowhere, send_window_size=self._window, sock=self._listener)
        )
        return self

    def __exit__(self, *exception: Any) -> None:
        self._thread.run(self._server.async_close())
        self._thread.close()

    def report(self, due: float, values: Sequence[Value]) -> None:
        """One RTU's values, at a time of the monotonic clock."""
        self._thread.call_at(due, self._report, values)

    def _call_at(self, due: float, function: Callable[..., None], *arguments: Any) -> None:
        def call() -> None:
            function(*arguments)
            for link in self._links:
                link.wake.set()

        self._thread.call_at(due, call)

    def _report(self, values: Sequence[Value]) -> None:
        self._stations.update(values)
        for link in (links := [link for link in self._links if link.was_started]):
            link.backlog.report(values, time.time_ns())
            link.wake.set()
        self.counts.unheard += len(values) * (not links)

    async def _serve(self, connection: Any) -> None:
        if len(self._links) >= MOST_MASTERS:
            connection.close()
            return
        self._links.add(link := _Link(connection, Backlog(self.counts, self._overflow), self.counts))
        connection.async_group.spawn(link.send, self._window)
        try:
            with suppress(ConnectionError):
                while (unit := await connection.receive()) and connection.is_enabled:  # a stopped link takes none
                    self._stations.answer(bytes(unit), link.backlog)
                    link.wake.set()
        finally:
            connection.close()
            self._links.remove(link)
            self._stations.forget(link.backlog)
            link.abandon()


class _Link:
    """From its first start on, values wait for it while it is stopped."""

    def __init__(self, connection: Any, backlog: Backlog, counts: Counts) -> None:
        self._connection, self.backlog, self._counts = connection, backlog, counts
        self.wake, self.was_started = asyncio.Event(), False
        self._unacknowledged: dict[object, int] = {}  # the values of each message
        connection.register_enabled_cb(self._started)
        self._started(connection.is_enabled)

    async def send(self, window: int) -> None:
        """No more is handed over than can leave at once, so that what is urgent can still go ahead."""
        while await self.wake.wait():
            self.wake.clear()
            while self._connection.is_enabled and len(self._unacknowledged) < window:
                if not self._connection.is_open or not (message := self.backlog.take(time.time_ns())):
                    break
                self._unacknowledged[key := object()] = message.values
                self._connection.async_group.spawn(self._deliver, message, key)

    def abandon(self) -> None:
        self.backlog.settle(sum(self._unacknowledged.values()), False)
        self._unacknowledged.clear()
        self.backlog.abandon()

    def _started(self, is_enabled: bool) -> None:
        self._counts.masters += is_enabled and not self.was_started
        self.was_started |= is_enabled
        self.wake.set()

    async def _deliver(self, message: Message, key: object) -> None:
        arrived = False
        with suppress(ConnectionError):  # also if the link was stopped just then
            await self._connection.send(message.unit, wait_ack=True)
            arrived = True
        self.backlog.settle(self._unacknowledged.pop(key, 0), arrived)
        if not arrived:
            self.backlog.flag_overflow(True, time.time_ns())
        self.wake.set()
