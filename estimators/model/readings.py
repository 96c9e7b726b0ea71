"""Turns a snapshot in the user's units into the rows' values, directions and weights."""

import numpy as np

from estimators.arrays import Bools, Complexes, Floats, Indices, Ints, kernel
from estimators.measurements import Measurements
from estimators.model.binding import Binding
from estimators.model.rows import (
    COMPLEX,
    LOCAL_CURRENT,
    METER,
    POLAR,
    POWER,
    POWER_ANGLE,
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
    """Weigh the rows not `dropped`. A magnitude or an angle counts alone, unless `whole_phasors` are required."""
    rows, values = binding.rows, measurements.values
    parts = (values.view(float), 2 if values.dtype == complex else 1)  # one compiled kernel serves both types
    meters = (*parts, measurements.std_dev, measurements.std_dev_across, *rows.mixing_parts)
    assumed = (rows.origin, rows.assumed_value, rows.assumed_sigma, binding.row_norm, binding.replaces)
    return Readings(*_read(*meters, rows.form, rows.quantity, rows.direction, *assumed, dropped, whole_phasors))


@kernel
def _read(
    parts: Floats,
    parts_each: int,
    along: Floats,
    across: Floats,
    start: Indices,
    source: Indices,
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
        row_form = form[r]
        if origin[r] != METER or (row_form == SECOND and form[r - 1] == COMPLEX) or (dropped[r] and replaces[r] < 0):
            continue
        real = imaginary = variance = variance_across = 0.0
        for p in range(start[r], start[r + 1]):
            k, factor = source[p], scale[p]
            real += parts[np.uint32(parts_each * k)] * factor
            variance += (along[k] * factor) ** 2
            if row_form == COMPLEX and parts_each == 2:
                imaginary += parts[np.uint32(2 * k + 1)] * factor
            if row_form == COMPLEX:
                variance_across += (across[k] * factor) ** 2
        square = real * real + imaginary * imaginary
        if np.isnan(square):
            continue
        # Even a meter that goes unused speaks against a zero injection, if it reads something.
        if replaces[r] >= 0 and (not dropped[r] or (square > 9 * variance and plain_quantity[r] < VOLTAGE_ANGLE)):
            replaced[replaces[r] : replaces[r] + (2 if form[replaces[r]] == COMPLEX else 1)] = True
        if dropped[r]:
            continue
        value[r], weight[r] = real, 1.0 / variance
        if row_form == COMPLEX:
            value[r] = np.sqrt(square)
            if square > 0.0:
                inverse = 1.0 / value[r]
                direction[r] = complex(real * inverse, -imaginary * inverse)
            if not dropped[r + 1]:
                direction[r + 1], weight[r + 1] = complex(direction[r].imag, -direction[r].real), 1.0 / variance_across
                if row_norm[r] > 0.0:
                    flow_weight, flows = flow_weight + weight[r + 1], flows + 1
        elif row_form == SECOND and weight[r - 1] > 0.0:
            whole = LOCAL_CURRENT if quantity[r] == POWER_ANGLE else quantity[r - 1] - VOLTAGE_MAGNITUDE
            quantity[r - 1] = quantity[r] = whole
            direction[r - 1] = complex(np.cos(real), -np.sin(real))
            value[r], direction[r] = 0.0, -1j * direction[r - 1]
            # The magnitude's own variance keeps the weight finite where a current is zero.
            weight[r] /= value[r - 1] ** 2 + 1.0 / weight[r - 1]
        if row_norm[r] > 0.0 and (quantity[r] <= LOCAL_CURRENT or plain_quantity[r] < VOLTAGE_ANGLE):
            flow_weight += weight[r] if plain_quantity[r] < VOLTAGE_ANGLE else weight[r - 1]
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
