"""Numbers everything in a grid that a device can be wired to."""

from typing import Any

import numpy as np
import pandas as pd

from devices.grid import Floats
from estimators import Network
from estimators.network.model import BRANCH_SIDES, breaker_column

# The elements that have a breaker, with the columns that hold their buses.
SWITCHABLE = {
    **{table: tuple(sides.values()) for table, sides in BRANCH_SIDES.items()},
    **dict.fromkeys(("load", "gen", "sgen", "ext_grid", "storage", "motor", "shunt", "ward", "xward"), ("bus",)),
}


class Layout:
    """Points are each bus's voltage, each bus's injection current, then each branch end's current.

    A contact is one cell of a pandapower table: a breaker's state or a tap's position.
    """

    def __init__(self, net: Any, network: Network) -> None:
        self.bus_index: pd.Index = network.bus_index
        self.bus_kv = network.bus_kv
        self.buses = len(self.bus_index)
        self.ends = network.ends.index.to_frame(index=False).assign(bus=network.ends.bus)
        self.point_bus = np.concatenate([np.arange(self.buses), np.arange(self.buses), network.ends.bus])
        attachments = network.attachments
        injects = attachments.index.get_level_values("element_type") != "shunt"
        self.has_injection = np.isin(np.arange(self.buses), attachments.bus[injects])

        self._columns = [(table, breaker_column(table)) for table in SWITCHABLE if len(net[table])]
        self._columns += [(table, "tap_pos") for table in ("trafo", "trafo3w") if len(net[table])]
        contacts, places, first = [], [], 0
        for table, column in self._columns:
            elements = net[table]
            contacts.append(pd.DataFrame({"table": table, "element": elements.index, "column": column}))
            for bus_column in SWITCHABLE[table]:
                wired = (elements.et == "b").to_numpy() if bus_column == "element" else np.ones(len(elements), bool)
                bus = self.bus_index.get_indexer(elements[bus_column][wired])
                places.append(pd.DataFrame({"contact": first + np.flatnonzero(wired), "bus": bus}))
            first += len(elements)
        self.contacts = pd.concat(contacts, ignore_index=True)
        self.shapes_network = self.contacts.table.isin([*BRANCH_SIDES, "shunt", "ward", "xward"]).to_numpy()
        self.contact_places = pd.concat(places, ignore_index=True).drop_duplicates()

    def injection_point(self, bus: np.ndarray) -> np.ndarray:
        return self.buses + bus

    def read_contacts(self, net: Any) -> Floats:
        """A transformer without a tap changer reads 0."""
        return np.nan_to_num(np.concatenate([net[table][column].to_numpy(float) for table, column in self._columns]))

    def write_contact(self, net: Any, contact: int, value: float) -> None:
        table, element, column = self.contacts.loc[contact]
        if column == "tap_pos":
            net[table][column] = net[table][column].astype(float)
        net[table].at[element, column] = value if column == "tap_pos" else bool(value)

    def contact(self, table: str, element: int, column: str) -> int:
        contacts = self.contacts
        return int(
            contacts.index[(contacts.table == table) & (contacts.element == element) & (contacts.column == column)][0]
        )
