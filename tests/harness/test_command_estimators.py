"""Estimators that are programs of their own."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandapower.networks as pn
import pytest

import harness
from harness.campaigns.job_inputs import JobInputs
from tests.harness.scenarios import gridrig, small
from tests.outside import eventually, tool
from tests.serving import started

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="looks for processes in /proc")
EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
PROGRAM = """
import os, subprocess, sys, time
apart = subprocess.Popen(["sleep", "600"], start_new_session=True, env={})
orphan = subprocess.check_output("sleep 600 > /dev/null & echo $!", shell=True, start_new_session=True)
print(os.getpid(), subprocess.Popen(["sleep", "600"]).pid, apart.pid, int(orphan), file=open("pids", "a"), flush=True)
def answer(*lines):
    print(f"answer {number}", *lines, "end", sep="\\n", flush=True)
for line in sys.stdin:
    print(line, end="", file=open("heard", "a"))
    keyword, *words = line.split()
    if keyword == "snapshot":
        number = int(words[0])
    elif keyword == "start_va_rad":
        flat = ["vm_pu" + " 1" * len(words), "va_rad" + " 0" * len(words)]
        print("about to", number, file=sys.stderr, flush=True)
        if number in FAILS_AT:
            MISDEED
        else:
            answer(*flat)
"""


def program(folder, misdeed="pass", fails_at=(2,), **keys):
    (folder / "e.py").write_text(
        textwrap.dedent(PROGRAM).replace("MISDEED", misdeed).replace("FAILS_AT", repr(fails_at))
    )
    return {"command": [sys.executable, "-I", "-S", "e.py"], **keys}


def run(estimator, **changes):
    return harness.run(small(**{"duration_s": 3, "estimators": {"e": estimator}} | changes), allow_code=True)


def survivors(folder):
    def is_alive(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    return [pid for pid in (folder / "pids").read_text().split() if is_alive(pid)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def in_c(tmp_path_factory):
    built = tmp_path_factory.mktemp("c") / "wls"
    flags = ["-std=c11", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([tool("gcc"), *flags, "-o", built, EXAMPLES / "wls.c", "-lm"], check=True)
    return built


def test_one_process_hears_the_model_when_it_changes_and_leaves_nothing_behind(folder):
    result = run(
        program(folder, fails_at=()), duration_s=4, events=[{"kind": "trip", "at_s": 1.5, "element": "line/3"}]
    )
    assert set(result.estimates.outcome) == {"complete"}
    heads = re.findall(r"(?m)^(?:gridrig|model|snapshot)\b.*", (folder / "heard").read_text())
    assert heads == ["gridrig 1", "model", "snapshot 1", "snapshot 2", "model", "snapshot 3", "snapshot 4"]
    eventually(lambda: not survivors(folder))
    manual = (EXAMPLES.parent / "any-language.md").read_text()
    keywords = {line.split()[0] for line in (folder / "heard").read_text().splitlines()}
    assert [keyword for keyword in keywords if f"`{keyword}" not in manual] == []


@pytest.mark.parametrize(
    ("misdeed", "outcome", "detail"),
    [
        ("os._exit(3)", "crashed", "it exited with status 3"),
        ("os.kill(os.getpid(), 9)", "crashed", "killed by signal 9"),
        ("print('x = 5', flush=True)", "nonsense", "'x = 5' in place of 'answer 2'"),
        ("number = 1; answer(*flat)", "nonsense", "'answer 1' in place of 'answer 2'"),
        ("os.write(1, b'\\xff\\xfe\\0\\n')", "nonsense", "in place of 'answer 2'"),
        ("answer('vm_pu 1 1', flat[1])", "nonsense", "2 values under vm_pu, for 14 nodes"),
        ("answer(flat[0])", "nonsense", "0 values under va_rad"),
        ("answer(flat[0] + ',5', flat[1])", "nonsense", "no number"),
        ("answer(*flat, 'bad 0')", "nonsense", "0 under bad"),
        ("answer(*flat, 'consistent 2')", "nonsense", "0 or 1"),
        ("answer(*flat, 'bda 3')", "nonsense", "'bda 3'; an answer has"),
        ("answer(*flat, flat[0])", "nonsense", "each at most once"),
        pytest.param("time.sleep(600)", "timed_out", "longer than its timeout_s", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_program_that_breaks_is_recorded_with_its_stderr_and_started_again(misdeed, outcome, detail, folder):
    result = run(program(folder, misdeed, timeout_s=5 if outcome == "timed_out" else 60))
    assert result.estimates.outcome.tolist() == ["complete", outcome, "complete"]
    assert detail in result.estimates.detail[1]
    assert (result.estimates.detail[1].endswith("about to 1\nabout to 2"), result.passed) == (True, False)
    eventually(lambda: not survivors(folder))


def test_only_what_the_command_started_is_ended(folder):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        run(program(folder, fails_at=()), duration_s=1)
        assert (survivors(folder), bystander.poll()) == ([], None)


def test_a_file_that_the_system_cannot_run_is_a_crash(folder):
    (folder / "text").write_text("no program")
    (folder / "text").chmod(0o700)
    assert run({"command": ["./text"]}, duration_s=1).estimates.detail[0] == "it could not be run: Exec format error"


def test_a_command_for_a_bundled_scenario_runs_in_the_current_folder(folder):
    settings = ("--set", "estimators.scada={command: [sh, -c, 'pwd -P >&2']}")
    gridrig("run", "starter", "--allow-code", *settings)
    assert harness.load_result(folder / "gridrig-out/starter").estimates.detail[0].endswith(f": {folder.resolve()}")


def test_it_is_not_started_for_ever(folder):
    result = run(program(folder, "os._exit(1)", range(2, 99)), duration_s=7)
    assert result.estimates.outcome.tolist() == ["complete", *["crashed"] * 6]
    assert (len((folder / "pids").read_text().splitlines()), "no longer started" in result.estimates.detail[6]) == (
        3,
        True,
    )


def test_it_can_give_up_or_raise_an_alarm(folder):
    gave_up = run(program(folder, "answer('gave_up too few')")).estimates
    assert (gave_up.outcome[1], gave_up.detail[1]) == ("not_converged", "no convergence: too few")
    assert run(program(folder, "answer(*flat, 'consistent 0')")).estimates.alarm.tolist() == [False, True, False]
    assert len((folder / "pids").read_text().splitlines()) == 2


@pytest.mark.slow
def test_no_child_outlives_a_rig_that_is_killed(folder):
    estimator = program(folder, "time.sleep(600)", (1,))
    scenario = f"{{grid: case9, duration_s: 1, rtus: [{{buses: all}}], estimators: {{e: {estimator}}}}}"
    (folder / "s.yaml").write_text(scenario)
    with started("-m", "harness", "run", "s.yaml", "--allow-code"):
        eventually((folder / "heard").exists)
        assert len(survivors(folder)) == 4
    eventually(lambda: not survivors(folder))


@pytest.mark.parametrize(
    ("estimator", "allowed", "message"),
    [
        ({"command": ["sh"]}, False, "it would run sh. If you trust that"),
        ({"command": ["./no-such"]}, True, "there is no program ./no-such"),
        ({"command": "octave wls.m"}, True, "should be a program and its arguments"),
        ({"command": ["sh"], "files": ["*.nothing"]}, True, r"matches \*.nothing"),
        ({"command": ["sh"], "bad_data": "hti"}, True, "bad_data does not go with command"),
    ],
)
def test_what_cannot_run_is_refused(estimator, allowed, message):
    with pytest.raises(harness.ScenarioError, match=message):
        harness.run(small(estimators={"e": estimator}), allow_code=allowed)


def assert_agrees_with_ours(command, **changes):
    result = run(None, estimators={"e": {"command": command, "every_s": 1}, "ours": {"every_s": 1}}, **changes)
    errors = result.estimates.pivot(index="time_s", columns="estimator", values="error_pu")
    assert errors.e.notna().all(), result.estimates.detail.tolist()
    np.testing.assert_allclose(errors.e, errors.ours, atol=1e-6)


HYBRID = {
    "pmus": [{"buses": [1, 5], "rate_hz": 10}],
    "frequency": {"offset_hz": 0.4},
    "events": [{"kind": "trip", "at_s": 1.001, "element": "trafo/3"}],  # this leaves bus 7 dead
}


@pytest.mark.slow
def test_the_c_example_is_wls_with_phasors_dead_buses_and_fused_busbars(in_c):
    assert_agrees_with_ours([str(in_c)], **HYBRID)
    assert_agrees_with_ours([str(in_c)], grid=pn.example_simple(), duration_s=1)
    bars = [{"bus": 3, "second_bar": ["line/3", "line/5"]}]
    assert_agrees_with_ours(
        [str(in_c)], double_busbars=bars, rtus=[{"buses": "all", "switch_flows": True}], duration_s=1
    )


@pytest.mark.slow
def test_the_octave_example_passes_a_bundled_scenario_and_fails_it_without_its_bad_data_step(folder):
    def verdicts(source):
        (folder / "wls.m").write_text(source)
        found = gridrig(
            "run", "starter", "--allow-code", "--set", f"estimators.scada={{command: [{tool('octave')}, wls.m]}}"
        )
        return found.exit_code, [check.passed for check in harness.load_result(folder / "gridrig-out/starter").checks]

    source = (EXAMPLES / "wls.m").read_text()
    assert verdicts(source) == (0, [True] * 4)
    without = re.sub(r"(?s)% The bad-data step begins.*% The bad-data step ends", "%", source)
    assert verdicts(without) == (1, [False, False, True, True])
    assert_agrees_with_ours([tool("octave"), str(EXAMPLES / "wls.m")], **HYBRID)


def test_a_campaign_sends_a_program_and_its_files_to_the_workers(in_c, tmp_path):
    for name, content in {"bin/wls": in_c.read_bytes(), "here/start": b"#!/bin/sh\nexec ../bin/wls"}.items():
        (path := tmp_path / name).parent.mkdir()
        path.write_bytes(content)
        path.chmod(0o700)
    starter = Path(harness.__file__).parents[1] / "scenarios" / "starter.scenario.yaml"
    (tmp_path / "here/s.yaml").write_text(starter.read_text())
    settings = {"estimators.scada": {"command": ["./start"], "files": ["../bin/w*"]}}
    inputs = JobInputs.pack(str(tmp_path / "here/s.yaml"), settings, [{}], True)
    for name in ("bin/wls", "here/start"):
        (tmp_path / name).unlink()
    outcome = inputs.run({}, 1)
    assert (outcome.verdict, "../bin/wls" in inputs.fingerprint()) == ("passed", True), outcome.message
