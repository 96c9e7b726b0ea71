"""Slips that a whole group of tags shares, such as the other sign convention for every Mvar. They are too many and too
large for the linear search, which would blame sound equipment. So each is tried by estimating again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.bad_data.residuals import Residuals
from estimators.errors import NotConverged
from estimators.lasting.corrections import Correction
from estimators.lasting.courses import Course
from estimators.lasting.findings import Finding
from estimators.measurements.table import Plan
from estimators.prepared_snapshot import PreparedSnapshot

_FALL = 10.0  # the factor by which undoing the slips must lower J
_MOST_SLIPS = 3
_TELLING_SIGMAS = 10.0  # a smaller reading says little of its sign
_FEWEST_TELLING = 3  # readings of one type. Fewer are left to the search, which names each
_MOST_CONTRADICTED = 0.1  # of those, once the slip is undone: a few may have a slip of their own
_QUANTITIES = {"MW": ["p"], "Mvar": ["q"], "MW and Mvar": ["p", "q"]}
_GENERATORS = ["gen", "sgen", "ext_grid"]


class _Slip(NamedTuple):
    group: str
    members: Bools
    factor: float  # which undoes it


def shared_slips(snapshots: Sequence[PreparedSnapshot]) -> list[Finding]:
    """Those that each of these snapshots shows."""
    slips = _slips_in(snapshots[0])
    falls = [_fall(snapshot, slips) for snapshot in snapshots] if slips else []
    return [_finding(snapshots[0].measurements.plan, slip, min(falls)) for slip in slips if min(falls) > 0]


def _candidates(plan: Plan) -> Iterator[_Slip]:
    """Of groups with the same members, the one with the simplest name comes first."""
    is_flow = np.isin(plan.element_type, ("line", "trafo", "trafo3w", "impedance", "switch"))
    places = {
        "tags": np.ones(len(is_flow), bool),
        "flows": is_flow,
        "flows at far ends": is_flow & np.isin(plan.side, ("to", "mv", "lv")),
        "injections": ~is_flow,
        "bus injections": plan.element_type == "bus",
        "of loads": plan.element_type == "load",
        "of generators": np.isin(plan.element_type, _GENERATORS),
    }
    for place, is_there in places.items():
        for quantity, types in _QUANTITIES.items():
            yield _Slip(f"all {quantity} {place}", is_there & np.isin(plan.measurement_type, types), -1.0)
    for factor in (np.sqrt(3), 1 / np.sqrt(3)):  # between lines, or to ground
        yield _Slip("all voltage tags", plan.measurement_type == "v", float(factor))


def _slips_in(snapshot: PreparedSnapshot) -> list[_Slip]:
    if (as_given := _residuals(snapshot, [])) is None:
        return []
    test = as_given.detection(snapshot.false_alarm_rate)
    if test.objective < _FALL * test.degrees_of_freedom:
        return []
    distinct: dict[tuple[bytes, float], _Slip] = {}
    for slip in _candidates(snapshot.measurements.plan):
        types = snapshot.measurements.plan.measurement_type[_telling(snapshot, slip)]
        if np.unique(types, return_counts=True)[1].max(initial=0) >= _FEWEST_TELLING:
            distinct.setdefault((slip.members.tobytes(), slip.factor), slip)
    chosen: list[_Slip] = []
    least = _misfit(as_given)
    while distinct and len(chosen) < _MOST_SLIPS:
        misfits = {key: _misfit(_residuals(snapshot, [*chosen, slip])) for key, slip in distinct.items()}
        if not misfits[best := min(misfits, key=misfits.__getitem__)] < least:
            break
        chosen, least = [*chosen, distinct[best]], misfits[best]
        distinct = {key: slip for key, slip in distinct.items() if not (slip.members & chosen[-1].members).any()}
    return chosen


def _telling(snapshot: PreparedSnapshot, slip: _Slip) -> Bools:
    return slip.members & (abs(snapshot.measurements.values) > _TELLING_SIGMAS * snapshot.measurements.std_dev)


def _factors(count: int, slips: list[_Slip]) -> Floats:
    factors = np.ones(count)
    for slip in slips:
        factors[slip.members] = slip.factor
    return factors


def _residuals(snapshot: PreparedSnapshot, undone: list[_Slip]) -> Residuals | None:
    given = snapshot.measurements
    changed = replace(snapshot, measurements=given.with_values(given.values * _factors(len(given), undone)))
    try:
        return Residuals(snapshot.problem, changed.solve((), None))
    except NotConverged:
        return None


def _misfit(residuals: Residuals | None) -> float:
    """It counts the readings that do not fit rather than their errors, so that one wild value does not decide."""
    return np.inf if residuals is None else float(np.log1p(residuals.statistic).sum())


def _fall(snapshot: PreparedSnapshot, slips: list[_Slip]) -> float:
    """By how much undoing them lowers J. It is 0 unless that is decisive, and the readings of each group then agree
    with the others: one large meter that is reversed must not take its group along."""
    before, after = _residuals(snapshot, []), _residuals(snapshot, slips)
    if before is None or after is None:
        return 0.0
    rows, readings = snapshot.problem.binding.rows, after.solution.readings
    is_contradicted = (after.rank > 0) & (abs(after.error) > abs(readings.value))
    for slip in slips:
        telling = rows.fed_by(np.flatnonzero(_telling(snapshot, slip))) & (readings.weight > 0)
        if not telling.any() or is_contradicted[telling].mean() > _MOST_CONTRADICTED:
            return 0.0
    high, low = (one.detection(snapshot.false_alarm_rate).objective for one in (before, after))
    return high - low if high > _FALL * low else 0.0


def _finding(plan: Plan, slip: _Slip, fall: float) -> Finding:
    members, cause = np.flatnonzero(slip.members), "reversed_polarity" if slip.factor < 0 else "ratio_error"
    undone = [Correction(str(name), "multiply", slip.factor) for name in plan.index[members]]
    sizes = (100 * (1 / slip.factor - 1), np.nan, np.nan)
    return Finding(cause, slip.group, "", members, sizes, "percent", Course(), float(np.sqrt(fall)), undone)
