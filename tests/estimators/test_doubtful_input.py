"""Unused values and doubtful grids, held against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from estimators import Estimator, InvalidInput, Measurements, Network, NotConverged, Unobservable
from estimators.network.sequence_data import complete_sequence_data
from tests import metering

COLUMNS = ["measurement_type", "element_type", "element", "value", "std_dev", "side"]


def feeder(load_mw=0.5):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus in (1, 2):
        pp.create_line_from_parameters(net, bus - 1, bus, 2.0, 0.1, 0.4, 10.0, 0.4)
        pp.create_load(net, bus, load_mw, 0.3 * load_mw)
    pp.runpp(net, numba=False)
    return net


def scada(net):
    rows = [("v", "bus", bus, vm, 0.01, None) for bus, vm in net.res_bus.vm_pu.items()]
    for line, flow in net.res_line.iterrows():
        rows += [("p", "line", line, flow.p_from_mw, 0.01, "from"), ("q", "line", line, flow.q_from_mvar, 0.01, "from")]
    return pd.DataFrame(rows, columns=COLUMNS)


def pmus(net):
    rows = [("v", "bus", bus, vm, 0.001, None) for bus, vm in net.res_bus.vm_pu.items()]
    rows += [("va", "bus", bus, va, 0.05, None) for bus, va in net.res_bus.va_degree.items()]
    return pd.DataFrame(rows, columns=COLUMNS)


def estimate(net, table, method="wls", **reading):
    return Estimator(Network.from_pandapower(net), method).estimate(Measurements.from_table(table, **reading))


@pytest.fixture(scope="module")
def net():
    return feeder()


def test_an_angle_goes_with_the_most_accurate_magnitude_of_each_table(net):
    table = pd.concat([pmus(net), scada(net).head(3).assign(value=1.035)], ignore_index=True)
    estimator = Estimator(Network.from_pandapower(net), "linear")
    for order in ([0, 6, 3, 1, 7, 4, 2, 8, 5], [6, 0, 3, 7, 1, 4, 8, 2, 5]):
        found = estimator.estimate(Measurements.from_table(table.iloc[order].reset_index(drop=True)))
        assert abs(found.voltage) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)


def test_an_infinite_sigma_leaves_a_measurement_unused(net):
    table = scada(net)
    table.loc[2, ["value", "std_dev"]] = 7.0, np.inf
    found = estimate(net, table)
    assert abs(found.voltage) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert found.measurements.loc[2, ["status", "reason"]].tolist() == ["rejected", "its std_dev is infinite"]
    assert found.detection.objective == pytest.approx(0, abs=1e-6)
    with pytest.raises(InvalidInput, match="positive"):
        estimate(net, table.replace(np.inf, -np.inf))


def test_fusion_says_that_it_lacks_a_voltage_outside_the_phasors(net):
    table = pd.concat([scada(net).iloc[3:], pmus(net)], ignore_index=True)
    with pytest.raises(Unobservable, match="magnitude is part of a phasor"):
        estimate(net, table, "fusion")


@pytest.mark.parametrize(("reading", "noted"), [(1.01, True), (0.02, False), (np.nan, False)])
def test_a_live_voltage_on_a_dead_bus_is_noted(reading, noted):
    net = feeder()
    table = scada(net)
    table.loc[len(table)] = "v", "bus", pp.create_bus(net, 20.0), reading, 0.01, "none"
    plain = estimate(net, table)
    assert [note.startswith("Bus 3 is dead") for note in plain.notes] == [True] * noted
    assert (
        plain.diagnoses[["cause", "element", "size"]].to_numpy().tolist() == [["live_voltage", "bus/3", 1.01]] * noted
    )
    diagnosed = Estimator(Network.from_pandapower(net), diagnose=True).estimate(Measurements.from_table(table))
    assert ("inconsistent" in repr(diagnosed)) == noted


def test_a_net_without_loads_is_noted_unless_its_zero_injections_are_given():
    net = feeder(load_mw=0.01)
    table = scada(net)
    net.load = net.load.iloc[:0]
    assert "no load, so bus 1, 2 was taken" in estimate(net, table).notes[-1]
    assert not estimate(net, table, zero_injection=None).notes


@pytest.mark.parametrize("bad_data", [None, "geometric"])
def test_decoupled_solves_a_ring_whose_constant_matrices_are_singular(bad_data):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for first, second, km in ((0, 1, 5.0), (1, 2, 5.0), (2, 3, 0.001), (3, 0, 5.0)):
        pp.create_line_from_parameters(net, first, second, km, 0.3, 0.3, 0.0, 0.4)
    pp.create_load(net, 3, 0.5, 0.15)
    pp.runpp(net, numba=False)
    rows = [("v", "bus", 0, 1.02, 0.05, None), ("p", "bus", 3, 0.5, 1e-4, None), ("q", "bus", 3, 0.15, 0.1, None)]
    estimator = Estimator(Network.from_pandapower(net), "decoupled", bad_data)
    found = estimator.estimate(Measurements.from_table(pd.DataFrame(rows, columns=COLUMNS)))
    assert "base_angle_degree" not in found.buses
    assert abs(found.voltage) == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)


def test_a_load_beyond_the_grid_is_not_put_down_to_its_unit():
    net = feeder(load_mw=20.0)
    rows = [("v", "bus", 0, 1.02, 0.001, None)]
    rows += [
        (kind, "bus", bus, 4 * net.load[column][0], 0.01, None)
        for bus in (1, 2)
        for kind, column in (("p", "p_mw"), ("q", "q_mvar"))
    ]
    with pytest.raises(NotConverged) as failure:
        estimate(net, pd.DataFrame(rows, columns=COLUMNS))
    assert "kW" not in str(failure.value)
    in_kw = scada(net)
    in_kw.loc[in_kw.measurement_type != "v", ["value", "std_dev"]] *= 1000
    with pytest.raises(NotConverged, match="kW"):
        estimate(net, in_kw)


def test_decoupled_keeps_its_false_alarm_rate_where_p_and_q_differ_in_accuracy():
    net = feeder()
    table = metering.scada(net, both_ends=True, sigma_mw=0.01)
    table.loc[metering.position(table, "q", "bus", 2), "std_dev"] *= 20
    table.loc[metering.position(table, "p", "bus", 1), "std_dev"] /= 20
    exact, estimator = (
        Measurements.from_table(table),
        Estimator(Network.from_pandapower(net), "decoupled", base_angle_degree=45),
    )
    assert sum(not estimator.estimate(metering.noisy(exact, seed)).detection.passed for seed in range(300)) <= 8


@pytest.mark.parametrize("unbalance_mw", [0.0, 0.4])
def test_a_capacitor_of_known_size_needs_no_meter_in_three_phases(unbalance_mw):
    net = feeder()
    net.load = net.load.iloc[1:]
    pp.create_shunt(net, 1, -0.9)
    pp.create_asymmetric_load(net, 2, p_a_mw=unbalance_mw)
    complete_sequence_data(net)
    net.ext_grid = net.ext_grid.assign(s_sc_max_mva=1000.0, rx_max=0.1, x0x_max=1.0, r0x0_max=0.1)
    network = Network.from_pandapower(net, three_phase=True)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    result = net.res_bus_3ph
    rows = [
        (kind, "bus", bus, result[column.format(phase)][bus], 0.001, phase)
        for phase in "abc"
        for kind, column, bus in (
            ("v", "vm_{}_pu", 0),
            ("va", "va_{}_degree", 0),
            ("p", "p_{}_mw", 2),
            ("q", "q_{}_mvar", 2),
        )
    ]
    found = Estimator(network).estimate(Measurements.from_table(pd.DataFrame(rows, columns=[*COLUMNS[:-1], "phase"])))
    expected = result[[f"vm_{phase}_pu" for phase in "abc"]].to_numpy().ravel()
    assert abs(found.voltage) == pytest.approx(expected, abs=1e-6)
