"""Overloads and voltage violations: the true ones, those on show, and those of N-1 analysis."""

import functools
import re

import pandapower.networks as pn
import pytest

import harness
from estimators import Estimator, Measurements
from tests import grids, metering, outages
from tests.harness.scenarios import IDEAL, bundled, check, gridrig, small

slow = pytest.mark.slow
case30 = functools.cache(pn.case30)
TRIP = {"kind": "trip", "name": "trip", "at_s": 2.5, "element": "line/9"}


def tripping(**changes):
    rtus = [{"buses": "all", "scan_s": 1, "full_scale": 30}]
    return small(**{"grid": case30(), "rtus": rtus, "events": [TRIP], "duration_s": 8} | changes)


def ring(**changes):
    """Line 0 carries 30 % at the start, and the others less."""
    net = grids.ring()
    net.line.max_i_ka = metering.solve(grids.ring()).res_line.i_ka[0] / 0.3
    return small(**{"grid": net, "rtus": [IDEAL | {"scan_s": 1, "full_scale": 30}], "duration_s": 8} | changes)


def step(scale, at_s=2.5, for_s=None):
    return {"kind": "load_step", "at_s": at_s, "for_s": for_s, "scale": scale}


def voltages(snapshot):
    return Estimator(snapshot.network).estimate(Measurements.from_table(snapshot.measurements)).voltage


@slow
def test_a_trip_shows_in_the_terminal_the_report_and_the_tables(tmp_path):
    net = pn.case30()
    net.line.loc[9, "in_service"] = False
    loading, lowest = metering.solve(net).res_line.loading_percent, net.res_bus.vm_pu.min()
    (path := tmp_path / "trip.yaml").write_text(
        "{grid: case30, duration_s: 4, load: {walk_percent: 0}, rtus: [{buses: all, scan_s: 1, full_scale: 30}],\n"
        " estimators: {e: {}}, events: [{kind: trip, at_s: 2.5, element: line/9}]}"
    )
    printed, result = gridrig("run", path, "--out", tmp_path).output, harness.load_result(tmp_path / "trip")
    page = " ".join(re.sub("<[^<>]*>", "", result.report.read_text().partition("<script>")[0]).split())
    assert "beyond limits: line/9 at 111.8 %" in printed and "Beyond limits from the start: line/9 at 111.8 %" in page
    for text, when in ((printed, "2.500 s,"), (page, "2.5 s")):
        assert f"{when} overload: line/39 at {loading[39]:.1f} %" in text
        assert f"voltage violation: bus/7 at {lowest:.3f} pu" in text
    flows = result.flows.query("time_s > 3").groupby("element", sort=False)
    assert flows.true_loading_percent.max().to_numpy() == pytest.approx(loading.to_numpy(), abs=1e-4)
    assert flows.loading_percent.max().to_numpy() == pytest.approx(loading.to_numpy(), abs=3)
    assert flows.true_p_mw.first().to_numpy() == pytest.approx(net.res_line.p_from_mw.to_numpy(), abs=1e-5)

    (result.folder / "flows.parquet").unlink()  # as in a run of an earlier release
    assert harness.load_result(result.folder).flows.query("loading_percent > 0").empty


def test_within_limits_has_the_times_of_a_violation_that_no_scan_saw():
    scenario = ring(events=[step(4, 2.3, 0.25)])
    limits = [{}, {"longer_than_s": 0.3}, {"until_s": 2.3}, {"from_s": 2.55}, {"from_s": 2.5}, {"loading_percent": 130}]
    result = harness.run(scenario | {"expect": [{"kind": "within_limits"} | keys for keys in limits]})
    assert [one.passed for one in result.checks] == [False, True, True, True, False, True]
    assert (result.checks[0].time_s, result.checks[0].element) == (2.3, "line/0")
    assert "between 2.300 and 2.550 s" in result.checks[0].message
    assert ["outside the window" in result.checks[number].message for number in (0, 4)] == [False, True]


