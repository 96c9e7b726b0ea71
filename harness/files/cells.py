"""What a cell says: text or a number. Where it could say two things, it is refused."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

_EMPTY = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "<na>", "nat"}
)
_PRINTED_NAN = re.compile(r"[+-]?(?:nan(?:\(\w*\))?|1[.,]#(?:ind|[qs]nan)0*)")  # as C libraries write it
# Invisible marks go; typographic spaces and the minus sign become plain ones.
_PLAIN = str.maketrans("\u00a0\u2009\u202f\u2212", "   -", "\ufeff\u200b\u200e\u200f")
_NUMERIC = re.compile(r"[+-]?(?=[.,]?\d)[\d.,' ]*([eE][+-]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?") for mark, other in (".,", ",.")
}
_DAY_OR_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")


class BadCell(ValueError):
    pass


def cleaned(cell: Any) -> Any:
    """Without the padding and the guards that spreadsheets add; None if it is empty."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN)
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    lower = cell.lower()
    return None if lower in _EMPTY or ("n" in lower and _PRINTED_NAN.fullmatch(lower)) else cell


def as_text(cell: Any) -> str:
    if cell is None or (np.ndim(cell) == 0 and pd.isna(cell)):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cleaned(str(cell)) or "")


def looks_numeric(cell: Any) -> bool:
    return (
        bool(_NUMERIC.fullmatch(cell)) and not _DAY_OR_MONTH.match(cell)
        if isinstance(cell, str)
        else isinstance(cell, int | float | np.number)
    )


def decimal_mark(cell: Any) -> str | None:
    """The mark that a number proves, "?." or "?," if its one mark could also group thousands, or None."""
    if not isinstance(cell, str) or not looks_numeric(cell) or not (marks := re.findall("[.,]", cell)):
        return None
    if len(set(marks)) == 2:
        return marks[-1]
    other = "," if marks[0] == "." else "."
    if len(marks) > 1:
        return other if _GROUPED[other].fullmatch(cell) else None
    return f"?{marks[0]}" if re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) else marks[0]


def as_number(cell: Any, mark: str, allow_complex: bool = False) -> float | complex:
    if cell is None or cell is pd.NA:
        return np.nan
    if isinstance(cell, int | float | np.number) and not isinstance(cell, bool):
        return float(cell)
    text = cleaned(str(cell))
    if text is None:
        return np.nan
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d+\-{mark}]", "", text)
    elif mark == "," and "." in text:
        raise BadCell(f"{cell!r} has a decimal point, where other numbers have a decimal comma")
    text = text.replace(mark, ".")
    try:
        if "_" in text or not text.isascii():
            raise ValueError(text)
        return complex(text.replace(" ", "")) if allow_complex and "j" in text else float(text)
    except ValueError:
        raise BadCell(f"{str(cell)[:60]!r} is not a number") from None
