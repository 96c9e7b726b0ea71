"""The outstations' behaviour, to opendnp3's master."""

import opendnp3
import pytest

from devices.dnp3.outstations import Outstations
from devices.telecontrol import MOST_SCANS_WAITING, Refusal
from tests.devices.outstations import POINTS, STAMP_S, NotingControls, scan, status
from tests.masters import Dnp3Master, dnp3_channel
from tests.outside import eventually

ONLINE, RESTART, COMM_LOST, OVER_RANGE = 1, 2, 4, 32
EVENT_CLASSES = [opendnp3.Header.AllObjects(60, variation) for variation in (2, 3, 4)]


@pytest.fixture
def controls():
    return NotingControls()


@pytest.fixture
def rig(controls):
    with Outstations(POINTS, "127.0.0.1", 0, controls) as outstations:
        yield outstations


@pytest.fixture
def masters(rig):
    with dnp3_channel(rig.port) as channel:
        masters = {station: Dnp3Master(channel, 1000 + station) for station in (1, 2)}
        eventually(lambda: all(master.is_ready for master in masters.values()))
        yield masters


def test_an_integrity_poll_gives_every_point_and_changes_then_come_unsolicited(rig, masters):
    master = masters[2]
    assert (len(master.readings), len(masters[1].readings)) == (504, 6)
    assert {reading.flags for (reading,) in master.readings.values()} == {RESTART}
    rig.report(0, status(2, 1, -3) + scan(2, -7.5))
    eventually(lambda: rig.counts.sent == 502)
    eventually(lambda: master.latest("analog_input", 499).flags == ONLINE)
    assert [master.latest("analog_input", n).value for n in range(501)] == [*range(-7500, 492_500, 1000), -3]
    assert master.latest("analog_input", 0) == (-7500, ONLINE, STAMP_S * 1000, "Group32Var3")
    assert master.latest("binary_input", 0) == (True, ONLINE, STAMP_S * 1000, "Group2Var2")
    rig.report(0, status(2, 1, -3, cut_off=True) + scan(2, 3e6)[:1] + scan(2, 1, overflow=True)[1:2])
    eventually(lambda: master.latest("analog_input", 1).flags == ONLINE | OVER_RANGE)
    assert master.latest("analog_input", 0)[:2] == (2**31 - 1, ONLINE | OVER_RANGE)
    assert (master.latest("binary_input", 0)[:2], masters[1].latest("binary_input", 0).flags) == (
        (True, COMM_LOST),
        RESTART,
    )


def test_a_form_without_flags_is_used_only_for_good_values(rig, masters):
    def variations():
        headers = [opendnp3.Header.Range16(30, 3, 0, 1), opendnp3.Header.AllObjects(1, 1)]
        master.wait_for(lambda: master.stack.Scan(headers, master))
        return master.latest("analog_input", 1)[::3], master.latest("binary_input", 0)[::3]

    master = masters[1]
    assert variations() == ((0, "Group30Var1"), (False, "Group1Var2"))
    rig.report(0, status(1, 1, 0) + scan(1, 2))
    eventually(lambda: rig.counts.sent == 4)
    assert variations() == ((3000, "Group30Var3"), (True, "Group1Var1"))


def test_events_wait_for_a_poll_and_an_overflow_is_flagged_and_counted(rig, masters):
    master, scans = masters[2], MOST_SCANS_WAITING + 2
    master.wait_for(
        lambda: master.stack.PerformFunction("off", opendnp3.FunctionCode.DISABLE_UNSOLICITED, EVENT_CLASSES)
    )
    for number in range(scans):
        rig.report(0, status(2, number % 2, 0)[:1] + scan(2, 1000 * number))
    eventually(lambda: rig.counts.waiting + rig.counts.lost == 501 * scans)
    assert (rig.counts.sent, master.overflowed) == (0, False)
    while rig.counts.waiting:
        master.wait_for(lambda: master.stack.ScanClasses(opendnp3.ClassField.AllEventClasses(), master))
    events = {key: [one.value for one in readings if one.time_ms] for key, readings in master.readings.items()}
    assert events["binary_input", 0] == [False, True] * (scans // 2)
    assert events["analog_input", 499][-1] == 1e6 * (scans - 1) + 499_000
    assert (master.overflowed, rig.counts.lost > 0) == (True, True)
    assert sum(map(len, events.values())) == rig.counts.sent == 501 * scans - rig.counts.lost


def test_events_outlast_the_connection(rig):
    with dnp3_channel(rig.port) as channel:
        master = Dnp3Master(channel, 1001)
        eventually(lambda: master.is_ready)
    rig.report(0, status(1, 0, 0) + status(2, 0, 0))
    eventually(lambda: rig.counts.unheard == 2)
    with dnp3_channel(rig.port) as channel:
        master = Dnp3Master(channel, 1001)
        eventually(lambda: rig.counts.sent == 2 and master.is_ready)
    assert master.readings["binary_input", 0][0] == (False, ONLINE, STAMP_S * 1000, "Group2Var2")


def test_commands(rig, masters, controls):
    master = masters[2]
    assert master.command(0, code="TRIP") == master.command(1, "LATCH_ON", selects=False) == "SUCCESS"
    assert master.command(2, code="TRIP") == master.command(0, "PULSE_OFF") == "NOT_SUPPORTED"
    controls.needs_select = True
    assert (master.command(0, code="CLOSE", selects=False), master.command(0, code="CLOSE")) == ("NO_SELECT", "SUCCESS")
    controls.refuses = Refusal.NOT_ALLOWED
    assert master.command(0, code="TRIP") == "NOT_AUTHORIZED"
    assert controls.obeyed == [(2, "line", False), (2, "tap", True), (2, "line", True)]
    assert (rig.counts.obeyed, rig.counts.refused.total()) == (3, 4)
