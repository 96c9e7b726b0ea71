"""The grid as its breakers and taps were reported."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from devices.grid import Floats, Ints
from estimators import InvalidInput, Network
from estimators.network.model import Label
from harness.truth.layout import Layout

_REMEMBERED = 8


@dataclass(frozen=True)
class ParameterFault:
    table: str
    element: Label
    factor: float  # on the series impedance
    start_ns: int
    end_ns: int


@dataclass(eq=False)
class Epoch:
    """A time without a reported switching. Only readings taken in it fit its network."""

    since_ns: int
    contacts: Floats
    topology: "Topology"

    _networks: dict[tuple[ParameterFault, ...], Network | InvalidInput] = field(default_factory=dict)

    def network_at(self, time_ns: int) -> Network | InvalidInput:
        faults = tuple(fault for fault in self.topology.faults if fault.start_ns <= time_ns < fault.end_ns)
        if faults not in self._networks:
            self._networks[faults] = self.topology.network_with(self.contacts, faults)
        return self._networks[faults]


class Topology:
    def __init__(self, net: Any, layout: Layout, network: Network, faults: list[ParameterFault]) -> None:
        self._net, self._layout, self.faults, self._first = net, layout, faults, network
        self._written = layout.read_contacts(net)
        self._heard_ns = np.full(len(self._written), -1)
        self._epochs = deque([Epoch(0, self._written.copy(), self, {(): network})], _REMEMBERED)

    def differs(self, contacts: Ints, values: Floats) -> bool:
        return self._epochs[-1].contacts[contacts].tobytes() != values.tobytes()

    def report(self, contacts: Ints, values: Floats, seen_ns: int | Ints, changed_ns: int | Ints) -> None:
        """A report counts unless a later look at that contact has overtaken it."""
        latest = self._epochs[-1]
        if not len(differing := np.flatnonzero(values != latest.contacts[contacts])):
            return
        seen, changed = (np.broadcast_to(times, len(contacts))[differing] for times in (seen_ns, changed_ns))
        if (news := seen > self._heard_ns[contacts[differing]]).any():
            moved, state = contacts[differing[news]], latest.contacts.copy()
            state[moved], self._heard_ns[moved] = values[differing[news]], seen[news]
            self._epochs.append(Epoch(max(int(changed[news].max()), latest.since_ns), state, self))

    def at(self, time_ns: int) -> Epoch:
        return next((epoch for epoch in reversed(self._epochs) if epoch.since_ns <= time_ns), self._epochs[0])

    def network_with(self, contacts: Floats, faults: tuple[ParameterFault, ...]) -> Network | InvalidInput:
        """Reports can add up to a grid that cannot be, such as one without a source."""
        for contact in np.flatnonzero(contacts != self._written).tolist():
            self._layout.write_contact(self._net, contact, contacts[contact])
        self._written = contacts
        try:
            network = self._first.rebuilt(self._net)
            for fault in faults:
                row = network.source[fault.table].loc[fault.element]
                cells = {column: row[column] * fault.factor for column in network.impedance_columns[fault.table]}
                network = network.altered(fault.table, fault.element, cells)
            return network
        except InvalidInput as error:
            return error
