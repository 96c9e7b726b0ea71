"""Turns pandapower's branch model into nodes and admittance rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from estimators.arrays import Bools, Floats, Ints
from estimators.errors import InvalidInput, some
from estimators.network.elements import CONSUMERS, GENERATORS, read_attachments, read_ratios, read_schedule
from estimators.network.from_sequences import sequence_grid
from estimators.network.model import BRANCH_SIDES, IMPEDANCE_COLUMNS, BranchEnds, Graph, NodalModel
from estimators.network.opendss.feeder import is_feeder
from estimators.network.opendss.primitives import feeder_grid
from estimators.network.pandapower_case import Case, private_copy, read_case, without_losses
from estimators.network.phases import build_phase_network


def build_network(net: Any, three_phase: bool, lossless: bool = False) -> NodalModel:
    _validate(net)
    if is_feeder(net):
        return build_phase_network(feeder_grid(net))
    if three_phase:
        return build_phase_network(sequence_grid(net))
    case = without_losses(read_case(net)) if lossless else read_case(net)
    bus_live = net.bus.in_service.to_numpy(bool) & case.live[case.bus_point]
    node_point = pd.unique(case.bus_point[bus_live])
    wired = np.union1d(case.first[case.closed], case.second[case.closed])
    vertex_point = np.concatenate([node_point, np.setdiff1d(wired, node_point)])
    point_vertex = np.full(len(case.live), -1)
    point_vertex[vertex_point] = np.arange(len(vertex_point))
    graph = Graph(len(vertex_point), point_vertex[case.first[case.closed]], point_vertex[case.second[case.closed]])

    nodes = len(node_point)
    bus_node = np.where(bus_live, point_vertex[case.bus_point], -1)
    ends = _branch_ends(net, case, _port_rows(case, graph, vertex_point, nodes))
    island, angle, slack = _islands(graph, case.shift[case.closed], case.slack_angle[vertex_point], net, bus_node)
    angle = _relaxed(angle, graph, case.shift[case.closed], np.abs(case.admittance[case.closed, 0, 1]), slack)
    attachments = read_attachments(net, case.element_shunt, bus_live)
    if len(broken := attachments.index[~np.isfinite(attachments.admittance)]):
        raise InvalidInput(f"the power of {some(f'{table} {element}' for table, element in broken)} is missing")
    return NodalModel(
        source=private_copy(net),
        frequency_hz=float(net.f_hz),
        base_mva=float(net.sn_mva),
        bus_index=net.bus.index.copy(),
        bus_kv=net.bus.vn_kv.to_numpy(float, copy=True),
        bus_node=bus_node,
        node_island=island[:nodes],
        node_angle=angle[:nodes],
        node_magnitude=np.ones(nodes),
        island_slack=slack,
        sources=np.flatnonzero(~np.isnan(case.slack_angle[node_point])),
        ends=ends,
        attachments=attachments,
        graph=graph,
        schedule=read_schedule(net, attachments),
        ratios=read_ratios(net, ends),
        impedance_columns=IMPEDANCE_COLUMNS,
    )


def _validate(net: Any) -> None:
    if not isinstance(net, dict) or not isinstance(net.get("bus"), pd.DataFrame):
        raise InvalidInput(f"expected a pandapower net, got {type(net).__name__}")
    grid: Any = net
    if not grid.sn_mva > 0:
        raise InvalidInput(f"sn_mva must be positive, not {grid.sn_mva}")
    if len(nameless := grid.bus.index[~(grid.bus.vn_kv > 0)]):
        raise InvalidInput(f"vn_kv must be positive, and is not at bus {some(nameless)}")
    for name, table in grid.items():
        if not isinstance(table, pd.DataFrame) or table.empty or name.startswith(("res_", "_")):
            continue
        if name in ("bus", *BRANCH_SIDES, *CONSUMERS, *GENERATORS) and not table.index.is_unique:
            raise InvalidInput(f"the {name} table repeats index {some(table.index[table.index.duplicated()])}")
        for column in table.columns.intersection(["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]):
            if len(stray := table[column][~table[column].isin(grid.bus.index)]):
                raise InvalidInput(f"{name} {stray.index[0]} has {column} {stray.iloc[0]}, which does not exist")
    sources = pd.concat([grid.ext_grid[["bus", "in_service"]], grid.gen.loc[grid.gen.slack, ["bus", "in_service"]]])
    if not grid.bus.in_service[sources.bus[sources.in_service.astype(bool)]].any():
        raise InvalidInput("every bus is dead: the grid has no external grid or slack generator in service")


def _port_rows(case: Case, graph: Graph, vertex_point: Ints, nodes: int) -> sparse.csr_array:
    """(2 * branches, nodes): the current into each port of each branch, with the inner points eliminated."""
    ports = 2 * np.flatnonzero(case.closed)[:, None] + np.arange(2)
    vertices = np.stack([graph.first, graph.second], axis=1)
    places = (np.repeat(ports, 2, axis=1).ravel(), np.tile(vertices, 2).ravel())
    shape = (2 * len(case.closed), graph.vertices)
    rows = sparse.csr_array((case.admittance[case.closed].ravel(), places), shape=shape)
    if graph.vertices == nodes:
        return rows

    # No current leaves an inner point: Y_ii x_i + Y_in x_n = 0. Y_ii falls into tiny blocks, one for each element.
    incidence = sparse.csr_array((np.ones(ports.size), (vertices.ravel(), ports.ravel())), shape=shape[::-1])
    inner = (incidence @ rows + sparse.diags_array(case.shunt[vertex_point])).tocsr()[nodes:]
    return (rows[:, :nodes] - rows[:, nodes:] @ (_invert_blocks(inner[:, nodes:]) @ inner[:, :nodes])).tocsr()


def _invert_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    _, block = csgraph.connected_components(abs(matrix), directed=False)
    alone = np.bincount(block)[block] == 1
    inverse = sparse.diags_array(np.where(alone, 1 / matrix.diagonal(), 0)).tolil()
    for label in np.unique(block[~alone]):
        members = np.flatnonzero(block == label)
        inverse[np.ix_(members, members)] = np.linalg.inv(matrix[members][:, members].toarray())
    return inverse.tocsr()


def _branch_ends(net: Any, case: Case, port_rows: sparse.csr_array) -> BranchEnds:
    tables: list[str] = []
    sides: list[str] = []
    elements, buses, ports = ([np.zeros(0, np.int64)] for _ in range(3))
    for table, (index, start) in case.branches.items():
        for number, (side, column) in enumerate(BRANCH_SIDES[table].items()):
            # A three-winding transformer is three runs of branches: hv to star, star to mv, star to lv.
            branch = start + np.arange(len(index)) + (number * len(index) if table == "trafo3w" else 0)
            tables += [table] * len(index)
            sides += [side] * len(index)
            elements.append(index.to_numpy(np.int64))
            buses.append(net.bus.index.get_indexer(net[table][column].loc[index]))
            ports.append(2 * branch + min(number, 1))
    # An open switch is no branch to pandapower, but its meters are still there.
    switches = net.switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
    switches = switches.drop(case.branches["switch"][0]) if "switch" in case.branches else switches
    for side, column in BRANCH_SIDES["switch"].items():
        tables += ["switch"] * len(switches)
        sides += [side] * len(switches)
        elements.append(switches.index.to_numpy(np.int64))
        buses.append(net.bus.index.get_indexer(switches[column]))
        ports.append(np.full(len(switches), 2 * len(case.closed)))
    bus, port = np.concatenate(buses), np.concatenate(ports)
    point = np.append(np.stack([case.first, case.second], axis=1), -1)[port]
    closed = np.append(case.closed, False)[port // 2] & (point == case.bus_point[bus])
    port_rows = sparse.vstack([port_rows, sparse.csr_array((1, port_rows.shape[1]))]).tocsr()
    rows = (sparse.diags_array(closed.astype(float)) @ port_rows[port]).tocsr()
    rows.eliminate_zeros()
    return BranchEnds(
        index=pd.MultiIndex.from_arrays(
            [tables, np.concatenate(elements), sides], names=["element_type", "element", "side"]
        ),
        bus=bus,
        edge=np.where(closed, np.cumsum(np.append(case.closed, False))[port // 2] - 1, -1),
        rows=rows,
    )


def _islands(graph: Graph, shift: Floats, slack_angle: Floats, net: Any, bus_node: Ints) -> tuple[Ints, Floats, Ints]:
    """Each vertex's island and no-load angle, and each island's slack."""
    island = _components(graph, np.ones(len(shift), bool))
    listed = bus_node[net.bus.index.get_indexer(net.ext_grid.bus[net.ext_grid.in_service])]
    candidates = np.concatenate([listed[listed >= 0], np.flatnonzero(~np.isnan(slack_angle)), np.arange(len(island))])
    slack = candidates[np.unique(island[candidates], return_index=True)[1]]

    # Shifts are walked between the areas that plain branches join.
    area = _components(graph, shift == 0)
    neighbours: dict[int, list[tuple[int, float]]] = {}
    for edge in np.flatnonzero(shift):
        first, second = area[graph.first[edge]], area[graph.second[edge]]
        neighbours.setdefault(first, []).append((second, -shift[edge]))
        neighbours.setdefault(second, []).append((first, shift[edge]))
    angle = np.full(area.max() + 1, np.nan)
    angle[area[slack]] = np.nan_to_num(slack_angle[slack])
    reached = list(area[slack])
    for here in reached:
        for there, turn in neighbours.get(here, []):
            if np.isnan(angle[there]):
                angle[there] = angle[here] + turn
                reached.append(there)
    return island, angle[area], slack


def _relaxed(angle: Floats, graph: Graph, shift: Floats, stiffness: Floats, slack: Ints) -> Floats:
    """Spread what phase shifters inside meshes leave over, as a DC power flow without load would.

    Left across a stiff transformer, it would start the iteration with flows a hundred times too large.
    """
    mismatch = np.angle(np.exp(1j * (shift - angle[graph.first] + angle[graph.second])))
    if abs(mismatch).max(initial=0) < 1e-9:
        return angle
    edges = np.arange(len(shift))
    places = (np.tile(edges, 2), np.concatenate([graph.first, graph.second]))
    free = np.setdiff1d(np.arange(graph.vertices), slack)
    across = sparse.csc_array((np.repeat([1.0, -1.0], len(edges)), places), shape=(len(edges), graph.vertices))[:, free]
    relaxed = angle.copy()
    if len(free):
        relaxed[free] += spsolve(
            (across.T @ sparse.diags_array(stiffness) @ across).tocsc(), across.T @ (stiffness * mismatch)
        )
    return relaxed


def _components(graph: Graph, edges: Bools) -> Ints:
    places = (graph.first[edges], graph.second[edges])
    links = sparse.csr_array((np.ones(len(places[0])), places), shape=(graph.vertices, graph.vertices))
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)
