"""The currents through bus-bus switches without impedance, which no power flow gives.

They follow from Kirchhoff's law. In a closed loop they divide as between equal contact resistances.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from devices.grid import Bools
from estimators import Network
from estimators.network.switching import sections


def coupler_currents(network: Network, closed: Bools) -> sparse.csr_array:
    """(couplers, the layout's points): the current from its first bus into each, as a sum of injections and flows."""
    couplers, buses = network.couplers, len(network.bus_index)
    by_bus = sparse.lil_array((len(closed), buses))
    joining = np.flatnonzero(closed)
    for members in pd.Series(joining).groupby(sections(network, closed)[couplers.first[joining]]).indices.values():
        first, second = couplers.first[joining[members]], couplers.second[joining[members]]
        bars = np.union1d(first, second)
        leaving = (bars[:, None] == first) * 1.0 - (bars[:, None] == second)
        by_bus[np.ix_(joining[members], bars)] = -np.linalg.pinv(leaving).round(12)
    point_bus = np.append(np.arange(buses), network.ends.bus)
    places = (point_bus, buses + np.arange(len(point_bus)))
    return by_bus.tocsr() @ sparse.csr_array((np.ones(len(point_bus)), places), (buses, buses + len(point_bus)))
