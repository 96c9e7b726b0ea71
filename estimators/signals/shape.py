"""The complex generalised Gaussian: density proportional to exp(-(eta v' C^-1 v)^s), for v = (Re, Im) of covariance C.

The shape s is 1 for a Gaussian, and below 1 for heavy tails.
"""

import numpy as np
from scipy import optimize, special

from estimators.arrays import Floats

_SHAPES = (0.1, 20.0)  # a ring's shape has no bound


def fit_shape(white: Floats) -> tuple[float, float]:
    """The most likely shape of (samples, 2) points of unit covariance, and its p-value against a Gaussian."""

    def kurtosis(log_shape: float) -> float:
        one, two, three = special.gammaln(np.array([1, 2, 3]) / np.exp(log_shape))
        return float(np.exp(one + three - 2 * two))

    def cost(parameters: Floats) -> float:
        """The mean negative log-likelihood, with C^-1 = L L' given by L's entries."""
        log_shape, log_first, cross, log_second = parameters
        shape = np.exp(log_shape)
        log_eta = special.gammaln(2 / shape) - special.gammaln(1 / shape) - np.log(2)
        square = (np.exp(log_first) * white[:, 0] + cross * white[:, 1]) ** 2 + (np.exp(log_second) * white[:, 1]) ** 2
        energy = np.exp(np.minimum(shape * (log_eta + np.log(square + 1e-300)), 50)).mean()
        return float(
            energy - (log_shape + log_eta + log_first + log_second - np.log(np.pi) - special.gammaln(1 / shape))
        )

    low, high = np.log(_SHAPES)
    measured = np.clip(np.mean((white**2).sum(axis=1) ** 2) / 4, kurtosis(high), kurtosis(low))
    start = optimize.brentq(lambda log_shape: kurtosis(log_shape) - measured, low, high)
    best = optimize.minimize(cost, [start, 0, 0, 0], method="L-BFGS-B", bounds=[(low, high), *[(-10, 10)] * 3])
    ratio = 2 * len(white) * (cost(np.zeros(4)) - best.fun)
    return float(np.exp(best.x[0])), float(special.chdtrc(1, max(ratio, 0)))
