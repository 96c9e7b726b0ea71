"""Flows through switches, against a power flow in which each has a tiny impedance; and currents with a local angle."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from estimators import Estimator, Measurements, Network, Unobservable
from tests import faults, grids, metering, substations


def coupler_powers(net):
    """From side, by switch."""
    resistive = copy.deepcopy(net)
    couplers = resistive.switch.index[(resistive.switch.et == "b") & resistive.switch.closed]
    resistive.switch.loc[couplers, "z_ohm"] = 1e-7 * net.bus.vn_kv[net.switch.bus[couplers]].to_numpy() ** 2 / 100
    pp.runpp(resistive, numba=False, tolerance_mva=1e-5, max_iteration=50)
    return (resistive.res_switch.p_from_mw + 1j * resistive.res_switch.q_from_mvar)[couplers]


def switch_rows(power, sigma=0.5, side="from"):
    return metering.join(
        *(
            metering.rows(kind, "switch", power.map(part), sigma, side)
            for kind, part in (("p", np.real), ("q", np.imag))
        )
    )


def estimate(net, table, **options):
    return Estimator(Network.from_pandapower(net), **options).estimate(Measurements.from_table(table, True))


@pytest.mark.parametrize("metered", [False, True])
@pytest.mark.parametrize("name", ["case30", "case39"])
def test_every_coupler_and_disconnector_has_its_flow(name, metered):
    net = substations.switched_grid(name)
    expected = coupler_powers(net)
    sources = pd.concat([net.load.bus, net.gen.bus, net.ext_grid.bus])
    table = metering.scada(net)
    table = table[(table.element_type != "bus") | (table.measurement_type == "v") | table.element.isin(sources)]
    found = estimate(net, metering.join(table, switch_rows(expected)) if metered else table)
    flows = found.flows.loc["switch"]
    power = (flows.p_mw + 1j * flows.q_mvar).unstack()
    assert power["from"][expected.index].to_numpy() == pytest.approx(expected.to_numpy(), abs=0.01)
    assert (power["from"] == -power["to"]).all()
    assert (power["from"].drop(expected.index) == 0).all()
    assert (found.measurements.status == "used").all()
    assert found.measurements.residual.abs().max() < 0.01


def test_a_flow_that_nothing_determines_is_unknown():
    net = metering.solve(grids.fused_busbars())
    table = metering.scada(net, injections=False)
    assert estimate(net, table).flows.loc["switch"].xs("from", level="side").p_mw.isna().tolist() == [True, False, True]
    pp.create_switch(net, 1, 5, "b")  # a loop with switch 1
    found = estimate(net, metering.join(metering.scada(net), switch_rows(pd.Series([0.0], [1]))))
    assert "closed loop" in found.measurements.reason.iloc[-1]
    assert found.flows.loc["switch"].xs("from", level="side").p_mw.isna().tolist() == [False, True, False, True]


def test_a_coupler_meter_can_be_all_that_sees_a_line_and_can_be_found_bad():
    net = grids.from_edges([(0, 1), (2, 3)])
    net.load = net.load[net.load.bus != 2]
    pp.create_switch(net, 1, 2, "b")
    metering.solve(net)
    table = metering.scada(net, injections=False).query("(element == 0) or (measurement_type == 'v')")
    through = switch_rows(pd.Series(net.res_line.p_from_mw[1] + 1j * net.res_line.q_from_mvar[1], [0]), 0.01)
    with pytest.raises(Unobservable):
        estimate(net, table)
    assert metering.error(estimate(net, metering.join(table, through)), net) < 1e-7
    full = metering.join(through.assign(side=1), metering.scada(net, both_ends=True, injections=False, sigma_mw=0.01))
    full.loc[0, "value"] += 0.5
    assert faults.bad(estimate(net, full, bad_data="largest_residual")) == [0]


def test_a_breaker_carries_the_flow_of_its_branch():
    net = grids.ring()
    pp.create_switch(net, net.line.to_bus[1], 1, "l")
    metering.solve(net)
    through = switch_rows(pd.Series(net.res_line.p_to_mw[1] + 1j * net.res_line.q_to_mvar[1], [0]))
    found = estimate(net, metering.join(metering.scada(net), through)).measurements
    assert (found.status == "used").all()
    assert found.residual.abs().max() < 1e-5


@pytest.mark.parametrize("method", ["wls", "hachtel", "shgm", "lav"])
def test_currents_with_their_angle_to_the_local_voltage_observe_a_grid(method):
    net = metering.solve(grids.ring(angle=40.0))
    lines = net.res_line
    lag = np.degrees(np.arctan2(lines.q_to_mvar, lines.p_to_mw))
    currents = metering.rows("i", "line", lines.i_to_ka, 1e-3, "to"), metering.rows("phi", "line", lag, 0.5, "to")
    found = estimate(
        net, metering.join(metering.rows("v", "bus", net.res_bus.vm_pu[:1], 0.004), *currents), method=method
    )
    assert metering.error(found, net) < 1e-6
    assert found.measurements.residual.abs().max() < 1e-3
    assert found.buses.reference_bus.tolist() == [0] * 4


def test_the_local_angle_means_what_it_does_in_power_grid_model():
    import power_grid_model as pgm

    def component(name, **columns):
        array = pgm.initialize_array("input", name, 1 if np.isscalar(columns["id"]) else len(columns["id"]))
        for column, values in columns.items():
            array[column] = values
        return array

    ends = {"from_node": 0, "to_node": 1, "from_status": 1, "to_status": 1}
    sensor = {"measured_object": 2, "measured_terminal_type": pgm.MeasuredTerminalType.branch_from}
    sensor |= {"angle_measurement_type": pgm.AngleMeasurementType.local_angle}
    data = {
        "node": component("node", id=[0, 1], u_rated=20e3),
        "line": component("line", id=2, **ends, r1=2.0, x1=4.0, c1=0.0, tan1=0.0),
        "source": component("source", id=3, node=0, status=1, u_ref=1.0),
        "sym_load": component("sym_load", id=4, node=1, status=1, type=0, p_specified=0.0, q_specified=0.0),
        "sym_voltage_sensor": component("sym_voltage_sensor", id=5, measured_object=0, u_measured=20.4e3, u_sigma=20.0),
        "sym_current_sensor": component(
            "sym_current_sensor",
            id=6,
            **sensor,
            i_measured=100.0,
            i_sigma=0.1,
            i_angle_measured=np.radians(25),
            i_angle_sigma=1e-4,
        ),
    }
    nodes = pgm.PowerGridModel(data).calculate_state_estimation()["node"]
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 2, 20.0)[0])
    pp.create_line_from_parameters(net, 0, 1, 1.0, 2.0, 4.0, 0.0, 1.0)
    pp.create_load(net, 1, 1.0)
    rows = [
        ("v", "bus", 0, 1.02, 1e-3, None),
        ("i", "line", 0, 0.1, 1e-4, "from"),
        ("phi", "line", 0, 25, 0.01, "from"),
    ]
    found = estimate(
        net, pd.DataFrame(rows, columns=["measurement_type", "element_type", "element", "value", "std_dev", "side"])
    )
    assert found.voltage == pytest.approx(nodes["u_pu"] * np.exp(1j * nodes["u_angle"]), abs=1e-6)
