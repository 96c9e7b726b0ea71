"""Designs a SCADA plan: enough meters around every bus, and no critical measurement or set. Lean, but not minimal."""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse

from estimators.arrays import Bools, Ints
from estimators.errors import InvalidInput, some
from estimators.network import Network
from estimators.observability.modular import Gram, incidence, proportional_rows
from estimators.observability.sites import Sites

_VOLTAGES = 3  # in each grid: two would be a critical set


def place_meters(network: Network, redundancy: int = 1) -> pd.DataFrame:
    """Where to measure so that each bus has 2 * `redundancy` + 1 active and as many reactive measurements around it,
    or all that it can have. Passive buses count as zero injections.

    Returns the columns of `net.measurement` that say where, and the `bus` at which each meter stands.
    """
    if isinstance(redundancy, bool) or not isinstance(redundancy, int) or redundancy < 0:
        raise InvalidInput(f"redundancy must be a whole number from 0, not {redundancy!r}")
    if network.phases:
        raise InvalidInput(
            "a SCADA plan is designed on the balanced grid; then measure each of its places in all phases"
        )
    sites, ends = Sites.of(network.graph, network.nodes), network.ends
    passive = network.passive
    converters = network.attachments.bus[network.attachments.injects & ~network.attachments.in_res_bus]
    injections = np.setdiff1d(np.flatnonzero(~passive), network.bus_node[converters])
    flows = np.flatnonzero(ends.edge >= 0)
    offered = np.concatenate([sites.injection(injections), ends.edge[flows]])
    given = np.concatenate([sites.injection(np.flatnonzero(passive)), np.flatnonzero(sites.inner)])
    touches = abs(incidence(sites, np.arange(len(sites.inner)), np.ones(sites.branch.max() + 1, np.int64))).sign()

    # Flows before injections: they lose least when a neighbour's meter fails.
    needed = sites.completion(sites.measured(given), [ends.edge[flows], sites.injection(injections)])
    taken = np.zeros(len(offered), bool)
    taken[np.unique(offered, return_index=True)[1]] = True
    taken &= needed[offered]
    involves = touches[offered]
    short = _reach_counts(
        involves, taken, touches[given[: passive.sum()]].sum(axis=0), 2 * redundancy + 1, network.nodes
    )
    if short.any():
        warnings.warn(
            f"bus {some(network.buses_of(short))} has too few branches for a redundancy of {redundancy}", stacklevel=2
        )
    _remove_weak_spots(sites, offered, given, involves, taken)

    busbars = np.flatnonzero(
        np.isin(network.bus_node, injections[taken[: len(injections)]]) & (network.bus_sources > 0)
    )
    flows = flows[taken[len(injections) :]]
    powers = [
        _at_buses(network, busbars),
        ends.index[flows].to_frame(index=False).assign(bus=network.bus_index[ends.bus[flows]]),
    ]
    parts = [part.assign(measurement_type=name) for part in powers for name in "pq"]
    parts.append(
        _at_buses(network, _voltage_buses(network, max(_VOLTAGES, 2 * redundancy + 1))).assign(measurement_type="v")
    )
    table = pd.concat(parts).sort_values(["bus", "element_type", "element"], kind="stable", ignore_index=True)
    return table[["measurement_type", "element_type", "element", "side", "bus"]]


def _reach_counts(involves: sparse.csr_array, taken: Bools, free: Ints, target: int, nodes: int) -> Bools:
    """Bus by bus, add the meter that helps the most buses still short. Returns the nodes that stay so."""
    short = np.where(np.arange(involves.shape[1]) < nodes, target - free - involves.T @ taken.astype(int), 0)
    around = involves.tocsc()
    for node in range(nodes):
        options = [meter for meter in _entries(around, node) if not taken[meter]]
        while short[node] > 0 and options:
            best = max(options, key=lambda meter: np.count_nonzero(short[_entries(involves, meter)] > 0))
            options.remove(best)
            taken[best] = True
            short[_entries(involves, best)] -= 1
    return short[:nodes] > 0


def _remove_weak_spots(sites: Sites, offered: Ints, given: Ints, involves: sparse.csr_array, taken: Bools) -> None:
    """Add a meter beside each critical measurement and each critical set, until there is none or nothing to add."""
    around = involves.tocsc()
    while True:
        meters = np.flatnonzero(taken)
        residuals = Gram(sites, np.concatenate([offered[meters], given])).residual_vectors()[: len(meters)]
        weak = [meters[[one]] for one in np.flatnonzero(~residuals.any(axis=1))]
        weak += [meters[group] for group in proportional_rows(residuals)]
        helped = np.zeros(involves.shape[1], bool)
        for group in weak:
            vertices = np.unique(np.concatenate([_entries(involves, meter) for meter in group]))
            nearby, overlap = np.unique(np.concatenate([_entries(around, v) for v in vertices]), return_counts=True)
            # One new meter often mends several spots, so a neighbourhood gets one a round.
            if not helped[vertices].any() and not taken[nearby].all():
                best = nearby[np.argmax(overlap * ~taken[nearby])]
                taken[best] = helped[_entries(involves, best)] = True
        if not helped.any():
            return


def _voltage_buses(network: Network, count: int) -> Ints:
    """The best connected buses of each grid."""
    degree = np.bincount(network.ends.bus[network.ends.edge >= 0], minlength=len(network.bus_index))
    buses = pd.DataFrame({"grid": network.at_buses(network.node_island, -1), "degree": degree}).query("grid >= 0")
    return buses.sort_values("degree", ascending=False, kind="stable").groupby("grid").head(count).index.to_numpy()


def _at_buses(network: Network, positions: Ints) -> pd.DataFrame:
    buses = network.bus_index[positions]
    return pd.DataFrame({"element_type": "bus", "element": buses, "side": None, "bus": buses})


def _entries(matrix: sparse.csr_array | sparse.csc_array, line: int) -> Ints:
    return matrix.indices[matrix.indptr[line] : matrix.indptr[line + 1]]
