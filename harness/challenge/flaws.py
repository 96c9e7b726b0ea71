"""The flawed estimators. Each is the scenario's own with one thing wrong, so each must be caught for that one thing."""

import functools
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from devices.grid import TO_PHASES, TO_SEQUENCES, Complexes, Ints
from devices.timebase import SECOND
from estimators import Network
from estimators.results.workings import Flag
from harness.centre.flow_model import FlowModel
from harness.centre.inputs import Attempt
from harness.centre.output import NOTHING, NoEstimate, Output
from harness.centre.task import LibraryTask, Task
from harness.grid.building import Grid

# Each size is one that no user of an estimate would put up with.
_LAG_NS, _BIAS, _ANGLE_FACTOR, _BUS_ERROR = 2 * SECOND, 1.02, 1.1, 1.05
_NOW_AND_THEN = 3  # every third estimate, from the second on
_FLAGS_ALL_EVERY_NS = SECOND // 4  # and whenever an alarm comes or goes: every frame of a stream would take minutes
_GAVE_UP = NoEstimate("not_converged", "no convergence: it gives up")


class Flaw:
    """Its docstring completes "an estimator that". It is made anew for each estimator and run."""

    name: str

    def __init__(self, task: Task, grid: Grid) -> None:
        self._task, self._grid, self._count = task, grid, 0

    def answer(self, attempt: Attempt) -> Output | NoEstimate:
        """In place of the good estimator's. Where that has none, neither has this."""
        if not isinstance(attempt.output, Output):
            return attempt.output
        self._count += 1
        return self._mutated(attempt.output, attempt)

    def _mutated(self, good: Output, attempt: Attempt) -> Output | NoEstimate:
        raise NotImplementedError

    @property
    def _is_its_turn(self) -> bool:
        return self._count % _NOW_AND_THEN == 2


class VoltageFlaw(Flaw):
    """It raises the right alarms, and covers the same buses."""

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        voltage = self._voltage(good, attempt)
        voltage = np.where(np.isnan(good.voltage) | np.isnan(voltage), good.voltage, voltage)
        return replace(good, voltage=voltage, bus_columns=None)

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        raise NotImplementedError


class Blind(VoltageFlaw):
    """reads no measurement, and returns the power flow of the schedule"""

    name = "blind"

    def __init__(self, task: Task, grid: Grid) -> None:
        super().__init__(task, grid)
        self._scheduled = functools.lru_cache(maxsize=4)(
            lambda model: model.at_buses(FlowModel(model).scheduled_voltage())
        )

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        voltage = self._scheduled(good.network)  # it is given the clock's angle, to make it harder to catch
        return voltage * np.exp(1j * np.angle(np.nansum(good.voltage * voltage.conj())))


class Frozen(VoltageFlaw):
    """repeats its first voltages for ever"""

    name = "frozen"

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        if self._count == 1:
            self._first = good.voltage
        self._first = np.where(np.isnan(self._first), good.voltage, self._first)
        return self._first


class Lagging(VoltageFlaw):
    """gives the voltages of two seconds ago as the present ones"""

    name = "lagging"

    def __init__(self, task: Task, grid: Grid) -> None:
        super().__init__(task, grid)
        self._earlier: deque[tuple[int, Complexes]] = deque()

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        self._earlier.append((attempt.time_ns, good.voltage))
        while len(self._earlier) > 1 and self._earlier[1][0] <= attempt.time_ns - _LAG_NS:
            self._earlier.popleft()
        return self._earlier[0][1]


class Biased(VoltageFlaw):
    """has every magnitude 2 % high"""

    name = "biased"

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        return _BIAS * good.voltage


class WrongAngles(VoltageFlaw):
    """has every angle 10 % too far from the slack's"""

    name = "wrong_angles"

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        loaded = good.voltage * np.exp(-1j * good.network.at_buses(good.network.node_angle))  # less the phase shifts
        reference = loaded[good.network.node_bus[good.network.island_slack[0]]]
        reference = np.nansum(loaded) if np.isnan(reference) else reference
        return good.voltage * np.exp(1j * (_ANGLE_FACTOR - 1) * np.angle(loaded * np.conj(reference)))


class OneBusWrong(VoltageFlaw):
    """is 5 % off at a single bus"""

    name = "one_bus_wrong"

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        voltage = good.voltage.copy()
        voltage[np.flatnonzero(~np.isnan(voltage))[-1:]] *= _BUS_ERROR
        return voltage


class Balanced(VoltageFlaw):
    """takes the three phases for balanced"""

    name = "balanced"

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        voltage = good.voltage.copy()
        if good.network.phases:
            triples = good.network.phases.complete[1]
            voltage[triples] = np.outer(voltage[triples] @ TO_SEQUENCES[1], TO_PHASES[:, 1])
        return voltage


