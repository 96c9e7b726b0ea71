"""Users' own estimators, events and checks, and the peers."""

import re
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import harness
from estimators import Estimator, Measurements, NotConverged
from tests.harness.scenarios import case14, gridrig, small, with_pmus

ACCURATE = {"kind": "voltage_error", "below_pu": 0.01}
BAD_METER = {"kind": "gross_error", "name": "bad", "at_s": 2, "measurement": "rtu/bus/3/v", "offset": 0.1}


def library(snapshot, **options):
    return Estimator(snapshot.network, **options).estimate(Measurements.from_table(snapshot.measurements, True))


def errors(result):
    return result.estimates.pivot(index="time_s", columns="estimator", values="error_pu")


def test_an_external_estimator_is_judged_as_the_same_method_of_ours():
    options = {"bad_data": "largest_residual"}
    result = harness.run(
        small(
            estimators={"ours": options, "external": {"call": library, "options": options}},
            events=[BAD_METER, {"kind": "trip", "at_s": 5.5, "element": "line/3"}],
            expect=[{"kind": "identifies", "estimator": "external", "event": "bad", "within_s": 1}],
        )
    )
    assert result.passed, result
    np.testing.assert_allclose(errors(result).external, errors(result).ours, atol=1e-6)
    given = result.estimates.eval(
        "given = used + rejected"
    )  # only ours can tell that it rejected the open line's meters
    counts = given.groupby("estimator")[["given", "bad", "caught", "alarm", "false_alarm"]].sum()
    assert counts.loc["external"].tolist() == counts.loc["ours"].tolist()


@pytest.mark.parametrize(
    "form",
    [
        lambda estimate: estimate.buses[::-1],
        lambda estimate: pd.Series(estimate.voltage, estimate.buses.index)[::-1],
        lambda estimate: list(estimate.voltage * 1j),  # without phasors, any angle reference will do
    ],
)
def test_each_form_of_answer(form):
    result = harness.run(
        small(duration_s=2, estimators={"ours": {}, "external": lambda snapshot: form(library(snapshot))})
    )
    np.testing.assert_allclose(errors(result).external, errors(result).ours, atol=1e-6)


def test_with_phasors_the_angle_counts_and_the_pandapower_form_has_them():
    def polar(snapshot):
        return Estimator(snapshot.network).estimate(Measurements.from_pandapower(snapshot.to_pandapower()))

    externals = {"ours": {}, "polar": polar, "turned": lambda snapshot: -library(snapshot).voltage}
    found = errors(harness.run(with_pmus(duration_s=0.5, estimators=externals)))
    np.testing.assert_allclose(found.polar, found.ours, atol=1e-5)
    assert (found.turned > 2).all()


def test_a_snapshot_hides_the_truth_and_an_external_estimator_can_harm_no_other():
    def vandal(snapshot):
        assert snapshot.net.res_bus.vm_pu.dropna().empty
        snapshot.net.line["length_km"] *= 2
        snapshot.measurements["value"] = 0
        return harness.Answer(np.append(np.nan, np.ones(13, complex)), ["rtu/bus/3/v"])

    both, alone = harness.run(small(estimators={"vandal": vandal, "e": {}})), harness.run(small())
    assert errors(both).e.equals(errors(alone).e)
    vandals = both.estimates.query("estimator == 'vandal'")
    assert (set(vandals.outcome), set(vandals.uncovered), vandals.false_alarm.all()) == ({"partial"}, {1}, True)


