"""A coordinated error in the RTUs' values."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from devices.fleet import Fault
from devices.grid import Complexes, Ints
from devices.timebase import Interval
from harness.events.event import Event
from harness.events.stage import Stage
from harness.grid.couplers import coupler_currents
from harness.spec.problems import BadKey, in_key
from harness.spec.section import Bus
from harness.truth.log import Effect


class FalseData(Event):
    """Every RTU reads as if one bus's voltage were shifted, so SCADA's own residuals show nothing. PMUs are untouched.

    Passive buses next to it shift as far as keeps their injections zero. The shift fits the starting topology.
    """

    kind: Literal["false_data"]
    bus: Bus
    """The bus, by index or name. It must have a load or a generator."""
    angle_degree: Annotated[float, Field(ge=-90, le=90)] = 1
    """The shift of its angle."""
    magnitude_percent: Annotated[float, Field(ge=-50, le=50)] = 0
    """The shift of its magnitude."""

    @property
    def subject(self) -> str:
        return f"bus/{self.bus}"

    def arm(self, stage: Stage) -> Effect:
        if stage.grid.layout.three_phase:
            raise BadKey("bus", "false_data needs a balanced grid")
        with in_key("bus"):
            (bus,) = stage.grid.names.buses([self.bus])
        position = stage.grid.layout.bus_index.get_loc(bus)
        if stage.grid.network.bus_node[position] < 0 or not stage.grid.layout.has_injection[position]:
            raise BadKey("bus", f"bus {bus} is dead or passive, and a shift there would show as an injection")
        shift = (1 + self.magnitude_percent / 100) * np.exp(1j * np.radians(self.angle_degree)) - 1
        by_point, numbers = shift * _response(stage, position), [np.zeros(0, np.int64)]
        for group in stage.catalogue.rtus:
            change = by_point[group.wiring.point]

            def distort(phasors: np.ndarray, channels: Ints, times_ns: Ints, change: Complexes = change) -> None:
                phasors[channels] += change[channels] * stage.truth.phasors(np.full(len(channels), position), times_ns)

            channels = np.flatnonzero(abs(change) > 1e-12)
            group.fleet.channel_faults.append(Fault(Interval(channels, self.start_ns, self.end_ns), distort))
            numbers.append(group.first + group.fleet.fed_by(channels))
        return Effect(corrupts=np.concatenate(numbers), culprits=[f"bus/{bus}"])


def _response(stage: Stage, position: int) -> Complexes:
    """By point: the change of each phasor when that bus's voltage rises by 1 pu."""
    network = stage.grid.network
    through = (network.node_ends @ network.ends.rows).tocsr()
    admittance, node = (through + network.shunt_rows).tocsr(), network.bus_node[position]
    voltage = np.zeros(network.nodes, complex)
    voltage[node] = 1
    passive = np.flatnonzero(network.sum_by_node(stage.grid.layout.has_injection.astype(int)) == 0)
    if len(passive):
        area = csgraph.connected_components(abs(admittance[passive][:, passive]), directed=False)[1]
        pull = (admittance @ voltage)[passive]
        if (near := np.isin(area, area[pull != 0])).any():
            voltage[passive[near]] = spsolve(admittance[passive[near]][:, passive[near]].tocsc(), -pull[near])

    # A node's injection changes at one of its metered busbars; the others see only their own shunts change.
    at_buses = network.at_buses(voltage, 0)
    injection = network.bus_shunt * at_buses
    metered = np.flatnonzero(stage.grid.layout.has_injection & (network.bus_node >= 0))
    first = metered[np.unique(network.bus_node[metered], return_index=True)[1]]
    injection[first] -= (admittance @ voltage)[network.bus_node[first]]
    currents = (
        np.concatenate([injection, network.ends.rows @ voltage])
        * network.bus_base_ka[stage.grid.layout.point_bus[len(at_buses) :]]
    )
    by_point = np.concatenate([at_buses, currents])
    return np.append(by_point, coupler_currents(network, network.couplers.closed) @ by_point)
