"""The tables of a run. Their columns are part of the stored format: add to them, and never change one."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from estimators import InvalidInput

FORMAT = 1
Row = dict[str, Any]
# The outcomes that gave voltages, and those of a faulty external estimator. The others: unobservable, not_converged,
# invalid, no_answer, stalled and down.
MADE, BROKEN = ("complete", "restored", "partial"), ("raised", "nonsense", "timed_out", "crashed")
_ROWS_IN_MEMORY = 20_000

_TYPES = {"s": pa.string(), "f": pa.float64(), "i": pa.int64(), "b": pa.bool_()}


@functools.cache
def _schema(columns: str, named_buses: bool = False, three_phase: bool = False) -> pa.Schema:
    """From "name:type ...", a type being string, float, int or bool, with a * for each level of list. The type l is a
    bus, and n a bus or one phase of it."""
    fields, labels = [], {"l": "s" if named_buses else "i", "n": "s" if three_phase else "i"}
    for name, code in (column.split(":") for column in columns.split()):
        kind = _TYPES[labels.get(code[0], code[0])]
        for _ in code[1:]:
            kind = pa.list_(kind)
        fields.append((name, kind))
    return pa.schema(fields, {"gridrig_format": str(FORMAT)})


SCHEMAS = {
    "estimates": "estimator:s time_s:f stamp_s:f outcome:s detail:s view:i missing:i set_aside:i used:i rejected:i "
    "bad:i disturbed:b error_pu:f worst_bus:n mean_error_pu:f uncovered:i iterations:i objective:f objective_limit:f "
    "degrees_of_freedom:i largest_residual:f residual_limit:f consistent:b excused:b alarm:b false_alarm:b "
    "spoilt:i caught:i suspected_sound:i re_estimations:i "
    "unbalance_percent:f unbalance_bus:s unbalance_error_percent:f unbalance_error_bus:s "
    "true_unbalance_percent:f neglected:i neglected_bus:n phantom_bus:n events:i* spans_change:b",
    "flags": "estimator:s time_s:f measurement:s status:s normalised_residual:f events:i*",
    "diagnoses": (
        "estimator:s time_s:f cause:s element:s device:s size:f unit:s score:f alternative:s event:i true_size:f"
    ),
    "observability": "view:i unobservable:n* pseudo_measured:n* islands:i smaller_islands:n** critical:s*",
    "voltages": "estimator:s time_s:f bus:l phase:s vm_pu:f va_degree:f true_vm_pu:f true_va_degree:f vm_std_pu:f "
    "va_std_degree:f status:s",
    "taps": "estimator:s time_s:f element:s tap_pos:f tap_pos_std:f reported_tap_pos:f true_tap_pos:f",
    "exchanges": "estimator:s time_s:f feeder:s p_mw:f q_mvar:f true_p_mw:f true_q_mvar:f",
    "phasors": "time_s:f measurement:s device:s magnitude:f angle_degree:f true_magnitude:f true_angle_degree:f "
    "tve_percent:f negative:f zero:f frequency_hz:f true_frequency_hz:f rocof:f status:i",
    "machines": "time_s:f machine:s angle_degree:f frequency_hz:f p_mw:f",
    "incidents": "time_s:f kind:s detail:s",
    "events": "name:s kind:s at_s:f until_s:f subject:s is_fault:b",
    "devices": "device:s bus:l link:s measurements:i sent:i lost:i late:i missing:i",
    "buses": "estimator:s bus:l name:s x:f y:f largest_error_pu:f unobserved_share:f",
    "branches": "element:s from_bus:l to_bus:l",
}
# Results that were stored before these tables were added lack them. They are then read as empty.
_ADDED_TABLES = {
    "elements": "element:s name:s bus:l",
    "flows": "estimator:s time_s:f element:s side:s phase:s p_mw:f q_mvar:f i_ka:f loading_percent:f true_p_mw:f "
    "true_q_mvar:f true_i_ka:f true_loading_percent:f",
    "flow_errors": "estimator:s time_s:f unit:s error:f element:s",
    "violations": "limits:s element:s kind:s from_s:f until_s:f worst:f",
    "shown_violations": "estimator:s time_s:f limits:s element:s kind:s shown:b value:f std_dev:f true_value:f",
    "analyses": "estimator:s time_s:f study:s violations:i true_violations:i failure:s",
    "contingencies": "estimator:s time_s:f study:s outage:s element:s kind:s found:s value:f true_value:f limit:f",
    "operations": "time_s:f kind:s by:s action:s element:s detail:s",
    "findings": "estimator:s cause:s element:s device:s tags:s* size:f low:f high:f unit:s began_s:f ended_s:f "
    "drifting:b score:f alternative:s event:i true_size:f",
    "meters": "estimator:s measurement:s snapshots:i stated_std_dev:f std_dev:f visible_percent:f gross_errors:i "
    "cause:s",
    "scorecard": "estimator:s criterion:s element:s samples:i beyond:i limit:f worst:f unit:s worst_s:f",
    "measurements": "estimator:s time_s:f snapshot:i measurement:s value:f value_imag:f std_dev:f std_dev_across:f "
    "sampled_s:f true_value:f true_value_imag:f event:i event_name:s",
    "snapshots": "estimator:s time_s:f snapshot:i network:i",
    "networks": "network:i table:s element:s column:s value:f",
    "plans": "estimator:s measurement:s measurement_type:s element_type:s element:s side:s phase:s device:s vt:s ct:s "
    "vt_class:f ct_class:f",
}
SCHEMAS |= _ADDED_TABLES

# Results that were stored before a column was added lack it. It is then read as empty.
_ADDED = {
    "estimates": {"true_unbalance_percent", "neglected", "neglected_bus", "phantom_bus", "events", "spans_change"}
}


class TableWriter:
    """Holds a bounded number of rows, so that memory does not grow with simulated time. Each table takes its rows in
    one of the two ways, or they would come out of order."""

    def __init__(self, folder: Path, name: str, named_buses: bool = False, three_phase: bool = False) -> None:
        self._schema = _schema(SCHEMAS[name], named_buses, three_phase)
        self._path, self._is_closed = folder / f"{name}.parquet", False
        self._file: pq.ParquetWriter | None = None  # most tables of a run stay empty
        self._rows: list[dict[str, Any]] = []
        self._blocks: list[dict[str, Any]] = []
        self._lengths: list[int] = []
        self._held = 0
        # For those who follow a run: the file cannot be read until it is closed.
        self.on_row: list[Callable[[Row], None]] = []
        self.on_columns: list[Callable[[dict[str, np.ndarray]], None]] = []

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def add(self, row: dict[str, Any], weight: int = 1) -> None:
        """Columns that the row lacks are null. `weight` is its size in rows, if it holds long lists."""
        self._rows.append(row)
        for listener in self.on_row:
            listener(row)
        self._count(weight * 4)  # a dict takes several times the room of a row in a block

    def add_rows(self, rows: Iterable[dict[str, Any]]) -> None:
        for row in rows:
            self.add(row)

    def add_frame(self, frame: pd.DataFrame) -> None:
        self.add_columns(**{name: frame[name].to_numpy() for name in self._schema.names})

    def add_columns(self, **columns: Any) -> None:
        """Each is an array, or one value for all these rows. The last is an array. None may be changed later."""
        self._blocks.append(columns)
        self._lengths.append(count := len(next(reversed(columns.values()))))
        for listener in self.on_columns:
            listener({name: np.broadcast_to(column, count) for name, column in columns.items()})
        self._count(count + 20)

    def close(self) -> None:
        """It may be called again."""
        was_closed, self._is_closed = self._is_closed, True
        try:
            self._flush()
        finally:
            if self._file:
                self._file.close()
        if not (self._file or was_closed):
            self._path.write_bytes(_empty_file(self._schema))

    def _count(self, rows: int) -> None:
        self._held += rows
        if self._held >= _ROWS_IN_MEMORY:
            self._flush()

    def _flush(self) -> None:
        rows, blocks, lengths = self._rows, self._blocks, self._lengths
        self._rows, self._blocks, self._lengths, self._held = [], [], [], 0
        if rows:
            self._write(pa.Table.from_struct_array(pa.array(rows, pa.struct(self._schema))).columns)
        if blocks:
            self._write([_joined([block[one.name] for block in blocks], lengths, one.type) for one in self._schema])

    def _write(self, columns: list[pa.Array]) -> None:
        if self._file is None:  # numbers seldom repeat, and looking them up would double the time
            repeating = [one.name for one in self._schema if one.type != pa.float64() or one.name == "time_s"]
            self._file = pq.ParquetWriter(self._path, self._schema, use_dictionary=repeating)
        self._file.write_table(pa.Table.from_arrays(columns, schema=self._schema))


def _joined(parts: list[Any], lengths: list[int], kind: pa.DataType) -> pa.Array:
    """Text is slow to convert, so what repeats is converted once."""
    if not isinstance(parts[0], np.ndarray):
        return pa.array(parts, kind, from_pandas=True).take(np.repeat(np.arange(len(parts)), lengths))
    if all(part is parts[0] for part in parts):
        return pa.concat_arrays([pa.array(parts[0], kind, from_pandas=True)] * len(parts))
    return pa.array(np.concatenate(parts), kind, from_pandas=True)


@functools.cache
def _empty_file(schema: pa.Schema) -> bytes:
    pq.ParquetWriter(buffer := pa.BufferOutputStream(), schema).close()
    return bytes(buffer.getvalue())


@contextmanager
def open_tables(folder: Path, named_buses: bool, three_phase: bool) -> Iterator[dict[str, TableWriter]]:
    with ExitStack() as closing:
        tables = {}
        for name in SCHEMAS:
            tables[name] = TableWriter(folder, name, named_buses, three_phase)
            closing.callback(tables[name].close)
        yield tables


class _StoredTable:
    """Reads a table on first use."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, recording: "Recording", owner: type) -> pd.DataFrame:
        if recording is None:
            return self
        recording.__dict__[self._name] = frame = recording._read(self._name)
        return frame


