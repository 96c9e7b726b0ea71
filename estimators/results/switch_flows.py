"""Flows through switches without impedance, from Kirchhoff's law for the busbar sections on either side."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimators.arrays import Bools, Floats
from estimators.network import Network
from estimators.network.switching import sections

_SEED = 0  # of the probes below; any will do
_UNMOVED = 1e-9


def coupler_flows(network: Network, leaving: Floats, metered: Floats) -> Floats:
    """The power from its first bus into each coupler. `leaving` is what leaves each bus by all other ways, and
    `metered` what each coupler's own meter says; both are NaN where unknown. So is the result where these leave a flow
    open: in a closed loop, or between two unknown injections."""
    couplers, buses = network.couplers, len(leaving)
    flow = np.where(couplers.closed, metered, 0.0)
    if not (sought := np.isnan(flow)).any():
        return flow
    each = np.arange(len(flow))
    places = (np.append(couplers.first, couplers.second), np.tile(each, 2))
    out_of = sparse.csr_array((np.repeat([1.0, -1.0], len(flow)), places), shape=(buses, len(flow)))
    balance = leaving + out_of @ np.nan_to_num(flow)

    # Each known bus gives an equation, but for one in every group that has no unknown bus to take up the rest.
    known, group = ~np.isnan(balance), sections(network, sought)
    first = np.unique(group, return_index=True)[1]
    known[first[np.bincount(group, ~known) == 0]] = False
    if not known.any():
        return flow
    equations = out_of[np.flatnonzero(known)][:, np.flatnonzero(sought)]
    factor = splu((equations @ equations.T).tocsc())
    # A flow is determined if no circulation that satisfies the equations passes through it. A random one shows that.
    probe = np.random.default_rng(_SEED).uniform(1, 2, equations.shape[1])
    determined: Bools = abs(probe - equations.T @ factor.solve(equations @ probe)) < _UNMOVED
    flow[sought] = np.where(determined, equations.T @ factor.solve(-balance[known]), np.nan)
    return flow
