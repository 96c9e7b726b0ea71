"""The outstations' behaviour, message by message."""

import struct
import time

import pytest

from devices.iec104.outstations import Outstations
from devices.telecontrol import MOST_SCANS_WAITING, Refusal
from tests.devices.outstations import POINTS, STAMP_S, NotingControls, scan, status
from tests.masters import PlainMaster, tagged_seconds, time_tag
from tests.outside import eventually

NEGATIVE, TEST, SELECT, OFF, ON = 64, 128, 128, 1, 2


@pytest.fixture
def controls():
    return NotingControls()


@pytest.fixture
def rig(controls):
    with Outstations(POINTS, "127.0.0.1", 0, controls, 12) as outstations:
        yield outstations


@pytest.fixture
def master(rig):
    with PlainMaster(rig.port) as master:
        assert next(iter(master)).objects[50_001][0] == 0
        yield master


def answers(master, *request):
    """The causes under which a request comes back, up to a later test command."""
    master.send(*request)
    units = master.until(lambda unit: unit.type == request[0])
    master.send(107, 6, 1, 0, bytes(9))
    return [unit.cause for unit in units + master.until(lambda unit: unit.type == 107) if unit.type == request[0]]


def interrogated(master, station, group=20, stations=1):
    master.send(100, 6, station, 0, bytes([group]))
    return [unit for _ in range(stations) for unit in master.until(lambda unit: unit[:2] == (100, 10))]


def objects(units, cause):
    chosen = [unit for unit in units if unit.cause == cause]
    return {(unit.station, address): (unit.type, one) for unit in chosen for address, one in unit.objects.items()}


def test_values_are_invalid_until_they_come_and_when_their_rtu_is_cut_off(rig, master):
    def qualities():
        found = objects(interrogated(master, 1), 20)
        return [found[1, address][1][-1] for address in (1, 10_001, 20_001)]

    assert qualities() == [0x80] * 3
    rig.report(0, status(1, 1, -3) + scan(1, 7.5))
    sent = objects(master.until(lambda unit: unit.type == 36), 3)
    assert (sent[1, 2][1][:5], sent[1, 10_001][1][0], sent[1, 20_001][1][:2]) == (
        struct.pack("<fB", 8.5, 0),
        ON,
        b"\x7d\0",
    )
    assert {tagged_seconds(element) for _, element in sent.values()} == {STAMP_S}
    assert qualities() == [0, ON, 0]
    rig.report(0, status(1, 1, 99, cut_off=True) + scan(1, 7.5, cut_off=True))
    master.until(lambda unit: unit.type == 36)
    assert qualities() == [0xC0, 0xC0 | ON, 0xC1]


def test_interrogation_by_station_group_and_broadcast(master):
    everything = interrogated(master, 0xFFFF, stations=2)
    wanted = {(point.station, point.address) for point in POINTS if point.kind.startswith("M_")}
    assert objects(everything, 20).keys() == wanted
    assert {kind for kind, _ in objects(everything, 20).values()} == {1, 3, 5, 13}
    for station in (1, 2):
        causes = [unit.cause for unit in everything if unit.station == station]
        assert causes == [7, *[20] * (len(causes) - 2), 10]
    assert objects(interrogated(master, 2), 20).keys() == {key for key in wanted if key[0] == 2}
    by_group = [sorted(objects(interrogated(master, 1, group), group)) for group in (21, 22, 23, 36)]
    assert by_group == [[(1, 1), (1, 2)], [(1, 10_001)], [(1, 20_001)], []]


@pytest.mark.parametrize(
    ("request_", "causes"),
    [
        ((45, 6, 1, 30_001, b"\1"), [44 | NEGATIVE]),
        ((46, 3, 1, 30_001, b"\1"), [45 | NEGATIVE]),
        ((46, 6 | NEGATIVE, 1, 30_001, b"\1"), [45 | NEGATIVE]),
        ((46, 6, 3, 30_001, b"\1"), [46 | NEGATIVE]),
        ((46, 6, 0xFFFF, 30_001, b"\1"), [46 | NEGATIVE]),
        ((46, 6, 1, 10_001, b"\1"), [47 | NEGATIVE]),
        ((47, 6, 1, 30_001, b"\1"), [47 | NEGATIVE]),
        ((46, 6, 1, 30_001, b"\0"), [7 | NEGATIVE]),
        ((46, 6, 1, 30_001, b"\3"), [7 | NEGATIVE]),
        ((46, 6, 1, 30_001, b""), [7 | NEGATIVE]),
        ((46, 6, 1, 30_001, b"\1", 2), [7 | NEGATIVE]),
        ((46, 8, 1, 30_001, b"\1"), [9 | NEGATIVE]),
        ((46, 6 | TEST, 1, 30_001, b"\1"), [7 | TEST, 10 | TEST]),
        ((46, 6, 1, 30_001, b"\x81"), [7]),
        ((59, 6, 1, 30_001, b"\1" + time_tag(STAMP_S)), [7 | NEGATIVE]),
        ((59, 6, 1, 30_001, b"\1" + bytes(7)), [7 | NEGATIVE]),
        ((100, 6, 1, 0, b"\5"), [7 | NEGATIVE]),
        ((100, 8, 1, 0, b"\x14"), [9 | NEGATIVE]),
        ((101, 6, 1, 0, b"\5"), [7, 10]),
        ((103, 6, 1, 0, time_tag(STAMP_S)), [7]),
    ],
    ids=str,
)
def test_what_is_no_command_to_operate_moves_nothing(request_, causes, master, controls):
    assert (answers(master, *request_), controls.obeyed) == (causes, [])


