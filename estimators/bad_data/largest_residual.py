"""One at a time: convict the measurement with the largest normalised residual, estimate again, and repeat."""

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.bad_data.findings import culprit
from estimators.bad_data.inquiry import Inquiry

_B_HAT_LIMIT = 4.0


def largest_residual(inquiry: Inquiry, among: Bools | None = None) -> None:
    while suspects := inquiry.ranked(inquiry.limit, among):
        _convict(inquiry, suspects[0], _error(inquiry, suspects[0]) if inquiry.recover else None)


def b_hat(inquiry: Inquiry) -> None:
    """Judges the estimated error itself, and recovers. A measurement whose error is under 4 sigma does no harm."""
    while suspects := inquiry.ranked(inquiry.limit):
        error, unit = _error(inquiry, suspects[0]), inquiry.rows.unit(suspects[0])
        if np.sqrt(np.mean(error[unit] ** 2 * inquiry.solution.readings.weight[unit])) <= _B_HAT_LIMIT:
            return
        _convict(inquiry, suspects[0], error)


def _convict(inquiry: Inquiry, worst: int, error: Floats | None) -> None:
    residuals = inquiry.residuals
    blamed = culprit(inquiry.rows, inquiry.solution.readings, residuals.error, worst)
    inquiry.convict({blamed if inquiry.open[blamed] else worst: float(residuals.score[worst])}, error)


def _error(inquiry: Inquiry, row: int) -> Floats:
    """b = sigma^2 r / Omega, for a complex value with its 2x2 block. The classical rule takes that for circular."""
    residuals, unit = inquiry.residuals, inquiry.rows.unit(row)
    error = residuals.error.copy()
    if len(unit) == 2 and inquiry.classical:
        error[unit] = residuals.residual[unit] / residuals.redundancy[unit].mean()
    elif len(unit) == 2:
        error[unit] = np.linalg.pinv(residuals.covariance_among(unit), 1e-8) @ residuals.multiplier[unit]
    return error
