"""Scores each attempt: how far its voltages lie from the true ones, and whether its alarms are true."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from devices.grid import Complexes, Floats, Ints
from devices.timebase import SECOND
from estimators import Network
from estimators.arrays import kernel
from estimators.network.opendss.feeder import is_feeder
from estimators.results.grid_tables import unbalance_percent
from harness.centre.inputs import Attempt
from harness.centre.output import NOTHING, Output
from harness.centre.task import Task
from harness.field.fleets import Field
from harness.grid.building import Grid
from harness.recording.recorder import Score
from harness.recording.scoring.attribution import Attribution
from harness.recording.scoring.exchanges import Exchanges
from harness.recording.scoring.neglect import LIVE_PU, Neglect
from harness.recording.scoring.unfed import UnfedPhases
from harness.recording.tables import Row, TableWriter
from harness.truth.grid import TrueGrid
from harness.truth.log import FaultLog


class _Tally:
    """What is kept of one estimator between its estimates."""

    def __init__(self, task: Task, field: Field, truth: TrueGrid, log: FaultLog) -> None:
        layout, taps = truth.layout, (name.split("/") for name in task.taps)
        self.tap_points = [layout.status_point(table, int(element), "tap_pos") for table, element in taps]
        self.attribution = Attribution(task.inputs, field, truth, log, self.tap_points)
        self.neglect, self.due = Neglect(task.inputs, layout.buses), 0
        self.largest_error, self.unobserved = np.full(layout.buses, np.nan), np.zeros(layout.buses, np.int64)


class Scorer:
    def __init__(
        self, grid: Grid, truth: TrueGrid, log: FaultLog, field: Field, tasks: Sequence[Task], exchanges: TableWriter
    ) -> None:
        self._layout, self._truth, self._labels = grid.layout, truth, grid.layout.bus_index.tolist()
        self._exchanges = Exchanges(grid, truth, exchanges) if grid.boundaries else None
        self._log, self._reporting_ns = log, max(group.timing.usual_delay_ns for group in field.catalogue.groups)
        self._unfed = UnfedPhases(grid.network, truth) if is_feeder(truth.net) else None
        self._tallies = {task.name: _Tally(task, field, truth, log) for task in tasks}

    def score(self, task: Task, attempt: Attempt) -> Score:
        tally, output, truth = self._tallies[task.name], attempt.output, self._truth.voltages(attempt.describes_ns)
        tally.due += 1
        row, flags, diagnoses = tally.attribution.judge(attempt)
        true_taps = self._truth.states_at(attempt.describes_ns)[tally.tap_points] if task.taps else np.zeros(0)
        if not isinstance(output, Output):
            owed = self._owed(attempt, truth, None)
            tally.unobserved += owed != 0
            self._add_neglect(row, task, attempt, np.flatnonzero(owed))
            return Score(row, NOTHING, truth, true_taps, flags, diagnoses)

        truth, ahead = _in_frame_of(output, truth)
        voltage = output.voltage if ahead is None else output.voltage * np.exp(-1j * ahead)
        worst, largest, mean, left_out, phantom = _errors(
            voltage, self._owed(attempt, truth, voltage), LIVE_PU, tally.largest_error, tally.unobserved
        )
        if phantom >= 0:
            phantom = self._first_phantom(
                tally, attempt, np.flatnonzero((truth == 0) & (abs(output.voltage) > LIVE_PU))
            )
        truth[truth == 0] = np.nan
        row["uncovered"], row["phantom_bus"] = len(left_out), self._labels[phantom] if phantom >= 0 else None
        self._add_neglect(row, task, attempt, left_out)
        if worst >= 0:
            row["error_pu"], row["worst_bus"], row["mean_error_pu"] = largest, self._labels[worst], mean
        if output.network.phases:
            row |= _unbalance(output.network, voltage, truth)
        if self._exchanges:
            self._exchanges.add(
                task.name, attempt.time_ns / SECOND, attempt.describes_ns, output.network, output.voltage
            )
        return Score(row, left_out, truth, true_taps, flags, diagnoses, None if ahead is None else -np.degrees(ahead))

    def corrupted(self, task: Task, attempt: Attempt) -> dict[int, Ints]:
        """By event: the positions of the readings that it corrupted."""
        return self._tallies[task.name].attribution.corrupted(attempt)

    def by_bus(self) -> dict[str, pd.DataFrame]:
        """By estimator, over the run so far. Each row of the bus table has the worst of its phases."""
        tables = {}
        for name, tally in self._tallies.items():
            share = tally.unobserved / max(tally.due, 1)
            columns = pd.DataFrame({"largest_error_pu": tally.largest_error, "unobserved_share": share})
            tables[name] = columns.groupby(self._layout.whole_bus).max()
        return tables

    def _owed(self, attempt: Attempt, truth: Complexes, voltage: Complexes | None) -> Complexes:
        """The truth that an estimator is held to. It may take a phase for dead whose voltage is only induced."""
        if self._unfed is None:
            return truth
        unclaimed = np.ones(len(truth), bool) if voltage is None else ~(abs(voltage) > LIVE_PU)
        return np.where(self._unfed.among(unclaimed, truth, attempt.describes_ns), 0, truth)

    def _first_phantom(self, tally: _Tally, attempt: Attempt, buses: Ints) -> int:
        """Of the dead buses that an estimate calls live; or -1. While the news of a switching can still be on its way,
        only those count that the snapshot shows dead."""
        if any(time_ns <= attempt.time_ns <= time_ns + self._reporting_ns for time_ns in self._log.disturbances):
            buses = tally.neglect.could_know_dead(attempt, buses)
        return int(buses[0]) if len(buses) else -1

    def _add_neglect(self, row: Row, task: Task, attempt: Attempt, left_out: Ints) -> None:
        if len(left_out):
            left_out = self._tallies[task.name].neglect.among(attempt, left_out, task.sees_all_it_gets)
        row["neglected"], row["neglected_bus"] = len(left_out), self._labels[left_out[0]] if len(left_out) else None


@kernel
def _errors(
    voltage: Complexes, truth: Complexes, live_pu: float, largest: Floats, unobserved: Ints
) -> tuple[int, float, float, Ints, int]:
    """Over the live buses: the worst, its error, the mean error, and those without a voltage. Last, a dead bus that was
    given more than `live_pu`, or -1. It keeps the tallies `largest` and `unobserved`, by bus."""
    worst, most, total, compared, phantom = -1, -1.0, 0.0, 0, -1
    left_out, count = np.empty(len(truth), np.int64), 0
    for bus, true in enumerate(truth):
        error = np.sqrt((voltage[bus].real - true.real) ** 2 + (voltage[bus].imag - true.imag) ** 2)
        if true == 0:
            phantom = bus if error > live_pu else phantom
        elif np.isnan(error):
            left_out[count], count = bus, count + 1
            unobserved[bus] += 1
        else:
            total, compared, largest[bus] = total + error, compared + 1, np.fmax(largest[bus], error)
            worst, most = (bus, error) if error > most else (worst, most)
    return worst, most, total / max(compared, 1), left_out[:count].copy(), phantom


def _unbalance(network: Network, voltage: Complexes, truth: Complexes) -> Row:
    assert network.phases is not None
    buses = network.phases.complete[0]
    row: Row = {}
    estimated, true = (unbalance_percent(network, voltages)[1] for voltages in (voltage, truth))
    if not np.isnan(true).all():
        row["true_unbalance_percent"] = np.nanmax(true)
    for name, percent in (("unbalance", estimated), ("unbalance_error", abs(estimated - true))):
        if not np.isnan(percent).all():
            row |= {f"{name}_percent": np.nanmax(percent), f"{name}_bus": str(buses[np.nanargmax(percent)])}
    return row


def _in_frame_of(output: Output, truth: Complexes) -> tuple[Complexes, Floats | None]:
    """The truth, turned as a whole so that its angles keep their differences. It follows the estimate's largest island,
    unless a phasor ties some island to the clock. Also, by bus, the radians by which the estimate is still ahead of it
    in other floating islands; None without such."""
    if output.floating is None:
        return truth, None
    island, reference = output.floating
    turn = complex(output.voltage[reference[0]]) * complex(truth[reference[0]]).conjugate()
    if len(reference) == 1 and abs(turn) > 0 and island.min() == 0:  # the usual case: one island, with every bus
        return truth * (turn / abs(turn)), None
    by_bus = np.nan_to_num(output.voltage * truth.conj())
    offset = by_bus[reference]
    for number in np.flatnonzero(offset == 0):  # its reference is dead or has no voltage, so its first good bus serves
        offset[number] = next(iter(by_bus[(island == number) & (by_bus != 0)]), 0)
    ahead, islands = np.angle(offset), island[by_bus != 0]
    common = ahead[np.bincount(islands).argmax()] if len(islands) and islands.min() >= 0 else 0.0
    rest = np.append(ahead - common, 0.0)[island]
    return truth * np.exp(1j * common), rest if rest.any() else None
