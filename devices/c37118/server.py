"""Publishes streams over TCP and UDP from a thread of its own, so that no client can hold the sender up."""

import asyncio
import socket
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from devices.c37118.configuration import Configuration
from devices.c37118.data import Data
from devices.c37118.datagrams import aim, bind_patiently
from devices.c37118.decoder import Decoder
from devices.c37118.frames import DATA_OFF, DATA_ON, SEND_CFG1, SEND_CFG3, SEND_HEADER, Command, Header, Stamp
from devices.loop_thread import LoopThread, listening_socket

MOST_PEERS = 256
MOST_BACKLOG = 2**20  # bytes that wait for one client; beyond it, that client misses frames
_LONGEST_COMMANDS = 4096  # bytes read at a time
_ANNOUNCE_EVERY_S = 1  # so that a listener who comes late need not wait for long
_LAG_BINS_MS = np.geomspace(0.01, 1e6, 801)


@dataclass(eq=False)
class _Peer:
    transport: Any
    address: Any = None  # over UDP
    streams: set[int] = field(default_factory=set)
    data_to: "_Peer | None" = None  # if its commands come over TCP, and its data goes over UDP


class Lags:
    """How late the frames left, as a histogram that is good to 2 %."""

    def __init__(self) -> None:
        self._counts, self.largest_ms = np.zeros(len(_LAG_BINS_MS) + 1, np.int64), 0.0

    def add(self, lag_s: float) -> None:
        self._counts[np.searchsorted(_LAG_BINS_MS, 1e3 * lag_s)] += 1
        self.largest_ms = max(self.largest_ms, 1e3 * lag_s)

    def summary(self) -> dict[str, float]:
        return {"median": self.percentile_ms(50), "p99": self.percentile_ms(99), "largest": self.largest_ms}

    def percentile_ms(self, percent: float) -> float:
        place = np.searchsorted(self._counts.cumsum(), self._counts.sum() * percent / 100)
        return float(min(np.append(_LAG_BINS_MS, np.inf)[place], self.largest_ms))


class Server:
    """All streams share its ports: a command's id says which is meant. Port 0 takes any free one.

    Use it in a `with` block. `sent` and `skipped` count data frames, once for each client, and `problem` says why
    the system refused a datagram. With `data_port`, a TCP client's data goes to that UDP port of its machine.
    """

    def __init__(
        self,
        configurations: Sequence[Configuration],
        port: int = 4712,
        *,
        host: str = "127.0.0.1",
        udp_port: int | None = None,
        header: str = "",
        data_port: int | None = None,
    ) -> None:
        udp_port = 0 if udp_port is None and data_port else udp_port
        self._data_port, self._refused, self.problem = data_port, 0, ""
        self._configurations, self._header = {stream.idcode: stream for stream in configurations}, header
        self.sent = self.skipped = self.clients = 0
        self.lags, self.asked_for_data = Lags(), threading.Event()
        self._wanted: dict[int, list[_Peer]] = {}
        self._peers: dict[Any, _Peer] = {}
        self._tcp, self._udp = listening_socket(host, port), None
        try:
            if udp_port is not None:
                self._udp = socket.socket(self._tcp.family, socket.SOCK_DGRAM)
                bind_patiently(self._udp, (host, udp_port))
        except OSError:
            self._close_sockets()
            raise
        self.port: int = self._tcp.getsockname()[1]
        self.udp_port: int | None = self._udp.getsockname()[1] if self._udp else None
        self._datagrams: Any = None

    def __enter__(self) -> Self:
        self._thread = LoopThread("c37118")
        self._loop = self._thread.loop
        self._listener = self._thread.run(self._listen())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._thread.run(self._hang_up())
        self._thread.close()
        self._close_sockets()

    def send(self, frame: Data) -> None:
        """To each client that has turned its stream on. It never waits."""
        self._loop.call_soon_threadsafe(self._broadcast, time.monotonic(), frame.idcode, lambda: frame)

    def _close_sockets(self) -> None:
        for listener in filter(None, (self._tcp, self._udp)):
            listener.close()

    async def _listen(self) -> asyncio.Server:
        if self._udp:
            self._datagrams, _ = await self._loop.create_datagram_endpoint(lambda: _Datagrams(self), sock=self._udp)
        return await self._loop.create_server(lambda: _Connection(self), sock=self._tcp)

    async def _hang_up(self) -> None:
        self._listener.close()
        for transport in {self._datagrams, *(peer.transport for peer in self._peers.values())} - {None}:
            transport.abort()
        await asyncio.sleep(0)

    def _broadcast(self, due: float, idcode: int, frame: Callable[[], Data]) -> None:
        if peers := self._wanted.get(idcode):
            encoded = frame().encode()
            reached = sum(self._write(peer.data_to or peer, encoded) for peer in list(peers))
            self.sent, self.skipped = self.sent + reached, self.skipped + len(peers) - reached
        self.lags.add(time.monotonic() - due)

    def _write(self, peer: _Peer, frame: bytes) -> bool:
        if peer.transport.is_closing() or peer.transport.get_write_buffer_size() > MOST_BACKLOG:
            return False
        if peer.address is None:
            peer.transport.write(frame)
        refused = self._refused
        while peer.address is not None and frame:  # each fragment of a CFG-3 is a datagram
            size = int.from_bytes(frame[2:4])
            peer.transport.sendto(frame[:size], peer.address)
            frame = frame[size:]
        return refused == self._refused

    def _admit(self, key: Any, peer: _Peer) -> bool:
        """A UDP client never says goodbye, so the oldest makes room."""
        if len(self._peers) >= MOST_PEERS:
            if (oldest := next((udp_key for udp_key, other in self._peers.items() if other.address), None)) is None:
                return False
            self._forget(oldest)
        self._peers[key], self.clients = peer, self.clients + 1
        return True

    def _forget(self, key: Any) -> None:
        if peer := self._peers.pop(key, None):
            for idcode in list(peer.streams):
                self._obey(peer, Command(idcode, DATA_OFF))

    def _obey(self, peer: _Peer, command: Any) -> None:
        """As the standard says, what is not a known command for a known stream gets no answer."""
        if not isinstance(command, Command) or (configuration := self._configurations.get(command.idcode)) is None:
            return
        idcode, stamp = command.idcode, Stamp.at(time.time_ns(), time_base=configuration.time_base)
        if command.code in (DATA_ON, DATA_OFF):
            others = [other for other in self._wanted.pop(idcode, ()) if other is not peer]
            peer.streams.discard(idcode)
            if command.code == DATA_ON:
                peer.streams.add(idcode)
                self.asked_for_data.set()
            if peers := others + [peer] * (command.code == DATA_ON):
                self._wanted[idcode] = peers
        elif command.code == SEND_HEADER:
            self._write(peer, Header(idcode, self._header, stamp).encode())
        elif SEND_CFG1 <= command.code <= SEND_CFG3:
            self._write(peer, replace(configuration.as_number(command.code - SEND_CFG1 + 1), stamp=stamp).encode())

    def _heed(self, peer: _Peer, commands: Sequence[Any]) -> None:
        """Of equal commands in a burst only the last counts, so a flood costs little."""
        distinct = {(one.idcode, one.code): one for one in reversed(commands) if isinstance(one, Command)}
        for command in reversed(distinct.values()):
            self._obey(peer, command)


