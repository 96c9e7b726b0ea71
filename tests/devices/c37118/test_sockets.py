import itertools
import socket
import threading
import time
from contextlib import contextmanager

import pytest

from devices.c37118 import Client, Command, Configuration, Data, Decoder, Header, Phasor, Stamp, Station
from devices.c37118.frames import DATA_OFF, DATA_ON, SEND_CFG1, SEND_CFG2, SEND_CFG3, SEND_HEADER
from devices.c37118.server import MOST_BACKLOG, PacedServer
from tests.outside import eventually


def configuration(idcode=7, channels=2):
    return Configuration(idcode, [Station("s", 1, [Phasor(f"v{n}") for n in range(channels)])], 50)


@contextmanager
def sending(stream, port=0, period_s=0.002, **options):
    """A server whose frames count up in their stamps and values."""

    def send():
        for number in itertools.takewhile(lambda _: not done.wait(period_s), itertools.count()):
            server.send(Data.of(stream, Stamp(number), number))

    with PacedServer([stream], port, **{"udp_port": 0, "header": "hello"} | options) as server:
        done, thread = threading.Event(), threading.Thread(target=send)
        thread.start()
        try:
            yield server
        finally:
            done.set()
            thread.join()


@pytest.mark.parametrize("udp", [False, True])
def test_a_client_gets_every_frame_in_order(udp):
    with sending(configuration()) as server:
        client = Client("127.0.0.1", server.udp_port if udp else server.port, 7, udp=udp, for_s=60)
        frames = list(itertools.islice(client, 20))
    first = frames[0].stamp.second
    assert [(frame.stamp.second, frame.phasors[1]) for frame in frames] == [(n, n) for n in range(first, first + 20)]


def test_each_command_gets_its_answer_and_a_wrong_id_none():
    decoder = Decoder()

    def ask(*commands, until):
        connection.sendall(b"garbage" + b"".join(Command(*command).encode() for command in commands))
        frames = []
        while not any(isinstance(frame, until) for frame in frames):
            frames += decoder.feed(connection.recv(2**16))
        return frames

    with sending(configuration()) as server, socket.create_connection(("127.0.0.1", server.port), 60) as connection:
        asked = [
            (8, SEND_CFG2),
            (8, DATA_ON),
            (7, 99),
            (7, SEND_CFG1),
            (7, SEND_CFG3),
            (7, SEND_CFG2),
            (7, SEND_HEADER),
        ]
        *configurations, header = ask(*asked, until=Header)
        assert ([answer.number for answer in configurations], header.text) == ([1, 3, 2], "hello")
        ask((7, DATA_ON), until=Data)
        ask((7, DATA_OFF), (7, SEND_HEADER), until=Header)
        time.sleep(0.05)
        assert [type(frame) for frame in ask((7, SEND_HEADER), until=Header)] == [Header]


def test_a_client_that_does_not_read_misses_frames_and_holds_nobody_up():
    with sending(configuration(channels=3000), period_s=0.001) as server, socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(("127.0.0.1", server.port))
        stalled.sendall(Command(7, DATA_ON).encode())
        eventually(lambda: server.skipped)
        stamps = [frame.stamp.second for frame in itertools.islice(Client("127.0.0.1", server.port, 7, for_s=60), 10)]
        assert stamps == list(range(stamps[0], stamps[0] + 10))
        assert (
            max(peer.transport.get_write_buffer_size() for peer in list(server._peers.values())) < MOST_BACKLOG + 2**16
        )
        stalled.close()
        eventually(lambda: not server._peers)


def test_a_client_connects_again_and_learns_the_new_configuration():
    with sending(configuration()) as server:
        frames = iter(client := Client("127.0.0.1", server.port, 7, for_s=60))
        assert len(next(frames).phasors) == 2
    with sending(configuration(channels=5), server.port):
        assert next(len(frame.phasors) for frame in frames if len(frame.phasors) != 2) == 5
    assert client.connections == 2


def test_a_client_says_what_it_is_waiting_for():
    with sending(configuration()) as server:
        assert not list(client := Client("127.0.0.1", server.port, 3, for_s=0.3))
    assert "stream id; is it 3?" in client.problem
