"""Plays all breaker and tap events through before the run, to find those that cannot happen."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from devices.grid import Floats
from harness.events.event import Event

if TYPE_CHECKING:
    from harness.events.grid import TapChange


class Switchings:
    def __init__(self) -> None:
        self._breakers: dict[int, tuple[int, bool]] = {}  # by the event's id
        self._taps: dict[int, tuple[int, TapChange, float, float]] = {}

    def plan_breaker(self, contact: int, event: Event, closed: bool) -> None:
        self._breakers[id(event)] = (contact, closed)

    def plan_tap(self, contact: int, event: "TapChange", lowest: float, highest: float) -> None:
        self._taps[id(event)] = (contact, event, float(lowest), float(highest))

    def impossible(self, events: list[Event], state: Floats) -> Iterator[tuple[int, str]]:
        """Each such event's number, and why. At one instant, what ends comes before what starts."""
        moves = [(event.start_ns, True, number) for number, event in enumerate(events)]
        moves += [(event.end_ns, False, number) for number, event in enumerate(events) if event.for_s]
        moved: dict[int, float] = {}
        for _, starts, number in sorted(moves):
            if breaker := self._breakers.get(id(events[number])):
                contact, closed = breaker
                if starts and state[contact] == closed:
                    yield number, f"it is already {'closed' if closed else 'open'} at that time"
                state[contact] = closed == starts
            elif tap := self._taps.get(id(events[number])):
                contact, event, lowest, highest = tap
                state[contact] += moved.setdefault(number, event.steps_from(state[contact])) * (1 if starts else -1)
                if starts and (state[contact] < lowest or state[contact] > highest):
                    yield number, f"that moves its tap to {state[contact]:g}, outside {lowest:g} to {highest:g}"
