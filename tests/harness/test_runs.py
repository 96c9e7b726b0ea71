"""The rig's principles, seen through whole runs."""

import copy

import pandapower as pp
import pytest

import harness
from harness.recording.tables import SCHEMAS
from tests import grids
from tests.harness.scenarios import IDEAL, bundled, check, small, with_pmus


@pytest.mark.slow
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
@pytest.mark.slow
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


@pytest.mark.slow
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
def test_an_outage_makes_its_buses_unobservable_and_is_counted(kind):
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
    from estimators.observability.coverage import ObservabilityAnalyser

    harness.run(with_pmus(duration_s=1))
    analyses, analyse = [], ObservabilityAnalyser._coverage_of_phasors
    monkeypatch.setattr(
        ObservabilityAnalyser, "_coverage_of_phasors", lambda *arguments: analyses.append(1) or analyse(*arguments)
    )
    result = harness.run(with_pmus(events=[{"kind": "device_outage", "at_s": 2, "for_s": 1, "device": "pmu/5"}]))
    assert (len(result.estimates), len(analyses), len(result.observability)) == (100, 2, 2)


def test_a_scheduled_estimator_gets_the_slower_pmus_too():
    pmus = [{"buses": [0], "rate_hz": 60}, {"buses": [1, 5, 6, 8], "rate_hz": 10}]
    estimates = harness.run(
        with_pmus(pmus=pmus, duration_s=3, estimators={"e": {"method": "linear", "every_s": 1}})
    ).estimates
    assert (estimates.missing.tolist(), set(estimates.outcome)) == ([0, 0, 0], {"complete"})


def test_load_data_alone_is_no_estimate():
    scenario = small(
        estimators={"e": {"on_unobservable": "restore"}},
        events=[{"kind": "device_outage", "at_s": 0, "device": "rtu/*"}],
    )
    assert check(scenario, kind="available").observed == 0


def test_one_slow_link_does_not_put_off_the_estimates():
    rtus = [{"buses": list(range(13)), "scan_s": 2}, {"buses": [13], "scan_s": 2, "link": "slow"}]
    assert len(harness.run(small(links={"slow": {"latency_ms": 7000}}, rtus=rtus)).estimates) == 5


def test_overflows_and_means_that_span_a_switching_are_set_aside():
    events = [
        {"kind": "trip", "at_s": 1.05, "element": "line/3"},
        {"kind": "load_step", "at_s": 2.5, "scale": 5, "element": "load/10"},
    ]
    result = harness.run(small(duration_s=4, events=events, expect=[{"kind": "false_alarms"}]))
    assert result.passed
    assert result.estimates.outcome.tolist() == ["complete", "unobservable", "complete", "complete"]
    assert (result.estimates.set_aside[2] < result.estimates.set_aside[3], result.estimates.error_pu.max() < 0.005) == (
        True,
        True,
    )
