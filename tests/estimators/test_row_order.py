"""No result depends on the order of the rows, and several meters on one thing count as one better meter."""

import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from estimators import Estimator, Measurements, Network
from estimators.methods import METHODS
from tests import grids, metering


@functools.cache
def station():
    """A ring whose bus 1 has fused busbars with several loads, and a full table with every type of meter."""
    net = grids.fused_busbars()
    net.line = net.line.iloc[:-1]
    pp.create_sgen(net, 4, 2.0, 0.5)
    pp.create_load(net, 3, 4.0, 1.0)
    metering.solve(net)
    elements = [
        metering.rows(kind, table, net[f"res_{table}"][column], 0.1)
        for table in ("load", "sgen")
        for kind, column in (("p", "p_mw"), ("q", "q_mvar"))
    ]
    section = net.res_bus.loc[[4]].set_axis([0])  # all that lies behind switch 0
    through = [
        metering.rows(kind, "switch", section[column], 0.1, "from") for kind, column in (("p", "p_mw"), ("q", "q_mvar"))
    ]
    table = metering.join(
        metering.scada(net, both_ends=True, sigma_mw=0.1), metering.phasors(net, polar=True), *elements, *through
    )
    return net, Network.from_pandapower(net), table


def noisy_with_repeats(random):
    """A third of the rows come twice or more: half of those as exact copies, the others as meters of their own."""
    table = station()[2]
    again = table.sample(frac=0.35, replace=True, random_state=random)
    again["std_dev"] *= random.choice([1, 1, 3], len(again))
    table = metering.join(table, again.iloc[::2])
    table["value"] += table.std_dev * random.standard_normal(len(table))
    return metering.join(table, table.loc[again.index[1::2]])


def estimate(table, method="wls", **options):
    return Estimator(station()[1], method, **options).estimate(Measurements.from_table(table, True))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_shuffling_changes_nothing(method, seed):
    random = np.random.default_rng(seed)
    table = noisy_with_repeats(random)
    table.loc[random.choice(table.index, 4), "value"] = np.nan
    first, second = (estimate(table.sample(frac=1, random_state=random), method) for _ in range(2))
    assert second.voltage == pytest.approx(first.voltage, abs=1e-6)
    assert second.detection.objective == pytest.approx(first.detection.objective, rel=1e-3)
    pd.testing.assert_frame_equal(second.flows.iloc[:, :3], first.flows.iloc[:, :3], atol=2e-3)
    if method != "dc":
        assert metering.error(first, station()[0]) < 0.003


@pytest.mark.parametrize("method", [method for method in METHODS if method != "shgm"])  # whose limit is in sigmas
def test_every_row_twice_is_every_row_with_half_the_variance(method):
    table = station()[2]
    table = table.assign(value=table.value + table.std_dev * np.random.default_rng(0).standard_normal(len(table)))
    twice = metering.join(table, table).assign(std_dev=lambda rows: rows.std_dev * np.sqrt(2))
    assert estimate(twice, method).voltage == pytest.approx(estimate(table, method).voltage, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"bad_data": "largest_residual"}, {"bad_data": "hti"}, {"diagnose": True}], ids=str
)
@pytest.mark.parametrize("seed", range(6))
def test_shuffling_changes_no_finding(options, seed):
    random, table = np.random.default_rng(seed), station()[2]
    table = table.sample(frac=0.8, random_state=random)
    table["value"] += table.std_dev * random.standard_normal(len(table))
    wrong = random.choice(table.index, 2, replace=False)
    table.loc[wrong, "value"] += 30 * table.std_dev[wrong]
    first, second = (estimate(table.sample(frac=1, random_state=random), **options) for _ in range(2))
    assert second.voltage == pytest.approx(first.voltage, abs=1e-6)
    assert second.measurements.status.sort_index().equals(first.measurements.status.sort_index())
    assert set(second.diagnoses.cause + second.diagnoses.element) == set(
        first.diagnoses.cause + first.diagnoses.element
    )


def test_two_meters_on_one_load_count_as_their_weighted_mean():
    net = grids.from_edges([(0, 1)])
    net.load = net.load.iloc[:0]
    pp.create_loads(net, [1, 1], 1.0)
    columns = ["measurement_type", "element_type", "element", "value", "std_dev"]
    rows = [("v", "bus", 0, 1.0, 0.01), ("q", "bus", 1, 0.0, 0.1), ("p", "load", 1, 2.0, 0.1)]
    rows += [("p", "load", 0, 1.0, 0.3), ("p", "load", 0, 1.2, 0.1)]
    estimator, plan = (
        Estimator(Network.from_pandapower(net)),
        Measurements.from_table(pd.DataFrame(rows, columns=columns)),
    )
    found = estimator.estimate(plan)
    assert found.buses.p_mw[1] == pytest.approx(2.0 + 1.18)
    assert found.measurements.estimate[2:].tolist() == pytest.approx([2.0, 1.18, 1.18])
    assert found.detection.objective == pytest.approx(0.2**2 / (0.3**2 + 0.1**2))
    without_the_better = estimator.estimate(plan.with_values([1.0, 0.0, 2.0, 1.0, np.nan]))
    assert without_the_better.buses.p_mw[1] == pytest.approx(3.0)
