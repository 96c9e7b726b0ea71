"""Fits suspected faults to the joint system, and says where else to look."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.lasting import windows as sums
from estimators.lasting.courses import EDGE_SURPRISE, Course, Timeline
from estimators.lasting.joint import Allowance, JointSystem, Period
from estimators.lasting.parameters import Kind, Parameters
from estimators.model.rows import VOLTAGE_ANGLE
from estimators.recent import Recent

_PROBES, _PROBES_AT_ONCE = 48, 8  # simulated sound recordings, which give each statistic's sigma to 10 %
_VECTORS_BYTES = 300e6
_LEAST_VISIBLE = 1e-14  # of a column's square: less than this in the residual is rounding error
_LONGEST_SHIFT = 0.3  # of a state. A fit that implies more is far from linear, and following it would diverge
_LEAST_OWN = 1e-6  # of what is visible: less than this beside the other faults is one of them again


class Fault(NamedTuple):
    parameter: int
    course: Course
    is_large: bool = False  # its second-order part is fitted too


class Screen(NamedTuple):
    """Rough figures for every candidate."""

    merit: Floats  # its best gain, less the surprise
    whole: Floats  # the size of its statistic over the whole time
    change: Floats  # and of that for a change at half time


@dataclass(frozen=True, eq=False)
class Fit:
    """Least squares of some columns together."""

    columns: list[tuple[int, Course]]
    vectors: Floats  # (columns, rows)
    data: Floats

    @cached_property
    def covariance(self) -> Floats:
        products = self.vectors @ self.vectors.T
        scale = 1 / np.sqrt(np.maximum(products.diagonal(), 1e-300))
        return np.linalg.pinv(products * np.outer(scale, scale), 1e-12, hermitian=True) * np.outer(scale, scale)

    @cached_property
    def sizes(self) -> Floats:
        return self.covariance @ (self.vectors @ self.data)

    @cached_property
    def left(self) -> Floats:
        return self.data - self.sizes @ self.vectors

    def size(self, parameter: int | None, course: Course) -> float:
        key = (parameter, course)
        return float(self.sizes[self.columns.index(key)]) if key in self.columns else 0.0

    def gain(self, vectors: Floats) -> tuple[float, Floats]:
        """By how much further columns would lower J, and their sizes."""
        own = vectors - (vectors @ self.vectors.T) @ self.covariance @ self.vectors
        if not own[0] @ own[0] > _LEAST_OWN * (vectors[0] @ vectors[0]):
            return 0.0, np.zeros(len(vectors))
        more = Fit([], own, self.left)
        return float(more.sizes @ (own @ self.left)), more.sizes


class Evidence:
    def __init__(self, periods: list[Period], parameters: Parameters, allowance: Allowance) -> None:
        self.periods, self.parameters, self.system = (
            periods,
            parameters,
            JointSystem(periods, parameters, allowance.model_error),
        )
        self.allowance = allowance
        windows = [window for period in periods for window in period.windows]
        self.timeline = Timeline(*np.array([[window.first, window.last + 1] for window in windows], float).T)
        self._window_starts = np.cumsum([len(period.windows) for period in periods])[:-1]
        self._bent: list[Floats | None] = [None] * len(periods)  # each period's change of slopes, from its state's
        self._start([period.residual for period in periods])

        # The screen tries every run of periods. A last row sets the later half against the earlier one.
        (first, last), place = np.triu_indices(len(periods)), np.arange(len(periods))
        self._runs = np.vstack([(first[:, None] <= place) & (place <= last[:, None]), np.sign(place - place.mean())])
        self._run_surprise = np.append(EDGE_SURPRISE * ((first > 0) * 1.0 + (last < len(periods) - 1)), np.inf)
        self.candidates = np.flatnonzero(self.system.is_seen & np.isfinite(parameters.surprise) & ~self._are_idle())
        self._pulls = [period.slopes[:, self.candidates].T for period in periods]
        random, variance = np.random.default_rng(0), np.zeros((len(self._runs), len(self.candidates)))
        for _ in range(_PROBES // _PROBES_AT_ONCE):
            for probe in self.system.left(random.standard_normal((self.system.length, _PROBES_AT_ONCE))).T:
                variance += self._by_run(probe) ** 2 / _PROBES
        whole = abs(self._runs) @ np.array([pull.power(2).sum(axis=1) for pull in self._pulls])
        self._precision = np.divide(1, variance, out=np.zeros_like(variance), where=variance > _LEAST_VISIBLE * whole)
        self.information = variance[len(periods) - 1] * (self._precision[len(periods) - 1] > 0)  # 1 / a size's variance
        self.is_testable = self.information > 0

    def _are_idle(self) -> Bools:
        """By parameter: whether it scales or turns readings that are smaller than their stated sigma. Its slopes are
        then only the errors of the fit."""
        squares = np.zeros(len(self.parameters))
        for period in self.periods:
            weight = np.max([window.example[0].weight for window in period.windows], axis=0)
            unwhitened = np.divide(weight, period.scale**2, np.zeros(len(weight)), where=period.scale > 0)
            squares = np.maximum(squares, period.slopes.power(2).T @ unwhitened)
        kind = self.parameters.kind
        return np.asarray(((kind <= Kind.CT_PHASE) | (kind == Kind.GAIN)) & (squares < 1))

    def _start(self, residuals: list[Floats]) -> None:
        whitened = [residual * period.scale for residual, period in zip(residuals, self.periods, strict=True)]
        self._data = self.system.left(self.system.stacked(whitened), refined=True)
        self._vectors = Recent[Floats](max(int(_VECTORS_BYTES / self._data.nbytes), 20))

    def _by_run(self, left: Floats) -> Floats:
        pulls = [pull @ left[span] for pull, span in zip(self._pulls, self.system.spans, strict=True)]
        return np.asarray(self._runs @ np.array(pulls))

    def screen(self, fit: Fit) -> Screen:
        gain = self._by_run(fit.left) ** 2 * self._precision
        best = (gain - self._run_surprise[:, None]).max(axis=0) - self.parameters.surprise[self.candidates]
        return Screen(best, np.sqrt(gain[len(self.periods) - 1]), np.sqrt(gain[-1]))

    def columns(self, fault: Fault) -> list[tuple[int, Course]]:
        curvature = self.parameters.curvature(fault.parameter) if fault.is_large else None
        return [(one, fault.course) for one in (fault.parameter, curvature) if one is not None]

    def vectors(self, columns: list[tuple[int, Course]]) -> Floats:
        found = [self._vectors.get(column, partial(self._vector, *column)) for column in columns]
        return np.array(found).reshape(len(columns), self.system.length)

    def fit(self, faults: list[Fault]) -> Fit:
        columns = list(dict.fromkeys(column for fault in faults for column in self.columns(fault)))
        return Fit(columns, self.vectors(columns), self._data)

    def _shares(self, course: Course) -> list[Floats]:
        return np.split(self.timeline.shares(course), self._window_starts)

    def _vector(self, parameter: int, course: Course) -> Floats:
        parts = []
        for period, shares, bent in zip(self.periods, self._shares(course), self._bent, strict=True):
            span = period.layout.slopes.of(parameter)
            rows = period.layout.slopes.row[span]
            entries = shares @ [window.slopes[span] for window in period.windows] / period.seen[rows]
            if bent is not None and shares.any():
                entries += bent[span]
            parts.append(np.bincount(rows, entries, len(period.scale)) * period.scale)
        column = self.system.stacked(parts)
        left = self.system.left(column)
        return left * (left @ left > _LEAST_VISIBLE * (column @ column))

    def relinearise(self, fit: Fit) -> None:
        """A large fault bends the estimates. Move the slopes and the residuals to the states that the fit implies."""
        residuals = []
        for at, (period, step) in enumerate(zip(self.periods, self.system.explanation(fit.left)[0], strict=True)):
            layout, (point, readings, given) = period.layout, period.windows[len(period.windows) // 2].example
            relative = step.view(complex)
            shift = point.state * relative / np.maximum(abs(relative) / _LONGEST_SHIFT, 1)
            before, after = (layout.problem.point(readings, point.coverage, point.state + by) for by in (0, shift))
            slopes = [layout.slopes.at(layout.problem, one, given) for one in (before, after)]
            self._bent[at] = slopes[1] - slopes[0]
            curved = after.at.residual - before.at.residual + before.change(shift)
            residuals.append(period.residual + curved * (readings.quantity < VOLTAGE_ANGLE))
        self._start(residuals)

    def leftovers(self, fit: Fit) -> list[Floats]:
        """For each period, (rows, windows): what the fit leaves of each window's residuals, whitened."""
        sound, found = self.system.explanation(fit.left)[1], []
        shares = [self._shares(course) for _, course in fit.columns]
        for at, period in enumerate(self.periods):
            left = np.empty((len(period.scale), len(period.windows)))
            for number, window in enumerate(period.windows):
                errors = sound.copy()
                for (parameter, _), size, share in zip(fit.columns, fit.sizes, shares, strict=True):
                    errors[parameter] += size * share[at][number]
                explained = period.layout.slopes.matrix(window.slopes) @ errors / np.maximum(window.sums[sums.SEEN], 1)
                left[:, number] = (window.sums[sums.RESIDUAL] / window.count - explained) * period.scale
            found.append(period.beyond_state(left))
        return found

    def courses(self, parameter: int, leftovers: list[Floats], fitted: Floats | float) -> list[Course]:
        """Those that the windows suggest."""
        return self.timeline.courses(*self.sizes(parameter, leftovers, fitted))

    def sizes(self, parameter: int, leftovers: list[Floats], fitted: Floats | float) -> tuple[Floats, Floats]:
        """By window: the size that it seems to have, and the information on that. `fitted` is what the leftovers' fit
        gave it in each."""
        pulls, information = [], []
        for period, left in zip(self.periods, leftovers, strict=True):
            span = period.layout.slopes.of(parameter)
            rows, entry = np.unique(period.layout.slopes.row[span], return_inverse=True)
            slopes = np.array([np.bincount(entry, window.slopes[span], len(rows)) for window in period.windows])
            slopes = (
                slopes * period.scale[rows] / np.maximum([window.sums[sums.SEEN, rows] for window in period.windows], 1)
            )
            share, mean = np.array([window.count for window in period.windows]) / period.count, np.zeros(len(left))
            mean[rows] = share @ slopes
            visible = max(float(mean @ period.beyond_state(mean)), 0.0) / (mean @ mean or 1)
            pulls.append(share * (slopes * left[rows].T).sum(axis=1))
            information.append(share * visible * (slopes**2).sum(axis=1))
        pull, known = np.concatenate(pulls), np.concatenate(information)
        return fitted + np.divide(pull, known, out=np.zeros(len(pull)), where=known > 0), known

    def buses_near(self, parameter: int) -> set[int]:
        layouts = dict.fromkeys(period.layout for period in self.periods)
        return set().union(*(one.buses_near(one.slopes.row[one.slopes.of(parameter)]) for one in layouts))
