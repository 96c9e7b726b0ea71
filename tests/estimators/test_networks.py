"""Exact measurements must give back pandapower's power flow, on any grid and with any method."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from estimators import Estimator, InvalidInput, Measurements, Network, Unobservable
from estimators.methods import METHODS
from tests import grids, metering

AC_METHODS = [method for method in METHODS if method != "dc"]  # which is held against the DC power flow
SHARED = sorted((grids.SHARED / "networks").glob("*.json"))
BUNDLED = [
    *("case14", "case118", "case300", "case1354pegase", "case9241pegase", "case6495rte", "mv_oberrhein"),
    *("create_cigre_network_hv", "create_cigre_network_mv", "create_cigre_network_lv", "example_multivoltage"),
]


@functools.cache
def awkward(name):
    return metering.solve(grids.AWKWARD[name]())


def assert_exact(net, measurements, method="wls", **options):
    estimate = Estimator(Network.from_pandapower(net), method, **options).estimate(measurements)
    assert metering.error(estimate, net) < 1e-6
    assert estimate.consistent
    assert not (estimate.measurements.status == "bad").any()
    return estimate


@pytest.mark.slow
@pytest.mark.parametrize("method", AC_METHODS)
@pytest.mark.parametrize(
    "path",
    SHARED or [pytest.param(None, marks=pytest.mark.skip("../shared/networks is absent"))],
    ids=lambda path: path and path.stem,
)
def test_shared_networks(path, method):
    net = pp.from_json(str(path))
    measurements = Measurements.from_pandapower(net, include_shunts=path.stem == "shunt_ward_included")
    has_phasors = path.stem == "pmu_current_phasors"
    if method in (("decoupled", "fusion") if has_phasors else ("linear",)):
        with pytest.raises(Unobservable, match=f"(?i){method} (uses|needs)"):
            Estimator(Network.from_pandapower(net), method).estimate(measurements)
        return
    table = assert_exact(net, measurements, method, bad_data="largest_residual").measurements
    unusable = (table.measurement_type == "i") & (method == "decoupled")
    assert (table.status == np.where(unusable, "rejected", "used")).all()
    assert table.reason[unusable].str.contains("decoupled uses no currents").all()


@pytest.mark.parametrize("name", BUNDLED)
@pytest.mark.slow
def test_bundled_grids(name):
    net = metering.solved(name)
    for table in (metering.scada(net), metering.scada(net, flows=False)):
        estimate = assert_exact(net, Measurements.from_table(table, True), bad_data="largest_residual")
        assert (estimate.measurements.status == "used").all()


@pytest.mark.parametrize("method", AC_METHODS)
@pytest.mark.parametrize("name", ["case118", "case1354pegase"])
def test_every_method_on_large_grids(name, method):
    net = metering.solved(name)
    table = metering.join(
        metering.scada(net), metering.phasors(net, None if method == "linear" else net.bus.index[::9])
    )
    assert_exact(net, Measurements.from_table(table, True), method)


@pytest.mark.parametrize("method", AC_METHODS)
@pytest.mark.parametrize("name", grids.AWKWARD)
def test_awkward_grids(name, method):
    net = awkward(name)
    table = metering.phasors(net, polar=True) if method == "linear" else metering.scada(net)
    assert_exact(net, Measurements.from_table(table, True), method)


@pytest.mark.parametrize("name", grids.AWKWARD)
def test_flows_and_injections_match_the_power_flow(name):
    net = awkward(name)
    estimate = assert_exact(net, Measurements.from_table(metering.scada(net, both_ends=True), True))
    live = net.res_bus.vm_pu.notna()
    pd.testing.assert_frame_equal(
        estimate.buses[live][["p_mw", "q_mvar"]], net.res_bus[live][["p_mw", "q_mvar"]], atol=1e-4, check_like=True
    )
    assert (estimate.buses.status == np.where(live[net.bus.index], "measured", "dead")).all()
    np.testing.assert_allclose(estimate.measurements.residual, 0, atol=1e-4)
    for (table, element, side), flow in estimate.flows.iterrows():
        if table == "switch" and not net.switch.z_ohm[element]:
            continue  # pandapower gives no flow; test_substations.py has those
        result = net[f"res_{table}"].loc[element].fillna(0)
        assert (flow.p_mw, flow.q_mvar) == pytest.approx((result[f"p_{side}_mw"], result[f"q_{side}_mvar"]), abs=1e-4)
        assert flow.i_ka == pytest.approx(result.get(f"i_{side}_ka", result.get("i_ka")), abs=1e-6)


def test_a_dc_line_is_an_injection_that_res_bus_leaves_out():
    net = grids.ring()
    pp.create_dcline(net, 2, 3, 5.0, 1.0, 0.1, 1.01, 1.012)
    table = metering.scada(metering.solve(net))
    found = assert_exact(net, Measurements.from_table(table, include_shunts=True)).measurements
    at_converter = (table.element_type == "bus") & table.element.isin([2, 3]) & (table.measurement_type != "v")
    assert (found.status == np.where(at_converter, "rejected", "used")).all()
    assert found.reason[at_converter].str.contains("dcline 0").all()


def test_the_net_needs_no_power_flow_and_stays_untouched():
    net = grids.equivalents()
    pp.create_dcline(net, 2, 3, 5.0, 1.0, 0.1, 1.01, 1.012)
    net.shunt["vn_kv"] = np.nan  # which pandapower's conversion fills in
    before = copy.deepcopy(net)
    Network.from_pandapower(net)
    assert net.keys() == before.keys()
    for name, table in before.items():
        assert table.equals(net[name]) if isinstance(table, pd.DataFrame) else table == net[name], name


def test_power_flow_options_shape_the_model():
    net = grids.three_windings()
    pp.set_user_pf_options(net, trafo3w_losses="star", trafo_model="pi")
    estimate = assert_exact(metering.solve(net), Measurements.from_table(metering.scada(net, both_ends=True)))
    assert estimate.detection.objective < 1e-9


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "length_km", 0.0, "impedance of line 0 is zero or missing"),
        ("line", "x_ohm_per_km", np.nan, "impedance of line 0 is zero or missing"),
        ("line", "to_bus", 77, "line 0 has to_bus 77, which does not exist"),
        ("ext_grid", "in_service", False, "no external grid"),
        ("bus", "vn_kv", 0.0, "vn_kv must be positive"),
    ],
)
def test_an_impossible_grid_is_named(table, column, value, message):
    net = grids.ring()
    net[table].loc[0, column] = value
    with pytest.raises(InvalidInput, match=message):
        Network.from_pandapower(net)
