"""The 16-bit form of a data frame's values."""

from dataclasses import dataclass

import numpy as np

from devices.grid import Complexes, Floats

SCALE_UNIT, MOST_SCALE = 1e-5, 2**24 - 1  # a phasor's step is a whole number of these volts or amperes
ANGLE_STEP, FREQUENCY_STEP_HZ, ROCOF_STEP = 1e-4, 1e-3, 1e-2
MOST_SIGNED, MOST_UNSIGNED = 2**15 - 1, 2**16 - 1


@dataclass(frozen=True, eq=False)
class IntegerFormat:
    """Rounds and clips values just as a frame would."""

    step: Floats  # by channel, in volts or amperes
    polar: bool

    @classmethod
    def spanning(cls, full_scale: Floats, polar: bool) -> "IntegerFormat":
        scale = np.ceil(full_scale / (MOST_UNSIGNED if polar else MOST_SIGNED) / SCALE_UNIT)
        return cls(np.clip(scale, 1, MOST_SCALE) * SCALE_UNIT, polar)

    @property
    def angle_step(self) -> float:
        return ANGLE_STEP * self.polar

    def rounded(self, phasors: Complexes) -> Complexes:
        if self.polar:
            return _rounded(np.abs(phasors), self.step, MOST_UNSIGNED) * np.exp(
                1j * _rounded(np.angle(phasors), ANGLE_STEP)
            )
        return _rounded(phasors.real, self.step) + 1j * _rounded(phasors.imag, self.step)

    @staticmethod
    def rounded_motion(frequency_hz: Floats, rocof: Floats, nominal_hz: float) -> tuple[Floats, Floats]:
        return nominal_hz + _rounded(frequency_hz - nominal_hz, FREQUENCY_STEP_HZ), _rounded(rocof, ROCOF_STEP)


def _rounded(values: Floats, step: Floats | float, most: int = MOST_SIGNED) -> Floats:
    return np.clip(np.rint(values / step), -most, most) * step
