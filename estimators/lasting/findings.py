"""Puts a fitted fault into the user's words and units, with what undoes it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from estimators.arrays import Ints
from estimators.causes.devices import POWER_TYPES
from estimators.lasting.corrections import Correction
from estimators.lasting.courses import Course
from estimators.lasting.evidence import Evidence, Fault, Fit
from estimators.lasting.parameters import Kind, Parameters
from estimators.lasting.slopes import partners
from estimators.measurements.table import ANGLE_TYPES

INTERVAL_SIGMAS = float(special.ndtri(0.975))
UNITS = {"v": "pu", "v_phasor": "pu", "p": "MW", "q": "Mvar", "s": "MVA", "i": "kA", "i_phasor": "kA"}
UNITS |= dict.fromkeys(ANGLE_TYPES, "degrees")
OPEN, CLOSED = 0.0, 1.0  # the size of a wrong status is the true one
_LEAST_VARIANCE = 0.01  # as a share: the rest of a difference of two variances is not to be trusted
_REVERSED_WITHIN = 0.1  # of a factor of -1, or twice its uncertainty if that is more
_LEAST_FACTOR = 0.1  # a channel that reads less is dead, and cannot be scaled back


@dataclass(eq=False)
class Finding:
    cause: str
    element: str
    device: str
    measurements: Ints
    sizes: tuple[float, float, float]  # the best, and the ends of its interval
    unit: str
    course: Course
    score: float
    corrections: list[Correction]
    alternatives: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        return f"{self.cause} of {self.element}"


def describe(evidence: Evidence, fit: Fit, fault: Fault, score: float, spread: float) -> Finding:
    """`fit` includes the fault. An error that was there throughout is its transformer's whole error, so the spread of
    the class is no part of its uncertainty."""
    parameters, course = evidence.parameters, fault.course
    kind, member = parameters.split(fault.parameter)
    at = fit.columns.index((fault.parameter, course))
    size, variance = float(fit.sizes[at]), float(fit.covariance[at, at])
    if course == Course():
        variance = max(variance - evidence.system.prior_sigma[fault.parameter] ** 2, _LEAST_VARIANCE * variance)
    by_readings = all(period.layout.slopes.goes_by_readings(fault.parameter) for period in evidence.periods)
    if fault.is_large and kind in (Kind.VT_PHASE, Kind.CT_PHASE, Kind.CLOCK):
        along = fit.size(parameters.curvature(fault.parameter), course)
        size = float(np.arctan2(size, 1 - along if by_readings else 1 + along))
    elif by_readings and kind in (Kind.VT_RATIO, Kind.CT_RATIO, Kind.GAIN):  # a share of the reading, not of the truth
        size, variance = size / (1 - size), variance / (1 - size) ** 4
    fed, margin = parameters.measurements(fault.parameter), INTERVAL_SIGMAS * spread * np.sqrt(variance)
    if kind >= Kind.IMPEDANCE:
        element, device = "{}/{}".format(*parameters.branches[member]), ""
        cause, unit, reported, corrections = _of_branch(parameters, kind, member, element, size)
    else:
        element, device = _names(parameters, kind, fed)
        cause, unit, reported, corrections = _of_instrument(parameters, kind, fed, size, margin, course)
    low, high = sorted([reported(size - margin), reported(size + margin)])
    return Finding(cause, element, device, fed, (reported(size), low, high), unit, course, score, corrections)


def is_open(kind: Kind, size: float) -> bool:
    """A branch that conducts next to nothing is out of service, and the model has not been told."""
    return kind == Kind.IMPEDANCE and abs(1 + size) <= _LEAST_FACTOR


_Described = tuple[str, str, Callable[[float], float], list[Correction]]


def _names(parameters: Parameters, kind: Kind, fed: Ints) -> tuple[str, str]:
    devices = parameters.devices
    device = devices.device_name(first := devices.first(fed))
    if kind <= Kind.CT_PHASE:
        return devices.transformer_name(first, "vt" if kind <= Kind.VT_PHASE else "ct"), device
    return device if kind == Kind.CLOCK else str(parameters.plan.index[first]), device


def _of_instrument(
    parameters: Parameters, kind: Kind, fed: Ints, size: float, margin: float, course: Course
) -> _Described:
    index, types = parameters.plan.index, parameters.plan.measurement_type
    if kind == Kind.OFFSET:
        undone = [Correction(str(index[fed[0]]), "add", -size)]
        return "drift" if course.drifts else "offset", UNITS[types[fed[0]]], float, undone
    if kind in (Kind.VT_RATIO, Kind.CT_RATIO, Kind.GAIN):
        scaled = [str(index[one]) for one in fed if types[one] not in ANGLE_TYPES]
        if abs(1 + size) < _LEAST_FACTOR:
            undone = [Correction(str(index[one]), "ignore", np.nan) for one in fed]
        elif size < -1 and abs(2 + size) < max(_REVERSED_WITHIN, 2 * margin):
            undone = [
                Correction(
                    str(index[one]), *(("turn_degree", 180.0) if types[one] in ANGLE_TYPES else ("multiply", -1.0))
                )
                for one in fed
                if types[one] not in ("v", "i")
            ]
            return "reversed_polarity", "percent", lambda share: 100 * share, undone
        else:
            undone = [Correction(name, "multiply", 1 / (1 + size)) for name in scaled]
        return "ratio_error", "percent", lambda share: 100 * share, undone

    undone, partner = [], partners(parameters)
    for one in (one for one in fed if types[one] not in ("v", "i")):
        back = float(np.degrees(size if kind == Kind.CT_PHASE and types[one] in POWER_TYPES else -size))
        if types[one] not in ("p", "q"):
            undone.append(Correction(str(index[one]), "turn_degree", back))
        elif partner[one] >= 0:
            undone.append(Correction(str(index[one]), "turn_degree", back, str(index[partner[one]])))
    if kind == Kind.CLOCK:  # a clock that is ahead turns its phasors back
        per_radian = -1e6 / (2 * np.pi * parameters.network.frequency_hz)
        return "gps_spoof", "microseconds", lambda angle: per_radian * angle, undone
    return "phase_error", "degrees", lambda angle: float(np.degrees(angle)), undone


def _of_branch(parameters: Parameters, kind: Kind, member: int, element: str, size: float) -> _Described:
    network, (table, label) = parameters.network, parameters.branches[member]
    if is_open(kind, size):
        return "wrong_status", "closed", lambda _: OPEN, []
    if kind == Kind.IMPEDANCE:
        undone = [Correction(element, "multiply_impedance", 1 / (1 + size))] if 1 + size > 0 else []
        return "parameter_error", "percent", lambda share: 100 * share, undone
    if kind == Kind.CHARGING:
        stated = float(network.source[table].at[label, "c_nf_per_km"])
        undone = [Correction(element, "multiply_charging", max(1 + size, 0.0))]
        return "parameter_error", "c_nf_per_km", lambda share: -stated * share, undone
    if kind == Kind.RESISTANCE:
        ohm_per_km = float(np.hypot(*network.source[table].loc[label, ["r_ohm_per_km", "x_ohm_per_km"]]))
        undone = [Correction(element, "add_r_ohm_per_km", size * ohm_per_km)]
        return "parameter_error", "r_ohm_per_km", lambda share: -ohm_per_km * share, undone
    share = parameters.tap_share(member)

    def steps(linear: float) -> float:
        """The currents are linear in the ratio's inverse."""
        return linear / (1 - linear * share)

    return "wrong_tap", "steps", steps, [Correction(element, "add_tap_steps", steps(size))]
