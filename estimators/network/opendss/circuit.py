"""A vetted script in an engine of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from estimators.arrays import Complexes
from estimators.errors import InvalidInput
from estimators.network.opendss.script import GENERATING, Script, new_engine
from estimators.network.sequence_data import PHASES

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
TABLES = (*BRANCH_TABLES, "load", "sgen", "shunt", "ext_grid")
PHASE_BREAKERS = tuple(f"closed_{phase}" for phase in PHASES)
Conductor = tuple[str, int]  # a bus and its node; node 0 is the ground


class Circuit:
    def __init__(self, script: Script) -> None:
        self.engine = new_engine()
        for place, command in script.commands:
            with self.blaming(place):
                self.engine.Text.Command(command)
        self._shown: dict[str, list[str]] = {}

    @contextmanager
    def blaming(self, place: str) -> Iterator[None]:
        try:
            yield
        except self.engine.DSSException as error:
            reason = " ".join(str(error.args[-1]).split())[:300]
            raise InvalidInput(f"{place}: OpenDSS refuses it: {reason}") from None

    def run(self, *commands: str) -> None:
        for command in commands:
            self.engine.Text.Command(command)

    def solve(self) -> bool:
        self.run("set tolerance=1e-10 maxiterations=200")
        self.engine.Solution.SolveSnap()
        return bool(self.engine.Solution.Converged())

    def element(self, name: str) -> Any:
        self.engine.Circuit.SetActiveElement(name)
        return self.engine.CktElement

    def terminals(self, name: str) -> list[list[Conductor]]:
        """Of an element that is enabled."""
        element = self.element(name)
        nodes = np.reshape(element.NodeOrder(), (element.NumTerminals(), -1)).tolist()
        return [
            [(bus.partition(".")[0].lower(), node) for node in own]
            for bus, own in zip(element.BusNames(), nodes, strict=True)
        ]

    def siemens(self, name: str) -> Complexes:
        flat = np.array(self.element(name).YPrim()).view(complex)
        return flat.reshape(-1, round(len(flat) ** 0.5)).T

    def close_all(self, names: list[str]) -> None:
        for name in names:
            terminals = range(self.element(name).NumTerminals() * (name.partition(".")[0] not in GENERATING))
            self.run(f"enable {name}", *(f"close {name} {term + 1}" for term in terminals))
        self.run("makebuslist")

    def show(self, net: Any, switching: bool) -> None:
        """Make the circuit match the tables. Without `switching`, every element stays in service."""
        self.run("set controlmode=off loadmult=1 genmult=1")
        for table in TABLES:
            for row in net[table].itertuples():
                commands = _settings(table, row) + (self._switching(table, row) if switching else [])
                if commands != self._shown.get(row.opendss):
                    self.run(*commands)
                    self._shown[row.opendss] = commands

    def _switching(self, table: str, row: Any) -> list[str]:
        name = row.opendss
        if not (row.closed if table == "switch" else row.in_service):
            return [f"disable {name}"]
        wires = enumerate(row.phases, 1) if table == "line" else ()
        return [f"enable {name}"] + [
            f"{'close' if getattr(row, f'closed_{phase}') else 'open'} {name} {terminal} {conductor}"
            for conductor, phase in wires
            for terminal in (1, 2)
        ]


def _settings(table: str, row: Any) -> list[str]:
    edit = f"edit {row.opendss}"
    if table.startswith("trafo") and row.tap_step_percent > 0:
        return [f"{edit} wdg={row.tap_winding} tap={1 + row.tap_pos * row.tap_step_percent / 100!r}"]
    if table == "line" and row.length_km != row.script_length_km:
        return [f"{edit} length={row.script_length * row.length_km / row.script_length_km!r}"]
    if table == "shunt" and row.states:
        return [f"{edit} states=[{row.states}]"]
    if table == "sgen" and row.opendss.startswith("pvsystem"):
        return [f"{edit} irradiance={row.irradiance_per_mw * row.p_mw * row.scaling!r}"]
    if table in ("load", "sgen"):
        return [f"{edit} kw={1e3 * row.p_mw * row.scaling!r} kvar={1e3 * row.q_mvar * row.scaling!r}"]
    return []
