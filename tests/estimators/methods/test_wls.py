import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

from estimators import Estimator, Measurements, Network, NotConverged, place_pmus
from tests import grids, metering, peers


@pytest.mark.parametrize("name", ["case14", "case118", "case1354pegase"])
def test_agrees_with_power_grid_model_on_noisy_data(name):
    net = metering.solved(name)
    table = peers.without_shunts(net)
    snapshots = [metering.noisy(Measurements.from_table(table), seed) for seed in range(5)]
    peer, estimator = peers.PowerGridModel(net, table), Estimator(Network.from_pandapower(net))
    theirs, ours = (
        peer.estimate(peer.batch(snapshots)),
        [estimator.estimate(snapshot).voltage for snapshot in snapshots],
    )
    assert abs(theirs - metering.true_voltage(net)).max() > 1e-4
    assert abs(theirs - ours).max() < 1e-6


@pytest.mark.parametrize("plan", ["scada", "hybrid", "phasors"])
def test_j_and_the_standard_deviations_follow_their_laws(plan):
    net = metering.solved("case_ieee30")
    table = metering.scada(net).query(
        "element_type != 'bus' or measurement_type == 'v' or value != 0"
    )  # leaves zero injections
    if plan != "scada":
        phasors = metering.phasors(net, net.bus.index[::4] if plan == "hybrid" else None)
        table = metering.join(
            table[: len(table) * (plan == "hybrid")], phasors.assign(std_dev_across=3 * phasors.std_dev)
        )
    exact, truth = Measurements.from_table(table, True), metering.true_voltage(net)
    estimator = Estimator(Network.from_pandapower(net), "linear" if plan == "phasors" else "wls")
    estimates = [estimator.estimate(metering.noisy(exact, seed)) for seed in range(1000)]

    law = stats.chi2(estimates[0].detection.degrees_of_freedom)
    assert stats.kstest([one.detection.objective for one in estimates], law.cdf).pvalue > 0.001
    assert sum(not one.consistent for one in estimates) <= stats.binom(1000, 0.01).ppf(0.999)
    voltages, buses = np.array([one.voltage for one in estimates]), estimates[0].buses
    np.testing.assert_allclose(abs(voltages).std(axis=0), buses.vm_std_pu, rtol=0.1)
    np.testing.assert_allclose(
        np.angle(voltages / truth, deg=True).std(axis=0), buses.va_std_degree, rtol=0.1, atol=1e-9
    )


def test_tracking_gives_the_flat_start_answer_with_fewer_factorisations():
    net = metering.solved("case118")
    network, measurements = Network.from_pandapower(net), Measurements.from_table(metering.scada(net), True)
    tracker, random = Estimator(network), np.random.default_rng(0)
    last = tracker.estimate(measurements)
    before = tracker._prepared[1].factorisations
    for step in range(8):
        net.load.scaling *= 1 + (0.3 if step == 5 else 0.01) * random.standard_normal(len(net.load))
        snapshot = metering.noisy(measurements.with_values(metering.scada(metering.solve(net)).value), step)
        last = tracker.estimate(snapshot, start=last)
        assert abs(last.voltage - Estimator(network).estimate(snapshot).voltage).max() < 1e-7
    assert tracker._prepared[1].factorisations - before < 8


def test_a_start_from_another_topology_or_a_poor_one_does_no_harm():
    net = metering.solved("case14")
    before = Estimator(Network.from_pandapower(net)).estimate(Measurements.from_table(metering.scada(net), True))
    net.line.loc[0, "in_service"] = False
    estimator, measurements = (
        Estimator(Network.from_pandapower(net)),
        Measurements.from_table(metering.scada(metering.solve(net)), True),
    )
    assert metering.error(estimator.estimate(measurements, start=before), net) < 1e-6
    before.voltage[1:] *= 1e-9
    assert metering.error(estimator.estimate(measurements, start=before), net) < 1e-6


@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.parametrize("turn", [0, 100, -179])
def test_phasors_set_the_angle_of_their_island_only(turn, polar):
    net = metering.solve(grids.two_islands())
    table = metering.join(metering.scada(net), metering.phasors(net, [1], polar, turn))
    estimate = Estimator(Network.from_pandapower(net)).estimate(Measurements.from_table(table))
    expected = metering.true_voltage(net) * np.exp(1j * np.radians(turn) * (net.bus.index < 10))
    np.testing.assert_allclose(estimate.voltage, expected, atol=1e-7)
    assert estimate.buses.reference_bus.fillna(-1).tolist() == [-1] * 4 + [12] * 4


@pytest.mark.parametrize("kinds", [["i", "ia"], ["ia"], ["va"]])
def test_any_angle_alone_can_turn_an_island(kinds):
    net = metering.solved("case14")
    angles = metering.phasors(net, [3], True, 140).query("measurement_type in @kinds")
    estimate = Estimator(Network.from_pandapower(net)).estimate(
        Measurements.from_table(metering.join(metering.scada(net), angles), True)
    )
    np.testing.assert_allclose(estimate.voltage, metering.true_voltage(net) * np.exp(1j * np.radians(140)), atol=1e-7)


