"""A piece of the true grid's history."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from devices.grid import TO_PHASES, Complexes, Floats, Ints
from devices.timebase import SECOND
from estimators.arrays import kernel


class Incident(NamedTuple):
    """What became of the grid, beyond what the events say."""

    time_ns: int
    kind: str  # such as supply_lost, islanding or loss_of_synchronism
    detail: str


class Turning(NamedTuple):
    """How all phasors turn within one step of the frequency. By default they stand still."""

    since_ns: int = 0
    turns: float = 0.0  # at that time
    hz: float = 0.0  # from the nominal frequency
    hz_per_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Segment:
    """Values at evenly spaced knots, with straight lines between. It holds until the next segment starts, which an
    event can bring forward."""

    start_ns: int
    end_ns: int
    signals: Complexes  # (knots, points)
    unbalance: Complexes | None = None  # (knots, 2, points): the zero and the negative sequence
    machines: Floats | None = None  # (knots, quantities, machines)
    offset_decay_s: float = 0.0  # of the faults that are on

    def place(self, time_ns: int | Ints) -> tuple[Ints, Floats]:
        """The knot before a time, and the share of the way to the next. Before its start it stands still."""
        steps = len(self.signals) - 1
        along = np.maximum(time_ns - self.start_ns, 0) * (steps / (self.end_ns - self.start_ns))
        knot = np.minimum(along.astype(np.int64), steps - 1)
        return knot, along - knot

    def phasors(self, times_ns: Ints, points: Ints, turning: Turning) -> Complexes:
        """At one time, or at one for each point."""
        found = np.empty(len(points), complex)
        _between(self.signals, self.start_ns, self.end_ns, times_ns, points, *turning, found)
        return found

    def by_phase(self) -> Complexes:
        """(knots, phases, points). One phase stands for all three unless a fault unbalances them."""
        if self.unbalance is None:
            return self.signals[:, None]
        return TO_PHASES @ np.stack([self.unbalance[:, 0], self.signals, self.unbalance[:, 1]], axis=1)

    def machine_states(self, time_ns: int) -> Floats:
        assert self.machines is not None
        knot, share = self._place_of(time_ns)
        return self.machines[knot] + share * (self.machines[knot + 1] - self.machines[knot])

    def _place_of(self, time_ns: int) -> tuple[int, float]:
        """As `place`, without NumPy's cost for one number."""
        steps = len(self.signals) - 1
        along = max(time_ns - self.start_ns, 0) * steps / (self.end_ns - self.start_ns)
        return (knot := min(int(along), steps - 1)), along - knot


@kernel
def _between(
    signals: Complexes,
    start_ns: int,
    end_ns: int,
    times_ns: Ints,
    points: Ints,
    since_ns: int,
    turns: float,
    hz: float,
    hz_per_s: float,
    found: Complexes,
) -> None:
    """Straight lines between the knots, turned by the system's frequency. One device's points share their time."""
    steps, knot, share, turn = len(signals) - 1, 0, 0.0, 1 + 0j
    for number in range(len(points)):
        if number == 0 or (number < len(times_ns) and times_ns[number] != times_ns[number - 1]):
            along = (times_ns[number] - start_ns if times_ns[number] > start_ns else 0) * (steps / (end_ns - start_ns))
            knot = int(along) if along < steps else steps - 1
            share, elapsed = along - knot, (times_ns[number] - since_ns) / SECOND
            angle = 2 * np.pi * (turns + (hz + hz_per_s * (elapsed if elapsed > 0 else 0.0) / 2) * elapsed)
            turn = complex(np.cos(angle), np.sin(angle))
        before = signals[knot, points[number]]
        found[number] = (before + share * (signals[knot + 1, points[number]] - before)) * turn
