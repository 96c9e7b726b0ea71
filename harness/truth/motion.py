"""How load and frequency move. Both are known at each step, and are straight lines in between."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from devices.grid import Complexes, Floats, Ints
from devices.noise import stream
from devices.timebase import SECOND
from estimators.network.model import Label
from harness.files.profiles import PROFILE_TABLES
from harness.grid.load_pattern import REVERSION_S, LoadPattern
from harness.truth.segment import Turning


class Walk:
    """A random walk that reverts to zero. Time must not go back past the step before the latest."""

    def __init__(self, random: np.random.Generator, size: int, sigma_per_s: float, step_ns: int) -> None:
        self._random, self._step_ns = random, step_ns
        self._keep = np.exp(-step_ns / SECOND / REVERSION_S)
        self._sigma = sigma_per_s * np.sqrt(REVERSION_S / 2 * (1 - self._keep**2))
        self._steps = 0
        self._before = self._after = np.zeros(size)

    def at(self, time_ns: int) -> Floats:
        while self._steps * self._step_ns < time_ns:
            self._steps += 1
            self._before = self._after
            self._after = self._keep * self._before + self._sigma * self._random.standard_normal(len(self._before))
        if self._steps * self._step_ns == time_ns:
            return self._after
        return self._after + (self._before - self._after) * (self._steps - time_ns / self._step_ns)


class Rotation:
    """The system frequency, and the turn that it gives every phasor."""

    def __init__(self, nominal_hz: float, offset_hz: float, walk: Walk, step_ns: int) -> None:
        self.nominal_hz, self._offset_hz, self._walk, self._step_ns = nominal_hz, offset_hz, walk, step_ns
        self._first = 0  # the step of the first entry
        self._turns, self._deviations = [0.0], [offset_hz]

    def turning(self, time_ns: int) -> Turning:
        """In the step that holds this time."""
        entry = self._entry(time_ns)[0]
        first, last = self._deviations[entry : entry + 2]
        return Turning(
            (self._first + entry) * self._step_ns,
            self._turns[entry],
            float(first),
            (last - first) * SECOND / self._step_ns,
        )

    def turn(self, time_ns: Ints) -> Complexes:
        self._entry(int(time_ns.max()))
        steps = np.maximum(time_ns // self._step_ns, 0)
        entries, seconds, deviations = (
            steps - self._first,
            (time_ns - steps * self._step_ns) / SECOND,
            np.array(self._deviations),
        )
        rise = (deviations[entries + 1] - deviations[entries]) * np.maximum(seconds, 0) * SECOND / self._step_ns
        return np.exp(2j * np.pi * (np.take(self._turns, entries) + (deviations[entries] + rise / 2) * seconds))

    def motion(self, time_ns: int) -> tuple[float, float]:
        """The frequency and its rate of change."""
        entry, elapsed = self._entry(time_ns)
        rocof = (self._deviations[entry + 1] - self._deviations[entry]) * SECOND / self._step_ns * (elapsed >= 0)
        return self.nominal_hz + self._deviations[entry] + rocof * elapsed, rocof

    def forget(self, before_ns: int) -> None:
        if (count := min(before_ns // self._step_ns - self._first, len(self._turns) - 1)) > 0:
            del self._turns[:count], self._deviations[:count]
            self._first += count

    def _entry(self, time_ns: int) -> tuple[int, float]:
        """The step that holds a time, and the seconds since its start. Before time 0 the frequency stood still."""
        step = max(time_ns // self._step_ns, 0)
        while self._first + len(self._turns) < step + 2:
            deviation = self._offset_hz + float(self._walk.at((self._first + len(self._turns)) * self._step_ns)[0])
            self._turns.append((self._turns[-1] + (self._deviations[-1] + deviation) / 2 * self._step_ns / SECOND) % 1)
            self._deviations.append(deviation)
        return step - self._first, (time_ns - step * self._step_ns) / SECOND


@dataclass(frozen=True, eq=False)
class LoadStep:
    loads: Ints  # positions among the balanced loads and then the asymmetric ones
    scale: float


Scaling = dict[str, Floats]  # by table. The asymmetric loads follow the others


class _Powers(NamedTuple):
    """MW before any scaling; zero for what is out of service."""

    load: Floats
    sgen: Floats
    following_gen: Floats  # those that share the change of demand


class LoadMotion:
    """The scaling of each load and generator. Between events it works on arrays alone, as the net's tables cost more
    than a small grid's power flow."""

    def __init__(self, net: Any, seed: int, pattern: LoadPattern, dispatches_steps: bool) -> None:
        """Without `dispatches_steps`, whatever an event or a command does to the demand is left to the governors."""
        self._net, self.step_ns, self._dispatches_steps = net, pattern.step_ns, dispatches_steps
        self._base = {table: net[table].scaling.to_numpy(float, copy=True) for table in PROFILE_TABLES}
        self._asymmetric = (
            net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1) * net.asymmetric_load.in_service
        )
        self._base["load"] = np.append(self._base["load"], net.asymmetric_load.scaling.to_numpy(float))
        self._walk = Walk(stream(seed, "load"), len(self._base["load"]), pattern.walk_share, self.step_ns)
        profile = pd.DataFrame(index=[0.0]) if pattern.profile is None else pattern.profile
        self._times_s, self._follows = profile.index.to_numpy(float), np.ones(len(net.gen), bool)
        self._curves: list[tuple[str, int | slice, Floats]] = []
        for (table, element), factors in profile.items():
            which = slice(None) if element is None else net[table].index.get_loc(element)
            self._curves.append((table, which, factors.to_numpy(float)))
            if table == "gen":
                self._follows[which] = False
        self._planned_mw = self._present_mw = self._read_powers()
        self._base_demand = _demand(self._planned_mw, self._base)
        self._unwritten: Scaling | None = None
        self.steps: list[LoadStep] = []
        self.is_still = pattern.walk_share == 0 and pattern.profile is None

    def apply(self, time_ns: int) -> None:
        """Write the load at that time into the net, which may have been changed."""
        self._present_mw = self._read_powers()
        self.advance(time_ns)
        self.write()

    def advance(self, time_ns: int) -> Scaling:
        """The load at that time, for the net as it was at the last `apply`. The net gets it with `write`."""
        scaling = {table: base.copy() for table, base in self._base.items()}
        scaling["load"] *= 1 + self._walk.at(time_ns)
        for table, which, factors in self._curves:
            scaling[table][which] *= np.interp(time_ns / SECOND, self._times_s, factors)
        powers = self._present_mw
        demand = None if self._dispatches_steps else _demand(self._planned_mw, scaling)
        for step in self.steps:
            scaling["load"][step.loads] *= step.scale
        if (shared := max(powers.following_gen @ scaling["gen"], self._base_demand)) > 0:
            change = (_demand(powers, scaling) if demand is None else demand) - self._base_demand
            scaling["gen"][self._follows] *= 1 + change / shared
        self._unwritten = scaling
        return scaling

    def write(self) -> None:
        net, scaling, self._unwritten = self._net, self._unwritten, None
        if scaling is None:
            return
        if len(self._asymmetric):  # events may have added further ones
            net.asymmetric_load.loc[self._asymmetric.index, "scaling"] = scaling["load"][len(net.load) :]
        for table, values in scaling.items():
            net[table]["scaling"] = values[: len(net[table])]

    def is_idle(self, table: str, element: Label, time_ns: int) -> bool:
        """Whether its profile holds it at zero."""
        position = self._net[table].index.get_loc(element)
        curves = (factors for *target, factors in self._curves if target == [table, position])
        return any(np.interp(time_ns / SECOND, self._times_s, factors) == 0 for factors in curves)

    def start_up(self, table: str, element: Label) -> None:
        """One that the grid scales to nothing gets no power instead, so that it can be given some."""
        rows = self._net[table]
        position = rows.index.get_loc(element)
        if (self._base[table][position] if table in self._base else rows.scaling[element]) != 0:
            return
        rows.loc[element, rows.columns.intersection(["p_mw", "q_mvar"])] = 0.0
        rows.loc[element, "scaling"] = 1.0
        if table in self._base:
            self._base[table][position] = 1.0
        if table == "sgen":
            self._planned_mw.sgen[position] = 0.0

    def _read_powers(self) -> _Powers:
        load, sgen, gen = (
            np.nan_to_num(self._net[table].p_mw.to_numpy(float)) * self._net[table].in_service.to_numpy(bool)
            for table in ("load", "sgen", "gen")
        )
        return _Powers(np.append(load, np.nan_to_num(self._asymmetric.to_numpy(float))), sgen, gen * self._follows)


def _demand(powers: _Powers, scaling: Scaling) -> float:
    return float(powers.load @ scaling["load"] - powers.sgen @ scaling["sgen"])
