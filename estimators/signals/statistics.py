"""Second-order statistics of a complex series, and tests of circularity, shape and whiteness."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from estimators.arrays import Complexes
from estimators.signals.shape import fit_shape

_WHITE_ABOVE = 0.01


@dataclass(frozen=True, eq=False)
class Statistics:
    """A small p-value says that the series is not circular, not Gaussian, or not white."""

    covariance: float  # mean |z|^2
    pseudo_covariance: complex  # mean z^2
    by_lag: pd.DataFrame  # both, from lag 0
    circularity_p: float
    shape: float
    gaussian_p: float
    whiteness_p: float

    @property
    def circularity(self) -> complex:
        """The circularity coefficient: 0 for a circular series, 1 in size for one on a line."""
        return self.pseudo_covariance / self.covariance

    @property
    def part_correlation(self) -> float:
        """Between the real and the imaginary part."""
        rho = self.circularity
        return float(rho.imag / np.sqrt(max(1 - rho.real**2, 1e-300)))

    @property
    def lag_correlation(self) -> float:
        """Between one sample and the next."""
        return float(self.by_lag.covariance.iloc[1].real / self.covariance)


def statistics_of(series: Complexes, lags: int, fitted: int = 1) -> Statistics:
    """`series` has NaN in its gaps. `fitted` is the number of trend parameters that were taken out of each part."""
    present = ~np.isnan(series)
    count = int(present.sum())
    z = np.where(present, series - series[present].mean(), 0)
    pairs = np.maximum([np.count_nonzero(present[lag:] & present[: len(z) - lag]) for lag in range(lags + 1)], 1)

    def by_lag(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Fitting a trend takes a share of the variance out of every short lag, which is put back here."""
        raw = np.array([first[lag:].T @ second[: len(z) - lag] / pairs[lag] for lag in range(lags + 1)])
        return raw + raw[0] * fitted / (count - fitted)

    covariance, pseudo = by_lag(z, z.conj()), by_lag(z, z)
    parts = np.stack([z.real, z.imag], axis=1)
    variances, axes = np.linalg.eigh(parts.T @ parts / count)
    on_a_line = variances[0] < 1e-12 * variances[1]
    white = (parts @ axes / np.sqrt(np.maximum(variances, 1e-300)))[:, int(on_a_line) :]

    # Hosking's portmanteau on both parts covers the lagged covariance and pseudo-covariance together.
    portmanteau = (pairs[1:] * (by_lag(white, white)[1:] ** 2).sum(axis=(1, 2))).sum()
    whiteness_p = float(special.chdtrc(lags * white.shape[1] ** 2, portmanteau))

    # Heavy tails and colour both make a circular series look less so, and the statistic is scaled down for each.
    kurtosis = np.sum(abs(z) ** 4) / count / (np.sum(abs(z) ** 2) / count) ** 2
    colour = 1.0 if whiteness_p > _WHITE_ABOVE else 1 + 2 * np.sum(abs(covariance[1:] / covariance[0]) ** 2)
    statistic = (
        -(count - fitted) * np.log(max(1 - abs(pseudo[0] / covariance[0]) ** 2, 1e-300)) / (kurtosis / 2) / colour
    )
    shape, gaussian_p = (np.nan, np.nan) if on_a_line else fit_shape(white[present])
    return Statistics(
        covariance=float(covariance[0].real),
        pseudo_covariance=complex(pseudo[0]),
        by_lag=pd.DataFrame({"covariance": covariance, "pseudo_covariance": pseudo}).rename_axis("lag"),
        circularity_p=float(special.chdtrc(2, max(statistic, 0))),
        shape=shape,
        gaussian_p=gaussian_p,
        whiteness_p=whiteness_p,
    )
