"""Where to draw each bus."""

import json
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from devices.grid import Complexes, Floats
from estimators.network.model import BRANCH_SIDES
from harness.files.cells import as_text

_AT_ONE_BUS = ("load", "gen", "sgen", "ext_grid", "shunt", "storage", "ward", "xward", "motor")
_LEAST_PLACED = 0.5  # the share of the buses that must have coordinates, for the rest to be drawn between them
# A bus without coordinates moves aside by this share of a usual branch, or it would hide a bus or a line.
_ASIDE, _WAYS_ASIDE = 0.4, 12
_PIVOTS = 50
_REFINE_UP_TO, _REFINEMENTS = 400, 150  # refining needs every pair of buses, so only small drawings get it


def branch_table(net: Any) -> pd.DataFrame:
    parts, labels = [], net.bus.index.dtype
    for table, sides in BRANCH_SIDES.items():
        elements = net[table][net[table].et == "b"] if table == "switch" else net[table]
        first, *others = sides.values()
        names = [f"{table}/{element}" for element in elements.index]
        parts += [
            pd.DataFrame(
                {
                    "element": names,
                    "from_bus": elements[first].to_numpy(labels),
                    "to_bus": elements[other].to_numpy(labels),
                }
            )
            for other in others
        ]
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True).astype({"element": object})


def element_table(net: Any) -> pd.DataFrame:
    """All that an event or a check can name, each with its name and its first bus."""
    columns = {table: next(iter(sides.values())) for table, sides in BRANCH_SIDES.items()}
    rows = [
        (f"{table}/{index}", as_text(name), bus)
        for table, column in (columns | dict.fromkeys(_AT_ONE_BUS, "bus")).items()
        if table in net and column in net[table]
        for index, name, bus in zip(
            net[table].index, net[table].get("name", net[table].index), net[table][column], strict=True
        )
    ]
    return pd.DataFrame(rows, columns=["element", "name", "bus"]).astype({"bus": net.bus.index.dtype})


def bus_positions(net: Any, branches: pd.DataFrame) -> pd.DataFrame:
    """The grid's own coordinates if most buses have them; otherwise distances on paper follow those in the graph."""
    ends = tuple(net.bus.index.get_indexer(branches[end]) for end in ("from_bus", "to_bus"))
    links = sparse.csr_array((np.ones(len(branches)), ends), shape=(len(net.bus),) * 2)
    points = np.array([_coordinates(geo) for geo in net.bus.get("geo", [None] * len(net.bus))])
    placed = points[np.isfinite(points).all(axis=1)]
    # The bars of a substation share one place, but a file that puts every bus at the origin has no coordinates.
    if len(placed) >= _LEAST_PLACED * len(points) and len(np.unique(placed, axis=0)) > np.sqrt(len(placed)):
        points = _filled_in(points, links)
    else:
        points = _from_graph(links)
    return pd.DataFrame(
        {"bus": net.bus.index, "name": net.bus["name"].map(as_text).to_numpy(), "x": points[:, 0], "y": points[:, 1]}
    )


def _coordinates(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (LookupError, TypeError, ValueError):
        return np.nan, np.nan


def _filled_in(points: Floats, links: sparse.csr_array) -> Floats:
    """A bus without coordinates lies near the mean of its neighbours."""
    if not (free := ~np.isfinite(points).all(axis=1)).any():
        return points
    centre, points = points[~free].mean(axis=0), points.copy()
    laplacian = csgraph.laplacian(links + links.T).tocsr()[free]
    anchored = laplacian[:, free] + 1e-9 * sparse.eye_array(free.sum())  # a part with no placed bus goes to the centre
    points[free] = centre + spsolve(anchored.tocsc(), -laplacian[:, ~free] @ (points[~free] - centre))
    place, (start, end) = points[:, 0] + 1j * points[:, 1], links.nonzero()
    lengths = abs(place[start] - place[end])
    step = _ASIDE * (np.median(lengths[lengths > 0]) if lengths.any() else np.ptp(points, axis=0).max())
    ways = np.exp(2j * np.pi * np.arange(_WAYS_ASIDE) / _WAYS_ASIDE)
    for number, bus in enumerate(np.flatnonzero(free)):
        choices, others = place[bus] + step * ways, (start != bus) & (end != bus)
        if number < _REFINE_UP_TO and others.any():
            place[bus] = choices[_clearance(choices, place[start[others]], place[end[others]]).argmax()]
        else:
            place[bus] = choices[number % _WAYS_ASIDE]
    return np.stack([place.real, place.imag], axis=1)


def _clearance(points: Complexes, start: Complexes, end: Complexes) -> Floats:
    """Each point's distance from the nearest of these lines."""
    span, apart = end - start, points[:, None] - start
    along = np.clip((apart * span.conj()).real / np.maximum(abs(span) ** 2, 1e-300), 0, 1)
    return np.asarray(abs(apart - along * span).min(axis=1))


def _from_graph(links: sparse.csr_array) -> Floats:
    """Multidimensional scaling on the distances to a few pivots, then stress majorisation."""
    count = links.shape[0]
    small = count <= _REFINE_UP_TO
    pivots = np.arange(count) if small else np.linspace(0, count - 1, _PIVOTS).astype(int)
    distance = csgraph.shortest_path(links, "D", directed=False, unweighted=True, indices=pivots).T
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 2
    squares = distance**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    left, size, _ = np.linalg.svd(centred, full_matrices=False)
    points = np.pad(left[:, :2] * np.sqrt(size[:2] / 2), ((0, 0), (0, max(2 - count, 0))))
    points += np.random.default_rng(0).normal(0, 0.01 * points.std() + 1e-9, points.shape)  # parts buses that coincide
    if small and count > 2:
        weight = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
        place = points[:, 0] + 1j * points[:, 1]
        for _ in range(_REFINEMENTS):
            apart = place[:, None] - place
            place = (weight * (place + distance * apart / np.maximum(abs(apart), 1e-9))).sum(axis=1) / weight.sum(
                axis=1
            )
        points = np.stack([place.real, place.imag], axis=1)
    return points
