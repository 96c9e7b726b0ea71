"""The worst estimator that each check used to let through, as a good one with one thing wrong."""

import numpy as np
import pytest

import harness
from estimators import Estimator, NotConverged
from tests import grids
from tests.harness.scenarios import bundled, check, small, with_pmus

BAD_METER = {"kind": "gross_error", "name": "bad", "at_s": 3, "measurement": "rtu/line/3/from/p", "sigmas": 30}
ACCURACY = [{"kind": kind, "below_pu": 0.01} for kind in ("voltage_error", "mean_voltage_error")]


def good(snapshot):
    estimator = Estimator(snapshot.network, bad_data="largest_residual", on_unobservable="islands")
    return estimator.estimate(snapshot.measurements)


def flagging(choose):
    """The good voltages, with the flags that `choose` makes of the snapshot and the right ones."""

    def estimate(snapshot):
        found = good(snapshot)
        return harness.Answer(found.voltage, choose(snapshot, list(found.measurements.query("status == 'bad'").index)))

    return {"e": estimate}


def verdicts(scenario, *expect):
    return harness.run(scenario | {"expect": list(expect)}).checks


def test_giving_up_fails_unless_it_is_allowed_by_name():
    def lazy(snapshot):
        if 2 < snapshot.time_s < 4:
            raise NotConverged("hard")
        return good(snapshot)

    expect = [*ACCURACY, {"kind": "false_alarms"}, {"kind": "latency", "below_ms": 500}]
    lenient = [keys | {"gaps_at_most": share} for share in (0.3, 0.4) for keys in expect]
    found = verdicts(small(duration_s=5, estimators={"e": lazy}), *expect, *lenient)
    assert [one.passed for one in found] == [False] * 8 + [True] * 4
    assert "2 of 5 estimates lack buses that their data observed" in found[0].message
    assert "gave up (no convergence: hard)" in found[0].message


def test_leaving_out_a_bus_fails_only_if_the_data_observed_it():
    def partial(snapshot):
        return np.append(good(snapshot).voltage[:-1], np.nan)

    found = verdicts(small(duration_s=2, estimators={"e": partial}), *ACCURACY)
    assert [(one.passed, one.element) for one in found] == [(False, "bus/13")] * 2
    chain = small(grid=grids.from_edges([(0, 1), (1, 2), (2, 3)]), duration_s=2, rtus=[{"buses": [0, 1]}])
    assert all(one.passed for one in verdicts(chain | {"estimators": {"e": partial}}, *ACCURACY))


def test_no_data_is_no_neglect():
    events = [{"kind": "link_outage", "at_s": 1, "for_s": 5, "device": "rtu/*"}]
    result = harness.run(small(events=events, estimators={"e": good}, expect=ACCURACY))
    assert (result.passed, (result.estimates.outcome == "unobservable").any()) == (True, True)


def test_a_method_that_cannot_use_the_data_neglects_it():
    scenario = small(duration_s=2, pmus=[{"buses": [1], "rate_hz": 1}])
    for use, passed in (("pmus", True), ("all", False)):
        assert check(scenario | {"estimators": {"e": {"method": "linear", "use": use}}}, **ACCURACY[0]).passed == passed


def test_a_dead_bus_may_be_nan_or_zero_and_not_live():
    scenario = small(duration_s=3, events=[{"kind": "trip", "at_s": 1.5, "element": "trafo/3"}])
    for stand_in, passed in ((np.nan, True), (0, True), (1, False)):
        estimators = {"e": lambda snapshot, value=stand_in: np.where(np.isnan(v := good(snapshot).voltage), value, v)}
        found = verdicts(scenario | {"estimators": estimators}, *ACCURACY)
        assert [one.passed for one in found] == [passed] * 2
    assert "call a dead bus live, first bus/7 at 2.100 s" in found[0].message


def test_a_bus_that_its_voltmeter_shows_live_must_not_be_taken_for_dead():
    found = check(
        small(duration_s=3, events=[{"kind": "wrong_status", "at_s": 1.5, "element": "trafo/3"}]),
        kind="voltage_error",
        below_pu=1,
    )
    assert (found.passed, found.element) == (False, "bus/7")


