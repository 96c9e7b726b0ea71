"""Slips in a tag table, such as a wrong sign or unit on one tag or on a whole group. They are too large for the linear
search, which can blame sound equipment for them. So each is tried by estimating some snapshots again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Complexes
from estimators.bad_data.residuals import Residuals
from estimators.causes.devices import Devices
from estimators.errors import NotConverged
from estimators.lasting.corrections import Correction
from estimators.lasting.courses import Course
from estimators.lasting.findings import Finding
from estimators.measurements.table import Plan
from estimators.prepared_snapshot import PreparedSnapshot

_FALL = 10.0  # the factor by which undoing the slips must lower J
_MOST_SLIPS, _WORST_ROWS, _FITTING_STEPS = 3, 3, 3
_TELLING_SIGMAS = 10.0  # a smaller reading says little of its sign
_FEWEST_TELLING = 3  # readings of one type make a group
_MOST_CONTRADICTED = 0.1  # of those, once the slip is undone: a few may have a slip of their own
_GROSS_FACTORS = (0.75, 1.33)  # between these the search does better
_ROUND_FACTORS = (-1.0, 1e-3, 1e3)
_TIE = 3.0  # in the misfit: about one reading that is four sigmas off
_QUANTITIES = {"MW": ["p"], "Mvar": ["q"], "MW and Mvar": ["p", "q"]}


class Kept(NamedTuple):
    snapshot: PreparedSnapshot
    state: Complexes  # that no wild reading has bent


class _Slip(NamedTuple):
    element: str
    device: str  # empty for a group
    members: Bools
    factor: float  # which undoes it
    rivals: tuple["_Slip", ...] = ()

    @property
    def cause(self) -> str:
        return "reversed_polarity" if self.factor == -1 else "ratio_error"


def slips_throughout(kept: Sequence[Kept], devices: Devices) -> list[Finding]:
    """Those that each of these snapshots shows."""
    slips = _slips_in(kept[0], devices)
    fall = min(_fall(one.snapshot, slips) for one in kept) if slips else 0.0
    return [_finding(kept[0].snapshot.measurements.plan, slip, fall) for slip in slips if fall > 0]


def _groups(plan: Plan) -> Iterator[_Slip]:
    """Of groups with the same members, the one with the simplest name comes first."""
    table = plan.element_type
    is_flow = np.isin(table, ("line", "trafo", "trafo3w", "impedance", "switch"))
    places = {
        "tags": np.ones(len(table), bool),
        "flows": is_flow,
        "flows at far ends": is_flow & np.isin(plan.side, ("to", "mv", "lv")),
        "of lines": table == "line",
        "of transformers": np.isin(table, ("trafo", "trafo3w")),
        "injections": ~is_flow,
        "bus injections": table == "bus",
        "of generators": np.isin(table, ("gen", "sgen", "ext_grid")),
        **{f"of {name}s": table == name for name in ("load", "gen", "sgen", "storage", "shunt")},
    }
    for place, is_there in places.items():
        for quantity, types in _QUANTITIES.items():
            yield _Slip(f"all {quantity} {place}", "", is_there & np.isin(plan.measurement_type, types), -1.0)
    for factor in (np.sqrt(3), 1 / np.sqrt(3)):  # between lines, or to ground
        yield _Slip("all voltage tags", "", plan.measurement_type == "v", float(factor))


def _instruments(snapshot: PreparedSnapshot, devices: Devices, undone: list[_Slip], rows: list[int]) -> Iterator[_Slip]:
    """Those behind some rows. A sign does not show in a magnitude."""
    plan, is_signed = snapshot.measurements.plan, np.isin(devices.kind, ("p", "q"))
    is_plain = np.isin(devices.kind, ("p", "q", "s", "v", "i")) & ~devices.is_pmu
    for at in (at for at in snapshot.problem.binding.rows.sources(rows).tolist() if is_plain[at]):
        device, scaled = devices.device_name(at), {str(plan.index[at]): np.arange(len(is_plain)) == at}
        if devices.ct[at] >= 0:
            scaled = {devices.transformer_name(at, "ct"): is_plain & (devices.ct == devices.ct[at])} | scaled
        for element, members in scaled.items():
            for factor in _ROUND_FACTORS:
                yield _Slip(element, device, members & (is_signed | (factor > 0)), factor)
            if fitted := _fitted(snapshot, undone, _Slip(element, device, members, 1.0)):
                yield fitted
        if is_signed[at]:
            yield _Slip(devices.transformer_name(at, "vt"), device, is_signed & (devices.vt == devices.vt[at]), -1.0)


def _fitted(snapshot: PreparedSnapshot, undone: list[_Slip], slip: _Slip) -> _Slip | None:
    """With the factor that fits best, by Gauss-Newton, if that is gross and none of the round ones."""
    binding, given = snapshot.problem.binding, _values(snapshot, undone)
    by_factor = binding.rows.mixing @ np.nan_to_num(given.real * slip.members)
    for _ in range(_FITTING_STEPS):
        if (residuals := _residuals(snapshot, [*undone, slip])) is None:
            return None
        if not (seen := by_factor @ residuals.covariance_with(by_factor)) > _TELLING_SIGMAS**2:
            return None
        slip = slip._replace(factor=slip.factor - float(by_factor @ residuals.multiplier / seen))
    is_round = np.isclose(slip.factor, _ROUND_FACTORS, rtol=0.1, atol=0).any()
    return None if is_round or slip.factor <= 0 or _GROSS_FACTORS[0] < slip.factor < _GROSS_FACTORS[1] else slip


def _slips_in(kept: Kept, devices: Devices) -> list[_Slip]:
    """The one that helps most, and then the next."""
    snapshot, chosen = kept.snapshot, list[_Slip]()
    unbent = snapshot.problem.point(*snapshot.readings(()), kept.state)
    sigmas, residuals = abs(unbent.at.residual) * np.sqrt(unbent.weight), _residuals(snapshot, [])
    types = snapshot.measurements.plan.measurement_type
    groups = [
        slip
        for slip in _groups(snapshot.measurements.plan)
        if np.unique(types[_telling(snapshot, slip)], return_counts=True)[1].max(initial=0) >= _FEWEST_TELLING
    ]
    while len(chosen) < _MOST_SLIPS and not (residuals and _fits(snapshot, residuals)):
        scores = [sigmas] * (not chosen) + ([residuals.score] if residuals else [])
        worst = [row for score in scores for row in np.argsort(-score)[:_WORST_ROWS].tolist()]
        distinct: dict[tuple[bytes, float], _Slip] = {}
        for slip in (*groups, *_instruments(snapshot, devices, chosen, worst)):
            if slip.members.any() and (slip.device or not any((slip.members & one.members).any() for one in chosen)):
                distinct.setdefault((slip.members.tobytes(), slip.factor), slip)
        tried = sorted(((_misfit(_residuals(snapshot, [*chosen, one])), one) for one in distinct.values()), key=_first)
        if not tried or not tried[0][0] < _misfit(residuals) - _TIE:
            break
        best, *rivals = (slip for misfit, slip in tried if misfit < tried[0][0] + _TIE)
        chosen.append(best._replace(rivals=tuple(rivals)))
        residuals = _residuals(snapshot, chosen)
    return chosen


def _first(pair: tuple[float, _Slip]) -> float:
    return pair[0]


def _fits(snapshot: PreparedSnapshot, residuals: Residuals) -> bool:
    """So well that no slip could lower J decisively."""
    test = residuals.detection(snapshot.false_alarm_rate)
    return test.objective <= _FALL * test.degrees_of_freedom


def _telling(snapshot: PreparedSnapshot, slip: _Slip) -> Bools:
    return slip.members & (abs(snapshot.measurements.values) > _TELLING_SIGMAS * snapshot.measurements.std_dev)


def _values(snapshot: PreparedSnapshot, undone: list[_Slip]) -> np.ndarray:
    values = snapshot.measurements.values.copy()
    for slip in undone:
        values[slip.members] *= slip.factor
    return values


def _residuals(snapshot: PreparedSnapshot, undone: list[_Slip]) -> Residuals | None:
    changed = replace(snapshot, measurements=snapshot.measurements.with_values(_values(snapshot, undone)))
    try:
        return Residuals(snapshot.problem, changed.solve((), None))
    except NotConverged:
        return None


def _misfit(residuals: Residuals | None) -> float:
    """It counts the readings that do not fit rather than their errors, so that one wild value does not decide."""
    return np.inf if residuals is None else float(np.log1p(residuals.statistic).sum())


def _fall(snapshot: PreparedSnapshot, slips: list[_Slip]) -> float:
    """By how much undoing them lowers J. It is 0 unless that is decisive, and the readings of each then agree with the
    others: one large meter that is reversed must not take its group along."""
    if (after := _residuals(snapshot, slips)) is None:
        return 0.0
    rows, readings = snapshot.problem.binding.rows, after.solution.readings
    is_contradicted = (after.rank > 0) & (abs(after.error) > abs(readings.value))
    low, high = after.detection(snapshot.false_alarm_rate).objective, 0.0
    for slip in slips:
        telling = rows.fed_by(np.flatnonzero(slip.members)) & (readings.value**2 * readings.weight > _TELLING_SIGMAS**2)
        if not telling.any() or is_contradicted[telling].mean() > _MOST_CONTRADICTED:
            return 0.0
        without = _residuals(snapshot, [one for one in slips if one is not slip])
        objective = without.detection(snapshot.false_alarm_rate).objective if without else _FALL**6 * (low + 1)
        if objective < 2 * low:  # it was no help in this snapshot
            return 0.0
        high = max(high, objective)
    return high - low if high > _FALL * low else 0.0


def _finding(plan: Plan, slip: _Slip, fall: float) -> Finding:
    """It is corrected only if no rival lies elsewhere."""
    members, is_sure = np.flatnonzero(slip.members), not any((one.members & ~slip.members).any() for one in slip.rivals)
    undone = [Correction(str(name), "multiply", slip.factor) for name in plan.index[members] if is_sure]
    about = (slip.cause, slip.element, slip.device, members, (100 * (1 / slip.factor - 1), np.nan, np.nan), "percent")
    return Finding(
        *about, Course(), float(np.sqrt(fall)), undone, [f"{one.cause} of {one.element}" for one in slip.rivals]
    )