class PacedServer(Server):
    """What the rig needs beyond the public server: frames sent at a set time, and streams sent unasked."""

    def send_at(self, due: float, idcode: int, frame: Callable[[], Data]) -> None:
        """At a time of the monotonic clock. The frame is made only if someone wants it then."""
        self._thread.call_at(due, self._broadcast, due, idcode, frame)

    @property
    def wanted_ids(self) -> list[int]:
        return list(self._wanted)

    def push_to(self, address: tuple[str, int], idcode: int, hops: int = 1) -> None:
        """Send a stream over UDP unasked, with its configuration now and then. `hops` is a multicast's time to live.
        Raises `OSError` if it cannot get there."""

        def announce() -> None:
            self._obey(peer, Command(idcode, SEND_CFG1 + 1))
            self._loop.call_later(_ANNOUNCE_EVERY_S, announce)

        assert self._udp
        peer = _Peer(self._datagrams, aim(self._udp, *address, hops))
        self._loop.call_soon_threadsafe(announce)
        self._loop.call_soon_threadsafe(self._obey, peer, Command(idcode, DATA_ON))


class _Connection(asyncio.BufferedProtocol):
    def __init__(self, server: Server) -> None:
        self._server, self._decoder, self._buffer = server, Decoder(), bytearray(_LONGEST_COMMANDS)

    def connection_made(self, transport: Any) -> None:
        self._peer = _Peer(transport)
        if self._server._data_port and (address := transport.get_extra_info("peername")):
            self._peer.data_to = _Peer(self._server._datagrams, (address[0], self._server._data_port))
        if not self._server._admit(self, self._peer):
            transport.abort()

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        frames = self._decoder.feed(bytes(self._buffer[:nbytes]))
        if len(self._decoder._buffer) > _LONGEST_COMMANDS:
            frames += self._decoder.finish()
        self._decoder.configurations.clear()
        self._server._heed(self._peer, frames)

    def pause_writing(self) -> None:
        self._peer.transport.pause_reading()  # one that does not read gets no more answers

    def resume_writing(self) -> None:
        self._peer.transport.resume_reading()

    def connection_lost(self, error: Exception | None) -> None:
        self._server._forget(self)


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, server: Server) -> None:
        self._server = server

    def error_received(self, error: Exception) -> None:
        if not isinstance(error, ConnectionError):  # that is Windows saying that nobody listens there yet
            self._server._refused += 1
            self._server.problem = str(getattr(error, "strerror", None) or error)

    def datagram_received(self, data: bytes, address: Any) -> None:
        server, decoder = self._server, Decoder()
        frames = decoder.feed(data[:_LONGEST_COMMANDS]) + decoder.finish()
        if frames and (address in server._peers or server._admit(address, _Peer(server._datagrams, address))):
            server._heed(server._peers[address], frames)
