"""Turns a snapshot in the user's units into the rows' values, directions and weights."""

import numpy as np

from estimators.arrays import Bools, Complexes, Floats, Ints, kernel
from estimators.measurements import Measurements
from estimators.model.binding import Binding
from estimators.model.rows import (
    COMPLEX,
    METER,
    POLAR,
    POWER,
    SECOND,
    VOLTAGE_ANGLE,
    VOLTAGE_MAGNITUDE,
    ZERO_INJECTION,
    Codes,
    Readings,
)

# A zero injection is held this much tighter than the measured flows: tight enough that J keeps its chi-square law,
# loose enough that the gain stays well conditioned. It never holds a voltage tighter than the floor, in pu.
_ZERO_SHARE, _ZERO_FLOOR = 0.03, 1e-9


def read(binding: Binding, measurements: Measurements, dropped: Bools, whole_phasors: bool = False) -> Readings:
    """Weigh the rows not `dropped`. Half of a polar phasor counts alone, unless `whole_phasors` are required."""
    rows, gather = binding.rows, binding.rows.gather
    values = measurements.values if measurements.values.dtype == complex else measurements.values.astype(complex)
    values.flags.writeable = False  # as a snapshot's own are, or numba would compile the kernel twice
    meters = (values, measurements.std_dev, measurements.std_dev_across, gather.indptr, gather.indices, gather.data)
    assumed = (rows.origin, rows.assumed_value, rows.assumed_sigma, binding.row_norm, binding.replaces)
    return Readings(*_read(*meters, rows.form, rows.quantity, rows.direction, *assumed, dropped, whole_phasors))


@kernel
def _read(
    values: Complexes,
    along: Floats,
    across: Floats,
    start: np.ndarray,
    source: np.ndarray,
    scale: Floats,
    form: Codes,
    plain_quantity: Codes,
    plain_direction: Complexes,
    origin: Codes,
    assumed_value: Floats,
    assumed_sigma: Floats,
    row_norm: Floats,
    replaces: Ints,
    dropped: Bools,
    whole_phasors: bool,
) -> tuple[Codes, Complexes, Floats, Floats]:
    """A phasor z gives two rows: Re(h conj(z)) / |z| = |z| along it, and Im(h conj(z)) / |z| = 0 across it."""
    count = len(form)
    quantity, direction = plain_quantity.copy(), plain_direction.copy()
    value, weight = np.zeros(count), np.zeros(count)
    flow_weight, flows, replaced = 0.0, 0, np.zeros(count, np.bool_)
    for r in range(count):
        if origin[r] != METER or (dropped[r] and replaces[r] < 0):
            continue
        is_across = form[r] == SECOND and form[r - 1] == COMPLEX
        z, variance = 0j, 0.0
        for p in range(start[r], start[r + 1]):
            z += values[source[p]] * scale[p]
            variance += ((across[source[p]] if is_across else along[source[p]]) * scale[p]) ** 2
        if np.isnan(z.real + z.imag):
            continue
        # Even a meter that goes unused speaks against a zero injection, if it reads something.
        if replaces[r] >= 0 and (not dropped[r] or (abs(z) ** 2 > 9 * variance and plain_quantity[r] < VOLTAGE_ANGLE)):
            replaced[replaces[r]] = replaced[replaces[r] + 1] = True
        if dropped[r]:
            continue
        value[r], weight[r] = z.real, 1.0 / variance
        if is_across:
            value[r], direction[r] = 0.0, -1j * direction[r - 1]
        elif form[r] == COMPLEX:
            value[r] = np.sqrt(z.real**2 + z.imag**2)
            if value[r] > 0.0:
                direction[r] = np.conj(z) * (1.0 / value[r])
        elif form[r] == SECOND and weight[r - 1] > 0.0:
            quantity[r - 1] = quantity[r] = quantity[r - 1] - VOLTAGE_MAGNITUDE
            direction[r - 1] = complex(np.cos(z.real), -np.sin(z.real))
            value[r], direction[r] = 0.0, -1j * direction[r - 1]
            # The magnitude's own variance keeps the weight finite where a current is zero.
            weight[r] /= value[r - 1] ** 2 + 1.0 / weight[r - 1]
        if row_norm[r] > 0.0 and (quantity[r] <= POWER or plain_quantity[r] < VOLTAGE_ANGLE):
            flow_weight += 1.0 / variance if plain_quantity[r] < VOLTAGE_ANGLE else weight[r - 1]
            flows += 1

    zero_sigma = _ZERO_SHARE * np.sqrt(flows / flow_weight) if flows else 1e-4
    for r in range(count):
        if origin[r] == ZERO_INJECTION and not dropped[r]:
            weight[r] = 0.0 if replaced[r] else 1.0 / max(zero_sigma, _ZERO_FLOOR * row_norm[r]) ** 2
        elif origin[r] != METER and not dropped[r]:
            value[r], weight[r] = assumed_value[r], 1.0 / assumed_sigma[r] ** 2
        elif whole_phasors and form[r] == POLAR and quantity[r] > POWER:
            weight[r] = weight[r + 1] = 0.0
    return quantity, direction, value, weight
