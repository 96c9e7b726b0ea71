import itertools

import numpy as np
import pandapower.networks as pn
import pytest

from estimators import Estimator, InvalidInput, Measurements, Network, analyse_observability, place_meters, place_pmus
from tests import grids, metering
from tests.estimators.observability.plans import BruteForce, random_plan, table_of

OPTIMA = {
    "case14": 4,
    "case_ieee30": 10,
    "case57": 17,
    "case118": 32,
    "case300": 87,
    "case1354pegase": 397,
    "case2869pegase": 802,
    "case9241pegase": 2580,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_published_optima(name):
    net = getattr(pn, name)()
    placed = place_pmus(Network.from_pandapower(net))
    ends = np.concatenate([net.line[["from_bus", "to_bus"]], net.trafo[["hv_bus", "lv_bus"]]])
    assert len(placed) == OPTIMA[name]
    assert set(ends[np.isin(ends, placed).any(axis=1)].ravel()) == set(net.bus.index)


@pytest.mark.parametrize("survive_loss", [False, True])
@pytest.mark.parametrize("seed", range(0, 120, 10))
def test_placement_with_zero_injections_is_the_fewest_by_brute_force(seed, survive_loss):
    edges, _ = random_plan(seed)
    passive, existing = (
        np.random.default_rng(seed).choice(range(1, 8), 3, replace=False).tolist(),
        [7] * (seed % 20 == 0),
    )
    net = grids.from_edges(edges)
    net.load = net.load[~net.load.bus.isin(passive)]
    truth = BruteForce(edges, 8, table_of(edges, passive, voltages=range(8)))

    def observes(buses):
        seen = {bus for edge in edges if set(edge) & set(buses) for bus in edge}
        return truth.rank([f"V{bus}" for bus in range(8) if bus not in seen]) == 8

    def suffices(buses):
        return set(existing) <= set(buses) and all(
            map(observes, itertools.combinations(buses, len(buses) - survive_loss))
        )

    placed = place_pmus(
        Network.from_pandapower(net), zero_injections=True, existing=existing, survive_loss=survive_loss
    )
    assert suffices(placed)
    assert len(placed) == 1 or not any(map(suffices, itertools.combinations(range(8), len(placed) - 1)))


@pytest.mark.parametrize(
    "name", [name for name in grids.AWKWARD if name != "switch_with_impedance"]
)  # `phasors` meters no switch
def test_placed_pmus_observe_awkward_grids(name):
    net = metering.solve(grids.AWKWARD[name]())
    network = Network.from_pandapower(net)
    measurements = Measurements.from_table(metering.phasors(net, place_pmus(network)), zero_injection=None)
    assert metering.error(Estimator(network, "linear").estimate(measurements), net) < 1e-6


def test_a_plan_that_survives_any_loss_passes_the_audit():
    net = metering.solved("case_ieee30")
    network = Network.from_pandapower(net)
    for survive_loss in (False, True):
        buses = place_pmus(network, survive_loss=survive_loss)
        plan = analyse_observability(
            network, Measurements.from_table(metering.phasors(net, buses), zero_injection=None)
        )
        assert (plan.audit().kind == "measurements").sum() == (0 if survive_loss else len(buses))
    with pytest.raises(InvalidInput, match="bus 99"):
        place_pmus(network, existing=[99])


@pytest.mark.filterwarnings("ignore:bus .* has too few branches")
@pytest.mark.parametrize("redundancy", [0, 1, 2])
@pytest.mark.parametrize("name", ["case14", "case118", "mv_oberrhein", "example_multivoltage"])
@pytest.mark.slow
def test_a_scada_plan_has_its_redundancy_and_no_weak_spot(name, redundancy):
    net = metering.solved(name)
    network, everything = Network.from_pandapower(net), metering.scada(net, both_ends=True, idle=True)
    table = place_meters(network, redundancy)
    plan = analyse_observability(network, Measurements.from_table(table.assign(value=1.0, std_dev=1.0)))
    assert (plan.observable, plan.critical, plan.critical_sets) == (True, [], [])
    possible = analyse_observability(network, Measurements.from_table(everything)).active.local_redundancy.survives
    for problem in (plan.active, plan.reactive):
        assert (problem.local_redundancy.survives >= np.minimum(redundancy, possible)).all()
    assert len(table) < 0.8 * len(everything)


def test_a_redundancy_out_of_reach_is_said_to_be():
    with pytest.warns(UserWarning, match="bus 7 has too few branches for a redundancy of 2"):
        place_meters(Network.from_pandapower(metering.solved("case14")), 2)


def test_a_bus_behind_a_high_impedance_is_weak_unless_the_placement_avoids_it():
    net = grids.from_edges([(0, 1), (1, 2)])
    net.line.loc[1, ["length_km", "c_nf_per_km"]] = 3e4 * net.line.length_km[1], 0
    net.load.loc[net.load.bus == 2, ["p_mw", "q_mvar"]] = 1e-4, 0
    network = Network.from_pandapower(metering.solve(net))

    def status(buses):
        table = metering.phasors(net, buses, share=0.01)
        return Estimator(network, "linear").estimate(Measurements.from_table(table)).buses.status.tolist()

    assert status(place_pmus(network)) == ["measured", "measured", "weak"]
    assert status(place_pmus(network, max_impedance_pu=1)) == ["measured"] * 3
