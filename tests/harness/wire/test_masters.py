"""Other libraries' masters work a served grid. The rig runs in a time zone nine hours from UTC."""

import itertools
import signal
import time

import c104
import opendnp3
import pandapower.networks as pn
import pandas as pd
import pytest

import harness
from tests import metering, streams
from tests.masters import Dnp3Master, PlainMaster, Relay, c104_master, dnp3_channel, tagged_seconds, time_tag
from tests.outside import eventually
from tests.serving import served

pytestmark = pytest.mark.slow
SCENARIO = """
name: live
grid: case14
duration_s: 600
load: {walk_percent: 0}
rtus: [{buses: all, scan_s: 0.5}]
estimators: {e: {every_s: 0.5}}
events: [{kind: device_outage, at_s: 1, device: rtu/12}, {kind: link_outage, at_s: 1, device: rtu/13}]
addresses: theirs.csv
"""
THEIRS = "device,name,type,address,point,dnp3_address,dnp3_index,dnp3_scale\nrtu/1,,,200,,10,,\n"
THEIRS += "rtu/1,rtu/line/4/from/p,,,777,,90,0.01\nrtu/1,line/3,C_DC_NA_1,,888,,91,\n"


@pytest.fixture(scope="module")
def flows():
    before = metering.solve(net := pn.case14()).res_line.p_from_mw.copy()
    net.line.loc[3, "in_service"] = False
    return before, metering.solve(net).res_line.p_from_mw


@pytest.fixture
def rig(tmp_path):
    (tmp_path / "s.yaml").write_text(SCENARIO)
    (tmp_path / "theirs.csv").write_text(THEIRS)
    options = ("--port", 0, "--dnp3-port", 0, "--allow-control", "--wait")
    with served(tmp_path / "s.yaml", tmp_path, *options, TZ="JST-9") as (process, iec104, dnp3):

        def stop():
            process.send_signal(signal.SIGINT)
            assert process.wait(120) == 130
            assert "Traceback" not in process.stdout.read()
            return harness.load_result(tmp_path / "live")

        yield iec104, dnp3, pd.read_csv(tmp_path / "live.points.csv"), stop


def commands(result):
    return result.incidents.query("kind == 'command'").detail.tolist()


def assert_tshark_reads(capture, field, values):
    assert not streams.tshark(capture, "-Y", '_ws.malformed || _ws.expert.severity >= "Error"')
    assert not streams.tshark(capture, "-Y", '_ws.expert.severity == "Warning" && !dnp3.iin_abnormal')
    assert {int(value) for (found,) in streams.fields(capture, field, field) for value in found} >= values


