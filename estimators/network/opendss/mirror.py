"""Keeps a circuit in step with the tables that stand for it. An element is touched only when its row changes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from estimators.arrays import Bools
from estimators.network.opendss.circuit import NEVER_OPENED, Circuit, Conductor
from estimators.network.opendss.script import Command, Script
from estimators.network.opendss.syntax import quoted
from estimators.network.sequence_data import PHASES

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
TABLES = (*BRANCH_TABLES, "load", "sgen", "shunt", "ext_grid")
PHASE_BREAKERS = tuple(f"closed_{phase}" for phase in PHASES)


@dataclass(eq=False)
class Element:
    """As the script leaves it."""

    name: str  # as class.name
    phases: int
    enabled: bool
    closed: Bools  # (terminals, conductors)
    terminals: list[list[Conductor]] = field(default_factory=list)
    steps: tuple[int, ...] = ()  # of a capacitor, 1 where switched in
    taps: tuple[float, ...] = ()  # of a transformer, by winding
    per_mw: dict[str, float] = field(default_factory=dict)  # the properties that follow its active power
    per_mvar: dict[str, float] = field(default_factory=dict)
    constants: str = ""  # what an edit of its power must say too

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def passing(self) -> Bools:
        """By phase: whether it is closed at both ends, or at two of three."""
        return np.asarray(self.closed[:, : self.phases].sum(axis=0) >= min(len(self.closed), 2))

    @property
    def in_service(self) -> bool:
        return self.enabled and bool(self.passing.any()) and (not self.steps or any(self.steps))

    def connected(self, row: Any) -> Bools:
        """(terminals, conductors). What the script opened at one end stays live from the other."""
        if self.kind in NEVER_OPENED:
            return np.full_like(self.closed, _is_on(row))
        if not _is_on(row):
            return self.closed & (self.enabled and not self.in_service and (not self.steps or any(self.steps)))
        closed = self.closed | (not self.passing.any())
        phases = getattr(row, "phases", "")
        for phase in set(phases):
            wires = [wire for wire, one in enumerate(phases) if one == phase]
            if (wanted := getattr(row, f"closed_{phase}")) != closed[:, wires].all(axis=0).any():
                closed[:, wires] = wanted
        return closed

    def switching(self, closed: Bools) -> list[str]:
        name = quoted(self.name)
        if not closed.any():
            return [f"disable {name}"]
        commands = [f"enable {name}"]
        if self.steps:
            commands.append(f"edit {name} states={[step or int(not any(self.steps)) for step in self.steps]}")
        if self.kind == "load":
            commands.append(f"close {name} 1")  # a fuse may have opened it
        elif self.kind not in NEVER_OPENED:  # an inverter follows the last command, so those that open come last
            for verb, conductors in (("close", closed), ("open", ~closed)):
                commands += [f"{verb} {name} {terminal} {wire}" for terminal, wire in np.argwhere(conductors) + 1]
        return commands

    def settings(self, row: Any) -> str:
        if self.taps:
            taps = list(self.taps)
            if row.tap_step_percent > 0:
                taps[row.tap_winding - 1] = float(1 + row.tap_pos * row.tap_step_percent / 100)
            return f"taps={taps}"
        if self.kind == "vsource":
            return f"pu={row.vm_pu!r}"
        if hasattr(row, "script_length") and row.length_km != row.script_length_km:
            return f"length={row.script_length * row.length_km / row.script_length_km!r}"
        powers = [f"{key}={factor * row.p_mw * row.scaling!r}" for key, factor in self.per_mw.items()]
        powers += [f"{key}={factor * row.q_mvar * row.scaling!r}" for key, factor in self.per_mvar.items()]
        return " ".join([*powers, self.constants]).strip()


@dataclass(eq=False)
class Feeder:
    """What a net carries as `opendss`: all that its tables leave out."""

    script: Script
    elements: dict[str, Element]
    as_read: dict[str, tuple[tuple[bool, ...], str]] = field(default_factory=dict)  # each one's breakers and settings


def _is_on(row: Any) -> bool:
    return bool(row.in_service if hasattr(row, "in_service") else row.closed)


def _state(element: Element, row: Any) -> tuple[tuple[bool, ...], str]:
    return (_is_on(row), *(getattr(row, column, True) for column in PHASE_BREAKERS)), element.settings(row)


def rows_of(net: Any, tables: tuple[str, ...] = TABLES) -> list[tuple[Element, Any]]:
    return [(net.opendss.elements[row.opendss], row) for table in tables for row in net[table].itertuples()]


def states_of(net: Any) -> dict[str, tuple[tuple[bool, ...], str]]:
    return {element.name: _state(element, row) for element, row in rows_of(net)}


def with_edits(net: Any) -> Feeder:
    """The net's feeder, with a script that goes on to set the powers and voltages that the tables now hold."""
    feeder, states = net.opendss, states_of(net)
    edits = [
        Command(str(net.name), "edit", name, settings)
        for name, (_, settings) in states.items()
        if settings != feeder.as_read[name][1]
    ]
    as_read = {name: (breakers, states[name][1]) for name, (breakers, _) in feeder.as_read.items()}
    return Feeder(replace(feeder.script, commands=feeder.script.commands + edits), feeder.elements, as_read)


def close_all(circuit: Circuit, elements: list[Element]) -> None:
    for element in elements:
        if not element.in_service or not element.closed.all() or element.steps or not _is_whole(circuit, element):
            circuit.run(*element.switching(np.ones_like(element.closed)))
    circuit.run("makebuslist")


def _is_whole(circuit: Circuit, element: Element) -> bool:
    found = circuit.element(element.name)
    return found.Enabled() and not any(found.IsOpen(terminal + 1, 0) for terminal in range(len(element.closed)))


def apply_settings(circuit: Circuit, net: Any, tables: tuple[str, ...]) -> None:
    for element, row in rows_of(net, tables):
        if settings := element.settings(row):
            circuit.run(f"edit {quoted(element.name)} {settings}")


class Mirror:
    def __init__(self, net: Any, circuit: Circuit) -> None:
        """The circuit has settled, as it had when the net was read."""
        self._net, self._circuit, self._shown = net, circuit, dict(net.opendss.as_read)

    def update(self) -> None:
        has_switched = False
        for element, row in rows_of(self._net):
            (breakers, settings), shown = _state(element, row), self._shown[element.name]
            if settings != shown[1]:
                self._circuit.run(f"edit {quoted(element.name)} {settings}")
            if breakers != shown[0]:
                self._circuit.run(*element.switching(element.connected(row)))
                has_switched = True
            self._shown[element.name] = breakers, settings
        if has_switched:
            self._circuit.restart()
