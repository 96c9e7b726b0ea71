"""Switches, taps and wiring faults are named; what cannot be told apart or explained is said to be so."""

import copy
import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from estimators import Estimator, Measurements, Network
from tests import fault_trials, grids, metering, planted_faults, substations

pytestmark = pytest.mark.filterwarnings("ignore:Bus .* is dead in the model")


@functools.cache
def metered(name, thin=False):
    return substations.MeteredGrid(name, thin)


def diagnose(net, table, seed=0, **options):
    measurements = metering.noisy(Measurements.from_table(table, True), seed)
    return Estimator(Network.from_pandapower(net), diagnose=True, **options).estimate(measurements)


def named(estimate):
    """All that it names, ties included."""
    return {one.label for found in estimate._workings.diagnoses for one in (found, *found.rivals)}


def sigmas_off(estimate, net):
    buses = estimate.buses
    sigma = np.hypot(buses.vm_std_pu, np.radians(buses.va_std_degree)).to_numpy()
    return np.nanmax(abs(estimate.voltage - metering.true_voltage(net)) / sigma)


@pytest.mark.slow
@pytest.mark.parametrize("kind", planted_faults.KINDS)
def test_each_kind_is_named_and_never_misleads(kind):
    """The benchmark `diagnoses` has more grids and placements."""
    grid = metered("case30" if kind == "disconnector_status" else "case24_ieee_rts")
    cases = [fault_trials.plant(grid, [kind], seed) for seed in range(4)]
    judged = pd.DataFrame([fault_trials.judge(case) for case in cases if case.is_detectable])
    assert judged.named.all(), judged.said.tolist()
    assert not judged.misleading.any()


def test_an_unseen_busbar_split_is_undone():
    net = substations.switched_grid("case24_ieee_rts")
    coupler = net.switch.query("et == 'b' and closed").index[0]
    split = copy.deepcopy(net)
    split.switch.loc[coupler, "closed"] = False
    found = diagnose(net, metering.scada(metering.solve(split), both_ends=True))
    assert found.diagnoses[["cause", "element", "size", "alternative"]].to_numpy().tolist() == [
        ["wrong_status", f"switch/{coupler}", 0, ""]
    ]
    assert found.consistent
    assert sigmas_off(found, split) < 4


def test_switches_in_series_are_named_together():
    net = grids.ring()
    inner, bay = pp.create_buses(net, 2, 110)
    net.line.loc[1, "from_bus"], bar = bay, net.line.from_bus[1]
    pp.create_switches(net, [bar, inner], [inner, bay], "b")
    opened = copy.deepcopy(net)
    opened.switch.loc[1, "closed"] = False
    table = metering.scada(metering.solve(opened), both_ends=True, injections=False, idle=True)
    found = diagnose(net, table[~((table.element_type == "bus") & table.element.isin([inner, bay]))])
    assert {"wrong_status of switch/0", "wrong_status of switch/1"} <= named(found)
    assert sigmas_off(found, opened) < 4  # also between them


@pytest.mark.parametrize("reported_closed", [True, False])
def test_a_breaker_that_feeds_a_spur_is_named_by_the_voltage_behind_it(reported_closed):
    net = grids.ring()
    pp.create_load(net, far := pp.create_bus(net, 110), 5.0, 1.0)
    pp.create_switch(net, 2, far, "b")
    table = metering.scada(metering.solve(net))
    if reported_closed:
        dead = copy.deepcopy(net)
        dead.switch["closed"] = False
        keys = ["measurement_type", "element_type", "element", "side"]
        table["value"] = table[keys].merge(metering.scada(metering.solve(dead)), "left", keys).value.fillna(0)
    found = diagnose(copy.deepcopy(net) if reported_closed else _opened(net), table)
    assert found.diagnoses[["cause", "element", "size"]].to_numpy().tolist() == [
        ["wrong_status", "switch/0", not reported_closed]
    ]
    assert found.buses.status[far] == ("dead" if reported_closed else "measured")


def _opened(net):
    net = copy.deepcopy(net)
    net.switch["closed"] = False
    return net


def leaf():
    """Bus 4 hangs on a transformer with a tap changer, and only its own voltmeter tells its voltage."""
    net = grids.ring()
    pp.create_load(net, far := pp.create_bus(net, 20), 20.0, 8.0)
    pp.create_transformer(net, 2, far, "40 MVA 110/20 kV")
    return metering.solve(net)


@pytest.mark.parametrize("steps", [0, 4])
def test_a_tap_and_a_vt_that_look_alike_are_both_named_and_the_sigma_covers_both(steps):
    net, true = leaf(), leaf()
    true.trafo["tap_pos"] += steps
    table = metering.scada(metering.solve(true), injections=False)
    table.loc[4, "value"] *= 1 if steps else 0.94
    found = diagnose(net, table)
    assert {"wrong_tap of trafo/0", "ratio_error of rtu/bus/4/vt"} <= named(found)
    assert not found.consistent
    assert found.measurements.status[4] != "used"
    assert sigmas_off(found, true) < 3
    assert found.buses.vm_std_pu[:4].max() < 0.003


def test_no_correction_is_beyond_what_equipment_does():
    net = leaf()
    table = metering.scada(net, injections=False)
    table.loc[4, "value"] *= 1.3  # 20 steps of a tap changer that has 9, or an impedance below zero
    assert not {"wrong_tap of trafo/0", "parameter_error of trafo/0"} & named(diagnose(net, table))


