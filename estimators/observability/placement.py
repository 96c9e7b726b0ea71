"""The fewest PMUs that observe a grid."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from estimators.network import Network


def place_pmus(network: Network) -> list[int]:
    """The fewest buses whose PMUs, each reading its bus's voltage and branch currents, observe every live bus."""
    buses = len(network.bus_index)
    live = np.flatnonzero(network.bus_node >= 0)
    # A three-winding transformer's current is one equation for two far voltages, so it reveals neither.
    simple = np.flatnonzero(np.diff(network.ends.rows.indptr) <= 2)
    reach = network.ends.rows[simple].tocoo()
    places = (np.concatenate([network.bus_node[live], reach.col]), np.concatenate([live, network.ends.bus[simple][reach.row]]))
    sees = sparse.csr_array((np.ones(len(places[0])), places), shape=(network.nodes, buses)).sign()
    result = milp(np.ones(buses), constraints=LinearConstraint(sees, lb=1), integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 0})
    return network.bus_index[result.x > 0.5].tolist()
