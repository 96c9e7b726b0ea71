"""How load and frequency move. Both are known at each step, and are straight lines in between."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from devices.grid import Floats, Ints
from devices.noise import stream
from devices.timebase import SECOND
from harness.files.profiles import PROFILE_TABLES

_REVERSION_S = 300.0  # keeps a long run's walk near its start


class Walk:
    """A random walk that reverts to zero. Time must not go back past the step before the latest."""

    def __init__(self, random: np.random.Generator, size: int, sigma_per_s: float, step_ns: int) -> None:
        self._random, self._step_ns = random, step_ns
        self._keep = np.exp(-step_ns / SECOND / _REVERSION_S)
        self._sigma = sigma_per_s * np.sqrt(_REVERSION_S / 2 * (1 - self._keep**2))
        self._steps = 0
        self._before = self._after = np.zeros(size)

    def at(self, time_ns: int) -> Floats:
        while self._steps * self._step_ns < time_ns:
            self._steps += 1
            self._before = self._after
            self._after = self._keep * self._before + self._sigma * self._random.standard_normal(len(self._before))
        return self._after + (self._before - self._after) * (self._steps - time_ns / self._step_ns)


@dataclass(frozen=True, eq=False)
class LoadStep:
    loads: Ints  # positions in the load table
    scale: float


class LoadMotion:
    def __init__(self, net: Any, seed: int, walk_percent: float, profile: pd.DataFrame | None, step_ns: int) -> None:
        self._net, self._walk_share = net, walk_percent / 100
        self._base = {table: net[table].scaling.to_numpy(float, copy=True) for table in PROFILE_TABLES}
        self._walk = Walk(stream(seed, "load"), len(net.load), self._walk_share, step_ns)
        self._profile = profile if profile is not None else pd.DataFrame(index=[0.0])
        self._targets = [
            (table, slice(None) if element is None else net[table].index.get_loc(element))
            for table, element in self._profile
        ]
        self._base_demand = self._demand(self._base)
        self.steps: list[LoadStep] = []
        self.is_still = walk_percent == 0 and profile is None

    def apply(self, time_ns: int) -> None:
        """Write the load at that time into the net."""
        net, scaling = self._net, {table: base.copy() for table, base in self._base.items()}
        scaling["load"] *= 1 + self._walk.at(time_ns)
        for step in self.steps:
            scaling["load"][step.loads] *= step.scale
        follows = np.ones(len(net.gen), bool)
        for (table, which), (_, factors) in zip(self._targets, self._profile.items(), strict=True):
            scaling[table][which] *= np.interp(time_ns / SECOND, factors.index, factors)
            if table == "gen":
                follows[which] = False
        supply = np.nansum((net.gen.p_mw.to_numpy() * scaling["gen"])[follows & net.gen.in_service.to_numpy()])
        if (shared := max(supply, self._base_demand)) > 0:
            scaling["gen"][follows] *= 1 + (self._demand(scaling) - self._base_demand) / shared
        for table, values in scaling.items():
            net[table]["scaling"] = values

    def expected_change(self, age_s: Floats, from_s: float, until_s: float) -> Floats:
        """The share by which a load may have moved in that age, at that time of day: what an operator would expect."""
        first, last = np.searchsorted(self._profile.index, [from_s, until_s], "right")
        return np.hypot(self._walk_share * np.sqrt(age_s), self._slopes[first : last + 1].max() * age_s)

    @cached_property
    def _slopes(self) -> Floats:
        """The profile's steepest column before its first row, between its rows, and after its last."""
        slopes = np.diff(self._profile.to_numpy(float), axis=0) / np.diff(self._profile.index)[:, None]
        return np.pad(abs(slopes).max(axis=1, initial=0), 1)

    def _demand(self, scaling: dict[str, Floats]) -> float:
        load, sgen = (
            np.nansum(self._net[table].p_mw.to_numpy() * scaling[table] * self._net[table].in_service.to_numpy())
            for table in ("load", "sgen")
        )
        return float(load - sgen)
