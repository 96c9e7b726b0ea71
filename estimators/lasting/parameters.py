"""Everything that can be lastingly wrong, numbered once for a plan. Each is one column of the sensitivity matrix A."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from estimators.arrays import Floats, Ints
from estimators.causes.devices import Devices
from estimators.errors import InvalidInput
from estimators.model.binding import Binding

USUAL_CLASS = 0.5
# IEC 61869: the phase limit of each class, in minutes. Its ratio limit, in percent, is the class itself.
_CLASSES = (0, 0.1, 0.2, 0.5, 1, 6)
_PHASE_MINUTES = {"vt": (0, 5, 10, 20, 40, 240), "ct": (0, 5, 10, 30, 60, 360)}
_CLOCK_LIMIT_S = 1e-6  # of a locked clock


class Kind(IntEnum):
    """Ratios are shares and phases are radians. An offset is in its measurement's unit, and a tap in steps."""

    VT_RATIO = 0
    VT_PHASE = 1
    CT_RATIO = 2
    CT_PHASE = 3
    CLOCK = 4
    OFFSET = 5
    GAIN = 6  # of one measurement alone, as from a wrong scale
    IMPEDANCE = 7  # the share by which the true series admittance exceeds the model's
    CHARGING = 8
    RESISTANCE = 9  # a line's true one less the model's, as a share of its impedance
    TAP = 10
    # These are never blamed. The first two are second-order parts of a large error, and the last is a phasor's offset.
    CLOCK_CURVATURE = 11
    TAP_CURVATURE = 12
    PHASOR_OFFSET = 13


# How much rarer than a transformer's ratio error each fault is, as -2 ln of the odds.
SURPRISE = {
    Kind.VT_RATIO: 0.0,
    Kind.CT_RATIO: 0.0,
    Kind.CLOCK: 0.0,
    Kind.TAP: 1.0,
    Kind.VT_PHASE: 2.0,
    Kind.CT_PHASE: 2.0,
    Kind.IMPEDANCE: 2.0,
    Kind.OFFSET: 3.0,
    Kind.GAIN: 5.0,
    Kind.CHARGING: 6.0,
    Kind.RESISTANCE: 6.0,
}
# Charging is as uncertain as an impedance, and a resistance is about a third of one.
_MODEL_SHARES = {Kind.IMPEDANCE: 1.0, Kind.CHARGING: 1.0, Kind.RESISTANCE: 0.4}


class Parameters:
    """A parameter's number is its kind's start plus its member: a transformer, device, measurement or branch."""

    def __init__(self, binding: Binding, vt_class: Floats, ct_class: Floats) -> None:
        self.plan, self.network, self.devices = binding.plan, binding.network, Devices.of(binding)
        self.branches = list(self.network.branch_ends)
        devices, count, branches = self.devices, len(self.plan.index), len(self.branches)
        self._clock = np.where(devices.is_pmu, devices.device, -1)
        sizes = [count] * 7 + [branches] * 4 + [count, branches, 2 * count]
        self._start = np.cumsum([0, *sizes])
        self.kind = np.repeat(np.arange(len(Kind)), sizes)
        self.surprise = np.array([SURPRISE.get(kind, np.inf) for kind in Kind])[self.kind]

        self.limit = np.zeros(len(self))  # of a sound one's error, which is spread evenly within it
        for name, number, accuracy in (("vt", devices.vt, vt_class), ("ct", devices.ct, ct_class)):
            if accuracy.shape not in ((), (count,)):
                raise InvalidInput(f"{name}_class has shape {accuracy.shape}, but there are {count} measurements")
            accuracy, ratio = np.broadcast_to(accuracy, count)[number >= 0], Kind[f"{name.upper()}_RATIO"]
            phase = np.radians(np.interp(accuracy, _CLASSES, _PHASE_MINUTES[name]) / 60)
            np.maximum.at(self.limit, self.number(ratio, number[number >= 0]), accuracy / 100)
            np.maximum.at(self.limit, self.number(Kind(ratio + 1), number[number >= 0]), phase)
        self.limit[self.kind == Kind.CLOCK] = 2 * np.pi * self.network.frequency_hz * _CLOCK_LIMIT_S

    def sound_sigmas(self, model_error: float) -> Floats:
        """Of the errors that are no fault, if all impedances are off by a share of about `model_error`."""
        shares = np.array([_MODEL_SHARES.get(kind, 0.0) for kind in Kind])
        return np.asarray(self.limit / np.sqrt(3) + model_error * shares[self.kind])

    def __len__(self) -> int:
        return len(self.kind)

    def number(self, kind: Kind, member: Ints) -> Ints:
        return np.asarray(self._start[kind] + member)

    def split(self, parameter: int) -> tuple[Kind, int]:
        kind = Kind(self.kind[parameter])
        return kind, int(parameter - self._start[kind])

    def member_of(self, kind: Kind) -> Ints:
        """By measurement: the member of this kind that it comes through, or -1."""
        if kind <= Kind.CT_PHASE:
            return self.devices.vt if kind <= Kind.VT_PHASE else self.devices.ct
        if kind in (Kind.CLOCK, Kind.CLOCK_CURVATURE):
            return self._clock
        return np.arange(len(self._clock)) if kind <= Kind.GAIN else np.full(len(self._clock), -1)

    def measurements(self, parameter: int) -> Ints:
        """The positions of those that it corrupts."""
        kind, member = self.split(parameter)
        return np.flatnonzero(self.member_of(kind) == member)

    def buses(self, parameter: int) -> Ints:
        """Where it lies."""
        kind, member = self.split(parameter)
        if kind >= Kind.IMPEDANCE:
            return np.unique(self.network.ends.bus[self.network.branch_ends[self.branches[member]]])
        return np.unique(self.devices.bus[self.measurements(parameter)])

    def tap_share(self, branch: int) -> float:
        """By what share one step changes this branch's ratio."""
        ratios = self.network.ratios
        changer = np.isin(ratios.end, self.network.branch_ends[self.branches[branch]])
        return float((ratios.step / ratios.ratio)[changer].sum())

    def curvature(self, parameter: int) -> int | None:
        """The parameter along which a large error of this one bends: a turn by x also scales by cos x."""
        kind, member = self.split(parameter)
        along = {
            Kind.VT_PHASE: Kind.VT_RATIO,
            Kind.CT_PHASE: Kind.CT_RATIO,
            Kind.CLOCK: Kind.CLOCK_CURVATURE,
            Kind.IMPEDANCE: Kind.RESISTANCE,
            Kind.TAP: Kind.TAP_CURVATURE,
        }
        return int(self._start[along[kind]]) + member if kind in along else None


def accuracy_classes(name: str, given: ArrayLike) -> Floats:
    try:
        classes = np.array(given, float)
    except (TypeError, ValueError):
        classes = np.array(-1.0)
    if ((classes < 0) | (classes > _CLASSES[-1])).any():
        raise InvalidInput(
            f"{name} must be a class from 0 to {_CLASSES[-1]}, or one for each measurement, not {given!r}"
        )
    return np.where(np.isnan(classes), USUAL_CLASS, classes)
