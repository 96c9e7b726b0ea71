"""Finds each measurement's place in a network. A channel is one quantity at one terminal, read by one meter or a
sum."""

from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import Complexes, Floats, Ints
from estimators.measurements.table import ANGLE_TYPES, VOLTAGE_TYPES, Plan
from estimators.model.locating import Places
from estimators.network import Network

# Kinds of terminal. The place of `AT_END` is a branch end, of `AT_ASSUMPTION` an assumption, of `AT_SECTION` one of the
# channels' `end_sums`, and of the others a state.
AT_STATE, AT_END, AT_INJECTION, AT_SHUNT, AT_ASSUMPTION, AT_SECTION = range(6)
END_IS_OPEN, SWITCH_IS_OPEN, BUS_IS_DEAD = "its branch end is open", "its switch is open", "its bus is dead"
OUT_OF_SERVICE = "its element is out of service"
IDLE = (END_IS_OPEN, SWITCH_IS_OPEN, BUS_IS_DEAD, OUT_OF_SERVICE)


@dataclass(frozen=True, eq=False)
class Channels:
    """Where each measurement reads the network, and in what unit and sign. Each array has an entry for each.

    The parts of a sum share a `leader`, whose entries describe the terminal for all of them.
    """

    at: Places
    leader: Ints  # -1 where rejected
    reason: np.ndarray
    scale: Floats  # into per unit and radians
    kind: Ints
    place: Ints
    sign: Floats  # of the terminal's current. For an injection, +1 counts that from the bus into its loads
    shunt: Complexes  # the admittance whose current the terminal includes
    sums: dict[int, tuple[Ints, Floats]] = field(default_factory=dict)  # by leader: the parts, and their factors
    # Each is a node with some of its branch ends and their factors, and has its number.
    end_sums: dict[tuple[int, tuple[int, ...], tuple[float, ...]], int] = field(default_factory=dict)
    entangled: list[Ints] = field(default_factory=list)  # meters whose best sums depend on their sigmas
    interchangeable: list[Ints] = field(default_factory=list)  # magnitudes and angles that could be paired otherwise

    @property
    def bus(self) -> Ints:
        return self.at.bus

    def reject(self, which: np.ndarray | list[int], reason: str) -> None:
        self.leader[which] = -1
        self.reason[which] = reason


def lone_channels(network: Network, plan: Plan, at: Places) -> Channels:
    """As if each meter of an injection read its whole node."""
    count, node = len(plan.element), network.bus_node[at.bus]
    channels = Channels(
        at=at,
        leader=np.arange(count),
        reason=np.full(count, "", object),
        scale=_scale(network, plan, at.bus),
        kind=np.select([np.isin(plan.measurement_type, VOLTAGE_TYPES), at.end >= 0], [AT_STATE, AT_END], AT_INJECTION),
        place=np.where(at.end >= 0, at.end, node),
        sign=np.ones(count),
        shunt=network.bus_shunt[at.bus] * plan.include_shunts,
    )
    held, attachments = np.flatnonzero(at.attachment >= 0), network.attachments
    attachment = at.attachment[held]
    channels.kind[held[(plan.element_type[held] == "shunt") & ~attachments.injects[attachment]]] = AT_SHUNT
    channels.sign[held] = attachments.sign[attachment]
    channels.shunt[held] = attachments.admittance[attachment]
    channels.shunt[(channels.kind <= AT_END) | (at.coupler >= 0)] = 0

    channels.reject(held[~attachments.in_service[attachment]], OUT_OF_SERVICE)
    channels.reject((channels.kind == AT_END) & (np.append(network.ends.edge, -1)[at.end] < 0), END_IS_OPEN)
    if len(through := np.flatnonzero(at.coupler >= 0)):
        channels.reject(through[~network.couplers.closed[at.coupler[through]]], SWITCH_IS_OPEN)
    channels.reject(node < 0, BUS_IS_DEAD)
    return channels


def _scale(network: Network, plan: Plan, bus: Ints) -> Floats:
    kinds = [np.isin(plan.measurement_type, names) for names in (("p", "q", "s"), ("i", "i_phasor"), ANGLE_TYPES)]
    return np.select(kinds, [1 / network.base_mva, 1 / network.bus_base_ka[bus], np.pi / 180], 1.0)
