"""Opens the snapshots that a run stored."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from estimators import InvalidInput, Measurements, Network
from estimators.measurements.table import INSTRUMENT_COLUMNS
from harness.centre.external.protocol import Snapshot
from harness.recording.snapshots import PRINTED_S, position_at
from harness.recording.stored_grid import stored_net, with_cells
from harness.recording.tables import Recording
from harness.spec.problems import suggestion

TO_KEEP_ALL = "Run it with record: {measurements: true}"


class StoredSnapshots:
    def __init__(self, recording: Recording, summary: dict[str, Any]) -> None:
        self.recording, self.about, self._estimators = recording, summary.get("snapshots"), list(summary["estimators"])
        self._failed_s = [one["time_s"] for one in summary["checks"] if not one["passed"] and one["time_s"] is not None]

    def estimator(self, given: str | None) -> str:
        names = self._estimators
        if given is None and len(names) > 1:
            raise InvalidInput(f"say whose snapshots you mean: {', '.join(names)}")
        if given is not None and given not in names:
            raise InvalidInput(
                f"there is no estimator {given!r}{suggestion(given, names) or '; there are ' + ', '.join(names)}"
            )
        return given or names[0]

    def at(self, time_s: float, estimator: str | None) -> Snapshot:
        name, estimates, stored = self.estimator(estimator), self.recording.estimates, self.recording.snapshots
        if isinstance(time_s, bool) or not isinstance(time_s, int | float | np.number) or not np.isfinite(time_s):
            raise InvalidInput(f"time_s must be a number of seconds, not {time_s!r}")
        due, stored = estimates.time_s[estimates.estimator == name].to_numpy(), stored[stored.estimator == name]
        if not len(due) or self.about is None or stored.empty:
            raise InvalidInput(f"this run stored no snapshot of {name}. {TO_KEEP_ALL}")
        is_of_check = any(abs(time_s - one) <= PRINTED_S for one in self._failed_s)  # which may lie before the first
        if time_s < due[0] - PRINTED_S and not is_of_check:
            raise InvalidInput(f"{name} got its first snapshot at {due[0]:.3f} s")
        if (found := stored[stored.time_s == (time := due[position_at(due, time_s)])]).empty:
            kept = ", ".join(f"{one:.3f}" for one in stored.time_s.head(8))
            raise InvalidInput(
                f"the snapshot at {time:.3f} s was not stored, only those of failed checks, at {kept} s. {TO_KEEP_ALL}"
            )
        if (number := int(found.network.iloc[-1])) < 0:
            raise InvalidInput(f"at {time:.3f} s the reported breakers and taps made no grid, so there was no snapshot")

        table, conventions = self.plan(name), self.about["estimators"][name]
        pieces = [rows[rows.snapshot == found.snapshot.iloc[-1]] for rows in self.readings(name, time)]
        pieces = [rows for rows in pieces if len(rows)] or [pd.DataFrame({"measurement": []})]
        rows = pd.concat(pieces).set_index("measurement")
        rows = rows.reindex(index=table.index, columns=["value", "value_imag", "std_dev", "std_dev_across"])
        columns = {"value": rows.value + 1j * rows.value_imag.fillna(0), "std_dev": rows.std_dev.fillna(1.0)}
        table = table.assign(**columns, std_dev_across=rows.std_dev_across)
        zero = "auto" if conventions["zero_injection"] is None else conventions["zero_injection"]
        measurements = Measurements.from_table(table, conventions["include_shunts"], zero_injection=zero)
        network = self.network(number)
        return Snapshot(
            float(time), network.source, network, measurements.to_table()[rows.value.notna().to_numpy()], measurements
        )

    def plan(self, estimator: str) -> pd.DataFrame:
        """A measurement table without values, by name."""
        plans = self.recording.plans
        table = (
            plans[plans.estimator == estimator].drop(columns="estimator").set_index("measurement").rename_axis("name")
        )
        table = table.drop(columns=[name for name in ("phase", *INSTRUMENT_COLUMNS) if not table[name].any()])
        return table if self.about and self.about["grid"].endswith(".dss") else table.astype({"element": np.int64})

    def network(self, number: int) -> Network:
        assert self.about is not None
        changes = self.recording.networks
        net = with_cells(self.net, changes[changes.network == number])
        network = Network.from_pandapower(net, three_phase=self.about["three_phase"])
        return replace(network, frequency_hz=self.about["frequency_hz"])

    @cached_property
    def net(self) -> Any:
        assert self.about is not None
        return stored_net(self.recording.folder / self.about["grid"])

    def readings(self, estimator: str, time_s: float | None = None) -> Iterator[pd.DataFrame]:
        """The estimator's rows of the table of measurements, or those of one time, piece by piece. No piece ends
        inside a snapshot."""
        path = self.recording.folder / "measurements.parquet"
        try:
            with pq.ParquetFile(path) as file:
                for group in range(file.num_row_groups):
                    span = file.metadata.row_group(group).column(file.schema_arrow.names.index("time_s")).statistics
                    if time_s is None or (span and span.has_min_max and span.min <= time_s <= span.max):
                        rows = file.read_row_group(group, use_threads=False).to_pandas(use_threads=False)
                        yield rows[(rows.estimator == estimator) & (time_s is None or rows.time_s == time_s)]
        except (OSError, pa.ArrowException) as error:
            raise InvalidInput(f"{path}: this table is missing or damaged: {error}") from None
