"""Instrument transformers. Each has its own ratio and phase error, drawn evenly inside its accuracy class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from devices.compiling import kernel
from devices.grid import Bools, Complexes, Floats, Ints
from devices.noise import uniform_once

_LOADS = np.array([0.01, 0.05, 0.2, 1.0])  # of the rating


@dataclass(frozen=True)
class AccuracyClass:
    """The limits at each of those loads, or one for all."""

    ratio_percent: float | tuple[float, ...]
    phase_minutes: float | tuple[float, ...]

    @property
    def limits(self) -> Floats:
        """(2, loads): as a share, and in radians."""
        ratio, phase = (np.broadcast_to(own, len(_LOADS)) for own in (self.ratio_percent, self.phase_minutes))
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
        self._classes = (
            np.array([VT_CLASSES[vt].limits, CT_CLASSES[ct].limits]),
            is_current.astype(np.uint8),
            1 / rating,
        )
        self._share = uniform_once(seed, names, "transformers", 2 * np.bincount(device, minlength=len(names))).view(
            complex
        )

    def gain(self, primary: Complexes) -> Complexes:
        """The secondary phasor, referred to the primary, over the true one."""
        return _gain(self._share, *_limits(*self._classes, primary))

    def variances(self, primary: Complexes) -> tuple[Floats, Floats]:
        """Of the ratio and the phase, among all transformers of the class."""
        ratio, phase = _limits(*self._classes, primary)
        return ratio * ratio / 3, phase * phase / 3


@kernel
def _limits(classes: Floats, kind: np.ndarray, per_rating: Floats, primary: Complexes) -> tuple[Floats, Floats]:
    """Straight lines between the loads that the class lists."""
    ratio, phase = np.empty(len(primary)), np.empty(len(primary))
    for channel, value in enumerate(primary):
        load = np.sqrt(value.real**2 + value.imag**2) * per_rating[channel]
        k = 2 if load > _LOADS[2] else 1 if load > _LOADS[1] else 0
        share = min(max((load - _LOADS[k]) / (_LOADS[k + 1] - _LOADS[k]), 0.0), 1.0)
        own = classes[kind[channel]]
        ratio[channel] = own[0, k] + share * (own[0, k + 1] - own[0, k])
        phase[channel] = own[1, k] + share * (own[1, k + 1] - own[1, k])
    return ratio, phase


@kernel
def _gain(share: Complexes, ratio: Floats, phase: Floats) -> Complexes:
    """(1 + ratio error) exp(j phase error). The series is exact to 1e-8 for the widest class."""
    gain = np.empty_like(share)
    for channel, own in enumerate(share):
        angle = own.imag * phase[channel]
        square = angle * angle
        turn = complex(1 - square * (0.5 - square * (1 / 24)), angle * (1 - square * (1 / 6)))
        gain[channel] = (1 + own.real * ratio[channel]) * turn
    return gain
