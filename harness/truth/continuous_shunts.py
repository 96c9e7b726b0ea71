"""Where shunts without steps, such as static compensators, must stand to hold their voltages."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from devices.grid import Bools, Floats
from estimators.network.pandapower_case import read_case

_COLUMNS_AT_ONCE = 64
_LEAK_PU = 1e-9  # keeps the matrix regular at dead buses
_SWEEPS = 500
_STILL_PU = 1e-8
_REGROWTH = 1.5


class ContinuousShunts:
    """A Newton iteration with limits, for one search for rest. Each call of `next` wants a fresh power flow.

    A generator that meets its reactive limit makes the voltages jump. So a shunt that turns back goes at most half as
    far as it last came, and comes to rest at such a jump instead of hunting across it.
    """

    def __init__(self, controllers: pd.DataFrame, first: Floats) -> None:
        """`controllers` is by shunt, with the control columns and the `lowest` and `highest` step. They start
        at the steps `first`."""
        self._controllers, self._first = controllers, first
        self._last_move, self._reach = np.zeros(len(controllers)), np.full(len(controllers), np.inf)

    def next(self, net: Any, vm_pu: Floats, held: Bools, active: Bools) -> tuple[Floats, float]:
        """The new steps, and the largest change of a voltage that one of the moves makes. `vm_pu` and `held`, which
        marks the voltages that generators hold, are by bus. Only the `active` ones move."""
        controllers = self._controllers[active]
        step = net.shunt.step[self._controllers.index].to_numpy(float, copy=True)
        if controllers.empty:
            return step, 0.0
        gain, now, reach = _sensitivity(net, controllers, vm_pu, held), step[active], self._reach[active]
        least = np.maximum(np.fmin(controllers.lowest.to_numpy() - now, 0), -reach)
        most = np.minimum(np.fmax(controllers.highest.to_numpy() - now, 0), reach)
        voltage = vm_pu[net.bus.index.get_indexer(controllers.control_bus.astype(np.int64))]
        band = controllers[["control_min_vm_pu", "control_max_vm_pu"]].to_numpy(float)
        move = np.zeros(len(step))
        move[active] = _into_bands(gain, voltage, band, now - self._first[active], least, most)
        turned = move * self._last_move < 0
        self._reach = np.where(turned, abs(self._last_move) / 2, self._reach * _REGROWTH)
        move = np.clip(move, -self._reach, self._reach)
        self._last_move = np.where(move != 0, move, self._last_move)
        return step + move, float(abs(move[active] * gain.diagonal()).max())


def _sensitivity(net: Any, controllers: pd.DataFrame, vm_pu: Floats, held: Bools) -> Floats:
    """(controlled buses, shunts): dV/dstep = Im Z * V * B, with Z seen while the held buses are grounded."""
    case, shunts = read_case(net), net.shunt.loc[controllers.index]
    turn = np.exp(1j * case.shift[:, None, None] * np.array([[0, -1], [1, 0]]))  # takes the phase shifts out
    ends, count = np.stack([case.first, case.second], axis=1), len(case.live)
    places = (np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel())
    admittance = sparse.csr_array(((case.admittance * turn).ravel(), places), shape=(count, count))
    free = np.ones(count)
    free[case.bus_point[held]] = 0
    keep = sparse.diags_array(free)
    factor = splu((keep @ admittance @ keep + sparse.diags_array(1 - free + _LEAK_PU)).tocsc())
    own, watched = (net.bus.index.get_indexer(bus.astype(np.int64)) for bus in (shunts.bus, controllers.control_bus))
    current = -shunts.q_mvar.to_numpy(float) / net.sn_mva * vm_pu[own] * free[case.bus_point[own]]
    gain = np.zeros((len(own), len(own)))
    for first in range(0, len(own), _COLUMNS_AT_ONCE):
        part = slice(first, first + _COLUMNS_AT_ONCE)
        injected = np.zeros((count, len(own[part])), complex)
        injected[case.bus_point[own[part]], np.arange(len(own[part]))] = current[part]
        gain[:, part] = factor.solve(injected)[case.bus_point[watched]].imag
    return gain


def _into_bands(gain: Floats, voltage: Floats, band: Floats, moved: Floats, least: Floats, most: Floats) -> Floats:
    """The moves, within their limits, that bring `voltage + gain @ move` to the bands. Projected Gauss-Seidel also
    copes with shunts that share a bus, for which `gain` is singular. One that has `moved` too far into its band
    comes back to the edge."""
    move, voltage, own = np.zeros(len(voltage)), voltage.copy(), gain.diagonal()
    for _ in range(_SWEEPS):
        largest = 0.0
        for row in np.flatnonzero(own > 0).tolist():
            unaided = voltage[row] - own[row] * (moved[row] + move[row])
            wanted = (min(max(unaided, band[row, 0]), band[row, 1]) - unaided) / own[row] - moved[row]
            if change := min(max(wanted, least[row]), most[row]) - move[row]:
                move[row] += change
                voltage += gain[:, row] * change
                largest = max(largest, abs(change) * own[row])
        if largest < _STILL_PU:
            break
    return move
