"""Events that make the control centre's model differ from the grid."""

from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import pandapower as pp
from pydantic import Field

from estimators.network.model import IMPEDANCE_COLUMNS
from harness.control.topology import ParameterFault
from harness.events.event import Effect, Event
from harness.events.grid import BreakerEvent, GridEvent
from harness.scenario.problems import BadKey, in_key
from harness.scenario.section import Bus

if TYPE_CHECKING:
    from harness.rig import Rig

_Power = Annotated[float, Field(ge=-1e6, le=1e6)]


class WrongStatus(BreakerEvent):
    """A breaker is reported open while it is closed, and the reverse. With a `trip` at the same time, that goes
    unseen."""

    kind: Literal["wrong_status"]
    element: str
    """As for `trip`."""

    def arm(self, rig: "Rig") -> Effect:
        (element, contact), inverted = self._breaker(rig), rig.truth.inverted_contacts
        effect = self._schedule(rig, lambda: inverted.append(contact), lambda: inverted.remove(contact))
        return Effect(upsets=effect.upsets, culprits=[element])


class ParameterError(Event):
    """The estimators' copy of a branch has the wrong series impedance."""

    kind: Literal["parameter_error"]
    element: str
    """Such as `line/46` or `trafo/2`."""
    percent: Annotated[float, Field(gt=-100, le=1e4)]
    """By how much its resistance and reactance are too high."""

    @property
    def subject(self) -> str:
        return self.element

    def size_at(self, time_s: float) -> float:
        return self.percent

    def arm(self, rig: "Rig") -> Effect:
        with in_key("element"):
            table, element = rig.element(self.element, IMPEDANCE_COLUMNS)
        rig.parameter_faults.append(ParameterFault(table, element, 1 + self.percent / 100, self.start_ns, self.end_ns))
        return Effect(culprits=[f"{table}/{element}"], misleads=True)


class FalseZeroInjection(GridEvent):
    """A load that no model or meter knows of appears at a passive bus."""

    kind: Literal["false_zero_injection"]
    bus: Bus
    """By index or name."""
    p_mw: _Power
    """What it draws."""
    q_mvar: _Power = 0
    """And its reactive power."""

    @property
    def subject(self) -> str:
        return f"bus/{self.bus}"

    def size_at(self, time_s: float) -> float:
        return float(np.hypot(self.p_mw, self.q_mvar))

    def arm(self, rig: "Rig") -> Effect:
        with in_key("bus"):
            (bus,) = rig.buses([self.bus])
        network, net, added = rig.network, rig.truth.net, []
        node = network.bus_node[network.bus_index.get_loc(bus)]
        if node < 0 or rig.layout.has_injection[network.bus_node == node].any():
            raise BadKey("bus", f"bus {bus} is dead or has a load or generator, so it is no zero injection")

        def connect() -> None:  # as a kind of load that has no breaker for an RTU to report
            added.append(pp.create_asymmetric_load(net, bus, p_a_mw=self.p_mw, q_a_mvar=self.q_mvar))

        effect = self._schedule(rig, connect, lambda: net.asymmetric_load.drop(added, inplace=True))
        return Effect(
            upsets=effect.upsets, culprits=[f"bus/{network.bus_index[network.node_bus[node]]}"], misleads=True
        )
