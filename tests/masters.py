"""Masters that share no code with the outstations: c104, opendnp3, and a plain one that can also misbehave."""

import datetime
import queue
import select
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from typing import NamedTuple

import c104
import opendnp3

from devices.captures import CaptureWriter, Flow
from tests.outside import eventually

_ELEMENT_BYTES = {1: 1, 3: 1, 5: 2, 13: 5, 30: 8, 31: 8, 32: 9, 36: 12}


class Relay:
    """Stands between one master and a port on loopback. It holds back what the master sends, and keeps all traffic."""

    def __init__(self, port, delay_s=0.0):
        self.delay_s, self._traffic = delay_s, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._connect, args=[port], daemon=True).start()

    def capture(self, path, usual_port):
        """On the protocol's usual port, by which tshark knows it."""
        flow = Flow("tcp", "127.0.0.1", 50000, "127.0.0.2", usual_port)
        with path.open("wb") as file:
            writer = CaptureWriter(file)
            for number, (from_master, chunk) in enumerate(list(self._traffic)):
                writer.write(10**18 + number * 10**6, flow if from_master else flow.back, chunk)
        return path

    def _connect(self, port):
        with self._listener, self._listener.accept()[0] as master, socket.create_connection(("127.0.0.1", port)) as rig:
            held = []
            for end in (master, rig):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(ConnectionError):
                while True:
                    wait_s = max(held[0][0] - time.monotonic(), 0) if held else None
                    for ready in select.select([master, rig], [], [], wait_s)[0]:
                        if not (chunk := ready.recv(2**16)):
                            return
                        self._traffic.append((ready is master, chunk))
                        if ready is master:
                            held.append((time.monotonic() + self.delay_s, chunk))
                        else:
                            master.sendall(chunk)
                    while held and held[0][0] <= time.monotonic():
                        rig.sendall(held.pop(0)[1])


class Unit(NamedTuple):
    type: int
    cause: int  # with the negative bit, 64, and the test bit, 128
    station: int
    objects: dict  # the bytes of each address


