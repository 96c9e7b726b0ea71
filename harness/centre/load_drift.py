"""How far a reading can have gone out of date, because the load has moved since it was taken.

It follows from the control centre's own power flow, and so counts loop flows and the generators' answer too.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from devices.grid import Bools, Complexes, Floats, Ints
from devices.timebase import SECOND, nanoseconds
from estimators import Estimator, Measurements, Network, NotConverged, Unobservable
from estimators.estimator import estimate_plainly
from estimators.results.estimate import workings_of
from harness.centre.flow_model import FlowModel, Response
from harness.grid.load_pattern import REVERSION_S, LoadPattern

# With more loads than this, as many random mixtures of them stand in for each load alone, and no dense array of
# measurements by loads arises. A sigma then has an error of 7 % at most (one standard deviation).
_PROBES = 96
_PROBES_AT_ONCE = 16
_WALKING = ("load", "asymmetric_load")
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


class _Linearised(NamedTuple):
    model: FlowModel
    columns: sparse.csr_array  # (attachments, the profile's columns): which of those scale each
    time_ns: int
    factors: Floats  # of the profile's columns, at that time
    is_estimated: bool  # an estimate was tried for its operating point
    response: Response
    walk_variance: Floats  # (2, points): of the real and the imaginary part, if each load's factor has variance 1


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
        farthest_ns, factors = int(read_ns[abs(read_ns - now_ns).argmax()]), self._factors_at(now_ns)
        walked, earlier = self._walk_variance(read_ns, now_ns), self._factors_at(farthest_ns)
        is_brisk = max(walked.max() ** 0.5, abs(factors - earlier).max(initial=0)) > _SLIGHT
        linear = self._linearised(network, snapshot if is_brisk else None, factors, now_ns)
        variance = linear.walk_variance[is_reactive.view(np.int8), points] * walked
        if (factors != earlier).any():
            change = _combined(linear.columns, factors) - _combined(linear.columns, earlier)
            moved = linear.response((linear.model.power * change)[:, None])[points, 0]
            share = (now_ns - read_ns) / (now_ns - farthest_ns)
            variance += (np.where(is_reactive, moved.imag, moved.real) * share) ** 2
        return variance

    def _walk_variance(self, read_ns: Ints, now_ns: int) -> Floats:
        """Of a load's factor. The walk is a straight line within a step, so each step that an age overlaps by a share u
        adds u^2 of its variance. Over minutes, the reversion limits the sum."""
        step_ns = self._pattern.step_ns
        start, end = np.clip(read_ns, 0, now_ns) / step_ns, np.maximum(read_ns, now_ns) / step_ns
        first_knot, last_knot = np.ceil(start), np.floor(end)
        across = (first_knot - start) ** 2 + (last_knot - first_knot) + (end - last_knot) ** 2
        seconds = np.where(first_knot > last_knot, (end - start) ** 2, across) * step_ns / SECOND
        return self._pattern.walk_share**2 * REVERSION_S * -np.expm1(-seconds / REVERSION_S)

    def _factors_at(self, time_ns: int) -> Floats:
        """Of the profile's columns. The grid follows them in straight lines from one step to the next."""
        if self._pattern.profile is None:
            return self._factors[0]
        step, share = divmod(max(time_ns, 0) / self._pattern.step_ns, 1)
        knots_s = (step + np.arange(2)) * self._pattern.step_ns / SECOND
        row, within = np.divmod(np.interp(knots_s, self._times_s, np.arange(len(self._times_s))), 1)
        before, after = (self._factors[np.minimum(row.astype(int) + on, len(self._factors) - 1)] for on in (0, 1))
        return np.array([1 - share, share]) @ (before + within[:, None] * (after - before))

    def _linearised(self, network: Network, snapshot: Measurements | None, factors: Floats, now_ns: int) -> _Linearised:
        """At the state that a snapshot shows, or else at the schedule's."""
        last = self._linear if self._linear and self._linear.model.network is network else None
        if (
            last
            and (last.is_estimated or snapshot is None)
            and (not last.is_estimated or now_ns - last.time_ns < self._lasts_ns)
            and abs(factors - last.factors).max(initial=0) <= _RAMPED
        ):
            return last
        model, columns = last[:2] if last else (FlowModel(network), self._columns(network))
        scale, voltage = _combined(columns, factors), None if snapshot is None else self._estimated(network, snapshot)
        response = model.linearised(model.scheduled_voltage(scale) if voltage is None else voltage)
        walk_variance = _walk_response(model, response, scale * bool(self._pattern.walk_share))
        self._linear = _Linearised(model, columns, now_ns, factors, snapshot is not None, response, walk_variance)
        return self._linear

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
        tables, elements = (network.attachments.index.get_level_values(level) for level in ("element_type", "element"))
        rows = pd.Series(np.arange(len(tables))).groupby([tables, elements]).indices
        all_loads = np.flatnonzero(tables.isin(_WALKING))
        members = [all_loads if element is None else rows.get((table, element), []) for table, element in self._profile]
        column = np.repeat(np.arange(len(members)), [len(one) for one in members])
        places = (np.concatenate([all_loads[:0], *members]).astype(int), column)
        return sparse.csr_array((np.ones(len(column)), places), (len(tables), len(members)))


def _combined(columns: sparse.csr_array, factors: Floats) -> Floats:
    """By attachment: the product of the factors that apply to it."""
    product = np.ones(columns.shape[0])
    np.multiply.at(product, np.repeat(np.arange(len(product)), np.diff(columns.indptr)), factors[columns.indices])
    return product


def _walk_response(model: FlowModel, response: Response, scale: Floats) -> Floats:
    """The sum over the loads of the squared response to each, which for random signs is the mean squared response to
    their mixture. A load's phases move together."""
    network = model.network
    variance = np.zeros((2, 2 * len(network.bus_node) + len(network.ends.bus) + len(network.couplers.first)))
    walking = np.flatnonzero(model.tables.isin(_WALKING) & (model.power * scale != 0))
    if not len(walking):
        return variance
    load = pd.MultiIndex.from_arrays([model.tables[walking], model.elements[walking]]).factorize()[0]
    loads, random = load.max() + 1, np.random.default_rng(0)
    for first in range(0, min(loads, _PROBES), _PROBES_AT_ONCE):
        if loads <= _PROBES:
            mixture = np.eye(loads)[:, first : first + _PROBES_AT_ONCE]
        else:
            mixture = random.choice([-1.0, 1.0], (loads, _PROBES_AT_ONCE)) / np.sqrt(_PROBES)
        power = np.zeros((len(model.power), mixture.shape[1]), complex)
        power[walking] = (model.power * scale)[walking, None] * mixture[load]
        moved = response(power)
        variance += [(moved.real**2).sum(axis=1), (moved.imag**2).sum(axis=1)]
    return variance
