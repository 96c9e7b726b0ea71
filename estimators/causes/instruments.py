"""Faults of a device's clock, or of one of its instrument transformers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.causes.devices import POWER_TYPES, Devices, groups
from estimators.causes.hypothesis import Clues, Hypothesis, Remodel, SetAside, SizedHypothesis, fixed_gain
from estimators.causes.trial import Trial
from estimators.measurements.table import ANGLE_TYPES
from estimators.model import rows as code
from estimators.prepared_snapshot import PreparedSnapshot

_MOST_RATIO = 10.0  # either way. Anything beyond is a dead or broken channel rather than a wrong ratio
# Most wrong ratios lie within this, as a logarithm. But a wrong tapping can be any, so their surprise is limited.
_USUAL_RATIO_ERROR, _MOST_RATIO_SURPRISE = 0.3, 4.0
_MOST_PHASE_ERROR = np.radians(35)  # a star taken for a delta gives 30 degrees
_RARE = 4.0  # as a surprise
_ZERO_SIGMAS, _SMALL_TURN = 4.0, 1e-5


@dataclass(frozen=True, eq=False)
class Correction:
    """What some measurements should have read."""

    positions: Ints
    values: np.ndarray
    std_dev: Floats
    std_dev_across: Floats

    def applied(self, snapshot: PreparedSnapshot) -> PreparedSnapshot:
        given = snapshot.measurements
        columns = [column.copy() for column in (given.values, given.std_dev, given.std_dev_across)]
        for column, right in zip(columns, (self.values, self.std_dev, self.std_dev_across), strict=True):
            column[self.positions] = right
        return replace(snapshot, measurements=given.with_values(*columns))


def multiplied(snapshot: PreparedSnapshot, positions: Ints, factor: complex, of_current: bool) -> Correction:
    """With the voltage or the current behind these measurements multiplied. Turning it mixes P and Q, so either of
    them without the other is lost."""
    given, point = snapshot.measurements, Devices.of(snapshot.problem.binding).point[positions]
    values, along, across = given.values[positions], given.std_dev[positions].copy(), given.std_dev_across[positions]
    kinds = given.plan.measurement_type[positions].tolist()
    right = values.copy()
    for number, kind in enumerate(kinds):
        turn = np.conj(factor) if of_current and kind in POWER_TYPES else factor
        if kind in ANGLE_TYPES:
            right[number] += np.angle(turn, deg=True)
        elif kind in ("v", "i"):
            right[number] *= abs(turn)
        elif kind not in ("p", "q"):
            right[number] *= turn
        else:
            right[number] *= turn.real
            if turn.imag:
                partners = [
                    k for k, other in enumerate(kinds) if {kind, other} == {"p", "q"} and point[k] == point[number]
                ]
                if not partners:
                    right[number] = np.nan
                    continue
                partner = min(partners, key=lambda k: (given.std_dev[positions[k]], values[k].real))
                right[number] += turn.imag * values[partner] * (1 if kind == "q" else -1)
                sigmas = given.std_dev[positions[[number, partner]]]
                along[number] = np.hypot(*(sigmas * [turn.real, turn.imag])) / abs(turn)
    size = np.array([1.0 if kind in ANGLE_TYPES else abs(factor) for kind in kinds])
    return Correction(positions, right, along * size, across * size)


class FixedFault(Hypothesis):
    """One that has no size: the readings alone tell what they should have been."""

    def correction(self, snapshot: PreparedSnapshot) -> Correction:
        raise NotImplementedError

    def screened(self, trial: Trial) -> tuple[float, float]:
        right = self.correction(trial.snapshot)
        return fixed_gain(trial, trial.row_errors(right.positions, right.values)), 0.0

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        return self.correction(snapshot).applied(snapshot)


class ReversedPolarity(FixedFault):
    cause = "reversed_polarity"

    def correction(self, snapshot: PreparedSnapshot) -> Correction:
        return multiplied(snapshot, self.measurements, -1 + 0j, False)


class RatioError(SizedHypothesis):
    """Its size is the logarithm of the factor on the readings."""

    cause, unit = "ratio_error", "percent"

    def direction(self, trial: Trial) -> Floats:
        given = trial.snapshot.measurements
        is_angle = [kind in ANGLE_TYPES for kind in given.plan.measurement_type[self.measurements]]
        return trial.row_errors(self.measurements, given.values[self.measurements] * is_angle)

    def grown(self, size: float, amount: float) -> float:
        grown = size - np.log1p(-amount) if amount < 1 else np.inf
        return float(grown) if abs(grown) < np.log(_MOST_RATIO) else np.nan

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        return multiplied(snapshot, self.measurements, np.exp(-size) + 0j, False).applied(snapshot)

    def surprise(self, size: float) -> float:
        return min((size / _USUAL_RATIO_ERROR) ** 2, _MOST_RATIO_SURPRISE)

    def reported(self, size: float, trial: Trial) -> float:
        return float(100 * np.expm1(size))


@dataclass(frozen=True, eq=False)
class PhaseError(SizedHypothesis):
    """Its size is the angle by which the secondary leads."""

    of_current: bool

    cause, unit = "phase_error", "degrees"

    def direction(self, trial: Trial) -> Floats:
        right = multiplied(trial.snapshot, self.measurements, np.exp(-1j * _SMALL_TURN), self.of_current)
        return trial.row_errors(right.positions, right.values) / _SMALL_TURN

    def grown(self, size: float, amount: float) -> float:
        return size + amount if abs(size + amount) < _MOST_PHASE_ERROR else np.nan

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        return multiplied(snapshot, self.measurements, np.exp(-1j * size), self.of_current).applied(snapshot)

    def surprise(self, size: float) -> float:
        return _RARE

    def reported(self, size: float, trial: Trial) -> float:
        return float(np.degrees(size))


class ReversedQ(ReversedPolarity):
    """A device counts all reactive powers the other way."""

    def surprise(self, size: float) -> float:
        return _RARE


class DeadTransformer(SetAside):
    """A blown fuse or a shorted secondary: everything behind it reads zero."""

    cause, unit, foretells_readings = "ratio_error", "percent", True

    def surprise(self, size: float) -> float:
        return _MOST_RATIO_SURPRISE

    def reported(self, size: float, trial: Trial) -> float:
        return -100.0


class ClockError(Hypothesis):
    """Its size is the angle by which the phasors are turned. A clock that is ahead turns them back."""

    cause, unit, has_size = "gps_spoof", "microseconds", True

    def screened(self, trial: Trial) -> tuple[float, float]:
        """A turn of any size is a part across each phasor and a part along it."""
        (across, along), gain = trial.fit(self._directions(trial))
        return gain, float(np.arctan2(across, 1 - along))

    def refined(self, trial: Trial, size: float) -> tuple[float, float]:
        (across,), gain = trial.fit(self._directions(trial)[:1])
        return gain, size + float(np.arctan(across))

    def _directions(self, trial: Trial) -> Floats:
        readings, rows = trial.residuals.solution.readings, trial.binding.rows
        across = (rows.form == code.SECOND) & (readings.quantity < code.POWER)
        is_angle = readings.quantity >= code.VOLTAGE_ANGLE
        turning = np.where(across, np.roll(readings.value, 1), is_angle)
        return np.array([turning, readings.value * ~is_angle]) * rows.fed_by(self.measurements)

    def corrected(self, snapshot: PreparedSnapshot, size: float, remodel: Remodel) -> PreparedSnapshot:
        return multiplied(snapshot, self.measurements, np.exp(-1j * size), False).applied(snapshot)

    def reported(self, size: float, trial: Trial) -> float:
        return -1e6 * size / (2 * np.pi * trial.network.frequency_hz)


def in_use(trial: Trial) -> Bools:
    """The measurements that have a value and a place in the model, and are not set aside."""
    present = ~np.isnan(trial.snapshot.measurements.values) & (trial.binding.channels.leader >= 0)
    present[list(trial.snapshot.aside)] = False
    return present


def read_zero(trial: Trial, positions: Ints) -> bool:
    sized = positions[[kind not in ANGLE_TYPES for kind in trial.binding.plan.measurement_type[positions]]]
    return bool(len(sized) and (trial.sigmas_from_zero(sized) < _ZERO_SIGMAS).all())


def transformers(trial: Trial, clues: Clues) -> Iterator[tuple[str, tuple[str, str, Ints, Ints]]]:
    """Each instrument transformer behind a clue: "vt" or "ct", and the first arguments of a hypothesis on it."""
    devices, present = Devices.of(trial.binding), in_use(trial)
    for column, number in (("vt", devices.vt), ("ct", devices.ct)):
        for fed in groups(number, clues.measurements, present):
            first = devices.first(fed)
            yield column, (devices.transformer_name(first, column), devices.device_name(first), fed, devices.bus[fed])


def hypotheses(trial: Trial, clues: Clues) -> Iterator[Hypothesis]:
    devices = Devices.of(trial.binding)
    for phasors in groups(devices.device, clues.measurements, in_use(trial) & devices.is_pmu):
        name = devices.device_name(phasors[0])
        yield ClockError(name, name, phasors, devices.bus[phasors])
    for powers in groups(devices.device, clues.measurements, in_use(trial) & (devices.kind == "q")):
        if len(powers) > 1:
            name = devices.device_name(powers[0])
            yield ReversedQ(f"{name}/q", name, powers, devices.bus[powers])
    for currents in groups(devices.device, clues.measurements, in_use(trial) & ~devices.is_voltage):
        if len(set(devices.ct[currents].tolist())) > 1 and read_zero(trial, currents):
            name = devices.device_name(currents[0])
            yield DeadTransformer(f"{name}/ct", name, currents, devices.bus[currents])
    for column, about in transformers(trial, clues):
        if read_zero(trial, about[2]):
            yield DeadTransformer(*about)
        else:
            yield from (RatioError(*about), ReversedPolarity(*about), PhaseError(*about, column == "ct"))
