"""Faults with a cause, and events that overlap."""

import numpy as np
import pytest

import harness
from devices.timebase import SECOND
from harness.running.rig import assemble
from tests import grids
from tests.harness.scenarios import small, with_pmus

DIAGNOSING = {"rtus": [{"buses": "all", "scan_s": 1}], "estimators": {"e": {"every_s": 1, "diagnose": True}}}


def diagnose(event, *more, **demands):
    expect = [{"kind": "diagnoses", "event": "x", "within_s": 2} | demands]
    return harness.run(with_pmus(events=[event | {"name": "x", "at_s": 2.5}, *more], expect=expect, **DIAGNOSING))


@pytest.mark.parametrize(
    "event",
    [
        {"kind": "gps_spoof", "device": "pmu/4", "offset_us": -300},
        {"kind": "ratio_error", "transformer": "pmu/line/2/from/ct", "percent": -10},
        {"kind": "reversed_polarity", "transformer": "pmu/bus/3/vt"},
        {"kind": "reversed_polarity", "transformer": "rtu/bus/3/vt"},
        {"kind": "parameter_error", "element": "trafo/2", "percent": -25},
        {"kind": "gross_error", "measurement": "rtu/line/3/from/p", "sigmas": 30},
        {"kind": "gross_error", "measurement": "pmu/bus/3/v", "sigmas": 30},
    ],
    ids=lambda event: event["kind"],
)
def test_a_fault_is_named(event):
    result = diagnose(event)
    assert result.passed, result
    assert result.estimates.consistent.all()
    statistics = result.summary["estimators"]["e"]
    assert statistics["time_to_identify_s"] == {"x": result.checks[0].observed}
    assert statistics["recall"] == (None if event["kind"] == "parameter_error" else 1)


def test_a_trip_that_its_breaker_hides_is_found():
    result = diagnose({"kind": "wrong_status", "element": "line/3"}, {"kind": "trip", "at_s": 2.5, "element": "line/3"})
    assert result.passed
    assert result.diagnoses["size"].iloc[-1] == 0
    assert result.estimates.error_pu.iloc[-1] < 0.002


def test_a_slow_ramp_is_caught_once_it_matters_with_the_status_still_good():
    result = diagnose({"kind": "gps_spoof", "device": "pmu/4", "ramp_us_per_s": 5}, within_s=7, size_within_percent=40)
    assert result.passed, result
    assert result.checks[0].observed > 1
    assert not result.estimates.set_aside.any()


def test_a_diagnosis_fails_on_size_delay_or_silence():
    spoof = {"kind": "gps_spoof", "device": "pmu/4", "offset_us": 100}
    assert "really 100; limit 0.001 % apart" in diagnose(spoof, size_within_percent=0.001).failures[0]
    assert "limit 0.1 s" in diagnose(spoof, within_s=0.1).failures[0]
    assert "it named nothing" in diagnose(spoof | {"offset_us": 0.1}).failures[0]
    with pytest.raises(harness.ScenarioError, match="give it diagnose: true"):
        assemble(
            with_pmus(
                events=[spoof | {"name": "x", "at_s": 1}], expect=[{"kind": "diagnoses", "event": "x", "within_s": 1}]
            )
        )


@pytest.mark.parametrize(
    ("grid", "bus"), [(grids.ring, 1), (grids.fused_busbars, 4), (grids.shifted_windings, 4), (grids.equivalents, 3)]
)
def test_false_data_moves_the_estimate_and_leaves_no_residual(grid, bus):
    ideal = [{"buses": "all", "scan_s": 1, "vt": "ideal", "ct": "ideal", "noise": 0, "bits": 48}]
    events = [{"kind": "false_data", "at_s": 2, "bus": bus, "angle_degree": 0, "magnitude_percent": 2}]
    estimates = harness.run(small(grid=grid(), rtus=ideal, events=events, duration_s=3)).estimates
    assert estimates.error_pu.round(2).tolist() == [0, 0, 0.02]
    assert estimates.objective.max() < 0.01


def test_detects_and_its_opposite():
    events = [
        {"kind": "gross_error", "name": name, "at_s": at, "for_s": 1, "measurement": "rtu/bus/3/v", "sigmas": size}
        for name, at, size in (("faint", 1, 0.1), ("loud", 6, 30))
    ]
    expect = [
        {"kind": "detects", "event": event, "within_s": 2, "blind": blind}
        for event in ("faint", "loud")
        for blind in (False, True)
    ]
    assert [check.passed for check in harness.run(small(events=events, expect=expect)).checks] == [
        False,
        True,
        True,
        False,
    ]


def test_precision_and_recall_count_what_was_flagged():
    events = [
        {"kind": "gross_error", "at_s": 5, "measurement": f"rtu/bus/{bus}/v", "sigmas": size}
        for bus, size in ((3, 30), (9, 0.1))
    ]
    statistics = harness.run(small(events=events, estimators={"e": {"bad_data": "hti"}})).summary["estimators"]["e"]
    assert [statistics[key] for key in ("precision", "recall", "re_estimations")] == [1, 0.5, 5]
    assert statistics["time_to_identify_s"] == {"gross_error #1": 0.1, "gross_error #2": None}


