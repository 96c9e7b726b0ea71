"""Elements that are reported open or dead while their meters go on reading. An estimate leaves those meters out, and
the flow that its model lacks would then be blamed on their neighbours."""

from collections import defaultdict
from weakref import WeakKeyDictionary

import numpy as np

from estimators.arrays import Bools
from estimators.errors import some
from estimators.lasting.courses import Course
from estimators.lasting.findings import CLOSED, Finding
from estimators.lasting.parameters import Parameters
from estimators.lasting.reporting import LASTS
from estimators.measurements import Measurements
from estimators.model.binding import Binding
from estimators.model.channels import BUS_IS_DEAD, IDLE

_LIVE_SIGMAS, _LIVE_PU = 10.0, 0.5  # an open line has an induced voltage


class FalseOpenings:
    """A value must move to count, since one that stays at its last reading says nothing of the breaker."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters, count = parameters, len(parameters.plan.index)
        self.snapshots = 0  # that had one
        self.times_s: dict[int, float] = {}  # of the snapshots that `findings` can name
        self._values = np.full(count, np.nan, complex)
        self._is_live, self._at_dead_bus = np.zeros((2, count), bool)
        self._moves, self._first, self._last = np.zeros((3, count), np.int64)
        self._idle = WeakKeyDictionary[Binding, Bools]()

    def add(self, number: int, time_s: float, binding: Binding, given: Measurements) -> bool:
        """Returns whether this snapshot has one."""
        devices, before, self._values = self._parameters.devices, self._values, given.values
        if (idle := self._idle.get(binding)) is None:
            idle = self._idle[binding] = np.isin(binding.channels.reason, IDLE) & ~devices.is_angle
        if self._is_live.any() or idle.any():
            moved = abs(given.values - before) > 0
            reads = abs(given.values) > np.where(devices.is_voltage, _LIVE_PU, _LIVE_SIGMAS * given.std_dev)
            was_live, self._is_live = self._is_live, idle & reads & (moved | self._is_live)
            begins = self._is_live & (self._moves == 0)
            self._first[begins], self._last[self._is_live] = number, number
            self._at_dead_bus[begins] = binding.channels.reason[begins] == BUS_IS_DEAD
            self._moves += self._is_live & moved
            if (was_live | self._is_live).any():
                needed = {*self._first.tolist(), *(self._last + 1).tolist()}
                self.times_s = {one: time for one, time in (self.times_s | {number: time_s}).items() if one in needed}
        self.snapshots += bool(self._is_live.any())
        return bool(self._is_live.any())

    def findings(self) -> list[Finding]:
        """One for each element. Dead buses are named only if no meter shows which element cut them off."""
        plan, devices, by_element = self._parameters.plan, self._parameters.devices, defaultdict(list)
        live = self._moves >= LASTS
        for at in np.flatnonzero(live & ~self._at_dead_bus).tolist():
            by_element[f"{plan.element_type[at]}/{plan.element[at]}"].append(at)
        if live.any() and not by_element:
            buses = self._parameters.network.whole_bus[devices.bus[live]].unique()
            by_element[some(f"bus/{bus}" for bus in buses)] = np.flatnonzero(live).tolist()
        return [self._finding(element, np.array(members)) for element, members in by_element.items()]

    def _finding(self, element: str, members: np.ndarray) -> Finding:
        first, last = int(self._first[members].min()), int(self._last[members].max())
        course = Course(first if first > 1 else 0, np.inf if self._is_live[members].any() else last + 1)
        score = _LIVE_SIGMAS * float(np.sqrt(self._moves[members].sum()))
        alone = [f"offset of {self._parameters.plan.index[members[0]]}"] * (len(members) == 1)
        return Finding(
            "wrong_status", element, "", members, (CLOSED, np.nan, np.nan), "closed", course, score, [], alone
        )
