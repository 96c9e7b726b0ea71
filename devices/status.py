"""The STAT word and the time-quality byte of IEEE C37.118.2, as far as they concern time."""

import numpy as np
from numpy.typing import NDArray

from devices.clocks import ClockReading
from devices.grid import Floats

Words = NDArray[np.uint16]

DATA_ERROR, ABSENT, SYNC_LOST = 0xC000, 0x8000, 0x2000
LEAP_DELETES, LEAP_OCCURRED, LEAP_PENDING = 0x40, 0x20, 0x10
_QUALITY_SHIFT, _UNLOCKED_SHIFT = 6, 4
# The error bound that each time-quality code promises. Code 0 is a device too old to say; code 7 promises nothing.
_QUALITY_BOUND_S = np.array([1e-7, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, np.inf])
_UNLOCKED_STEPS_S = np.array([10.0, 100.0, 1000.0])
_LONGEST_GRACE_S = 60.0
_CLOCK_FAILED = 15
LOCKED = 1 << _QUALITY_SHIFT


def status_words(clock: ClockReading, nominal_hz: float) -> tuple[Words, Words]:
    """Each device's STAT word and time-quality code.

    Sync counts as lost after a minute, or once the error could amount to 1 % TVE. The standard ties that bit to a code
    other than 0, so the code stays 0 until then.
    """
    if clock.unlocked_s.max() < 0:
        return np.full(len(clock.bound_s), LOCKED, np.uint16), np.zeros(len(clock.bound_s), np.uint16)
    quality = 1 + np.searchsorted(_QUALITY_BOUND_S[1:-1], clock.bound_s, side="right")
    unlocked = np.searchsorted(_UNLOCKED_STEPS_S, clock.unlocked_s, side="right")
    lost = (clock.unlocked_s >= _LONGEST_GRACE_S) | (2 * np.pi * nominal_hz * clock.bound_s >= 0.01)
    code = np.ceil(10 + np.log10(clock.bound_s))
    words = lost * SYNC_LOST | quality << _QUALITY_SHIFT | unlocked << _UNLOCKED_SHIFT
    return words.astype(np.uint16), (lost * np.where(code > 11, _CLOCK_FAILED, code)).astype(np.uint16)


def time_error_bound_s(words: Words) -> Floats:
    return _QUALITY_BOUND_S[words >> _QUALITY_SHIFT & 7]


def describe(word: int) -> str:
    """A STAT word in words. The trigger bit says nothing of the data, and some devices never clear it."""
    error = ["", "PMU error", "absent or test data", "do not use"][word >> 14]
    flags = {SYNC_LOST: "sync lost", 0x1000: "sorted by arrival", 0x0400: "configuration changing", 0x0200: "modified"}
    found = [error, *(name for bit, name in flags.items() if word & bit), "unlocked" * bool(word & 0x30)]
    return ", ".join(filter(None, found)) or "good"
