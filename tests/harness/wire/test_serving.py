"""`gridrig serve` in a process of its own, as users run it. Nothing here depends on how fast the machine is."""

import itertools
import json
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import c104
import numpy as np
import pandas as pd
import pytest

import harness
from devices.c37118 import Client, Configuration, Data, Decoder, Phasor, Server, Stamp, Station
from tests.harness.scenarios import gridrig
from tests.masters import c104_master
from tests.outside import eventually, free_port
from tests.serving import served, started

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"
SCENARIO = """
name: live
grid: case14
duration_s: 600
load: {walk_percent: 0}
rtus: [{buses: all, scan_s: 0.5}]
pmus: [{buses: [1, 3], rate_hz: 30}]
estimators: {e: {every_s: 0.5}}
events: [{kind: link_outage, at_s: 0, device: pmu/3}]
expect: [{kind: voltage_error, below_pu: 0.1}]
"""


@pytest.mark.slow
def test_streams_are_published_over_tcp_and_udp_and_commands_are_refused_by_default(tmp_path):
    (tmp_path / "s.yaml").write_text(SCENARIO)
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        sink.settimeout(60)
        options = ("--port", 0, "--udp-to", f"127.0.0.1:{sink.getsockname()[1]}")
        with served(tmp_path / "s.yaml", tmp_path, *options) as (process, tcp, udp, port):
            decoder = Decoder()
            pushed = next(one for _ in range(99) for one in decoder.feed(sink.recv(2**16)) if isinstance(one, Data))
            together = next(iter(Client("127.0.0.1", tcp, for_s=60)))
            single = next(iter(Client("127.0.0.1", udp, 1001, udp=True, for_s=60)))
            for frame in (pushed, together, single):
                assert abs(frame.phasors[0]) * np.sqrt(3) / 135e3 == pytest.approx(1.045, abs=0.005)
            assert (together.status >> 14).tolist() == [0, 2]  # the second one's link is down

            address = f"127.0.0.1:{sink.getsockname()[1]}"
            sink.close()
            eventually(lambda: gridrig("listen", address, "--udp", "--for-s", 1.5).exit_code == 0)

            heard = gridrig("listen", f"127.0.0.1:{tcp}", "--for-s", 2, "--json", "--out", tmp_path / "heard.parquet")
            found = json.loads(heard.stdout)
            assert (found["rate_hz"], found["missing"], found["dropped"]) == (30, 0, 0)
            assert len(pd.read_parquet(tmp_path / "heard.parquet")) == found["data_frames"]

            with c104_master(port, pd.read_csv(tmp_path / "live.points.csv"), "rtu/1") as points:
                points["line/3", "C_DC_NA_1"].value = c104.Double.OFF
                assert not points["line/3", "C_DC_NA_1"].transmit(c104.Cot.ACTIVATION)
            taken = gridrig("serve", tmp_path / "s.yaml", "--port", tcp, "--out", tmp_path / "other")
            assert (taken.exit_code, "cannot listen on 127.0.0.1" in taken.stderr) == (2, True)
            process.terminate()
            process.wait(120)
    result = harness.load_result(tmp_path / "live")
    assert (len(result.incidents), result.summary["live"]["sent"] > 0) == (0, True)


@pytest.mark.slow
def test_the_example_estimator_closes_the_loop(tmp_path):
    port = free_port()
    with started(EXAMPLES / "external_estimator.py", "--rig-port", port, "--own-port", 0, "--for-s", 600) as estimator:
        answers = re.search(r"\d+", estimator.stdout.readline())[0]
        changes = (
            f"estimators.theirs.stream=127.0.0.1:{answers}",
            "estimators.theirs.timeout_s=3",
            "duration_s=6",
            "expect.0.from_s=0",
            "expect.0.gaps_at_most=0.9",
            "expect.1.from_s=0",
            "expect.1.at_least=0.1",
        )
        options = ("--port", port, "--udp-port", 0, "--wait", *(f"--set={change}" for change in changes))
        with served(EXAMPLES / "external.scenario.yaml", tmp_path, *options) as (process, *_):
            assert process.wait(120) == 0, process.stdout.read()
    errors = harness.load_result(tmp_path / "external").estimates.groupby("estimator").error_pu.median()
    assert 0.3 < errors["theirs"] / errors["ours"] < 3


def test_listen_says_why_nothing_comes():
    found = gridrig("listen", f"127.0.0.1:{free_port()}", "--for-s", 0.3)
    assert (found.exit_code, "refused" in found.stderr) == (1, True)


@pytest.mark.slow
def test_a_live_pmu_stands_in_for_a_simulated_one(tmp_path):
    def send():
        for tenth in itertools.count(time.time_ns() // 10**8):
            if done.wait(max(tenth / 10 - time.time(), 0)):
                return
            server.send(Data.of(device, Stamp.at(tenth * 10**8), 0.9 * 135e3 / np.sqrt(3)))

    device, done = Configuration(1, [Station("real", 1, [Phasor("bus/3/v")])], 10), threading.Event()
    with Server([device], 0) as server, ThreadPoolExecutor(1) as pool:
        sending = pool.submit(send)
        pmu = f"{{buses: [3], rate_hz: 10, measure: [bus/3/v], stream: '127.0.0.1:{server.port}', wait_ms: 1000}}"
        rest = "estimators: {e: {method: linear}}, record: {phasors: pmu/*}"
        (tmp_path / "s.yaml").write_text(f"{{name: live, grid: case14, duration_s: 3, pmus: [{pmu}], {rest}}}")
        try:
            with served(tmp_path / "s.yaml", tmp_path, "--port", 0) as (process, *_):
                assert process.wait(60) == 0, process.stdout.read()
        finally:
            done.set()
            sending.result()
    voltages = harness.load_result(tmp_path / "live").voltages.query("bus == 3").vm_pu.dropna()
    assert len(voltages)
    np.testing.assert_allclose(voltages, 0.9, atol=1e-6)
