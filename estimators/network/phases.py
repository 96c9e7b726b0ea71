"""Builds a network whose nodes are the phases of buses, from each element's admittance matrix.

Everything that the balanced network calls a bus is here one phase of a bus, labelled like "632/a". A branch end's side
is labelled like "from/a". So the measurement model and the methods need to know nothing of phases.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from estimators.arrays import Bools, Complexes, Floats, Ints
from estimators.errors import InvalidInput
from estimators.network.elements import GENERATORS
from estimators.network.model import Assumptions, Attachments, BranchEnds, Graph, NodalModel, Phases, Ratios, Schedule

_BLOCKED = 1e-4  # a winding whose zero-sequence admittance is below this share of its own has no path to ground
_SOURCE_UNBALANCE_PU = 3e-4
_NEUTRAL_SHIFT_PU = 0.02


@dataclass(frozen=True, eq=False)
class Branch:
    table: str
    element: Any
    sides: dict[str, list[int]]  # the bus position of each conductor. A line's k-th conductors are one wire
    admittance: Complexes  # over all conductors, side after side
    connected: Bools  # by conductor
    wiring: Bools | None = None  # which conductors a line joins, where its k-th ones are not one wire

    @property
    def buses(self) -> Ints:
        return np.concatenate(list(self.sides.values()))

    @property
    def slices(self) -> list[slice]:
        edges = np.cumsum([0, *map(len, self.sides.values())])
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    @property
    def is_wire(self) -> bool:
        return not self.table.startswith("trafo") and self.wiring is None


@dataclass(frozen=True, eq=False)
class Source:
    """A balanced voltage behind an impedance."""

    buses: list[int]
    impedance: Complexes
    voltage: Complexes


@dataclass(frozen=True, eq=False)
class PhaseGrid:
    """In per unit of each phase's voltage to ground, and of `base_mva` for each phase."""

    source: Any
    base_mva: float
    phases: Phases
    kv: Floats  # line to line
    point: Ints  # shared by fused buses; -1 where out of service
    branches: list[Branch]
    sources: list[Source]
    attachments: pd.DataFrame  # element_type, element, bus, in_service, admittance, and power: NaN if unscheduled
    impedance_columns: dict[str, tuple[str, ...]]
    all_shunts_grounded: bool = False  # so one without an admittance is off, and no delta


def without(admittance: Complexes, loose: Bools) -> Complexes:
    """The matrix when no current flows at the `loose` conductors, whose rows and columns are then zero."""
    if not loose.any():
        return admittance
    inner = np.linalg.pinv(admittance[np.ix_(loose, loose)], 1e-13)
    return (admittance - admittance[:, loose] @ inner @ admittance[loose]) * np.outer(~loose, ~loose)


def delta_shares(voltages: Complexes) -> Complexes:
    """The shares of the two phases in the power of a load that hangs between them."""
    return voltages * [1, -1] / (voltages[0] - voltages[1])


def build_phase_network(grid: PhaseGrid) -> NodalModel:
    bus_node, island = _live_nodes(grid)
    nodes = len(island)
    branches = [_energised(branch, bus_node) for branch in grid.branches]
    edges: list[tuple[int, int]] = []
    ends = _branch_ends(branches, grid.phases, bus_node, nodes, edges)
    sources = np.array([bus_node[source.buses[0]] for source in grid.sources])
    start, attachments = _no_load_voltage(grid, branches, bus_node, nodes), grid.attachments
    in_service = attachments.in_service.to_numpy(bool) & (bus_node[attachments.bus] >= 0)
    power, voltage = np.zeros(len(bus_node), complex), np.full(len(bus_node), np.nan)
    injects = in_service & (attachments.admittance == 0).to_numpy()
    injects &= ~((attachments.element_type == "shunt").to_numpy() & grid.all_shunts_grounded)
    np.add.at(power, attachments.bus[injects], attachments.power[injects])
    for source in grid.sources:
        voltage[source.buses] = abs(source.voltage)
    network = NodalModel(
        source=grid.source,
        base_mva=grid.base_mva,
        frequency_hz=float(grid.source.f_hz),
        bus_index=grid.phases.labels,
        bus_kv=grid.kv,
        bus_node=bus_node,
        node_island=island,
        node_angle=np.angle(start),
        node_magnitude=np.abs(start),
        island_slack=sources[np.unique(island[sources], return_index=True)[1]],
        sources=sources,
        ends=ends,
        attachments=Attachments(
            index=pd.MultiIndex.from_arrays(
                [attachments.element_type, attachments.element, grid.phases.phase[attachments.bus]],
                names=["element_type", "element", "phase"],
            ),
            bus=attachments.bus.to_numpy(np.int64),
            in_service=in_service,
            sign=np.where(attachments.element_type.isin(GENERATORS), -1.0, 1.0),
            admittance=attachments.admittance.to_numpy(complex) * in_service,
            injects=injects,
            in_res_bus=np.ones(len(attachments), bool),
        ),
        graph=_graph(nodes, edges),
        schedule=Schedule(power, voltage, np.nan_to_num(attachments.power.to_numpy(complex)) * injects),
        ratios=Ratios(np.zeros(0, np.int64), *np.zeros((3, 0))),
        impedance_columns=grid.impedance_columns,
        phases=grid.phases,
    )
    sections, floating = _delta_sections(grid, branches, bus_node)
    assumptions = _assumptions(network, grid, floating, edges)
    ungrounded = np.isin(np.arange(len(bus_node)), np.concatenate([bus_node[:0], *floating]))
    return replace(
        network,
        graph=_graph(nodes, edges),
        assumptions=assumptions,
        phases=replace(grid.phases, ungrounded=ungrounded, delta_sections=sections),
    )


