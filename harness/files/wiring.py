"""How a net's buses hang together."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from estimators.arrays import Ints
from estimators.errors import some
from estimators.network.model import Label

# A branch of less impedance is a switch: it drops no voltage that counts, and no power flow converges with it.
JUMPER_PU = 1e-8
_ENDS = {"line": ("from_bus", "to_bus"), "impedance": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}


def joined(count: int, first: Ints, second: Ints) -> Ints:
    """A label for each of `count` things, shared by those that the pairs join."""
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1]


def fused(net: Any) -> pd.Series:
    """A label for each bus, shared by those that closed switches without impedance join."""
    closed = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool) & ~(net.switch.z_ohm > 0)]
    first, second = (net.bus.index.get_indexer(closed[column]) for column in ("bus", "element"))
    in_service = net.bus.in_service.to_numpy(bool)
    live = in_service[first] & in_service[second]
    return pd.Series(joined(len(net.bus), first[live], second[live]), net.bus.index)


def islands(net: Any) -> pd.Series:
    """A label for each bus."""
    switch = net.switch
    pairs = [switch.loc[(switch.et == "b") & switch.closed, ["bus", "element"]].to_numpy(np.int64)]
    for table, ends in _ENDS.items():
        opened = switch.element[(switch.et == table[0]) & ~switch.closed]
        closed = net[table].in_service & ~net[table].index.isin(opened)
        pairs.append(net[table].loc[closed, list(ends)].to_numpy(np.int64))
    first, second = (net.bus.index.get_indexer(buses) for buses in np.concatenate(pairs).T)
    return pd.Series(joined(len(net.bus), first, second), net.bus.index)


def open_ends(net: Any, table: str, element: Label) -> list[Label]:
    """The open switches at a branch's ends. An import's can stand between two buses, and then have its name."""
    if table not in _ENDS or "et" not in net.switch:
        return []
    opened, row = net.switch[~net.switch.closed.astype(bool)], net[table].loc[element]
    its_own = (opened.et == table[0]) & (opened.element == element)
    named = (opened.et == "b") & (opened.name == row["name"]) & opened.element.isin(row[list(_ENDS[table])])
    return opened.index[its_own | named].tolist()


def unsupplied_note(net: Any) -> list[str]:
    """Of the load and generation that is in service, but in an island without a slack."""
    island = islands(net)
    dead = island.index[~island.isin(island[net.ext_grid.bus[net.ext_grid.in_service]]) & net.bus.in_service]
    parts = [net[table].loc[net[table].in_service & net[table].bus.isin(dead)] for table in ("load", "gen", "sgen")]
    buses = sorted({bus for part in parts for bus in part.bus[part.p_mw != 0]})
    load, generation = parts[0].p_mw.sum(), parts[1].p_mw.sum() + parts[2].p_mw.sum()
    note = f"bus {some(buses, 5)} has no path to a slack, and is dead with {load:.4g} MW of load"
    return [f"{note} and {generation:.4g} MW of generation"] * bool(buses)