class UsesBadData(VoltageFlaw):
    """flags bad data, and uses it all the same"""

    name = "uses_bad_data"

    @functools.cached_property
    def _plain(self) -> LibraryTask:
        task = self._task
        options: dict[str, Any] = {"taps": task.taps} if task.taps else {}
        return LibraryTask(task.name, task.section, task.inputs, self._grid.network, options)

    def _voltage(self, good: Output, attempt: Attempt) -> Complexes:
        network = attempt.epoch.network_at(attempt.time_ns)
        if not (len(good.bad) or good.diagnoses) or not isinstance(network, Network):
            return good.voltage
        plain = self._plain.estimate(network, attempt.measurements, attempt.time_ns)
        return plain.voltage if isinstance(plain, Output) else good.voltage


class DeafToTopology(Flaw):
    """ignores the reports of breakers and taps"""

    name = "deaf_to_topology"

    def __init__(self, task: Task, grid: Grid) -> None:
        super().__init__(task, grid)
        self._first_states = grid.layout.read_states(grid.network.source)
        options = task.options if isinstance(task, LibraryTask) else {}
        self._deaf = LibraryTask(task.name, task.section, task.inputs, grid.network, options)
        self._deaf.lists_critical = task.lists_critical

    def _mutated(self, good: Output, attempt: Attempt) -> Output | NoEstimate:
        if np.array_equal(attempt.epoch.states, self._first_states):
            return good
        return self._deaf.estimate(self._grid.network, attempt.measurements, attempt.time_ns)


class BelievesTaps(Flaw):
    """gives the reported tap positions as its estimates of them"""

    name = "believes_taps"

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        taps = good.taps
        return replace(good, taps=lambda: taps().assign(tap_pos=lambda rows: rows.reported_tap_pos)) if taps else good


class NeverFlagging(Flaw):
    """raises no alarm, and flags nothing"""

    name = "never_flagging"

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        return _flagging(replace(good, consistent=True), NOTHING)


class FlaggingEverything(Flaw):
    """flags every measurement"""

    name = "flagging_everything"
    _next_ns, _had_alarm = 0, False

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        if attempt.time_ns < self._next_ns and good.alarm == self._had_alarm:
            return good
        self._next_ns, self._had_alarm = attempt.time_ns + _FLAGS_ALL_EVERY_NS, good.alarm
        return _flagging(good, np.flatnonzero(~np.isnan(attempt.measurements.values)))


class FlaggingTheNeighbour(Flaw):
    """flags the measurement beside the bad one"""

    name = "flagging_the_neighbour"

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        if not len(good.bad) or not len(others := _unflagged(good, attempt)):
            return good
        return _flagging(good, np.unique(others[np.minimum(np.searchsorted(others, good.bad), len(others) - 1)]))


class CryingWolf(Flaw):
    """flags a good measurement in every third estimate"""

    name = "crying_wolf"

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        if not self._is_its_turn or good.diagnoses or not len(others := _unflagged(good, attempt)):
            return good
        return _flagging(good, np.union1d(good.bad, others[self._count % len(others)]))


class WrongCause(Flaw):
    """finds the faulty device or element, and names the wrong cause"""

    name = "wrong_cause"

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        other = {"gross_error": "gross_error", "ratio_error": "reversed_polarity"}  # a bad value has no named cause
        return replace(
            good,
            diagnoses=[replace(one, cause=other.get(one.cause, "ratio_error"), rivals=()) for one in good.diagnoses],
        )


class Partial(Flaw):
    """leaves out a tenth of the buses"""

    name = "partial"

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        voltage, known = good.voltage.copy(), np.flatnonzero(~np.isnan(good.voltage))
        voltage[known[-(len(known) // 10 or 1) :]] = np.nan
        return replace(good, voltage=voltage, bus_columns=None)


class GivingUp(Flaw):
    """gives up on every third snapshot"""

    name = "giving_up"

    def _mutated(self, good: Output, attempt: Attempt) -> Output | NoEstimate:
        return _GAVE_UP if self._is_its_turn else good


class Guessing(Flaw):
    """makes up 1 pu for the buses that are dead or unobservable"""

    name = "guessing"

    def _mutated(self, good: Output, attempt: Attempt) -> Output:
        if not np.isnan(good.voltage).any():
            return good
        observed = replace(good.observed, unobservable=[])
        return replace(
            good, voltage=np.where(np.isnan(good.voltage), 1, good.voltage), observed=observed, bus_columns=None
        )


def _unflagged(good: Output, attempt: Attempt) -> Ints:
    return np.setdiff1d(np.flatnonzero(~np.isnan(attempt.measurements.values)), good.bad)


def _flagging(good: Output, bad: Ints) -> Output:
    """With these as its only findings."""
    flags = [Flag(bad[number : number + 1], "bad") for number in range(len(bad))]
    return replace(good, bad=bad, suspects=bad, flags=flags, diagnoses=(), used=good.used + len(good.bad) - len(bad))


FLAWS: tuple[type[Flaw], ...] = (
    Blind,
    Frozen,
    Lagging,
    Biased,
    WrongAngles,
    OneBusWrong,
    Balanced,
    UsesBadData,
    DeafToTopology,
    BelievesTaps,
    NeverFlagging,
    FlaggingEverything,
    FlaggingTheNeighbour,
    CryingWolf,
    WrongCause,
    Partial,
    GivingUp,
    Guessing,
)
