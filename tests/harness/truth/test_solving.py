"""The truth's check of itself, the starts of its power flow, and the scenario's `power_flow`."""

import copy
import json
import warnings

import numpy as np
import pandapower as pp
import pytest
from pandapower import control

import harness
from devices.timebase import SECOND
from estimators.recent import Recent
from estimators.text import FileWarning
from harness.running.rig import assemble
from harness.running.simulation import run_rig
from harness.truth import power_flow
from harness.truth.generators import generator_output
from harness.truth.pandapower_tracking import Tracker
from tests import grids, metering
from tests.exchange_files import same_in_matpower
from tests.harness.scenarios import case14, gridrig, small

TRIP = {"kind": "trip", "at_s": 1, "element": "line/0"}


def start(grid, **keys):
    """The voltages and the MVA drawn at each bus, and the solved net."""
    truth = assemble(small(grid=grid, **keys)).truth
    voltage, current = truth.initial[: 2 * truth.layout.buses].reshape(2, -1)
    return voltage, voltage * current.conj() * truth.layout.mva_per_ka, truth.net


def with_generator(**limits):
    net = grids.ring()
    pp.create_gen(net, 2, 20, 1.02, **limits)
    return net


@pytest.mark.parametrize("name", ["fused_busbars", "switch_with_impedance", "open_ends", "equivalents", "compensated"])
def test_awkward_grids_pass_the_check_as_the_load_moves(name):
    pp.set_user_pf_options(net := grids.AWKWARD[name](), init="auto" if name == "compensated" else "dc")
    truth = assemble(small(grid=net, load={"walk_percent": 1}, frequency={"walk_hz": 0})).truth
    found, expected = truth.voltages(SECOND - 1), metering.true_voltage(metering.solve(copy.deepcopy(truth.net)))
    np.testing.assert_allclose(found, np.nan_to_num(expected), atol=1e-7)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("res_bus", "p_mw", 17.9, "at bus 1 the injection differs from the sum of the flows by 0.1 MVA"),
        ("res_bus", "q_mvar", np.nan, "no number for the injection at bus 1"),
        ("res_line", "p_to_mw", np.nan, "no number for the flow at the to end of line 1"),
    ],
)
def test_a_truth_that_contradicts_itself_ends_the_run(monkeypatch, table, column, value, message):
    rig, run = assemble(small(grid=grids.ring(), duration_s=2, events=[TRIP])), power_flow.Solver.run

    def spoil(self, net, warm=False):
        run(self, net, warm)
        if len(net.bus) == 4:  # and not the warm-up's
            net[table].loc[1, column] = value

    monkeypatch.setattr(power_flow.Solver, "run", spoil)
    (problem,) = run_rig(rig, None).summary["problems"]
    assert "stopped at 1 s" in problem and message in problem
    monkeypatch.setattr("harness.truth.start._starts", Recent(1))  # which holds the sound start from above
    with pytest.raises(harness.ScenarioError, match=message):
        start(grids.ring())


def test_infinite_reactive_limits_and_a_dc_line():
    net = with_generator(min_q_mvar=-np.inf, max_q_mvar=np.inf)
    assert start(net)[1][2].real == pytest.approx(-20)
    pp.create_dcline(net, 1, 3, 5, 1, 0, 1.02, 1.02, max_q_from_mvar=np.inf, min_q_to_mvar=-np.inf)
    assert start(net)[2].res_dcline.p_to_mw[0] == pytest.approx(-4.95)


def test_a_load_that_depends_on_the_voltage_beside_a_generator():
    net, plain = with_generator(), with_generator()
    pp.create_load(net, 2, 10, 5, const_z_p_percent=100, const_z_q_percent=100)
    pp.create_load(plain, 2, 10 * 1.02**2, 5 * 1.02**2)
    (_, drawn, solved), (_, expected, reference) = start(net), start(plain)
    np.testing.assert_allclose(drawn, expected, atol=1e-5)
    np.testing.assert_allclose(solved.res_gen.q_mvar, reference.res_gen.q_mvar, atol=1e-5)


def test_a_branch_without_reactance_behind_a_phase_shift():
    net = grids.shifted_windings()
    net.line.loc[1, "x_ohm_per_km"] = 1e-7
    expected = metering.true_voltage(metering.solve(copy.deepcopy(net)))
    net.line.loc[1, "x_ohm_per_km"] = 0.0
    np.testing.assert_allclose(start(net)[0], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("table", "cells", "message"),
    [
        ("line", {"length_km": 1e-13}, "line 1 has almost no impedance"),
        ("load", {"p_mw": np.nan}, "no number for p_mw of load 1"),
        ("load", {"p_mw": 2000.0}, r"carries about \d\d% .* lowest at bus 3, .* widest across line 3"),
    ],
)
@pytest.mark.slow
def test_where_there_is_no_power_flow_the_place_is_named(table, cells, message):
    net = grids.ring()
    net[table].loc[1, list(cells)] = list(cells.values())
    with pytest.raises(harness.ScenarioError, match=message):
        start(net)


