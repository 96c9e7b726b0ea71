"""Topological observability: the largest forest that uses no measurement twice, by matroid intersection.

A site is a place to measure, with the edges that a measurement there could stand for. `chosen[site]` is the one it
stands for in the forest, or -1.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Ints, kernel


class SiteEdges(NamedTuple):
    vertices: int
    start: Ints  # a site's edges follow each other
    first: Ints
    second: Ints


@kernel
def grow(edges: SiteEdges, measured: Bools, chosen: Ints) -> Ints:
    """Extend the forest in `chosen`, in place, as far as it goes. Returns each vertex's component.

    A site in the forest stays in it, though it may change its edge.
    """
    component = np.arange(edges.vertices)
    for site in np.flatnonzero(chosen >= 0):
        component[_top(component, edges.first[chosen[site]])] = _top(component, edges.second[chosen[site]])
    for site in np.flatnonzero(measured & (chosen < 0)):
        for edge in range(edges.start[site], edges.start[site + 1]):
            a, b = _top(component, edges.first[edge]), _top(component, edges.second[edge])
            if a != b:
                component[a], chosen[site] = b, edge
                break
    for vertex in range(edges.vertices):
        component[vertex] = _top(component, vertex)

    if straddling(edges, measured, component).any():
        augmented = True
        while augmented:
            augmented, component, _ = exchange(edges, measured, chosen)
    return component


@kernel
def exchange(edges: SiteEdges, measured: Bools, chosen: Ints) -> tuple[bool, Ints, Bools]:
    """One breadth-first search of the exchange graph from the unused sites, and an augmentation if it finds one.

    An unused edge could replace any forest edge on the cycle that it closes, which frees that edge's site to try its
    other edges. Returns whether the forest grew, the components before that, and the sites reached.
    """
    root, parent, parent_site, depth = _rooted(edges, chosen)
    reached = measured & (chosen < 0)
    queue = list(np.flatnonzero(reached))
    freed_by_site, freed_by_edge = np.full(len(chosen), -1), np.full(len(chosen), -1)
    unvisited = np.arange(edges.vertices)  # leads past the forest edges that were already reached
    head = 0
    while head < len(queue):
        site = queue[head]
        head += 1
        for edge in range(edges.start[site], edges.start[site + 1]):
            if root[edges.first[edge]] != root[edges.second[edge]]:
                taken = edge
                while site >= 0:
                    chosen[site] = taken
                    site, taken = freed_by_site[site], freed_by_edge[site]
                return True, root, reached
            a, b = _top(unvisited, edges.first[edge]), _top(unvisited, edges.second[edge])
            while a != b:
                if depth[a] < depth[b]:
                    a, b = b, a
                freed = parent_site[a]
                reached[freed], freed_by_site[freed], freed_by_edge[freed] = True, site, edge
                queue.append(freed)
                unvisited[a] = parent[a]
                a = _top(unvisited, a)
    return False, root, reached


@kernel
def islands(edges: SiteEdges, measured: Bools, forest: Ints) -> Ints:
    """Each vertex's observable island, starting from any `forest` of the measured sites.

    The forest's components are not yet islands: an injection beside an unobservable branch says nothing about its
    other branches. Such sites are discarded, and the forest grown again, until none is left.
    """
    usable, chosen = measured.copy(), forest.copy()
    while True:
        component = grow(edges, usable, chosen)
        useless = np.flatnonzero(straddling(edges, usable, component))
        if len(useless) == 0:
            return component
        for site in useless:
            usable[site], chosen[site] = False, -1


@kernel
def islands_by_contraction(edges: SiteEdges, measured: Bools) -> Ints:
    """The same islands, for a plan that is mostly flows. A site with one edge joins its ends whatever else is measured,
    so those are merged first, and the search is left with the injections between what remains."""
    part = np.arange(edges.vertices)
    for site in range(len(measured)):
        if measured[site] and edges.start[site + 1] - edges.start[site] == 1:
            edge = edges.start[site]
            part[_top(part, edges.first[edge])] = _top(part, edges.second[edge])
    number, count = np.full(edges.vertices, -1), 0
    for vertex in range(edges.vertices):
        part[vertex] = top = _top(part, vertex)
        if number[top] < 0:
            number[top], count = count, count + 1
    part = number[part]

    start, first, second = [0], [0][:0], [0][:0]
    for site in range(len(measured)):
        if measured[site] and edges.start[site + 1] - edges.start[site] > 1:
            for edge in range(edges.start[site], edges.start[site + 1]):
                if part[edges.first[edge]] != part[edges.second[edge]]:
                    first.append(part[edges.first[edge]])
                    second.append(part[edges.second[edge]])
            if len(first) > start[-1]:
                start.append(len(first))
    left = SiteEdges(count, np.array(start), np.array(first), np.array(second))
    return islands(left, np.ones(len(start) - 1, np.bool_), np.full(len(start) - 1, -1))[part]


@kernel
def straddling(edges: SiteEdges, measured: Bools, component: Ints) -> Bools:
    """The measured sites with an edge between two components."""
    found = np.zeros(len(measured), np.bool_)
    for site in range(len(measured)):
        if measured[site]:
            for edge in range(edges.start[site], edges.start[site + 1]):
                found[site] |= component[edges.first[edge]] != component[edges.second[edge]]
    return found


@kernel
def _top(link: Ints, vertex: int) -> int:
    while link[vertex] != vertex:
        link[vertex] = link[link[vertex]]
        vertex = link[vertex]
    return vertex


@kernel
def _rooted(edges: SiteEdges, chosen: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Each vertex's root, parent, the site of the edge to that parent, and depth."""
    newest = np.full(edges.vertices, -1)
    older, far_end, via = np.empty((3, 2 * edges.vertices), np.int64)
    links = 0
    for site in range(len(chosen)):
        if chosen[site] >= 0:
            a, b = edges.first[chosen[site]], edges.second[chosen[site]]
            for near, far in ((a, b), (b, a)):
                older[links], far_end[links], via[links] = newest[near], far, site
                newest[near] = links
                links += 1

    root, parent, parent_site, depth, stack = np.full((5, edges.vertices), -1)
    for origin in range(edges.vertices):
        if root[origin] >= 0:
            continue
        root[origin], depth[origin], stack[0] = origin, 0, origin
        height = 1
        while height:
            height -= 1
            vertex = stack[height]
            link = newest[vertex]
            while link >= 0:
                far = far_end[link]
                if root[far] < 0:
                    root[far], parent[far], parent_site[far], depth[far] = origin, vertex, via[link], depth[vertex] + 1
                    stack[height] = far
                    height += 1
                link = older[link]
    return root, parent, parent_site, depth
