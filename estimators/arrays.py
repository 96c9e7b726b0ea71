"""Array type names, and the one way kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
# Unsigned indices spare a kernel numba's test for negative ones on every access.
Indices = NDArray[np.uint32]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile with numba, cached on disk. Full fastmath is left off because NaN marks a missing value."""
    return cast(_Function, numba.njit(cache=True, error_model="numpy", fastmath={"contract"})(function))


def inlined(function: _Function) -> _Function:
    """A part that several kernels of one file share, at no cost for the call."""
    return cast(_Function, numba.njit(inline="always")(function))
