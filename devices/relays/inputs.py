"""What relays see of the grid: three voltages and three currents each, through instrument transformers."""

from collections.abc import Sequence

import numpy as np

from devices.grid import TO_PHASES, Complexes, Floats, Grid, Ints
from devices.transformers import Transformers


class RelayInputs:
    def __init__(
        self, grid: Grid, points: Ints, rating_ka: Floats, seed: int, names: Sequence[str], vt: str, ct: str
    ) -> None:
        """`points` is (relays, 2, phases): the voltages and then the currents, with -1 where there is none. A balanced
        grid has one point for all three phases. Relays of the same name share their transformers."""
        self._grid, self._points, count = grid, points, len(names)
        is_current = np.tile(np.arange(6) >= 3, count)
        rating = np.where(is_current, rating_ka.repeat(6), 1.0)
        self._transformers = Transformers(seed, names, np.arange(count).repeat(6), is_current, rating, vt, ct)

    def phasors(self, time_ns: int) -> tuple[Complexes, Complexes]:
        """The voltages in pu and the currents in kA, each (relays, 3)."""
        points = np.maximum(self._points, 0).ravel()
        if self._points.shape[2] == 3:
            primary = self._grid.phasors(points, time_ns)
        else:
            primary = (TO_PHASES @ self._grid.sequences(points, np.array([time_ns]))[:, 0]).T
        primary = (primary.reshape(-1, 2, 3) * (self._points >= 0)).ravel()
        secondary = (primary * self._transformers.gain(primary)).reshape(-1, 2, 3)
        return secondary[:, 0], secondary[:, 1]

    def frequency_hz(self, time_ns: int) -> Floats:
        return self._grid.frequency_hz(self._points[:, 0].max(axis=1), time_ns)
