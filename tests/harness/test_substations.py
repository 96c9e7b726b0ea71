"""Double busbars, RTUs that serve a substation, and flows through couplers."""

import numpy as np
import pandapower.networks as pn
import pytest

import harness
from harness.running.rig import assemble
from tests import metering
from tests.harness.scenarios import small

IDEAL = {"buses": "all", "scan_s": 1, "vt": "ideal", "ct": "ideal", "noise": 0, "bits": 48}
STILL = {"load": {"walk_percent": 0}, "frequency": {"walk_hz": 0}}


@pytest.mark.parametrize("disconnectors", [False, True])
def test_a_double_busbar_changes_nothing_until_its_coupler_opens(disconnectors):
    busbars = [{"bus": 3, "second_bar": ["line/3", "load/2", "trafo/0"], "disconnectors": disconnectors}]
    events = [{"kind": "trip", "at_s": 1.5, "element": "switch/coupler-3"}]
    rig = assemble(small(double_busbars=busbars, events=events, **STILL))
    net = metering.solved("case14")
    assert rig.truth.voltages(0)[:14] == pytest.approx(metering.true_voltage(net), abs=1e-7)
    (group,) = rig.field.catalogue.rtus
    assert len(group.wiring.names) == 14
    assert group.table.set_index("name").device["rtu/line/3/to/p"] == "rtu/3"

    net.bus.loc[14] = net.bus.loc[3]
    net.line.loc[3, "to_bus"] = net.load.loc[2, "bus"] = net.trafo.loc[0, "hv_bus"] = 14
    rig.env.run(2 * 10**9)
    assert abs(rig.truth.voltages(2 * 10**9)[:15]) == pytest.approx(metering.solve(net).res_bus.vm_pu, abs=1e-7)


@pytest.mark.parametrize("disconnectors", [False, True])
def test_an_rtu_reads_the_flow_through_a_coupler(disconnectors):
    busbars = [{"bus": 3, "second_bar": ["line/3", "load/2"], "disconnectors": disconnectors}]
    events, seen = [{"kind": "trip", "at_s": 1.5, "element": "switch/coupler-3"}], []

    def keep(snapshot):
        seen.append(snapshot.measurements.value.filter(like="switch").to_numpy())

    estimators = {"e": {"bad_data": "largest_residual"}, "keep": {"call": keep}}
    rtus = [IDEAL | {"switch_flows": True}]
    result = harness.run(
        small(double_busbars=busbars, events=events, rtus=rtus, estimators=estimators, duration_s=3, **STILL)
    )
    net = metering.solved("case14")
    expected = net.res_line.loc[3, ["p_to_mw", "q_to_mvar"]].to_numpy() + net.res_load.loc[2].to_numpy()
    assert seen[0] == pytest.approx(expected, abs=1e-4)
    assert seen[-1] == pytest.approx(0, abs=1e-6)
    estimates = result.estimates.query("estimator == 'e'")
    assert estimates.error_pu.max() < 1e-6
    assert not estimates.alarm.any()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wls", "decoupled", "pandapower", "power_grid_model"])
def test_a_node_breaker_grid_runs_with_one_rtu_for_each_substation(method):
    rtus = [{"buses": "all", "scan_s": 1, "per": "substation", "switch_flows": True}]
    grid = pn.example_multivoltage() if method == "wls" else "case14"
    busbars = [] if method == "wls" else [{"bus": 3}]
    result = harness.run(small(grid=grid, double_busbars=busbars, rtus=rtus, estimators={"e": {"method": method}}))
    assert len(result.devices) == (27 if method == "wls" else 14)
    assert result.estimates.error_pu.max() < 0.01
    assert np.isfinite(result.estimates.error_pu).all()
    assert result.estimates.alarm.sum() <= 1


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"double_busbars": [{"bus": 3, "second_bar": ["line/0"]}]}, "line/0 is not at bus 3, which has line/6"),
        ({"double_busbars": [{"bus": 3}, {"bus": 3}]}, "has a double busbar already"),
        ({"double_busbars": [{"bus": 7}]}, "fewer than two branches"),
        ({"rtus": [{"buses": "all", "switch_flows": True}]}, "no bus-bus switch"),
        (
            {"double_busbars": [{"bus": 3}], "rtus": [{"buses": [3]}, {"buses": ["bar-3-b"]}]},
            "has rtu/3 from an earlier",
        ),
    ],
)
def test_what_cannot_be_built_is_refused(changes, problem):
    with pytest.raises(harness.ScenarioError, match=problem):
        assemble(small(**changes))
