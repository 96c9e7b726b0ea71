"""`estimate_series` against power-grid-model's batch."""

import copy

import numpy as np

from estimators import Estimator, Measurements
from tests import metering, peers
from tests.benchmarks.measuring import duration, medians, standard_case

_GRIDS = {"case118": 4096, "case1354pegase": 1024, "case2869pegase": 1024, "case9241pegase": 512}
_POWER_FLOWS, _PEER_SNAPSHOTS = 16, 16


def moving_series(net, snapshots):
    """The plan, and values of it. From each snapshot to the next every load moves by a random 1 %, there and back
    over a few power flows, and the noise is new."""
    net, random, exact = copy.deepcopy(net), np.random.default_rng(0), []
    plan = Measurements.from_table(peers.without_shunts(net))
    for _ in range(_POWER_FLOWS):
        net.load["scaling"] *= 1 + 0.01 * random.standard_normal(len(net.load))
        net.gen["scaling"] = net.load.p_mw @ net.load.scaling / net.load.p_mw.sum()
        exact.append(peers.without_shunts(metering.solve(net, init="results")).value.to_numpy())
    values = np.resize(exact + exact[-2:0:-1], (snapshots, len(plan)))
    return plan, values + plan.std_dev * random.standard_normal(values.shape)


def series_times(name):
    """Seconds a snapshot: on one thread, on two, and of power-grid-model's Newton-Raphson batch."""
    net, table, network, _ = standard_case(name, 0)
    (plan, values), peer, estimator = (
        moving_series(net, _GRIDS[name]),
        peers.PowerGridModel(net, table),
        Estimator(network),
    )
    batch = peer.batch([plan.with_values(row) for row in values[:_PEER_SNAPSHOTS]])
    one, two = (estimator.estimate_series(plan, values, threads=threads) for threads in (1, 2))
    assert np.array_equal(one.voltage, two.voltage)
    assert np.array_equal(one.consistent, two.consistent)
    assert abs(one.voltage[:_PEER_SNAPSHOTS] - peer.estimate(batch)).max() < 1e-6
    times = medians(
        lambda: estimator.estimate_series(plan, values),
        lambda: estimator.estimate_series(plan, values, threads=2),
        lambda: peer.estimate(batch),
        rounds=3,
    )
    return np.array(times) / (len(values), len(values), _PEER_SNAPSHOTS)


def series_rows():
    """Rows for `targets`. Times are for one snapshot."""
    for name in _GRIDS:
        one, two, peer = series_times(name)
        against, target = f"power-grid-model, {duration(peer)}", "8x" if name == "case118" else "15x"
        yield f"`estimate_series`, {name}", duration(one), against, peer / one, target
        yield "The same on two threads", duration(two), f"one thread, {duration(one)}", one / two, "1.7x"
