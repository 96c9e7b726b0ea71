"""The rig's principles, seen through whole runs."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import harness
from devices.timebase import SECOND
from harness.recording.tables import SCHEMAS
from harness.rig import Rig
from tests import grids, metering
from tests.harness.scenarios import bundled, case14, small, with_pmus

IDEAL = {"buses": "all", "vt": "ideal", "ct": "ideal", "noise": 0}


def check(scenario, **keys):
    return harness.run(scenario | {"expect": [keys]}).checks[0]


def test_the_same_seed_gives_identical_tables_and_another_does_not():
    scenario = bundled("bad-meter-then-trip", {"grid": "case57", "duration_s": 12, "events.1.at_s": 6, "expect": []})
    first, second, other = harness.run(scenario), harness.run(scenario), harness.run(scenario, seed=8)
    for table in SCHEMAS:
        assert (first.folder / f"{table}.parquet").read_bytes() == (second.folder / f"{table}.parquet").read_bytes(), (
            table
        )
    assert len(first.flags)
    assert not first.estimates.error_pu.equals(other.estimates.error_pu)


@pytest.mark.parametrize("name", grids.AWKWARD)
def test_ideal_instruments_give_back_the_truth_on_any_grid(name):
    estimators = {"scada": {"use": "rtus"}, "phasors": {"method": "linear"}}
    devices = {
        "rtus": [IDEAL | {"bits": 48}],
        "pmus": [IDEAL | {"buses": "observable", "clock": "ideal", "rate_hz": 2}],
    }
    net = grids.AWKWARD[name]()
    before = copy.deepcopy(net)
    result = harness.run(small(grid=net, duration_s=1, frequency={"offset_hz": 0.3}, estimators=estimators, **devices))
    assert set(result.estimates.outcome) == {"complete"}
    assert result.estimates.error_pu.max() < 1e-6
    assert pp.toolbox.nets_equal(net, before)


@pytest.mark.parametrize("seed", range(6))
def test_a_clean_run_raises_no_alarm(seed):
    """With biased transformers, moving load, stale scans, a deadband and a drifting frequency."""
    rtus = [{"buses": "all", "scan_s": 3, "deadband": 0.005, "vt": "0.5", "ct": "1"}]
    estimators = {
        "hybrid": {"every_s": 0.5, "bad_data": "largest_residual"},
        "scada": {"use": "rtus"},
        "phasors": {"method": "linear"},
    }
    scenario = with_pmus(duration_s=30, load={"walk_percent": 0.3, "step_s": 3}, rtus=rtus, estimators=estimators)
    estimates = harness.run(scenario, seed).estimates
    assert estimates.consistent.all()
    assert not estimates.bad.any()


def test_the_truth_is_a_power_flow_at_each_step_and_jumps_at_an_event():
    events = [
        {"kind": "trip", "at_s": 1.5, "element": "line/3"},
        {"kind": "load_step", "at_s": 2, "scale": 1.5, "element": "load/2"},
    ]
    rig = Rig(small(events=events, frequency={"offset_hz": 0.1, "walk_hz": 0}))
    rig.env.run(3 * SECOND)
    net, expected = copy.deepcopy(case14()), []
    expected.append(metering.true_voltage(metering.solve(net)))
    net.line.loc[3, "in_service"] = False
    expected.append(metering.true_voltage(metering.solve(net)))
    net.gen.scaling = 1 + 0.5 * net.load.p_mw[2] / net.load.p_mw.sum()
    net.load.loc[2, "scaling"] = 1.5
    expected.append(metering.true_voltage(metering.solve(net)))
    for time_ns, voltage in zip((1_499_999_999, 1_500_000_000, 2 * SECOND), expected, strict=True):
        np.testing.assert_allclose(
            rig.truth.voltages(time_ns), voltage * np.exp(2j * np.pi * 0.1 * time_ns / SECOND), atol=1e-7
        )


def test_a_profile_moves_the_load(tmp_path):
    (tmp_path / "profile.csv").write_text("time_s,scale,load/0\n0,1,1\n4,1.2,0.5\n")
    rig = Rig(small(load={"profile": tmp_path / "profile.csv"}))
    points = np.array([1, 2])  # the buses of loads 0 and 1
    voltage, current = (rig.truth.phasors(own, 2 * SECOND) for own in (points, rig.layout.buses + points))
    net = case14()
    total = 1.1 * net.load.p_mw.sum() - 0.275 * net.load.p_mw[0]
    generated = net.gen.p_mw[0] * total / net.load.p_mw.sum()
    expected = [1.1 * 0.75 * net.load.p_mw[0] - generated, 1.1 * net.load.p_mw[1]]
    np.testing.assert_allclose((np.sqrt(3) * 135 * voltage * current.conj()).real, expected, atol=1e-5)


def test_readings_from_before_a_switching_are_set_aside_once_it_is_reported():
    scenario = small(
        links={"slow": {"latency_ms": 300}},
        rtus=[{"buses": "all", "scan_s": 2, "skew_ms": 0, "link": "slow"}],
        estimators={"e": {"every_s": 0.2}},
        events=[{"kind": "trip", "at_s": 2.5, "element": "line/3"}],
    )
    estimates = harness.run(scenario).estimates.set_index("time_s")
    assert estimates.outcome[[0.2, 2.6, 2.8, 4.2, 4.4]].tolist() == [
        "unobservable",
        "complete",
        "unobservable",
        "unobservable",
        "complete",
    ]
    assert (estimates.missing[0.2], estimates.set_aside[2.8]) == (estimates.used[2.6],) * 2
    assert estimates.rejected[4.4] == 4  # P and Q at the open line's ends
    assert estimates.error_pu.max() < 0.005


def test_pmus_report_breakers_in_the_same_frame():
    result = harness.run(with_pmus(events=[{"kind": "trip", "at_s": 2.05, "for_s": 3, "element": "trafo/0"}]))
    assert set(result.estimates.outcome) == {"complete"}
    assert result.estimates.consistent.all()
    assert result.estimates.groupby(result.estimates.stamp_s.between(2.05, 5.05)).rejected.max().tolist() == [0, 2]


def test_closing_brings_a_dead_bus_to_life():
    scenario = small(grid=grids.open_ends(), events=[{"kind": "close", "at_s": 4.5, "element": "switch/1"}])
    voltages = harness.run(scenario).voltages.query("bus == 4")
    assert voltages.status.tolist() == ["dead"] * 5 + ["measured"] * 5


def test_a_reported_tap_change_needs_no_estimating_and_a_late_report_ends_the_inconsistency():
    event = {"kind": "tap_change", "at_s": 2.5, "element": "trafo/0", "steps": 3}
    prompt, late = (
        harness.run(small(grid=grids.shifted_windings(), events=[event | more])).estimates
        for more in ({}, {"stale_for_s": 3})
    )
    assert prompt.consistent.all()
    assert late.time_s[~late.consistent].tolist() == [3.1, 4.1, 5.1]
    assert not late.false_alarm.any()


@pytest.mark.parametrize("kind", ["device_outage", "link_outage"])
def test_an_outage_darkens_its_buses_and_is_counted(kind):
    scenario = with_pmus(
        pmus=[{"buses": [1, 5, 6, 8], "rate_hz": 10}], events=[{"kind": kind, "at_s": 2, "for_s": 1, "device": "pmu/5"}]
    )
    result = harness.run(
        scenario
        | {
            "expect": [
                {"kind": "unobservable", "buses": [5, 10, 11, 12], "from_s": 2.05, "until_s": 3},
                {"kind": "available"},
            ]
        }
    )
    assert [(check.passed, check.observed) for check in result.checks] == [(True, [5, 10, 11, 12]), (False, 0.9)]
    device = result.devices.set_index("device").loc["pmu/5"]
    assert (device.missing, device.lost) == (10, 10 * (kind == "link_outage"))


def test_a_split_plan_is_estimated_island_by_island():
    net = grids.from_edges([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)])
    scenario = small(grid=net, events=[{"kind": "device_outage", "at_s": 1, "device": ["rtu/2", "rtu/3"]}])
    expect = [
        {"kind": "islands", "count": 2, "from_s": 4},
        {"kind": "islands", "count": 1},
        {"kind": "voltage_error", "below_pu": 0.005},
    ]
    result = harness.run(scenario | {"expect": expect})
    assert [check.passed for check in result.checks] == [True, False, True]
    assert "[3, 4, 5] beside the largest" in result.checks[1].message


def test_observability_is_analysed_only_when_the_set_changes(monkeypatch):
    from estimators.observability.coverage import Surveyor

    harness.run(with_pmus(duration_s=1))
    surveys, survey = [], Surveyor._survey_of_phasors
    monkeypatch.setattr(Surveyor, "_survey_of_phasors", lambda *arguments: surveys.append(1) or survey(*arguments))
    result = harness.run(with_pmus(events=[{"kind": "device_outage", "at_s": 2, "for_s": 1, "device": "pmu/5"}]))
    assert (len(result.estimates), len(surveys), len(result.observability)) == (100, 2, 2)


def test_critical_measurements_can_be_demanded_by_name():
    scenario = small(
        grid=grids.from_edges([(0, 1), (1, 2)]),
        rtus=[{"buses": "all", "measure": ["bus/*/v", "line/0/*", "line/1/to/*"]}],
    )
    assert check(scenario, kind="critical", measurements=["rtu/line/1/to/p"]).passed
    found = check(scenario, kind="critical")
    assert (found.passed, found.observed, found.element) == (False, 1, "rtu/line/1/to/p")


def test_a_stuck_or_wrong_phasor_is_identified():
    estimators = {"e": {"method": "linear", "bad_data": "largest_residual"}}
    for event in ({"kind": "stuck"}, {"kind": "gross_error", "offset": 0.05}):
        events = [event | {"name": "x", "at_s": 2, "measurement": "pmu/bus/3/v"}]
        found = check(
            with_pmus(estimators=estimators, events=events, frequency={"offset_hz": 0.1}),
            kind="identifies",
            event="x",
            within_s=0.1,
        )
        assert (found.passed, found.element) == (True, "pmu/bus/3/v")


def test_identifying_too_late_or_the_wrong_meter_fails():
    events = [
        {"kind": "gross_error", "name": name, "at_s": 2.5, "measurement": f"rtu/line/{line}/to/p", "sigmas": size}
        for name, line, size in (("big", 1, 30), ("tiny", 9, 0.1))
    ]
    expect = [
        {"kind": "identifies", "event": event, "within_s": within}
        for event, within in (("big", 1), ("big", 0.5), ("tiny", 5))
    ]
    checks = harness.run(small(estimators={"e": {"bad_data": "largest_residual"}}, events=events, expect=expect)).checks
    assert [(one.passed, one.observed) for one in checks] == [(True, 0.6), (False, 0.6), (False, None)]


def test_false_alarms_are_counted_and_true_ones_are_not():
    jumpy = small(
        estimators={"e": {"false_alarm_rate": 0.999, "bad_data": "largest_residual"}},
        duration_s=100,
        rtus=[IDEAL | {"noise": 0.01, "scan_s": 1}],
    )
    found = check(jumpy, kind="false_alarms")
    assert not found.passed
    assert found.element.startswith("rtu/")
    events = [{"kind": "gross_error", "at_s": 2, "measurement": "rtu/bus/3/v", "sigmas": 30}]
    result = harness.run(small(events=events, expect=[{"kind": "false_alarms"}]))
    assert result.passed
    assert (~result.estimates.consistent).sum() == 8


def test_latency_adds_up():
    scenario = with_pmus(
        links={"wan": {"latency_ms": 25}}, pmus=[{"buses": "all", "rate_hz": 10, "class": "M", "link": "wan"}]
    )
    found = check(scenario, kind="latency", below_ms=500)
    assert not found.passed
    assert found.observed == pytest.approx(25 + 1e-6 * Rig(scenario).metering.pmu_fleets[0].delay_ns)
    assert 25 + 500 < found.observed < 25 + 700  # half of the class's window, and the standard's limit


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "voltage_error", "below_pu": 9},
        {"kind": "latency", "below_ms": 9e9},
        *(
            {"kind": kind}
            for kind in ("false_alarms", "available", "unobservable", "pseudo_measured", "critical", "islands")
        ),
    ],
    ids=lambda keys: keys["kind"],
)
def test_a_check_without_an_estimate_fails(keys):
    windows = [{"from_s": 1.2, "until_s": 1.3}, {"from_s": 6}]
    scenario = small(
        events=[{"kind": "link_outage", "at_s": 2, "device": "rtu/*"}], expect=[keys | window for window in windows]
    )
    nothing_due, nothing_made = harness.run(scenario).checks
    assert (nothing_due.passed, nothing_made.passed) == (False, False)
    assert nothing_due.message == "there is no estimate from 1.2 s to 1.3 s; none was due"


def test_a_run_without_checks_fails_if_it_makes_no_estimate():
    result = harness.run(small(rtus=[{"buses": "all", "measure": ["line/*"]}]))
    assert not result
    assert "No voltage magnitude is measured" in repr(result)


def test_a_grid_that_collapses_ends_the_run_with_a_verdict():
    result = harness.run(
        small(events=[{"kind": "load_step", "at_s": 4.5, "scale": 50}], expect=[{"kind": "available"}])
    )
    assert (result.passed, result.checks[0].passed, result.summary["simulated_s"]) == (False, True, 4.5)
    assert result.failures == ["the run stopped at 4.5 s, because the power flow does not converge"]


def random_scenario(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    net = pick(case14, *grids.AWKWARD.values())()
    buses = net.bus.index.to_numpy()
    rtus, pmus = (pick(buses, random.choice(buses, random.integers(1, len(buses)), replace=False)) for _ in range(2))
    line, rtu, pmu = f"line/{net.line.index[0]}", rtus[0], pmus[0]
    events = [
        {"kind": "trip", "element": pick(line, line, f"load/{net.load.index[0]}", f"line/{net.line.index[3]}")},
        {"kind": "load_step", "scale": pick(0, 1.2)},
        {
            "kind": "gross_error",
            "measurement": pick(f"rtu/bus/{rtu}/*", f"pmu/bus/{pmu}/v"),
            "sigmas": pick(8, -100, 1e5),
        },
        {"kind": "stuck", "measurement": pick("rtu/*", f"pmu/bus/{pmu}/v")},
        {"kind": "link_outage", "link": pick("a", "b")},
        {"kind": "device_outage", "device": pick(f"rtu/{rtu}", f"pmu/{pmu}")},
        {"kind": "gps_loss", "device": f"pmu/{pmu}", "drift_ppm": pick(None, 500)},
    ]
    links = {
        name: {"latency_ms": pick(0, 30, 900), "jitter_ms": pick(0, 40), "loss": pick(0, 0.3), "reorder": pick(0, 0.2)}
        for name in "ab"
    }
    estimators = {
        method: {
            "method": method,
            "bad_data": pick(None, "largest_residual"),
            "every_s": pick(None, 0.7),
            "on_unobservable": pick("islands", "restore"),
        }
        for method in random.choice(
            ["wls", "linear", "shgm", "hachtel", "decoupled", "fusion"], 3, replace=False
        ).tolist()
    }
    return {
        "grid": net,
        "duration_s": 4,
        "seed": seed,
        "load": {"walk_percent": pick(0, 1), "step_s": pick(1.3, 5)},
        "links": links,
        "rtus": [{"buses": rtus, "scan_s": pick(0.5, 1.5), "skew_ms": pick(0, 700), "link": "a"}],
        "pmus": [{"buses": pmus, "rate_hz": pick(2, 5), "link": "b"}],
        "estimators": estimators,
        "events": [
            event | {"at_s": pick(0, 1, 2.6), "for_s": pick(None, 0.4, 1)} for event in events if random.random() < 0.4
        ],
        "expect": [
            {"kind": kind, "estimator": name}
            for name in estimators
            for kind in ("available", "critical", "false_alarms", "islands")
        ],
    }


@pytest.mark.parametrize("seed", range(30))
def test_random_scenarios_account_for_every_measurement(seed, tmp_path):
    scenario = random_scenario(seed)
    result = harness.run(scenario, out=tmp_path if seed % 5 == 0 else None)
    by_kind = result.devices.groupby(result.devices.device.str[:3]).measurements.sum()
    expected = result.estimates.estimator.map(
        lambda method: by_kind.get({"linear": "pmu", "decoupled": "rtu"}.get(method), by_kind.sum())
    )
    counts = result.estimates[["missing", "set_aside", "used", "rejected", "bad"]]
    assert (counts >= 0).all(axis=None)
    pd.testing.assert_series_equal(counts.sum(axis=1), expected, check_names=False)
    assert len(result.checks) == len(scenario["expect"])
    assert "invalid" not in set(result.estimates.outcome)
    assert (result.estimates.detail[result.estimates.outcome != "complete"] != "").all()


def test_a_scheduled_estimator_gets_the_slower_pmus_too():
    pmus = [{"buses": [0], "rate_hz": 60}, {"buses": [1, 5, 6, 8], "rate_hz": 10}]
    estimates = harness.run(
        with_pmus(pmus=pmus, duration_s=3, estimators={"e": {"method": "linear", "every_s": 1}})
    ).estimates
    assert (estimates.missing.tolist(), set(estimates.outcome)) == ([0, 0, 0], {"complete"})


def test_a_live_bus_that_is_taken_for_dead_is_not_available():
    scenario = small(
        grid=grids.open_ends(),
        rtus=[{"buses": [0, 1, 2, 3]}],
        events=[{"kind": "close", "at_s": 4.5, "element": "switch/1"}],
    )
    checks = harness.run(
        scenario | {"expect": [{"kind": "available"}, {"kind": "unobservable", "buses": [4], "from_s": 5}]}
    ).checks
    assert [(one.passed, one.observed) for one in checks] == [(False, 0.6), (True, [4])]


def test_load_data_alone_is_no_estimate():
    scenario = small(
        estimators={"e": {"on_unobservable": "restore"}},
        events=[{"kind": "device_outage", "at_s": 0, "device": "rtu/*"}],
    )
    assert check(scenario, kind="available").observed == 0


def test_a_profile_matters_only_at_the_time_that_it_moves(tmp_path):
    """Neither its steepness nor a collapse after the run's end may reach back into the run."""
    (tmp_path / "profile.csv").write_text("time_s,scale\n0,1\n10,1\n10.1,50\n")
    events = [{"kind": "gross_error", "name": "x", "at_s": 2, "measurement": "rtu/line/3/from/p", "sigmas": 25}]
    scenario = small(load={"profile": tmp_path / "profile.csv", "step_s": 4}, events=events)
    assert harness.run(scenario | {"expect": [{"kind": "detects", "event": "x", "within_s": 1}]}).passed


def test_false_alarms_cannot_pass_by_excusing_everything():
    found = check(small(events=[{"kind": "wrong_status", "at_s": 0, "element": "line/3"}]), kind="false_alarms")
    assert (found.passed, found.observed) == (False, None)
    harmless = [{"kind": "gps_loss", "at_s": 0, "device": "pmu/*"}, {"kind": "trip", "at_s": 0, "element": "load/2"}]
    assert not harness.run(
        with_pmus(pmus=[{"buses": [1, 5, 6, 8], "rate_hz": 2}], events=harmless)
    ).estimates.disturbed.any()


def test_one_slow_link_does_not_put_off_the_estimates():
    rtus = [{"buses": list(range(13)), "scan_s": 2}, {"buses": [13], "scan_s": 2, "link": "slow"}]
    assert len(harness.run(small(links={"slow": {"latency_ms": 7000}}, rtus=rtus)).estimates) == 5
