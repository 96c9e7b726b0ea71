"""`wls` beside its peer."""

import numpy as np

from estimators import Estimator, Measurements, Network
from tests import metering, peers
from tests.benchmarks.measuring import extra_mb, in_fresh_process, medians, standard_case


def speed():
    """A flat-start `wls` estimate, beside power-grid-model's Newton-Raphson per snapshot in a batch of ten. The plan
    has |V| and injections at all buses, and flows at all from ends. "Tested" also reads `consistent`, which the peer
    does not offer. The target on 1,354 and 2,869 buses is 2x."""
    yield "Grid", "gridrig (ms)", "Tested (ms)", "power-grid-model (ms)", "Faster by", "Largest difference (pu)"
    for name in ("case118", "case1354pegase", "case2869pegase", "case9241pegase"):
        yield name, *_against_peer(name)


def _against_peer(name):
    net, table, network, snapshots = standard_case(name)
    estimator, peer = Estimator(network), peers.PowerGridModel(net, table)
    batch = peer.batch(snapshots)

    def ours():
        return [estimator.estimate(snapshot).voltage for snapshot in snapshots]

    times = medians(
        ours, lambda: [estimator.estimate(one).consistent for one in snapshots], lambda: peer.estimate(batch)
    )
    difference = abs(np.array(ours()) - peer.estimate(batch)).max()
    return *(f"{1e3 * time / len(snapshots):.3g}" for time in times), f"{times[2] / times[0]:.1f}x", f"{difference:.0e}"


def memory():
    """Peak resident memory from a pandapower net to the first estimate's tables, above that of the process with the net
    loaded and the kernels compiled. The target on 9,241 buses is 200 MB."""
    yield "Grid", "Extra memory (MB)"
    for name in ("case2869pegase", "case9241pegase"):
        yield name, f"{in_fresh_process(_first_estimate_mb, name):.0f}"


def _first_estimate_mb(name):
    def first_estimate(net):
        estimate = Estimator(Network.from_pandapower(net)).estimate(Measurements.from_pandapower(net))
        return estimate.buses, estimate.measurements

    small, large = metering.solved("case118"), metering.solved(name)
    small.measurement, large.measurement = peers.without_shunts(small), peers.without_shunts(large)
    first_estimate(small)
    return extra_mb(lambda: first_estimate(large))


TABLES = [speed, memory]