@pytest.mark.parametrize("method", ["wls", "shgm"])
def test_a_fault_without_a_cause_is_unexplained_where_it_lies(method):
    grid = metered("case24_ieee_rts")
    table = grid.measurements.to_table()
    at_bus = np.flatnonzero((grid.table.bus == 10) & ~grid.table.is_pmu)
    table.loc[at_bus, "value"] += 25 * table.std_dev[at_bus] * np.random.default_rng(0).choice([-1, 1], len(at_bus))
    found, clean = (
        diagnose(grid.net, table, method=method),
        diagnose(grid.net, grid.measurements.to_table(), method=method),
    )
    assert found.diagnoses[["cause", "element"]].to_numpy().tolist() == [["unexplained", "bus/10"]]
    assert (found.consistent, clean.consistent) == (False, True)
    assert found.buses.vm_std_pu[10] > 1.2 * clean.buses.vm_std_pu[10]


def test_the_table_says_which_transformer_and_device_a_reading_comes_through():
    """Here a VT of bus 3 serves only the flows, and the voltmeter has one of its own."""
    grid = metered("case24_ieee_rts")
    table, flows = grid.measurements.to_table(), (grid.table.bus == 8) & grid.table.measurement_type.isin(["p", "q"])
    table.loc[flows, "value"] *= 1.15
    assert "ratio_error of rtu/bus/8/vt" not in named(diagnose(grid.net, table))
    table = table.assign(
        vt=np.where(flows, "T7 metering core", None), device=np.where(grid.table.bus == 8, "Hill", None)
    )
    (found,) = diagnose(grid.net, table).diagnoses.itertuples()
    assert (found.cause, found.element, found.device) == ("ratio_error", "T7 metering core", "Hill")
    assert found.size == pytest.approx(15, abs=1)


def test_a_value_is_stuck_only_if_it_stood_still_while_the_others_moved():
    grid = metered("case24_ieee_rts")
    position = metering.position(grid.table, "p", "line", 20, "from")
    series = [
        metering.noisy(grid.measurements.with_values(grid.values_on(grid.at_load(share))), seed)
        for seed, share in enumerate((0.8, 0.9, 1.0))
    ]

    def last_causes(wobble, hands_over):
        estimator, found = Estimator(grid.network, diagnose=True), None
        for number, snapshot in enumerate(series):
            values = snapshot.values.copy()
            values[position] = series[0].values[position] + wobble * number
            estimator = Estimator(grid.network, diagnose=True) if hands_over else estimator
            found = estimator.estimate(snapshot.with_values(values), found if hands_over else None)
        return found.diagnoses.cause.tolist()

    assert last_causes(0, False) == last_causes(0, True) == ["stuck"]
    assert last_causes(1e-3, False) == ["gross_error"]


@pytest.mark.slow
def test_a_zero_injection_too_tight_to_test_is_still_named():
    """The meters of the low-voltage grid set its sigma, and it lies at 10 kV."""
    grid = metered("example_multivoltage", thin=True)
    true = copy.deepcopy(grid.net)
    pp.create_load(true, 41, 0.1, 0.03)
    table = grid.measurements.with_values(grid.values_on(metering.solve(true))).to_table()
    (found,) = diagnose(grid.net, table).diagnoses.itertuples()
    assert (found.cause, found.element) == ("false_zero_injection", "bus/41")
    assert found.size == pytest.approx(0.104, rel=0.15)


def test_transformers_in_parallel_are_named_when_they_step_together():
    net = leaf()
    pp.create_transformer(net, 2, 4, "40 MVA 110/20 kV")
    pp.create_load(net, feeder := pp.create_bus(net, 20), 3.0, 1.0)
    pp.create_line_from_parameters(net, 4, feeder, 2.0, 0.2, 0.3, 10.0, 0.4)
    true = copy.deepcopy(net)
    true.trafo["tap_pos"] += 3
    found = diagnose(net, metering.scada(metering.solve(true), both_ends=True))
    assert found.diagnoses[["cause", "element", "size"]].to_numpy().tolist() == [
        ["wrong_tap", f"trafo/{index}", 3] for index in (0, 1)
    ]
    assert sigmas_off(found, true) < 4


@pytest.mark.slow
@pytest.mark.parametrize(("closes", "opens"), [(32, 6), (34, 9), (36, 26)])
def test_an_open_point_that_has_moved_is_named_at_both_places(closes, opens):
    net, true = metering.solved("case33bw"), metering.solved("case33bw")
    true.line.loc[[closes, opens], "in_service"] = True, False
    found = diagnose(net, metering.scada(metering.solve(true), both_ends=True, idle=True, sigma_mw=0.003))
    assert {f"wrong_status of line/{line}" for line in (closes, opens)} <= named(found)
    assert sigmas_off(found, true) < 4


def test_powers_that_all_read_zero_may_be_dead_or_miswired():
    grid = metered("case24_ieee_rts")
    table = grid.measurements.to_table()
    table.loc[(grid.table.bus == 2) & grid.table.measurement_type.isin(["p", "q"]), "value"] = 0
    assert named(diagnose(grid.net, table)) == {"ratio_error of rtu/2/ct", "phase_swap of rtu/bus/2/vt"}


@pytest.mark.slow
def test_a_phasor_that_an_open_breaker_leaves_idle_does_not_count_against_that_breaker():
    grid = metered("case30")
    true = copy.deepcopy(grid.net)
    true.switch.loc[4, "closed"] = False  # of the spur to bus 10, which carries nothing
    found = diagnose(grid.net, grid.measurements.with_values(grid.values_on(metering.solve(true))).to_table())
    assert found.diagnoses.cause.tolist() == ["wrong_status"]
    assert "wrong_status of switch/4" in named(found)
