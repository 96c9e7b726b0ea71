"""The rig as a federate: in HELICS itself, and under a scripted federation that can misbehave."""

import copy
import json
import random
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import harness
from harness.running.rig import assemble
from harness.running.simulation import run_rig
from harness.wire.federation import Federation
from tests import metering
from tests.harness.scenarios import IDEAL, case14, gridrig, small

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"
INPUTS = {"loads": {"load/10": "power"}, "breakers": {"line/3": "breaker"}}
TRUE = metering.true_voltage(metering.solved("case14"))
RIGHT = [1, *abs(TRUE), *np.angle(TRUE, deg=True)]


class Scripted:
    """It publishes what `script` says at its times, and what `answer` makes of each snapshot's number."""

    def __init__(self, script=(), answer=lambda number: None, delay_ns=1):
        self._script = [(round(time_s * 1e9), key, values) for time_s, key, values in script]
        self._answer, self._delay_ns, self._now_ns, self.heard = answer, delay_ns, 0, []

    def start(self, texts):
        self.texts = texts

    def publish(self, key, values):
        self.heard.append((self._now_ns, key, values))
        if key == "gridrig/e/snapshot" and (answer := self._answer(int(values[0]))):
            self._script.append((self._now_ns + self._delay_ns, "estimate", answer))

    def request(self, time_ns):
        self._now_ns = min([time_ns, *(due_ns for due_ns, _, _ in self._script)])
        return self._now_ns

    def updates(self):
        due = [entry for entry in self._script if entry[0] <= self._now_ns]
        self._script = [entry for entry in self._script if entry not in due]
        return [(key, values) for _, key, values in due]

    def last(self, part):
        return [values for _, key, values in self.heard if key == f"gridrig/e/{part}"][-1]


def federated(federate, **changes):
    rig = assemble(small(**{"duration_s": 3} | changes), mode="federate")
    federation = Federation("gridrig", rig.env, rig.grid.layout, rig.centre, rig.grid_inputs)
    federation.join(federate)
    return run_rig(rig, None, pacer=federation)


def test_it_takes_loads_and_switching_and_publishes_what_follows():
    script = [(0.5, "power", [30.0, 9.0]), (1.5, "breaker", [0.0])]
    result = federated(federate := Scripted(script), helics=INPUTS, rtus=[IDEAL | {"scan_s": 1}])
    layout = json.loads(federate.texts["gridrig/e/layout"])
    readings = pd.Series(federate.last("real"), layout["measurements"]["name"])
    assert readings[["rtu/bus/13/p", "rtu/bus/13/q", "rtu/line/3/from/p"]].tolist() == pytest.approx(
        [30, 9, 0], abs=0.02
    )
    assert dict(zip(layout["status"], federate.last("status"), strict=True))["line/3"] == 0
    net = copy.deepcopy(case14())
    net.load.loc[10, ["p_mw", "q_mvar"]], net.line.loc[3, "in_service"] = (30, 9), False
    np.testing.assert_allclose(federate.last("vm_pu"), metering.solve(net).res_bus.vm_pu, atol=5e-4)
    sent = [(time_ns / 1e9, *values) for time_ns, key, values in federate.heard if key.endswith("/snapshot")]
    assert sent == [(0.1, 1, 0.1), (1.1, 2, 1.1), (2.1, 3, 2.1)]

    late = federated(
        Scripted([(time_s + 1e-9, *rest) for time_s, *rest in script]), helics=INPUTS, rtus=[IDEAL | {"scan_s": 1}]
    )
    for table in ("estimates", "incidents"):
        pd.testing.assert_frame_equal(getattr(late, table), getattr(result, table), check_exact=True)


@pytest.mark.parametrize(
    ("key", "values", "message"),
    [
        ("power", [30.0], "two finite numbers"),
        ("power", [np.nan, 0.0], "two finite numbers"),
        ("breaker", [0.5], "0 or 1"),
        ("estimate", [99.0, *RIGHT], "the number of its snapshot"),
    ],
)
def test_an_input_that_makes_no_sense_stops_the_run(key, values, message):
    result = federated(Scripted([(1, key, values)]), helics=INPUTS, estimators={"e": {"federate": "estimate"}})
    assert (result.passed, result.summary["simulated_s"] < 1.1) == (False, True)
    assert f"{key} was published as" in result.failures[0]
    assert message in result.failures[0]


