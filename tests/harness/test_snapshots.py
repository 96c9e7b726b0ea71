"""Runs as data: stored snapshots with their labels, and their export as a recording."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import harness
from estimators import Estimator, InvalidInput
from harness.recording import snapshots
from tests.harness.recordings import replay
from tests.harness.scenarios import IDEAL, bundled, case14, gridrig, small, with_pmus

pytestmark = pytest.mark.slow
ALL = {"record": {"measurements": True, "voltages_every_s": 0.001}}
BAD = {"kind": "gross_error", "name": "bad", "at_s": 4, "for_s": 2, "measurement": "rtu/line/3/from/p", "offset": 30}
TRIP = {"kind": "trip", "at_s": 2.5, "for_s": 4, "element": "line/5"}
LOSSY = {"links": {"poor": {"loss": 0.3, "latency_ms": 40, "jitter_ms": 20}}}


def test_each_reading_has_its_true_value_and_its_event():
    rows = harness.run(
        with_pmus(rtus=[IDEAL | {"scan_s": 1}], estimators={"e": {"every_s": 0.5}}, events=[BAD], **ALL)
    ).measurements
    pp.runpp(net := copy.deepcopy(case14()), numba=False)
    flow, phasor = (rows[rows.measurement == name] for name in ("rtu/line/3/from/p", "pmu/bus/4/v"))
    np.testing.assert_allclose(flow.true_value, net.res_line.p_from_mw[3], atol=1e-4)
    np.testing.assert_allclose(np.hypot(phasor.true_value, phasor.true_value_imag), net.res_bus.vm_pu[4], atol=1e-6)
    error = abs(rows.value - rows.true_value + 1j * (rows.value_imag - rows.true_value_imag).fillna(0))
    is_wrong = error > 6 * np.fmax(rows.std_dev, rows.std_dev_across)
    assert is_wrong.sum() == 4 and (is_wrong == (rows.event_name == "bad")).all()


def test_a_stored_snapshot_is_the_one_that_the_estimator_got(tmp_path):
    got = {}

    def theirs(snapshot):
        got[snapshot.time_s] = snapshot
        return Estimator(snapshot.network, on_unobservable="islands").estimate(snapshot.measurements)

    wrong_model = {"kind": "parameter_error", "at_s": 5, "element": "line/2", "percent": 30}
    rtus = [{"buses": "all", "scan_s": 1, "link": "poor"}]
    harness.run(small(estimators={"e": theirs}, rtus=rtus, events=[TRIP, wrong_model], **LOSSY, **ALL), out=tmp_path)
    result = harness.load_result(tmp_path / "scenario")
    for time_s, given in got.items():
        stored = result.snapshot(time_s + 0.2)
        pd.testing.assert_frame_equal(stored.measurements, given.measurements, check_exact=True)
        np.testing.assert_allclose(stored.model.ybus.toarray(), given.model.ybus.toarray(), rtol=1e-12)
        assert stored.time_s == time_s and stored.measurements.attrs == given.measurements.attrs
    assert len({abs(one.model.ybus).sum() for one in got.values()}) == 4


@pytest.mark.parametrize("most_bytes", [2**30, 1])
def test_the_snapshot_behind_a_failed_check_is_always_kept(monkeypatch, most_bytes):
    monkeypatch.setattr(snapshots, "_MOST_WAITING_BYTES", most_bytes)
    result = harness.run(small(events=[BAD], expect=[{"kind": "voltage_error", "below_pu": 0.001}]))
    (check,) = result.checks
    snapshot = result.snapshot(round(check.time_s, 3))
    estimate = Estimator(snapshot.network).estimate(snapshot.measurements)
    assert not check.passed and len(result.snapshots) == 1
    assert estimate.detection.objective == pytest.approx(
        result.estimates.set_index("time_s").objective[check.time_s], rel=1e-4
    )
    with pytest.raises(InvalidInput, match=r"only those of failed checks.*measurements: true"):
        result.snapshot(check.time_s + 3)
    with pytest.raises(InvalidInput, match="got its first snapshot at"):
        harness.run(small(**ALL)).snapshot(-1)
    with pytest.raises(InvalidInput, match="did not store all"):
        result.export("nowhere")


RUNS = {
    "scada": lambda: small(
        load={"walk_percent": 0.5}, events=[TRIP, BAD], estimators={"e": {"bad_data": "largest_residual"}}
    ),
    "lossy": lambda: small(rtus=[{"buses": "all", "scan_s": 1, "link": "poor"}], events=[TRIP], **LOSSY),
    "phasors": lambda: with_pmus(duration_s=3, events=[TRIP]),
    "both": lambda: with_pmus(
        duration_s=3,
        rtus=[{"buses": "all", "scan_s": 1}],
        pmus=[{"buses": [1, 5], "link": "poor"}],
        estimators={"e": {}},
        **LOSSY,
    ),
    "tap": lambda: small(events=[{"kind": "tap_change", "at_s": 3.5, "element": "trafo/0", "steps": 2}]),
    "three phases": lambda: small(grid="case33bw", three_phase=True, duration_s=2.5),
    "opendss": lambda: bundled("unbalanced-feeder", {"expect": [], "events": [], "duration_s": 8}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_exported_and_replayed_gives_the_same_estimates(tmp_path, name):
    run = harness.run(RUNS[name]() | ALL)
    estimator = run.estimates.estimator[0]
    again = harness.run(
        run.export(tmp_path, estimator),
        changes={"record.voltages_every_s": 0.001, f"estimators.{estimator}.lasting_errors": False},
    )
    first, second = (one.estimates[one.estimates.estimator == estimator] for one in (run, again))
    for column in ("outcome", "used", "bad", "alarm"):
        assert first[column].tolist() == second[column].tolist(), column
    np.testing.assert_allclose(first.time_s, second.time_s, atol=1e-5)
    np.testing.assert_allclose(first.objective, second.objective, rtol=1e-6)
    np.testing.assert_allclose(run.voltages.query("estimator == @estimator").vm_pu, again.voltages.vm_pu, atol=1e-9)


def test_the_commands_export_and_replay_a_run(tmp_path):
    run = harness.run(small(events=[TRIP], **ALL), out=tmp_path)
    assert gridrig("export", run.folder, tmp_path).exit_code == 0
    assert replay(tmp_path, files=["recording.csv"])[0] == 0
    again = harness.load_result(tmp_path / "out" / "recording")
    np.testing.assert_allclose(again.voltages.vm_pu, run.voltages.vm_pu, atol=1e-9)
    assert "replaces nothing" in gridrig("export", run.folder, tmp_path).output


def test_a_campaign_gives_a_labelled_data_set(tmp_path):
    options = ("--runs", 2, "--workers", 1, "--set", "record.measurements=true", "--out", tmp_path)
    gridrig("campaign", "starter", *options)
    rows = pd.concat(harness.load_campaign(tmp_path / "starter.campaign").measurements())
    assert rows.dropna(subset="event_name").groupby("seed").measurement.nunique().tolist() == [1, 1]
