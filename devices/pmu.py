"""PMUs at phasor level: the true phasor through its transformer and clock, with noise."""

import itertools
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
import simpy

from devices.clocks import Clocks
from devices.fleet import SIGMA_MARGIN, Fleet, Wiring
from devices.grid import Complexes, Floats, Grid, Ints
from devices.links import LinkSettings
from devices.noise import NoiseBank, PhasorNoise
from devices.status import Words, status_words
from devices.timebase import SECOND, report_time

_FREQUENCY_NOISE_HZ = 0.001
_LEAST_NOISE = 1e-6  # of the rating: even an ideal device needs a sigma


@dataclass(frozen=True)
class PmuSettings:
    rate_hz: int = 30
    performance_class: str = "P"
    vt: str = "0.2"
    ct: str = "0.2"
    clock: str = "ocxo"
    noise: float = 0.0005  # of the rating, on each part of a phasor
    noise_shape: float = 1.0
    noise_correlation: float = 0.0
    noise_circularity: float = 0.0

    def reporting_delay_ns(self, nominal_hz: float) -> int:
        """The group delay of the standard's filters: a cycle for P class, about five reports for M."""
        return round(SECOND * (1 / nominal_hz if self.performance_class == "P" else 5 / self.rate_hz))


@dataclass(frozen=True, eq=False)
class PmuFrames:
    """One report of every PMU in a fleet."""

    stamp_ns: int
    arrival_ns: Ints  # by device
    status: Words
    frequency_hz: Floats
    phasors: Complexes  # by channel
    contacts: Floats


class PmuFleet(Fleet):
    """Each channel is one measurement."""

    def __init__(
        self, env: simpy.Environment, grid: Grid, wiring: Wiring, seed: int, settings: PmuSettings, link: LinkSettings
    ) -> None:
        super().__init__(env, grid, wiring, seed, link, settings.vt, settings.ct)
        self.settings, self.measurement_device = settings, wiring.device
        self.clocks = Clocks(seed, wiring.names, settings.clock)
        self.delay_ns = settings.reporting_delay_ns(grid.nominal_hz)
        bank = NoiseBank(seed, wiring.names, "noise", 2 * np.bincount(wiring.device))
        self._noise = PhasorNoise(bank, settings.noise_shape, settings.noise_correlation, settings.noise_circularity)
        self._frequency_noise = NoiseBank(seed, wiring.names, "frequency", 1)
        self._noise_sigma = settings.noise * wiring.rating
        self._along_variance, self._across_variance = (
            (max(settings.noise * part, _LEAST_NOISE) * wiring.rating) ** 2 for part in self._noise.part_sigmas
        )
        self._voltage_points = wiring.point[~wiring.is_current]
        self._radians_per_s = 2 * np.pi * grid.nominal_hz

    def run(self, deliver: Callable[[PmuFrames], None]) -> Generator[simpy.Event, Any, None]:
        for index in itertools.count():
            yield self.env.timeout(report_time(index, self.settings.rate_hz) - self.env.now)
            deliver(self._report(int(self.env.now)))

    def datasheet_sigma(self, values: Complexes) -> Floats:
        return SIGMA_MARGIN * np.sqrt(self.transformers.ratio_variance * abs(values) ** 2 + self._along_variance)

    def datasheet_sigma_across(self, values: Complexes, time_error_s: Floats | None = None) -> Floats:
        """`time_error_s` is each device's bound on its clock's error, where that is more than the usual jitter."""
        angle_variance = self.transformers.phase_variance + (self._radians_per_s * self.clocks.jitter_s) ** 2
        if time_error_s is not None:
            angle_variance = angle_variance + (self._radians_per_s * time_error_s[self.wiring.device]) ** 2 / 3
        return SIGMA_MARGIN * np.sqrt(angle_variance * abs(values) ** 2 + self._across_variance)

    def _report(self, stamp: int) -> PmuFrames:
        wiring, clock = self.wiring, self.clocks.read(stamp)
        # A clock that is ahead samples early, when the wave has not yet turned as far.
        timing = np.exp(-1j * self._radians_per_s * clock.error_s)[wiring.device]
        phasors = self._secondary(stamp) * timing
        frame = np.exp(1j * np.angle(phasors)) if self.settings.noise_circularity else 1
        phasors += self._noise_sigma * self._noise.draw() * frame
        self._distort(phasors, stamp)
        frequency = (
            self.grid.frequency_hz(self._voltage_points, stamp) + _FREQUENCY_NOISE_HZ * self._frequency_noise.draw()
        )
        arrival = self.links.send(stamp + self.delay_ns, self._running(stamp))
        status = status_words(clock, self.grid.nominal_hz)
        return PmuFrames(stamp, arrival, status, frequency, phasors, self.grid.contacts(wiring.contact))
