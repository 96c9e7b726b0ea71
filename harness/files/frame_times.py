"""When each frame of a recording was taken: from one column, a date and a time, or SOC with FRACSEC."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from harness.files.tables import Table
from harness.files.times import read_seconds

_PER_SECOND = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 10**3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microsecond", "microseconds"), 10**6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 10**9),
}
_UNITS = "|".join(_PER_SECOND)
_KIND = r"utc|gmt|gps|local|unix|epoch|posix|iso|pmu|pdc|frame|sample|elapsed|relative"
# Headers are matched without their underscores, the surest first.
_TIMES = [
    re.compile(pattern)
    for pattern in (
        r"(?:time|t)(?P<unit>s)|(?P<whole>seconds)",
        r"time|t|timestamp|datetime",
        r"(?P<whole>soc|secondofcentury)(?:s|utc|hex)?",
        rf"(?:{_KIND})*(?:(?:date(?:and|/)?)?time(?:stamp)?|ts|t|utc|epoch|ticks)(?:{_KIND}|[a-z]{{1,2}}[sde]t)?"
        rf"\d{{0,4}}(?P<unit>{_UNITS})?",
        r"(?:date|time).*(?:yy|hhmm).*",
        r"date|index",  # the last is a first column without a name
    )
]
_DATE = re.compile(rf"date(?:{_KIND}|[ymd/]+)?")
_FRACTION = re.compile(rf"(?:frac|fraction|fractional|fos)(?:of)?(?:sec|second|seconds)?(?P<unit>{_UNITS})?(?:hex)?")
_FRACSEC_BITS = 24  # above them stands the time quality
_USUAL_BASES = (10**3, 10**6, 2**_FRACSEC_BITS - 1, 10**9)
_FASTEST_HZ = 250


def time_columns(headers: list[str]) -> list[str]:
    """The time column and, if there is one, that of the fraction of a second. Empty without a time."""
    squeezed = {header.replace("_", ""): header for header in headers}
    times = (
        header
        for pattern in _TIMES
        for name, header in squeezed.items()
        if pattern.fullmatch(name) and not (_DATE.fullmatch(name) and name != "date")
    )
    fractions = [
        header for name, header in squeezed.items() if _FRACTION.fullmatch(name) or _PER_SECOND.get(name, 1) > 1
    ]
    return [time, *fractions[:1]] if (time := next(times, None)) else []


def frame_seconds(table: Table, columns: list[str], time_base: int | None, units: dict[str, str]) -> pd.Series:
    """For each row, from any origin and in any order. `units` are those of a row under the header, by column."""
    for column in columns:
        table = _from_hexadecimal(table, column, units.get(column, ""))
    name = columns[0].replace("_", "")
    found = next((match.groupdict() for pattern in _TIMES if (match := pattern.fullmatch(name))), {})
    unit = "s" if found.get("whole") else found.get("unit") if name != "ts" else None
    unit = units[columns[0]] if units.get(columns[0]) in _PER_SECOND else unit
    date = next((one for one in table.frame if _DATE.fullmatch(one.replace("_", "")) and one != columns[0]), None)
    seconds = read_seconds(table, columns[0], date, _PER_SECOND[unit] if unit else None)
    if len(columns) == 1 or (seconds % 1).any():  # then the stamps have their fractions
        return seconds
    per_second = _PER_SECOND.get(units.get(columns[1], ""), 1)
    return seconds + _fractions(table, columns[1], seconds, time_base or (per_second if per_second > 1 else None))


def _from_hexadecimal(table: Table, column: str, unit: str) -> Table:
    """As a protocol analyser shows SOC and FRACSEC. One letter in the column settles it."""
    if table.frame[column].dtype.kind in "fmM" or table.frame.empty:
        return table
    written = table.words(column).str.lower()
    is_marked = "hex" in column + unit or written.str.contains("[a-fx]").any()
    if not (is_marked and written.str.fullmatch("(0x)?[0-9a-f]{1,8}").all()):
        return table
    return replace(table, frame=table.frame.assign(**{column: written.map(lambda text: int(text, 16))}))


def _fractions(table: Table, column: str, seconds: pd.Series, base: int | None) -> pd.Series:
    counts, name = table.numbers(column), column.replace("_", "")
    if (wrong := ~counts.between(0, 2**32)).any():
        table.fail(wrong.idxmax(), column, "the fraction of the second is missing or out of range")
    if counts.max() < 1:
        return counts
    unit = match["unit"] if (match := _FRACTION.fullmatch(name)) else name
    if not base and _PER_SECOND.get(unit, 1) > 1:
        base = _PER_SECOND[unit]
    for values in (counts, counts % 2**_FRACSEC_BITS):
        if (found := base or _time_base(seconds, values)) and values.max() < found:
            return values / found
    problem = f"it counts beyond {base:,} in a second" if base else "cannot tell how many of its counts make a second"
    table.fail(counts.idxmax(), column, f"{problem}; give the PMU's TIME_BASE with --time-base")


def _time_base(seconds: pd.Series, counts: pd.Series) -> float | None:
    """A PMU reports a whole number of times a second, and the count starts again with each second."""
    frames = pd.DataFrame({"second": seconds, "count": counts}).drop_duplicates().sort_values(["second", "count"])
    passed, steps = frames.second.diff(), frames["count"].diff()
    if (within := steps[passed == 0]).empty:
        return counts.max() + 1 if counts.nunique() == 1 else None  # one a second, so the fraction does not matter
    step = within[within < 1.5 * within.quantile(0.5, "lower")].mean()
    spans = (step - steps[passed == 1]).to_numpy()  # a second's counts, or fewer where a gap lies at its end
    for base in _USUAL_BASES:
        rate = base / step
        is_whole = abs(rate - round(rate)) < 0.05 and 0.5 < rate < _FASTEST_HZ
        if is_whole and counts.max() < base and (not len(spans) or spans.max() > base / 2):
            return base
    rates = np.round(spans / step)
    return rates.max() * step if len(rates) and np.count_nonzero(rates == rates.max()) > 1 else None
