"""What a cell says: text, a number or a time. Where it could say two things, it is refused."""

import datetime
import re
import unicodedata
import warnings
from typing import Any

import numpy as np
import pandas as pd

_EMPTY = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "<na>", "nat"}
)
# Invisible marks go; typographic spaces and the minus sign become plain ones.
_PLAIN = str.maketrans("\u00a0\u2009\u202f\u2212", "   -", "\ufeff\u200b\u200e\u200f")
_NUMERIC = re.compile(r"[+-]?(?=[.,]?\d)[\d.,' ]*([eE][+-]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?") for mark, other in (".,", ",.")
}
_DAY_OR_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")


class BadCell(ValueError):
    def __init__(self, problem: str, line: int = 0) -> None:
        super().__init__(problem)
        self.line = line


def cleaned(cell: Any) -> Any:
    """Without the padding and the guards that spreadsheets add; None if it is empty."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN)
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    return None if cell.lower() in _EMPTY else cell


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


def from_epoch(values: pd.Series, numbers: pd.Series) -> pd.Series:
    """Numbers the size of a Unix time, in seconds down to nanoseconds, count from the first."""
    if not len(numbers) or not 5e8 < numbers.iloc[0] < 5e18:
        return numbers
    per_second = 1000 ** int(np.log10(numbers.iloc[0] / 5e8) // 3)
    if numbers.iloc[0] / per_second > 5e9:
        raise BadCell(
            f"{values.iloc[0]!r} is too large for seconds and is no Unix time; write ISO 8601", values.index[0]
        )
    if all(str(cell).isdigit() for cell in values):  # a float would round nanoseconds
        return values.map(lambda cell: (int(cell) - int(values.iloc[0])) / per_second)
    return (numbers - numbers.iloc[0]) / per_second


def from_stamps(values: pd.Series) -> pd.Series:
    """Seconds after the first stamp. 01/02/2024 is read only if the order of day and month makes no difference."""
    texts = values.map(lambda cell: cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell))
    texts = texts.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True).str.replace(r"\s+(UTC|GMT)$", "Z", regex=True)
    if texts.str.fullmatch(r"\d{1,4}:\d\d(:\d\d(\.\d+)?)?").all():
        span = pd.to_timedelta(texts.where(texts.str.count(":") == 2, texts + ":00"))
        return (span - span.iloc[0]).dt.total_seconds()
    zoned = texts.str.contains(r":\d\d(?:\.\d+)?\s*(?:Z|[+-]\d\d(?::?\d\d)?)$")
    if zoned.any() and not zoned.all():
        raise BadCell("some stamps have a time zone and some do not", (zoned != zoned.iloc[0]).idxmax())

    dates = [found for text in texts if (found := _DAY_OR_MONTH.match(text))]
    orders = [False]
    if dates:  # with dots it is always the day that comes first
        day_first, month_first = (any(int(date[part]) > 12 for date in dates) for part in (1, 3))
        if day_first and month_first:
            raise BadCell("some dates start with the day and some with the month", texts.index[0])
        orders = [True] if day_first or dates[0][2] == "." else [False] if month_first else [True, False]
    readings = [_elapsed(texts, order) for order in orders]
    if not readings[0].equals(readings[-1]):
        line = (readings[0] != readings[-1]).idxmax()
        raise BadCell(f"{texts[line]!r} could start with the day or the month; write dates like 2024-02-01", line)
    return readings[0]


def _elapsed(texts: pd.Series, day_first: bool) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if stamps.isna().any():
            stamps = pd.to_datetime(texts, format="mixed", dayfirst=day_first, utc=True, errors="coerce")
    if stamps.isna().any():
        line = stamps.isna().idxmax()
        raise BadCell(f"{texts[line][:60]!r} is neither a number of seconds nor a time stamp", line)
    return (stamps - stamps.iloc[0]) / pd.Timedelta(seconds=1)
