"""The grid over time: a power flow at each load step and each event, and straight lines between, never across one."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from devices.grid import Complexes, Floats, Ints
from devices.timebase import NEVER, SECOND
from harness.truth.layout import Layout
from harness.truth.motion import LoadMotion, Walk
from harness.truth.power_flow import PowerFlow


@dataclass(frozen=True, eq=False)
class _Segment:
    """Valid from its start to the next one's. An event can cut it short of `end_ns`."""

    start_ns: int
    end_ns: int
    signals: Complexes
    change: Complexes
    turns: float  # by which the system has run ahead of nominal frequency
    deviation_hz: float
    rocof: float
    contacts: Floats

    def phasors(self, points: Ints | slice, time_ns: int | Ints) -> Complexes:
        share = (time_ns - self.start_ns) / (self.end_ns - self.start_ns)
        return (self.signals[points] + share * self.change[points]) * np.exp(2j * np.pi * self.turns_at(time_ns))

    def turns_at(self, time_ns: Any) -> Any:
        elapsed = (time_ns - self.start_ns) / SECOND
        return self.turns + (self.deviation_hz + self.rocof * elapsed / 2) * elapsed


class TrueGrid:
    """Implements `devices.grid.Grid`. It works ahead a step at a time, up to `horizon_ns`, and remembers `memory_ns`
    of the past."""

    def __init__(
        self,
        net: Any,
        layout: Layout,
        load: LoadMotion,
        frequency: Walk,
        offset_hz: float,
        nominal_hz: float,
        step_ns: int,
    ) -> None:
        self.net, self.layout, self.load, self.nominal_hz = net, layout, load, nominal_hz
        self._frequency, self._offset_hz, self._step_ns = frequency, offset_hz, step_ns
        self._flow = PowerFlow(net, layout)
        self._contacts = self._indicated = layout.read_contacts(net)
        self._stuck: dict[int, float] = {}
        self.inverted_contacts: list[int] = []
        self.memory_ns, self.horizon_ns = 0, NEVER
        self.on_switching: list[Callable[[], None]] = []
        self.initial = self._solve(0, same_topology=False)
        self._segments: deque[_Segment] = deque()

    def phasors(self, points: Ints, time_ns: int | Ints) -> Complexes:
        if isinstance(time_ns, int):
            return self._segment(time_ns).phasors(points, time_ns)
        self._segment(int(time_ns.max()))
        found, left = np.empty(len(points), complex), np.ones(len(points), bool)
        for segment in reversed(self._segments):
            own = left & (time_ns >= segment.start_ns)
            found[own] = segment.phasors(points[own], time_ns[own])
            if not (left := left & ~own).any():
                return found
        raise LookupError(f"the truth at {time_ns.min()} ns is forgotten")

    def voltages(self, time_ns: int) -> Complexes:
        """Every bus's; zero where dead."""
        return self._segment(time_ns).phasors(slice(self.layout.buses), time_ns)

    def frequency_hz(self, points: Ints, time_ns: int) -> Floats:
        segment = self._segment(time_ns)
        return np.full(
            len(points), self.nominal_hz + segment.deviation_hz + segment.rocof * (time_ns - segment.start_ns) / SECOND
        )

    def contacts(self, contacts: Ints) -> Floats:
        return self._indicated[contacts]

    def stick_contact(self, contact: int) -> None:
        """From now on devices read what it shows now."""
        self._stuck[contact] = self._indicated[contact]

    def free_contact(self, contact: int) -> None:
        self._stuck.pop(contact, None)

    def contacts_at(self, time_ns: int) -> Floats:
        return self._segment(time_ns).contacts

    def change(self, time_ns: int, alterations: list[Callable[[], None]]) -> None:
        """Alter the net or its load at one instant. Raises `PowerFlowFailed` if the grid does not bear it."""
        turns = self._segment(time_ns - 1).turns_at(time_ns) if time_ns else 0.0
        for alter in alterations:
            alter()
        self._contacts = self.layout.read_contacts(self.net)
        self._indicated = self._contacts.copy()
        self._indicated[self.inverted_contacts] = 1 - self._contacts[self.inverted_contacts]
        self._indicated[list(self._stuck)] = list(self._stuck.values())
        self._begin(time_ns, self._solve(time_ns, same_topology=False), turns)
        for notify in self.on_switching:
            notify()

    def _segment(self, time_ns: int) -> _Segment:
        if not self._segments:
            self._begin(0, self.initial, 0.0)
        while time_ns >= (last := self._segments[-1]).end_ns:
            self._begin(last.end_ns, last.signals + last.change, last.turns_at(last.end_ns))
        for segment in reversed(self._segments):
            if segment.start_ns <= time_ns:
                return segment
        raise LookupError(f"the truth at {time_ns} ns is forgotten")

    def _begin(self, start_ns: int, signals: Complexes, turns: float) -> None:
        end_ns = (start_ns // self._step_ns + 1) * self._step_ns
        over = start_ns >= self.horizon_ns
        end_ns = end_ns if over else min(end_ns, self.horizon_ns)
        first, last = (self._offset_hz + float(self._frequency.at(time)[0]) for time in (start_ns, end_ns))
        change = 0 * signals if self.load.is_still or over else self._solve(end_ns, same_topology=True) - signals
        rocof = (last - first) * SECOND / (end_ns - start_ns)
        self._segments.append(_Segment(start_ns, end_ns, signals, change, turns % 1, first, rocof, self._contacts))
        while len(self._segments) > 1 and self._segments[1].start_ns < start_ns - self.memory_ns:
            self._segments.popleft()

    def _solve(self, time_ns: int, same_topology: bool) -> Complexes:
        self.load.apply(time_ns)
        return self._flow.solve(same_topology)
