"""Live mode."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pandas as pd

import harness
from devices.c37118 import Client
from devices.filters import ReportFilter
from tests.masters import Dnp3Master, PlainMaster, Relay, dnp3_channel, tagged_seconds
from tests.outside import eventually
from tests.serving import served

_SCENARIO = f"""
name: live
grid: case118
duration_s: 60
pmus: [{{buses: {list(range(100))}, rate_hz: 60}}]
estimators: {{fast: {{method: linear}}}}
"""


def serving():
    """`gridrig serve` with 100 PMUs at 60 frames a second on IEEE 118 and `linear` on each frame, to four TCP
    clients in another process for 60 s. A client's lag is its decoded frame's time less the stamp and the filter's
    delay. The targets are no frame lost, and 16.7 ms at the 99th percentile."""
    with tempfile.TemporaryDirectory() as name:
        (path := Path(name) / "s.yaml").write_text(_SCENARIO)
        with served(path, name, "--port", 0, "--wait") as (process, port, _), ThreadPoolExecutor(4) as pool:
            clients = [Client("127.0.0.1", port) for _ in range(4)]
            heard = [
                pool.submit(lambda client=client: [(one.time_ns, time.time_ns()) for one in client])
                for client in clients
            ]
            process.wait()
            for client in clients:
                client.close()
        live = harness.load_result(Path(name) / "live").summary["live"]
    delay_ns = ReportFilter(60, 60, "P").delay_ns
    due = int((60 - delay_ns / 1e9) * 60) + 1
    yield "Measured by", "Frames", "Lost", "Lag: median (ms)", "99th percentile", "Largest"
    yield "The rig", f"{live['sent']:,}", 4 * due - live["sent"], *(f"{lag:.2f}" for lag in live["lag_ms"].values())
    for number, listening in enumerate(heard, 1):
        stamps, arrivals = np.transpose(listening.result())
        lags = np.percentile(arrivals - stamps - delay_ns, [50, 99, 100]) / 1e6
        yield f"Client {number}", f"{len(stamps):,}", due - len(set(stamps)), *(f"{lag:.2f}" for lag in lags)


def telecontrol():
    """`gridrig serve` with an RTU at every bus and a scan of 2 s for 60 s, to one master in another process whose
    acknowledgements take 20 ms. The master counts the measurements that it gets. Over DNP3 it is opendnp3, with
    unsolicited reports and a connection for each 100 outstations, and the 60 s begin when it has started them all. The
    target is nothing lost."""
    yield "Grid", "Protocol", "Points", "Measurements due", "Received", "Counted lost", "Still waiting", "Flagged"
    for grid, k in (("case300", 12), ("case1354pegase", 12), ("case1354pegase", 64)):
        yield grid, f"IEC 104, k = {k}", *_scanned(grid, "iec104", 0, _over_iec104, "--iec104-k", k)
    yield "case1354pegase", "DNP3", *_scanned("case1354pegase", "dnp3", 30, _over_dnp3, "--dnp3-port", 0)


def _scanned(grid, protocol, start_up_s, listen, *options):
    with tempfile.TemporaryDirectory() as name:
        devices = "rtus: [{buses: all, scan_s: 2}], estimators: {e: {every_s: 30}}"
        (path := Path(name) / "s.yaml").write_text(
            f"{{name: live, grid: {grid}, duration_s: {start_up_s + 60}, {devices}}}"
        )
        with served(path, name, "--port", 0, "--wait", *options) as (process, *ports):
            points = pd.read_csv(Path(name) / "live.points.csv")
            ready_s, stamps_s, flagged = listen(ports[-1], points, process)
            process.wait()
        live = harness.load_result(Path(name) / "live").summary["live"]
    assert ready_s < live["start_s"] + start_up_s, "the master took too long to start"
    received = np.count_nonzero(np.array(stamps_s) >= live["start_s"] + start_up_s)
    counts = (
        len(points),
        30 * sum(points.type == "M_ME_TF_1"),
        received,
        live[protocol]["lost"],
        live[protocol]["waiting"],
    )
    return *(f"{count:,}" for count in counts), "yes" if flagged else "no"


def _over_iec104(port, points, process):
    stamps_s, flagged = [], False
    with PlainMaster(Relay(port, 0.02).port) as master, suppress(ConnectionError):
        ready_s = time.time()
        for unit in master:
            elements = list(unit.objects.values())
            stamps_s += [tagged_seconds(elements[0])] * len(elements) * (unit.type == 36)
            flagged |= unit.type == 30 and elements[0][0] == 1
    return ready_s, stamps_s, flagged


def _over_dnp3(port, points, process):
    measured = points[points.type == "M_ME_TF_1"].astype({"dnp3_address": int, "dnp3_index": int})
    addresses, masters, relays = sorted(set(measured.dnp3_address)), {}, []
    with ExitStack() as stack:
        for first in range(0, len(addresses), 100):  # with all on one, opendnp3 takes a minute to start them
            relays.append(Relay(port))
            channel = stack.enter_context(dnp3_channel(relays[-1].port))
            masters |= {address: Dnp3Master(channel, address) for address in addresses[first : first + 100]}
        eventually(lambda: all(master.is_ready for master in masters.values()))
        ready_s = time.time()
        for relay in relays:
            relay.delay_s = 0.02
        process.wait()
    histories = (masters[row.dnp3_address].readings["analog_input", row.dnp3_index] for row in measured.itertuples())
    stamps_s = [time_ms / 1e3 for history in histories for time_ms in {reading.time_ms for reading in history}]
    return ready_s, stamps_s, any(master.overflowed for master in masters.values())


TABLES = [serving, telecontrol]
