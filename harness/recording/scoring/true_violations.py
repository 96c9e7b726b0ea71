"""When the true grid was beyond its limits. It reads the truth's history, and so never makes it work ahead."""

from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import simpy

from devices.grid import Complexes, Floats
from devices.timebase import SECOND
from estimators import Network
from estimators.errors import some
from estimators.security.limits import OVERLOAD, Limits, Monitored, describe
from harness.recording.tables import Row, TableWriter
from harness.truth.grid import TrueGrid
from harness.truth.segment import Incident, Segment

_LASTING_NS = SECOND // 5  # an incident lasts longer than a fault that is cleared in the usual time
_WORSE_PERCENT, _WORSE_PU = 10.0, 0.02  # by which a violation that is there from the start must grow to be one
_MOST_NAMED = 4
_ROUNDING = 1e-9


@dataclass
class _Violation:
    quantity: int
    start_ns: int
    worst: float
    worst_ns: int
    end_ns: int = -1


class _Watch:
    """For one set of limits."""

    def __init__(self, network: Network, limits: Limits) -> None:
        self.monitored, self._buses = Monitored(network, limits), len(network.bus_index)
        self.initial = np.full(len(self.monitored.limit), np.nan)
        low_pu, high_pu = limits.vm_pu or (0, np.inf)
        rated_ka = network.end_rating_ka * (limits.loading_percent or np.inf) / 100
        self._lowest, self._highest = np.zeros((2, 2 * self._buses + len(rated_ka)))  # by point
        self._lowest[: self._buses] = low_pu * (1 + _ROUNDING)
        self._highest[:] = np.append(np.repeat([high_pu, np.inf], self._buses), rated_ka) * (1 - _ROUNDING)
        self.violations: list[_Violation] = []
        self.lasting: dict[int, _Violation] = {}
        self._worst = np.full(len(self.initial), np.nan)  # of those, times the sign. Some grids have dozens throughout

    def values(self, signals: Complexes) -> Floats:
        """From (knots, phases, points): each quantity in its worst phase."""
        values = self.monitored.values(signals[..., : self._buses], signals[..., 2 * self._buses :])
        sign = self.monitored.sign
        return values[:, 0] if values.shape[1] == 1 else np.fmax.reduce(values * sign, axis=1) * sign

    def take(self, segment: Segment, until_ns: int) -> None:
        signals = segment.by_phase()
        if segment.start_ns == 0:
            self.initial = self.values(signals[:1])[0]
        if until_ns <= segment.start_ns or not (self.lasting or self._may_violate(signals)):
            return
        knot, share = segment.place(np.array(until_ns))
        times_ns = np.append(np.linspace(segment.start_ns, segment.end_ns, len(signals))[: knot + 1], until_ns)
        last = signals[knot] + share * (signals[knot + 1] - signals[knot])
        values = self.values(np.concatenate([signals[: knot + 1], last[None]]))
        excess = self.monitored.excess(values)
        is_beyond, sign = excess > 0, self.monitored.sign
        is_no_news = (is_beyond & (values * sign <= self._worst)).all(axis=0)
        for quantity in np.flatnonzero((is_beyond.any(axis=0) | ~np.isnan(self._worst)) & ~is_no_news).tolist():
            self._follow(quantity, times_ns, values[:, quantity], excess[:, quantity].tolist())
            lasting = self.lasting.get(quantity)
            self._worst[quantity] = lasting.worst * sign[quantity] if lasting else np.nan

    def _may_violate(self, signals: Complexes) -> bool:
        """In few steps, since this runs for every segment."""
        size = abs(signals[..., : len(self._lowest)])  # couplers follow
        return bool(((size > self._highest) | ((size < self._lowest) & (size > 0))).any())

    def _follow(self, quantity: int, times_ns: Floats, values: Floats, excess: list[float]) -> None:
        sign = self.monitored.sign[quantity]
        for knot, beyond in enumerate(excess):
            lasting = self.lasting.get(quantity)
            if (beyond > 0) != (lasting is not None):
                back = beyond / (beyond - excess[knot - 1]) if knot and not np.isnan(beyond - excess[knot - 1]) else 0
                crossed_ns = round(times_ns[knot] - back * (times_ns[knot] - times_ns[knot - 1]))
                if lasting:
                    self.lasting.pop(quantity).end_ns = crossed_ns
                else:
                    self.lasting[quantity] = _Violation(quantity, crossed_ns, values[knot], int(times_ns[knot]))
                    self.violations.append(self.lasting[quantity])
            elif lasting and (values[knot] - lasting.worst) * sign > 0:
                lasting.worst, lasting.worst_ns = values[knot], int(times_ns[knot])


def read_to_the_end(env: simpy.Environment, truth: TrueGrid) -> Generator[simpy.Event, Any, None]:
    """The truth is worked out only as far as some device reads it, and a check needs all of it."""
    yield env.timeout(truth.horizon_ns - 1)
    truth.voltages(int(env.now))


class TrueViolations:
    """Watches the usual limits, whose violations are incidents, and those of the checks."""

    def __init__(self, network: Network, truth: TrueGrid, further: Iterable[Limits]) -> None:
        self._truth = truth
        self._watches = {limits: _Watch(network, limits) for limits in [Limits(), *sorted(further, key=str)]}
        self._usual = self._watches[Limits()]
        truth.on_history += [watch.take for watch in self._watches.values()]

    def at_start(self) -> str | None:
        """In words, once it has finished."""
        beyond = np.flatnonzero(self._usual.monitored.excess(self._usual.initial) > 0).tolist()
        return self._listed([(quantity, self._usual.initial[quantity]) for quantity in beyond]) or None

    def finish(self, table: TableWriter, end_ns: int) -> None:
        self._truth.close_history(end_ns)
        table.add_rows(self.rows(end_ns))
        self._truth.incidents += self._incidents()

    def rows(self, end_ns: int) -> Iterator[Row]:
        """Of the history so far, which ends at `end_ns`."""
        for limits, watch in self._watches.items():
            element, kind = watch.monitored.element, watch.monitored.kind
            yield from (
                {
                    "limits": str(limits),
                    "element": element[one.quantity],
                    "kind": kind[one.quantity],
                    "worst": one.worst,
                }
                | {"from_s": one.start_ns / SECOND, "until_s": (end_ns if one.end_ns < 0 else one.end_ns) / SECOND}
                for one in watch.violations
            )

    def _incidents(self) -> list[Incident]:
        """Each element's first. Those that begin together make one."""
        monitored, reported = self._usual.monitored, set()
        limit = monitored.limit_after(self._usual.initial, _WORSE_PERCENT, _WORSE_PU)
        together = defaultdict(list)
        for one in self._usual.violations:
            is_news = (one.worst - limit[one.quantity]) * monitored.sign[one.quantity] > 0
            if is_news and one.quantity not in reported and not 0 <= one.end_ns < one.start_ns + _LASTING_NS:
                reported.add(one.quantity)
                time_ns = one.start_ns if limit[one.quantity] == monitored.limit[one.quantity] else one.worst_ns
                kind = OVERLOAD if monitored.kind[one.quantity] == OVERLOAD else "voltage_violation"
                together[time_ns, kind].append((one.quantity, one.worst))
        return [Incident(*key, self._listed(found)) for key, found in together.items()]

    def _listed(self, found: list[tuple[int, float]]) -> str:
        monitored = self._usual.monitored
        found = sorted(found, key=lambda one: -abs(one[1] / monitored.limit[one[0]] - 1))
        return some((describe(monitored.element[at], monitored.kind[at], value) for at, value in found), _MOST_NAMED)
