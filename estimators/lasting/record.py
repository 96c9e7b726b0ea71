"""All that is kept of the snapshots while they stream by."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from estimators.arrays import Complexes
from estimators.lasting import windows as sums
from estimators.lasting.false_openings import FalseOpenings
from estimators.lasting.frozen import FeedStandstill, Standstills
from estimators.lasting.layout import Layout, layout_key
from estimators.lasting.noise import Noise, Sample
from estimators.lasting.parameters import Parameters
from estimators.lasting.slips import Kept
from estimators.lasting.spells import Spells
from estimators.lasting.windows import Window, Windows
from estimators.measurements import Measurements
from estimators.model import rows as code
from estimators.model.binding import Binding
from estimators.model.problem import Problem
from estimators.prepared_snapshot import PreparedSnapshot

_BATCH = 32  # snapshots: enough for a median and a variance, and few enough that the load changes little
_FULL_SHARE = 0.9  # of the most readings that a snapshot has had
_LOUD_SIGMAS = 5.0  # a smaller current's magnitude is biased by its noise, and its angle means little


class Record:
    def __init__(self, parameters: Parameters, first: Measurements) -> None:
        self.parameters, self.count = parameters, 0
        devices = parameters.devices
        self.kind = pd.factorize(np.char.add(devices.kind.astype(str), devices.is_pmu.astype(str)))[0]
        self.noise, self.standstills, self.windows = Noise(self.kind), Standstills(self.kind, first), Windows()
        self.spells, self.false_openings = Spells(self.kind), FalseOpenings(parameters)
        self.feeds = {
            name: FeedStandstill(np.flatnonzero(members))
            for name, members in (("SCADA feed", ~devices.is_pmu), ("PMU feed", devices.is_pmu))
            if members.any()
        }
        # By measurement.
        self.used, self.gross, self.stated_variance, self.size = np.zeros((4, len(first)))
        self.fullest: list[Kept] = []  # the first and the last of the snapshots that lack least
        self._most_in_use = 0
        self._layouts: dict[bytes, Layout] = {}
        self._keys = WeakKeyDictionary[Binding, bytes]()
        self._pending: dict[Layout, list[Sample]] = {}

    def add(self, time_s: float, snapshot: PreparedSnapshot, state: Complexes) -> None:
        problem, given, number = snapshot.problem, snapshot.measurements, self.count
        if self.false_openings.add(number, time_s, problem.binding, given):
            self.count += 1
            return
        layout, (readings, coverage) = self._layout(problem), snapshot.readings(())
        layout.coverage = layout.coverage or coverage
        readings, widest = layout.local(readings, state)
        point, rows = problem.point(readings, coverage, state), layout.rows
        size = abs(readings.value - point.at.residual)
        faint = (readings.quantity == code.CURRENT_MAGNITUDE) & (size**2 * point.weight < _LOUD_SIGMAS**2)
        point = point._replace(weight=point.weight * ~faint, coverage=layout.coverage)

        window_sums = np.zeros((sums.CHANGES + 1, len(rows)))
        window_sums[sums.SEEN], window_sums[sums.SIZE] = 1.0, size
        jacobian, slopes = layout.jacobian_entries(point), layout.slopes.at(problem, point, given)
        if not coverage.complete:  # a row that leaves its observable island has no meaningful slopes
            seen = (snapshot.analyser.row_labels(coverage.island) >= 0) | (rows.origin == code.TAP)
            window_sums *= seen
            jacobian, slopes = jacobian * seen[layout.entry_row], slopes * seen[layout.slopes.row]
        example = (point, readings, given)
        self.windows.add(Window(layout, number, number, time_s, time_s, 1, jacobian, slopes, window_sums, example))

        in_use, sigmas = np.flatnonzero((point.weight > 0) & layout.is_meter), np.full(len(given) + 1, np.nan)
        sigmas[layout.gauge[in_use]] = (point.at.residual * np.sqrt(point.weight))[in_use]
        sigmas = np.where(np.isnan(given.values), np.nan, sigmas[layout.gauge_of])
        self.standstills.add(number, given, sigmas)
        for feed in self.feeds.values():
            feed.add(number, time_s, given, sigmas)
        self.used += ~np.isnan(sigmas)
        if len(in_use) >= _FULL_SHARE * self._most_in_use:
            is_first = _FULL_SHARE * len(in_use) > self._most_in_use
            self.fullest = [*self.fullest[: not is_first], Kept(snapshot, state)]
            self._most_in_use = len(in_use) if is_first else self._most_in_use
        self.size += np.where(np.isnan(sigmas), 0, abs(given.values))
        self.stated_variance += np.where(np.isnan(sigmas), 0, given.std_dev**2)

        if len(outdated := self.standstills.outdated(given)):
            point = point._replace(weight=point.weight * ~rows.fed_by(outdated))
        age = self.standstills.age[layout.source] * layout.is_meter
        self._pending.setdefault(layout, []).append(Sample(number, point, widest, age))
        self.count += 1
        if len(self._pending[layout]) == _BATCH:
            self._settle(layout)
        elif sum(map(len, self._pending.values())) > 2 * _BATCH:
            self.settle()

    def settle(self) -> None:
        """Bring the snapshots that wait for their batch into the sums."""
        for layout in list(self._pending):
            self._settle(layout)

    def _settle(self, layout: Layout) -> None:
        samples = self._pending.pop(layout)
        cleaned = self.noise.clean(layout, samples)
        weight = np.array([sample.point.weight for sample in samples]) / self.noise.by_row(layout)
        weight /= cleaned.persistence
        variance = np.divide([sample.widest for sample in samples], weight, np.zeros_like(weight), where=cleaned.used)
        # The level of a row with a few gaps is known from the rest of the batch.
        guessed = ~cleaned.used * (1 - cleaned.used.mean(axis=0))
        for at, sample in enumerate(samples):
            if window := self.windows.holding(sample.number, layout):
                window.sums[sums.USED] += cleaned.used[at]
                window.sums[sums.RESIDUAL] += cleaned.residual[at]
                window.sums[sums.VARIANCE] += variance[at]
                window.sums[sums.VARIANCE_OF_SUM] += variance[at] * (2 * sample.age + 1) * (2 * cleaned.persistence - 1)
                window.sums[sums.GUESSED] += guessed[at]
                window.sums[sums.SQUARES] += cleaned.squares[at]
                window.sums[sums.REDUNDANCY] += cleaned.redundancy[at]
                window.sums[sums.CHANGES] += cleaned.redundancy[at] > 0
        self.spells.add(layout, [sample.number for sample in samples], cleaned)
        by_gauge = np.zeros(len(self.gross) + 1)
        np.maximum.at(by_gauge, layout.gauge, cleaned.gross.sum(axis=0))
        self.gross += by_gauge[layout.gauge_of] * (layout.gauge_of >= 0)

    def _layout(self, problem: Problem) -> Layout:
        if (key := self._keys.get(problem.binding)) is None:
            key = self._keys[problem.binding] = layout_key(problem.binding)
        if key not in self._layouts:
            kept = self.windows.counts()
            self._layouts = {other: layout for other, layout in self._layouts.items() if layout in kept}
            self._layouts[key] = Layout(problem, self.parameters)
        return self._layouts[key]
