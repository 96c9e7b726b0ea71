"""Resolves the elements and buses that a scenario names."""

import fnmatch
from collections.abc import Collection, Iterable

from estimators import Network
from estimators.network.model import Label
from harness.files.elements import ElementFinder
from harness.spec.problems import NoSuchElement, suggestion

_MOST_UNKNOWN = 5  # buses in one message


class Names:
    """Each method raises `NoSuchElement`."""

    def __init__(self, network: Network) -> None:
        self._network, self._finder = network, ElementFinder(network.source)

    def element(self, written: str, tables: Collection[str]) -> tuple[str, Label]:
        """The table and index of a name such as "line/46" or "load/Steel works"."""
        table, slash, which = (part.strip() for part in written.partition("/"))
        if slash and table not in tables and hasattr(self._network.source.get(table), "in_service"):
            raise NoSuchElement(f"no {table} can be named here, only a {', '.join(tables)}")
        if not slash or table not in tables:
            raise NoSuchElement(
                f"write {next(iter(tables))}/INDEX, "
                f"not {written[:80]!r}{suggestion(table, tables) or '; it can be a ' + ', '.join(tables)}"
            )
        return table, self._finder.index(table, which)

    def elements(self, written: Iterable[str], tables: Collection[str]) -> list[tuple[str, Label]]:
        """Each once. A pattern with * goes by the indices, as in "line/*"."""
        found, net = [], self._network.source
        for one in written:
            if "*" not in one:
                found.append(self.element(one, tables))
                continue
            every = ((table, index) for table in tables for index in net[table].index.tolist())
            if not (matches := [name for name in every if fnmatch.fnmatchcase("{}/{}".format(*name), one)]):
                raise NoSuchElement(f"{one[:80]!r} matches no {', '.join(tables)} of this grid")
            found += matches
        return list(dict.fromkeys(found))

    def buses(self, written: Iterable[int | str]) -> list[Label]:
        """A number is an index, and text a name."""
        found, unknown = [], []
        for bus in written:
            try:
                found.append(self._finder.index("bus", str(bus), by_name=isinstance(bus, str)))
            except NoSuchElement as error:
                unknown.append(str(error))
                if len(unknown) == _MOST_UNKNOWN:
                    break
        if unknown:
            raise NoSuchElement(". ".join(unknown))
        return found

    def bus_phases(self, written: Iterable[int | str]) -> list[Label]:
        """As the tables label them. In three phases, "5/a" is one phase, and a bus alone all that it has."""
        index = self._network.bus_index
        labels = [bus if str(bus).lower() in index else self.buses([bus])[0] for bus in written]
        return index[self._network.among(labels, "it names")].tolist()
