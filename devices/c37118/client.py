"""Gets a PMU's or concentrator's data in any of the standard's four modes, and keeps trying."""

import re
import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress

from devices.c37118.changes import MOST_HELD, ChangeWatch
from devices.c37118.configuration import Configuration
from devices.c37118.data import Data
from devices.c37118.datagrams import LOOK_S, LOOPBACK, is_group, receiver
from devices.c37118.decoder import Decoder, Frame
from devices.c37118.frames import COMMAND, DATA_OFF, DATA_ON, SEND_CFG2, SYNC, Command, Stamp

_POLL_S, _RETRY_S, _SILENCE_S = 0.1, 0.2, 3.0
_INSIST_AFTER_S = 1.0  # without a configuration by then, the device is one that gives none while it streams
_SOURCE = re.compile(r"(?:(udp|spontaneous):)?(.+?)(?:\+udp:(\d{1,5})|@([\d.]+))?")


def parse_address(written: str) -> tuple[str, int] | None:
    """From HOST:PORT or [IPV6]:PORT. None for anything else, such as a path."""
    host, _, port = written.rpartition(":")
    plain = host and not set(host) & set("/\\ ") and port.isascii() and port.isdigit() and 0 < int(port[:6]) < 2**16
    return (host.strip("[]"), int(port)) if plain else None


class Client:
    """Iterate over it for the data frames. It connects again after any failure, until `close` or `for_s`.

    Commands and data go over TCP, or with `udp` over UDP. With `data_port`, the commands go over TCP and the data comes
    to that UDP port. With `spontaneous` it sends nothing, and `host` is an address of this machine or a multicast
    group, which it joins on `interface`.

    `problem` says what is wrong at present, and is empty while data flows.
    """

    def __init__(
        self,
        host: str,
        port: int,
        idcode: int = 1,
        *,
        udp: bool = False,
        for_s: float | None = None,
        data_port: int | None = None,
        spontaneous: bool = False,
        interface: str = LOOPBACK,
    ) -> None:
        self.address, self.idcode, self.udp = (host, port), idcode, udp
        self._spontaneous, self._data_port, self._interface = spontaneous or is_group(host), data_port, interface
        self.decoder, self.connections, self.problem = Decoder(), 0, "not connected yet"
        self._closed, self._end = threading.Event(), time.monotonic() + (float("inf") if for_s is None else for_s)

    def close(self) -> None:
        """End the iteration. Any thread may call this."""
        self._closed.set()

    def __iter__(self) -> Iterator[Data]:
        while self._open:
            watch = ChangeWatch()
            try:
                with ExitStack() as stack:
                    yield from self._converse(self._connected(stack), watch)
            except (OSError, UnicodeError) as error:
                self.problem = str(getattr(error, "strerror", None) or error)
                if isinstance(error, ConnectionRefusedError) and self.udp and self._is_sent_here():
                    self._spontaneous = True
                else:
                    self._closed.wait(_RETRY_S)
            self.decoder.finish()
            self.decoder.dropped += len(watch.give_up())

    @property
    def _open(self) -> bool:
        return not self._closed.is_set() and time.monotonic() < self._end

    def _is_sent_here(self) -> bool:
        """Nobody takes commands at the address. If it is this machine's, a stream may be sent to it unasked. The look
        is short, as a server may want the port."""
        with suppress(OSError), receiver(*self.address) as look:
            look.settimeout(LOOK_S)
            start = look.recv(2**16)[:2]
            return len(start) == 2 and start[0] == SYNC and start[1] >> 4 != COMMAND
        return False

    def _connected(self, stack: ExitStack) -> list[socket.socket]:
        """The first takes the commands."""
        if self._spontaneous:
            return [stack.enter_context(receiver(*self.address, self._interface))]
        if self.udp:
            family, kind, _, _, address = socket.getaddrinfo(*self.address, type=socket.SOCK_DGRAM)[0]
            (connection := stack.enter_context(socket.socket(family, kind))).connect(address)
            return [connection]
        connection = stack.enter_context(socket.create_connection(self.address, _SILENCE_S))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._data_port is None:
            return [connection]
        return [connection, stack.enter_context(receiver(connection.getsockname()[0], self._data_port))]

    def _converse(self, sockets: list[socket.socket], watch: ChangeWatch) -> Iterator[Data]:
        request = _ConfigurationRequest(None if self._spontaneous else sockets[0], self.idcode)
        self.decoder.configurations.pop(self.idcode, None)  # it may have changed while nobody listened
        request.insist()
        self.problem = (
            "nothing has been sent there"
            if self._spontaneous
            else f"connected, and no answer. A device ignores a wrong stream id; is it {self.idcode}?"
        )
        heard, configured, patience_s = time.monotonic(), False, _SILENCE_S
        while self._open:
            if time.monotonic() - heard > patience_s:
                self.problem = self.problem or "it has fallen silent"
                if not self._spontaneous:
                    raise TimeoutError(self.problem)
            unconfigured = self.decoder.unconfigured
            for frame in self._received(sockets):
                if frame.idcode != self.idcode:
                    self.problem = self.problem if configured else self._other_id(frame.idcode)
                elif isinstance(frame, Configuration):
                    if not configured:
                        heard, configured, self.problem = time.monotonic(), True, "it sends no data yet"
                        self.connections, patience_s = self.connections + 1, patience_s + 2 / (frame.rate_hz or 1)
                    request.answered()
                elif isinstance(frame, Data):
                    if trusted := self._trusted(frame, watch):
                        heard, self.problem = time.monotonic(), ""
                        yield from trusted
                    else:
                        self.problem = "it signals a change, and its configuration has not come again"
                        request.ask()
            if self.decoder.unconfigured > unconfigured:
                if (idcode := self.decoder.unconfigured_id) == self.idcode:
                    self.problem = "its data comes, and no configuration that fits has come yet"
                    request.ask()
                elif not configured:
                    self.problem = self._other_id(idcode)
            request.insist_if_late()
        request.send(DATA_OFF)

    def _other_id(self, idcode: int) -> str:
        return f"it sends stream {idcode}, not {self.idcode}; give that id"

    def _received(self, sockets: list[socket.socket]) -> list[Frame]:
        frames = []
        for ready in select.select(sockets, [], [], _POLL_S)[0]:
            chunk = ready.recv(2**16)
            if ready.type == socket.SOCK_STREAM and not chunk:
                raise ConnectionError("it closed the connection")
            frames += self.decoder.feed(chunk) if ready is sockets[0] else self.decoder.feed_beside(chunk)
        return frames

    def _trusted(self, frame: Data, watch: ChangeWatch) -> list[Data]:
        frames = watch.admit(frame)
        if len(watch.held) > MOST_HELD:
            del watch.held[0]
            watch.dropped += 1
        self.decoder.dropped, watch.dropped = self.decoder.dropped + watch.dropped, 0
        return frames


