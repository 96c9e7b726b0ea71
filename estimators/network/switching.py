"""What a network's switches join: busbar sections, substations, and the branch ends behind breakers."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from estimators.arrays import Bools, Ints
from estimators.network.model import Label, breaker_column
from estimators.network.network import Network

BREAKER_OF = {"l": "line", "t": "trafo", "t3": "trafo3w"}  # by pandapower's type of switch
_yards = WeakKeyDictionary[Network, "Switchyard"]()


def sections(network: Network, joining: Bools) -> Ints:
    """A label for each bus, shared by those that the chosen couplers join."""
    couplers, count = network.couplers, len(network.bus_index)
    places = (couplers.first[joining], couplers.second[joining])
    links = sparse.csr_array((np.ones(len(places[0])), places), shape=(count, count))
    return csgraph.connected_components(links, directed=False)[1].astype(np.int64)


def substations(network: Network) -> Ints:
    """A label for each bus, shared by its phases and by all that couplers join, be they open or closed."""
    label = sections(network, np.ones(len(network.couplers.first), bool))
    whole = network.whole_bus.factorize()[0]
    return label[np.unique(whole, return_index=True)[1]][whole]


def breaker_ends(network: Network) -> dict[Any, Ints]:
    """By switch of a line or transformer: the branch end that it opens, or in three phases the ends."""
    switches, found = network.source.switch, {}
    if not switches.et.isin(BREAKER_OF).any():
        return {}
    end_bus = network.whole_bus.to_numpy()[network.ends.bus]
    for switch, kind, element, bus in zip(switches.index, switches.et, switches.element, switches.bus, strict=True):
        ends = network.branch_ends.get((BREAKER_OF.get(kind, ""), element))
        if ends is not None and len(ends := ends[end_bus[ends] == bus]):
            found[switch] = ends
    return found


class Switchable(NamedTuple):
    table: str
    element: Label
    closed: bool  # as reported

    @property
    def name(self) -> str:
        return f"{self.table}/{self.element}"


class Link(NamedTuple):
    """From a bus to another one, through a coupler or a branch."""

    far: int
    switchables: tuple[Switchable, ...]  # all of which must be closed for it to conduct


class Switchyard:
    """Who can be joined to whom, bus by bus, whatever is open now."""

    def __init__(self, network: Network) -> None:
        couplers, source = network.couplers, network.source
        self.substation = substations(network)
        self._sources = np.flatnonzero(np.isin(network.bus_node, network.sources) & (network.bus_sources > 0))

        def switchable(table: str, element: Label) -> Switchable:
            return Switchable(table, element, bool(source[table].at[element, breaker_column(table)]))

        self.couplers = [switchable("switch", element) for element in couplers.element.tolist()]
        self.branches = {branch: switchable(*branch) for branch in network.branch_ends}
        self.breakers: dict[int, list[Switchable]] = defaultdict(list)  # by branch end
        for switch, ends in breaker_ends(network).items():
            for end in ends.tolist():
                self.breakers[end].append(switchable("switch", switch))

        self.links: list[list[Link]] = [[] for _ in network.bus_index]
        for first, second, coupler in zip(
            couplers.first.tolist(), couplers.second.tolist(), self.couplers, strict=True
        ):
            self.links[first].append(Link(second, (coupler,)))
            self.links[second].append(Link(first, (coupler,)))
        bus = network.ends.bus.tolist()
        for branch, ends in network.branch_ends.items():
            for near in ends.tolist():
                for far in (end for end in ends.tolist() if end != near):
                    way = (self.branches[branch], *self.breakers[near], *self.breakers[far])
                    self.links[bus[near]].append(Link(bus[far], way))

    @classmethod
    def of(cls, network: Network) -> "Switchyard":
        if network not in _yards:
            _yards[network] = cls(network)
        return _yards[network]

    def around(self, buses: Ints, branches: int) -> Ints:
        """The substations of these buses, and those up to that many branches away."""
        for _ in range(branches):
            buses = np.array(
                [*buses, *(link.far for bus in self.around(buses, 0) for link in self.links[bus])], np.int64
            )
        return np.flatnonzero(np.isin(self.substation, self.substation[buses]))

    @cached_property
    def _towards_source(self) -> dict[int, Link | None]:
        back: dict[int, Link | None] = dict.fromkeys(self._sources.tolist())
        reached = list(back)
        for bus in reached:
            for link in self.links[bus]:
                if link.far not in back and all(one.closed for one in link.switchables):
                    back[link.far] = link._replace(far=bus)
                    reached.append(link.far)
        return back

    def supply_path(self, bus: int) -> Iterator[Link]:
        """A shortest way to a source. Whatever can cut the bus off by itself lies on it."""
        while link := self._towards_source.get(bus):
            yield link
            bus = link.far
