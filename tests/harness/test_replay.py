"""A recording goes through the control centre, and names its faulty meters."""

import copy
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import harness
from devices.c37118 import Configuration, Data, Phasor, Stamp, Station
from estimators import Estimator
from harness.checks import WITHOUT_TRUTH
from tests.harness.recordings import START, as_long, replay, tag_table, wide, written
from tests.harness.scenarios import case14, gridrig
from tests.metering import solved
from tests.recorded_days import day, day_of
from tests.streams import encoded

pytestmark = pytest.mark.slow
CT = "rtu/line/3/from/ct"


def test_a_replay_gives_the_librarys_estimates(tmp_path):
    result, of_day = harness.run(written(tmp_path)), day("case14", 48)
    estimator = Estimator(of_day.network)
    expected = [abs(estimator.estimate(of_day.measurements.with_values(row)).voltage) for row in of_day.readings(1)]
    np.testing.assert_allclose(result.voltages.vm_pu, np.ravel(expected), atol=1e-6)
    assert result.estimates.time_s.tolist() == of_day.times_s.tolist()
    assert result.passed and result.findings.empty and result.voltages.true_vm_pu.isna().all()
    assert result.summary["estimators"]["wls"]["false_alarms"] is None


def test_a_faulty_ct_is_named_and_its_correction_cures_it(tmp_path):
    written(tmp_path, {CT: 1.04}, since=24)
    status, answer = replay(tmp_path)
    (finding,) = answer["findings"]
    assert (status, answer["snapshots"], answer["converged"]) == (1, 48, 48)
    assert (finding["cause"], finding["unit"], finding["size"]) == ("ratio_error", "percent", pytest.approx(4, abs=1))
    assert finding["tags"] == ["NORTH.LINE.3.FROM.P", "NORTH.LINE.3.FROM.Q"]
    assert abs(pd.Timestamp(finding["began"]) - START - pd.Timedelta(hours=12)) <= pd.Timedelta(hours=1.5)
    page = Path(answer["report"]).read_text("utf-8")
    assert re.search("<h2>(.*?)</h2>", page)[1] == "Meters to visit" and "NORTH.LINE.3.FROM.P" in page
    assert '"name":"meter to visit"' in page and '"text":"time (h)"' in page

    written(tmp_path, {CT: 1.04})
    Path(replay(tmp_path)[1]["corrections"]).rename(tmp_path / "fix.csv")
    status, answer = replay(tmp_path, "--corrections", tmp_path / "fix.csv")
    assert (status, answer["findings"]) == (0, [])


def test_a_wrong_impedance_is_corrected_in_the_control_centres_grid(tmp_path):
    scenario, net = written(tmp_path), copy.deepcopy(case14())
    net.line.loc[2, ["r_ohm_per_km", "x_ohm_per_km"]] *= 1.3
    found = harness.run(scenario | {"grid": net})
    assert found.findings[["cause", "element"]].values.tolist() == [["parameter_error", "line/2"]]
    cured = harness.run(scenario | {"grid": net, "corrections": found.folder / "corrections.csv"})
    assert cured.findings.empty and cured.estimates.objective.mean() < found.estimates.objective.mean() / 2


def test_breaker_and_tap_tags_move_the_model(tmp_path):
    def change(net, snapshot):
        net.line.loc[3, "in_service"] = not 8 <= snapshot < 16
        net.trafo.loc[0, "tap_pos"] = -1 if snapshot < 20 else 1

    of_day = day_of(solved("case14"), 24, change=change)
    values = wide(of_day).assign(CB=[1] * 8 + [0] * 8 + [1] * 8, TAP=[-1] * 20 + [1] * 4)
    points = pd.DataFrame(
        {"measurement_type": ["breaker", "tap"], "element_type": ["line", "trafo"], "element": [3, 0]}, ["CB", "TAP"]
    )
    values.to_csv(tmp_path / "day.csv")
    scenario = {"grid": case14(), "recording": {"file": tmp_path / "day.csv", "tags": tmp_path / "tags.csv"}}
    worst = {}
    for name, tags in (("with", pd.concat([tag_table(of_day), points])), ("without", tag_table(of_day))):
        tags.rename_axis("name").to_csv(tmp_path / "tags.csv")
        estimates = harness.run(scenario).estimates
        worst[name] = estimates.objective / estimates.objective_limit
    assert worst["with"].max() < 5 and worst["without"][[8, 15, 20]].min() > 20


def test_what_needs_a_truth_is_refused_with_the_reason(tmp_path):
    scenario = written(tmp_path) | {
        "rtus": [{"buses": "all"}],
        "events": [{"kind": "load_step", "at_s": 1, "scale": 1.1}],
        "estimators": {"e": {"every_s": 5}},
        "expect": [{"kind": "voltage_error", "below_pu": 0.01}, {"kind": "false_alarms"}, {"kind": "available"}],
    }
    with pytest.raises(harness.ScenarioError) as caught:
        harness.run(scenario)
    keys = [line.split(": ")[1] for line in str(caught.value).splitlines()]
    assert keys == ["rtus", "events", "expect[0].kind", "expect[1].kind", "estimators.e.every_s"]
    assert "voltage_error needs the truth of a simulated run, and a recording has none" in str(caught.value)