@pytest.mark.parametrize(
    ("misbehave", "outcome", "detail"),
    [
        (lambda: 1 / 0, "raised", "ZeroDivisionError: division by zero (test_own_code.py:"),
        (lambda: exit(3), "raised", "SystemExit: 3"),
        (lambda: None, "nonsense", "None, not a voltage for each bus"),
        (lambda: np.ones(3, complex), "nonsense", "shape (3,) for 14 buses"),
        (lambda: np.ones(14), "nonsense", "not complex"),
        (lambda: np.full(14, 135 + 0j), "nonsense", "voltages are in pu"),
        (lambda: np.full(14, np.nan + 0j), "nonsense", "NaN for every bus"),
        (lambda: [object()] * 14, "nonsense", "cannot be read"),
        (lambda: harness.Answer(np.ones(14, complex), ["rtu/x"]), "nonsense", "not in the snapshot: rtu/x"),
    ],
)
def test_an_external_estimator_that_breaks_once_is_recorded_and_fails_its_checks(misbehave, outcome, detail):
    def external(snapshot):
        return misbehave() if 1 <= snapshot.time_s < 2 else library(snapshot)

    expect = [ACCURATE, ACCURATE | {"from_s": 2}, {"kind": "available", "at_least": 0.5}]
    result = harness.run(small(duration_s=3.5, estimators={"e": external}, expect=expect))
    assert result.estimates.outcome.tolist() == ["complete", outcome, "complete", "complete"]
    assert [check.passed for check in result.checks] == [False, True, True]
    assert detail in result.checks[0].message


def test_the_first_exception_of_each_callable_keeps_its_traceback():
    def inner():
        raise KeyError("deep")

    def gives_up(snapshot):
        raise NotConverged("no")

    estimators = {"e": lambda snapshot: inner(), "other": gives_up, "ours": {}}
    expect = [{"kind": "custom", "estimator": "ours", "call": lambda estimates, tables: 1 / 0}]
    first, second = harness.run(small(duration_s=3, estimators=estimators, expect=expect)).summary["tracebacks"]
    assert re.findall(r", in (\S+)", first) == ["<lambda>", "inner"]
    assert (first.endswith("KeyError: 'deep'"), "ZeroDivisionError" in second) == (True, True)


def test_a_project_may_live_below_pythons_prefix():
    code = compile("def estimate(snapshot):\n    raise KeyError", f"{sys.base_prefix}/src/app/mine.py", "exec")
    exec(code, module := {})
    result = harness.run(small(duration_s=1, estimators={"e": module["estimate"]}))
    assert result.estimates.detail[0] == "it raised KeyError (mine.py:2)"


@pytest.mark.slow
def test_the_example_kalman_filter_beats_wls_and_follows_a_trip():
    result = harness.run(Path(__file__).parents[2] / "docs/examples/kalman.scenario.yaml", allow_code=True)
    assert result.passed, result
    found = errors(result)
    assert found.kalman.mean() < 0.6 * found.wls.mean()
    np.testing.assert_allclose(found.kalman.iloc[[0, 21]], found.wls.iloc[[0, 21]], atol=1e-6)  # where it has no past


def test_giving_up_is_no_breakage():
    def external(snapshot):
        if snapshot.time_s < 1:
            raise NotConverged("too early")
        return library(snapshot)

    result = harness.run(small(duration_s=2, estimators={"e": external}, expect=[ACCURATE | {"gaps_at_most": 0.5}]))
    assert (result.passed, result.estimates.detail[0]) == (True, "no convergence: too early")


def test_an_external_estimator_that_hangs_is_never_called_twice_at_once():
    calls, release = [], threading.Event()
    external = {"call": lambda snapshot: (calls.append(1), release.wait()), "timeout_s": 0.2}
    result = harness.run(small(estimators={"external": external, "e": {}}))
    release.set()
    outcomes = result.estimates.groupby("estimator").outcome.agg(set)
    assert (outcomes.external, outcomes.e, len(calls) <= 1, result.passed) == ({"timed_out"}, {"complete"}, True, False)


@pytest.mark.parametrize("grid", ["case14", "create_cigre_network_mv", "example_multivoltage"])
@pytest.mark.slow
def test_the_peers_agree_with_ours(grid):
    peers = {"ours": {}, "pandapower": {"method": "pandapower"}, "pgm": {"method": "power_grid_model"}}
    found = errors(harness.run(small(grid=grid, duration_s=1, estimators=peers)))
    if grid != "example_multivoltage":  # pandapower 3.5 raises when it stores the estimate of an extended ward
        np.testing.assert_allclose(found.pandapower, found.ours, atol=3e-4)
    np.testing.assert_allclose(found.pgm, found.ours, atol=3e-4)


