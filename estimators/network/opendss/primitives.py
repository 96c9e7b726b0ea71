"""An OpenDSS circuit phase by phase, from the admittance matrix that the engine gives each element."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from estimators.arrays import Bools, Complexes, Ints
from estimators.errors import InvalidInput
from estimators.network.model import BRANCH_SIDES, Phases
from estimators.network.opendss.circuit import Circuit, Conductor
from estimators.network.opendss.mirror import BRANCH_TABLES, Element, apply_settings, close_all, rows_of
from estimators.network.pandapower_case import private_copy
from estimators.network.phases import Branch, PhaseGrid, Source, delta_shares, without
from estimators.network.sequence_data import PHASES, TO_PHASES


def feeder_grid(net: Any) -> PhaseGrid:
    circuit = Circuit(net.opendss.script, with_series=False)
    with circuit.blaming(str(net.name)):
        close_all(circuit, list(net.opendss.elements.values()))
        apply_settings(circuit, net, (*BRANCH_TABLES, "ext_grid"))
        circuit.rebuild()
        return _Wiring(net, circuit).grid()


class _Wiring:
    def __init__(self, net: Any, circuit: Circuit) -> None:
        self._net, self._circuit = net, circuit
        buses = net.bus.index.repeat(net.bus.phases.str.len())
        self._phases = Phases(buses, np.array(list("".join(net.bus.phases))))
        self._kv = net.bus.vn_kv[buses].to_numpy(float)
        nodes = (PHASES.index(phase) + 1 for phase in self._phases.phase)
        self._position = {conductor: number for number, conductor in enumerate(zip(buses, nodes, strict=True))}
        self._earthing: dict[Conductor, complex] = defaultdict(complex)  # siemens from a neutral to ground
        self._neutral_owner: dict[Conductor, str] = {}

    def grid(self) -> PhaseGrid:
        net = self._net
        attachments = [
            (table, row.Index, bus, row.in_service, admittance, power)
            for table in ("shunt", "load", "sgen", "ext_grid")
            for element, row in rows_of(net, (table,))
            for bus, admittance, power in self._attached(table, element, row)
        ]
        columns = ["element_type", "element", "bus", "in_service", "admittance", "power"]
        tables = [table for table in BRANCH_TABLES if table != "switch"]
        return PhaseGrid(
            source=private_copy(net),
            base_mva=float(net.sn_mva),
            phases=self._phases,
            kv=self._kv,
            point=self._points(),
            branches=[self._branch(table, *one) for table in tables for one in rows_of(net, (table,))],
            sources=[self._source(element) for element, row in rows_of(net, ("ext_grid",)) if row.in_service],
            attachments=pd.DataFrame(attachments, columns=columns),
            impedance_columns={"line": ("length_km",)},
        )

    def _points(self) -> Ints:
        pairs = [
            (self._position[near], self._position[far])
            for element, row in rows_of(self._net, ("switch",))
            for near, far, closed in zip(*element.terminals, element.connected(row).T, strict=True)
            if closed.all()
        ]
        places = tuple(np.array(pairs, np.int64).reshape(-1, 2).T)
        links = sparse.csr_array((np.ones(len(pairs)), places), shape=(len(self._kv),) * 2)
        return csgraph.connected_components(links, directed=False)[1].astype(np.int64)

    def _per_unit(self, element: Element, closed: Bools | None = None) -> tuple[list[list[int]], Complexes, Bools]:
        """Each terminal's phases, the matrix over them, and which of them are connected. The ground is dropped, and
        open conductors and the element's own neutrals are eliminated."""
        name, terminals = element.name, element.terminals
        # What is wholly off keeps its matrix, which tells how it is wound.
        is_off = closed is not None and not closed.any()
        closed = (np.ones_like(element.closed) if closed is None or is_off else closed).ravel()
        siemens = without(self._circuit.siemens(name), ~closed)
        conductors = [(number, one) for number, terminal in enumerate(terminals) for one in terminal]
        keys = [(number if one in self._position else -1, one) for number, one in conductors]
        kept = sorted(dict.fromkeys(key for key in keys if key[1][1]), key=lambda key: key[0] < 0)
        gather = np.array([[key == kept_key for kept_key in kept] for key in keys], float).reshape(len(keys), -1)
        matrix, neutral = gather.T @ siemens @ gather, np.array([number < 0 for number, _ in kept], bool)
        for place in np.flatnonzero(neutral):
            conductor = kept[place][1]
            if (other := self._neutral_owner.setdefault(conductor, name)) != name:
                raise InvalidInput(
                    f"{name} and {other} share the neutral {conductor[0]}.{conductor[1]}, which is not supported"
                )
            matrix[place, place] += self._earthing[conductor]
        sides = [
            [self._position[one] for terminal_number, one in kept if terminal_number == number]
            for number in range(len(terminals))
        ]
        kv = self._kv[[bus for side in sides for bus in side]] / np.sqrt(3)
        matrix = without(matrix, neutral)[np.ix_(~neutral, ~neutral)] * np.outer(kv, kv) / self._net.sn_mva
        return sides, matrix, (closed @ gather > 0)[~neutral] & (not is_off)

    def _branch(self, table: str, element: Element, row: Any) -> Branch:
        closed, wiring = element.connected(row), None
        if element.kind == "transformer":  # its conductors need not be its phases
            sides, admittance, connected = self._per_unit(element, closed)
        elif any(len(set(terminal)) < len(terminal) for terminal in element.terminals):
            sides, admittance, connected = self._per_unit(element, closed)
            wiring = self._shared_wiring(element, closed, sides)
        else:
            (sides, admittance, _), connected = self._per_unit(element), closed.ravel()
        ends = dict(zip(BRANCH_SIDES[table], sides, strict=True))
        return Branch(table, row.Index, ends, admittance, connected, wiring)

    def _shared_wiring(self, element: Element, closed: Bools, sides: list[list[int]]) -> Bools | None:
        """Which of its nodes a line joins that has several wires on one. None if those only run side by side, opened
        and closed together, since they then act as one wire."""
        wires = {
            (sides[0].index(self._position[near]), len(sides[0]) + sides[1].index(self._position[far]), *state)
            for near, far, state in zip(*element.terminals, closed.T.tolist(), strict=True)
        }
        if len(wires) == len(sides[0]) == len(sides[1]):
            return None
        wiring = np.zeros((len(sides[0]) + len(sides[1]),) * 2, bool)
        for near, far, *state in wires:
            wiring[near, far] |= all(state)
        return wiring

    def _source(self, element: Element) -> Source:
        (buses, *_), admittance, _ = self._per_unit(element)
        source, count = self._circuit.engine.Vsources, element.phases
        source.Name(element.name.partition(".")[2])
        if len(buses) != count or len(admittance) != count:
            raise InvalidInput(f"{element.name} must lie between phases and the ground")
        to_ground_kv = source.BasekV() / (2 * np.sin(np.pi / count) if count > 1 else 1)
        size = source.PU() * to_ground_kv * np.sqrt(3) / self._kv[buses[0]]
        self._circuit.element(element.name)
        rotation = {"p": 1, "z": 0, "n": -1}[self._circuit.engine.Properties.Value("sequence")[0].lower()]
        turns = np.radians(source.AngleDeg() - rotation * 360 * np.arange(count) / count)
        return Source(buses, np.linalg.inv(admittance).astype(complex), size * np.exp(1j * turns))

    def _attached(self, table: str, element: Element, row: Any) -> list[tuple[int, complex, complex]]:
        """Each phase's bus, admittance to ground, and scheduled consumption."""
        terminal = element.terminals[0]
        if table == "shunt" and len(terminal) == 1 and terminal[0] not in self._position:
            self._earthing[terminal[0]] += self._circuit.siemens(row.opendss)[0, 0] * row.in_service
            return []
        if table != "shunt" and (neutrals := [one for one in terminal if one[1] > 3]):
            raise InvalidInput(f"{row.opendss} returns through {'.'.join(map(str, neutrals[0]))}; ground it as node 0")
        conductors = [one for side in element.terminals for one in side] if table == "shunt" else terminal
        buses = list(dict.fromkeys(self._position[one] for one in conductors if one in self._position))
        if not buses:
            raise InvalidInput(f"{row.opendss} is connected to no phase")
        nominal = TO_PHASES[[PHASES.index(phase) for phase in self._phases.phase[buses]], 1]
        admittance, power = np.zeros(len(buses), complex), np.full(len(buses), complex(np.nan, np.nan))
        if table == "shunt":  # only a grounded star is an admittance at each phase; a delta counts as an injection
            sides, by_side, _ = self._per_unit(element, element.connected(row))
            gather = np.equal.outer([bus for side in sides for bus in side], buses)
            matrix = gather.T @ by_side @ gather
            admittance = matrix.diagonal() * (
                abs(matrix - np.diag(matrix.diagonal())).max() <= 1e-9 * abs(matrix).max()
            )
            power = nominal * (matrix @ nominal).conj()
        elif table != "ext_grid":
            between = len(buses) == 2 and element.phases == 1
            total = complex(row.p_mw, row.q_mvar) * row.scaling * (-1 if table == "sgen" else 1) / self._net.sn_mva
            power = total * (delta_shares(nominal) if between else np.full(len(buses), 1 / len(buses)))
        return list(zip(buses, admittance.tolist(), power.tolist(), strict=True))
