"""An OpenDSS circuit phase by phase, from the admittance matrix that the engine gives each element."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from estimators.arrays import Complexes, Ints
from estimators.errors import InvalidInput
from estimators.network.model import BRANCH_SIDES, Phases
from estimators.network.opendss.circuit import BRANCH_TABLES, TABLES, Circuit, Conductor
from estimators.network.pandapower_case import private_copy
from estimators.network.phases import Branch, PhaseGrid, Source, delta_shares, without
from estimators.network.sequence_data import PHASES, TO_PHASES


def feeder_grid(net: Any) -> PhaseGrid:
    circuit = Circuit(net.opendss)
    with circuit.blaming(str(net.name)):
        circuit.close_all([name for table in TABLES for name in net[table].opendss])
        circuit.show(net, switching=False)
        circuit.engine.Solution.BuildYMatrix(2, True)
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
            for row in net[table].itertuples()
            for bus, admittance, power in self._attached(table, row)
        ]
        columns = ["element_type", "element", "bus", "in_service", "admittance", "power"]
        tables = [table for table in BRANCH_TABLES if table != "switch"]
        return PhaseGrid(
            source=private_copy(net),
            base_mva=float(net.sn_mva),
            phases=self._phases,
            kv=self._kv,
            point=self._points(),
            branches=[self._branch(table, row) for table in tables for row in net[table].itertuples()],
            sources=[self._source(row.opendss) for row in net.ext_grid.itertuples() if row.in_service],
            attachments=pd.DataFrame(attachments, columns=columns),
            impedance_columns={"line": ("length_km",)},
        )

    def _points(self) -> Ints:
        closed = self._net.switch.opendss[self._net.switch.closed.astype(bool)]
        pairs = [
            (self._position[near], self._position[far])
            for name in closed
            for near, far in zip(*self._circuit.terminals(name), strict=True)
        ]
        places = tuple(np.array(pairs, np.int64).reshape(-1, 2).T)
        links = sparse.csr_array((np.ones(len(pairs)), places), shape=(len(self._kv),) * 2)
        return csgraph.connected_components(links, directed=False)[1].astype(np.int64)

    def _per_unit(self, name: str) -> tuple[list[list[int]], Complexes]:
        """Each terminal's phases and the matrix over them, with the ground dropped and own neutrals eliminated."""
        terminals, siemens = self._circuit.terminals(name), self._circuit.siemens(name)
        conductors = [(number, one) for number, terminal in enumerate(terminals) for one in terminal]
        keys = [(number if one in self._position else -1, one) for number, one in conductors]
        kept = sorted(dict.fromkeys(key for key in keys if key[1][1]), key=lambda key: key[0] < 0)
        gather = np.array([[key == own for own in kept] for key in keys], float).reshape(len(keys), -1)
        matrix, neutral = gather.T @ siemens @ gather, np.array([number < 0 for number, _ in kept], bool)
        for place in np.flatnonzero(neutral):
            conductor = kept[place][1]
            if (other := self._neutral_owner.setdefault(conductor, name)) != name:
                raise InvalidInput(
                    f"{name} and {other} share the neutral {conductor[0]}.{conductor[1]}, which is not supported"
                )
            matrix[place, place] += self._earthing[conductor]
        sides = [[self._position[one] for own, one in kept if own == number] for number in range(len(terminals))]
        kv = self._kv[[bus for side in sides for bus in side]] / np.sqrt(3)
        return sides, without(matrix, neutral)[np.ix_(~neutral, ~neutral)] * np.outer(kv, kv) / self._net.sn_mva

    def _branch(self, table: str, row: Any) -> Branch:
        sides, admittance = self._per_unit(row.opendss)
        wires = [getattr(row, f"closed_{phase}") for phase in row.phases] * 2 if table == "line" else True
        connected = np.full(len(admittance), row.in_service) & wires
        return Branch(table, row.Index, dict(zip(BRANCH_SIDES[table], sides, strict=True)), admittance, connected)

    def _source(self, name: str) -> Source:
        (buses, _), admittance = self._per_unit(name)
        own = self._circuit.engine.Vsources
        own.Name(name.partition(".")[2])
        size = own.PU() * own.BasekV() / self._kv[buses[0]] * (np.sqrt(3) if len(buses) == 1 else 1)
        turns = np.radians(own.AngleDeg() - 360 * np.arange(len(buses)) / len(buses))
        return Source(buses, np.linalg.inv(admittance).astype(complex), size * np.exp(1j * turns))

    def _attached(self, table: str, row: Any) -> list[tuple[int, complex, complex]]:
        """Each phase's bus, admittance to ground, and scheduled consumption."""
        terminal = self._circuit.terminals(row.opendss)[0]
        if table == "shunt" and len(terminal) == 1 and terminal[0] not in self._position:
            self._earthing[terminal[0]] += self._circuit.siemens(row.opendss)[0, 0] * row.in_service
            return []
        if table != "shunt" and (neutrals := [one for one in terminal if one[1] > 3]):
            raise InvalidInput(f"{row.opendss} returns through {'.'.join(map(str, neutrals[0]))}; ground it as node 0")
        buses = list(dict.fromkeys(self._position[one] for one in terminal if one in self._position))
        nominal = TO_PHASES[[PHASES.index(phase) for phase in self._phases.phase[buses]], 1]
        admittance, power = np.zeros(len(buses), complex), np.full(len(buses), complex(np.nan, np.nan))
        if table == "shunt":  # only a grounded star is an admittance at each phase; a delta counts as an injection
            matrix = self._per_unit(row.opendss)[1]
            admittance = matrix.diagonal() * (
                abs(matrix - np.diag(matrix.diagonal())).max() <= 1e-9 * abs(matrix).max()
            )
            power = nominal * (matrix @ nominal).conj()
        elif table != "ext_grid":
            between = len(buses) == 2 and self._circuit.element(row.opendss).NumPhases() == 1
            total = complex(row.p_mw, row.q_mvar) * row.scaling * (-1 if table == "sgen" else 1) / self._net.sn_mva
            power = total * (delta_shares(nominal) if between else np.full(len(buses), 1 / len(buses)))
        return list(zip(buses, admittance.tolist(), power.tolist(), strict=True))
