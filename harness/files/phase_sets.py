"""Which three phasors of a recording are the phases of one quantity."""

import re
from collections.abc import Iterator

import numpy as np

from devices.grid import Complexes
from estimators import positive_sequence
from estimators.errors import some

# Where a name can have its phase: at the end, or as in "phase_a_voltage" and "va_north".
_FIRST_PHASE = re.compile(r"[a1]$|(?:(?<![^_])|(?<=(?<![^_])[vi])|(?<=phase))a(?=_)|(?<=phase_)1(?=_)")
_CURRENT = re.compile(r"(?:^|_)(?:[ic]|il|amps?|currents?)(?![a-z])")
_IN_PHASE = 1.2  # with one phase loaded the sequences are equal. A larger zero sequence is that of three buses
# Numbers count buses and lines as well as phases, so the set must be about as balanced as a real one.
_MOST_UNBALANCE, _MOST_CURRENT_UNBALANCE = 0.1, 0.4
_REVERSED = 2  # the negative sequence is this many times the positive one where the phases rotate as a, c, b


def joined_phases(signals: dict[str, Complexes], notes: list[str]) -> dict[str, Complexes]:
    """With each set of three as its positive sequence."""
    for name in list(signals):
        for stem, group, is_numbered in _groups(name):
            if not all(one in signals for one in group):
                continue
            a, b, c = (signals[one] for one in group)
            sequences = (a + b + c) / 3, positive_sequence(a, b, c), positive_sequence(a, c, b)
            if np.isnan(sequences[0]).all():  # an empty phase would take the other two with it
                continue
            zero, positive, negative = (np.nansum(abs(series)) for series in sequences)
            weaker, stronger = sorted((positive, negative))
            allowed = _MOST_CURRENT_UNBALANCE if _CURRENT.search(name) else _MOST_UNBALANCE
            if zero > _IN_PHASE * stronger or (is_numbered and max(zero, weaker) > allowed * stronger):
                continue
            if is_reversed := negative > _REVERSED * positive:
                notes.append(f"{some(group)} rotate in the order a, c, b, which is taken for their positive sequence")
            signals = {one: series for one, series in signals.items() if one not in group}
            signals[f"{stem}+"] = sequences[2 if is_reversed else 1]
    return signals


def _groups(name: str) -> Iterator[tuple[str, list[str], bool]]:
    """If this were a first phase: the name without it, the names of all three, and whether numbers tell them apart."""
    for found in reversed(list(_FIRST_PHASE.finditer(name))):
        before, after, is_numbered = name[: found.start()], name[found.end() :], found[0] == "1"
        stem = (re.sub("(^|_)phase_?$", "", before) if after else before).rstrip("_") + after
        yield stem.lstrip("_"), [before + phase + after for phase in ("123" if is_numbered else "abc")], is_numbered
