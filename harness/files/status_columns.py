"""Which frames of a recording its status columns mark as invalid."""

import itertools
import re

import pandas as pd

from devices.status import DATA_ERROR, SYNC_LOST
from harness.files.phasor_columns import Parts

_WORD = r"(?:stat|status)(?:_?(?:word|flags?|hex|code))?|(?:state|quality)?flags?|quality"
_AFFIRMING = r"(?:is|data)?(?:valid|good)|(?:^|is_?|data_?)ok|present"  # under these headers "true" is good
_DENYING = r"(?:is|data)?(?:invalid|bad|questionable)|data_?error"
_STATUS = re.compile(
    rf"(?P<owner>.*?)(?:^|_)(?P<kind>{_WORD}|(?P<affirms>{_AFFIRMING})|(?P<denies>{_DENYING})|(?<=_)sf?)(?:#\d+)?"
)
_WITH_SUFFIX = re.compile(r"(?:stat|status|quality)(?:_?(?:word|flags?))?(?:_|(?=\d))(?P<owner>.+)")
_VENDOR = re.compile(r"_p[ma]\d+_([a-z]{3})[vi]h?$")  # in openPDC's tags, as in -PM1:ABBV
_ANY_OWNER = re.compile(r"((pmu|pdc|frame|data|is|c37|118)_?)*")
_PIECE = r"\d+|[^\W\d_]+"
_OPEN_PDC = re.compile(r"_p[ma]\d")
_GOOD = frozenset({"good", "ok", "valid", "normal", "noerror", "no error"})
# Historians also write these in place of a value.
BAD_WORDS = frozenset(
    {"bad", "invalid", "error", "missing", "questionable", "uncertain", "suspect", "bad input", "no data", "shutdown"}
    | {"comm fail", "i/o timeout", "scan off", "intf shut", "not connect", "pt created"}
)
_YES_OR_NO = dict.fromkeys(("1", "true", "yes"), False) | dict.fromkeys(("0", "false", "no"), True)
_OPC_GOOD = 0xC0
# The names of OPC UA's status codes, and of openHistorian's flags, of which a cell can list several.
_GOOD_NAME = re.compile(r"good[a-z_ ]*|calculatedvalue|(up|down)sampled|(alarm|warning)(high|low)")
_BAD_NAME = re.compile(r"(bad|uncertain|suspect)[a-z_ ]*|[a-z]+error|discardedvalue|receivedasbad|flatlinealarm")
_SUBJECT = r"(?:data|value|frame|measurement|pmu|quality|status|is)*"
_PHRASE = re.compile(
    rf"{_SUBJECT}(?P<denied>not|non|no)?{_SUBJECT}"
    rf"(?:good|ok|valid|(?P<bad>bad|invalid|errors?|missing|lost|questionable|suspect|fail(?:ed|ure)?|nok)){_SUBJECT}"
)
_ERROR_CODES = dict.fromkeys(("2", "3", "01", "10", "11"), True) | {"00": False}  # the STAT word's two highest bits
_MARKS_ERRORS = re.compile(r"error|invalid|questionable|(^|_)bad($|_)")  # a header under which "true" is bad
_LIKE_STATUS = re.compile(rf"(^|_)(stat(us)?|flags?)\d*($|_)|quality|valid|sync|lock|{_MARKS_ERRORS.pattern}")
_TRIGGER_REASONS = 16  # a STAT word below this gives a reason without a trigger, so the column is something else
_CLEARLY_FEWER_BITS = 2


def ends_in_status(header: str) -> bool:
    return bool(_STATUS.fullmatch(header)) and not header.startswith("time")


def is_status(header: str) -> bool:
    """Unless it is half of a phasor, as "Stat 1 VPHM" is."""
    return ends_in_status(header) or bool(_WITH_SUFFIX.fullmatch(header))


def looks_like_status(header: str, cells: pd.Series) -> bool:
    """Of one that `is_status` does not know."""
    if is_status(header):
        return False
    return bool(_LIKE_STATUS.search(header)) or (len(cells) > 0 and str(cells.mode().get(0)).lower() in _GOOD)


def without_vendors(headers: list[str]) -> list[str]:
    """openPDC's status tag :ABBS as :S, where a phasor's tag has those letters too."""
    vendors = {found[1] for header in headers if (found := _VENDOR.search(header))}
    plain = [re.sub(rf"_(?:{'|'.join(vendors)})(sf?)$", r"_\1", header) if vendors else header for header in headers]
    return plain if len(set(plain)) == len(plain) else headers


def concerned(status: str, phasors: dict[str, Parts], headers: list[str]) -> list[str]:
    """The phasors that a status column is about."""
    if "#" in status:
        headers = _beside(status, [header for parts in phasors.values() for header in parts.values()], headers)
    return [
        name
        for name, parts in phasors.items()
        if any(one in headers and _concerns(status, one) for one in parts.values())
    ]


