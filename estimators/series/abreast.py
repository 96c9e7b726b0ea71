"""Least squares on SCADA for many snapshots side by side. It settles the plain ones, and leaves the rest to `estimate`.

Residuals are exact, so the state is the same. Their variances are those of a nearby state, so a snapshot whose largest
normalised residual comes near the limit is left over as well.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Complexes, Floats
from estimators.bad_data.residuals import Detection, Residuals
from estimators.errors import NotConverged
from estimators.methods.wls import WeightedLeastSquares
from estimators.model import rows as code
from estimators.prepared_snapshot import PreparedSnapshot
from estimators.series import lanes

# More lanes spread Python's part of a batch, but on a large grid they would not fit the processor's cache.
_LANES, _LANES_OF_SMALL_GRIDS, _SMALL_GRID_STATES = 32, 64, 500
_BATCHES = 4  # of one thread at a time. It is fixed, so that the answer does not depend on the threads
_FIRST_STEPS, _MOST_STEPS = 2, 12
_RENEW_DRIFT_PU, _MOST_DRIFT_PU = 0.03, 0.08
# The share by which a residual's variance may be off: for each pu of drift, and at least.
_VARIANCE_SLOPE, _VARIANCE_MARGIN = 3.0, 0.01


class Settled(NamedTuple):
    """By snapshot."""

    state: Complexes
    converged: Bools
    passed: Bools  # for sure
    failed: Bools  # likewise


@dataclass(frozen=True, eq=False)
class _Reference:
    residuals: Residuals
    test: Detection
    test_weight: Floats  # 1 over each residual's variance


def applies(snapshot: PreparedSnapshot) -> bool:
    binding, (readings, coverage) = snapshot.problem.binding, snapshot.readings(())
    plain = np.isin(readings.quantity, (code.POWER, code.VOLTAGE_MAGNITUDE)) & (binding.rows.origin == code.METER)
    return bool(
        type(snapshot.method) is WeightedLeastSquares
        and binding.plan.dtype is float
        and not binding.taps
        and coverage.complete
        and (plain | binding.rows.is_null)[readings.weight > 0].all()
    )


class Abreast:
    def __init__(self, snapshot: PreparedSnapshot) -> None:
        """For snapshots that lack the same values as this one."""
        self._snapshot, self._solution, self._binding = snapshot, snapshot.solve((), None), snapshot.problem.binding
        self._first = self._reference(self._solution.state)
        terminals, nodes = self._binding.terminals, np.uint32(self._binding.states)
        near = np.repeat(terminals.node, np.diff(terminals.entry_start)).astype(np.int64)
        pairs = np.unique(np.minimum(near, terminals.column) * nodes + np.maximum(near, terminals.column))
        self._neighbours = (pairs // nodes).astype(np.uint32), (pairs % nodes).astype(np.uint32)
        self._lanes = _LANES_OF_SMALL_GRIDS if nodes < _SMALL_GRID_STATES else _LANES
        coverage = self._solution.coverage
        given = np.exp(1j * self._binding.network.node_angle[coverage.reference])
        self._references = coverage.island.astype(np.uint32), coverage.reference.astype(np.uint32), given

    def settle(self, values: Floats, threads: int) -> Settled:
        count = len(values)
        settled = Settled(np.empty((count, self._binding.states), complex), *np.zeros((3, count), bool))
        with ThreadPoolExecutor(threads) as pool:
            starts = range(0, count, _BATCHES * self._lanes)
            list((pool.map if threads > 1 else map)(lambda at: self._share(values, settled, at), starts))
        return settled

    def _reference(self, state: Complexes) -> _Reference:
        residuals = Residuals(self._snapshot.problem, replace(self._solution, state=state))
        if residuals.weights_capped:
            raise NotConverged("the gain cannot be factored as it is")
        weight, redundancy, tested = residuals.point.weight, residuals.redundancy.copy(), residuals.rank > 0
        # A zero injection's two rows are tested together. The smaller variance of their 2x2 block bounds that test.
        if len(first := np.flatnonzero(tested & (self._binding.rows.form == code.COMPLEX))):
            point, gain = residuals.point, self._snapshot.problem.gain
            shared = gain.row_covariance(point.terminals, point.at, residuals.factor.selected_inverse())[1] * weight
            along, across = redundancy[first], redundancy[first + 1]
            smaller = (along + across) / 2 - np.hypot((along - across) / 2, shared[first])
            redundancy[first] = redundancy[first + 1] = np.maximum(smaller, np.finfo(float).eps)
        test_weight = np.divide(weight, redundancy, out=np.zeros(len(weight)), where=tested)
        return _Reference(residuals, residuals.detection(self._snapshot.false_alarm_rate), test_weight)

    def _share(self, values: Floats, settled: Settled, begin: int) -> None:
        reference, state, width = self._first, self._solution.state, self._lanes
        for at in range(begin, min(begin + _BATCHES * width, len(values)), width):
            span = slice(at, min(at + width, len(values)))
            x, value = lanes.spread(state, *self._binding.rows.mixing_parts, values[span])
            reference, converged, objective, largest = self._iterate(reference, value, x)
            drift = lanes.drift(*self._neighbours, reference.residuals.solution.state, x)
            near, test = converged & (drift < _MOST_DRIFT_PU), reference.test
            highest = largest * (1 + _VARIANCE_MARGIN + _VARIANCE_SLOPE * drift)
            settled.converged[span] = converged
            settled.passed[span] = near & (highest < test.residual_limit**2) & (objective < test.objective_limit)
            settled.failed[span] = converged & (objective > test.objective_limit + lanes.SETTLED_J)
            lanes.scatter(x, *self._references, settled.state[span])
            state = settled.state[at + np.flatnonzero(converged)[-1]] if converged.any() else state

    def _iterate(self, reference: _Reference, value: Floats, x: Floats) -> tuple[_Reference, Bools, Floats, Floats]:
        """The factor is renewed at the middle snapshot, once the first steps have shown where that lies."""
        terminals, readings, options = self._binding.terminals, self._solution.readings, self._snapshot.method.options
        rows = (*terminals[:4], terminals.row_start, readings.quantity, readings.direction, readings.weight)
        progress, most = np.zeros((4, x.shape[2])), min(_MOST_STEPS, options.max_iterations)

        def steps(count: int) -> bool:
            factor, then = reference.residuals.factor, reference.residuals.solution.state
            solver = (factor.pattern.order, factor.pattern.column_start, factor.pattern.row, factor.blocks, then)
            return bool(
                lanes.iterate(rows, reference.test_weight, solver, options.tolerance_pu, count, value, x, progress)
            )

        if not steps(min(_FIRST_STEPS, most)):
            middle = np.ascontiguousarray(x[:, :, x.shape[2] // 2, None])
            if _RENEW_DRIFT_PU < lanes.drift(*self._neighbours, reference.residuals.solution.state, middle)[0] < 1:
                with suppress(NotConverged):
                    reference = self._reference(middle.ravel().view(complex))
            steps(most - _FIRST_STEPS)
        objective, largest, _, converged = progress
        return reference, converged > 0, objective, largest
