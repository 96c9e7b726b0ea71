import numpy as np
import pytest

from estimators import Estimator, Measurements, Network, NotConverged
from estimators.bad_data import IDENTIFIERS
from tests import grids, metering
from tests.faults import bad, corrupt, five_errors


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
    snapshot = corrupt(Measurements.from_table(table, True), [wrong], 1000 if kind[0] == "i" else 30)
    given = snapshot.values.copy()
    estimate = Estimator(network, method, "largest_residual").estimate(snapshot)
    assert bad(estimate) == [wrong]
    assert estimate.consistent
    assert metering.error(estimate, net) < 1e-6
    assert estimate.measurements.estimate[wrong] == pytest.approx(table.value[wrong], abs=1e-4)
    assert np.array_equal(snapshot.values, given)


@pytest.mark.slow
def test_the_largest_residual_catches_what_j_misses():
    net = metering.solved("case1354pegase")
    table = metering.scada(net, both_ends=True)
    snapshot = corrupt(metering.noisy(Measurements.from_table(table, True), 0), [100], 10)
    test = Estimator(Network.from_pandapower(net)).estimate(snapshot).detection
    assert test.objective < test.objective_limit
    assert not test.passed


@pytest.mark.parametrize("factor", [1e3, 1e6, -1])
@pytest.mark.parametrize("kind", ["v", "p"])
def test_an_extreme_value_is_removed_even_if_no_estimate_exists_with_it(case118, kind, factor):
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


@pytest.mark.parametrize("bad_data", IDENTIFIERS)
def test_a_critical_measurement_is_untestable_and_never_removed(chain, bad_data):
    network, table = chain
    wrong = metering.position(table, "p", "line", 1, "from")
    estimate = Estimator(network, bad_data=bad_data).estimate(corrupt(Measurements.from_table(table), [wrong], 50))
    row = estimate.measurements.loc[wrong]
    assert (estimate.consistent, bad(estimate), row.status) == (True, [], "used")
    assert row.reason.startswith("untestable")
    assert np.isnan(row.normalised_residual)


@pytest.mark.parametrize("bad_data", IDENTIFIERS)
def test_a_critical_set_is_ambiguous_and_hides_no_other_error(chain, bad_data):
    network, table = chain
    critical_set = [metering.position(table, "p", "line", 0, side) for side in ("from", "to")]
    other = metering.position(table, "p", "line", 2, "to")
    snapshot = corrupt(corrupt(Measurements.from_table(table), critical_set[:1], 50), [other], 20)
    estimate = Estimator(network, bad_data=bad_data).estimate(snapshot)
    assert (estimate.consistent, bad(estimate)) == (False, [other])
    assert (
        estimate.measurements.index[estimate.measurements.reason.str.startswith("ambiguous")].tolist() == critical_set
    )
    assert not estimate.notes  # read as watts, the powers would be too small to test, which is no fit


@pytest.mark.parametrize(
    "options",
    [{"bad_data": name} for name in IDENTIFIERS]
    + [{"bad_data": "largest_residual", "recover": True}, {"bad_data": "hti", "thresholds": "classical"}],
)
def test_every_method_clears_errors_of_every_kind_together(case118, options):
    net, network, table = case118
    wrong = sorted(
        table.index[table.measurement_type == kind][number]
        for kind, number in (("v", 50), ("p", 200), ("q", 20), ("va", 0), ("v_phasor", 2), ("i_phasor", 1))
    )
    sigmas = [150 if table.measurement_type[label] == "i_phasor" else 25 for label in wrong]
    estimate = Estimator(network, **options).estimate(corrupt(Measurements.from_table(table, True), wrong, sigmas))
    assert bad(estimate) == wrong
    assert estimate.consistent
    assert metering.error(estimate, net) < 2e-4
    recovered = estimate.measurements.recovered.dropna()
    assert (abs(recovered - table.value[recovered.index]) < table.std_dev[recovered.index]).all()
    if options["bad_data"] in ("hti", "geometric"):
        assert (len(recovered), estimate.identification.re_estimations) == (6, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["case118", "case1354pegase"])
def test_five_errors_are_found_exactly_and_clean_data_rarely_alarms(name):
    found, alarms = five_errors(name, 200)
    assert found >= 0.95
    assert alarms <= 0.02


def test_the_classical_limit_of_three_throws_away_good_data(case118):
    _, network, table = case118
    snapshots = [metering.noisy(Measurements.from_table(table, True), seed) for seed in range(10)]
    derived, classical = (
        Estimator(network, bad_data="largest_residual", thresholds=kind) for kind in ("derived", "classical")
    )
    assert sum(len(bad(derived.estimate(one))) for one in snapshots) <= 1
    assert sum(len(bad(classical.estimate(one))) for one in snapshots) > 10


def test_the_classical_cosine_needs_a_large_error(case118):
    _, network, table = case118
    estimator, clean = (
        Estimator(network, bad_data="geometric", thresholds="classical"),
        metering.noisy(Measurements.from_table(table, True), 0),
    )
    small, large = (estimator.estimate(corrupt(clean, [50], sigmas)) for sigmas in (15, 100))
    assert (bad(small), bad(large)) == ([], [50])
    assert large.identification.cosines["whole"] > 0.9


@pytest.mark.parametrize(
    ("wrong", "verdict"),
    [
        ([("p", "line", 10, "from")], ["scada_inside"]),
        ([("p", "line", 150, "from")], ["scada_outside"]),
        ([("v_phasor", "bus", 11, None)], ["phasor"]),
        (
            [("p", "line", 10, "from"), ("p", "line", 150, "from"), ("v_phasor", "bus", 11, None)],
            ["scada_inside", "scada_outside", "phasor"],
        ),
    ],
)
def test_the_cross_check_says_where_the_error_lies(case118, wrong, verdict):
    _, network, table = case118
    labels = sorted(metering.position(table, *place) for place in wrong)
    estimate = Estimator(network, bad_data="cross_check").estimate(
        corrupt(metering.noisy(Measurements.from_table(table, True), 0), labels, 25)
    )
    assert (bad(estimate), estimate.identification.cross_check) == (labels, verdict)


def test_shgm_is_not_thrown_onto_a_false_root_by_an_extreme_value():
    net = metering.solved("case118")
    table = metering.scada(net, both_ends=True)
    estimator = Estimator(Network.from_pandapower(net), "shgm")
    for wrong in abs(table.value).nlargest(20).index:
        estimate = estimator.estimate(
            Measurements.from_table(table.assign(value=table.value * np.where(table.index == wrong, 1000, 1)), True)
        )
        assert bad(estimate) == [wrong]
        assert metering.error(estimate, net) < 1e-6