class PlainMaster:
    """IEC 104. It acknowledges after eight messages, as the standard has it, and when the line is idle."""

    def __init__(self, port, starts=True):
        self._socket = socket.create_connection(("127.0.0.1", port), 60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._buffer, self._sent, self._received, self._acknowledged = bytearray(), 0, 0, 0
        if starts:
            self.control(0x07)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._socket.close()

    def control(self, code):
        self._socket.sendall(bytes([0x68, 4, code, 0, 0, 0]))

    def send(self, kind, cause, station, address, element=b"", objects=1):
        unit = struct.pack("<BBBBH", kind, objects, cause, 0, station) + address.to_bytes(3, "little") + element
        head = struct.pack("<BBHH", 0x68, len(unit) + 4, self._sent % 2**15 << 1, self._received % 2**15 << 1)
        self._socket.sendall(head + unit)
        self._sent, self._acknowledged = self._sent + 1, self._received

    def until(self, is_last):
        """The messages up to the one that is waited for."""
        units = []
        for unit in self:
            units.append(unit)
            if is_last(unit):
                return units
        raise ConnectionError("the outstation hung up")

    def __iter__(self):
        while True:
            while len(self._buffer) < 2 or len(self._buffer) < self._buffer[1] + 2:
                if not select.select([self._socket], [], [], 0.05)[0]:
                    self.acknowledge()
                if not (chunk := self._socket.recv(2**16)):
                    return
                self._buffer += chunk
            frame = bytes(self._buffer[: self._buffer[1] + 2])
            del self._buffer[: len(frame)]
            if frame[2] == 0x43:
                self.control(0x83)
            elif not frame[2] & 1:
                self._received += 1
                if self._received - self._acknowledged >= 8:
                    self.acknowledge()
                kind, _, cause, _, station = struct.unpack_from("<BBBBH", frame, 6)
                size = 3 + _ELEMENT_BYTES.get(kind, len(frame) - 15)
                parts = (frame[start : start + size] for start in range(12, len(frame), size))
                yield Unit(kind, cause, station, {int.from_bytes(one[:3], "little"): one[3:] for one in parts})

    def acknowledge(self):
        if self._acknowledged != self._received:
            self._socket.sendall(struct.pack("<BBHH", 0x68, 4, 1, self._received % 2**15 << 1))
            self._acknowledged = self._received


def time_tag(seconds):
    at = datetime.datetime.fromtimestamp(seconds, datetime.UTC)
    return struct.pack("<H5B", 1000 * at.second, at.minute, at.hour, at.day, at.month, at.year % 100)


def tagged_seconds(element):
    milliseconds, minute, hour, day, month, year = struct.unpack("<H5B", element[-7:])
    return (
        datetime.datetime(2000 + year, month, day, hour, minute, tzinfo=datetime.UTC).timestamp() + milliseconds / 1e3
    )


@contextmanager
def c104_master(port, points, device):
    """The points of one RTU by name and type, once it has been interrogated and a scan has come."""
    client, listed = c104.Client(), points[points.device == device]
    connection = client.add_connection("127.0.0.1", port, init=c104.Init.MUTED)
    station = connection.add_station(int(listed.address.iloc[0]))
    found = {
        (row.name, row.type): station.add_point(int(row.point), getattr(c104.Type, row.type))
        for row in listed.itertuples()
    }
    client.start()
    try:
        # Left to itself on a busy machine, c104's client can miss its own start of the data transfer.
        eventually(lambda: connection.state == c104.ConnectionState.OPEN_MUTED)
        connection.unmute()
        eventually(lambda: connection.state == c104.ConnectionState.OPEN)
        first = next(iter(found.values()))
        eventually(lambda: first.value and first.quality.is_good() and connection.interrogation(station.common_address))
        yield found
    finally:
        client.stop()


class Reading(NamedTuple):
    value: float
    flags: int
    time_ms: int
    variation: str  # such as Group32Var3


class Dnp3Master(opendnp3.ISOEHandler):
    """opendnp3's master for one outstation. `readings` has each point's history by its type and index."""

    def __init__(self, channel, outstation, address=1):
        super().__init__()
        self.readings, self._application = {}, _Application()
        configuration = opendnp3.MasterStackConfig()
        configuration.link.LocalAddr, configuration.link.RemoteAddr = address, outstation
        configuration.link.KeepAliveTimeout = configuration.master.responseTimeout = opendnp3.TimeDuration.Seconds(600)
        configuration.master.taskStartTimeout = opendnp3.TimeDuration.Seconds(600)
        self.stack = channel.AddMaster(str(outstation), self, self._application, configuration)
        self.stack.Enable()

    def Process(self, info, values):
        variation = info.gv.name
        group = int(variation[5:].partition("Var")[0])
        kind = "binary_input" if group < 10 else "binary_output" if group < 30 else "analog_input"
        for one in values:
            reading = Reading(one.value.value, one.value.flags.value & 0x7F, one.value.time.value, variation)
            self.readings.setdefault((kind, one.index), []).append(reading)

    def BeginFragment(self, info):
        pass

    def EndFragment(self, info):
        pass

    @property
    def is_ready(self):
        """It has made its integrity poll, and enabled unsolicited reports."""
        return "ENABLE_UNSOLICITED" in self._application.finished

    @property
    def overflowed(self):
        return self._application.overflowed

    def latest(self, kind, index):
        return self.readings.get((kind, index), [Reading(0, 0, 0, "")])[-1]

    def wait_for(self, start):
        before = len(self._application.finished)
        start()
        eventually(lambda: "USER_TASK" in self._application.finished[before:])

    def command(self, index, operation="PULSE_ON", code="NUL", selects=True):
        """The name of the status that the outstation gave."""
        block = opendnp3.ControlRelayOutputBlock(
            getattr(opendnp3.OperationType, operation), getattr(opendnp3.TripCloseCode, code)
        )
        statuses, send = queue.Queue(), self.stack.SelectAndOperate if selects else self.stack.DirectOperate
        send(block, index, lambda result: statuses.put(result.to_list()[0].status.name))
        return statuses.get(timeout=60)


class _Application(opendnp3.IMasterApplication):
    def __init__(self):
        super().__init__()
        self.finished, self.overflowed = [], False

    def OnTaskComplete(self, info):
        self.finished.append(info.type.name)

    def OnReceiveIIN(self, iin):
        self.overflowed |= iin.IsSet(opendnp3.IINBit.EVENT_BUFFER_OVERFLOW)


@contextmanager
def dnp3_channel(port):
    manager, endpoints = opendnp3.DNP3Manager(1), [opendnp3.IPEndpoint("127.0.0.1", port)]
    try:
        yield manager.AddTCPClient(
            "rig", opendnp3.LogLevels(0), opendnp3.ChannelRetry.Default(), endpoints, "127.0.0.1", None
        )
    finally:
        manager.Shutdown()
