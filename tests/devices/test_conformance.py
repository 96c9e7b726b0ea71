import json
from dataclasses import replace

import numpy as np
import pytest

from devices.conformance import suite
from devices.conformance.algorithms import ALGORITHMS
from devices.conformance.bench import Bench
from tests.harness.scenarios import gridrig

REQUIRED = [(50, 10), (50, 25), (50, 50), (60, 10), (60, 12), (60, 15), (60, 20), (60, 30), (60, 60)]


def failures(algorithm, performance_class, rate_hz=50, nominal_hz=50):
    bench = Bench(algorithm, performance_class, rate_hz, nominal_hz)
    return {
        (finding.test, finding.quantity)
        for test in suite.tests_for(bench)
        for finding in test(bench)
        if not finding.passed
    }


@pytest.mark.slow
@pytest.mark.parametrize("performance_class", "PM")
@pytest.mark.parametrize(("nominal_hz", "rate_hz"), REQUIRED)
def test_our_pmu_conforms_at_every_required_rate(performance_class, nominal_hz, rate_hz):
    assert not failures(ALGORITHMS["waveform"], performance_class, rate_hz, nominal_hz)


@pytest.mark.slow
def test_a_one_cycle_dft_fails_class_m_where_theory_says():
    found = json.loads(gridrig("conform", "--class", "M", "--frequency", 50, "--algorithm", "dft", "--json").stdout)
    failed = {finding["test"]: finding for finding in reversed(found["tests"]) if not finding["passed"]}
    assert {"frequency range", "out-of-band"} <= set(failed)
    assert not {"harmonics", "phase angle", "latency"} & set(failed)
    assert failed["frequency range"]["worst"] == pytest.approx(100 * (1 - np.sinc(5 / 50)), rel=0.01)


@pytest.mark.parametrize(
    ("corrupt", "expected"),
    [
        (lambda phasor, frequency, rocof: (1.011 * phasor, frequency, rocof), ("voltage magnitude", "TVE")),
        (lambda phasor, frequency, rocof: (phasor, frequency + 0.006, rocof), ("frequency range", "frequency error")),
        (lambda phasor, frequency, rocof: (phasor, frequency, 0 * rocof), ("frequency ramp", "ROCOF error")),
        (lambda phasor, *motion: (np.append(phasor[0], phasor[:-1]), *motion), ("phase step", "delay time")),
    ],
)
def test_each_kind_of_defect_fails_its_test(corrupt, expected):
    assert expected in failures(lambda signal: corrupt(*ALGORITHMS["waveform"](signal)), "P")


def test_a_window_that_is_too_long_fails_on_latency():
    def slow(signal):
        return ALGORITHMS["waveform"](replace(signal, performance_class="M"))

    assert any(test == "latency" for test, _ in failures(slow, "P"))


def test_the_command_takes_a_users_algorithm_and_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_phasors.py").write_text(
        "from devices.conformance.algorithms import waveform_pmu as good\n"
        "def short(signal): return [1], [50], [0]\n"
        "def broken(signal): return 1 / 0\n"
    )
    found = gridrig(
        "conform", "--class", "P", "--rate", 60, "--frequency", 60, "--algorithm", "my_phasors:good", "--plot", "c.html"
    )
    assert (found.exit_code, "FAIL" in found.stdout, "phase step" in (tmp_path / "c.html").read_text()) == (
        0,
        False,
        True,
    )
    assert gridrig("conform", "--class", "M", "--algorithm", "dft").exit_code == 1
    for options, message in (
        (("--algorithm", "my_phasors:short"), "a value for each"),
        (("--algorithm", "my_phasors:broken"), "ZeroDivisionError"),
        (("--rate", 7), "--rate must divide"),
        (("--class", "X"), "P or M"),
    ):
        found = gridrig("conform", *options)
        assert (found.exit_code, message in found.stderr) == (2, True), found.stderr