def test_the_islands_of_a_returned_estimate_each_have_their_own_angle():
    chain = grids.from_edges([(bus, bus + 1) for bus in range(5)])
    scenario = small(grid=chain, duration_s=1, rtus=[{"buses": [0, 1, 4, 5]}], estimators={"ours": {}, "theirs": good})
    ours, theirs = harness.run(scenario).estimates.error_pu
    assert theirs == pytest.approx(ours, abs=1e-7)


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda snapshot, bad: snapshot.measurements.index, "good measurements were flagged"),
        (lambda snapshot, bad: snapshot.measurements.index[:40] if bad else [], "39 good measurements were flagged"),
        (lambda snapshot, bad: snapshot.measurements.index if snapshot.time_s > 4 else bad, "flagged at 4.100 s, so"),
        (lambda snapshot, bad: ["rtu/line/3/from/p"], "flagged without bad too"),
    ],
)
def test_identifying_by_blaming_too_much_fails(choose, message):
    scenario = small(duration_s=5, events=[BAD_METER], estimators=flagging(choose))
    found = check(scenario, kind="identifies", event="bad", within_s=2)
    assert (found.passed, message in found.message) == (False, True), found.message


def test_a_few_framed_neighbours_are_allowed_and_the_number_has_a_key():
    estimators = flagging(lambda snapshot, bad: [*bad, *snapshot.measurements.index[: 2 * len(bad)]])
    keys = {"kind": "identifies", "event": "bad", "within_s": 2}
    found = verdicts(
        small(duration_s=4, events=[BAD_METER], estimators=estimators), keys, keys | {"good_flagged_at_most": 1}
    )
    assert [one.passed for one in found] == [True, False]


OTHER_METER = {"kind": "gross_error", "name": "other", "at_s": 1, "measurement": "rtu/bus/3/v", "offset": 0.2}
UNSEEN = {"kind": "false_data", "name": "bad", "at_s": 3, "bus": 13}
REMOVING = {"e": {"bad_data": "largest_residual"}}


@pytest.mark.parametrize(
    ("events", "estimators", "doubt"),
    [
        ([BAD_METER], {"e": {}}, None),
        ([BAD_METER, OTHER_METER], REMOVING, None),
        ([BAD_METER, OTHER_METER | {"at_s": 3}], REMOVING, None),
        ([BAD_METER, OTHER_METER | {"offset": 1e-4}], {"e": {}}, None),
        (
            [
                {"kind": kind, "at_s": 3, "element": "line/3", "name": name}
                for kind, name in (("trip", "bad"), ("wrong_status", None))
            ],
            {"e": {}},
            None,
        ),
        ([UNSEEN, OTHER_METER], {"e": {}}, "other causes it too"),
        ([UNSEEN, OTHER_METER], REMOVING, "other causes it too"),
        ([UNSEEN, OTHER_METER | {"at_s": 3}], {"e": {}}, "other may have caused it"),
        ([UNSEEN], {"e": lambda snapshot: harness.Answer(good(snapshot).voltage, [], False)}, "without the event too"),
        (
            [UNSEEN | {"at_s": 0}],
            {"e": lambda snapshot: harness.Answer(good(snapshot).voltage, [], False)},
            "start the event later",
        ),
        (
            [UNSEEN, {"kind": "trip", "at_s": 3, "element": "line/3"}],
            {"e": lambda snapshot: harness.Answer(good(snapshot).voltage, [], snapshot.net.line.in_service.all())},
            "trip may have caused it",
        ),
        ([UNSEEN], flagging(lambda snapshot, bad: snapshot.measurements.index), "without the event too"),
    ],
)
def test_detecting_needs_an_alarm_that_the_event_caused(events, estimators, doubt):
    found = check(small(duration_s=5, events=events, estimators=estimators), kind="detects", event="bad", within_s=2)
    assert (found.passed, (doubt or "alarm at 3.100 s") in found.message) == (doubt is None, True), found.message