def _beside(status: str, measured: list[str], headers: list[str]) -> list[str]:
    """Of columns with one name, each leads its device's columns, or each ends them. If neither, it is about all."""
    for ordered in (headers, headers[::-1]):
        places = [place for place, one in enumerate(ordered) if one.partition("#")[0] == status.partition("#")[0]]
        own = [ordered[start:end] for start, end in itertools.pairwise([*places, len(ordered)])]
        if set(measured) <= set(ordered[places[0] :]) and all(set(measured) & set(columns) for columns in own):
            return next(columns for columns in own if columns[0] == status)
    return headers


def _concerns(status: str, header: str) -> bool:
    """One that starts with a device or a tag is about the columns that start with it, and one that ends in a name or a
    number about those that have it."""
    if not (match := _STATUS.fullmatch(status)):
        named = _WITH_SUFFIX.fullmatch(status)
        return bool(named and set(re.findall(_PIECE, named["owner"])) <= set(re.findall(_PIECE, header)))
    if match["kind"] in ("s", "sf") and not _OPEN_PDC.search(header):
        return False  # elsewhere S is an apparent power
    owner = re.sub("(^|_)(data|is|state|quality)$", "", match["owner"])
    return bool(_ANY_OWNER.fullmatch(owner)) or f"{header}_".startswith(f"{owner}_")


def invalid_frames(header: str, cells: pd.Series) -> pd.Series | None:
    """None if the cells are not understood. An empty one marks nothing."""
    cells = cells.str.lower()
    if match := _STATUS.fullmatch(header):
        kind = "valid" if match["affirms"] else "error" if match["denies"] else match["kind"]
    else:
        kind = "error" if _MARKS_ERRORS.search(header) else header.partition("_")[0]
    verdicts = _verdicts(kind, set(cells) - {""})
    return None if verdicts is None else cells.map(verdicts | {"": False}).astype(bool)


def _is_bad_by_name(value: str) -> bool | None:
    verdicts = {_is_bad_phrase(name.strip()) for name in re.split("[,|]", value)}
    return None if None in verdicts else True in verdicts


def _is_bad_phrase(phrase: str) -> bool | None:
    """Such as "Bad", "Data Invalid", "NOT_VALID" or "No errors"."""
    if phrase in _GOOD or _GOOD_NAME.fullmatch(phrase):
        return False
    if phrase in BAD_WORDS:
        return True
    if found := _PHRASE.fullmatch(re.sub(r"[\W_]", "", phrase)):
        return bool(found["bad"]) != bool(found["denied"])
    return True if _BAD_NAME.fullmatch(phrase) else None


def _verdicts(kind: str, values: set[str]) -> dict[str, bool] | None:
    if None not in (named := {value: _is_bad_by_name(value) for value in values}).values():
        return {value: bool(is_bad) for value, is_bad in named.items()}
    if kind == "error" and values <= {*_YES_OR_NO, *_ERROR_CODES}:
        return {value: not is_no for value, is_no in _YES_OR_NO.items()} | _ERROR_CODES
    if kind == "valid":
        return _YES_OR_NO if values <= set(_YES_OR_NO) else None
    if not (readings := _readings(values, is_hex=kind.endswith("hex"))):
        return None
    if (
        kind in ("quality", "status", "statuscode", "status_code")
        and str(_OPC_GOOD) in values
        and max(readings[0].values()) < 256
    ):
        return {value: word & _OPC_GOOD != _OPC_GOOD for value, word in readings[0].items()}
    if len(values) > 1 and max(readings[0].values()) < _TRIGGER_REASONS:
        return None
    verdicts = dict.fromkeys(values, False)
    for words in readings:
        # A PMU that never had the time, as on a bench, still has its noise.
        ever_locked = any(not word & (DATA_ERROR | SYNC_LOST) for word in words.values())
        verdicts |= {value: True for value, word in words.items() if word & (DATA_ERROR | SYNC_LOST * ever_locked)}
    return verdicts


def _readings(values: set[str], is_hex: bool) -> list[dict[str, int]]:
    """The STAT words. "8000" may be decimal or hexadecimal: few of a word's bits are set, which mostly tells. If it
    does not, both readings count, since a needless gap does no harm."""
    digits = {value: re.sub(r"^(0x|16#)|h$|[.,]0+$| ", "", value) for value in values}
    if all(re.fullmatch("[01]{16}", text) for text in digits.values()):
        return [{value: int(text, 2) for value, text in digits.items()}]
    bases = []
    if not is_hex and all(re.fullmatch(r"-?\d{1,10}([.,]0+)?", value) for value in values):
        is_padded = any(len(text) in (4, 8) and text.startswith("0") for text in digits.values())
        bases += [10] * (not is_padded)
    if all(re.fullmatch("[0-9a-f]{1,4}" if bases else "[0-9a-f]{1,8}", text) for text in digits.values()):
        bases.append(16)
    readings = [{value: _folded(int(text, base)) for value, text in digits.items()} for base in bases]
    bits = [sum(word.bit_count() for word in words.values()) for words in readings]
    return [words for words, count in zip(readings, bits, strict=True) if count < min(bits) + _CLEARLY_FEWER_BITS]


def _folded(word: int) -> int:
    """As 16 bits. The two highest of an OPC UA code of 32 say bad and uncertain, much as a STAT word's do."""
    return word & 0xFFFF | word >> 16 & DATA_ERROR