def test_every_check_that_needs_no_truth_runs_and_others_estimators_too(tmp_path):
    seen = []

    def theirs(snapshot):
        seen.append(snapshot.to_pandapower().measurement.name[0])
        return Estimator(snapshot.network).estimate(snapshot.measurements)

    expect = [{"kind": kind, "estimator": "ours"} for kind in WITHOUT_TRUTH if kind != "custom"]
    expect.append({"kind": "custom", "estimator": "theirs", "call": lambda estimates, _: len(estimates) == 13})
    keys = {
        "estimators": {"ours": {"bad_data": "largest_residual"}, "theirs": theirs},
        "expect": expect,
        "duration_s": 6 * 3600,
    }
    result = harness.run(written(tmp_path) | keys, out=tmp_path / "out")
    assert result.passed and seen == ["NORTH.BUS.0.V"] * 13


def test_phasors_in_a_c37118_recording_join_the_scans(tmp_path):
    of_day = day("case14", 24, pmus=(1,))
    values, tags = wide(of_day), tag_table(of_day)
    phasors = tags.index[tags.measurement_type.str.endswith("phasor")]
    tags.loc[phasors, "channel"] = [f"CH{number}" for number in range(len(phasors))]
    tags.to_csv(tmp_path / "tags.csv")
    values.drop(columns=phasors).map(np.real).to_csv(tmp_path / "day.csv")
    is_current = (tags.measurement_type[phasors] == "i_phasor").to_numpy()
    channels = [Phasor(name, bool(current)) for name, current in zip(tags.channel[phasors], is_current, strict=True)]
    frames = [configuration := Configuration(7, [Station("NORTH", 7, channels, [], [], 60, 15)], 10)]
    for stamp, row in (values[phasors] * np.where(is_current, 1e3, 135e3 / np.sqrt(3))).iterrows():
        for tenth in (0, 1, 2):  # only the first frame is that of the scan
            words = [0x2000 * (stamp.hour == 2 and not tenth)]  # sync lost
            at, turned = Stamp(int(stamp.timestamp()), tenth * 100_000), row.to_numpy() * 1j**tenth
            frames.append(Data.of(configuration, at, phasors=turned, frequency_hz=[60], rocof=[0], status=words))
    (tmp_path / "pmu.bin").write_bytes(encoded(frames))

    done = gridrig("replay", "case14", tmp_path / "day.csv", tmp_path / "pmu.bin", "--tags", tmp_path / "tags.csv")
    assert done.exit_code == 2 and "Give the time zone" in done.output
    files = ["day.csv", "pmu.bin"]
    status, answer = replay(tmp_path, "--time-zone", "UTC", "--set", "record.measurements=true", files=files)
    assert (status, answer["snapshots"], answer["recording"]["bad_quality"]) == (0, 24, len(phasors))
    result = harness.load_result(tmp_path / "out" / "day")
    np.testing.assert_allclose(result.snapshot(3600).measurements.value[phasors], values[phasors].iloc[1], rtol=1e-6)
    assert not result.snapshot(7200).measurements.index.isin(phasors).any()
    assert "Do the files cover the same time" in " ".join(
        replay(tmp_path, "--time-zone", "+00:30", files=files)[1]["notes"]
    )


def test_a_recording_that_cannot_be_estimated_does_not_pass(tmp_path):
    written(tmp_path)
    values = pd.read_csv(tmp_path / "day.csv", index_col=0).astype(object)
    values.iloc[5:] = "Comm Fail"
    values.to_csv(tmp_path / "day.csv")
    status, answer = replay(tmp_path)
    assert (status, answer["converged"], answer["findings"]) == (1, 5, [])


def test_estimate_refuses_several_snapshots_and_uses_the_users_names(tmp_path):
    of_day = day("case14", 48)
    rows = as_long(wide(of_day)[:3]).join(tag_table(of_day), on="tag").rename(columns={"tag": "name"})
    rows.to_csv(tmp_path / "long.csv", index=False)
    wide(of_day).to_csv(tmp_path / "wide.csv")
    for name, said in (("long.csv", "3 different time stamps"), ("wide.csv", "no column measurement_type")):
        done = gridrig("estimate", "case14", tmp_path / name)
        assert done.exit_code == 2 and said in done.output and "gridrig replay" in done.output
    one = rows[rows.time == START].copy()
    one.loc[one.name == "NORTH.LINE.3.FROM.P", "value"] += 20
    one.to_csv(tmp_path / "one.csv", index=False)
    done = gridrig("estimate", "case14", tmp_path / "one.csv", "--include-shunts", "--bad-data", "largest_residual")
    assert re.search(r"NORTH.LINE.3.FROM.P +p at line 3 from +bad", done.output)


def test_a_campaign_sweeps_an_estimator_over_a_recording(tmp_path):
    written(tmp_path, snapshots=24)
    (tmp_path / "day.scenario.yaml").write_text(
        "grid: case14\nrecording: {file: [day.csv], tags: tags.csv}\nestimators: {e: {}}\n"
    )
    sweep = ("--sweep", "estimators.e.method=wls,shgm", "--runs", 1, "--workers", 1)
    assert gridrig("campaign", tmp_path / "day.scenario.yaml", *sweep, "--out", tmp_path).exit_code == 0
    assert harness.load_campaign(tmp_path / "day.campaign").estimators.made.tolist() == [24, 24]
    done = gridrig("serve", tmp_path / "day.scenario.yaml")
    assert done.exit_code == 2 and "needs a simulated grid" in done.output
    assert "a recording has none" in gridrig("challenge", tmp_path / "day.scenario.yaml").output