def test_noisy_current_magnitudes_near_zero_still_converge():
    net = grids.ring()
    grids.line(net, 3, pp.create_bus(net, 110), 0.5)
    pp.create_load(net, 4, 0.01)
    table = metering.join(
        metering.scada(metering.solve(net)), metering.rows("i", "line", net.res_line.i_from_ka, 5e-4, "from")
    )
    estimator, exact = Estimator(Network.from_pandapower(net)), Measurements.from_table(table)
    assert max(metering.error(estimator.estimate(metering.noisy(exact, seed)), net) for seed in range(200)) < 0.01


@pytest.mark.parametrize(("across", "factorisations"), [(0, 1), (0.002, 20)])
def test_linear_keeps_its_factor_while_circular_errors_rotate(across, factorisations):
    net = metering.solved("case118")
    network = Network.from_pandapower(net)
    phasors = metering.phasors(net, place_pmus(network))
    exact = Measurements.from_table(
        phasors.assign(std_dev_across=np.hypot(phasors.std_dev, across * abs(phasors.value)))
    )
    estimator = Estimator(network, "linear")
    for frame in range(20):
        snapshot = metering.noisy(exact.with_values(exact.values * np.exp(0.7j * frame)), frame)
        assert abs(estimator.estimate(snapshot).voltage - Estimator(network).estimate(snapshot).voltage).max() < 1e-7
    assert estimator._prepared[1].factorisations == factorisations


def test_linear_says_what_it_cannot_use():
    net = metering.solve(grids.ring())
    table = metering.join(
        metering.phasors(net, polar=True), metering.scada(net, flows=False).query("measurement_type == 'p'")
    )
    table.loc[metering.position(table, "va", "bus", 2), "value"] = np.nan
    found = Estimator(Network.from_pandapower(net), "linear").estimate(Measurements.from_table(table)).measurements
    refused = found[found.reason.str.contains("whole phasors only")]
    assert (refused.measurement_type.tolist(), set(refused.status)) == (["v", "p", "p", "p", "p"], {"rejected"})


@pytest.mark.parametrize("method", ["wls", "shgm", "hachtel", "decoupled", "fusion"])
def test_running_out_of_iterations_is_never_a_result(method):
    net = metering.solved("case14")
    with pytest.raises(NotConverged):
        Estimator(Network.from_pandapower(net), method, max_iterations=1).estimate(
            Measurements.from_table(metering.scada(net), True)
        )


@pytest.mark.parametrize("method", ["wls", "shgm"])
@pytest.mark.parametrize(
    ("build", "table", "taps"),
    [(grids.shifted_windings, "trafo", [0, 1]), (grids.three_windings, "trafo3w", ["trafo3w/0"])],
)
def test_a_stale_tap_is_found_on_either_side_and_kind_of_transformer(build, table, taps, method):
    believed, net = build(), build()
    net[table].tap_pos += 2
    measurements = Measurements.from_table(
        metering.scada(metering.solve(net), both_ends=True, v_sigma=1e-4, sigma_mw=0.01)
    )
    network = Network.from_pandapower(believed)
    assert not Estimator(network).estimate(measurements).detection.passed
    estimate = Estimator(network, method, taps=taps, tap_std_dev=1.0).estimate(measurements)
    np.testing.assert_allclose(
        estimate.taps[["tap_pos", "reported_tap_pos"]],
        pd.concat([net[table].tap_pos, believed[table].tap_pos], axis=1),
        atol=1e-4,
    )
    assert metering.error(estimate, net) < 1e-6
    np.testing.assert_allclose(
        estimate.flows.loc[table].xs("hv", level="side").q_mvar, net[f"res_{table}"].q_hv_mvar, atol=1e-3
    )


@pytest.mark.slow
def test_lone_magnitudes_and_angles_lead_to_no_false_minimum():
    net = metering.solved("case14")
    network, scada, polar = Network.from_pandapower(net), metering.scada(net), metering.phasors(net, polar=True)
    for seed in range(100):
        table = metering.join(scada.sample(frac=0.9, random_state=seed), polar.sample(frac=0.15, random_state=seed))
        assert metering.error(Estimator(network).estimate(Measurements.from_table(table, True)), net) < 1e-6, seed


def test_taps_may_be_listed_as_an_index():
    net = metering.solve(grids.shifted_windings())
    estimate = Estimator(Network.from_pandapower(net), taps=net.trafo.index).estimate(
        Measurements.from_table(metering.scada(net))
    )
    assert estimate.taps.tap_pos.tolist() == pytest.approx([3, -2], abs=1e-5)
