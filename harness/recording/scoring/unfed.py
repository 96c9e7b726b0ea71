"""The phases that nothing feeds, although they are not quite dead, such as one behind a blown fuse."""

import functools

import numpy as np

from devices.grid import Bools, Complexes
from estimators import Network
from estimators.network.pandapower_case import private_copy
from harness.truth.grid import TrueGrid

# Its neighbours induce some 0.2 pu in an idle conductor. A delta load holds it near 0.5 pu, which is a backfeed.
_INDUCED_PU = 0.4
_STATES_KEPT = 16


class UnfedPhases:
    def __init__(self, network: Network, truth: TrueGrid) -> None:
        self._network, self._truth = network, truth
        self._cut_off = functools.lru_cache(_STATES_KEPT)(self._cut_off_in)

    def among(self, candidates: Bools, true_voltage: Complexes, time_ns: int) -> Bools:
        """Those that no wire or winding of the true grid joins to a source, and whose voltage is only induced."""
        low = candidates & (true_voltage != 0) & (abs(true_voltage) < _INDUCED_PU)
        return low & self._cut_off(self._truth.states_at(time_ns).tobytes()) if low.any() else low

    def _cut_off_in(self, packed_states: bytes) -> Bools:
        layout, net, states = self._truth.layout, private_copy(self._network.source), np.frombuffer(packed_states)
        for status_point in np.flatnonzero(states != layout.read_states(net)).tolist():
            layout.write_state(net, status_point, states[status_point])
        if not net.ext_grid.in_service.any():
            return np.ones(layout.buses, bool)
        return self._network.rebuilt(net).bus_node < 0