class _ConfigurationRequest:
    """Asks while the data runs, so that none is missed, and turns the data off only if that gets no answer."""

    def __init__(self, connection: socket.socket | None, idcode: int) -> None:
        self._connection, self._idcode = connection, idcode
        self._asked: float | None = None
        self._answered, self._is_off = -_RETRY_S, False

    def send(self, *codes: int) -> None:
        for code in codes:
            if self._connection:
                self._connection.sendall(Command(self._idcode, code, Stamp(int(time.time()))).encode())

    def ask(self) -> None:
        if self._asked is None and time.monotonic() - self._answered > _RETRY_S:
            self._asked = time.monotonic()
            self.send(SEND_CFG2)

    def insist(self) -> None:
        self._asked, self._is_off = time.monotonic(), True
        self.send(DATA_OFF, SEND_CFG2)

    def insist_if_late(self) -> None:
        if self._asked is not None and time.monotonic() - self._asked > _INSIST_AFTER_S:
            self.insist()

    def answered(self) -> None:
        if self._is_off:
            self.send(DATA_ON)
        self._asked, self._answered, self._is_off = None, time.monotonic(), False


def client_of(written: str, idcode: int, for_s: float | None = None) -> Client | None:
    """For HOST:PORT, udp:HOST:PORT, HOST:PORT+udp:PORT or spontaneous:HOST:PORT[@INTERFACE]. None for anything else."""
    if not (match := _SOURCE.fullmatch(written)) or not (address := parse_address(match[2])):
        return None
    mode, _, data_port, interface = match.groups()
    if (data_port and (mode or not 0 < int(data_port) < 2**16)) or (interface and not is_group(address[0])):
        return None
    return Client(
        *address,
        idcode,
        udp=mode == "udp",
        for_s=for_s,
        data_port=int(data_port) if data_port else None,
        spontaneous=mode == "spontaneous",
        interface=interface or LOOPBACK,
    )
