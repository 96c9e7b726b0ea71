"""How far a reading can have gone out of date, because the load has moved since it was taken.

It follows from the control centre's own power flow, and so counts loop flows and the generators' answer too.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from devices.grid import Bools, Complexes, Floats, Ints
from devices.timebase import SECOND, nanoseconds
from estimators import Estimator, Measurements, Network, NotConverged, Unobservable
from estimators.arrays import kernel
from estimators.estimator import estimate_plainly
from estimators.results.estimate import workings_of
from harness.centre.flow_model import LOAD_TABLES, FlowModel, Response
from harness.grid.load_pattern import REVERSION_S, LoadPattern

# With more loads than this, as many random mixtures of them stand in for each load alone, and no dense array of
# measurements by loads arises. A sigma then has an error of 7 % at most (one standard deviation).
_PROBES = 96
_PROBES_A_DRAW = 16
_RESPONSES_AT_ONCE = 2**17  # points times probes; more would not stay in the processor's cache
# The grid is linearised again once the walk or the profile can have moved a load by this share. A grid near its limit
# answers quite differently after that. The longest time catches a step of load, of which nobody tells.
_WALKED, _RAMPED, _SHORTEST_S, _LONGEST_S = 0.01, 0.05, 2.0, 120.0
# Where loads move by less in a reading's age, the schedule's power flow is near enough, and saves an estimate.
_SLIGHT = 1e-4
_PLAUSIBLE_PU = (0.7, 1.3)  # an estimate beyond these shows a fault or gross errors, and no operating point


class Readings(NamedTuple):
    """Of one group."""

    points: Ints
    is_reactive: Bools
    read_ns: Ints  # the instant that each describes


class _Probes(NamedTuple):
    """Moves of the loads, whose squared responses add up to the variance. A load's phases move together."""

    attachments: Ints  # those that walk
    load: Ints  # of each of them
    mixtures: Floats  # (probes, loads)


class _Linearised(NamedTuple):
    model: FlowModel
    columns: sparse.csr_array  # (attachments, the profile's columns): which of those scale each
    probes: _Probes
    time_ns: int
    factors: Floats  # of the profile's columns, at that time
    is_estimated: bool  # an estimate was tried for its operating point
    response: Response
    walk_variance: Floats  # (points, 2): of the real and the imaginary part, if each load's factor has variance 1


class LoadDrift:
    """For one estimator's snapshots, so that no other has a say in its sigmas."""

    def __init__(self, pattern: LoadPattern) -> None:
        self._pattern = pattern
        self._profile = pd.DataFrame(index=[0.0]) if pattern.profile is None else pattern.profile
        self._times_s, self._factors = self._profile.index.to_numpy(float), self._profile.to_numpy(float)
        walked_s = (_WALKED / pattern.walk_share) ** 2 if pattern.walk_share else _LONGEST_S
        self._lasts_ns = nanoseconds(min(max(walked_s, _SHORTEST_S), _LONGEST_S))
        self._linear: _Linearised | None = None
        self._estimator: Estimator | None = None

    def variance(self, network: Network, snapshot: Measurements, readings: Readings, now_ns: int) -> Floats:
        """Of the change of some of a snapshot's readings until `now_ns`, in their own units."""
        points, is_reactive, read_ns = readings
        variance, pattern = np.empty(len(points)), self._pattern
        most, farthest_ns = _walked(read_ns, now_ns, pattern.step_ns, pattern.walk_share**2, REVERSION_S, variance)
        factors, earlier = self._factors_at(now_ns), self._factors_at(farthest_ns)
        if not (ramped := _largest_change(earlier, factors)) and not most:
            return variance
        linear = self._linearised(network, snapshot, max(most**0.5, ramped) > _SLIGHT, factors, now_ns)
        variance *= linear.walk_variance.take(2 * points + is_reactive)
        if ramped:
            change = _combined(linear.columns, factors) - _combined(linear.columns, earlier)
            moved = linear.response((linear.model.power * change)[:, None])[points, 0]
            share = (now_ns - read_ns) / (now_ns - farthest_ns)
            variance += (np.where(is_reactive, moved.imag, moved.real) * share) ** 2
        return variance

    def _factors_at(self, time_ns: int) -> Floats:
        """Of the profile's columns. The grid follows them in straight lines from one step to the next."""
        if self._pattern.profile is None:
            return self._factors[0]
        step, share = divmod(max(time_ns, 0) / self._pattern.step_ns, 1)
        knots_s = (step + np.arange(2)) * self._pattern.step_ns / SECOND
        row, within = np.divmod(np.interp(knots_s, self._times_s, np.arange(len(self._times_s))), 1)
        before, after = (self._factors[np.minimum(row.astype(int) + on, len(self._factors) - 1)] for on in (0, 1))
        return np.array([1 - share, share]) @ (before + within[:, None] * (after - before))

    def _linearised(
        self, network: Network, snapshot: Measurements, is_brisk: bool, factors: Floats, now_ns: int
    ) -> _Linearised:
        last = self._linear if self._linear and self._linear.model.network is network else None
        if (
            last
            and (now_ns - last.time_ns < self._lasts_ns if last.is_estimated else not is_brisk)
            and _largest_change(last.factors, factors) <= _RAMPED
        ):
            return last
        model, columns = last[:2] if last else (FlowModel(network), self._columns(network))
        scale = _combined(columns, factors)
        walking = np.flatnonzero(model.is_load & (model.power * scale * self._pattern.walk_share != 0))
        probes = last.probes if last and np.array_equal(last.probes.attachments, walking) else _probes(model, walking)
        response = model.linearised(self._operating_point(model, snapshot, is_brisk, scale))
        walk_variance = _walk_response(model, response, scale, probes)
        self._linear = _Linearised(model, columns, probes, now_ns, factors, is_brisk, response, walk_variance)
        return self._linear

    def _operating_point(self, model: FlowModel, snapshot: Measurements, is_brisk: bool, scale: Floats) -> Complexes:
        """The state that the snapshot shows if loads move briskly, and else the schedule's. Each backs up the other."""
        ways = [lambda: model.solved_voltage(scale), lambda: self._estimated(model.network, snapshot)]
        for way in reversed(ways) if is_brisk else ways:
            if (voltage := way()) is not None:
                return voltage
        warnings.warn(
            "neither the schedule nor the readings gave the control centre a power flow, so its allowance for a "
            "reading's age is that of the unloaded grid, and may be too small",
            stacklevel=1,
        )
        return model.idle_voltage()

    def _estimated(self, network: Network, snapshot: Measurements) -> Complexes | None:
        """The nodes' voltages by plain least squares, with the schedule for what is not observed."""
        if self._estimator is None or self._estimator.network is not network:
            self._estimator = Estimator(network, on_unobservable="restore", tolerance_pu=1e-4)
        try:
            solution = workings_of(estimate_plainly(self._estimator, snapshot, None)).solution
        except (Unobservable, NotConverged):
            return None
        size = abs(solution.state)
        is_plausible = _PLAUSIBLE_PU[0] < size.min() and size.max() < _PLAUSIBLE_PU[1]
        return solution.state if solution.coverage.complete and is_plausible else None

    def _columns(self, network: Network) -> sparse.csr_array:
        if self._pattern.profile is None:
            return sparse.csr_array((len(network.attachments.bus), 0))
        tables, elements = (network.attachments.index.get_level_values(level) for level in ("element_type", "element"))
        rows = pd.Series(np.arange(len(tables))).groupby([tables, elements]).indices
        all_loads = np.flatnonzero(tables.isin(LOAD_TABLES))
        members = [all_loads if element is None else rows.get((table, element), []) for table, element in self._profile]
        column = np.repeat(np.arange(len(members)), [len(one) for one in members])
        places = (np.concatenate([all_loads[:0], *members]).astype(int), column)
        return sparse.csr_array((np.ones(len(column)), places), (len(tables), len(members)))