def _graph(nodes: int, edges: list[tuple[int, int]]) -> Graph:
    first, second = np.array(edges, np.int64).reshape(-1, 2).T
    return Graph(nodes, first.copy(), second.copy())


def _components(count: int, pairs: list[tuple[int, int]]) -> Ints:
    graph = _graph(count, pairs)
    links = sparse.csr_array((np.ones(len(pairs)), (graph.first, graph.second)), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def _live_nodes(grid: PhaseGrid) -> tuple[Ints, Ints]:
    """Each bus's node, and each node's island. A wire feeds only its own phase, whatever it induces in the others."""
    if not grid.sources:
        raise InvalidInput("every bus is dead: a three-phase grid needs an external grid in service")
    point = grid.point
    pairs = [(point[source.buses[0]], point[bus]) for source in grid.sources for bus in source.buses]
    for branch in grid.branches:
        points, size = point[branch.buses], abs(branch.admittance)
        coupled = np.eye(len(points), k=len(points) // 2, dtype=bool) if branch.is_wire else size > 1e-9 * size.max()
        coupled = coupled if branch.wiring is None else branch.wiring
        closed = branch.connected & (points >= 0)
        pairs += [(points[one], points[other]) for one, other in np.argwhere(coupled & np.outer(closed, closed))]
    component = np.append(_components(point.max() + 1, pairs), -1)[point]
    live = np.isin(component, [component[source.buses[0]] for source in grid.sources])
    bus_node = np.full(len(point), -1)
    bus_node[live] = pd.factorize(point[live])[0]
    return bus_node, pd.factorize(component[live][np.unique(bus_node[live], return_index=True)[1]])[0]


def _energised(branch: Branch, bus_node: Ints) -> Branch:
    """A dead conductor floats."""
    connected = branch.connected & (bus_node[branch.buses] >= 0)
    return replace(branch, admittance=without(branch.admittance, ~connected), connected=connected)


def _blocks_zero_sequence(branch: Branch, side: slice) -> bool:
    block = branch.admittance[side, side]
    return not branch.is_wire and len(block) > 1 and abs(block.sum(axis=1)).max() < _BLOCKED * abs(block).max()


def _edges_of(branch: Branch, node: Ints, edges: list[tuple[int, int]]) -> Ints:
    """Adds as many edges as the branch has independent currents, and returns the one behind each conductor.

    A delta passes one current fewer than it has phases. The star beyond it has one more of its own, to ground, which
    ties its phases to each other and not to the far side.
    """
    edge, sides = np.full(len(node), -1), branch.slices
    closed = [np.arange(len(node))[side][branch.connected[side] | branch.is_wire] for side in sides]
    ranks = [
        len(conductors) - _blocks_zero_sequence(branch, side) for conductors, side in zip(closed, sides, strict=True)
    ]

    def add(one: int, other: int) -> None:
        edges.append((node[one], node[other]))
        edge[other] = len(edges) - 1
        edge[one] = edge[one] if edge[one] >= 0 else edge[other]

    for conductors, rank in zip(closed[1:], ranks[1:], strict=True):
        for near, far in zip(closed[0][: ranks[0]], conductors[:rank], strict=False):
            if branch.connected[near] and branch.connected[far]:
                add(near, far)
    for conductors, rank in zip(closed, ranks, strict=True):
        for number, conductor in enumerate(conductors):
            if edge[conductor] < 0 and branch.connected[conductor]:
                if number >= rank and edge[conductors[0]] >= 0:
                    edge[conductor] = edge[conductors[0]]
                else:  # a loop, where only charging current flows
                    add(conductor if branch.is_wire or edge[conductors[0]] < 0 else conductors[0], conductor)
    return edge


def _stacked(branches: list[Branch], blocks: list[np.ndarray], bus_node: Ints, nodes: int) -> sparse.csr_array:
    """(conductors, nodes)."""
    node = bus_node[np.concatenate([bus_node[:0], *(branch.buses for branch in branches)])]
    live = np.flatnonzero(node >= 0)
    to_nodes = sparse.csr_array((np.ones(len(live)), (live, node[live])), shape=(len(node), nodes))
    rows = sparse.csr_array(sparse.block_diag(blocks) @ to_nodes) if blocks else to_nodes.astype(complex)
    rows.eliminate_zeros()
    return rows


def _branch_ends(
    branches: list[Branch], phases: Phases, bus_node: Ints, nodes: int, edges: list[tuple[int, int]]
) -> BranchEnds:
    bus = np.concatenate([bus_node[:0], *(branch.buses for branch in branches)])
    labels = [
        (branch.table, branch.element, f"{side}/{phases.phase[one]}")
        for branch in branches
        for side, buses in branch.sides.items()
        for one in buses
    ]
    return BranchEnds(
        index=pd.MultiIndex.from_tuples(labels, names=["element_type", "element", "side"]),
        bus=bus,
        edge=np.concatenate([bus[:0], *(_edges_of(branch, bus_node[branch.buses], edges) for branch in branches)]),
        rows=_stacked(branches, [branch.admittance for branch in branches], bus_node, nodes),
    )


def _no_load_voltage(grid: PhaseGrid, branches: list[Branch], bus_node: Ints, nodes: int) -> Complexes:
    """Without load or charging. It follows every winding and regulator, so a start from it has no false flows."""

    def in_series(branch: Branch) -> np.ndarray:
        half = len(branch.admittance) // 2
        return np.kron([[-1, 1], [1, -1]], branch.admittance[:half, half:]) if branch.is_wire else branch.admittance

    rows = _stacked(branches, [in_series(branch) for branch in branches], bus_node, nodes)
    admittance = _stacked(branches, [np.eye(len(branch.buses)) for branch in branches], bus_node, nodes).T @ rows
    admittance, current = admittance.tolil(), np.zeros(nodes, complex)
    for source in grid.sources:
        terminals, inner = bus_node[source.buses], np.linalg.inv(source.impedance)
        admittance[np.ix_(terminals, terminals)] += inner
        current[terminals] += inner @ source.voltage
    leak = sparse.diags_array(1e-13 * admittance.diagonal())  # holds an ungrounded section's neutral at zero
    return np.atleast_1d(spsolve((admittance + leak).tocsc(), current))


def _delta_sections(grid: PhaseGrid, branches: list[Branch], bus_node: Ints) -> tuple[list[Ints], list[Ints]]:
    """The buses of each part that a delta winding faces, so that its zero sequence can move unseen by the far side. And
    of those parts, the ones in which no winding and no source gives that sequence a path to ground."""
    whole_bus, names = pd.factorize(grid.phases.bus)
    live = np.flatnonzero(bus_node >= 0)
    fused = live[np.unique(bus_node[live], return_index=True)[1]][bus_node[live]]
    pairs = list(zip(whole_bus[live], whole_bus[fused], strict=True))
    grounded, faced = [whole_bus[source.buses[0]] for source in grid.sources], []
    for branch in branches:
        sides = [side for side in branch.slices if branch.connected[side].any()]
        blocking = [whole_bus[branch.buses[side][0]] for side in sides if _blocks_zero_sequence(branch, side)]
        passing = [whole_bus[branch.buses[side][0]] for side in sides if not _blocks_zero_sequence(branch, side)]
        pairs += [(one, passing[0]) for one in passing]
        grounded += passing * bool(blocking)
        faced += blocking
    component = _components(len(names), pairs)
    sections = {label: live[component[whole_bus[live]] == label] for label in component[faced]}
    return list(sections.values()), [section for label, section in sections.items() if label not in component[grounded]]


def _assumptions(
    network: NodalModel, grid: PhaseGrid, floating: list[Ints], edges: list[tuple[int, int]]
) -> Assumptions:
    """What ties the phases to each other: a source's inner voltage is balanced, and a floating neutral is near zero."""
    identity = sparse.eye_array(network.nodes, format="csr")
    found: list[tuple[sparse.csr_array, int, int, float]] = []
    scheduled = abs(np.nan_to_num(grid.attachments.power.to_numpy(complex)))
    for source in grid.sources:
        terminals, turn = network.bus_node[source.buses], source.voltage / source.voltage[0]
        drawn = network.node_ends[terminals] @ network.ends.rows + network.shunt_rows[terminals]
        inner = identity[terminals] + sparse.csr_array(source.impedance) @ drawn
        # What the source feeds to loads at its own bus is not among the branch currents.
        unseen = (
            abs(source.impedance).max() * scheduled[np.isin(network.bus_node[grid.attachments.bus], terminals)].sum()
        )
        for k in range(1, len(terminals)):
            found.append(
                (inner[[k]] - turn[k] * inner[[0]], terminals[0], terminals[k], np.hypot(_SOURCE_UNBALANCE_PU, unseen))
            )
    for buses in floating:
        whole_buses = pd.Series(grid.phases.bus[buses])
        star = network.bus_node[buses[whole_buses == whole_buses.value_counts(sort=False).idxmax()]]
        mean = sparse.csr_array(np.full((1, len(star)), 1 / len(star))) @ identity[star]
        found += [(mean, star[0], star[-1], _NEUTRAL_SHIFT_PU)] * (len(star) > 1)
    first_edge = len(edges)
    edges += [(one, other) for _, one, other, _ in found]
    return Assumptions(
        rows=sparse.csr_array(sparse.vstack([identity[:0], *(row for row, _, _, _ in found)]).astype(complex)),
        node=np.array([node for _, _, node, _ in found], np.int64),
        edge=first_edge + np.arange(len(found)),
        sigma=np.array([sigma for _, _, _, sigma in found]),
    )
