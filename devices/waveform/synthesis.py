"""Primary waveforms from the phasors of the grid."""

import numpy as np

from devices.compiling import kernel
from devices.grid import Bools, Complexes, Floats, Ints
from devices.waveform.front_end import ANALOGUE_PER_CYCLE

_CARRIER = np.sqrt(2) * np.exp(2j * np.pi * np.arange(ANALOGUE_PER_CYCLE) / ANALOGUE_PER_CYCLE)


class Synthesiser:
    def __init__(self, is_current: Bools, harmonics: dict[int, float]) -> None:
        """`harmonics` are shares of the fundamental, by order."""
        self._is_current, self._offset, self._kept = is_current, np.zeros(len(is_current)), 0.0
        self._harmonics = np.zeros(max(harmonics, default=0) + 1)
        self._harmonics[list(harmonics)] = list(harmonics.values())

    def waves(self, knots: Ints, phasors: Complexes) -> Floats:
        """(conductors, steps) from the first knot to just before the last. Between knots, which are numbers of analogue
        steps, the (knots, conductors) phasors go in straight lines."""
        waves = _waves(knots, np.ascontiguousarray(phasors.T), _CARRIER, self._harmonics)
        if self._kept:
            fading = self._kept ** np.arange(waves.shape[1] + 1)
            waves += self._offset[:, None] * fading[:-1]
            self._offset *= fading[-1]
        return waves

    def jump(self, step: int, before: Complexes, after: Complexes, decay_steps: float) -> None:
        """An inductive current cannot jump, so a fault adds the offset that keeps it whole. Any other switching ends
        the offset, as a breaker interrupts at a current zero."""
        gap = ((before - after) * _CARRIER[step % ANALOGUE_PER_CYCLE]).real
        self._offset = (self._offset + gap * self._is_current) * bool(decay_steps)
        self._kept = np.exp(-1 / decay_steps) if decay_steps else 0.0


@kernel
def _waves(knots: Ints, phasors: Complexes, carrier: Complexes, harmonics: Floats) -> Floats:
    """Re(w + sum over h of a_h |w| (w / |w|)^h), with w the phasor times the carrier."""
    waves = np.empty((len(phasors), knots[-1] - knots[0]))
    for conductor in range(len(phasors)):
        for k in range(len(knots) - 1):
            phasor = phasors[conductor, k]
            slope = (phasors[conductor, k + 1] - phasor) * (1.0 / (knots[k + 1] - knots[k]))
            for step in range(knots[k], knots[k + 1]):
                wave = phasor * carrier[step & (ANALOGUE_PER_CYCLE - 1)]
                value, phasor = wave.real, phasor + slope
                if len(harmonics) > 2 and wave != 0:
                    turn = wave * (1.0 / np.sqrt(wave.real**2 + wave.imag**2))
                    for share in harmonics[2:]:
                        wave *= turn
                        value += share * wave.real
                waves[conductor, step - knots[0]] = value
    return waves
