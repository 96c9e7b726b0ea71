"""RTUs: |V|, P and Q at each scan, and breaker states and tap positions as soon as they change."""

import itertools
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import simpy

from devices.compiling import kernel
from devices.fleet import SIGMA_MARGIN, Fleet, Wiring, apply_faults
from devices.grid import Bools, Complexes, Floats, Grid, Ints
from devices.links import LinkSettings
from devices.noise import NoiseBank, uniform_once
from devices.timebase import MILLISECOND, nanoseconds
from devices.transformers import limits_at

_LEAST_NOISE = 1e-6
_PIECES_IN_A_SWING = 4  # of a response time: far more than a swing of 2 Hz needs


@dataclass(frozen=True)
class RtuSettings:
    scan_s: float = 2.0
    skew_ms: float = 100.0  # each RTU reads at its own moment within this of the scan's start; all send at the end
    response_ms: float = 80.0  # a transducer gives the mean over this time: a digital one's four cycles at 50 Hz
    vt: str = "0.5"
    ct: str = "0.5"
    noise: float = 0.002  # this and the deadband are shares of the rating
    bits: int = 14  # over the full scale, either way
    deadband: float = 0.0
    full_scale: float = 2.0  # of the converter, as a multiple of the rating


@dataclass(frozen=True, eq=False)
class Transducers:
    """By measurement, device after device. One on a voltage channel reads |V|; the others P or Q."""

    channel: Ints
    reactive: Bools
    mva_per_ka: Floats
    relative_sigma: Floats  # a random error as a share of |V|, or of the apparent power


@dataclass(frozen=True, eq=False)
class RtuReports:
    """One message from each RTU that has something to send. A spontaneous one carries indications only."""

    arrival_ns: Ints  # by device
    sampled_ns: Ints  # the end of the time over which its transducers took the mean
    values: Floats | None  # by measurement
    indications: Floats  # by status point
    changed_ns: Ints  # by status point: when the RTU saw it last change
    overflow: Bools | None = None  # by measurement: it lay beyond the converter's range, and is cut off there


