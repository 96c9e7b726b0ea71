"""What each further method is for."""

import numpy as np
import pandapower as pp
import pytest

from estimators import Estimator, Measurements, Network, NotConverged, Unobservable
from tests import grids, metering
from tests.estimators.methods.test_published_results import feeder


def test_shgm_withstands_errors_on_leverage_points_where_wls_does_not():
    net = metering.solved("case14")
    network, exact = Network.from_pandapower(net), Measurements.from_table(metering.scada(net, both_ends=True), True)
    robust, plain = Estimator(network, "shgm"), Estimator(network)
    flows = robust.estimate(exact).measurements.query("element_type == 'line' and leverage_weight < 1")
    lines = flows.groupby("element").leverage_weight.min().nsmallest(2).index
    wrong = flows.index[flows.element.isin(lines) & (flows.side == "from")]  # P and Q, as in the published case
    errors = []
    for seed in range(30):
        clean = metering.noisy(exact, seed)
        corrupted = clean.with_values(clean.values + 40 * clean.std_dev * clean.plan.index.isin(wrong))
        errors.append(
            [metering.error(one.estimate(snapshot), net) for one in (robust, plain) for snapshot in (clean, corrupted)]
        )
        table = robust.estimate(corrupted).measurements
        assert set(wrong) <= set(table.index[table.status == "bad"])
        assert (table.status == "bad").sum() <= len(wrong) + 1
        assert (table.robust_weight[wrong] < 0.02).all()
    robust_clean, robust_corrupted, plain_clean, plain_corrupted = np.mean(errors, axis=0)
    assert robust_corrupted < 3 * robust_clean
    assert plain_corrupted > 3 * plain_clean


def test_shgm_on_a_real_grid_is_nearly_as_accurate_as_wls_and_rejects_nothing():
    net = metering.solved("case1354pegase")
    network, exact = Network.from_pandapower(net), Measurements.from_table(metering.scada(net), True)
    snapshot = metering.noisy(exact, 0)
    robust = Estimator(network, "shgm").estimate(snapshot)
    assert metering.error(robust, net) < 2 * metering.error(Estimator(network).estimate(snapshot), net)
    assert robust.consistent
    assert (robust.measurements.status == "used").all()
    assert (robust.measurements.leverage_weight < 0.01).any()


def test_shgm_keeps_its_weights_while_measurements_come_and_go(monkeypatch):
    net = metering.solved("case14")
    estimator, exact = (
        Estimator(Network.from_pandapower(net), "shgm"),
        Measurements.from_table(metering.scada(net), True),
    )
    first = estimator.estimate(exact).measurements.leverage_weight
    monkeypatch.setattr("estimators.methods.shgm.leverage", None)
    assert estimator.estimate(
        exact.with_values(np.append(np.nan, exact.values[1:]))
    ).measurements.leverage_weight.equals(first)


@pytest.mark.parametrize("method", ["hachtel", "decoupled"])
def test_constraints_hold_exactly(method):
    net, network, exact = feeder("case69")
    estimate = Estimator(network, method, tolerance_pu=1e-8 if method == "hachtel" else 1e-13).estimate(
        metering.noisy(exact, 0)
    )
    assert len(estimate.zero_injections) == 20
    assert abs(estimate.buses.loc[estimate.zero_injections.index, ["p_mw", "q_mvar"]]).max().max() / net.sn_mva < 1e-9


def test_hachtel_is_far_better_conditioned_than_the_gain():
    _, network, exact = feeder("case69")
    tableau, gain = (Estimator(network, method).estimate(exact).condition_number() for method in ("hachtel", "wls"))
    assert 1e3 < tableau < gain / 1e3


def test_hachtel_multipliers_and_step_match_a_pivoted_solve_of_the_tableau():
    net = metering.solved("case_ieee30")
    table = metering.scada(net).query("element_type != 'bus' or measurement_type == 'v' or value != 0")
    snapshot, found = metering.noisy(Measurements.from_table(table, True), 0), []
    for pivoting in (False, True):
        estimator = Estimator(Network.from_pandapower(net), "hachtel", prior="flat")
        estimator._prepare(snapshot)[1]._needs_pivoting = pivoting
        found.append(estimator.estimate(snapshot))
        assert estimator._prepared[1]._needs_pivoting == pivoting
    np.testing.assert_allclose(found[0].voltage, found[1].voltage, atol=1e-8)
    np.testing.assert_allclose(found[0].measurements.multiplier, found[1].measurements.multiplier, rtol=1e-3, atol=1e-2)
    np.testing.assert_allclose(found[0].zero_injections.multiplier, found[1].zero_injections.multiplier, rtol=1e-3)


