"""Instrument transformers. Each has its own ratio and phase error, drawn evenly inside its accuracy class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from devices.compiling import kernel
from devices.grid import Bools, Complexes, Floats, Ints
from devices.noise import uniform_once

_LOADS = np.array([0.01, 0.05, 0.2, 1.0])  # of the rating
_RATIO_SHARE, _PHASE_SHARE, _PER_RATING, _RATIO_LIMITS, _PHASE_LIMITS = 0, 1, 2, 3, 3 + len(_LOADS)


@dataclass(frozen=True)
class AccuracyClass:
    """The limits at each of those loads, or one for all."""

    ratio_percent: float | tuple[float, ...]
    phase_minutes: float | tuple[float, ...]

    @property
    def limits(self) -> Floats:
        """(2, loads): as a share, and in radians."""
        ratio, phase = (np.broadcast_to(limits, len(_LOADS)) for limits in (self.ratio_percent, self.phase_minutes))
        return np.array([ratio / 100, np.radians(phase / 60)])


# IEC 61869-3 and -2. Where a class sets no limit at the lightest load, the next one's holds.
VT_CLASSES = {
    "ideal": AccuracyClass(0, 0),
    "0.1": AccuracyClass(0.1, 5),
    "0.2": AccuracyClass(0.2, 10),
    "0.5": AccuracyClass(0.5, 20),
    "1": AccuracyClass(1, 40),
    "3P": AccuracyClass(3, 120),
    "6P": AccuracyClass(6, 240),
}
CT_CLASSES = {
    "ideal": AccuracyClass(0, 0),
    "0.1": AccuracyClass((0.4, 0.4, 0.2, 0.1), (15, 15, 8, 5)),
    "0.2": AccuracyClass((0.75, 0.75, 0.35, 0.2), (30, 30, 15, 10)),
    "0.2S": AccuracyClass((0.75, 0.35, 0.2, 0.2), (30, 15, 10, 10)),
    "0.5": AccuracyClass((1.5, 1.5, 0.75, 0.5), (90, 90, 45, 30)),
    "0.5S": AccuracyClass((1.5, 0.75, 0.5, 0.5), (90, 45, 30, 30)),
    "1": AccuracyClass((3, 3, 1.5, 1), (180, 180, 90, 60)),
    "5P": AccuracyClass(1, 60),
}


class Transformers:
    """One for each channel. Each keeps its place between its class's limits, which widen at light load."""

    def __init__(
        self, seed: int, names: Sequence[str], device: Ints, is_current: Bools, rating: Floats, vt: str, ct: str
    ) -> None:
        limits = np.where(is_current[:, None], CT_CLASSES[ct].limits.ravel(), VT_CLASSES[vt].limits.ravel())
        share = uniform_once(seed, names, "transformers", 2 * np.bincount(device, minlength=len(names))).reshape(-1, 2)
        self.table = np.column_stack([share, 1 / rating, limits])  # by channel, for the kernels

    def gain(self, primary: Complexes) -> Complexes:
        """The secondary phasor, referred to the primary, over the true one."""
        return _gains(self.table, primary)


@kernel
def limits_at(table: Floats, channel: int, primary: complex) -> tuple[float, float]:
    """Straight lines between the loads that the class lists."""
    load = np.sqrt(primary.real**2 + primary.imag**2) * table[channel, _PER_RATING]
    k = 2 if load > _LOADS[2] else 1 if load > _LOADS[1] else 0
    share = min(max((load - _LOADS[k]) / (_LOADS[k + 1] - _LOADS[k]), 0.0), 1.0)
    ratio, phase = _RATIO_LIMITS + k, _PHASE_LIMITS + k
    return (
        table[channel, ratio] + share * (table[channel, ratio + 1] - table[channel, ratio]),
        table[channel, phase] + share * (table[channel, phase + 1] - table[channel, phase]),
    )


@kernel
def gain_at(table: Floats, channel: int, primary: complex) -> complex:
    """(1 + ratio error) exp(j phase error). The series is exact to 1e-8 for the widest class."""
    ratio, phase = limits_at(table, channel, primary)
    angle = table[channel, _PHASE_SHARE] * phase
    square = angle * angle
    size = 1 + table[channel, _RATIO_SHARE] * ratio
    return complex(size * (1 - square * (0.5 - square * (1 / 24))), size * angle * (1 - square * (1 / 6)))


@kernel
def _gains(table: Floats, primary: Complexes) -> Complexes:
    gain = np.empty(len(primary), np.complex128)
    for channel in range(len(primary)):
        gain[channel] = gain_at(table, channel, primary[channel])
    return gain
