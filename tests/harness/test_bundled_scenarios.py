"""Each bundled scenario passes, and fails once its defence is off or its fault is worse."""

import pytest

import harness
from harness.scenario.bundled import bundled_scenarios
from tests.harness.scenarios import bundled

FAULT_ONLY = [{"kind": "short_circuit", "name": "fault", "at_s": 0.5, "element": "line/19"}]
FAULT_NAMED = [{"kind": "diagnoses", "estimator": "phasors", "event": "fault", "within_s": 0.15}]
WEAKENED = [
    ("bad-meter-then-trip", {"estimators.hybrid.bad_data": None, "duration_s": 31}, "identifies"),
    ("starter", {"estimators.scada.bad_data": None}, "identifies"),
    ("gps-holdover", {"concentrator.honour_time_quality": False}, "voltage_error"),
    ("slow-network", {"concentrator.wait_ms": 20}, "available"),
    ("slow-network", {"concentrator.wait_ms": 200}, "latency"),
    ("stuck-meter", {"estimators.scada.bad_data": None}, "identifies"),
    ("trip-and-reclose", {"rtus.0.buses": [bus for bus in range(39) if bus not in (1, 2)]}, "voltage_error"),
    ("bad-leverage-point", {"estimators.robust.method": "wls"}, "voltage_error"),
    ("stale-tap", {"expect.1.estimator": "believing"}, "voltage_error"),
    ("stale-tap", {"estimators.with-taps.tap_std_dev": 1e-6}, "tap_error"),
    ("fusion-partial-cover", {"estimators.fused.use": "rtus"}, "voltage_error"),
    ("lost-rtu-group", {"estimators.restoring.on_unobservable": "islands"}, "unobservable"),
    ("lost-rtu-group", {"events.0.for_s": None}, "pseudo_measured"),
    *(
        (name, {"estimators.crossed.bad_data": None}, "identifies")
        for name in ("bad-scada", "bad-phasors", "bad-scada-and-phasors")
    ),
    ("field-faults", {"expect.6.estimator": "plain"}, "voltage_error"),
    ("false-data", {"estimators.crossed.bad_data": "largest_residual"}, "diagnoses"),
    (
        "showcase",
        {"pmus": [{"buses": [14]}], "duration_s": 1, "events": FAULT_ONLY, "expect": FAULT_NAMED},
        "diagnoses",
    ),
    ("ct-saturation", {"estimators.guarded.bad_data": None}, "voltage_error"),
    ("ct-saturation", {"pmus.0.ct_knee": 1e5, "events.0.r_ohm": 15}, "identifies"),
    ("generator-trip", {"machines": [{"element": "gen/*", "droop": 0}]}, "frequency_nadir"),
    ("holdover-limit", {"events.0.drift_ppm": 6}, "tve"),
    (
        "fault-and-reclose",
        {"events.0.type": "three_phase", "events.0.r_ohm": 0, "events.0.for_s": 0.6, "estimators.phasors.every_s": 0.5},
        "intact",
    ),
    ("unbalanced-feeder", {"events.0.p_mw": 1}, "unbalance"),
    *(
        (name, {"rtus.0.voltage_percent": 10, "duration_s": 6}, "mean_voltage_error")
        for name in ("ieee30-feeders", "ieee14-feeders")
    ),
    ("ieee30-feeders-reverse-flow", {"feeders.north.generation_percent": 50}, "exchange"),
]


@pytest.mark.parametrize("name", bundled_scenarios())
def test_it_passes(name):
    result = harness.run(name)
    assert result.passed, result
    assert result.name == name
    assert result.checks
    assert any(name.startswith(weakened) for weakened, _, _ in WEAKENED)  # the variants of one share its checks


@pytest.mark.parametrize(("name", "changes", "kind"), WEAKENED)
def test_it_can_fail(name, changes, kind):
    result = harness.run(bundled(name, changes))
    assert not result.passed
    assert kind in [check.kind for check in result.checks if not check.passed]
