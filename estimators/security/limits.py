"""Loadings and voltage magnitudes, held against their limits as one vector."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators.arrays import Complexes, Floats
from estimators.errors import InvalidInput
from estimators.network import Network

OVERLOAD, UNDERVOLTAGE, OVERVOLTAGE = "overload", "undervoltage", "overvoltage"
NO_RATINGS = "the grid has no ratings: no line has a real max_i_ka, and no transformer a real sn_mva"


@dataclass(frozen=True)
class Limits:
    """None leaves that quantity unwatched."""

    loading_percent: float | None = 100.0
    vm_pu: tuple[float, float] | None = (0.9, 1.1)

    def __post_init__(self) -> None:
        if self.loading_percent is None and self.vm_pu is None:
            raise InvalidInput("without loading_percent and vm_pu there is no limit to violate")
        if self.loading_percent is not None and not self.loading_percent > 0:
            raise InvalidInput(f"loading_percent must be positive, not {self.loading_percent}")
        if self.vm_pu is not None and not (len(self.vm_pu) == 2 and 0 <= self.vm_pu[0] < self.vm_pu[1]):
            raise InvalidInput(f"vm_pu must be the lowest and then the highest voltage, not {list(self.vm_pu)}")

    def __str__(self) -> str:
        loading = [] if self.loading_percent is None else [f"{self.loading_percent:.10g} %"]
        return " and ".join(loading + ([] if self.vm_pu is None else ["{:.10g} to {:.10g} pu".format(*self.vm_pu)]))


class Monitored:
    """The quantities that can violate a limit: each rated branch's loading in percent, at its worst end and phase, then
    each bus's voltage against the lower limit, then the same against the upper one."""

    def __init__(self, network: Network, limits: Limits) -> None:
        rated = np.flatnonzero(~np.isnan(network.end_rating_ka) & (limits.loading_percent is not None))
        branch, branches = pd.factorize(network.end_branch[rated])
        order = np.argsort(branch, kind="stable")
        self.ends, self.end_quantity = rated[order], branch[order]
        self._first_end = np.searchsorted(self.end_quantity, np.arange(len(branches)))
        self._percent_per_ka = 100 / network.end_rating_ka[self.ends]
        self.buses = np.tile(np.arange(len(network.bus_index) * (limits.vm_pu is not None)), 2)
        counts = [len(branches), len(self.buses) // 2, len(self.buses) // 2]
        names = [f"{table}/{index}" for table, index in branches]
        self.element = np.array(names + [f"bus/{bus}" for bus in network.bus_index[self.buses]], object)
        self.kind = np.repeat(np.array([OVERLOAD, UNDERVOLTAGE, OVERVOLTAGE], object), counts)
        self.limit = np.repeat([limits.loading_percent or np.nan, *(limits.vm_pu or (np.nan, np.nan))], counts)
        self.sign = np.repeat([1.0, -1.0, 1.0], counts)
        self.branches = len(branches)

    def values(self, voltage: Complexes, current_ka: Complexes | Floats) -> Floats:
        """(..., quantities) from (..., buses) and (..., branch ends). A dead bus has NaN."""
        loading, size = abs(current_ka[..., self.ends]) * self._percent_per_ka, abs(voltage[..., self.buses])
        if self.branches:
            loading = np.maximum.reduceat(loading, self._first_end, axis=-1)
        return np.concatenate([loading, np.where(size == 0, np.nan, size)], axis=-1)

    def excess(self, values: Floats, limit: Floats | None = None) -> Floats:
        """Positive where a value violates its limit."""
        return (values - (self.limit if limit is None else limit)) * self.sign

    def by_kind(self, percent: float, pu: float) -> Floats:
        return np.where(np.arange(len(self.limit)) < self.branches, percent, pu)

    def limit_after(self, before: Floats, percent: float, pu: float) -> Floats:
        """The limits for what is news: a quantity that was beyond its own `before` must get this much worse."""
        return np.where(self.excess(before) > 0, before + self.sign * self.by_kind(percent, pu), self.limit)


def describe(element: str, kind: str, value: float) -> str:
    return f"{element} at {value:.1f} %" if kind == OVERLOAD else f"{element} at {value:.3f} pu"
