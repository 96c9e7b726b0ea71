"""All that a device knows of the grid."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


class Grid(Protocol):
    """A point is the number of one voltage or current; a contact that of one breaker state or tap position."""

    @property
    def nominal_hz(self) -> float: ...

    def phasors(self, points: Ints, time_ns: int | Ints) -> Complexes:
        """Against a cosine at nominal frequency that is locked to UTC. Voltages in pu, currents in kA."""

    def frequency_hz(self, points: Ints, time_ns: int) -> Floats: ...

    def contacts(self, contacts: Ints) -> Floats:
        """As they stand now."""