def test_one_point_can_be_read(rig, master):
    rig.report(0, scan(1, 4))
    master.until(lambda unit: unit.type == 36)
    master.send(102, 5, 1, 2)
    assert next(iter(master)) == (13, 5, 1, {2: struct.pack("<fB", 5, 0)})


@pytest.mark.parametrize(
    ("kind", "address", "name"), [(46, 30_001, "line"), (59, 30_001, "line"), (47, 40_001, "tap"), (60, 40_001, "tap")]
)
@pytest.mark.parametrize("selects", [False, True])
def test_a_command_is_confirmed_obeyed_and_terminated(kind, address, name, selects, master, controls):
    tag = time_tag(time.time()) * (kind > 50)
    if selects:
        assert answers(master, kind, 6, 2, address, bytes([SELECT | ON]) + tag) == [7]
    master.send(kind, 6, 2, address, bytes([ON]) + tag)
    assert [unit.cause for unit in master.until(lambda unit: unit.cause & 63 == 10)] == [7, 10]
    assert controls.obeyed == [(2, name, True)]


def test_a_selection_binds_until_it_is_used_cancelled_or_old(rig, master, controls, monkeypatch):
    def command(sender, cause, element):
        return answers(sender, 46, cause, 1, 30_001, bytes([element]))[0]

    refused, controls.needs_select = 7 | NEGATIVE, True
    assert command(master, 6, OFF) == refused
    assert [command(master, *step) for step in ((6, SELECT | OFF), (6, ON), (6, OFF))] == [7, refused, refused]
    assert [command(master, *step) for step in ((6, SELECT | OFF), (8, SELECT | OFF), (6, OFF))] == [7, 9, refused]
    controls.needs_select = False
    with PlainMaster(rig.port) as other:
        assert command(other, 6, SELECT | ON) == 7
        assert [command(master, *step) for step in ((6, SELECT | OFF), (6, OFF), (8, ON))] == [refused, refused, 73]
    monkeypatch.setattr("devices.iec104.stations.SELECT_TIMEOUT_S", 0)
    eventually(lambda: command(master, 6, SELECT | OFF) == 7)
    assert (command(master, 6, OFF), controls.obeyed) == (refused, [])


def test_the_grids_refusal_reaches_the_master_and_is_counted(rig, master, controls):
    controls.refuses = Refusal.CUT_OFF
    assert answers(master, 46, 6, 1, 30_001, bytes([SELECT | OFF])) == [7 | NEGATIVE]
    controls.refuses, controls.fails = None, Refusal.CUT_OFF
    master.send(46, 6, 1, 30_001, bytes([OFF]))
    assert [unit.cause for unit in master.until(lambda unit: unit.cause & 63 == 10)] == [7, 10 | NEGATIVE]
    assert (rig.counts.obeyed, rig.counts.refused) == (0, {Refusal.CUT_OFF.value: 2})


def test_a_link_that_is_not_started_is_not_obeyed(rig, controls):
    with PlainMaster(rig.port, starts=False) as master:
        master.send(46, 6, 1, 30_001, bytes([OFF]))
        assert (list(master), controls.obeyed) == ([], [])


def test_a_slow_master_loses_only_old_scans_which_is_flagged_and_counted(rig, master):
    scans = 3 * MOST_SCANS_WAITING
    for number in range(scans):
        rig.report(0, status(2, number % 2, 0)[:1] + scan(2, 1000 * number))
    eventually(lambda: rig.counts.sent + rig.counts.lost + rig.counts.waiting == 501 * scans)
    units = master.until(lambda unit: unit.type == 30 and unit.objects[50_001][0] == 0)
    master.acknowledge()
    eventually(lambda: not rig.counts.waiting)
    assert [unit.objects[50_001][0] for unit in units if unit.type == 30] == [1, 0]
    assert [unit.objects[10_001][0] for unit in units if unit.type == 31] == [OFF, ON] * (scans // 2)
    flows = [struct.unpack_from("<f", one)[0] for unit in units if unit.type == 36 for one in unit.objects.values()]
    assert (flows == sorted(flows), flows[-1]) == (True, 1000 * (scans - 1) + 499)
    assert (rig.counts.sent, rig.counts.lost) == (len(flows) + scans, 500 * scans - len(flows))
    assert rig.counts.lost > 0


def test_values_wait_while_a_link_is_stopped_and_are_counted_when_it_breaks(rig):
    rig.report(0, scan(1, 0))
    eventually(lambda: rig.counts.unheard == 2)
    with PlainMaster(rig.port) as master:
        next(iter(master))
        master.control(0x13)
        eventually(lambda: not any(link._connection.is_enabled for link in rig._links))
        rig.report(0, scan(1, 5))
        eventually(lambda: rig.counts.waiting == 2)
        master.control(0x07)
        assert len(next(iter(master)).objects) == 2
        master.acknowledge()
        rig.report(0, scan(2, 0))
        eventually(lambda: (rig.counts.sent, rig.counts.waiting) == (2, 500))
    eventually(lambda: (rig.counts.lost, rig.counts.waiting) == (500, 0))