def test_an_event_that_no_estimate_shows_fails_detection_at_its_own_time_and_place():
    events = [{"kind": "gross_error", "name": "bad", "at_s": 2.2, "for_s": 0.1, "measurement": "rtu/bus/3/v"}]
    found = check(small(duration_s=5, events=[events[0] | {"sigmas": 30}]), kind="detects", event="bad", within_s=2)
    assert (found.passed, found.time_s, found.element) == (False, 2.2, "rtu/bus/3/v")
    assert "in time to tell" in found.message


@pytest.mark.parametrize("section", ["forecasts", "smart_meters"])
def test_load_data_excuses_nothing(section):
    estimators = flagging(lambda snapshot, bad: ["rtu/bus/3/v"] * (snapshot.time_s > 4))
    scenario = small(
        duration_s=6, events=[{"kind": "trip", "at_s": 1.5, "element": "line/2"}], **{section: [{"buses": "all"}]}
    )
    assert check(scenario | {"estimators": estimators}, kind="false_alarms").observed == 2


def test_load_data_that_a_step_has_outdated_is_rightly_flagged():
    events = [{"kind": "load_step", "at_s": 1.5, "scale": 1.5, "element": "load/10"}]
    scenario = small(duration_s=4, smart_meters=[{"buses": "all"}], events=events, estimators=REMOVING)
    result = harness.run(scenario | {"expect": [{"kind": "false_alarms"}]})
    assert (result.passed, "meter/bus/13/p" in set(result.flags.measurement)) == (True, True)
    assert not result.estimates.excused.any()


def test_the_tap_of_a_tripped_unit_cannot_be_seen():
    scenario = small(
        duration_s=4, estimators={"e": {"taps": [0]}}, events=[{"kind": "trip", "at_s": 1.5, "element": "trafo/0"}]
    )
    keys = {"kind": "tap_error", "element": "trafo/0", "below_steps": 0.9}
    before, after = verdicts(scenario, keys | {"until_s": 1.5}, keys | {"from_s": 2})
    assert (before.passed, after.passed, "no measurement says anything" in after.message) == (True, False, True)


@pytest.mark.parametrize(
    ("events", "keys", "message"),
    [
        ([{"kind": "trip", "element": "gen/1"}], {"kind": "frequency_nadir", "above_hz": 59}, "has no nadir"),
        ([], {"kind": "frequency_nadir", "above_hz": 59}, "has no nadir"),
        ([{"kind": "short_circuit", "element": "bus/3"}], {"kind": "intact"}, "supply_only"),
    ],
)
def test_what_needs_swings_is_refused_without_them(events, keys, message):
    with pytest.raises(harness.ScenarioError, match=message):
        check(with_pmus(events=[event | {"at_s": 1} for event in events]), **keys)


def test_intact_says_what_it_looked_at():
    scenario = with_pmus(duration_s=1, events=[{"kind": "short_circuit", "at_s": 0.5, "element": "bus/3"}])
    assert check(scenario, kind="intact", supply_only=True).message.startswith("no bus lost its supply")


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"duration_s": 2.2}, "still falls"),
        ({"duration_s": 1.1}, "too near the end"),
        ({"duration_s": 3, "events.+": {"kind": "device_outage", "at_s": 0.9, "device": "pmu/*"}}, "no report arrived"),
    ],
)
def test_a_nadir_that_the_reports_cannot_show_fails(changes, why):
    changes = changes | {
        "pmus": [{"buses": [15], "rate_hz": 30}],
        "expect": [{"kind": "frequency_nadir", "above_hz": 59.3}],
    }
    (found,) = harness.run("generator-trip", changes=changes).checks
    assert (found.passed, why in found.message) == (False, True), found.message


def test_a_dead_bus_is_no_fault_while_its_breakers_report_is_on_its_way():
    scenario = small(
        duration_s=3,
        links={"slow": {"latency_ms": 500}},
        rtus=[{"buses": "all", "scan_s": 1, "link": "slow"}],
        pmus=[{"buses": [0], "rate_hz": 10}],
        events=[{"kind": "trip", "at_s": 1.8, "element": "trafo/3"}],
    )
    result = harness.run(scenario)
    assert result.estimates.excused.any()
    assert result.estimates.phantom_bus.isna().all()