def _combined(columns: sparse.csr_array, factors: Floats) -> Floats:
    """By attachment: the product of the factors that apply to it."""
    product = np.ones(columns.shape[0])
    np.multiply.at(product, np.repeat(np.arange(len(product)), np.diff(columns.indptr)), factors[columns.indices])
    return product


def _largest_change(then: Floats, now: Floats) -> float:
    return float(abs(now - then).max()) if len(now) else 0.0


@kernel
def _walked(
    read_ns: Ints, now_ns: int, step_ns: int, per_second: float, reversion_s: float, variance: Floats
) -> tuple[float, int]:
    """Writes the variance of a load's factor since each reading. Returns the largest, and the farthest reading's time.

    The walk is a straight line within a step, so each step that an age overlaps by a share u adds u^2 of its variance.
    Over minutes, the reversion limits the sum.
    """
    most, walked, farthest_ns = 0.0, 0.0, now_ns
    for number in range(len(read_ns)):
        read = read_ns[number]
        if number == 0 or read != read_ns[number - 1]:  # a device's readings follow each other
            start, end = (read, now_ns) if read < now_ns else (now_ns, read)
            first, last = (start if start > 0 else 0) / step_ns, end / step_ns
            before, after = np.ceil(first) - first, last - np.floor(last)
            whole = np.floor(last) - np.ceil(first)
            steps = (last - first) * (last - first) if whole < 0 else before * before + whole + after * after
            walked = per_second * reversion_s * -np.expm1(-steps * step_ns / SECOND / reversion_s)
            most = walked if walked > most else most
            farthest_ns = read if end - start > abs(farthest_ns - now_ns) else farthest_ns
        variance[number] = walked
    return most, farthest_ns


def _probes(model: FlowModel, walking: Ints) -> _Probes:
    """Each load alone; or mixtures with random signs, whose mean squared response is the same sum."""
    if not len(walking):
        return _Probes(walking, walking, np.zeros((0, 0)))
    index = model.network.attachments.index
    load = pd.factorize(np.ravel_multi_index([codes[walking] for codes in index.codes[:2]], index.levshape[:2]))[0]
    if (loads := load.max() + 1) <= _PROBES:
        return _Probes(walking, load, np.eye(loads))
    random = np.random.default_rng(0)
    draws = [random.choice([-1.0, 1.0], (loads, _PROBES_A_DRAW)).T for _ in range(_PROBES // _PROBES_A_DRAW)]
    return _Probes(walking, load, np.vstack(draws) / np.sqrt(_PROBES))


def _walk_response(model: FlowModel, response: Response, scale: Floats, probes: _Probes) -> Floats:
    """The sum over the loads of the squared response to each."""
    variance, at_once = np.zeros((model.points, 2)), max(_RESPONSES_AT_ONCE // model.points, 1)
    scheduled = (model.power * scale)[probes.attachments, None]
    for first in range(0, len(probes.mixtures), at_once):
        mixture = probes.mixtures[first : first + at_once].T
        power = np.zeros((len(model.power), mixture.shape[1]), complex)
        power[probes.attachments] = scheduled * mixture[probes.load]
        moved = response(power)
        for column, part in enumerate((moved.real, moved.imag)):
            variance[:, column] += np.einsum("pc,pc->p", part, part)
    return variance
