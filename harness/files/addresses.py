"""The addresses that a master or concentrator expects, written as the rig's own point list is."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from devices.dnp3.groups import LAST_ADDRESS
from estimators import InvalidInput
from harness.files.tables import Table, read_table
from harness.spec.problems import suggestion

_RANGES = {
    "address": (1, 65_534),
    "point": (1, 2**24 - 1),
    "dnp3_address": (0, LAST_ADDRESS),
    "dnp3_index": (0, 65_535),
}
_SCALE = "dnp3_scale"
_OF_A_DEVICE = ("address", "dnp3_address")
_Key = tuple[str, str, bool]  # the device, the point's name or "", and whether it is the command of that name


@dataclass(frozen=True, eq=False)
class Addresses:
    """A row without a name is for all of its device's points. What is not given stays as it is."""

    path: Path | None = None
    rows: dict[_Key, tuple[int, dict[str, Any]]] = field(default_factory=dict)  # each with its line

    def of(self, device: str, name: str = "", is_command: bool = False) -> dict[str, Any]:
        """By column."""
        whole, single = (self.rows.get(key, (0, {}))[1] for key in ((device, "", False), (device, name, is_command)))
        return whole | single

    def require_known(self, known: set[_Key]) -> None:
        devices = {device for device, _, _ in known}
        for (device, name, is_command), (line, _) in self.rows.items():
            if device not in devices:
                raise self.refusal(f"there is no RTU or PMU {device[:80]}{suggestion(device, devices)}", line)
            if name and (device, name, is_command) not in known:
                hint = suggestion(name, {other for owner, other, _ in known if owner == device} - {name})
                raise self.refusal(f"{device} has no {'command' if is_command else 'point'} {name[:80]}{hint}", line)

    def refusal(self, problem: str, line: int | None = None) -> InvalidInput:
        return InvalidInput(f"{self.path}{f':{line}' * bool(line)}: {problem}" if self.path else problem)


def read_addresses(path: Path) -> Addresses:
    table = read_table(path, ["device"], {name: name for name in ("name", "type", _SCALE, *_RANGES)})
    if not any(column in table for column in (*_RANGES, _SCALE)):
        raise InvalidInput(f"{path}: it has none of the columns {', '.join([*_RANGES, _SCALE])}")
    devices, names, types = (
        table.words(column) if column in table else dict.fromkeys(table.frame.index, "")
        for column in ("device", "name", "type")
    )
    is_pmu, rows = table.words("device").str.startswith("pmu/"), dict[_Key, tuple[int, dict[str, Any]]]()
    columns = {
        column: _numbers(table, column, None if column == "address" else is_pmu)
        for column in (*_RANGES, _SCALE)
        if column in table
    }
    for line in table.frame.index:
        cells = {column: numbers[line] for column, numbers in columns.items() if line in numbers}
        name = "" if is_pmu[line] else names[line]  # of a PMU, only the id can be chosen
        if not name and (stray := [column for column in cells if column not in _OF_A_DEVICE]):
            table.fail(line, stray[0], "that is one point's, so the row needs its name")
        key = (devices[line], name, bool(name) and types[line].upper().startswith("C_"))
        if rows.setdefault(key, (line, cells))[1] != cells:
            table.fail(line, "device", f"line {rows[key][0]} says otherwise of {devices[line]} {name}".rstrip())
    return Addresses(path, rows)


def _numbers(table: Table, column: str, left_out: Any) -> dict[int, Any]:
    """By line, without the empty cells."""
    frame = table.frame if left_out is None else table.frame[~left_out]
    numbers = Table(table.path, frame, table.separator, table.is_workbook).numbers(column).dropna()
    if column == _SCALE:
        wrong, wanted = ~np.isfinite(numbers) | (numbers == 0), "a finite number other than 0"
    else:
        least, most = _RANGES[column]
        wrong, wanted = ~numbers.between(least, most) | (numbers % 1 != 0), f"a whole number from {least} to {most}"
    if wrong.any():
        table.fail(wrong.idxmax(), column, f"it must be {wanted}, not {numbers[wrong.idxmax()]:g}")
    return (numbers if column == _SCALE else numbers.astype(int)).to_dict()