@pytest.mark.parametrize(
    ("answer", "delay_s", "outcome", "bad"),
    [
        (RIGHT, 0.2, "complete", 0),
        ([*RIGHT, 0, 5], 0.2, "complete", 2),
        (RIGHT, 0.6, "no_answer", 0),
        ([], 0.2, "not_converged", 0),
        (RIGHT[1:], 0.2, "nonsense", 0),
        ([*RIGHT, 999], 0.2, "nonsense", 0),
        ([1, *[135.0] * 28], 0.2, "nonsense", 0),
    ],
)
def test_another_federates_estimate_is_judged_as_any(answer, delay_s, outcome, bad):
    federate = Scripted(answer=lambda number: [number, *answer], delay_ns=round(delay_s * 1e9))
    expect = [{"kind": "voltage_error", "below_pu": 1e-5}]
    result = federated(federate, estimators={"e": {"federate": "estimate", "timeout_s": 0.5}}, expect=expect)
    assert (result.estimates.outcome.tolist(), set(result.estimates.bad)) == ([outcome] * 3, {bad})
    assert result.passed == (outcome == "complete")
    if outcome != "no_answer":
        np.testing.assert_allclose(result.estimates.time_s, [0.3, 1.3, 2.3], atol=1e-5)


def test_inputs_need_the_federation_and_permission():
    scenario = EXAMPLES / "federation.scenario.yaml"
    with pytest.raises(harness.ScenarioError, match=r"(?s)helics.loads: .*theirs.federate: .*use gridrig federate"):
        harness.run(scenario)
    refused = gridrig("federate", scenario)
    assert (refused.exit_code, "--allow-control" in refused.stderr) == (2, True)


def free_ports(count=20):
    """The first of a run. HELICS takes ports above its broker's, so they lie below those that the system hands out."""
    while True:
        with ExitStack() as stack, suppress(OSError):
            first = random.randrange(24_000, 32_000)
            for port in range(first, first + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return first


@pytest.mark.slow
def test_the_example_gives_the_same_tables_twice(tmp_path):
    for name in "ab":
        command = [sys.executable, EXAMPLES / "federation.py", "--port", str(free_ports()), "--out", tmp_path / name]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stdout + done.stderr
    tables = [path.name for path in tmp_path.glob("a/federation/*.parquet")]
    assert {"estimates.parquet", "voltages.parquet", "incidents.parquet"} <= set(tables)
    for table in tables:
        pd.testing.assert_frame_equal(
            *(pd.read_parquet(tmp_path / name / "federation" / table) for name in "ab"), check_exact=True
        )
    result = harness.load_result(tmp_path / "a" / "federation")
    errors = result.estimates.groupby("estimator").error_pu.agg(list)
    np.testing.assert_allclose(errors.theirs, errors.ours, atol=1e-6)
    assert "a federate opened line/3" in result.incidents.detail.tolist()
    true = result.voltages.query("bus == 13 and estimator == 'ours'").true_vm_pu
    assert (len(true), true.is_monotonic_decreasing, true.nunique()) == (12, True, 12)  # as the load ramps


@pytest.mark.slow
def test_a_publication_that_nobody_makes_is_an_error(tmp_path):
    start = "import helics, sys; helics.helicsCreateBroker('zmq', '', sys.argv[1]); print(flush=True); input()"
    options = f"--federates=1 --local_interface=tcp://127.0.0.1 --port={(port := free_ports())}"
    with subprocess.Popen(
        [sys.executable, "-c", start, options], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as broker:
        try:
            broker.stdout.readline()
            joining = [
                "federate",
                EXAMPLES / "federation.scenario.yaml",
                "--broker",
                f"127.0.0.1:{port}",
                "--allow-control",
            ]
            done = subprocess.run(
                [sys.executable, "-m", "harness", *joining], cwd=tmp_path, capture_output=True, text=True, timeout=600
            )
        finally:
            broker.kill()
    assert (done.returncode, "It needs the publications town/power" in done.stderr) == (2, True), done.stderr
