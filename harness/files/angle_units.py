"""The unit of a recording's angles: from the header, or else from the values."""

import re

import numpy as np

from devices.grid import Floats

_RADIANS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees"), np.pi / 180),
    **dict.fromkeys(("rad", "rads", "radian", "radians"), 1.0),
}
_PREFIXES = {"": 1.0, "centi": 1e-2, "c": 1e-2, "milli": 1e-3, "m": 1e-3, "micro": 1e-6, "u": 1e-6, "μ": 1e-6}
RADIANS_IN = {prefix + unit: factor * size for prefix, factor in _PREFIXES.items() for unit, size in _RADIANS.items()}
ANGLE_UNIT = "|".join(RADIANS_IN)
SMALL_ANGLE = 2 * np.pi + 0.1  # up to here a wrapped angle can be in radians

_ANGLE_WORD = re.compile(rf"(?:angle|ang|[vi]?ph?a\d*|(?<![a-z])[vi]a)(?=$|_|{ANGLE_UNIT})")
# A factor such as "rad x 10^4", or a unit that means two things: "Grad" is German for degrees.
_DOUBTFUL = re.compile(r"(?:^|_)(?:(?:deg|rad)?[x/]_?10+|1e_?\d|10_\d|0_0*1|gon|grads?|gradians?)(?=$|_)")
# A phasor's noise is about as large across it as along it. In degrees that is 57 times the relative noise of its size.
_NOISE_IN_RADIANS = (0.3, 5.0)
_FEWEST_FRAMES = 30


def _after_the_word(header: str) -> str:
    """Before the word for the angle, "rad" would be a station's name."""
    return header[max((word.end() for word in _ANGLE_WORD.finditer(header)), default=0) :]


def angle_unit(header: str) -> str | None:
    """A key of `RADIANS_IN`, if the header has one."""
    found = re.findall(rf"(?:^|_)({ANGLE_UNIT})(?=$|_)", _after_the_word(header))
    return found[-1] if found else None


def has_doubtful_unit(header: str) -> bool:
    return bool(_ANGLE_WORD.search(header) and _DOUBTFUL.search(_after_the_word(header)))


def cannot_be_unwrapped_radians(angle: Floats) -> bool:
    """Those start within a turn of zero, and never jump by 360."""
    known = angle[np.isfinite(angle)]
    return bool(len(known) and (SMALL_ANGLE < abs(known[0]) <= 360 or (abs(abs(np.diff(known)) - 360) < 30).any()))


def has_noise_of_radians(magnitude: Floats, angle: Floats) -> bool:
    across, along = np.diff(angle, 2), np.diff(np.log(np.where(magnitude > 0, magnitude, np.nan)), 2)
    if (known := np.isfinite(across + along)).sum() < _FEWEST_FRAMES or not (noise := np.median(abs(along[known]))):
        return False
    return bool(_NOISE_IN_RADIANS[0] < np.median(abs(across[known])) / noise < _NOISE_IN_RADIANS[1])