def test_limits_are_reported_once_and_fail_nothing():
    step = {"kind": "load_step", "at_s": 1, "scale": 2.5}
    result = harness.run(small(duration_s=3, load={}, events=[step], expect=[{"kind": "intact"}]))
    assert result.passed
    assert result.summary["beyond_limits"] == "ext_grid/0 gives -16.55 Mvar, below its limit of 0"
    (incident,) = result.incidents.query("kind != 'overflow'").itertuples()
    assert (incident.time_s, incident.kind) == (1, "generator_limit")
    assert "ext_grid/0 gives 6" in incident.detail and "MW, above its limit of 332.4" in incident.detail


def test_between_events_the_generators_output_is_what_a_fresh_runpp_gives(monkeypatch):
    outputs, output = [], Tracker.generator_output
    monkeypatch.setattr(Tracker, "generator_output", lambda self: outputs.append(output(self)) or outputs[-1])
    truth = assemble(small(load={"walk_percent": 1})).truth
    truth.voltages(4 * SECOND - 1)
    np.testing.assert_allclose(outputs[-1], generator_output(metering.solve(copy.deepcopy(truth.net))), atol=1e-4)


def test_a_generator_at_its_reactive_limit_lets_the_voltage_go():
    limited, fixed = with_generator(min_q_mvar=-1, max_q_mvar=1), grids.ring()
    pp.create_sgen(fixed, 2, 20, 1)
    assert abs(start(limited)[0][2]) == pytest.approx(1.02)
    np.testing.assert_allclose(start(limited, power_flow={"q_limits": True})[0], start(fixed)[0], atol=1e-8)


def test_the_grids_own_weights_share_the_slack_as_in_pandapower():
    net = with_generator(slack_weight=3.0)
    voltage = start(net, power_flow={"slack": "distributed"})[0]
    np.testing.assert_allclose(voltage, metering.true_voltage(metering.solve(net, distributed_slack=True)), atol=1e-8)


def test_a_lost_generator_is_made_up_by_size_and_within_limits():
    net = with_generator(max_p_mw=30.0)
    net.ext_grid["max_p_mw"] = 100.0
    pp.create_gens(net, [1, 3], [2, 4], 1.02, max_p_mw=[50, 4.25])
    pp.create_ext_grid(net, pp.create_bus(net, 110), max_p_mw=100)  # another island
    lost = [{"kind": "trip", "at_s": 1, "element": "gen/0"}]
    rig = assemble(small(grid=net, duration_s=2, events=lost, power_flow={"slack": "distributed"}))
    before = generator_output(rig.truth.net).real
    np.testing.assert_allclose(before, generator_output(metering.solve(net)).real, atol=1e-6)
    assert "generator_limit" not in run_rig(rig, None).incidents.kind.tolist()
    rise = generator_output(rig.truth.net).real - before
    np.testing.assert_allclose(rise[1:], [0, -20, rise[0] / 2, 0.25], atol=1e-5)
    assert rise[0] == pytest.approx(19.75 * 2 / 3, abs=0.1)


def controlled():
    net = grids.ring()
    for mw in (20.0, 10.0):
        grids._trafo(net, 1, grids._lower_bus(net, mw=mw), tap_min=-9, tap_max=9)
    pp.create_shunt(net, 2, -4, step=0, max_step=8)
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    control.ContinuousTapControl(net, [1], 1.03, tol=1e-7)
    control.DiscreteShuntController(net, 0, 1.018, tol=0.003)
    return net


@pytest.mark.parametrize("form", ["json", "xlsx"])
@pytest.mark.slow
def test_controllers_come_to_rest_where_pandapowers_do(tmp_path, form):
    (pp.to_json if form == "json" else pp.to_excel)(net := controlled(), grid := str(tmp_path / f"grid.{form}"))
    voltage, _, solved = start(grid, power_flow={"controllers": True})
    np.testing.assert_allclose(voltage, metering.true_voltage(metering.solve(net, run_control=True)), atol=1e-6)
    assert solved.trafo.tap_pos[0] < 3 and solved.shunt.step[0] > 0