class RtuFleet(Fleet):
    def __init__(
        self,
        env: simpy.Environment,
        grid: Grid,
        wiring: Wiring,
        transducers: Transducers,
        seed: int,
        settings: RtuSettings,
        link: LinkSettings,
    ) -> None:
        super().__init__(env, grid, wiring, seed, link, settings.vt, settings.ct)
        self.settings, self.transducers = settings, transducers
        channel, count = transducers.channel, len(wiring.names)
        self.measurement_device = wiring.device[channel]
        self._voltage_channel = np.maximum.accumulate(np.arange(len(wiring.point)) * ~wiring.is_current)[channel]
        is_power = wiring.is_current[channel]
        self._to_power = np.where(transducers.reactive, -1j, 1) * transducers.mva_per_ka.astype(complex)
        self.rating = wiring.rating[channel] * np.where(is_power, abs(self._to_power), 1)
        self._range = settings.full_scale * self.rating
        self._step = 2 * self._range / 2**settings.bits
        self._noise = NoiseBank(seed, wiring.names, "noise", np.bincount(self.measurement_device, minlength=count))
        share = (1 + uniform_once(seed, wiring.names, "skew", np.ones(count, np.int64))) / 2
        self.skew_ns, self.response_ns = (round(ms * MILLISECOND) for ms in (settings.skew_ms, settings.response_ms))
        # Where the skew allows it, the whole mean is taken after the scan's start.
        self._age_ns = (share * max(self.skew_ns - self.response_ns, 0)).astype(np.int64)
        of_rating = max(settings.noise, _LEAST_NOISE) ** 2 + settings.deadband**2 / 3
        self._transducer_variance = of_rating * self.rating**2 + self._step**2 / 12
        self._noise_variance, self._deadband = (settings.noise * self.rating) ** 2, settings.deadband * self.rating
        self._partner = _partners(channel)
        self._held = np.full(len(channel), np.inf)
        self._indications, self._changed_ns = (
            grid.indications(wiring.status_point, 0),
            np.zeros(len(wiring.status_point), np.int64),
        )

    def run(self, deliver: Callable[[RtuReports], None]) -> Generator[simpy.Event, Any, None]:
        self.listeners.insert(0, deliver)
        for index in itertools.count():
            yield self.env.timeout(index * nanoseconds(self.settings.scan_s) + self.skew_ns - self.env.now)
            now = int(self.env.now)
            running, sampled = self._running(now), now - self._age_ns
            self._read_status_points(running, now - self.skew_ns)  # one that was off finds out as the scan starts
            values, overflow = self._scan(sampled)
            arrival = self.links.send(now, running)
            self._deliver(RtuReports(arrival, sampled, values, self._indications, self._changed_ns, overflow))

    def notice_switching(self) -> None:
        """To be called when a status point may have moved. The RTUs that see a change report it at once."""
        now = int(self.env.now)
        noticed = self._read_status_points(self._running(now), now)
        arrival = self.links.send(now, noticed)  # even if none did: a link's luck must not depend on other devices
        self._deliver(RtuReports(arrival, np.full(len(noticed), now), None, self._indications, self._changed_ns))

    def datasheet_sigma(self, values: Floats) -> Floats:
        """A phase error moves P in proportion to Q, and Q to P. Where the other is not measured, the rating stands
        in."""
        sigma, channels = np.empty(len(values)), (self._voltage_channel, self.transducers.channel)
        own = (self.rating, self._transducer_variance, self.transducers.relative_sigma)
        _datasheet(
            self.transformers.table,
            self.wiring.rating,
            *channels,
            self._partner,
            *own,
            np.ascontiguousarray(values),
            sigma,
        )
        return sigma

    def true_values(self, time_ns: int | Ints) -> Floats:
        """What flawless instruments would read at one instant, or at one for each channel."""
        found = np.zeros(len(self.rating), complex)
        self._add_quantities(self.grid.phasors(self.wiring.point, time_ns), np.ones(len(self.wiring.names)), found)
        return found.real

    def fed_by(self, channels: Ints) -> Ints:
        return np.flatnonzero(np.isin(self.transducers.channel, channels) | np.isin(self._voltage_channel, channels))

    def _deliver(self, reports: RtuReports) -> None:
        for listener in self.listeners:
            listener(reports)

    def _scan(self, sampled: Ints) -> tuple[Floats, Bools]:
        """The values, and which of them overflow."""
        mean, by_channel = np.zeros(len(self.rating), complex), sampled[self.wiring.device]
        for middle_ns, share in self._pieces(sampled):
            primary = self.grid.phasors(self.wiring.point, of_ns := middle_ns[self.wiring.device])
            apply_faults(self.channel_faults, primary, by_channel, of_ns)
            self._add_quantities(primary * self.transformers.gain(primary), share, mean)
        noise = (self._noise_variance, self.transducers.relative_sigma, self._noise.draw())
        overflow = np.empty(len(mean), bool)
        _convert(mean, *noise, self._range, self._step, self._deadband, self._held, overflow)
        values, by_measurement = self._held.copy(), sampled[self.measurement_device]
        self._distort(values, by_measurement)
        for interval in self.stuck:  # a frozen value keeps its good quality
            overflow[interval.active(by_measurement)] = False
        return values, overflow

    def _pieces(self, sampled: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Cuts each device's response time where the grid jumps. Yields each piece's middle and share, by device.
        Between jumps the grid moves in a straight line, whose mean is its value in the middle."""
        if not self.response_ns:
            yield sampled, np.ones(len(sampled))
            return
        opened = sampled - self.response_ns
        first, last = int(opened.min()), int(sampled.max())
        cuts = {jump.time_ns for jump in self.grid.jumps(first, last)}
        if not (cuts or self.grid.swings):
            yield np.maximum((opened + sampled) // 2, 0), np.ones(len(sampled))
            return
        if self.grid.swings:
            cuts |= set(range(first, last, -(-self.response_ns // _PIECES_IN_A_SWING)))
        for start_ns, end_ns in itertools.pairwise(sorted(cuts | {first, last})):
            start, end = np.clip(start_ns, opened, sampled), np.clip(end_ns, opened, sampled)
            yield np.maximum((start + end) // 2, 0), (end - start) / self.response_ns

    def _add_quantities(self, phasors: Complexes, share: Floats, total: Complexes) -> None:
        """`share` is by device."""
        channels = (self._voltage_channel, self.transducers.channel)
        _add_quantities(phasors, *channels, self._to_power, self.measurement_device, share, total)

    def _read_status_points(self, running: Bools, time_ns: int) -> Bools:
        present = self.grid.indications(self.wiring.status_point, int(self.env.now))
        if not (moved := present != self._indications).any():
            return np.zeros(len(running), bool)
        moved &= running[self.wiring.status_device]
        # New arrays, as messages still on their way hold the old ones.
        self._indications = np.where(moved, present, self._indications)
        self._changed_ns = np.where(moved, time_ns, self._changed_ns)
        return np.bincount(self.wiring.status_device[moved], minlength=len(running)) > 0


def _partners(channel: Ints) -> Ints:
    """By measurement: the other one on its channel, or -1."""
    count, number = np.bincount(channel)[channel], np.arange(len(channel))
    return np.where(count == 2, np.bincount(channel, number)[channel].astype(np.int64) - number, -1)


@kernel
def _add_quantities(
    phasors: Complexes, voltage: Ints, channel: Ints, to_power: Complexes, device: Ints, share: Floats, total: Complexes
) -> None:
    """By measurement: the real part is its value, and the size that of the voltage or the apparent power."""
    for at in range(len(total)):
        u, i = phasors[voltage[at]], phasors[channel[at]]
        if channel[at] == voltage[at]:
            total[at] += share[device[at]] * np.sqrt(u.real * u.real + u.imag * u.imag)
        else:
            total[at] += share[device[at]] * (to_power[at] * u * i.conjugate())


@kernel
def _convert(
    mean: Complexes,
    variance: Floats,
    relative_sigma: Floats,
    noise: Floats,
    reach: Floats,
    step: Floats,
    deadband: Floats,
    held: Floats,
    overflow: Bools,
) -> None:
    """Adds the noise, cuts off at the converter's `reach` and rounds. A value beyond its deadband is `held`."""
    for at in range(len(mean)):
        square = mean[at].real * mean[at].real + mean[at].imag * mean[at].imag
        value = mean[at].real + np.sqrt(variance[at] + relative_sigma[at] * relative_sigma[at] * square) * noise[at]
        overflow[at] = abs(value) > reach[at]
        value = np.rint((np.copysign(reach[at], value) if overflow[at] else value) / step[at]) * step[at]
        if abs(value - held[at]) > deadband[at]:
            held[at] = value


@kernel
def _datasheet(
    transformers: Floats,
    channel_rating: Floats,
    voltage: Ints,
    channel: Ints,
    partner: Ints,
    rating: Floats,
    of_transducer: Floats,
    relative_sigma: Floats,
    values: Floats,
    sigma: Floats,
) -> None:
    """sigma^2 = ratio x^2 + phase y^2 + the transducer's own, for a reading x and its partner y. The transformers'
    variances are those of errors spread evenly within their limits at this load. A VT's do not depend on it."""
    for at in range(len(values)):
        square, other = values[at] * values[at], 0.0
        ratio, phase = limits_at(transformers, voltage[at], 1 + 0j)
        ratio, phase = ratio * ratio, phase * phase
        if channel[at] != voltage[at]:
            other = values[partner[at]] * values[partner[at]] if partner[at] >= 0 else rating[at] * rating[at] / 3
            load = complex(channel_rating[channel[at]] * np.sqrt(square + other) / rating[at], 0.0)
            of_ct = limits_at(transformers, channel[at], load)
            ratio, phase = ratio + of_ct[0] * of_ct[0], phase + of_ct[1] * of_ct[1]
        own = of_transducer[at] + relative_sigma[at] * relative_sigma[at] * (square + other)
        sigma[at] = SIGMA_MARGIN * np.sqrt((ratio * square + phase * other) / 3 + own)
