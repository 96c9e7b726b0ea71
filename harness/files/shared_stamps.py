"""Rows of a recording that share a time: those of several devices, or the frames of a second without its fractions."""

import re
from dataclasses import replace

import pandas as pd

from harness.files import cells, status_columns
from harness.files.tables import Table, key

_DEVICE = re.compile(
    r"(?:pmu|pdc|device|station|substation|stn|site|source|terminal|unit|bus|channel|stream)(?:id|idcode|name|no|number)?"
    r"|id|idcode|name|location|phase"
)
_LEAST_RATE_HZ = 5  # fewer rows in a second are more likely devices without a name


def split_by_device(table: Table, seconds: pd.Series, taken: set[str]) -> tuple[str, dict[str, Table]]:
    """The column that tells rows of one time apart, and each device's rows. Without one, all rows are under ""."""
    found: dict[str, pd.Series] = {}
    for header in table.frame if seconds.duplicated().any() else ():
        if header in taken or status_columns.is_status(header):
            continue
        written = table.words(header)
        at_once = written.groupby(seconds).nunique()
        if (at_once > 1).mean() < 0.5 or written.nunique() > len(written) / 2:
            continue
        is_named = bool(_DEVICE.fullmatch(header.replace("_", "")))
        is_text = not any(map(cells.looks_numeric, written.unique()))
        if is_named or (is_text and not status_columns.looks_like_status(header, written)):
            found[header] = written
    # A substation and a PMU in it may both be given, and it can take both to tell the rows apart.
    header, names = "", pd.Series("", table.frame.index)
    for candidate in sorted(found, key=lambda one: -found[one].nunique()):
        if (finer := (names + "_" + found[candidate].map(key)).str.strip("_")).nunique() > names.nunique():
            header, names = header or candidate, finer
    if not header:
        return "", {"": table}
    if (names == "").any():
        table.fail((names == "").idxmax(), header, "it is empty, and has to say whose row this is")
    return header, {name: replace(table, frame=rows) for name, rows in table.frame.groupby(names, sort=False)}


def with_fractions(table: Table, column: str, seconds: pd.Series, notes: list[str]) -> tuple[Table, pd.Series]:
    """Spreads the rows of each whole second over it. A second that lacks some cannot say which, and is left out."""
    counts = seconds.groupby(seconds, sort=False).size()
    inner = counts.iloc[1:-1]  # a recording can begin and end within a second
    if len(counts) < 3 or (seconds % 1).any() or (rate := int(inner.mode().max())) < _LEAST_RATE_HZ:
        return table, seconds
    if not (seconds.is_monotonic_increasing or seconds.is_monotonic_decreasing):
        return table, seconds
    if (crowded := seconds.map(counts) > rate).any():
        problem = f"the stamps are whole seconds, and this one has more than the usual {rate} rows"
        table.fail(crowded.idxmax(), column, f"{problem}; export them with their fractions")
    order = 1 if seconds.is_monotonic_increasing else -1
    seconds = seconds.iloc[::order]
    place = seconds.groupby(seconds).cumcount() + (seconds == seconds.iloc[0]) * (rate - counts[seconds.iloc[0]])
    kept = ~seconds.isin(inner.index[inner < rate])
    notes.append(f"the stamps are whole seconds, and the {rate} rows of each are taken as evenly spaced")
    if short := int((inner < rate).sum()):
        notes.append(f"{short} second(s) with fewer rows are gaps")
    return replace(table, frame=table.frame.iloc[::order][kept]), (seconds + place / rate)[kept]


def require_own_times(table: Table, column: str, seconds: pd.Series) -> None:
    if (repeated := seconds.duplicated()).any():
        first = seconds.index[seconds == seconds[repeated.idxmax()]][0]
        table.fail(
            repeated.idxmax(),
            column,
            f"each time must be later than the one before, and line {first} has this one too. If the rows are of "
            "several PMUs, name them in a column PMU; if the stamps are rounded, export them with their fractions",
        )
