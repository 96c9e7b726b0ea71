"""Each bundled scenario passes, and fails once its defence is off or its fault is worse."""

import re

import pytest

import harness
from harness.scenario.bundled import bundled_scenarios
from tests.harness.scenarios import bundled

FAULT_ONLY = [{"kind": "short_circuit", "name": "fault", "at_s": 0.5, "element": "line/19"}]
FAULT_NAMED = [{"kind": "diagnoses", "estimator": "phasors", "event": "fault", "within_s": 0.15}]
NEVER, TOO_LARGE, UNNAMED = "was never flagged", r"^largest error [\d.]+ pu", "was never named"
# The scenario, its weakening, the kind of check that must fail, and what that must say.
WEAKENED = [
    ("bad-meter-then-trip", {"estimators.hybrid.bad_data": None, "duration_s": 31}, "identifies", NEVER),
    ("starter", {"estimators.scada.bad_data": None}, "identifies", f"{NEVER}.*an inconsistency was detected"),
    (
        "gps-holdover",
        {"concentrator.honour_time_quality": False},
        "voltage_error",
        f"{TOO_LARGE} at bus/\\d+, [23]\\d\\.",
    ),
    ("slow-network", {"concentrator.wait_ms": 20}, "available", "First gap .* unobservable buses"),
    ("slow-network", {"concentrator.wait_ms": 200}, "latency", r"^longest latency 2\d\d"),
    ("stuck-meter", {"estimators.scada.bad_data": None}, "identifies", f"{NEVER}.*an inconsistency was detected"),
    (
        "trip-and-reclose",
        {"rtus.0.buses": [bus for bus in range(39) if bus not in (1, 2)]},
        "voltage_error",
        f"{TOO_LARGE} at bus/\\d+, (1[1-9]|20)\\.",
    ),
    (
        "bad-leverage-point",
        {"estimators.robust.method": "wls"},
        "voltage_error",
        f"{TOO_LARGE} at bus/\\d+, [12]\\d\\.",
    ),
    ("stale-tap", {"expect.1.estimator": "believing"}, "voltage_error", f"{TOO_LARGE} at bus/\\d+, [12]\\d\\."),
    ("stale-tap", {"estimators.with-taps.tap_std_dev": 1e-6}, "tap_error", "estimated at -2.00 and really at 1"),
    ("busbar-split", {"expect.1.estimator": "plain"}, "voltage_error", f"{TOO_LARGE} at bus/\\d+, 1\\d\\."),
    ("wrong-tap", {"expect.1.estimator": "plain"}, "voltage_error", f"{TOO_LARGE} at bus/\\d+, 1\\d\\."),
    ("fusion-partial-cover", {"estimators.fused.use": "rtus"}, "voltage_error", TOO_LARGE),
    ("lost-rtu-group", {"estimators.restoring.on_unobservable": "islands"}, "unobservable", "28, 29; limit 0"),
    ("lost-rtu-group", {"events.0.for_s": None}, "pseudo_measured", "28, 29; limit 0"),
    *(
        (name, {"estimators.crossed.bad_data": None}, "identifies", NEVER)
        for name in ("bad-scada", "bad-phasors", "bad-scada-and-phasors")
    ),
    ("field-faults", {"expect.6.estimator": "plain"}, "voltage_error", TOO_LARGE),
    (
        "false-data",
        {"estimators.crossed.bad_data": "largest_residual"},
        "diagnoses",
        f"{UNNAMED}: it named gross_error",
    ),
    (
        "showcase",
        {"pmus": [{"buses": [14]}], "duration_s": 1, "events": FAULT_ONLY, "expect": FAULT_NAMED},
        "diagnoses",
        UNNAMED,
    ),
    ("ct-saturation", {"estimators.guarded.bad_data": None}, "voltage_error", f"{TOO_LARGE} at bus/\\d+, 0\\.[56]"),
    ("ct-saturation", {"pmus.0.ct_knee": 1e5, "events.0.r_ohm": 15}, "identifies", NEVER),
    ("generator-trip", {"machines": [{"element": "gen/*", "droop": 0}]}, "frequency_nadir", r"^nadir 5[78]\."),
    ("holdover-limit", {"events.0.drift_ppm": 6}, "tve", r"crossed 1 % TVE at 5\.4"),
    (
        "fault-and-reclose",
        {"events.0.type": "three_phase", "events.0.r_ohm": 0, "events.0.for_s": 0.6, "estimators.phasors.every_s": 0.5},
        "intact",
        "^loss_of_synchronism",
    ),
    ("unbalanced-feeder", {"events.0.p_mw": 1}, "unbalance", r"^largest unbalance [3-9]\."),
    *(
        (name, {"rtus.0.voltage_percent": 10, "duration_s": 6}, "mean_voltage_error", r"^mean error 0\.00[1-9]")
        for name in ("ieee30-feeders", "ieee14-feeders")
    ),
    ("ieee30-feeders-reverse-flow", {"feeders.north.generation_percent": 50}, "exchange", r"^[12]\.\d+ MW into north"),
    (
        "hidden-overload",
        {"control_centre.watchdog_s": None},
        "operates",
        "^line/28, line/21, line/29, line/30 should not",
    ),
    (
        "hidden-overload",
        {"estimators.scada.diagnose": False, "expect.5": {"kind": "intact"}},
        "sees_violations",
        "missed line/28 at 10",
    ),
    ("thin-neighbour", {"rtus.1.buses": [8, 38]}, "contingencies_agree", r"missed .*line/7 at 18\d.* without line/8"),
    ("failover", {"control_centre": {}}, "estimate_age", r"was 2\d\.?\d* s old.*control centre has been down"),
    ("failover", {"control_centre.replicated": False}, "recovers", "^it recovered 6.*no usable reading"),
    ("wrong-load-shed", {"estimators.scada.bad_data": None}, "operates", "^load/14 should not have been operated"),
    (
        "failed-breaker",
        {"relays.0.reach_percent": [80, 120, 120]},
        "within_limits",
        r"line/4 at 4\d\d\.\d % between 2.200 and 10.000 s",
    ),
    ("load-shedding", {"relays": []}, "frequency_nadir", r"^nadir 58\.[12]"),
]


QUICK = ("starter", "bad-phasors", "ct-saturation", "generator-trip", "ieee30-feeders", "unbalanced-feeder")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in bundled_scenarios()]
)
@pytest.mark.slow
def test_it_passes(name):
    result = harness.run(name)
    assert result.passed, result
    assert result.name == name
    assert result.checks
    assert any(name.startswith(weakened) for weakened, *_ in WEAKENED)  # the variants of one share its checks


@pytest.mark.parametrize(
    ("name", "changes", "kind", "reason"),
    [pytest.param(*one, marks=[pytest.mark.slow] * (one[0] not in QUICK)) for one in WEAKENED],
)
def test_it_can_fail_for_the_intended_reason(name, changes, kind, reason):
    result = harness.run(bundled(name, changes))
    assert (result.passed, result.summary["problems"]) == (False, [])
    messages = [check.message for check in result.checks if check.kind == kind and not check.passed]
    assert any(re.search(reason, message) for message in messages), messages
