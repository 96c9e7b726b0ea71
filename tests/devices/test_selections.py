"""A selection among several masters of both protocols."""

import socket
import struct
from contextlib import ExitStack

import pytest
from py1815 import FrameReader, link

from devices.dnp3.outstations import Outstations as Dnp3Outstations
from devices.iec104.outstations import Outstations as Iec104Outstations
from devices.selections import Selections
from tests.devices.outstations import POINTS, NotingControls
from tests.masters import PlainMaster
from tests.outside import eventually

SELECT, OPERATE, DIRECT, DELAY_MEASURE = 3, 4, 5, 23
NO_SELECT, FORMAT_ERROR, NOT_SUPPORTED, BLOCKED = 2, 3, 4, 17
LINE, TAP = 0, 1


class StepwiseMaster:
    """DNP3, one request at a time. opendnp3 cannot pause between a select and its operate."""

    def __init__(self, port, address):
        self.socket, self._address, self._number = socket.create_connection(("127.0.0.1", port), 60), address, 0

    def ask(self, function, *indices, last_status=0):
        """Each point's status."""
        blocks = b"".join(struct.pack("<BBBIIB", index, 0x81, 1, 0, 0, 0) for index in indices)
        objects = bytes([12, 1, 0x17, len(indices), *blocks[:-1], last_status]) if indices else b""
        self._number, frames = self._number + 1, FrameReader()
        request = bytes([0xC0 | self._number % 64, 0xC0 | self._number % 16, function]) + objects
        self.socket.sendall(link.build(0xC4, 1001, self._address, request))
        while chunk := self.socket.recv(4096):
            for frame in frames.feed(chunk):
                return list(frame.payload[20::12])
        raise ConnectionError("the outstation hung up")


@pytest.fixture
def controls():
    return NotingControls()


@pytest.fixture
def masters(controls):
    with ExitStack() as stack:
        iec104 = stack.enter_context(Iec104Outstations(POINTS, "127.0.0.1", 0, controls, 12))
        dnp3 = stack.enter_context(Dnp3Outstations(POINTS, "127.0.0.1", 0, controls))
        first, second = (StepwiseMaster(dnp3.port, address) for address in (1, 2))
        stack.enter_context(first.socket)
        stack.enter_context(second.socket)
        yield stack.enter_context(PlainMaster(iec104.port)), first, second


def confirmed(master, qualifier, cause=6):
    master.send(46, cause, 1, 30_001, bytes([qualifier]))
    return master.until(lambda unit: unit.type == 46 and unit.cause & 63 == cause + 1)[-1].cause == cause + 1


@pytest.mark.parametrize(("qualifier", "cause"), [(0x01, 6), (0x81, 8)])
def test_an_iec104_selection_holds_off_dnp3_until_it_is_executed_or_cancelled(masters, controls, qualifier, cause):
    iec104, dnp3, _ = masters
    assert confirmed(iec104, 0x81)
    assert [dnp3.ask(function, LINE) for function in (SELECT, OPERATE, DIRECT)] == [[BLOCKED], [NO_SELECT], [BLOCKED]]
    assert (dnp3.ask(DIRECT, TAP), controls.obeyed) == ([0], [(1, "tap", False)])
    assert confirmed(iec104, qualifier, cause)
    assert dnp3.ask(DIRECT, LINE) == [0]


@pytest.mark.parametrize("end", ["operate", "another request", "another select", "hanging up"])
def test_a_dnp3_selection_holds_off_all_others_until_it_ends(masters, controls, end):
    iec104, first, second = masters
    assert first.ask(SELECT, LINE) == [0]
    assert second.ask(SELECT, LINE) == second.ask(DIRECT, LINE) == [BLOCKED]
    assert (confirmed(iec104, 0x81), confirmed(iec104, 0x01), controls.obeyed) == (False, False, [])
    if end == "hanging up":
        first.socket.close()
    else:
        first.ask(*{"operate": (OPERATE, LINE), "another select": (SELECT, TAP)}.get(end, (DELAY_MEASURE,)))
    eventually(lambda: confirmed(iec104, 0x81))
    assert controls.obeyed == [(1, "line", False)] * (end == "operate")


@pytest.mark.parametrize(("index", "status", "refusal"), [(99, 0, NOT_SUPPORTED), (TAP, 1, FORMAT_ERROR)])
def test_a_partly_refused_select_selects_nothing(masters, controls, index, status, refusal):
    _, first, second = masters
    assert first.ask(SELECT, LINE, index, last_status=status) == [0, refusal]
    assert second.ask(SELECT, LINE) == [0]
    second.ask(DELAY_MEASURE)
    assert (first.ask(OPERATE, LINE, index, last_status=status), controls.obeyed) == ([NO_SELECT] * 2, [])
    assert first.ask(SELECT, LINE, TAP) == first.ask(OPERATE, LINE, TAP) == [0, 0]


def test_a_selection_that_has_run_out_passes_to_another_master():
    selections, first, second = Selections(), object(), object()
    assert (selections.take("line", first, 0), selections.take("line", second, 600)) == (True, True)
    selections.release(first)
    assert (selections.holds_off("line", first), selections.holds_off("line", second)) == (True, False)