@pytest.mark.slow
def test_pandapower_flags_a_bad_meter():
    estimators = {"e": {"method": "pandapower", "bad_data": "largest_residual"}}
    expect = [{"kind": "identifies", "event": "bad", "within_s": 1}]
    assert harness.run(small(duration_s=3, estimators=estimators, events=[BAD_METER], expect=expect)).passed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimators.e": {"call": library, "bad_data": "hti"}}, "bad_data does not go with call"),
        ({"estimators.e.timeout_s": 3}, "timeout_s does not go with wls"),
        ({"estimators.e": {"method": "pandapower", "use": "all"}}, "only RTUs'"),
        ({"estimators.e.call": "no colon"}, "should be module:callable"),
        ({"estimators.e.call": "no_such_module:f"}, "No module named 'no_such_module'"),
        ({"estimators.e": library, "expect.+": {"kind": "critical", "at_most": 0}}, "gridrig's own methods"),
        ({"events.3.at_s": 1}, "cannot set events.3.at_s"),
        ({"duration_s.x": 1}, "10 has no key 'x'"),
    ],
)
def test_what_does_not_fit_is_refused(changes, message):
    with pytest.raises(harness.ScenarioError, match=message):
        harness.run(small(events=[]), changes=changes, allow_code=True)


def test_named_code_needs_permission_and_comes_from_beside_its_scenario(tmp_path):
    for name, verdict in (("a", True), ("b", False)):
        (folder := tmp_path / name).mkdir()
        (folder / "own.py").write_text(f"open(__file__ + '.ran', 'w').close()\ndef check(*_): return {verdict}")
        (folder / f"{name}.scenario.yaml").write_text(
            "{grid: case9, duration_s: 1, rtus: [{buses: all}], estimators: {e: {}},"
            " expect: [{kind: custom, call: 'own:check'}]}"
        )
    refused = gridrig("run", tmp_path, "--out", tmp_path / "out")
    assert (refused.exit_code, "--allow-code" in refused.stderr, list(tmp_path.rglob("*.ran"))) == (2, True, [])
    run = gridrig("run", tmp_path, "--out", tmp_path / "out", "--allow-code", "--set", "duration_s=2")
    assert ("PASS a" in run.stdout, "FAIL b" in run.stdout) == (True, True)
    assert "--seed 0 --set duration_s=2 --allow-code" in run.stdout


def test_a_custom_meter_event_equals_the_built_in_one():
    written = {key: BAD_METER[key] for key in ("name", "at_s", "measurement")} | {"kind": "custom_meter"}
    written |= {"call": lambda values, time_s, by: values + by, "options": {"by": 0.1}}
    custom, built_in = (harness.run(small(events=[event])).estimates for event in (written, BAD_METER))
    assert custom.spoilt.any()
    pd.testing.assert_frame_equal(custom, built_in)


def test_a_custom_grid_event_acts_and_is_undone():
    def raise_set_point(net):
        net.gen.loc[0, "vm_pu"] += 0.02

    result = harness.run(small(events=[{"kind": "custom_grid", "at_s": 2.5, "for_s": 3, "call": raise_set_point}]))
    true = result.voltages[result.voltages.bus == case14().gen.bus[0]]
    np.testing.assert_allclose(true.true_vm_pu, case14().gen.vm_pu[0] + 0.02 * true.time_s.between(2.9, 5.5))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"kind": "custom_grid", "call": lambda net: net.line.drop(0, inplace=True)}, "added or removed a line"),
        ({"kind": "custom_meter", "measurement": "rtu/bus/3/v", "call": lambda *_: None}, "must return the new values"),
    ],
)
def test_a_faulty_event_stops_the_run(event, message):
    result = harness.run(small(events=[event | {"at_s": 2}]))
    assert (result.passed, message in result.failures[0]) == (False, True)


def test_a_custom_check_passes_only_by_saying_so():
    calls = [
        lambda estimates, tables: (len(estimates) == 3 and len(tables.buses) == 14, "three"),
        lambda estimates, tables: estimates.error_pu.max() < 1e-9,
        lambda estimates, tables: None,
        lambda estimates, tables: estimates.nothing,
    ]
    result = harness.run(small(expect=[{"kind": "custom", "call": call, "until_s": 3} for call in calls]))
    assert [check.passed for check in result.checks] == [True, False, False, False]
    assert result.checks[0].message == "three"
