import numpy as np
import pytest

from estimators import Estimator, Measurements, Network, NotConverged
from tests import grids, metering


def spoil(measurements, labels, sigmas):
    return measurements.with_values(
        measurements.values + sigmas * measurements.std_dev * measurements.plan.index.isin(labels)
    )


def bad(estimate):
    return estimate.measurements.index[estimate.measurements.status == "bad"].tolist()


@pytest.fixture(scope="module")
def case118():
    net = metering.solved("case118")
    table = metering.join(
        metering.scada(net, both_ends=True),
        metering.phasors(net, [10, 11, 60]),
        metering.phasors(net, [30, 31], polar=True),
    )
    return net, Network.from_pandapower(net), table


@pytest.mark.parametrize("method", ["wls", "hachtel", "fusion", "shgm"])
@pytest.mark.parametrize("kind", ["v", "p", "q", "va", "i", "ia", "v_phasor", "i_phasor"])
def test_a_bad_meter_of_any_kind_is_named(case118, kind, method):
    net, network, table = case118
    wrong = table.index[table.measurement_type == kind][1]
    snapshot = spoil(Measurements.from_table(table, True), [wrong], 1000 if kind[0] == "i" else 30)
    given = snapshot.values.copy()
    estimate = Estimator(network, method, "largest_residual").estimate(snapshot)
    assert bad(estimate) == [wrong]
    assert estimate.consistent
    assert metering.error(estimate, net) < 1e-6
    assert estimate.measurements.estimate[wrong] == pytest.approx(table.value[wrong], abs=1e-4)
    assert np.array_equal(snapshot.values, given)


def test_the_largest_residual_catches_what_j_misses():
    net = metering.solved("case1354pegase")
    table = metering.scada(net, both_ends=True)
    snapshot = spoil(metering.noisy(Measurements.from_table(table, True), 0), [100], 10)
    test = Estimator(Network.from_pandapower(net)).estimate(snapshot).detection
    assert test.objective < test.objective_limit
    assert not test.passed


@pytest.mark.parametrize("factor", [1e3, 1e6, -1])
@pytest.mark.parametrize("kind", ["v", "p"])
def test_a_wild_value_is_removed_even_if_no_estimate_exists_with_it(case118, kind, factor):
    net, network, table = case118
    table = table.copy()
    wrong = table.index[table.measurement_type == kind][10]
    table.loc[wrong, "value"] *= factor
    estimate = Estimator(network, bad_data="largest_residual").estimate(Measurements.from_table(table, True))
    assert bad(estimate) == [wrong]
    assert metering.error(estimate, net) < 1e-6


def test_nonsense_throughout_does_not_converge(case118):
    _, network, table = case118
    with pytest.raises(NotConverged):
        Estimator(network, bad_data="largest_residual").estimate(Measurements.from_table(table.assign(value=1e7), True))


@pytest.fixture(scope="module")
def chain():
    """Line 0 is metered at both ends, a critical set; line 1 at one end, critically; line 2 three times."""
    net = metering.solve(grids.from_edges([(0, 1), (1, 2), (2, 3)]))
    table = metering.scada(net, both_ends=True)
    keep = (
        "element == 0 and (element_type == 'line' or measurement_type == 'v') or side == 'from' or side == 'to' "
        "and element == 2"
    )
    return Network.from_pandapower(net), table.query(f"{keep} or element == 3 and measurement_type != 'v'")


def test_a_critical_measurement_is_untestable_and_never_removed(chain):
    network, table = chain
    wrong = metering.position(table, "p", "line", 1, "from")
    estimate = Estimator(network, bad_data="largest_residual").estimate(
        spoil(Measurements.from_table(table), [wrong], 50)
    )
    row = estimate.measurements.loc[wrong]
    assert (estimate.consistent, bad(estimate), row.status) == (True, [], "used")
    assert row.reason.startswith("untestable")
    assert np.isnan(row.normalised_residual)


def test_a_critical_set_is_ambiguous_and_hides_no_other_error(chain):
    network, table = chain
    twins = [metering.position(table, "p", "line", 0, side) for side in ("from", "to")]
    other = metering.position(table, "p", "line", 2, "to")
    snapshot = spoil(spoil(Measurements.from_table(table), twins[:1], 50), [other], 20)
    estimate = Estimator(network, bad_data="largest_residual").estimate(snapshot)
    assert (estimate.consistent, bad(estimate)) == (False, [other])
    assert estimate.measurements.index[estimate.measurements.reason.str.startswith("ambiguous")].tolist() == twins