@slow
def test_a_ramp_crosses_between_load_steps_and_after_the_last_scan(tmp_path):
    (tmp_path / "ramp.csv").write_text("time_s,scale\n0,1\n8,4\n")
    load, rtus = {"walk_percent": 0, "profile": tmp_path / "ramp.csv"}, [{"buses": "all", "scan_s": 60}]
    found = check(ring(load=load, rtus=rtus), kind="within_limits")
    net = ring()["grid"]
    net.load.scaling = 1 + 3 * found.time_s / 8
    assert metering.solve(net).res_line.loading_percent[0] == pytest.approx(100, abs=0.05)


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "within_limits"},
        {"kind": "sees_violations", "within_s": 1},
        {"kind": "contingencies_agree"},
        {"kind": "flow_error", "below_percent": 1},
    ],
)
def test_a_grid_without_ratings_says_so(keys):
    with pytest.raises(harness.ScenarioError, match="the grid has no ratings"):
        check(small(), **keys)


@slow
def test_without_ratings_the_voltages_are_still_watched():
    found = check(small(duration_s=1), kind="within_limits", loading_percent=None, vm_pu=[0.9, 1.08])
    assert (found.passed, found.element) == (False, "bus/7")
    assert (
        "(4 of 6 branches have no rating)" in check(small(grid=pn.case5(), duration_s=1), kind="within_limits").message
    )


@slow
def test_sees_violations_needs_each_in_time_and_for_as_long_as_it_lasts():
    def sees(events, within_s=1, **changes):
        return check(ring(events=events, **changes), kind="sees_violations", within_s=within_s)

    stall = {"kind": "estimator_stall", "at_s": 4}
    assert sees([step(4)]).passed
    assert sees([step(4), stall]).passed  # the old estimate still shows it
    assert "missed line/0" in sees([step(4)], 0.5).message  # the next estimate comes after 0.6 s
    assert "missed line/0" in sees([step(4, 4.5), stall]).message
    assert "missed line/0" in sees([step(4, 2.5, 3)], estimators={"e": {"every_s": 7}}).message
    assert "invented line/0" in sees([step(4, 2.5, 2), stall]).message
    assert "invented line/0" in sees([step(4, 0, 2)], estimators={"e": {"every_s": 1.9}}).message
    assert "invented line/0" in sees([step(4, 0, 5.5)], estimators={"e": {"every_s": 5}}).message

    def forgetful(snapshot):
        return voltages(snapshot) * 0 + 1 if snapshot.time_s > 6 else voltages(snapshot)

    found = sees([step(4)], estimators={"e": {"call": forgetful}})
    assert (found.passed, found.time_s) == (False, 6.1)


@slow
def test_the_margin_is_the_estimates_own_uncertainty():
    def sees(noise, **keys):
        scenario = ring(
            rtus=[IDEAL | {"scan_s": 0.2, "noise": noise}], events=[{"kind": "trip", "at_s": 0, "element": "line/1"}]
        )
        true = harness.run(scenario | {"duration_s": 1}).flows.true_loading_percent.max()
        return check(scenario, kind="sees_violations", within_s=0.3, loading_percent=true + 0.01, vm_pu=None, **keys)

    assert sees(0.05).passed
    assert "invented" in sees(0.05, margin_percent=1).message
    assert "invented" in sees(0.9).message  # it is too unsure to be of use


@slow
def test_flow_error_is_the_worst_in_the_table():
    events = [{"kind": "parameter_error", "at_s": 0, "element": "line/2", "percent": 50}]
    checks = [{"kind": "flow_error", "below_mva": 0.1}, {"kind": "flow_error", "below_percent": 0.1}]
    assert harness.run(ring(expect=checks)).passed
    result = harness.run(
        ring(expect=checks, events=events, record={"flows_every_s": 1}, rtus=[IDEAL | {"buses": [0, 1]}])
    )
    worst = result.flows.eval("((p_mw - true_p_mw) ** 2 + (q_mvar - true_q_mvar) ** 2) ** 0.5").max()
    assert [one.passed for one in result.checks] == [False, False]
    assert result.checks[0].observed == pytest.approx(worst)
    assert result.checks[1].observed == pytest.approx(100 * worst / (3**0.5 * 110 * ring()["grid"].line.max_i_ka[0]))


@slow
def test_flows_follow_a_switch_whose_ends_change_their_order():
    net = grids.switch_with_impedance()
    net.switch.loc[net.switch.index.max() + 1] = net.switch.iloc[-1]
    net.switch = net.switch.astype(grids.switch_with_impedance().switch.dtypes)
    events = [{"kind": "trip", "at_s": 1.5, "element": f"switch/{net.switch.index[-2]}"}]
    assert check(ring(grid=net, events=events, duration_s=4), kind="flow_error", below_mva=0.05).passed


