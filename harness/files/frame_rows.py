"""The rows of a recording that are no new frame, or stand out of order."""

import re
from dataclasses import replace

import pandas as pd

from harness.files import cells
from harness.files.angle_units import ANGLE_UNIT
from harness.files.tables import Table, key

_USUAL_UNIT = re.compile(rf"[km]?(?:v|a|volts?|amps?)(?:_?rms)?|p_?u|hz|{ANGLE_UNIT}")


def without_units(table: Table) -> tuple[Table, dict[str, str]]:
    """If the first row holds units: the rest of the table, and the unit of each column that has one."""
    written = {name: cells.as_text(cell) for name, cell in table.frame.iloc[0].items()} if len(table.frame) else {}
    units = {name: "deg" if text.strip("()[] ") in ("°", "º") else key(text) for name, text in written.items() if text}
    has_values = any(cells.looks_numeric(text) or re.search(r"\d:\d\d", text) for text in written.values())
    if has_values or not any(map(_USUAL_UNIT.fullmatch, units.values())):
        return table, {}
    return replace(table, frame=table.frame.iloc[1:]), units


def oldest_first(table: Table, seconds: pd.Series, compared: list[str], notes: list[str]) -> tuple[Table, pd.Series]:
    """Without the rows that repeat another in their time and in the `compared` columns."""
    frame = table.frame
    if seconds.duplicated().any():
        repeated = pd.concat([seconds, frame[compared]], axis=1, ignore_index=True).duplicated()
        if repeated.any():
            notes.append(
                f"{repeated.sum()} row(s) repeat an earlier one and are left out, from line {repeated.idxmax()}"
            )
        frame, seconds = frame[~repeated], seconds[~repeated]
    order = -1 if seconds.is_monotonic_decreasing and seconds.is_unique else 1
    return replace(table, frame=frame.iloc[::order]), seconds.iloc[::order]