def test_an_error_on_a_stuck_meter_is_added_once_and_ends():
    meter = {"measurement": "rtu/bus/3/v"}
    events = [
        {"kind": "stuck", "at_s": 2} | meter,
        {"kind": "gross_error", "at_s": 4, "for_s": 3, "offset": 0.2} | meter,
    ]
    diagnoses = harness.run(small(events=events, estimators={"e": {"bad_data": "largest_residual"}})).diagnoses
    assert diagnoses.time_s.tolist() == [4.1, 5.1, 6.1]
    assert np.ptp(diagnoses["size"]) < 1


def test_overlapping_tap_changes_add_up_and_keep_to_the_range():
    net = grids.three_windings()
    events = [{"kind": "tap_change", "at_s": at, "for_s": 4, "element": "trafo3w/0", "steps": 1} for at in (2, 4)]
    rig = assemble(small(grid=net, events=events))
    status_point, positions = rig.grid.layout.status_point("trafo3w", 0, "tap_pos"), []
    for second in range(1, 10, 2):
        rig.env.run(second * SECOND)
        positions.append(rig.truth.states_at(second * SECOND)[status_point])
    assert positions == [2, 3, 4, 3, 2]
    with pytest.raises(
        harness.ScenarioError, match=r"events\[1\].element: that moves its tap to 12, outside -10 to 10"
    ):
        assemble(small(grid=net, events=[event | {"steps": 5} for event in events]))


def test_one_outage_may_start_as_another_ends():
    events = [{"kind": "trip", "at_s": at, "for_s": 3, "element": "line/3"} for at in (5, 2)]
    assert harness.run(small(events=events)).estimates.rejected.tolist() == [0] * 2 + [4] * 6 + [0] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "event",
    [
        {"kind": "wrong_tap", "element": "trafo/1", "steps": 2},
        {"kind": "tap_change", "element": "trafo/2", "steps": -1, "stale": True},
        {"kind": "phase_error", "transformer": "rtu/bus/1/vt", "degrees": 10},
        {"kind": "phase_swap", "transformer": "pmu/line/2/from/ct", "order": "bca"},
        {"kind": "phase_swap", "transformer": "pmu/bus/3/vt"},
        {"kind": "phase_swap", "transformer": "rtu/bus/3/vt", "order": "cab"},
        {"kind": "phase_swap", "transformer": "rtu/line/2/from/ct"},
        {"kind": "pq_swap", "measurement": "rtu/line/2/from"},
        {"kind": "point_swap", "between": ["rtu/line/2/from", "rtu/line/4/from"]},
        {"kind": "point_swap", "between": ["rtu/line/0/from/p", "rtu/line/1/from/p"]},
    ],
    ids=lambda event: event["kind"],
)
def test_a_tap_or_a_wiring_fault_is_named_and_undone(event):
    result = diagnose(event, **{"size_within_percent": 15} if "steps" in event or "degrees" in event else {})
    assert result.passed, result
    settled = result.estimates[~result.estimates.spans_change]
    assert settled.consistent.all()
    assert settled.error_pu.max() < 0.004
    assert not result.estimates.false_alarm.any()


def test_a_frozen_value_is_called_stuck():
    step = {"kind": "load_step", "at_s": 5.5, "scale": 1.3}
    result = diagnose({"kind": "stuck", "measurement": "rtu/line/2/from/p"}, step, within_s=5)
    assert result.passed, result
    assert result.diagnoses[["cause", "element"]].iloc[-1].tolist() == ["stuck", "rtu/line/2/from/p"]


@pytest.mark.slow
@pytest.mark.parametrize("order", ["bca", "acb"])
@pytest.mark.parametrize(
    "transformer", ["pmu/bus/1/*/vt", "pmu/line/1/from/*/ct", "rtu/bus/1/*/vt", "rtu/line/1/from/*/ct"]
)
def test_phases_in_the_wrong_order_are_named_in_a_three_phase_grid(transformer, order):
    events = [{"kind": "phase_swap", "name": "x", "at_s": 0.5, "transformer": transformer, "order": order}]
    expect = [{"kind": "diagnoses", "event": "x", "within_s": 2}, {"kind": "voltage_error", "below_pu": 0.005}]
    devices = {"pmus": [{"buses": "all", "rate_hz": 5}], "three_phase": True, "duration_s": 2.5}
    result = harness.run(small(grid=grids.ring(), events=events, expect=expect, **DIAGNOSING | devices))
    assert result.passed, result


@pytest.mark.parametrize(
    ("event", "problem"),
    [
        ({"kind": "pq_swap", "measurement": "rtu/bus/3/v"}, "has no P and Q"),
        ({"kind": "pq_swap", "measurement": "rtu/line/99/from"}, "there is no measurement"),
        ({"kind": "point_swap", "between": ["rtu/line/2/from", "rtu/line/2/from/p"]}, "they are the same"),
        ({"kind": "point_swap", "between": ["rtu/line/2/from/p", "rtu/line/3/from/q"]}, "and read p and q"),
        ({"kind": "phase_swap", "transformer": ["rtu/bus/0/?t", "rtu/line/[01]/from/ct"]}, "differ in order"),
        ({"kind": "wrong_tap", "element": "trafo/3", "steps": 1}, "has no tap changer"),
    ],
)
def test_a_fault_that_cannot_be_is_refused(event, problem):
    with pytest.raises(harness.ScenarioError, match=problem):
        assemble(small(events=[event | {"at_s": 1}]))