def test_c104_interrogates_and_operates(rig, flows, tmp_path):
    (port, _, listed, stop), (before, after) = rig, flows
    with c104_master((relay := Relay(port)).port, listed, "rtu/1") as points:
        lines = [points[f"rtu/line/{line}/from/p", "M_ME_TF_1"] for line in (3, 4)]
        breaker, command = points["line/3", "M_DP_TB_1"], points["line/3", "C_DC_NA_1"]
        assert (lines[1].station.common_address, lines[1].io_address, command.io_address) == (200, 777, 888)
        assert [line.value for line in lines] == pytest.approx([before[3], before[4]], abs=1)
        eventually(lambda: breaker.value == c104.Double.ON)
        command.command_mode, command.value = c104.CommandMode.SELECT_AND_EXECUTE, c104.Double.OFF
        assert command.transmit(c104.Cot.ACTIVATION)
        eventually(lambda: breaker.value == c104.Double.OFF and abs(lines[0].value) < 1)
        eventually(lambda: lines[1].value == pytest.approx(after[4], abs=1))
    assert_tshark_reads(relay.capture(tmp_path / "c104.pcap", 2404), "iec60870_asdu.typeid", {3, 13, 31, 36, 46, 100})

    with PlainMaster((relay := Relay(port)).port) as master:
        began = time.time()
        scans = list(itertools.islice((unit for unit in master if unit.type == 36), 6 * 14))
        assert began - 600 < tagged_seconds(scans[-1].objects[1]) < time.time() + 1
        master.send(60, 6, 4, 40_001, b"\2" + time_tag(time.time()))
        units = master.until(lambda unit: unit.type == 60 and unit.cause != 7)
        assert [unit[:2] for unit in units if unit.station == 4 and unit.type != 36] == [(60, 7), (32, 3), (60, 10)]
        for station in (13, 14):
            master.send(46, 6, station, 30_001, b"\1")
            assert master.until(lambda unit: unit.type == 46)[-1].cause == 7 | 64
            master.send(100, 6, station, 0, b"\x14")
            answer = [unit for unit in master.until(lambda unit: unit[:2] == (100, 10)) if unit.cause == 20]
            assert {element[-1] & 0xC0 for unit in answer for element in unit.objects.values()} == {0xC0}
    assert_tshark_reads(relay.capture(tmp_path / "plain.pcap", 2404), "iec60870_asdu.typeid", {30, 32, 60})

    result = stop()
    assert (result.passed, "interrupted" in result.failures[0], len(result.estimates) > 0) == (False, True, True)
    assert commands(result) == ["a master opened line/3", "a master raised trafo/0/tap to 0"]
    counts = result.summary["live"]["iec104"]
    assert (counts["masters"], counts["obeyed"], counts["refused"]) == (2, 2, {"the RTU is off or cut off": 2})


def test_opendnp3_polls_and_operates(rig, flows, tmp_path):
    (_, port, listed, stop), (before, after) = rig, flows
    rows = listed.set_index(["device", "name", "type"])

    def index(device, name, kind):
        return int(rows.dnp3_index[device, name, kind])

    def flow(line):
        row = rows.loc["rtu/1", f"rtu/line/{line}/from/p", "M_ME_TF_1"]
        return master.latest("analog_input", row.dnp3_index).value * row.dnp3_scale

    with dnp3_channel((relay := Relay(port)).port) as channel:
        master, tapped, dead = (Dnp3Master(channel, address) for address in (10, 1004, 1013))
        eventually(lambda: master.is_ready and tapped.is_ready and dead.is_ready and flow(3))
        assert [flow(3), flow(4), master.latest("analog_input", 90).value / 100] == pytest.approx(
            before[[3, 4, 4]], abs=1
        )
        breaker = index("rtu/1", "line/3", "M_DP_TB_1")
        assert master.latest("binary_input", breaker)[:2] == (True, 1)
        began = time.time()
        assert master.command(91, code="TRIP") == "SUCCESS"
        eventually(lambda: flow(4) == pytest.approx(after[4], abs=1))
        opened = master.latest("binary_input", breaker)
        assert (opened[:2], began - 600 < opened.time_ms / 1e3 < time.time() + 1) == ((False, 1), True)
        assert tapped.command(index("rtu/3", "trafo/0/tap", "C_RC_NA_1"), "LATCH_OFF", selects=False) == "SUCCESS"
        eventually(lambda: tapped.latest("analog_input", index("rtu/3", "trafo/0/tap", "M_ST_TB_1")).value == -2)
        eventually(lambda: dead.latest("analog_input", 0).flags == 4)
        assert dead.command(0, code="TRIP") == "DOWNSTREAM_FAIL"
        master.wait_for(lambda: master.stack.ScanClasses(opendnp3.ClassField.AllClasses(), master))
        assert master.latest("binary_output", 91).flags == 1
    assert_tshark_reads(relay.capture(tmp_path / "dnp3.pcap", 20000), "dnp3.al.func", {0, 1, 3, 4, 5, 20, 129, 130})
    result = stop()
    assert commands(result) == ["a master opened line/3", "a master lowered trafo/0/tap to -2"]
    counts = result.summary["live"]["dnp3"]
    assert (counts["obeyed"], counts["refused"], counts["sent"] > 0) == (2, {"the RTU is off or cut off": 1}, True)
