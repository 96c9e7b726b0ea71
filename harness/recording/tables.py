"""The tables of a run. Their columns are part of the stored format: add to them, and never change one."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from estimators import InvalidInput

FORMAT = 1
# The outcomes that gave voltages, and those of a faulty guest. The others: unobservable, not_converged, invalid.
MADE, BROKEN = ("complete", "restored", "partial"), ("raised", "nonsense", "timed_out")
_ROWS_IN_MEMORY = 20_000

_TYPES = {"s": pa.string(), "f": pa.float64(), "i": pa.int64(), "b": pa.bool_()}


def _schema(columns: str) -> pa.Schema:
    """From "name:type ...", a type being string, float, int or bool, with a * for each level of list."""
    fields = []
    for name, code in (column.split(":") for column in columns.split()):
        kind = _TYPES[code[0]]
        for _ in code[1:]:
            kind = pa.list_(kind)
        fields.append((name, kind))
    return pa.schema(fields, {"gridrig_format": str(FORMAT)})


SCHEMAS = {
    "estimates": _schema(
        "estimator:s time_s:f stamp_s:f outcome:s detail:s view:i missing:i set_aside:i used:i rejected:i "
        "bad:i disturbed:b "
        "error_pu:f worst_bus:i mean_error_pu:f uncovered:i iterations:i objective:f objective_limit:f "
        "degrees_of_freedom:i largest_residual:f residual_limit:f consistent:b excused:b alarm:b false_alarm:b "
        "spoilt:i caught:i suspected_sound:i re_estimations:i"
    ),
    "flags": _schema("estimator:s time_s:f measurement:s status:s normalised_residual:f events:i*"),
    "diagnoses": _schema(
        "estimator:s time_s:f cause:s element:s device:s size:f unit:s score:f alternative:s event:i true_size:f"
    ),
    "observability": _schema("view:i unobservable:i* pseudo_measured:i* islands:i** critical:s*"),
    "voltages": _schema(
        "estimator:s time_s:f bus:i vm_pu:f va_degree:f true_vm_pu:f true_va_degree:f vm_std_pu:f "
        "va_std_degree:f status:s"
    ),
    "taps": _schema("estimator:s time_s:f element:s tap_pos:f tap_pos_std:f reported_tap_pos:f true_tap_pos:f"),
    "events": _schema("name:s kind:s at_s:f until_s:f subject:s is_fault:b"),
    "devices": _schema("device:s bus:i link:s measurements:i sent:i lost:i late:i missing:i"),
    "buses": _schema("estimator:s bus:i name:s x:f y:f largest_error_pu:f unobserved_share:f"),
    "branches": _schema("element:s from_bus:i to_bus:i"),
}


class TableWriter:
    """Holds a bounded number of rows, so that memory does not grow with simulated time."""

    def __init__(self, folder: Path, name: str) -> None:
        self._schema = SCHEMAS[name]
        self._file = pq.ParquetWriter(folder / f"{name}.parquet", self._schema)
        self._rows: list[dict[str, Any]] = []
        self._blocks: list[pa.Table] = []
        self._held = 0

    def add(self, row: dict[str, Any], weight: int = 1) -> None:
        """Columns that the row lacks are null. `weight` is its size in rows, if it holds long lists."""
        self._rows.append(row)
        self._count(weight * 4)  # a dict takes several times the room of a row in a block

    def add_rows(self, rows: Iterable[dict[str, Any]]) -> None:
        for row in rows:
            self.add(row)

    def add_frame(self, frame: pd.DataFrame) -> None:
        self._blocks.append(
            pa.Table.from_pandas(frame, self._schema, preserve_index=False).replace_schema_metadata(
                self._schema.metadata
            )
        )
        self._count(len(frame))

    def close(self) -> None:
        try:
            self._flush()
        finally:
            self._file.close()

    def _count(self, rows: int) -> None:
        self._held += rows
        if self._held >= _ROWS_IN_MEMORY:
            self._flush()

    def _flush(self) -> None:
        blocks = self._blocks + ([pa.Table.from_pylist(self._rows, self._schema)] if self._rows else [])
        self._rows, self._blocks, self._held = [], [], 0
        if blocks:
            self._file.write_table(pa.concat_tables(blocks))


class _StoredTable:
    """Reads a table on first use."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, recording: "Recording", owner: type) -> pd.DataFrame:
        if recording is None:
            return self
        path = recording.folder / f"{self._name}.parquet"
        try:
            with path.open("rb") as file:
                table = pq.ParquetFile(file).read(use_threads=False)
            frame = table.select(SCHEMAS[self._name].names).to_pandas(use_threads=False)
        except (OSError, KeyError, ValueError, pa.ArrowException) as error:
            raise InvalidInput(f"{path}: this table is missing or damaged: {error}") from None
        recording.__dict__[self._name] = frame
        return frame


class Recording:
    """A run's tables, as DataFrames."""

    estimates, flags, diagnoses, observability, voltages, taps = (_StoredTable() for _ in range(6))
    events, devices, buses, branches = (_StoredTable() for _ in range(4))

    def __init__(self, folder: Path) -> None:
        self.folder = folder
