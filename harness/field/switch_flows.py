"""The true grid as an RTU sees it that also reads the flows through couplers."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from devices.grid import Complexes, Ints
from estimators import Network
from estimators.recent import Recent
from harness.grid.couplers import coupler_currents
from harness.truth.grid import TrueGrid

_STATES_KEPT = 8


class WithSwitchFlows:
    """Implements what an RTU needs of `devices.grid.Grid`. The couplers' points follow the layout's own."""

    def __init__(self, truth: TrueGrid, network: Network) -> None:
        self._truth, self._network, self._first = truth, network, len(truth.layout.point_bus)
        switches = truth.layout.status_points.query("table == 'switch'")
        self._status_points = switches.index[pd.Index(switches.element).get_indexer(network.couplers.element)]
        self._sums = Recent[sparse.csr_array](_STATES_KEPT)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._truth, name)

    @property
    def initial(self) -> Complexes:
        return np.append(self._truth.initial, self._sums_at(0) @ self._truth.initial)

    def phasors(self, points: Ints, time_ns: int | Ints) -> Complexes:
        times, is_summed = np.broadcast_to(time_ns, len(points)), points >= self._first
        found = np.zeros(len(points), complex)
        found[~is_summed] = self._truth.phasors(points[~is_summed], times[~is_summed])
        for time in np.unique(times[is_summed]).tolist():
            then = is_summed & (times == time)
            terms = self._sums_at(time)[points[then] - self._first]
            needed = np.unique(terms.indices).astype(np.int64)
            found[then] = terms[:, needed] @ self._truth.phasors(needed, time)
        return found

    def _sums_at(self, time_ns: int) -> sparse.csr_array:
        closed = self._truth.states_at(time_ns)[self._status_points] > 0
        return self._sums.get(closed.tobytes(), lambda: coupler_currents(self._network, closed))
