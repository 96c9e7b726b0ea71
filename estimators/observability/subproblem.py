"""The observability of a plan's P-theta (active) or Q-V (reactive) subproblem."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from estimators.arrays import Bools, Ints
from estimators.model import rows as code
from estimators.observability import forest
from estimators.observability.coverage import ObservabilityAnalyser
from estimators.observability.modular import Gram, proportional_rows


class Subproblem:
    """Angles from P, or magnitudes from Q and |V|. Measurements go by their index; zero injections cannot be lost, so
    they count towards the rank and appear in no list."""

    def __init__(self, analyser: ObservabilityAnalyser, counted: Bools, reactive: bool) -> None:
        self._binding, self._sites, self._reactive = analyser.binding, analyser.sites, reactive
        self._network = analyser.binding.network
        self._rows = np.flatnonzero(counted & (self._binding.rows.reactive == reactive))
        self._row_site = analyser.row_site[self._rows]
        self._metered = self._binding.rows.origin[self._rows] == code.METER
        self._measured = self._sites.measured(self._row_site)
        self._chosen = self._sites.no_forest()
        forest.grow(self._sites.edges, self._measured, self._chosen)

    @property
    def rank(self) -> int:
        """The number of edges in the observable forest."""
        return int((self._chosen >= 0).sum() - self._sites.inner.sum())

    @property
    def algebraic_rank(self) -> int:
        """The rank of the Gram matrix, by exact arithmetic. It owes nothing to the forest, and equals its `rank`."""
        return self._gram.rank - int(self._sites.inner.sum())

    @cached_property
    def observable(self) -> bool:
        label = self._label[: self._sites.nodes]
        if self._reactive:
            return bool((label == self._label[self._sites.ground]).all())
        return bool((label == label[self._network.island_slack][self._network.node_island]).all())

    @cached_property
    def islands(self) -> list[list[int]]:
        """The live buses, grouped so that all differences within a group are known. Largest first."""
        return self._network.bus_groups(self._label[: self._sites.nodes], self._network.node_island)

    @cached_property
    def tree(self) -> pd.DataFrame:
        """The observable spanning tree or forest: each edge, and the measurement that stands for it.

        An end without a bus is the ground, a transformer's star point or an open branch end. An edge without a
        measurement stands on a zero injection.
        """
        sites, network = self._sites, self._network
        site = np.flatnonzero(self._chosen >= 0)
        bus = network.node_labels
        first, second = (
            bus.take(np.where(end < sites.nodes, end, -1), allow_fill=True)
            for end in (sites.edges.first[self._chosen[site]], sites.edges.second[self._chosen[site]])
        )
        label = dict(zip(self._row_site[self._metered].tolist(), self._first_labels(self._metered), strict=True))
        measurement = pd.Series([label.get(one) for one in site.tolist()], dtype=object)
        return pd.DataFrame({"from_bus": first, "to_bus": second, "measurement": measurement})

    @cached_property
    def critical(self) -> list[Hashable]:
        """The measurements whose loss lowers the rank: those of the forest that no exchange can replace."""
        reached = forest.exchange(self._sites.edges, self._measured, self._chosen.copy())[2]
        alone = np.bincount(self._row_site, minlength=len(reached)) == 1
        return self._labels(np.flatnonzero(self._metered & (alone & ~reached)[self._row_site]))

    @cached_property
    def critical_sets(self) -> list[list[Hashable]]:
        """Groups in which the loss of any one makes the others critical."""
        metered = np.flatnonzero(self._metered)
        return [self._labels(metered[group]) for group in proportional_rows(self._gram.residual_vectors()[metered])]

    @cached_property
    def voltage_sets(self) -> list[list[Hashable]]:
        """The voltage measurements of each part that flows and injections hold together.

        Losing a whole set loses that part. If the part is an island without them, k + 1 of them bear any k losses.
        """
        sites, edges = self._sites, self._sites.edges
        links = np.repeat(self._measured, np.diff(edges.start)) & (edges.second != sites.ground)
        graph = sparse.csr_array(
            (np.ones(links.sum()), (edges.first[links], edges.second[links])), shape=(edges.vertices,) * 2
        )
        part = csgraph.connected_components(graph, directed=False)[1]
        node = self._row_site - len(sites.graph.first)
        voltages = pd.Index(np.flatnonzero((node >= 0) & (node < sites.nodes)))
        return [self._labels(group.to_numpy()) for group in voltages.groupby(part[node[voltages]]).values()]

    @cached_property
    def local_redundancy(self) -> pd.DataFrame:
        """By bus: the measurements that involve its state, and the most bad ones among them that can be survived."""
        terminals = self._binding.terminals
        by_terminal = np.bincount(self._binding.rows.terminal[self._rows], minlength=len(terminals.node))
        count = np.bincount(terminals.column, np.repeat(by_terminal, np.diff(terminals.entry_start)), self._sites.nodes)
        count = self._network.at_buses(count.astype(int), 0)
        columns = {"measurements": count, "survives": np.maximum((count - 1) // 2, 0)}
        return pd.DataFrame(columns, index=self._network.bus_index)

    @cached_property
    def _label(self) -> Ints:
        return forest.islands(self._sites.edges, self._measured, self._chosen)

    @cached_property
    def _gram(self) -> Gram:
        return Gram(self._sites, np.concatenate([self._row_site, np.flatnonzero(self._sites.inner)]))

    def _labels(self, positions: Ints) -> list[Hashable]:
        """A current's magnitude and angle count only together, so they are listed together."""
        rows, listed = self._binding.rows, self._rows[positions]
        polar_parts = listed[np.isin(rows.quantity[listed], code.HALF_CURRENTS)]
        others = polar_parts + np.where(rows.form[polar_parts] == code.POLAR, 1, -1)
        return self._binding.plan.index[rows.sources(np.append(listed, others))].tolist()

    def _first_labels(self, which: Bools) -> list[Hashable]:
        gather = self._binding.rows.gather
        return self._binding.plan.index[gather.indices[gather.indptr[self._rows[which]]]].tolist()