@pytest.mark.parametrize("method", ["wls", "shgm", "hachtel"])
def test_a_gain_that_cannot_be_factored_costs_no_estimate(method):
    net = grids.ring(sn_mva=100)
    pp.create_load(net, pp.create_bus(net, 110), 5, 1)
    pp.create_line_from_parameters(net, 2, 4, 1e-6, 0.1, 0.4, 0, 1)
    pp.runpp(net, numba=False, tolerance_mva=1e-6)
    network, measurements = (
        Network.from_pandapower(net),
        Measurements.from_table(metering.scada(net, sigma_mw=0.001, v_sigma=0.01)),
    )
    estimate = Estimator(network, method).estimate(measurements)
    assert estimate.condition_number() > (1e8 if method == "hachtel" else 1 / np.finfo(float).eps)
    assert metering.error(estimate, net) < 1e-6
    assert estimate.consistent


def test_a_prior_pulls_by_its_weight():
    """On a lone bus the estimate is the weighted mean of the meter and the prior."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    pp.create_measurement(net, "v", "bus", 1.06, 0.02, 0)
    network, measurements = Network.from_pandapower(net), Measurements.from_pandapower(net)
    flat = Estimator(network, "hachtel", prior="flat").estimate(measurements)
    weights = np.array([0.02**-2, 12 / 0.2**2])
    assert flat.buses.vm_pu[0] == pytest.approx(np.average([1.06, 1], weights=weights))
    assert flat.buses.vm_std_pu[0] == pytest.approx(weights.sum() ** -0.5)
    later = Estimator(network, "hachtel", prior="previous", prior_std_pu=0.02).estimate(
        measurements.with_values([0.98]), start=flat
    )
    assert later.buses.vm_pu[0] == pytest.approx((0.98 + flat.buses.vm_pu[0]) / 2)


def test_decoupled_gives_each_zone_its_own_base():
    net = metering.solved("create_cigre_network_lv")
    network, exact = Network.from_pandapower(net), Measurements.from_table(metering.scada(net), True)
    automatic = Estimator(network, "decoupled", form="flat").estimate(exact)
    assert automatic.buses.base_angle_degree.groupby(net.bus.vn_kv).first().to_dict() == {
        0.4: pytest.approx(65, abs=10),
        20: 0,
    }
    given = Estimator(network, "decoupled", zones={"head": [2, 3]}, base_angle_degree={"head": 30, 0.4: 60}).estimate(
        exact
    )
    assert given.buses.base_angle_degree[[0, 2, 3, 4]].tolist() == pytest.approx([0, 30, 30, 60])
    assert max(metering.error(one, net) for one in (automatic, given)) < 1e-6
    with pytest.raises(NotConverged, match="too coupled"):
        Estimator(network, "decoupled", form="flat", base_angle_degree=0).estimate(exact)


def test_decoupled_does_not_turn_what_turning_would_degrade():
    net, network, exact = feeder("case69")
    table = exact.to_table()
    lone = table.drop(metering.position(table, "q", "line", 3, "from"))
    unequal = table.assign(std_dev=np.where(table.measurement_type == "q", 0.01, 0.0001))
    for changed in (lone, unequal):
        estimate = Estimator(network, "decoupled").estimate(Measurements.from_table(changed))
        assert (estimate.buses.base_angle_degree == 0).all()
        assert (estimate.measurements.status == "used").all()
    noisy = metering.noisy(Measurements.from_table(unequal), 0)
    estimates = [Estimator(network, "decoupled", base_angle_degree=angle).estimate(noisy) for angle in ("auto", 45)]
    assert all(estimate.consistent for estimate in estimates)
    needed_coupled_steps = [estimate._workings.solution.approximate_to_pu is None for estimate in estimates]
    assert needed_coupled_steps == [False, True]
    forced = Estimator(network, "decoupled", base_angle_degree=45).estimate(Measurements.from_table(lone))
    assert forced.measurements.query("status == 'rejected'").reason.str.contains("in pairs").tolist() == [True]
    assert metering.error(forced, net) < 1e-6


@pytest.mark.parametrize("turn", [0, 130])
@pytest.mark.parametrize("every", [1, 12])
def test_fusion_lies_beside_joint_wls(every, turn):
    net = metering.solved("case118")
    table = metering.join(metering.scada(net), metering.phasors(net, net.bus.index[::every], turn_degree=turn))
    network, exact = Network.from_pandapower(net), Measurements.from_table(table, True)
    fusion, joint = Estimator(network, "fusion"), Estimator(network)
    for seed in range(10):
        snapshot = metering.noisy(exact, seed)
        fused = fusion.estimate(snapshot)
        assert abs(fused.voltage - joint.estimate(snapshot).voltage).max() < 1e-4
    truth = metering.true_voltage(net) * np.exp(1j * np.radians(turn))
    assert np.linalg.norm(fused.voltage - truth) < np.linalg.norm(fused.buses.scada_voltage - truth)
    assert fused.buses.phasor_voltage.notna().all() == (every == 1)
    assert np.nanmax(abs(fused.buses.phasor_voltage - truth)) < 0.01


def test_fusion_says_that_scada_must_stand_alone():
    net = metering.solve(grids.ring())
    with pytest.raises(Unobservable, match="Fusion needs the SCADA"):
        Estimator(Network.from_pandapower(net), "fusion").estimate(Measurements.from_table(metering.phasors(net)))
