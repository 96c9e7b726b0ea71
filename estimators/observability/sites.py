"""The measurement graph: every place where a grid can be measured, and the edges that a measurement there gives.

A flow is its branch. A voltage is a flow to an extra ground vertex. An injection could stand for any of its branches.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Bools, Ints
from estimators.model.binding import Binding
from estimators.model.channels import AT_ASSUMPTION, AT_END, AT_INJECTION, AT_STATE
from estimators.model.rows import HALF_CURRENTS, Readings
from estimators.network.model import Graph
from estimators.observability import forest
from estimators.observability.forest import SiteEdges


@dataclass(frozen=True, eq=False)
class Sites:
    """Numbered flows first, then voltages, then injections: a forest grown in that order needs the fewest exchanges."""

    graph: Graph
    nodes: int
    edges: SiteEdges
    branch: Ints  # the graph's edge behind each of `edges`; past the last one for an edge to ground
    inner: Bools  # the injections at inner points, which are known to be zero

    @classmethod
    def of(cls, graph: Graph, nodes: int) -> "Sites":
        flows, ground = np.arange(len(graph.first)), graph.vertices
        injections = len(flows) + nodes
        site = np.concatenate(
            [flows, len(flows) + np.arange(nodes), injections + graph.first, injections + graph.second]
        )
        first = np.concatenate([graph.first, np.arange(nodes), graph.first, graph.second])
        second = np.concatenate([graph.second, np.full(nodes, ground), graph.second, graph.first])
        branch = np.concatenate([np.arange(injections), flows, flows])
        order = np.argsort(site, kind="stable")
        order = order[first[order] != second[order]]  # a branch between fused busbars joins nothing
        count = injections + graph.vertices
        edges = SiteEdges(ground + 1, np.searchsorted(site[order], np.arange(count + 1)), first[order], second[order])
        return cls(graph, nodes, edges, branch[order], np.arange(count) >= injections + nodes)

    @property
    def ground(self) -> int:
        return self.graph.vertices

    def voltage(self, node: Ints) -> Ints:
        return len(self.graph.first) + node

    def injection(self, node: Ints) -> Ints:
        return len(self.graph.first) + self.nodes + node

    def measured(self, sites: Ints) -> Bools:
        mask = self.inner.copy()
        mask[sites] = True
        return mask

    def no_forest(self) -> Ints:
        return np.full(len(self.inner), -1)

    def islands(self, measured: Bools) -> Ints:
        return forest.islands_by_contraction(self.edges, measured)

    def completion(self, measured: Bools, tiers: list[Ints]) -> Bools:
        """The candidate sites that raise the rank, one each. A tier is tried only for what the earlier ones leave."""
        chosen, allowed = self.no_forest(), measured.copy()
        forest.grow(self.edges, allowed, chosen)
        for tier in tiers:
            allowed[tier] = True
            forest.grow(self.edges, allowed, chosen)
        return (chosen >= 0) & ~measured

    def of_rows(self, binding: Binding) -> Ints:
        """Each row's site; -1 for a tap, a shunt or a sum of some flows, which the graph does not know."""
        kind, place = binding.terminal_kind, binding.terminal_place
        site = np.select(
            [(kind == AT_STATE) & (place < self.nodes), kind == AT_INJECTION],
            [self.voltage(place), self.injection(place)],
            -1,
        )
        site[kind == AT_END] = binding.network.ends.edge[place[kind == AT_END]]
        if binding.network.assumptions:
            site[kind == AT_ASSUMPTION] = binding.network.assumptions.edge[place[kind == AT_ASSUMPTION]]
        return site[binding.rows.terminal]


def informative(readings: Readings, row_site: Ints) -> Bools:
    """The rows that count. A current's magnitude alone does not: it leaves the flow's direction open."""
    return (readings.weight > 0) & (row_site >= 0) & ~np.isin(readings.quantity, HALF_CURRENTS)
