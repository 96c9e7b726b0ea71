"""Looks for a misunderstanding that explains a failure better than a bad meter does: a unit, a sign, a convention."""

import itertools
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.bad_data.findings import Findings
from estimators.bad_data.residuals import Residuals
from estimators.errors import NotConverged, Unobservable, some
from estimators.measurements.table import ANGLE_TYPES
from estimators.model import rows as code
from estimators.model.problem import Problem
from estimators.observability.coverage import ObservabilityAnalyser
from estimators.prepared_snapshot import PreparedSnapshot

# Trying another unit or sign costs a whole estimate. So a kind of measurement is doubted only if this share of it is
# strained, with a normalised residual above this size: a wrong unit does that, and one bad meter does not.
_WIDESPREAD, _STRAINED = 0.25, 2.0
_MOST_TRIES = 24
_FAR_ABOVE_SCHEDULE = 5.0  # times all scheduled power together
_VOLTAGE_UNIT_TOLERANCE = 0.15  # the mean of |log(V / nominal)| up to which voltages are taken to be in a unit
_prepared = WeakKeyDictionary[Problem, tuple[Problem, ObservabilityAnalyser]]()


@dataclass(frozen=True, eq=False)
class _Reading:
    """Another way to read the user's values: what it supposes, and what the user should then change."""

    supposes: str
    remedy: str
    factor: Floats | None  # on the values; None for the other reading of shunts


def explain(snapshot: PreparedSnapshot, findings: Findings, residuals: Residuals) -> list[str]:
    binding = snapshot.problem.binding
    network, rows = binding.network, binding.rows
    strained = residuals.score > _STRAINED
    strained[list(findings.bad)] = True
    if note := other_reading(snapshot, abs(rows.gather).T @ strained > 0):
        return [note]

    worst = [] if residuals.detection(snapshot.false_alarm_rate).passed else [int(residuals.score.argmax())]
    doubted = [*findings.bad, *worst, *itertools.chain(*findings.ambiguous)]
    if len(nodes := binding.row_node[doubted][rows.origin[doubted] == code.ZERO_INJECTION]):
        buses = some(network.bus_index[network.node_bus[np.unique(nodes)]])
        return [
            f"Bus {buses} has no load or generator and was taken to inject nothing, which does not fit. "
            "If it does inject, add the element, measure it, or set zero_injection."
        ]
    return []


def other_reading(snapshot: PreparedSnapshot, strained: Bools) -> str:
    """The fewest changes of reading after which all measurements fit, or "" if there are none."""
    voltage_unit = _voltage_unit(snapshot)
    choices = [[None, *options] for options in _doubts(snapshot, strained | bool(voltage_unit))]
    trials = sorted(([one for one in choice if one] for choice in itertools.product(*choices)), key=len)
    for changes in ([*voltage_unit, *trial] for trial in trials[:_MOST_TRIES]):
        if changes and _fits(snapshot, changes):
            remedies = " ".join(change.remedy for change in changes)
            return f"The measurements fit if {' and '.join(change.supposes for change in changes)}. {remedies}"
    return "".join(f"It looks as if {unit.supposes}. {unit.remedy}" for unit in voltage_unit)


def _voltage_unit(snapshot: PreparedSnapshot) -> list[_Reading]:
    """A voltage's size gives its unit away."""
    binding, size = snapshot.problem.binding, abs(snapshot.measurements.values)
    is_voltage = np.isin(binding.plan.measurement_type, ("v", "v_phasor")) & (size > 0)
    kv = binding.network.bus_kv[binding.channels.bus]
    units = {
        "pu": 1.0,
        "kV": kv,
        "V": 1e3 * kv,
        "kV to ground": kv / np.sqrt(3),
        "V to ground": 1e3 * kv / np.sqrt(3),
        "percent": 100.0,
    }
    for name, base in units.items() if is_voltage.any() else ():
        if (
            abs(np.log(size / base, where=is_voltage, out=np.zeros(len(is_voltage)))[is_voltage]).mean()
            < _VOLTAGE_UNIT_TOLERANCE
        ):
            return (
                []
                if name == "pu"
                else [_Reading(f"voltages are in {name}", "Give them in pu.", np.where(is_voltage, 1 / base, 1))]
            )
    return []


