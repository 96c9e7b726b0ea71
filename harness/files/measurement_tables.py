"""A table with the columns of `net.measurement`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators import InvalidInput
from estimators.errors import some
from estimators.measurements.table import (
    COMPLEX_TYPES,
    ELEMENT_TYPES,
    INSTRUMENT_COLUMNS,
    MEASUREMENT_TYPES,
    VOLTAGE_TYPES,
)
from estimators.network.model import BRANCH_SIDES, Label
from harness.files.elements import ElementFinder
from harness.files.tables import Table, key, read_table
from harness.spec.problems import NoSuchElement, suggestion

_ALIASES = {
    **dict.fromkeys(("meas_type", "type"), "measurement_type"),
    **dict.fromkeys(("std_dev", "std", "sigma", "standard_deviation"), "std_dev"),
    **{name: name for name in ("element", "element_name", "phase", "std_dev_across")},
}
_LABELS = ("name", "link", *INSTRUMENT_COLUMNS)


def read_measurements(path: Path, net: Any, with_values: bool = True, encoding: str | None = None) -> pd.DataFrame:
    """Indexed by the table's own index column, or else from 0. Without `with_values` it may be a bare plan."""
    required = ["measurement_type", "element_type", *(["value", "std_dev"] if with_values else [])]
    table = read_table(path, required, _ALIASES, encoding)
    if "element" not in table and "element_name" not in table:
        raise InvalidInput(f"{path}: no column element (or element_name). It has: {some(table.frame.columns)}")
    if table.frame.empty:
        raise InvalidInput(f"{path}: there are no measurements under the header")
    frame = pd.DataFrame(
        {
            "measurement_type": _choice(table, "measurement_type", MEASUREMENT_TYPES),
            "element_type": _choice(table, "element_type", ELEMENT_TYPES),
        }
    )
    frame["element"], frame["side"] = _places(table, frame, net)
    if "phase" in table and table.words("phase").any():
        frame["phase"] = table.phases("phase")
    for column in ("value", "std_dev", "std_dev_across"):
        if column in table:
            frame[column] = table.numbers(column, allow_complex=column == "value")
        elif column != "std_dev_across":
            frame[column] = 1.0
    given = frame.value.notna()
    for column, wrong, problem in (
        ("value", np.isinf(frame.value), "it is infinite; leave a missing value empty"),
        ("value", given & (np.imag(frame.value) != 0) & ~frame.measurement_type.isin(COMPLEX_TYPES), "it must be real"),
        ("std_dev", given & ~frame.std_dev.between(0, np.inf, "neither"), "it must be a positive number"),
        (
            "element_type",
            frame.measurement_type.isin(VOLTAGE_TYPES) & (frame.element_type != "bus"),
            "a voltage is at a bus",
        ),
    ):
        if wrong.any():
            table.fail(wrong.idxmax(), column, problem)
    for column in _LABELS:
        if column in table:
            frame[column] = table.words(column)
    index = table.words("index") if "index" in table else None
    if index is not None and index.is_unique and index.str.fullmatch("[0-9]{1,18}").all():
        return frame.set_axis(index.astype(int).to_numpy())
    return frame.reset_index(drop=True)


def _choice(table: Table, column: str, choices: tuple[str, ...]) -> pd.Series:
    written = table.words(column)
    words = written.map(key)
    if (wrong := ~words.isin(choices)).any():
        word = written[line := wrong.idxmax()]
        problem = (
            f"{word[:60]!r} is not one of {some(choices, 30)}{suggestion(word, choices)}" if word else "it is empty"
        )
        table.fail(line, column, problem)
    return words


def _places(table: Table, frame: pd.DataFrame, net: Any) -> tuple[list[Label], list[str | None]]:
    finder, blank = ElementFinder(net), pd.Series("", frame.index)
    written, named, sides = (
        table.words(column) if column in table else blank for column in ("element", "element_name", "side")
    )
    elements: list[Label] = []
    found_sides: list[str | None] = []
    for line, kind, element, name, side in zip(frame.index, frame.element_type, written, named, sides, strict=True):
        try:
            elements.append(finder.index(kind, element or name, by_name=not element))
        except NoSuchElement as error:
            table.fail(line, "element", str(error))
        bus_columns = BRANCH_SIDES.get(kind, {})
        if kind == "switch" and net.switch.et[elements[-1]] != "b":  # its element is a branch, and no bus
            bus_columns, side = {"from": "bus"}, side or "from"
        if not bus_columns and side[:1].isdigit():
            table.fail(line, "side", f"a {kind} has no side; has a decimal comma pushed {side!r} into this column?")
        if bus_columns and side.lower() not in bus_columns:
            buses = {net[kind].at[elements[-1], column]: label for label, column in bus_columns.items()}
            try:
                side = buses[finder.index("bus", side)]
            except LookupError:
                table.fail(
                    line, "side", f"{side!r} must be {some(bus_columns)} or one of the {kind}'s buses, {some(buses)}"
                )
        found_sides.append(side.lower() if bus_columns else None)
    return elements, found_sides
