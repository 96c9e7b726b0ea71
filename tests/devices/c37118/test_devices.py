"""The client against the habits of real devices, played by one that is written with `struct` alone."""

import binascii
import itertools
import json
import select
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from devices.c37118 import Client, Data, Stamp
from devices.c37118.client import client_of
from devices.c37118.datagrams import require_route
from devices.c37118.server import PacedServer
from estimators.text import FileWarning
from tests import streams
from tests.devices.c37118.test_sockets import configuration, sending
from tests.harness.scenarios import gridrig
from tests.outside import eventually, free_port

VOLTS, CHANGE = 100_000, 0x400
GROUP = "239.255.47.13"  # joined and sent to on loopback alone, with no hop to live


def frame(kind, body, number=0, idcode=1):
    head = struct.pack(">BBHHII", 0xAA, kind << 4 | 1, len(body) + 16, idcode, number, 0) + body
    return head + binascii.crc_hqx(head, 0xFFFF).to_bytes(2)


def cfg2(step, idcode=1):
    names = b"S".ljust(16), b"V".ljust(16)
    return frame(
        3,
        struct.pack(">IH16s5H16sIHHh", 10**6, 1, names[0], 1, 1, 1, 0, 0, names[1], step * 10**5, 1, 0, 50),
        0,
        idcode,
    )


def data(number, step, status=0, idcode=1):
    return frame(0, struct.pack(">HHhhh", status, VOLTS // step, 0, 0, 0), number, idcode)


@contextmanager
def device(step=lambda number: 5, status=lambda number: 0, streaming=False, busy=False, idcode=1):
    """A `busy` one gives no configuration while it streams."""

    def serve():
        with suppress(OSError):
            number = 0
            while True:
                with listener.accept()[0] as connection, suppress(ConnectionError):
                    is_on = streaming
                    while True:
                        if not select.select([connection], [], [], 0.01)[0]:
                            if is_on:
                                connection.sendall(data(number, step(number), status(number), idcode))
                                number += 1
                        elif not (command := connection.recv(18, socket.MSG_WAITALL)):
                            break
                        elif command[15] in (1, 2):
                            is_on = command[15] == 2
                        elif not (busy and is_on):
                            connection.sendall(cfg2(step(number), idcode))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]


def first(client, count):
    return [(one.stamp.second, round(abs(one.phasors[0]))) for one in itertools.islice(client, count)]


@pytest.mark.parametrize(
    ("flagged", "busy"),
    [(range(10, 10**6), False), (range(10), False), (range(10, 10**6), True)],
    ids=["2005", "2011", "only while off"],
)
def test_a_new_scale_is_learnt_on_either_edge_and_no_frame_is_lost(flagged, busy):
    with device(lambda n: 5 if n < 10 else 10, lambda n: CHANGE * (n in flagged), busy=busy) as port:
        assert first(Client("127.0.0.1", port, for_s=60), 20) == [(n, VOLTS) for n in range(20)]


def test_an_undefined_status_is_no_change():
    with device(status=lambda n: 0xFFFF * (n % 3 == 1), busy=True) as port:
        assert first(Client("127.0.0.1", port, for_s=60), 12) == [(n, VOLTS) for n in range(12)]


def test_a_device_that_streams_already_is_turned_off_first():
    with device(streaming=True, busy=True) as port:
        assert first(Client("127.0.0.1", port, for_s=60), 1)[0][1] == VOLTS


def test_a_device_that_answers_under_another_id_is_named():
    with device(idcode=7734) as port:
        client = Client("127.0.0.1", port, for_s=60)
        (reading := threading.Thread(target=list, args=[client])).start()
        eventually(lambda: "it sends stream 7734, not 1" in client.problem)
        client.close()
        reading.join()


def test_a_recording_is_read_by_the_configuration_that_follows_the_edge(tmp_path):
    def read(*frames):
        (path := tmp_path / "s.bin").write_bytes(b"".join([cfg2(5), data(0, 5), *frames]))
        return first(streams.data_frames(path, 1), 9)

    assert read(data(1, 10, CHANGE), cfg2(10), data(2, 10, CHANGE)) == [(n, VOLTS) for n in range(3)]
    assert read(data(1, 5, 0xFFFF), data(2, 5)) == [(n, VOLTS) for n in range(3)]
    with pytest.warns(FileWarning, match="no new one follows"):
        assert len(read(data(1, 5, CHANGE))) == 2
    # Between two edges a frame can be of either scale.
    assert read(data(1, 5, CHANGE), data(2, 10), cfg2(10), data(3, 10)) == [(n, VOLTS) for n in (0, 2, 3)]
    assert json.loads(gridrig("decode", tmp_path / "s.bin", "--json").stdout)["streams"][0]["dropped"] == 1


@pytest.mark.parametrize(
    ("host", "written"), [("127.0.0.1", "spontaneous:{}"), ("127.0.0.1", "udp:{}"), (GROUP, "udp:{}@127.0.0.1")]
)
def test_a_listener_who_comes_late_hears_a_stream_that_is_sent_unasked(host, written, monkeypatch):
    monkeypatch.setattr("devices.c37118.server._ANNOUNCE_EVERY_S", 0.1)
    with sending(configuration()) as server:
        server.push_to((host, port := free_port()), 7, hops=0)
        eventually(lambda: server.sent)
        heard = first(client_of(written.format(f"{host}:{port}"), 7, 60), 30)
    assert heard == [(n, n) for n in range(heard[0][0], heard[0][0] + 30)]


def test_a_client_that_waits_for_a_udp_server_leaves_it_the_port():
    client = Client("127.0.0.1", port := free_port(), 7, udp=True, for_s=60)
    with ThreadPoolExecutor(1) as pool:
        heard = pool.submit(first, client, 1)
        eventually(lambda: "refused" in client.problem)
        with sending(configuration(), udp_port=port):
            assert len(heard.result()) == 1


def test_commands_go_over_tcp_and_data_over_udp():
    with sending(configuration(), data_port=(port := free_port())) as server:
        assert first(client_of(f"127.0.0.1:{server.port}+udp:{port}", 7, 60), 1)
        assert not list(Client("127.0.0.1", server.port, 7, for_s=0.3))


def test_a_send_that_cannot_work_is_an_error():
    with sending(configuration()) as server, pytest.raises(OSError, match="different IP versions"):
        server.push_to(("::1", free_port()), 7)
    with pytest.raises(OSError, match="reaches only this machine"):
        require_route("127.0.0.1", "192.0.2.1")  # it compares the addresses, and opens no socket


def test_a_datagram_that_the_system_refuses_is_counted():
    too_long = configuration(channels=8188)  # a frame may have 65,535 bytes, and a datagram a few less
    with PacedServer([configuration()], 0, udp_port=0) as server:
        server.push_to(("127.0.0.1", free_port()), 7)
        server.send(Data.of(too_long, Stamp(), VOLTS))
        eventually(lambda: server.skipped)
    assert (server.sent, "too long" in server.problem) == (0, True)


@pytest.mark.parametrize("written", ["data/pmu.bin", "h:1+udp:0", "udp:h:1+udp:2", "127.0.0.1:1@127.0.0.1", "h"])
def test_what_is_no_source(written):
    assert client_of(written, 1) is None
