"""The allowance for a reading's age."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import harness
from estimators import Network
from harness.centre.flow_model import FlowModel
from harness.grid.layout import Layout
from tests import calibration, grids
from tests.harness.scenarios import IDEAL, bundled, case14, small


def readings(net, layout):
    """|V|, injections and flows by point, from pandapower."""
    pp.runpp(net, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-10)
    ends = layout.ends.itertuples()
    flows = [
        complex(*net[f"res_{end.element_type}"].loc[end.element, [f"p_{end.side}_mw", f"q_{end.side}_mvar"]])
        for end in ends
    ]
    return np.nan_to_num(np.concatenate([net.res_bus.vm_pu, net.res_bus.p_mw + 1j * net.res_bus.q_mvar, flows]))


@pytest.mark.parametrize(
    "build",
    [pn.case9, pn.case39, grids.three_windings, grids.phase_shifter_in_mesh, grids.fused_busbars, grids.two_islands],
)
def test_the_response_to_a_load_is_that_of_two_power_flows(build):
    net = build()
    network = Network.from_pandapower(net)
    model, layout, load = FlowModel(network), Layout(net, network), net.load.index[-1]
    power = model.power * ((model.tables == "load") & (model.elements == load))
    found = model.linearised(model.scheduled_voltage())(power[:, None])[: len(layout.point_bus), 0]  # then couplers

    moved, step = copy.deepcopy(net), 1e-4
    moved.load.loc[load, "scaling"] *= 1 + step
    moved.gen["scaling"] *= 1 + step * net.load.p_mw[load] / max(net.gen.p_mw.sum(), net.load.p_mw.sum())
    expected = (readings(moved, layout) - readings(net, layout)) / step
    voltages = slice(layout.buses)
    np.testing.assert_allclose(found[voltages], expected[voltages], atol=1e-2 * abs(expected[voltages]).max())
    np.testing.assert_allclose(found, expected, atol=1e-2 * abs(expected).max())


def light_path():
    """A lightly loaded path between two large loads, which carries their difference."""
    net = pp.create_empty_network()
    source, left, right, *path = pp.create_buses(net, 9, 380)
    pp.create_ext_grid(net, source, 1.02)
    for bus in (left, right):
        pp.create_load(net, bus, 1000, 100)
        pp.create_line_from_parameters(net, source, bus, 40, 0.03, 0.25, 0, 3)
    for bus in path:
        pp.create_load(net, bus, 0.5, 0.1)
    for ends in zip([left, *path], [*path, right], strict=True):
        pp.create_line_from_parameters(net, *ends, 2, 0.03, 0.25, 0, 3)
    return net


@pytest.mark.parametrize(
    ("build", "walk_percent"),
    [
        (light_path, 0.05),
        (pn.case39, 0.5),
        (lambda: bundled("unbalanced-feeder")["grid"], 0.5),
        pytest.param(pn.case145, 0.3, marks=pytest.mark.slow),
        pytest.param(pn.case300, 0.5, marks=pytest.mark.slow),  # more loads than probes
    ],
)
def test_clean_hybrid_runs_state_honest_sigmas_and_raise_no_alarm(build, walk_percent):
    found = calibration.calibrate(build(), calibration.PLANS["both"], walk_percent, range(3), 12)
    assert found.alarms <= 0.02 * found.estimates
    assert 0.6 < found.readings_rms < 1


@pytest.mark.parametrize("step_s", [0.5, 4])
def test_with_ideal_instruments_the_sigma_is_the_age_alone(step_s):
    """All of the error is then shared, so the stated sigma is three times 1.25 of the true one."""
    plan = {
        "load": {"walk_percent": 0.5, "step_s": step_s},
        "rtus": [IDEAL | {"bits": 48, "scan_s": 3, "measure": ["line/*/p", "bus/*/p"]}],
        "pmus": [{"buses": "all", "rate_hz": 1}],
        "estimators": {"e": {"every_s": 1.3}},
    }
    rig = calibration.assemble({"grid": case14(), "duration_s": 240} | plan)
    rig.centre.observers.append(errors := calibration.Errors(rig))
    calibration.run_rig(rig, None)
    scanned = np.array(errors.scaled)[:, : len(rig.field.catalogue.rtus[0].table)]
    assert np.sqrt(np.nanmean(scanned**2)) == pytest.approx(1 / 3.75, rel=0.15)


def test_a_steep_ramp_raises_no_alarm(tmp_path):
    (tmp_path / "ramp.csv").write_text("time_s,scale,load/1\n0,0.6,1\n5,0.6,1\n20,1.1,0.5\n")
    hybrid = {"pmus": [{"buses": "observable", "rate_hz": 5}], "rtus": [{"buses": "all", "scan_s": 4, "full_scale": 5}]}
    scenario = small(duration_s=20, load={"profile": tmp_path / "ramp.csv"}, estimators={"e": {"every_s": 1}}, **hybrid)
    estimates = harness.run(scenario).estimates
    assert (estimates.alarm.any(), estimates.error_pu.max() < 0.005) == (False, True)


def test_transformers_are_rated_for_the_peak_of_a_profile(tmp_path):
    (tmp_path / "day.csv").write_text("time_s,scale\n0,0.2\n4,1\n")
    result = harness.run(small(grid="case33bw", duration_s=5, load={"profile": tmp_path / "day.csv"}))
    assert (result.estimates.set_aside.sum(), len(result.incidents)) == (0, 0)


def test_a_hybrid_estimate_is_held_against_the_truth_at_its_phasors_stamp():
    """Off nominal, the truth turns by a quarter of a radian between the frame and the newer scan."""
    hybrid = {"pmus": [{"buses": "observable", "rate_hz": 1}], "estimators": {"e": {"every_s": 1.2}}}
    estimates = harness.run(small(duration_s=4, frequency={"offset_hz": 0.4}, **hybrid)).estimates
    assert estimates.error_pu.max() < 0.005