def test_a_slight_error_of_the_model_excuses_no_wholesale_flagging():
    events = [BAD_METER, {"kind": "parameter_error", "at_s": 0, "element": "line/9", "percent": 1}]
    estimators = flagging(lambda snapshot, bad: snapshot.measurements.index[:50] if bad else [])
    assert not check(
        small(duration_s=4, events=events, estimators=estimators), kind="identifies", event="bad", within_s=2
    ).passed


def test_flagging_one_meter_for_ever_identifies_nothing_even_from_the_start():
    scenario = small(
        duration_s=4,
        events=[BAD_METER | {"at_s": 0, "for_s": 1}],
        estimators=flagging(lambda *_: [BAD_METER["measurement"]]),
    )
    assert not check(scenario, kind="identifies", event="bad", within_s=2).passed


def test_an_error_that_overflows_is_said_to():
    events = [{"kind": "ratio_error", "name": "bad", "at_s": 1, "transformer": "rtu/bus/7/vt", "percent": 300}]
    scenario = small(
        duration_s=3, rtus=[{"buses": "all", "measure": ["bus/*/v", "line/*"]}], events=events, estimators=REMOVING
    )
    result = harness.run(scenario | {"expect": [{"kind": "identifies", "event": "bad", "within_s": 2}]})
    assert "none of its readings reached an estimate" in result.checks[0].message
    assert "At 2.100 s rtu/bus/7/v lay beyond the converter's range" in repr(result)


def test_a_pmu_that_never_reports_does_not_pass_by_the_others():
    found = check(with_pmus(duration_s=1, events=[{"kind": "device_outage", "at_s": 0, "device": "pmu/5"}]), kind="tve")
    assert (found.passed, found.element) == (False, "pmu/bus/5/v")


@pytest.mark.slow
def test_an_estimate_cannot_hide_a_true_unbalance_or_exchange():
    def balanced(snapshot):
        voltage = Estimator(snapshot.network).estimate(snapshot.measurements).voltage.reshape(-1, 3)
        return np.outer(voltage[:, 0], np.exp(-2j * np.pi / 3 * np.arange(3))).ravel()

    scenario = bundled("ieee14-feeders", {"duration_s": 0.5, "estimators": {"e": balanced}, "expect": []})
    exchange = harness.run(scenario).exchanges.iloc[0]
    around = {"kind": "exchange", "feeder": exchange.feeder, "between_mw": [exchange.p_mw - 1e-3, exchange.p_mw + 1e-3]}
    unbalance, power = verdicts(scenario, {"kind": "unbalance", "below_percent": 0.1}, around)
    assert (unbalance.passed, "it really was" in unbalance.message, power.passed) == (False, True, False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"links.scda.loss": 1.0}, "no device uses a link 'scda'; did you mean 'scada'"),
        ({"links.spare": {"loss": 1.0}}, "no device uses a link 'spare'"),
        ({"estimators.scda.method": "shgm", "expect": []}, "no estimator 'scda'; did you mean 'scada'"),
        ({"concentrator.wait_ms": 5}, "has no PMU"),
        ({"machines": [{"element": "gen/*", "droop": 0}]}, "only with dynamics: swing"),
        ({"links.scada.burst": 3}, "has no loss"),
        ({"record.waveforms_from_s": 3}, "no waveform is recorded"),
        ({"record.machines_every_s": 3}, "only with dynamics: swing"),
        ({"estimators.scada.tap_std_dev": 0.1}, "estimates no tap"),
        ({"links.scada.loss": 1.0, "links": {"scada": {}}}, "links is set after it"),
    ],
)
def test_an_override_that_changes_nothing_in_use_is_refused(changes, message):
    with pytest.raises(harness.ScenarioError, match=message):
        harness.run("starter", changes=changes)


def test_overrides_can_add_what_they_use_and_reach_a_name_with_dots():
    changes = {"links.radio.v2": {"loss": 1.0}, "rtus.0.link": "radio.v2", "estimators.robust.method": "shgm"}
    scenario = small(duration_s=1, links={"radio.v2": {}}, events=[BAD_METER | {"name": "a.b", "at_s": 0}])
    result = harness.run(scenario, changes=changes | {"events.a.b.at_s": 0.5})
    assert (result.devices.lost.all(), result.events.at_s[0], len(result.summary["estimators"])) == (True, 0.5, 2)