def _doubts(snapshot: PreparedSnapshot, strained: Bools) -> list[list[_Reading]]:
    """Groups of readings that exclude each other."""
    binding = snapshot.problem.binding
    plan, network = binding.plan, binding.network
    power, current, angle, voltage = (
        np.isin(plan.measurement_type, types)
        for types in (("p", "q", "s"), ("i", "i_phasor"), ANGLE_TYPES, ("v", "v_phasor"))
    )
    injection = power & (plan.element_type == "bus")
    at_shunt = injection & (network.bus_shunt[binding.channels.bus] != 0)

    def doubted(kind: Bools) -> bool:
        return bool(kind.any() and strained[kind].mean() >= _WIDESPREAD)

    doubts = []
    if (strained & at_shunt).any() or (at_shunt.any() and doubted(power)):
        other = not plan.include_shunts
        reading = "include the power of shunts and wards, as res_bus does" if other else "leave out shunts and wards"
        doubts.append([_Reading(f"bus injections {reading}", f"Read them with include_shunts={other}.", None)])
    if doubted(injection) or (injection.any() and (doubted(power) or doubted(voltage))):
        doubts.append(
            [
                _Reading(
                    "bus injections count generation as positive",
                    "Count consumption as positive.",
                    np.where(injection, -1.0, 1),
                )
            ]
        )
    if doubted(current):
        doubts.append([_Reading("currents are in A", "Give them in kA.", np.where(current, 1e-3, 1))])
    if doubted(angle):
        doubts.append([_Reading("angles are in radians", "Give them in degrees.", np.where(angle, 180 / np.pi, 1))])
    if doubted(power) or (power.any() and doubted(voltage)):
        units = {"kW and kvar": 1e-3, "W and var": 1e-6} | (
            {"per unit": network.base_mva} if network.base_mva != 1 else {}
        )
        doubts.append(
            [
                _Reading(f"powers are in {name}", "Give them in MW and Mvar.", np.where(power, mw, 1))
                for name, mw in units.items()
                if _could_be_scaled(snapshot, power, mw)
            ]
        )
    return doubts


def _could_be_scaled(snapshot: PreparedSnapshot, power: Bools, factor: float) -> bool:
    """Any powers fit once they are made tiny. So they are taken for too large only against the grid's own loads."""
    network = snapshot.problem.binding.network
    scheduled_mva = abs(network.schedule.by_attachment).sum() * network.base_mva
    largest = np.nanmax(abs(snapshot.measurements.values[power]), initial=0)
    return factor > 1 or not scheduled_mva or largest > _FAR_ABOVE_SCHEDULE * scheduled_mva


def _with_other_shunt_reading(snapshot: PreparedSnapshot) -> tuple[Problem, ObservabilityAnalyser]:
    """Preparing it costs as much as tens of estimates, and every snapshot with bad data can ask for it."""
    problem, method = snapshot.problem, snapshot.method
    if problem not in _prepared:
        binding = problem.binding
        plan = replace(binding.plan, include_shunts=not binding.plan.include_shunts)
        other = method.problem_of(binding.network, plan, method.options, code.PSEUDO in binding.rows.origin)
        _prepared[problem] = other, ObservabilityAnalyser(other.binding)
    return _prepared[problem]


def _fits(snapshot: PreparedSnapshot, changes: list[_Reading]) -> bool:
    given = snapshot.measurements
    factor = np.prod([np.ones(len(given)), *(change.factor for change in changes if change.factor is not None)], axis=0)
    measurements = given.with_values(
        given.values * factor, given.std_dev * abs(factor), given.std_dev_across * abs(factor)
    )
    problem, analyser = snapshot.problem, snapshot.analyser
    if any(change.factor is None for change in changes):
        measurements = measurements.with_other_shunt_reading()
        problem, analyser = _with_other_shunt_reading(snapshot)
    method = type(snapshot.method)(problem, snapshot.method.options)
    other = replace(snapshot, problem=problem, method=method, analyser=analyser, measurements=measurements)
    try:
        residuals = Residuals(problem, other.solve((), None))
        test = residuals.detection(snapshot.false_alarm_rate)
        return not residuals.weights_capped and test.passed and test.degrees_of_freedom > 0
    except (NotConverged, Unobservable):
        return False
