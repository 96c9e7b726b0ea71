"""The public equations, against pandapower's and OpenDSS's solutions and against finite differences."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from estimators import Estimator, InvalidInput, MeasurementModel, Measurements, Network
from estimators.measurement_model import equations_of
from tests import feeders, grids, metering


def model_of(net, table):
    return MeasurementModel(Network.from_pandapower(net), Measurements.from_table(table, include_shunts=True))


def solved(model):
    voltage = model.flat_start
    for _ in range(15):
        jacobian = model.jacobian(voltage)[:, model.free].toarray() / model.std_dev[:, None]
        step, _, rank, _ = np.linalg.lstsq(jacobian, (model.z - model.h(voltage)) / model.std_dev, rcond=1e-14)
        assert rank == len(model.free)
        voltage = model.moved(voltage, step)
    return voltage


def test_the_admittance_matrix_and_the_readings_are_pandapowers():
    net = metering.solved("case14")
    table = metering.scada(net)
    table.loc[3, "value"] = np.nan
    model, present = model_of(net, table), table.dropna(subset="value")
    np.testing.assert_allclose(model.ybus.toarray(), net._ppc["internal"]["Ybus"].toarray(), atol=1e-9)
    base = np.where(present.measurement_type == "v", 1, net.sn_mva)
    assert (model.names.tolist(), model.assumed.any()) == (present.index.tolist(), False)
    np.testing.assert_allclose([model.z, model.std_dev], [present.value / base, present.std_dev / base])
    np.testing.assert_allclose(model.h(metering.true_voltage(net)), model.z, atol=1e-8)


@pytest.mark.parametrize("name", grids.AWKWARD)
@pytest.mark.slow
def test_gauss_newton_on_it_finds_the_power_flow(name):
    net = metering.solve(grids.AWKWARD[name]())
    model, truth = model_of(net, metering.scada(net, both_ends=True)), metering.true_voltage(net)
    np.testing.assert_allclose(solved(model), truth, atol=1e-7)


def test_phasors_free_the_angle_and_turn_the_start():
    net = metering.solved("case14")
    table = metering.join(metering.scada(net, injections=False), metering.phasors(net, [1, 5], turn_degree=170))
    model = model_of(net, table)
    assert (len(model.free), model.names[model.assumed].tolist()) == (28, [None, None])
    np.testing.assert_allclose(solved(model), metering.true_voltage(net) * np.exp(1j * np.radians(170)), atol=1e-7)


def test_the_jacobian_is_the_slope_of_every_kind_of_row():
    net, rng = metering.solved("case14"), np.random.default_rng(0)
    polar = metering.phasors(net, [3, 8], polar=True)
    lone = [
        metering.phasors(net, [bus], polar=True).query(f"measurement_type in {kinds}")
        for bus, kinds in ((10, ["va", "ia"]), (12, ["i"]))
    ]
    lines = net.res_line
    lag = np.degrees(np.arctan2(lines.q_to_mvar, lines.p_to_mw))
    lone += [
        metering.rows("phi", "line", lag[:2], 0.5, "to"),
        metering.rows("i", "line", lines.i_to_ka[:1], 1e-3, "to"),
    ]
    model = model_of(net, metering.join(metering.scada(net).drop(10), metering.phasors(net, [1]), polar, *lone))
    assert set(equations_of(model).quantity) == set(range(9))
    truth = metering.true_voltage(net)
    np.testing.assert_allclose(model.h(truth), model.z, atol=1e-7)
    state = np.append(np.angle(truth), abs(truth)) + 0.003 * rng.standard_normal(28)

    def h(state):
        return model.h(state[14:] * np.exp(1j * state[:14]))

    slopes = np.transpose([(h(state + step) - h(state - step)) / 2e-7 for step in 1e-7 * np.eye(28)])
    np.testing.assert_allclose(model.jacobian(state[14:] * np.exp(1j * state[:14])).toarray(), slopes, atol=1e-5)


def test_a_backup_meter_takes_the_place_of_one_without_a_value():
    net = metering.solve(grids.fused_busbars())
    once, network = metering.scada(net), Network.from_pandapower(net)
    bars = network.bus_index[network.bus_node == np.bincount(network.bus_node).argmax()]
    on_bars = once[(once.measurement_type == "p") & (once.element_type == "bus") & once.element.isin(bars)]
    noisy = metering.noisy(Measurements.from_table(metering.join(once, on_bars), include_shunts=True), 0)
    for missing in itertools.product(on_bars.index, range(len(once), len(noisy))):
        snapshot = noisy.with_values(np.where(np.isin(np.arange(len(noisy)), missing), np.nan, noisy.values))
        ours = Estimator(network).estimate(snapshot).voltage
        np.testing.assert_allclose(solved(MeasurementModel(network, snapshot)), ours, atol=1e-8)


def test_three_phases():
    truth, table = feeders.solved_by_opendss(feeders.OURS)
    network = Network.from_opendss(feeders.OURS)
    model = MeasurementModel(network, Measurements.from_table(table, include_shunts=True))
    np.testing.assert_allclose(abs(solved(model)), abs(truth.loc[network.table_index]), atol=1e-4)


def test_the_admittance_matrix_gives_what_the_meters_read_with_a_shunt_in_three_phases():
    pp.create_shunt(net := feeders.small_feeder(), bus := net.bus.index[-1], q_mvar=-0.2)
    network, rng = Network.from_pandapower(net, three_phase=True), np.random.default_rng(0)
    meters = {"measurement_type": "p", "element_type": "bus", "element": bus, "phase": list("abc")}
    model = MeasurementModel(network, pd.DataFrame(meters).assign(value=0.0, std_dev=1.0))
    voltage = model.flat_start * rng.uniform(0.9, 1.1, len(model.flat_start))
    drawn = -(voltage * (model.ybus @ voltage).conj()).real
    np.testing.assert_allclose(model.h(voltage)[:3], drawn[-3:], atol=1e-9)


def test_a_wrong_shape_is_named():
    net = metering.solved("case14")
    model = model_of(net, metering.scada(net))
    with pytest.raises(InvalidInput, match="each of 14 buses"):
        model.h(np.ones(28))
    with pytest.raises(InvalidInput, match="27 free unknowns"):
        model.moved(model.flat_start, np.zeros(28))
