"""The grid as its breakers and taps were reported."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from devices.grid import Floats, Ints
from estimators import InvalidInput, Network
from harness.truth.layout import Layout

_REMEMBERED = 8


@dataclass(eq=False)
class Epoch:
    """A time without a reported switching. Only readings taken in it fit its network."""

    since_ns: int
    contacts: Floats
    topology: "Topology"

    @cached_property
    def network(self) -> Network | InvalidInput:
        return self.topology.network_with(self.contacts)


class Topology:
    def __init__(self, net: Any, layout: Layout, network: Network) -> None:
        self._net, self._layout = net, layout
        self._written = layout.read_contacts(net)
        self._heard_ns = np.full(len(self._written), -1)
        self._epochs = deque([Epoch(0, self._written.copy(), self)], _REMEMBERED)
        self._epochs[0].network = network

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

    def network_with(self, contacts: Floats) -> Network | InvalidInput:
        """Reports can add up to a grid that cannot be, such as one without a source."""
        for contact in np.flatnonzero(contacts != self._written).tolist():
            self._layout.write_contact(self._net, contact, contacts[contact])
        self._written = contacts
        try:
            return Network.from_pandapower(self._net)
        except InvalidInput as error:
            return error
