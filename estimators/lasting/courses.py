"""When an error was there: throughout, from or until some snapshot, in between, or growing."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats

EDGE_SURPRISE = 7.0  # 2 ln of the thirty or so times for a beginning or an end that can be told apart
_LEAST_CONTRAST = 9.0  # in J: a smaller change over time is not worth a solve
_TRIED = 200  # times for an edge, in each of two rounds


class Course(NamedTuple):
    """In snapshots. A drift reaches its full size at the recording's end."""

    begin: float = 0.0
    end: float = np.inf
    drifts: bool = False

    @property
    def surprise(self) -> float:
        return EDGE_SURPRISE * ((self.begin > 0 or self.drifts) + (self.end < np.inf))


class Timeline:
    """The windows' places in time, each from its first snapshot to the one after its last."""

    def __init__(self, first: Floats, after: Floats) -> None:
        self._first, self._after, self.end = first, after, float(after.max())

    def shares(self, course: Course) -> Floats:
        """Of the full size, in each window."""
        begin = np.array([course.begin])
        return (self._ramps(begin) if course.drifts else self._steps(begin) - self._steps(np.array([course.end])))[0]

    def courses(self, size: Floats, information: Floats) -> list[Course]:
        """Those worth trying, for an error that seems to have these sizes. A constant is left free, because errors
        within class can hide one."""
        if not information.any():
            return [Course()]

        def best(shapes: Callable[[Floats], Floats]) -> tuple[float, float]:
            low, high = 0.0, self.end - 1
            for _ in range(2):
                times = np.unique(np.round(np.linspace(low, high, _TRIED)))
                shape = shapes(times)
                shape = shape - (shape @ information / information.sum())[:, None]
                spread = shape**2 @ information
                gain = (shape @ (information * size)) ** 2 / np.maximum(spread, 1e-9 * information.sum())
                at = int(gain.argmax())
                low, high = times[max(at - 1, 0)], times[min(at + 1, len(times) - 1)]
            return float(times[at]), float(gain[at])

        def other_edge(edge: float) -> tuple[float, float]:
            return best(lambda times: abs(self._steps(times) - self._steps(np.array([edge]))))

        (step, step_gain), (ramp, ramp_gain), found = best(self._steps), best(self._ramps), [Course()]
        if step_gain > _LEAST_CONTRAST:
            found += [Course(step), Course(0.0, step)]
        if ramp_gain > max(_LEAST_CONTRAST, step_gain - _LEAST_CONTRAST):
            found.append(Course(ramp, drifts=True))
        second = other_edge(step)[0]
        first, both_gain = other_edge(second)
        if both_gain > max(step_gain, ramp_gain) + _LEAST_CONTRAST + EDGE_SURPRISE:
            found.append(Course(min(first, second), max(first, second)))
        return found

    def staircases(self, size: Floats, information: Floats) -> list[list[Course]]:
        """The best two steps and the best three, where all go the same way. Each comes also with a constant, for an
        error that was there from the start."""
        order = np.argsort(self._first)
        known, pull = (np.append(0, np.cumsum(part[order])) for part in (information, information * size))
        found = []
        for count in (2, 3):
            if len(cuts := np.array(list(combinations(range(1, len(order)), count)))):
                bounds = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(0, len(order)))
                pulls, weights = np.diff(pull[bounds]), np.maximum(np.diff(known[bounds]), 1e-300)
                best = int((pulls**2 / weights).sum(axis=1).argmax())
                if abs(np.sign(np.diff(pulls[best] / weights[best])).sum()) == count:
                    steps = [Course(float(begin)) for begin in self._first[order][cuts[best]]]
                    found += [steps, [Course(), *steps]]
        return found

    def _steps(self, times: Floats) -> Floats:
        return np.asarray(np.clip((self._after - times[:, None]) / (self._after - self._first), 0, 1))

    def _ramps(self, times: Floats) -> Floats:
        late, early = (np.maximum(edge - times[:, None], 0) ** 2 for edge in (self._after, self._first))
        return np.asarray((late - early) / (2 * (self._after - self._first) * (self.end - times[:, None])))
