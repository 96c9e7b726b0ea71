"""The truth with rotors that swing: classical machines with governors on a linear network.

d angle / dt = 2 pi f0 slip          2 H d slip / dt = turbine - electrical - D slip
valve_s d valve / dt = reference - slip / droop - valve        reheat_s d steam / dt = valve - steam
turbine = high_pressure_share valve + (1 - high_pressure_share) steam
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from devices.grid import Complexes, Floats
from devices.timebase import SECOND
from estimators.errors import some
from harness.grid.layout import Layout
from harness.truth.links import dc_admittance, series_currents
from harness.truth.machines import in_service, is_compensator
from harness.truth.motion import LoadMotion
from harness.truth.segment import Incident, Segment, Turning
from harness.truth.sequence_networks import POSITIVE, Branches, FaultResponse, scheduled_admittance
from harness.truth.shunt_fault import ShuntFault

ANGLE, SLIP, VALVE, STEAM, ELECTRICAL = range(5)  # radians, and per unit of the machine's rating
_STEPS_PER_CYCLE = 4
_INFINITE_S = 1e9  # the weight of an infinite source in a centre of inertia
_UNSCHEDULED = ("motor", "ward", "xward")  # they keep their starting power while in service


class Swing:
    longest_ns = SECOND // 10

    def __init__(
        self, net: Any, layout: Layout, load: LoadMotion, initial: Complexes, machines: pd.DataFrame, nominal_hz: float
    ) -> None:
        self._net, self._layout, self._load, self.machines, self._nominal_hz = net, layout, load, machines, nominal_hz
        self._column = column = {name: machines[name].to_numpy() for name in machines}
        voltage = initial[: layout.buses]
        self._magnitude, terminal = np.abs(voltage), voltage[machines.bus_row]
        self._rating = column["rating_mva"] / net.sn_mva
        self._on = (terminal != 0) & in_service(net, machines)
        current = np.conj((column["p_mw"] + 1j * column["q_mvar"]) / net.sn_mva / np.where(self._on, terminal, 1))
        inner = terminal + current / column["admittance"]
        self._inner, self._state = abs(inner), np.zeros((5, len(machines)))
        self._state[ANGLE], self._state[VALVE:] = np.angle(inner), (inner * current.conj()).real / self._rating
        self._start = self._state.copy()
        self._reference_offset = self._state[VALVE] - self._scheduled()

        self._kept = [
            (
                table,
                net.bus.index.get_indexer(net[table].bus),
                (output.p_mw - 1j * output.q_mvar).fillna(0).to_numpy() / net.sn_mva,
            )
            for table in _UNSCHEDULED
            if len(output := net[f"res_{table}"].reindex(net[table].index))
        ]
        if (static := is_compensator(net)).any():  # each keeps its starting susceptance
            mvar = net.res_gen.q_mvar.reindex(net.gen.index).fillna(0).to_numpy() * static
            self._kept.append(("gen", net.bus.index.get_indexer(net.gen.bus), 1j * mvar / net.sn_mva))
        self._dc_admittance = dc_admittance(net)
        # Whatever the power flow had beyond the schedule stays as it is, so that the start is an exact equilibrium.
        drawn = initial[layout.buses : 2 * layout.buses] * layout.mva_per_ka / net.sn_mva
        np.add.at(drawn, machines.bus_row, current * self._on)
        self._rest: Complexes | float = 0.0
        self._rest = np.divide(drawn, voltage, out=np.zeros_like(drawn), where=voltage != 0) - self._admittance() * (
            voltage != 0
        )
        self._islands = 0
        self.restart(0, None, [])

    def restart(self, time_ns: int, before: Segment | None, faults: list[ShuntFault]) -> list[Incident]:
        if before is not None:
            self._state = before.machine_states(time_ns)
        self._faults, self._ramp_end_ns = faults, -1
        self._branches = branches = Branches(self._net, self._layout, self.machines, bool(faults), self._dc_admittance)
        island = branches.island[branches.machine_place]
        if before is not None and (joining := branches.on & ~self._on).any():  # synchronised, and without load
            terminal = before.phasors(np.array([time_ns]), self._column["bus_row"], Turning())[joining]
            self._inner[joining] = np.where(terminal == 0, 1.0, abs(terminal))
            self._state[:, joining] = 0.0
            self._state[ANGLE, joining], self._state[SLIP, joining] = (
                np.angle(terminal),
                self._state[SLIP, self._on].mean(),
            )
            self._start[ANGLE, joining] = np.angle(terminal) - (self._state - self._start)[ANGLE, self._on].mean()
        self._on, self._island = branches.on, np.unique(island, return_inverse=True)[1]
        # Islands that close again may have drifted whole turns apart, and that is no pole slip.
        islands, count = self._islands, len(np.unique(island[self._on]))
        if count < islands or (before is not None and joining.any()):
            self._start[ANGLE] += 2 * np.pi * np.round(self._drift(self._state[ANGLE], by_heaviest=True) / (2 * np.pi))
        self._islands = count
        if not 0 < islands < count:
            return []
        by_bus = branches.island[branches.case.bus_point]
        parts = sorted(
            (self._layout.whole_buses[by_bus == label].tolist() for label in np.unique(island[self._on])), key=len
        )
        return [Incident(time_ns, "islanding", f"bus {'; '.join(some(part, 8) for part in parts[:-1])} runs apart")]

    def segment(self, start_ns: int, end_ns: int, is_over: bool) -> tuple[Segment, list[Incident]]:
        if start_ns >= self._ramp_end_ns:
            self._prepare(start_ns)
        steps = math.ceil((end_ns - start_ns) / SECOND * self._nominal_hz * _STEPS_PER_CYCLE - 1e-6) or 1
        share = (np.linspace(start_ns, end_ns, steps + 1) - self._ramp_start_ns) / (
            self._ramp_end_ns - self._ramp_start_ns
        )
        states, healthy, fault_currents = self._integrate((end_ns - start_ns) / SECOND / steps, share)

        layout, column = self._layout, self._column
        signals = np.ascontiguousarray((self._network.readout @ healthy.T).T)
        fed = (self._inner * column["admittance"] * self._on * np.exp(1j * states[:, ANGLE])) @ self._to_buses
        signals[:, layout.buses : 2 * layout.buses] += (
            share[:, None] * self._ramp * signals[:, : layout.buses] - fed
        ) * self._branches.ka
        unbalance, response = None, self._response
        if response:
            added = np.einsum("spf,kfs->ksp", response.signals, fault_currents)
            signals, unbalance = signals + added[:, POSITIVE], added[:, ::2]
        segment = Segment(start_ns, end_ns, signals, unbalance, states, response.offset_decay_s if response else 0.0)
        return segment, self._pole_slips(segment, states)

    def unmetered_power(self, voltage: Complexes) -> Complexes:
        """MVA that DC lines and series compensators draw from each bus."""
        drawn = self._branches.dc_by_bus * voltage + series_currents(self._net, voltage)
        return voltage * drawn.conj() * self._net.sn_mva

    def _scheduled(self) -> Floats:
        gen = self._net.gen[~is_compensator(self._net)]
        scheduled = np.append(np.zeros(len(self._net.ext_grid)), gen.p_mw.to_numpy(float) * gen.scaling.to_numpy(float))
        return scheduled / self._column["rating_mva"]

    def _admittance(self) -> Complexes:
        total = scheduled_admittance(self._net, self._magnitude) + self._rest
        for table, bus, power in self._kept:
            np.add.at(
                total,
                bus,
                power * self._net[table].in_service.to_numpy(bool) / np.maximum(self._magnitude[bus], 0.1) ** 2,
            )
        return total

    def _prepare(self, time_ns: int) -> None:
        """The matrix is factored at each load step. Until the next, the load's move is a current on top of it."""
        self._ramp_start_ns, self._ramp_end_ns = time_ns, (time_ns // self._load.step_ns + 1) * self._load.step_ns
        self._load.apply(time_ns)
        admittance, branches = self._admittance(), self._branches
        self._reference = self._reference_offset + self._scheduled()
        self._load.apply(self._ramp_end_ns)
        self._ramp, self._place_ramp = self._admittance() - admittance, np.zeros(branches.places, complex)
        np.add.at(self._place_ramp, branches.case.bus_point, self._ramp * self._net.bus.in_service.to_numpy(bool))
        self._network = branches.network(POSITIVE, admittance)
        self._response = FaultResponse(branches, admittance, self._faults) if self._faults else None
        count = len(self.machines)
        self._to_buses = sparse.csr_array(
            (np.ones(count), (np.arange(count), self._column["bus_row"])), (count, self._layout.buses)
        )
        self._to_places = sparse.csr_array(
            (self._column["admittance"] * self._on, (branches.machine_place, np.arange(count))),
            (branches.places, count),
        )

    def _integrate(self, step_s: float, ramp_share: Floats) -> tuple[Floats, Complexes, Complexes]:
        """Velocity Verlet: one solve a step, and no false damping. Returns the states, the places' voltages without any
        fault, and the faults' sequence currents, each by knot."""
        column, response, place = self._column, self._response, self._branches.machine_place
        moving = self._on & ~column["infinite"].astype(bool)
        kick, damping = moving * step_s / (4 * column["inertia_s"]), column["damping"]
        gain = np.divide(1, column["droop"], out=np.zeros(len(moving)), where=column["droop"] > 0)
        by_valve, by_steam = (-np.expm1(-step_s / column[name]) for name in ("valve_s", "reheat_s"))
        least, most = (
            np.minimum(self._start[VALVE], 0),
            np.maximum(column["max_p_mw"] / column["rating_mva"], self._start[VALVE]),
        )
        front, output = column["high_pressure_share"], column["admittance"].conj() * self._on / self._rating
        states, healthy = (
            np.empty((len(ramp_share), *self._state.shape)),
            np.empty((len(ramp_share), self._branches.places), complex),
        )
        currents = np.zeros((len(ramp_share), len(self._faults), 3), complex)

        def electrical(knot: int, angle: Floats, last_voltage: Complexes | float) -> Floats:
            inner = self._inner * np.exp(1j * angle)
            healthy[knot] = self._network.factor.solve(
                self._to_places @ inner - ramp_share[knot] * self._place_ramp * last_voltage
            )
            terminal = healthy[knot, place]
            if response:
                currents[knot] = response.currents[..., POSITIVE] @ (healthy[knot] @ response.shares)
                terminal = terminal + response.voltages[place] @ currents[knot, :, POSITIVE]
            return (output * inner * (inner - terminal).conj()).real

        angle, slip, valve, steam, _ = self._state
        electrical(0, angle, 0.0)
        power = electrical(0, angle, healthy[0].copy())
        states[0] = angle, slip, valve, steam, power
        for knot in range(1, len(ramp_share)):
            slip = slip + kick * (steam + front * (valve - steam) - power - damping * slip)
            angle = angle + 2 * np.pi * self._nominal_hz * step_s * slip
            opened = np.minimum(np.maximum(valve + by_valve * (self._reference - gain * slip - valve), least), most)
            valve, steam = opened, steam + by_steam * ((valve + opened) / 2 - steam)
            power = electrical(knot, angle, healthy[knot - 1])
            slip = (slip + kick * (steam + front * (valve - steam) - power)) / (1 + kick * damping)
            states[knot] = angle, slip, valve, steam, power
        self._state = states[-1]
        return states, healthy, currents

    def _drift(self, angle: Floats, by_heaviest: bool = False) -> Floats:
        """How far each rotor has moved since the start, against its island's centre of inertia."""
        column, moved = self._column, angle - self._start[ANGLE]
        weight = np.where(column["infinite"], _INFINITE_S, column["inertia_s"]) * self._rating * self._on
        if by_heaviest:  # the heaviest alone, as a mean of angles that are whole turns apart means nothing
            weight = np.isin(np.arange(len(weight)), pd.Series(weight).groupby(self._island).idxmax()) * 1.0
        centre = np.bincount(self._island, weight * moved) / np.maximum(np.bincount(self._island, weight), 1e-300)
        return (moved - centre[self._island]) * self._on

    def _pole_slips(self, segment: Segment, states: Floats) -> list[Incident]:
        found = []
        for machine in np.flatnonzero(abs(self._drift(states[-1, ANGLE])) > np.pi):
            knot = next(k for k, state in enumerate(states) if abs(self._drift(state[ANGLE])[machine]) > np.pi)
            time_ns = segment.start_ns + knot * (segment.end_ns - segment.start_ns) // (len(states) - 1)
            found.append(Incident(time_ns, "loss_of_synchronism", f"{self.machines.index[machine]} slips a pole"))
        return found
