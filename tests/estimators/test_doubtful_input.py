"""Row order, repeated rows, unused values and doubtful grids, held against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from estimators import Estimator, InvalidInput, Measurements, Network, Unobservable
from estimators.methods import METHODS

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


@pytest.mark.parametrize("method", METHODS)
def test_shuffled_and_repeated_rows_give_one_estimate(net, method):
    rng = np.random.default_rng(0)
    table = pd.concat([scada(net), pmus(net)], ignore_index=True)
    table["value"] += 0.5 * table.std_dev * rng.normal(size=len(table))
    for rows in (table, pd.concat([table, table], ignore_index=True)):
        expected = estimate(net, rows, method).voltage
        assert abs(expected) == pytest.approx(1 if method == "dc" else net.res_bus.vm_pu.to_numpy(), abs=0.003)
        for _ in range(3):
            shuffled = rows.iloc[rng.permutation(len(rows))].reset_index(drop=True)
            assert estimate(net, shuffled, method).voltage == pytest.approx(expected, abs=1e-6)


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
    assert [note.startswith("Bus 3 is dead") for note in estimate(net, table).notes] == [True] * noted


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