class Recording:
    """A run's tables, as DataFrames."""

    estimates, flags, diagnoses, observability, voltages, taps = (_StoredTable() for _ in range(6))
    exchanges, phasors, machines, incidents, events, devices, buses, branches = (_StoredTable() for _ in range(8))
    elements, flows, flow_errors, violations, shown_violations = (_StoredTable() for _ in range(5))
    analyses, contingencies, operations, findings, meters, scorecard = (_StoredTable() for _ in range(6))
    measurements, snapshots, networks, plans = (_StoredTable() for _ in range(4))

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _read(self, name: str) -> pd.DataFrame:
        path, columns = self.folder / f"{name}.parquet", [column.partition(":")[0] for column in SCHEMAS[name].split()]
        if name in _ADDED_TABLES and not path.exists():
            return _schema(SCHEMAS[name]).empty_table().to_pandas()
        try:
            with path.open("rb") as file:
                table = pq.ParquetFile(file).read(use_threads=False)
            for column in _ADDED.get(name, set()) - set(table.column_names):
                table = table.append_column(column, pa.nulls(len(table)))
            return table.select(columns).to_pandas(use_threads=False)
        except (OSError, KeyError, ValueError, pa.ArrowException) as error:
            raise InvalidInput(f"{path}: this table is missing or damaged: {error}") from None


class DerivedRecording(Recording):
    """Another recording's tables, each passed through a function on first use."""

    def __init__(self, source: Recording, derive: Callable[[pd.DataFrame], pd.DataFrame]) -> None:
        super().__init__(source.folder)
        self._source, self._derive = source, derive

    def _read(self, name: str) -> pd.DataFrame:
        return self._derive(getattr(self._source, name))