@slow
def test_flows_are_scored_in_three_phases_and_with_estimated_taps():
    assert check(
        ring(three_phase=True, events=[step(4)], duration_s=5), kind="sees_violations", within_s=1
    ).message.startswith("all 1")
    assert check(
        bundled("unbalanced-feeder", {"duration_s": 2, "events": []}), kind="flow_error", below_mva=0.05
    ).passed
    events = [{"kind": "tap_change", "at_s": 0, "element": "trafo/0", "steps": 2, "stale": True}]
    scenarios = (small(events=events, duration_s=2, estimators={"e": keys}) for keys in ({"taps": [0]}, {}))
    errors = [check(scenario, kind="flow_error", below_mva=1).observed for scenario in scenarios]
    assert 3 * errors[0] < errors[1]


@slow
def test_the_truths_contingencies_are_those_of_a_plain_loop_and_a_users_estimator_finds_them():
    result = harness.run(
        tripping(
            duration_s=4, estimators={"e": {"call": voltages}}, expect=[{"kind": "contingencies_agree", "every_s": 3}]
        )
    )
    assert result.passed, result
    net = pn.case30()
    net.line.loc[9, "in_service"] = False
    true = result.contingencies.query("time_s > 3 and found != 'estimate'").set_index(["outage", "element", "kind"])
    assert true.true_value.to_dict() == pytest.approx(
        outages.plain_loop(metering.solve(net), numba=False), abs=1e-3, nan_ok=True
    )


@slow
def test_contingencies_agree_names_what_is_missed_and_invented():
    def agree(events, **changes):
        return check(ring(events=[step(2.5, 0), *events], duration_s=2, **changes), kind="contingencies_agree")

    def lighter(snapshot):
        return 1.02 + (voltages(snapshot) - 1.02) / 2

    def heavier(snapshot):
        return 1.02 + (voltages(snapshot) - 1.02) * 1.5

    def partial(snapshot):
        return voltages(snapshot) * [1, 1, float("nan"), 1]

    assert agree([]).passed
    assert "line/0 at 119.9 % without line/3" in (message := agree([], estimators={"e": {"call": lighter}}).message)
    assert "it missed line/3 at 122.6 % without line/0" in message
    assert "invented line/1 at 113.5 % without line/0" in agree([], estimators={"e": {"call": heavier}}).message
    assert (
        "the estimate cannot be analysed: unobservable bus: 2" in agree([], estimators={"e": {"call": partial}}).message
    )
    assert "made no estimate (it has stalled" in agree([{"kind": "estimator_stall", "at_s": 1}]).message
    with pytest.raises(harness.ScenarioError, match="needs a balanced grid"):
        agree([], three_phase=True)


@slow
def test_contingencies_agree_needs_estimates_and_an_outage_that_can_happen():
    found = check(ring(events=[{"kind": "device_outage", "at_s": 1, "device": "rtu/*"}]), kind="contingencies_agree")
    assert (found.passed, "5 of 8 analyses had no estimate" in found.message) == (False, True)
    (scenario := ring())["grid"].line.loc[1, "in_service"] = False
    with pytest.raises(harness.ScenarioError, match="line/1 is out of service already"):
        check(scenario, kind="contingencies_agree", outages="line/1")


@slow
def test_the_analysis_keeps_to_the_scenarios_reactive_limits():
    def lowest(**changes):
        expect = [{"kind": "contingencies_agree", "outages": "line/4", "vm_pu": [1.2, 2], "loading_percent": None}]
        return harness.run(small(grid=net, duration_s=1, expect=expect, **changes)).contingencies.true_value.min()

    net = outages.with_small_reserves(pn.case9())
    found = lowest(power_flow={"q_limits": True}), lowest()
    net.line.loc[4, "in_service"] = False
    expected = [metering.solve(net, enforce_q_lims=kept).res_bus.vm_pu.min() for kept in (True, False)]
    assert (found, expected[0] < expected[1] - 0.001) == (pytest.approx(expected, abs=1e-6), True)
