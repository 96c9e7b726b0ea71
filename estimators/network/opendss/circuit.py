"""A vetted script in an engine of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from estimators.arrays import Complexes
from estimators.errors import InvalidInput
from estimators.network.opendss.accepted import DURATION_MODES, ELEMENTS, SOLVING_COMMANDS, TIME_MODES
from estimators.network.opendss.engine import release_with, take_engine
from estimators.network.opendss.script import Command, Script
from estimators.network.opendss.syntax import quoted

Conductor = tuple[str, int]  # a bus and its node; node 0 is the ground

# The engine goes on with their last currents when they are opened, and makes an impedance of a generator that is
# closed. So they are disabled and enabled instead.
NEVER_OPENED = ("load", "generator", "isource")
LEAK = "reactor.gridrig_leak_"  # how the names of the resistors begin that ground loose nodes
_LEAK_OHMS = 1e12
_KIRCHHOFF_SHARE = 1e-4  # of the sizes of the terms in a node's sum, with a volt added for dead nodes
_TOLERANCES_PU = [1e-10, 1e-8, 1e-7]  # of the last step. Beside a switch of a microhm, rounding exceeds the first
_ITERATIONS = 1000  # generators that hold a voltage need hundreds
_MOST_ITERATIONS = 10_000
_MOST_NODE_STEPS = 200_000_000  # of a script's time series: some minutes
_FEWEST_NODES = 100  # a step of a smaller circuit is no quicker
_ADMITTANCE_MODEL = 2
_DAY_S = 86_400
_LONGEST_STEP_S = 367 * _DAY_S
_NEED_MATRIX = SOLVING_COMMANDS - {"allocateloads", "_initsnap", "_solvenocontrol", "_solvedirect"} | {
    "setloadandgenkv"
}
_NEED_WIRING = SOLVING_COMMANDS | {"solve", "calcvoltagebases", "makebuslist", "reprocessbuses", "setloadandgenkv"}
_WATCHED = {"energymeter": "element", "recloser": "monitoredobj"}
_WHOLE_MATRIX = 2  # the engine's code for shunts as well as branches


class Circuit:
    def __init__(self, script: Script, with_series: bool = True) -> None:
        """As at the script's end. Its time series can be skipped where only the elements' matrices are wanted."""
        self.engine = take_engine()
        self._with_series, self._node_steps, self._tolerances = with_series, 0, _TOLERANCES_PU
        self._nodes = 0  # that have a voltage
        self._leaks = 0
        self._opened: set[str] = set()
        self._added: list[Command] = []  # since the last solution
        for command in script.commands:
            with self.blaming(command.place):
                self._replay(command)
        self._wire_added()
        release_with(self, self.engine)

    def _replay(self, command: Command) -> None:
        verb, element = command.verb, command.element
        if verb in _NEED_WIRING and self.engine.Basic.NumCircuits():
            self._wire_added()
            self._start_new_nodes()
            if verb in _NEED_MATRIX and self.engine.Solution.SystemYChanged():
                self.engine.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        if verb == "new":
            self._added.append(command)
        elif verb == "clear":
            self._added, self._nodes = [], 0
        elif verb == "more":  # its properties were vetted for this class and no other
            self.engine.Circuit.SetActiveClass(element)
        elif verb in ("open", "close") and element.partition(".")[0] in NEVER_OPENED:
            self._switch_injection(command)
            return
        elif verb == "solve" and self.engine.Basic.NumCircuits() and not self._admits_solve(command.place):
            return
        self.engine.Text.Command(str(command))
        if verb == "set" and self.engine.Basic.NumCircuits():
            self._bound_work(command.place)

    def _wire_added(self) -> None:
        """The engine crashes on a meter or a recloser without its element, and on a late element that names no bus."""
        for place, _, name, _ in self._added:
            if key := _WATCHED.get(name.partition(".")[0]):
                self.element(name)
                if self.engine.Properties.Value(key).lower() in ("", "vsource.source"):  # or a meter's default
                    raise InvalidInput(f"{place}: {name} needs {key}=, with a line or a transformer")
        if wired := [command for command in self._added if command.element.partition(".")[0] in ELEMENTS]:
            with self.blaming(wired[-1].place):
                self.run("reprocessbuses")
                self.engine.YMatrix.SystemYChanged(True)
        self._added.clear()

    def _start_new_nodes(self) -> None:
        """At zero. The engine would start them from whatever its memory holds, and two runs could then differ."""
        self.run("makebuslist")
        known, self._nodes = self._nodes, self.engine.Circuit.NumNodes()
        if known and known != self._nodes:
            self.engine.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
            self.engine.YMatrix.SystemYChanged(True)
            parts = self.engine.YMatrix.VVector()  # real and imaginary, from the ground on
            for part in range(2 * known + 2, 2 * self._nodes + 2):
                parts[part] = 0.0

    def _bound_work(self, place: str) -> None:
        solution = self.engine.Solution
        for limit in (solution.MaxIterations, solution.MaxControlIterations):
            limit(min(limit(), _MOST_ITERATIONS))
        if not abs(solution.StepSize()) + abs(solution.Seconds()) <= _LONGEST_STEP_S:  # it counts off hour by hour
            raise InvalidInput(f"{place}: a step, or a time in seconds, must not be longer than a year")

    def _switch_injection(self, command: Command) -> None:
        name, conductor = quoted(command.element), command.arguments.partition(" ")[2]
        self.run(f"select {name}")
        if command.verb == "close":
            if name.lower() in self._opened:
                self._opened.remove(name.lower())
                self.run(f"enable {name}")
        elif conductor not in ("", "0") and self.engine.CktElement.NumPhases() > 1:
            raise InvalidInput(f"{command.place}: {_partly_open(command.element)}")
        elif self.engine.CktElement.Enabled():
            self._opened.add(name.lower())
            self.run(f"disable {name}")

    def _admits_solve(self, place: str) -> bool:
        solution = self.engine.Solution
        if (mode := solution.ModeID().lower()) not in TIME_MODES:
            return True
        steps, nodes, remedy = solution.Number(), self.engine.Circuit.NumNodes(), "set the hour and solve with number=1"
        if mode in DURATION_MODES:  # the whole curve, and in ld1 at each step of a day
            steps = round(_DAY_S / max(solution.StepSize(), 1e-9)) if mode == "ld1" else 1
            self.engine.LoadShape.Name(solution.LDCurve())
            steps *= max(self.engine.LoadShape.Npts(), 1)
            remedy = "set LoadMult and solve a snapshot"
        self._node_steps += max(steps, 0) * max(nodes, _FEWEST_NODES)
        if self._node_steps > _MOST_NODE_STEPS:
            raise InvalidInput(f"{place}: {steps:,} steps on {nodes:,} nodes would take too long; {remedy}")
        return self._with_series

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

    def settle(self) -> bool:
        """Solves with the controls as the script leaves them, and then stops them there."""
        self._disable_tripped()
        solved = self.solve()
        if self._disable_tripped():
            solved = self.solve()
        self.run("set controlmode=off")
        return solved

    def _disable_tripped(self) -> bool:
        """The loads and generators that a fuse, a relay or a switch control has opened. Were there any?"""
        tripped = []
        for kind, _, label in (name.partition(".") for name in self.engine.Circuit.AllElementNames()):
            if kind.lower() in NEVER_OPENED and (found := self.element(name := f"{kind.lower()}.{label}")).IsOpen(1, 0):
                if not all(found.IsOpen(1, phase + 1) for phase in range(found.NumPhases())):
                    raise InvalidInput(_partly_open(name))
                tripped += [f"disable {quoted(name)}"] * found.Enabled()
        if tripped:
            self.run(*tripped)
            self.restart()
        return bool(tripped)

    def solve(self) -> bool:
        self._start_new_nodes()
        for tried, tolerance in enumerate(self._tolerances):
            self.run(f"set tolerance={tolerance} maxiterations={_ITERATIONS}")
            self.engine.Solution.SolveSnap()
            if self._ground_loose_nodes():
                self.restart()
                self.engine.Solution.SolveSnap()
            if self.engine.Solution.Converged() and self._obeys_kirchhoff():
                self._tolerances = self._tolerances[tried:]
                return True
            self.run("set algorithm=normal")
            self.restart()
        return False

    def _system_matrix(self) -> sparse.csc_array:
        shape, parts = (self.engine.Circuit.NumNodes(),) * 2, self.engine.YMatrix.getYsparse(False)
        return sparse.csc_array(parts, shape=shape) if parts else sparse.csc_array(shape)

    def _ground_loose_nodes(self) -> bool:
        """A node that has nothing but an idle load, generator or capacitor makes the matrix singular. The engine then
        keeps its last voltages, under the nodes' new numbers, and calls that converged. Were there any?"""
        if not len(loose := np.flatnonzero(self._system_matrix().diagonal() == 0)):
            return False
        for node in np.array(self.engine.Circuit.YNodeOrder())[loose]:
            self._leaks += 1
            self.run(f"new {LEAK}{self._leaks} phases=1 bus1={quoted(node.lower())} r={_LEAK_OHMS} x=0")
        self.run("reprocessbuses")
        return True

    def _obeys_kirchhoff(self) -> bool:
        """At the nodes where nothing injects, since the engine does not say when it could not factor its matrix."""
        matrix = self._system_matrix()
        volts, amps = (
            np.array(get()).view(complex)[1:] for get in (self.engine.YMatrix.getV, self.engine.YMatrix.getI)
        )
        if not np.isfinite(volts).all():
            return False
        allowed = _KIRCHHOFF_SHARE * (abs(matrix) @ (abs(volts) + 1.0))
        return bool((abs(matrix @ volts) <= allowed)[amps == 0].all())

    def restart(self) -> None:
        """Forgets the last voltages, which are no start once the nodes have new numbers."""
        self.run("init", f"set maxiterations={_ITERATIONS}")
        self.engine.Solution.SolveNoControl()
        self._nodes = self.engine.Circuit.NumNodes()
        self.run("buildy")  # a start alters the matrix of a generator that holds a voltage, but not the system's

    @property
    def is_linear(self) -> bool:
        """Whether the script has made every load and generator an admittance."""
        return bool(self.engine.Solution.LoadModel() == _ADMITTANCE_MODEL)

    def rebuild(self) -> None:
        """Brings every element's matrix up to date."""
        self.run("buildy")
        self.engine.Solution.BuildYMatrix(_WHOLE_MATRIX, True)

    def volts(self) -> dict[Conductor, complex]:
        nodes = (name.rpartition(".") for name in self.engine.Circuit.AllNodeNames())
        values = np.array(self.engine.Circuit.AllBusVolts()).view(complex).tolist()
        return {(bus, int(node)): value for (bus, _, node), value in zip(nodes, values, strict=True)}

    def element(self, name: str) -> Any:
        self.engine.Circuit.SetActiveElement(name)
        return self.engine.CktElement

    def number(self, name: str, key: str) -> float:
        self.element(name)
        return float(self.engine.Properties.Value(key))

    def terminals(self, name: str) -> list[list[Conductor]]:
        """Of an element that is enabled."""
        element = self.element(name)
        nodes = np.reshape(element.NodeOrder(), (element.NumTerminals(), -1)).tolist()
        return [
            [(bus.partition(".")[0].strip(), node) for node in terminal]
            for bus, terminal in zip(element.BusNames(), nodes, strict=True)
        ]

    def siemens(self, name: str) -> Complexes:
        flat = np.array(self.element(name).YPrim()).view(complex)
        return flat.reshape(-1, round(len(flat) ** 0.5)).T


def _partly_open(name: str) -> str:
    return f"OpenDSS cannot solve {name} with only some of its phases open; write it as one element for each phase"