def test_controllers_follow_the_load_and_the_control_centre_hears_of_it():
    net = controlled()
    net.controller = net.controller.drop(1)
    checks = [{"kind": "voltage_error", "below_pu": 0.005, "from_s": 5}, {"kind": "false_alarms", "from_s": 5}]
    events = [{"kind": "load_step", "at_s": 1, "scale": 1.8}]
    rig = assemble(small(grid=net, duration_s=7, power_flow={"controllers": True}, events=events, expect=checks))
    tap, step = rig.truth.net.trafo.tap_pos[0], rig.truth.net.shunt.step[0]
    assert run_rig(rig, None).passed
    assert rig.truth.net.trafo.tap_pos[0] < tap and rig.truth.net.shunt.step[0] > step + 1
    assert 0.99 < abs(rig.truth.voltages(7 * SECOND)[4]) < 1.01


def test_a_band_narrower_than_a_step_does_not_hunt():
    net = controlled()
    net.controller = net.controller.iloc[:0]
    control.DiscreteTapControl(net, 0, 1.0, 1.0001)
    rig = assemble(small(grid=net, duration_s=3, power_flow={"controllers": True}))
    run_rig(rig, None)
    assert not rig.log.disturbances
    assert abs(rig.truth.voltages(SECOND)[4]) == pytest.approx(1, abs=0.016)


def test_a_controller_does_not_fight_a_generator_on_its_busbar():
    net = controlled()
    pp.create_switch(net, 4, beside := pp.create_bus(net, 20), "b")
    pp.create_gen(net, beside, 1, 0.97)
    assert start(net, power_flow={"controllers": True})[2].trafo.tap_pos[0] == 3


def test_what_is_left_out_is_said_once_and_kept_with_the_run(tmp_path):
    net = controlled()
    control.ConstControl(net, "load", "p_mw", 0)
    pp.to_json(net, str(tmp_path / "grid.json"))
    (path := tmp_path / "s.yaml").write_text(json.dumps(small(grid="grid.json", duration_s=2)))
    with warnings.catch_warnings():
        warnings.simplefilter("always", FileWarning)
        said = gridrig("run", path, "--out", tmp_path / "out").output
    stored = harness.load_result(tmp_path / "out" / "s")
    for words in ("controllers of kind ConstControl", "tap and shunt controllers (3) stand still"):
        assert said.count(words) == "".join(stored.summary["notes"]).count(words) == 1
        assert words in stored.report.read_text("utf-8")


def test_a_summary_without_notes_still_makes_a_report(tmp_path):
    folder = harness.run(small(grid=case14(), duration_s=2), out=tmp_path).folder
    summary = json.loads((folder / "summary.json").read_text())
    del summary["notes"], summary["beyond_limits"]
    (folder / "summary.json").write_text(json.dumps(summary, indent=2))
    assert gridrig("report", folder).exit_code == 0


def test_a_controller_that_cannot_reach_its_band_is_reported_once():
    net = copy.deepcopy(case14())
    net.trafo.loc[0, ["tap_pos", "tap_min", "tap_max"]] = 0, -1, 1
    control.DiscreteTapControl(net, 0, 1.2, 1.25)
    result = harness.run(small(grid=net, duration_s=4, power_flow={"controllers": True}))
    (detail,) = result.incidents.detail[result.incidents.kind == "controller_limit"]
    assert detail.startswith("trafo/0 stays at position -1 with bus 6 at 1.0")
    assert result.passed


@pytest.mark.parametrize("options", [{}, {"q_limits": True}, {"slack": "distributed"}])
@pytest.mark.parametrize("tripped", ["gen/0", "sgen/0"])
@pytest.mark.slow
def test_of_two_generators_at_a_bus_the_other_goes_on_holding_its_voltage(tmp_path, tripped, options):
    """With reactive limits, as far as its own allow."""
    twin_mw = 30 if tripped == "gen/0" else 0  # the dispatch would make up for a static generator's lost output
    first, twin = "20 60 0 80 -80 1.01 120 1 100 10", f"20 {twin_mw} 0 5 -5 1.01 120 1 100 0"

    def rig(generators, **more):
        (path := tmp_path / "twins.m").write_text(same_in_matpower().replace(first, generators))
        return assemble(small(grid=path, duration_s=3, power_flow=options, load={"walk_percent": 1e-6}, **more))

    both = rig(f"{first}; {twin}", events=[{"kind": "trip", "at_s": 0.5, "element": tripped}])
    assert run_rig(both, None).passed
    alone, voltage = rig(twin if tripped == "gen/0" else first).truth, abs(both.truth.voltages(3 * SECOND - 1))
    if "slack" not in options:  # which shares what was lost
        np.testing.assert_allclose(voltage, abs(alone.initial[:5]), atol=1e-6)
        assert generator_output(both.truth.net)[1:].sum() == pytest.approx(generator_output(alone.net)[1], abs=1e-3)
    assert voltage[1] == pytest.approx(abs(alone.initial[1]), abs=1e-6)
