"""Which two columns of a recording are one phasor. Headers come as `tables.key` spells them."""

import re
from collections import defaultdict
from collections.abc import Callable

from harness.files.angle_units import ANGLE_UNIT, angle_unit

Parts = dict[str, str]  # the header of the magnitude and the angle, or of the real and the imaginary part
_Reading = tuple[str, str] | None  # a header's phasor and part

_PARTS = {
    **dict.fromkeys(("mag", "magnitude", "abs", "amplitude"), "magnitude"),
    **dict.fromkeys(("ang", "angle", "arg"), "angle"),
    **dict.fromkeys(("re", "real"), "real"),
    **dict.fromkeys(("im", "imag", "imaginary"), "imaginary"),
}
_PART = re.compile(rf"(.*?)(?:^|_)({'|'.join(_PARTS)})(?:_(.*))?")
_JOINED_PART = re.compile(r"(.+?)(mag|magnitude|ang|angle)(?:_?(\d.*)|_(.*))?")
_UNIT = re.compile(rf"(?:^|_)(?:[km]?(?:v|volts?|amps?|amperes?)(?:_?rms)?|[km]a|arms|rms|pu|p_u|{ANGLE_UNIT})$")
_OTHER_ANGLE = re.compile(r"(.*?)(?:^|_)(?:phase|phs|pha|ph|phi|theta)")
# VPHM and VPHA, VPM and VPA, Vm and Va, or openPDC's -PM1:V and -PA1:VH, also with a vendor's letters as in -PM1:ABBV.
_LETTER = re.compile(r"(.*?(?:^|_)(?:[vi][abc012]?)?)(ph?)?([ma])(\d+)?(?(2)(?(4)(?:_(?:[a-z]{3})?([vi])h?)?))")


def _named(*pieces: str | None) -> str:
    return "_".join(piece.strip("_") for piece in pieces if piece and piece.strip("_")) or "phasor"


def _split(header: str) -> tuple[str, str, str] | None:
    """What stands before the part, the part, and what follows it."""
    match = _PART.fullmatch(header) or _JOINED_PART.fullmatch(header)
    return (match[1], _PARTS[match[2]], "".join(filter(None, match.groups()[2:]))) if match else None


def part_of(header: str) -> _Reading:
    """What follows the part is taken for a unit."""
    return (_named(found[0]), found[1]) if (found := _split(header)) else None


def _with_suffix(header: str) -> _Reading:
    """As in "Voltage Magnitude Bus 4 (kV)"."""
    if (found := _split(header)) and (suffix := _UNIT.sub("", found[2])):
        return _named(re.sub("(^|_)phase$", "", found[0]), suffix), found[1]
    return None


def _by_letter(header: str) -> _Reading:
    header = re.sub(r"(?<=m)_a$", "", header)  # amperes
    match = _LETTER.fullmatch(header) or _LETTER.fullmatch(_UNIT.sub("", header))
    if not match:
        return None
    # openPDC's numbers count a device's phasors, and are no phases.
    kind = match[5] or ("phasor" if match[2] and match[4] else "")
    return _named(match[1], match[4], kind), "magnitude" if match[3] == "m" else "angle"


def _loosely(header: str) -> _Reading:
    """As in "Voltage Phase Angle", "Va phase" or "Va (deg)". Any other column may then be the magnitude."""
    if found := _split(header):
        return _named(re.sub("(^|_)phase$", "", found[0])), found[1]
    bare = _UNIT.sub("", header) or header
    if match := _OTHER_ANGLE.fullmatch(bare):
        return _named(match[1]), "angle"
    return _named(bare.removesuffix("_rms")), "angle" if angle_unit(header) else "magnitude"


def _complete(headers: list[str], read: Callable[[str], _Reading], sure: bool = True) -> dict[str, Parts]:
    """With `sure`, none of whose parts two columns claim."""
    claims: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for header in headers:
        if reading := read(header):
            claims[reading[0]][reading[1]].append(header)
    return {
        name: {part: columns[-1] for part, columns in parts.items()}
        for name, parts in claims.items()
        if ({"magnitude", "angle"} <= set(parts) or {"real", "imaginary"} <= set(parts))
        and not (sure and any(len(columns) > 1 for columns in parts.values()))
    }


def _told_apart_by_suffix(headers: list[str]) -> dict[str, Parts]:
    """A last "a" may be amperes, so it is a phase only beside b and c."""
    found = _complete(headers, _with_suffix)
    return {
        name: parts
        for name, parts in found.items()
        if not re.search("(^|_)[abc]$", name) or all(name[:-1] + phase in found for phase in "abc")
    }


def _lone_pair(headers: list[str]) -> dict[str, Parts]:
    """One magnitude and one angle that does not say whose it is: "Voltage Magnitude" and "Phase Angle"."""
    readings = [(header, reading) for header in headers if _split(header) and (reading := _loosely(header))]
    parts = {part: (header, name) for header, (name, part) in readings}
    if len(readings) == 2 and set(parts) == {"magnitude", "angle"} and parts["angle"][1] == "phasor":
        return {parts["magnitude"][1]: {part: header for part, (header, _) in parts.items()}}
    return {}


def find_phasors(headers: list[str]) -> dict[str, Parts]:
    """In the order of the columns. The plainest spellings are tried first, and each on the columns still left."""
    ways: list[Callable[[list[str]], dict[str, Parts]]] = [
        lambda left: _complete(left, part_of),
        _told_apart_by_suffix,
        lambda left: _complete(left, part_of, sure=False),  # for the reader to refuse, naming both columns
        lambda left: _complete([one for one in left if not _is_phase_a(one, headers)], _by_letter),
        lambda left: _complete(left, _loosely),
        lambda left: _lone_pair(left) if left == headers else {},
    ]
    found: dict[str, Parts] = {}
    for way in ways:
        taken = {header for parts in found.values() for header in parts.values()}
        found = way([header for header in headers if header not in taken]) | found
    return dict(sorted(found.items(), key=lambda item: min(map(headers.index, item[1].values()))))


def _is_phase_a(header: str, headers: list[str]) -> bool:
    return header.endswith("a") and f"{header[:-1]}b" in headers
