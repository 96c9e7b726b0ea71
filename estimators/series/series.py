"""Estimates a table of snapshots, and keeps of each only what fits into arrays."""

import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.arrays import Bools, Complexes, Ints
from estimators.errors import InvalidInput, NotConverged, Unobservable, some
from estimators.measurements import Measurements
from estimators.network import Network
from estimators.prepared_snapshot import PreparedSnapshot
from estimators.results.estimate import Estimate, workings_of
from estimators.series import abreast

Failure = InvalidInput | NotConverged | Unobservable
_FEWEST_ABREAST = 16  # snapshots that lack the same values; fewer do not repay the preparation


@dataclass(frozen=True, eq=False, repr=False)
class EstimateSeries:
    """Each array has a row for each snapshot. One without an estimate has NaN voltages, and is not consistent."""

    index: pd.Index  # of the snapshots
    buses: pd.Index
    voltage: Complexes  # by bus, as an estimate's
    consistent: Bools
    converged: Bools
    bad: Bools  # by measurement
    failures: dict[int, Failure]  # by the snapshot's position

    @property
    def vm_pu(self) -> pd.DataFrame:
        return pd.DataFrame(abs(self.voltage), self.index.view(), self.buses.view())

    @property
    def va_degree(self) -> pd.DataFrame:
        return pd.DataFrame(np.angle(self.voltage, deg=True), self.index.view(), self.buses.view())

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        counts = f"{self.consistent.sum()} consistent, {len(self.failures)} failed"
        return f"EstimateSeries({len(self)} snapshots of {len(self.buses)} buses, {counts})"


class Solver(NamedTuple):
    """What a series needs of an estimator."""

    prepare: Callable[[Measurements, Estimate | None], PreparedSnapshot]
    solve: Callable[[PreparedSnapshot, Estimate | None], Estimate]
    is_plain: bool  # it changes nothing in a snapshot that passes detection
    rejects: bool  # but may in one that fails


def estimate_series(
    solver: Solver, network: Network, measurements: Measurements, given: ArrayLike | pd.DataFrame, threads: int
) -> EstimateSeries:
    if isinstance(threads, bool) or not isinstance(threads, Integral) or threads < 1:
        raise InvalidInput(f"threads must be a whole number from 1, not {threads!r}")
    index, values = _table(measurements, given)
    buses = network.table_index.view()
    voltage, bad = np.empty((len(index), len(network.bus_index)), complex), np.zeros(values.shape, bool)
    series = EstimateSeries(index.view(), buses, voltage, *np.zeros((2, len(index)), bool), bad, {})
    starts: dict[int, Complexes] = {}
    for alike in _alike(values) if solver.is_plain and values.dtype == float else []:
        with suppress(InvalidInput, NotConverged, Unobservable):  # they are then estimated one by one, and told
            starts |= _abreast(solver, series, measurements, values, alike, threads)

    last = None
    for at in np.flatnonzero(~series.converged).tolist():
        try:
            snapshot = solver.prepare(measurements.with_values(values[at]), last)
            estimate = solver.solve(replace(snapshot, start=starts[at]) if at in starts else snapshot, last)
            workings = workings_of(estimate)
            series.consistent[at], series.bad[at, workings.bad_positions] = workings.consistent, True
        except (InvalidInput, NotConverged, Unobservable) as failure:
            voltage[at], series.failures[at] = complex(np.nan, np.nan), failure.with_traceback(None)
        else:
            voltage[at], series.converged[at], last = estimate.voltage, True, estimate
    if series.failures:
        first, failed = next(iter(series.failures.values())), some(index[list(series.failures)], 5)
        message = f"{len(series.failures)} of {len(index)} snapshots have no estimate: {failed}. The first: {first}"
        warnings.warn(message, stacklevel=3)
    return series


def _abreast(
    solver: Solver, series: EstimateSeries, measurements: Measurements, values: np.ndarray, alike: Ints, threads: int
) -> dict[int, Complexes]:
    """Fills in the snapshots whose verdict is sure. Returns the states of those that need a closer look."""
    snapshot = solver.prepare(measurements.with_values(values[alike[0]]), None)
    if not abreast.applies(snapshot):
        return {}
    chosen = slice(alike[0], alike[-1] + 1) if alike[-1] - alike[0] < len(alike) else alike
    settled = abreast.Abreast(snapshot).settle(values[chosen], threads)
    network = snapshot.problem.binding.network
    if np.array_equal(network.bus_node, np.arange(network.nodes)):
        series.voltage[chosen] = settled.state
    else:
        series.voltage[chosen] = np.where(
            network.bus_node < 0, complex(np.nan, np.nan), settled.state[:, network.bus_node]
        )
    sure = settled.passed | (settled.failed & (not solver.rejects))
    series.consistent[chosen], series.converged[chosen] = settled.passed, sure
    return {int(alike[at]): settled.state[at].copy() for at in np.flatnonzero(settled.converged & ~sure)}


def _alike(values: np.ndarray) -> list[Ints]:
    """Groups of snapshots that lack the same values. One with an infinite value is in none."""
    with np.errstate(all="ignore"):
        whole = np.isfinite(values.sum(axis=1))
    groups: dict[Hashable, list[int]] = {b"": np.flatnonzero(whole).tolist()}
    for at in np.flatnonzero(~whole).tolist():
        if not np.isinf(values[at]).any():
            groups.setdefault(np.packbits(np.isnan(values[at])).tobytes(), []).append(at)
    return [np.array(group) for group in groups.values() if len(group) >= _FEWEST_ABREAST]


def _table(measurements: Measurements, given: ArrayLike | pd.DataFrame) -> tuple[pd.Index, np.ndarray]:
    """The snapshots' labels, and their values in the measurements' order."""
    index, names = None, measurements.plan.index
    if isinstance(given, pd.DataFrame):
        index, columns = given.index, given.columns
        if not columns.equals(names):
            columns, names = columns.map(str), names.map(str)  # a file's header turns numbers into text
            for problem, labels in (
                ("repeats the column", columns[columns.duplicated()]),
                ("has no column for measurement", names.difference(columns)),
                ("has a column that is no measurement:", columns.difference(names)),
            ):
                if len(labels):
                    raise InvalidInput(f"values {problem} {some(labels)}")
            given = given.iloc[:, columns.get_indexer(names)]
        given = given.to_numpy()
    try:
        values = np.ma.filled(given * 1.0, np.nan) if isinstance(given, np.ma.MaskedArray) else np.asarray(given)
        if values.dtype.kind not in "fciu":
            values = np.where(pd.isna(values), np.nan, values.astype(object)).astype(complex)
    except (TypeError, ValueError) as error:
        raise InvalidInput(f"values must be numbers: {error}") from None
    if values.ndim != 2 or values.shape[1] != len(names):
        raise InvalidInput(f"values has shape {values.shape}, but must be snapshots by {len(names)} measurements")
    is_complex = values.dtype.kind == "c" and np.nan_to_num(values.imag).any()
    values = np.ascontiguousarray(values if is_complex else values.real, complex if is_complex else float)
    return pd.RangeIndex(len(values)) if index is None else index, values
