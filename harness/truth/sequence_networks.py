"""The grid as linear networks, for swings and short circuits: pandapower's branch model, with machines behind their
reactances and all other injections as admittances."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from devices.grid import TO_PHASES, TO_SEQUENCES, Complexes, Floats, Ints
from estimators import InvalidInput
from estimators.network.model import BRANCH_SIDES
from estimators.network.pandapower_case import private_copy, read_case, read_sequences
from harness.grid.layout import Layout
from harness.truth.links import end_buses, replace_series_compensators
from harness.truth.machines import in_service
from harness.truth.power_flow import PowerFlowFailed
from harness.truth.shunt_fault import ShuntFault

ZERO, POSITIVE, NEGATIVE = range(3)
_LEAK = 1e-7  # of each point's own admittance. It gives an ungrounded part a zero-sequence impedance
_BOLTED = 1e-5  # of the grid's impedance at the fault: the least that the fault's own can be
_LONGEST_OFFSET_S = 0.3  # cases without resistance would keep a fault's offset for ever


def scheduled_admittance(net: Any, voltage: Floats) -> Complexes:
    """By bus: what draws the scheduled power of its loads, static generators and shunts at these voltages."""
    total = np.zeros(len(net.bus), complex)
    for table in ("load", "storage", "sgen", "asymmetric_load", "asymmetric_sgen", "shunt"):
        if not len(elements := net[table]):
            continue
        bus, parts = net.bus.index.get_indexer(elements.bus), ("_a", "_b", "_c") if table.startswith("asym") else ("",)
        power = sum(
            elements[f"p{part}_mw"].to_numpy(float) + 1j * elements[f"q{part}_mvar"].to_numpy(float) for part in parts
        )
        if table == "shunt":
            factor = (
                elements.step.to_numpy(float)
                * np.nan_to_num(net.bus.vn_kv.to_numpy()[bus] / elements.vn_kv.to_numpy(float), nan=1) ** 2
            )
        else:
            factor = elements.scaling.to_numpy(float) / np.where(voltage > 0, voltage, 1)[bus] ** 2
        np.add.at(
            total, bus, np.conj(power) * factor * elements.in_service.to_numpy(bool) * (-1 if "sgen" in table else 1)
        )
    return total / net.sn_mva


class Branches:
    """One switching state. Its "places" are pandapower's internal buses. A part with a machine of its own stays
    live."""

    def __init__(
        self, net: Any, layout: Layout, machines: pd.DataFrame, all_sequences: bool, dc: Complexes | None = None
    ) -> None:
        """`dc` is the admittance at each end of each DC line. Without it, their currents stay as they are."""
        work = private_copy(net)
        replace_series_compensators(work)
        work.gen["slack"], work.ext_grid["va_degree"] = True, 0.0
        try:
            self._sequences = read_sequences(work, per_phase=False) if all_sequences else None
            self.case = case = self._sequences.case if self._sequences else read_case(work)
        except InvalidInput as error:
            raise PowerFlowFailed(str(error) if in_service(net, machines).any() else "no machine is left") from None
        self.net, self.layout, self.machines = net, layout, machines
        self.on = in_service(net, machines)
        self.places, self.machine_place = len(case.live), case.bus_point[machines.bus_row]
        self.ka = net.sn_mva / (np.sqrt(3) * net.bus.vn_kv.to_numpy(float))  # by bus
        self._ports = np.stack([case.first, case.second], axis=1)
        links = sparse.csr_array((np.ones(case.closed.sum()), tuple(self._ports[case.closed].T)), (self.places,) * 2)
        self.island: Ints = csgraph.connected_components(links, directed=False)[1]
        self._fed = np.isin(self.island, self.island[self.machine_place[self.on]])
        self.dc_by_bus = np.zeros(len(net.bus), complex)
        if dc is not None and len(dc):  # a DC line stops when either end is dead
            ends = end_buses(net, "dcline")
            np.add.at(self.dc_by_bus, ends, dc * self._fed[case.bus_point[ends]].all(axis=1, keepdims=True))

    def two_ports(self, sequence: int) -> Complexes:
        return self._sequences.admittance[sequence] if self._sequences else self.case.admittance

    def branch_of(self, table: str, elements: Any) -> Ints:
        index, start = self.case.branches.get(table, (pd.Index([]), 0))
        position = index.get_indexer(elements)
        return np.where(position >= 0, start + position, -1)

    @cached_property
    def end_port(self) -> Ints:
        """By branch end of the layout: twice its branch, plus one at the second port. -1 if it has none."""
        port = np.full(len(self.layout.ends), -1)
        for (table, side), ends in self.layout.ends.groupby(["element_type", "side"]):
            number, branch = list(BRANCH_SIDES[table]).index(side), self.branch_of(table, ends.element)
            run = number * len(self.net[table]) if table == "trafo3w" else 0  # hv to star, star to mv, star to lv
            port[ends.index] = np.where(branch >= 0, 2 * (branch + run) + min(number, 1), -1)
        return port

    def network(self, sequence: int, by_bus: Complexes) -> "LinearNetwork":
        """`by_bus` are the admittances of all but the machines. They have no path to ground."""
        case, layout, of_machines = (
            self.case,
            self.layout,
            self.machines.zero_admittance if sequence == ZERO else self.machines.admittance,
        )
        by_bus = by_bus * (sequence != ZERO) * self.net.bus.in_service.to_numpy(bool)
        np.add.at(by_bus, self.machines.bus_row, of_machines.to_numpy() * self.on)
        shunt = (
            self._sequences.zero_shunt.copy()
            if self._sequences and sequence == ZERO
            else np.zeros(self.places, complex)
        )
        np.add.at(shunt, case.bus_point, by_bus + self.dc_by_bus * (sequence != ZERO))

        count = 2 * len(case.closed)
        spots = (np.arange(count).repeat(2), np.tile(self._ports, 2).ravel())
        ports = sparse.csr_array((self.two_ports(sequence).ravel(), spots), (count + 1, self.places))
        wiring = sparse.csr_array((np.ones(count), (self._ports.ravel(), np.arange(count))), (self.places, count + 1))
        matrix = wiring @ ports + sparse.diags_array(shunt)
        stiffness = np.zeros(self.places)
        np.add.at(stiffness, self._ports, abs(case.admittance[:, [0, 1], [0, 1]]))
        leak = np.where(self._fed, _LEAK * np.maximum(stiffness, abs(shunt)) * (sequence == ZERO), 1 + stiffness)
        bus = layout.whole_bus
        at_buses = sparse.csr_array(
            (np.ones(len(bus)), (np.arange(len(bus)), case.bus_point[bus])), (len(bus), self.places)
        )
        injections = sparse.diags_array((by_bus * self.ka)[bus]) @ at_buses
        ends = sparse.diags_array(self.ka[bus[layout.ends.bus]]) @ ports[self.end_port]
        try:
            factor = splu((matrix + sparse.diags_array(leak)).tocsc())
        except RuntimeError:
            raise PowerFlowFailed("the grid's admittance matrix is singular") from None
        return LinearNetwork(factor, sparse.vstack([at_buses, injections, ends]).tocsr())


@dataclass(frozen=True, eq=False)
class LinearNetwork:
    factor: Any
    readout: sparse.csr_array  # (points, places)


class FaultResponse:
    """What some faults add to the healthy grid, by superposition.

    A current drawn part of the way along a line is the same as two shares of it drawn at the line's ends, which also
    flow through the meters there. So a fault needs no node of its own.
    """

    def __init__(self, branches: Branches, by_bus: Complexes, faults: list[ShuntFault]) -> None:
        net, case, layout, count = branches.net, branches.case, branches.layout, len(faults)
        self.shares = np.zeros((branches.places, count))  # the fault's voltage from those of the places
        through_ends, series, base_ohms = (
            np.zeros((len(layout.point_bus), count)),
            np.zeros((3, count, count), complex),
            np.ones(count),
        )
        for number, fault in enumerate(faults):
            bus = fault.element if fault.table == "bus" else net.line.from_bus[fault.element]
            base_ohms[number] = net.bus.vn_kv[bus] ** 2 / net.sn_mva
            if fault.table == "bus":
                self.shares[case.bus_point[net.bus.index.get_loc(bus)], number] = 1
            elif case.closed[(branch := branches.branch_of("line", [fault.element])[0])]:
                for port, (place, share) in enumerate(
                    [(case.first, 1 - fault.location), (case.second, fault.location)]
                ):
                    self.shares[place[branch], number] += share
                    if place[branch] in case.bus_point:  # not behind an open switch
                        ends = 2 * layout.buses + np.flatnonzero(branches.end_port == 2 * branch + port)
                        through_ends[ends, number] = share * branches.ka[net.bus.index.get_loc(bus)]
                impedance = np.array([-1 / branches.two_ports(sequence)[branch, 0, 1] for sequence in range(3)])
                for other, second in enumerate(faults):
                    if (second.table, second.element) == ("line", fault.element):
                        near, far = sorted((fault.location, second.location))
                        series[:, number, other] = near * (1 - far) * impedance

        networks = [branches.network(sequence, by_bus) for sequence in range(3)]
        columns = np.array([network.factor.solve(self.shares.astype(complex)) for network in networks])
        thevenin = self.shares.T @ columns + series
        self.voltages = -columns[POSITIVE]  # (places, faults), for a unit of positive-sequence current in each
        self.signals = np.array(
            [through_ends - network.readout @ column for network, column in zip(networks, columns, strict=True)]
        )
        driving_point = thevenin[POSITIVE].diagonal()
        admittance = np.zeros((count, 3, count, 3), complex)
        for number, fault in enumerate(faults):
            faulted = np.isin(np.arange(3), fault.phases) * 1.0
            star = np.diag(faulted) - (0 if fault.grounded else np.outer(faulted, faulted) / faulted.sum())
            impedance = fault.ohms / base_ohms[number] + _BOLTED * (abs(driving_point[number]) or 1.0)
            admittance[number, :, number] = TO_SEQUENCES @ star @ TO_PHASES / impedance
        flat, grid = (
            admittance.reshape(3 * count, -1),
            np.einsum("sij,st->isjt", thevenin, np.eye(3)).reshape(3 * count, -1),
        )
        # (faults, sequences, faults, sequences): the currents from the healthy voltages.
        self.currents = np.linalg.solve(np.eye(3 * count) + flat @ grid, flat).reshape(count, 3, count, 3)
        loop = driving_point[-1] + faults[-1].ohms / base_ohms[-1]
        self.offset_decay_s = offset_decay_s(loop, float(net.f_hz))


def offset_decay_s(loop_impedance: complex, nominal_hz: float) -> float:
    """L / R."""
    return float(
        np.clip(
            loop_impedance.imag / max(loop_impedance.real, 1e-30) / (2 * np.pi * nominal_hz), 1e-4, _LONGEST_OFFSET_S
        )
    )
