"""Random streams. Each derives from the run's seed and a name, so adding a device changes no other's noise."""

import hashlib
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from devices.grid import Complexes, Floats, Ints

_BLOCK_VALUES, _SHORTEST_BLOCK, _LONGEST_BLOCK = 2**21, 8, 256


def stream(seed: int, name: str) -> np.random.Generator:
    digest = hashlib.blake2b(f"{seed}/{name}".encode(), digest_size=16).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest, "big")))


def uniform_once(seed: int, names: Sequence[str], purpose: str, widths: Ints) -> Floats:
    """So many draws from -1 to 1 for each device, one device after the other."""
    draws = [stream(seed, f"{name}/{purpose}").uniform(-1, 1, width) for name, width in zip(names, widths, strict=True)]
    return np.concatenate(draws)


class NoiseBank:
    """Standard normal noise for a fleet, a row for each step. It is drawn in blocks, whose length changes no value."""

    def __init__(self, seed: int, names: Sequence[str], purpose: str, widths: Ints | int) -> None:
        self._streams = [stream(seed, f"{name}/{purpose}") for name in names]
        self._ends = np.cumsum(np.broadcast_to(widths, len(names))).tolist()
        self._most_steps = min(max(_BLOCK_VALUES // max(self._ends[-1], 1), _SHORTEST_BLOCK), _LONGEST_BLOCK)
        self._block, self._used = np.empty((0, self._ends[-1])), 0

    def draw(self) -> Floats:
        if self._used == len(self._block):
            steps = self._most_steps if self._used else _SHORTEST_BLOCK  # a short run needs no more than the first
            if steps != self._used:
                self._block = np.empty((steps, self._ends[-1]))
            for random, (start, end) in zip(self._streams, pairwise([0, *self._ends]), strict=True):
                self._block[:, start:end] = random.standard_normal((steps, end - start))
            self._used = 0
        self._used += 1
        return self._block[self._used - 1].copy()


class PhasorNoise:
    """Complex noise with a mean variance of 1 on each part. The real part is meant to lie along the phasor."""

    def __init__(self, bank: NoiseBank, shape: float, correlation: float, circularity: float) -> None:
        self._bank, self._shape, self._correlation = bank, shape, correlation
        self.part_sigmas = (np.sqrt(1 + circularity), np.sqrt(1 - circularity))
        self._last: Complexes | None = None

    def draw(self) -> Complexes:
        noise = self._bank.draw().view(complex)
        if self._correlation and self._last is not None:
            noise = self._correlation * self._last + np.sqrt(1 - self._correlation**2) * noise
        self._last = noise
        if self._shape != 1:
            # Each radius moves to the same quantile of the generalised Gaussian, for which (eta r^2)^s is gamma(1/s).
            shape, square = self._shape, abs(noise) ** 2
            eta = np.exp(special.gammaln(2 / shape) - special.gammaln(1 / shape)) / 2
            noise = noise * np.sqrt(special.gammainccinv(1 / shape, np.exp(-square / 2)) ** (1 / shape) / eta / square)
        along, across = self.part_sigmas
        return noise if along == across else along * noise.real + 1j * across * noise.imag
