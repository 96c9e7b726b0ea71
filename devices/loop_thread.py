"""The thread from which a server talks to its clients, so that none of them can hold the simulation up."""

import asyncio
import heapq
import itertools
import socket
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")


class LoopThread:
    def __init__(self, name: str) -> None:
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True, name=name)
        self._timed: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = itertools.count()
        self._thread.start()

    def run(self, work: Coroutine[Any, Any, _T]) -> _T:
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def call_at(self, due: float, function: Callable[..., object], *arguments: Any) -> None:
        """At a time of the monotonic clock. Any thread may ask. Calls for one instant keep their order, which those
        of asyncio do not."""

        def enter() -> None:
            heapq.heappush(self._timed, (due, next(self._order), function, arguments))
            self.loop.call_at(due, self._call_earliest)

        self.loop.call_soon_threadsafe(enter)

    def _call_earliest(self) -> None:
        *_, function, arguments = heapq.heappop(self._timed)
        function(*arguments)

    def close(self) -> None:
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()


def listening_socket(host: str, port: int) -> socket.socket:
    """Its connections send each write at once. Otherwise a small message waits for the last one's acknowledgement."""
    listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
