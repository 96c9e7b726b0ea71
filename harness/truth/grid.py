"""The grid over time, as devices and the recorder see it."""

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from devices.grid import Complexes, Floats, Ints, Jump
from devices.timebase import NEVER, SECOND
from estimators.errors import some
from harness.grid.layout import Layout
from harness.truth.balance import require_balance, require_numbers
from harness.truth.generators import describe
from harness.truth.motion import LoadMotion, Rotation
from harness.truth.power_flow import Solver
from harness.truth.quasi_static import QuasiStatic
from harness.truth.segment import Incident, Segment
from harness.truth.shunt_fault import ShuntFault
from harness.truth.start import solved_start
from harness.truth.swing import Swing


@dataclass(frozen=True, eq=False)
class _Switching:
    jump: Jump
    states: Floats
    indicated: Floats


class TrueGrid:
    """Implements `devices.grid.Grid`. It works ahead a segment at a time, up to `horizon_ns`, and remembers `memory_ns`
    of the past."""

    def __init__(
        self,
        net: Any,
        layout: Layout,
        load: LoadMotion,
        rotation: Rotation,
        machines: dict[str, dict[str, Any]],
        swings: bool,
        solver: Solver,
    ) -> None:
        self._net, self.layout, self.load, self.swings, self.solver = net, layout, load, swings, solver
        self.nominal_hz, self._rotation = rotation.nominal_hz, rotation
        load.apply(0)
        flow, self.initial, self.machines = solved_start(net, layout, solver, machines)
        self.beyond_limits = describe(flow.exceeded_limits())  # at the start; later ones are incidents
        self._engine: Swing | QuasiStatic = (
            Swing(net, layout, load, self.initial, self.machines, self.nominal_hz)
            if swings
            else QuasiStatic(net, layout, load, flow, self.initial, self.machines)
        )
        self.faults: list[ShuntFault] = []
        self.inverted_indicators: list[int] = []
        self.indicator_errors: list[tuple[int, float]] = []  # a tap's status point, and what its indicator adds
        self.incidents: list[Incident] = []  # the last can lie ahead, and an event can undo them
        self.memory_ns, self.horizon_ns = 0, NEVER
        self.on_switching: list[Callable[[], None]] = []
        self.on_history: list[Callable[[Segment, int], None]] = []  # get each segment that is past, and when it ended
        self._stuck: dict[int, float] = {}
        states = layout.read_states(net)
        self._switchings, self._switched_ns = [_Switching(Jump(-NEVER), states, states)], [-NEVER]
        self._bus_points = np.arange(layout.buses)
        self._segments: list[Segment] = []
        self._starts_ns: list[int] = []

    @property
    def net(self) -> Any:
        """With the load of the latest power flow."""
        self.load.write()
        return self._net

    # What devices see.

    def phasors(self, points: Ints, time_ns: int | Ints) -> Complexes:
        if not isinstance(time_ns, np.ndarray):
            return self._at(int(time_ns), points)
        found = np.empty(len(points), complex)
        for segment, within in self._spread(time_ns):
            found[within] = segment.phasors(time_ns[within], points[within], self._rotation.turning(segment.start_ns))
        return found

    def history(self, points: Ints, times_ns: Ints) -> Complexes:
        return self._course(points, times_ns, False)[:, 1]

    def sequences(self, points: Ints, times_ns: Ints) -> Complexes:
        return self._course(points, times_ns, True).transpose(1, 0, 2)

    def jumps(self, from_ns: int, until_ns: int) -> list[Jump]:
        first, last = (bisect.bisect_right(self._switched_ns, max(time, 0)) for time in (from_ns, until_ns))
        return [switching.jump for switching in self._switchings[first:last]]

    def frequency_hz(self, points: Ints, time_ns: int) -> Floats:
        """Of the system, and in a swing of each point: how fast its angle moves between jumps."""
        frequency = np.full(len(points), self._rotation.motion(time_ns)[0])
        if self.swings:
            segment = self._segment(time_ns)
            knot, signals = segment.place(np.array(time_ns))[0], segment.signals
            steps_per_s = (len(signals) - 1) * SECOND / (segment.end_ns - segment.start_ns)
            frequency += np.angle(signals[knot + 1, points] * signals[knot, points].conj()) * steps_per_s / (2 * np.pi)
        return frequency

    def system_motion(self, time_ns: int) -> tuple[float, float]:
        return self._rotation.motion(time_ns)

    def indications(self, status_points: Ints, time_ns: int) -> Floats:
        return self._switching(time_ns).indicated[status_points]

    # What the recorder sees.

    def voltages(self, time_ns: int) -> Complexes:
        """Every bus's; zero where dead."""
        return self._at(time_ns, self._bus_points)

    @property
    def known_until_ns(self) -> int:
        """The last instant that is worked out already; -1 before any. Reading no further cannot change the run."""
        return self._segments[-1].end_ns - 1 if self._segments else -1

    def states_at(self, time_ns: int) -> Floats:
        return self._switching(time_ns).states

    def feeds(self, fault: ShuntFault, time_ns: int) -> bool:
        """A fault that relays have cut off stays among `faults`, for a breaker that closes onto it."""
        layout, ends = self.layout, self.layout.ends
        if fault.table == "line":
            points = 2 * layout.buses + np.flatnonzero((ends.element_type == "line") & (ends.element == fault.element))
        else:
            points = np.flatnonzero(layout.whole_buses[layout.whole_bus] == fault.element)
        return bool(self._at(time_ns, points).any())

    def machine_states(self, time_ns: int) -> Floats:
        """(quantities, machines), as `swing` numbers them."""
        return self._segment(time_ns).machine_states(time_ns)

    def close_history(self, end_ns: int) -> None:
        """The run has ended, so what is still remembered is past too."""
        self._hand_over(bisect.bisect_left(self._starts_ns, end_ns), end_ns)

    # What the switchgear does.

    def stick_indicator(self, status_point: int) -> None:
        """From now on devices read what it shows now."""
        self._stuck[status_point] = self._switchings[-1].indicated[status_point]

    def free_indicator(self, status_point: int) -> None:
        self._stuck.pop(status_point, None)

    def change(self, time_ns: int, alterations: list[Callable[[], None]]) -> None:
        """Alter the net, its load or its faults at one instant. Raises `PowerFlowFailed` if it does not bear that."""
        before, faults = self._segment(time_ns - (time_ns not in self._starts_ns)), list(self.faults)
        self.load.write()
        for alter in alterations:
            alter()
        kept = bisect.bisect_left(self._starts_ns, time_ns)
        self.incidents = [incident for incident in self.incidents if incident.time_ns <= time_ns]
        self.incidents += self._engine.restart(time_ns, before, list(self.faults))
        segment = self._next_segment(time_ns)
        require_numbers(self.layout, segment.signals[0])
        if isinstance(self._engine, Swing) and not self.faults:  # a power flow has checked itself
            unmetered = self._engine.unmetered_power(segment.signals[0, : self.layout.buses])
            require_balance(self.net, self.layout, segment.signals[0], unmetered)
        self._segments[kept:], self._starts_ns[kept:] = [segment], [time_ns]
        buses = slice(self.layout.buses)
        if (lost := (before.signals[0, buses] != 0) & (segment.signals[0, buses] == 0)).any():
            self.incidents.append(Incident(time_ns, "supply_lost", f"bus {some(self.layout.bus_index[lost])} is dead"))

        states = self.layout.read_states(self.net)
        indicated = states.copy()
        indicated[self.inverted_indicators] = 1 - states[self.inverted_indicators]
        for status_point, error in self.indicator_errors:
            indicated[status_point] += error
        indicated[list(self._stuck)] = list(self._stuck.values())
        begins = any(fault not in faults for fault in self.faults)
        self._switchings.append(_Switching(Jump(time_ns, segment.offset_decay_s * begins), states, indicated))
        self._switched_ns.append(time_ns or -NEVER)  # what happens at time 0 has always been so
        for notify in self.on_switching:
            notify()

    def _switching(self, time_ns: int) -> _Switching:
        return self._switchings[bisect.bisect_right(self._switched_ns, time_ns) - 1]

    def _at(self, time_ns: int, points: Ints) -> Complexes:
        segment = self._segment(time_ns)  # which lies within one step of the frequency
        return segment.phasors(np.array([time_ns]), points, self._rotation.turning(segment.start_ns))

    def _course(self, points: Ints, times_ns: Ints, unbalanced: bool) -> Complexes:
        """(times, sequences, points)."""
        found = np.zeros((len(times_ns), 2 + unbalanced, len(points)), complex)
        for segment, within in self._spread(times_ns):
            knot, share = segment.place(times_ns[within])
            before, after = segment.signals[knot[:, None], points], segment.signals[knot[:, None] + 1, points]
            found[within, 1] = before + share[:, None] * (after - before)
            if unbalanced and segment.unbalance is not None:
                before, after = segment.unbalance[knot][..., points], segment.unbalance[knot + 1][..., points]
                found[within, ::2] = before + share[:, None, None] * (after - before)
        return found * self._rotation.turn(times_ns)[:, None, None]

    def _spread(self, times_ns: Ints) -> Iterator[tuple[Segment, Any]]:
        """Each segment that holds some of these times, and which those are."""
        if (last := self._segment(int(times_ns.max()))) is self._segment(int(times_ns.min())):
            yield last, slice(None)
            return
        which = np.searchsorted(self._starts_ns, np.maximum(times_ns, 0), "right") - 1
        for number in np.unique(which).tolist():
            yield self._segments[number], which == number

    def _segment(self, time_ns: int) -> Segment:
        while not self._segments or time_ns >= self._segments[-1].end_ns:
            start_ns = self._segments[-1].end_ns if self._segments else 0
            self._segments.append(self._next_segment(start_ns))
            self._starts_ns.append(start_ns)
            forgotten = max(bisect.bisect_left(self._starts_ns, start_ns - self.memory_ns) - 1, 0)
            self._hand_over(forgotten, NEVER)
            del self._segments[:forgotten], self._starts_ns[:forgotten]
            self._rotation.forget(self._starts_ns[0])
        if (number := bisect.bisect_right(self._starts_ns, max(time_ns, 0))) == 0:
            raise LookupError(f"the truth at {time_ns} ns is forgotten")
        return self._segments[number - 1]

    def _hand_over(self, count: int, end_ns: int) -> None:
        for segment, next_ns in zip(self._segments[:count], [*self._starts_ns[1 : count + 1], NEVER], strict=False):
            for take in self.on_history:
                take(segment, min(next_ns, segment.end_ns, end_ns))

    def _next_segment(self, start_ns: int) -> Segment:
        step_ns, is_over = self.load.step_ns, start_ns >= self.horizon_ns
        end_ns = min(
            (start_ns // step_ns + 1) * step_ns,
            start_ns + self._engine.longest_ns,
            NEVER if is_over else self.horizon_ns,
        )
        segment, incidents = self._engine.segment(start_ns, end_ns, is_over)
        if incidents:
            known = {incident.detail for incident in self.incidents}
            self.incidents += [incident for incident in incidents if incident.detail not in known]
        return segment
