"""The records that describe a grid in one switching state, as nodes and admittance rows in per unit."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from estimators.arrays import Bools, Complexes, Floats, Ints

# Each kind of branch, with the name of each side and the column that holds its bus.
BRANCH_SIDES = {
    "line": {"from": "from_bus", "to": "to_bus"},
    "trafo": {"hv": "hv_bus", "lv": "lv_bus"},
    "trafo3w": {"hv": "hv_bus", "mv": "mv_bus", "lv": "lv_bus"},
    "impedance": {"from": "from_bus", "to": "to_bus"},
    "switch": {"from": "bus", "to": "element"},  # a branch only if it joins two buses through an impedance
}
# The columns that are proportional to a branch's series impedance.
IMPEDANCE_COLUMNS: dict[str, tuple[str, ...]] = {
    "line": ("r_ohm_per_km", "x_ohm_per_km"),
    "trafo": ("vkr_percent", "vk_percent"),
}
Label = int | str  # pandapower's elements go by index, and OpenDSS's by name
SET_POINT_SIGMA_PU = 0.02  # how well a generator holds its scheduled voltage


def breaker_column(table: str) -> str:
    return "closed" if table == "switch" else "in_service"


@dataclass(frozen=True, eq=False)
class BranchEnds:
    """Every end of every branch, whether it carries current or not."""

    index: pd.MultiIndex  # element_type, element, side
    bus: Ints  # position in the bus table
    edge: Ints  # the graph's edge behind this end; -1 where the end is open or dead
    rows: sparse.csr_array  # (ends, nodes): the current from the bus into the branch is rows @ voltage


@dataclass(frozen=True, eq=False)
class Couplers:
    """The switches without impedance between two buses. In three phases each pole has an entry."""

    element: np.ndarray
    first: Ints  # positions in the bus table
    second: Ints
    closed: Bools  # and live


@dataclass(frozen=True, eq=False)
class Attachments:
    """Everything that draws or feeds power at a bus: loads, generators, shunts, wards, converters."""

    index: pd.MultiIndex  # element_type, element
    bus: Ints
    in_service: Bools
    sign: Floats  # +1 where the element's own results count consumption as positive, -1 for generation
    admittance: Complexes  # its constant-impedance part, which belongs to the network
    injects: Bools  # in service, and with power beyond that part
    in_res_bus: Bools  # pandapower's bus results leave DC lines and series converters out


@dataclass(frozen=True, eq=False)
class Graph:
    """Who is wired to whom. Vertices are the nodes, then inner points: transformer stars and open branch ends."""

    vertices: int
    first: Ints
    second: Ints


@dataclass(frozen=True, eq=False)
class Schedule:
    """What the grid's own load and generation data say of each bus; NaN where they say nothing."""

    power: Complexes  # consumption; the real and imaginary parts can be NaN apart
    voltage: Floats  # set point of the magnitude
    by_attachment: Complexes  # the consumption of each, with 0 for what is off or not scheduled

    @staticmethod
    def forecast_sigma(power: Complexes) -> Floats:
        """A load forecast is good to about 30 %, and a small one no better than that of a tenth of the median."""
        size = np.hypot(np.nan_to_num(power.real), np.nan_to_num(power.imag))
        return 0.3 * np.maximum(size, 0.1 * np.median(size[size > 0]) if size.any() else 0.01)


@dataclass(frozen=True, eq=False)
class Ratios:
    """The tap changers that can be estimated. Each is an ideal a:1 transformer at one branch end."""

    end: Ints
    ratio: Floats  # at the present position; 1 at neutral
    neutral: Floats
    step: Floats  # change of the ratio for one position


@dataclass(frozen=True, eq=False)
class Phases:
    """In a three-phase network a "bus" is one phase of a bus. The arrays have an entry for each of those."""

    bus: pd.Index  # the label of the bus itself
    phase: np.ndarray
    ungrounded: Bools = field(default_factory=lambda: np.zeros(0, bool))
    delta_sections: Sequence[Ints] = ()  # the buses of each part that a delta winding faces

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index([f"{bus}/{phase}" for bus, phase in zip(self.bus, self.phase, strict=True)], object)

    @cached_property
    def complete(self) -> tuple[pd.Index, Ints]:
        """The buses that have all three phases, and the positions of those, which follow each other."""
        first = np.flatnonzero(self.bus[:-2] == self.bus[2:])
        return self.bus[first].rename("bus"), first[:, None] + np.arange(3)


@dataclass(frozen=True, eq=False)
class Assumptions:
    """Sums of voltages that are known to be about zero. Each stands for an edge of the graph, as a flow does."""

    rows: sparse.csr_array  # (assumptions, nodes)
    node: Ints
    edge: Ints
    sigma: Floats


@dataclass(frozen=True, eq=False, repr=False)
class NodalModel:
    """What a reader makes of a grid, and the sums over its nodes.

    A node is a voltage to estimate. Fused busbars share one; a dead bus has none. Inner points carry no injection and
    are eliminated exactly, so every state belongs to a bus that the user knows.
    """

    source: Any  # a private copy of the pandapower tables
    base_mva: float
    frequency_hz: float
    bus_index: pd.Index
    bus_kv: Floats
    bus_node: Ints  # -1 where dead
    node_island: Ints
    node_angle: Floats  # radians at no load: the external grid's angle, moved by the transformers' phase shifts
    node_magnitude: Floats  # where the iteration starts
    island_slack: Ints  # the node of each island's first external grid
    sources: Ints  # the nodes of all external grids and slack generators
    ends: BranchEnds
    attachments: Attachments
    graph: Graph
    schedule: Schedule
    ratios: Ratios
    impedance_columns: dict[str, tuple[str, ...]]
    phases: Phases | None = None
    assumptions: Assumptions | None = None

    @property
    def nodes(self) -> int:
        return len(self.node_island)

    @cached_property
    def bus_shunt(self) -> Complexes:
        shunt = np.zeros(len(self.bus_index), complex)
        np.add.at(shunt, self.attachments.bus, self.attachments.admittance)
        return shunt

    @cached_property
    def node_shunt(self) -> Complexes:
        return self.sum_by_node(self.bus_shunt)

    @cached_property
    def shunt_rows(self) -> sparse.csr_array:
        """(nodes, nodes): the current into each node's shunts."""
        return sparse.diags_array(self.node_shunt, format="csr")

    @cached_property
    def bus_sources(self) -> Ints:
        """How many elements inject at each bus."""
        return np.bincount(self.attachments.bus[self.attachments.injects], minlength=len(self.bus_index))

    @property
    def passive(self) -> Bools:
        """The nodes at which nothing injects."""
        return self.sum_by_node(self.bus_sources) == 0

    @cached_property
    def node_ends(self) -> sparse.csr_array:
        """(nodes, ends): 1 where a closed branch end hangs on a node."""
        closed = np.flatnonzero(self.ends.edge >= 0)
        places = (self.bus_node[self.ends.bus[closed]], closed)
        return sparse.csr_array((np.ones(len(closed)), places), shape=(self.nodes, len(self.ends.bus)))

    def sum_by_node(self, by_bus: np.ndarray) -> np.ndarray:
        total = np.zeros(self.nodes + 1, by_bus.dtype)
        np.add.at(total, self.bus_node, by_bus)
        return total[:-1]
