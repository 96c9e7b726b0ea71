"""Instrument transformers. Each has a fixed ratio and phase error, drawn evenly inside its accuracy class."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from devices.grid import Bools, Ints
from devices.noise import uniform_once


@dataclass(frozen=True)
class AccuracyClass:
    ratio_percent: float
    phase_minutes: float

    @property
    def limits(self) -> tuple[float, float]:
        """As a share, and in radians."""
        return self.ratio_percent / 100, float(np.radians(self.phase_minutes / 60))


_IDEAL = {"ideal": AccuracyClass(0, 0)}
# IEC 61869-3 and -2, at rated voltage and current.
VT_CLASSES = _IDEAL | {
    name: AccuracyClass(*limits)
    for name, limits in {
        "0.1": (0.1, 5),
        "0.2": (0.2, 10),
        "0.5": (0.5, 20),
        "1": (1, 40),
        "3P": (3, 120),
        "6P": (6, 240),
    }.items()
}
CT_CLASSES = _IDEAL | {
    name: AccuracyClass(*limits)
    for name, limits in {
        "0.1": (0.1, 5),
        "0.2": (0.2, 10),
        "0.2S": (0.2, 10),
        "0.5": (0.5, 30),
        "0.5S": (0.5, 30),
        "1": (1, 60),
        "5P": (1, 60),
    }.items()
}


class Transformers:
    """One for each channel. `gain` is the secondary phasor, referred to the primary, over the true one."""

    def __init__(self, seed: int, names: Sequence[str], device: Ints, is_current: Bools, vt: str, ct: str) -> None:
        limits = np.where(is_current[:, None], CT_CLASSES[ct].limits, VT_CLASSES[vt].limits)
        share = uniform_once(seed, names, "transformers", 2 * np.bincount(device, minlength=len(names))).reshape(-1, 2)
        ratio, phase = (limits * share).T
        self.gain = (1 + ratio) * np.exp(1j * phase)
        self.ratio_variance, self.phase_variance = (limits**2 / 3).T
