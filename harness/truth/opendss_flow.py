"""The truth of an OpenDSS circuit, from OpenDSS."""

from typing import Any

import numpy as np

from devices.grid import Complexes
from estimators.network.model import BRANCH_SIDES
from estimators.network.opendss.circuit import Circuit
from estimators.network.opendss.mirror import BRANCH_TABLES, Mirror
from estimators.network.opendss.syntax import quoted
from estimators.network.sequence_data import PHASES
from harness.grid.layout import Layout
from harness.truth.power_flow import PowerFlow, PowerFlowFailed
from harness.truth.sequence_networks import offset_decay_s
from harness.truth.shunt_fault import ShuntFault

_LEAST_FAULT_OHMS = 1e-4
_INDUCED_PU = 0.1  # below this, a phase that no fault pulls down is dead, and only coupled to its neighbours
_ROUNDING_PU = 1e-8
_NO_GROWTH = "gridrig_no_growth"


class OpenDssFlow(PowerFlow):
    places_faults = True

    def __init__(self, net: Any, layout: Layout) -> None:
        super().__init__(net, layout)
        self._circuit = circuit = Circuit(net.opendss.script)
        circuit.settle()  # it did when the net was read
        circuit.run(f"new growthshape.{_NO_GROWTH} npts=1 year=[1] mult=[1]")
        self._mirror = Mirror(net, circuit)
        self._bus = {
            (bus, phase + 1): row
            for row, (bus, phase) in enumerate(
                zip(layout.whole_buses[layout.whole_bus], layout.phase.tolist(), strict=True)
            )
        }
        end = {
            tuple(place): 2 * layout.buses + number
            for number, place in enumerate(layout.ends.drop(columns="bus").itertuples(index=False))
        }
        # By branch: its conductors that are phases, the bus of each, and its point; the spare last one for a switch.
        self._wires: dict[str, tuple[list[int], list[int], list[int]]] = {}
        for table in BRANCH_TABLES:
            for element, name in net[table].opendss.items():
                sides = zip(BRANCH_SIDES[table], net.opendss.elements[name].terminals, strict=True)
                conductors = list(enumerate((side, one) for side, terminal in sides for one in terminal))
                known = [(number, side, one) for number, (side, one) in conductors if one in self._bus]
                self._wires[name] = (
                    [number for number, _, _ in known],
                    [self._bus[one] for _, _, one in known],
                    [end.get((table, element, side, PHASES[one[1] - 1]), -1) for _, side, one in known],
                )
        self._extras: set[str] = set()
        self._faults: dict[str, str] = {}
        self._dead = np.zeros(layout.buses, bool)

    def place_faults(self, faults: list[ShuntFault]) -> float:
        """The grid is solved without them first, to learn its impedance there and what is dead."""
        self._faults = {}
        if not faults:
            return 0.0
        self.solve(same_topology=False)
        engine = self._circuit.engine
        engine.Circuit.SetActiveBus(faults[-1].element)
        engine.Bus.ZscRefresh()
        loop = complex(*engine.Bus.ZscMatrix()[:2]) + faults[-1].ohms
        for number, fault in enumerate(faults):
            ohms, nodes = fault.ohms + _LEAST_FAULT_OHMS, [phase + 1 for phase in fault.phases]
            for node in nodes if fault.grounded else nodes[:1]:
                far, leg_ohms = (0, ohms) if fault.grounded else (nodes[1], 2 * ohms)
                ends = f"bus1={quoted(f'{fault.element}.{node}')} bus2={quoted(f'{fault.element}.{far}')}"
                self._faults[f"reactor.gridrig_fault_{number}_{node}"] = (
                    f"phases=1 {ends} r={leg_ohms.real!r} x={leg_ohms.imag + 1e-9!r}"
                )
        return offset_decay_s(loop, float(self._net.f_hz))

    def solve(self, same_topology: bool) -> Complexes:
        circuit, layout = self._circuit, self._layout
        try:
            self._mirror.update()
            self._keep_only(self._faults | self._added_loads())
            if not circuit.solve():
                raise PowerFlowFailed("OpenDSS finds no power flow")
        except circuit.engine.DSSException as error:
            raise PowerFlowFailed(f"OpenDSS fails: {' '.join(str(error.args[-1]).split())[:200]}") from None

        signals = np.zeros(len(layout.point_bus) + 1, complex)
        for conductor, value in circuit.volts().items():
            if (row := self._bus.get(conductor)) is not None:
                signals[row] = value / layout.volts[row]
        # Injections follow from the branches, as the engine's own currents of a generator can be stale.
        for name, (conductors, buses, points) in (self._wires | self._fault_wires()).items():
            if (element := circuit.element(name)).Enabled():
                current = np.array(element.Currents()).view(complex)[conductors] / 1e3
                np.add.at(signals, points, current)  # several conductors can share a node
                np.add.at(signals, layout.buses + np.array(buses), -current)
        if not self._faults:
            shunts = self._net.shunt
            is_faulted = (
                shunts.opendss.astype(str).str.startswith("fault.") & shunts.in_service
            ).any()  # by the script
            self._dead = ~(abs(signals[: layout.buses]) > (_ROUNDING_PU if is_faulted else _INDUCED_PU))
        return np.where(self._dead[layout.point_bus], 0, signals[:-1])

    def _fault_wires(self) -> dict[str, tuple[list[int], list[int], list[int]]]:
        found = {}
        for name in self._faults:
            ends = [conductor for (conductor,) in self._circuit.terminals(name) if conductor in self._bus]
            found[name] = (list(range(len(ends))), [self._bus[conductor] for conductor in ends], [-1] * len(ends))
        return found

    def _added_loads(self) -> dict[str, str]:
        """The loads that events connect. The script's multipliers and growth do not apply to them."""
        found = {}
        for row in self._net.asymmetric_load.itertuples():
            for node, phase in enumerate(PHASES, 1):
                if power := 1e3 * complex(getattr(row, f"p_{phase}_mw"), getattr(row, f"q_{phase}_mvar")):
                    kv = self._layout.volts[self._bus[row.bus, node]] / 1e3
                    settings = f"phases=1 bus1={quoted(f'{row.bus}.{node}')} kv={kv:.12g} vminpu=0.7 vmaxpu=1.3"
                    found[f"load.gridrig_added_{row.Index}_{phase}"] = (
                        f"{settings} kw={power.real!r} kvar={power.imag!r} status=fixed growth={_NO_GROWTH}"
                    )
        return found

    def _keep_only(self, extras: dict[str, str]) -> None:
        self._circuit.run(*(f"disable {name}" for name in self._extras - set(extras)))
        for name, settings in extras.items():
            self._circuit.run(f"{'edit' if name in self._extras else 'new'} {name} {settings} enabled=yes")
        self._extras |= set(extras)
