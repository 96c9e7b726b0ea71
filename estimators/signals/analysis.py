"""A raw phasor off nominal frequency draws a ring, which looks circular whatever its noise. So both are analysed: the
raw signal, and what is left after its rotation and trend are removed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_lsq_spline

from estimators.arrays import Complexes
from estimators.errors import InvalidInput
from estimators.signals.statistics import Statistics, statistics_of

_FEWEST_SAMPLES, _SHORTEST_TREND = 30, 10


@dataclass(frozen=True, eq=False)
class SignalAnalysis:
    """In the signal's own unit. The noise's real part lies along the phasor, and its imaginary part across."""

    raw: Statistics
    noise: Statistics
    magnitude: float
    noise_samples: Complexes

    @property
    def std_dev(self) -> float:
        """The sigma to use along the phasor. It covers the noise, and no steady error of transformer or clock."""
        return float(np.sqrt(max(self.noise.covariance + self.noise.pseudo_covariance.real, 0) / 2))

    @property
    def std_dev_across(self) -> float:
        return float(np.sqrt(max(self.noise.covariance - self.noise.pseudo_covariance.real, 0) / 2))

    @property
    def quiet_std_dev(self) -> float:
        """From the median step between reports, which a disturbance hardly moves. It misses coloured noise too."""
        return float(np.nanmedian(abs(np.diff(self.noise_samples))) / (2 * np.sqrt(np.log(2))))

    @property
    def disturbed(self) -> bool:
        """Is most of the "noise" something slow or rare, such as a sag?"""
        return bool(np.sqrt(self.noise.covariance / 2) > 5 * self.quiet_std_dev)


def positive_sequence(a: ArrayLike, b: ArrayLike, c: ArrayLike) -> Complexes:
    turn = np.exp(2j * np.pi / 3)
    return (np.asarray(a) + turn * np.asarray(b) + turn**2 * np.asarray(c)) / 3


def analyse_signal(phasors: ArrayLike, *, lags: int = 10, trend_samples: int = 120) -> SignalAnalysis:
    """`phasors` are evenly spaced complex values, with NaN in any gaps.

    The trend is a cubic spline through magnitude and angle, with a knot every `trend_samples`. Whatever is faster than
    that counts as noise, a disturbance in the grid too.
    """
    try:
        series = np.array(phasors, complex)
    except (TypeError, ValueError) as error:
        raise InvalidInput(f"a signal is a series of complex numbers: {error}") from None
    if series.ndim != 1 or np.isinf(series).any():
        raise InvalidInput("a signal is one series of finite complex numbers; take three phases to positive_sequence")
    time = np.flatnonzero(~np.isnan(series))
    if len(time) < _FEWEST_SAMPLES:
        raise InvalidInput(f"a signal needs at least {_FEWEST_SAMPLES} samples, and this has {len(time)}")
    if not 1 <= lags <= len(time) // 3:
        raise InvalidInput(f"lags must lie from 1 to a third of the {len(time)} samples, not {lags}")
    if trend_samples < _SHORTEST_TREND:
        raise InvalidInput(f"a trend must span at least {_SHORTEST_TREND} samples, not {trend_samples}")

    # Without its mean rotation, the angle moves little from one sample to the next, even over a gap.
    per_sample = np.angle(np.nansum(series[1:] * series[:-1].conj()))
    steady = series[time] * np.exp(-1j * per_sample * time)
    knots = time[np.linspace(0, len(time) - 1, max(len(time) // trend_samples, 1) + 1).round().astype(int)]
    polar = np.stack([abs(steady), np.unwrap(np.angle(steady))], axis=1)
    magnitude, angle = make_lsq_spline(time.astype(float), polar, np.pad(knots, 3, "edge").astype(float))(time).T
    noise = np.full(len(series), np.nan, complex)
    noise[time] = steady * np.exp(-1j * angle) - magnitude
    if np.nanmax(abs(noise)) <= 1e-12 * abs(magnitude).max() or not np.nanstd(series):
        raise InvalidInput("the signal has no noise to analyse")
    return SignalAnalysis(
        statistics_of(series, lags), statistics_of(noise, lags, len(knots) + 2), float(magnitude.mean()), noise
    )
