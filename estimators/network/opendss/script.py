"""Reads an OpenDSS script as data. The engine never sees the file: it gets only known commands, written out afresh.

A script could otherwise write files, start programs and load libraries, also through abbreviated or positional keys.
"""

import contextlib
import functools
import itertools
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from estimators.errors import InvalidInput
from estimators.network.opendss import accepted
from estimators.network.opendss.engine import full_name
from estimators.network.opendss.includes import Includes
from estimators.network.opendss.properties import Curve, named, vetted, written
from estimators.network.opendss.syntax import BadLine, Token, expanded, is_yes, quoted, tokens

_DEEPEST = 20
_OUTPUT = "what only makes output"
_STUDIES = "studies that are no power flow"
_NO_CURVE = "a load-duration solution without LDCurve, which OpenDSS does not run either"
_DRAWN = "the random load multiplier that a Monte Carlo solution leaves behind"
_IGNORED = "what follows an empty value, which OpenDSS ignores too"
_FOLDERS = "a folder that does not exist"
_COORDINATES = "bus coordinates that cannot be read"


class Command(NamedTuple):
    place: str  # its file and line
    verb: str
    element: str  # as class.name, or empty. Of "more", the class alone
    arguments: str

    def __str__(self) -> str:
        element = quoted(self.element) if self.element and self.verb != "more" else ""
        return " ".join(filter(None, (self.verb, element, self.arguments)))


@dataclass
class Script:
    commands: list[Command] = field(default_factory=list)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    left_out: dict[str, dict[str, str]] = field(default_factory=dict)  # by reason and word, where it first stands

    def text(self) -> str:
        """One file that stands for all."""
        return "".join(f"{command}\n" for command in self.commands)


def read_script(path: Path) -> Script:
    reader = _Reader(path, with_shapes=False)
    return _Reader(path, with_shapes=True).script if reader.needs_shapes else reader.script


class _Reader:
    def __init__(self, path: Path, with_shapes: bool) -> None:
        self.script, self.needs_shapes = Script(), False
        self._with_shapes, self._includes, self._place = with_shapes, Includes(path.parent), str(path)
        self._within: list[Path] = []
        self._variables: dict[str, str] = {}
        self._curves: dict[tuple[str, str], Curve] = defaultdict(Curve)
        self._kind = self._name = ""  # of the element that "more" continues
        self._mode, self._has_duration_curve = "snapshot", False
        try:
            self._read(path)
        except BadLine as problem:
            raise InvalidInput(f"{self._place}: {problem}") from None

    def _read(self, path: Path) -> None:
        if path.resolve() in self._within or len(self._within) > _DEEPEST:
            raise BadLine(f"{path.name} includes itself, or files nest deeper than {_DEEPEST}")
        self._within.append(path.resolve())
        self._includes.folders, in_comment = (path.parent, path.parent), False
        for number, line in enumerate(self._includes.lines(path), 1):
            self._place, line = f"{path}:{number}", line.strip()
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
            elif (words := list(tokens(re.sub(r"^~", "~ ", line)))) and words[0][1]:
                self._line(words)
        self._within.pop()

    def _emit(self, verb: str, element: str = "", arguments: list[Token] | None = None) -> None:
        text = " ".join(written(*token) for token in arguments or ())
        quoted(element)  # raises here, where the line is known
        self.script.commands.append(Command(self._place, verb, element, text))

    def _leave_out(self, reason: str, word: str) -> None:
        self.script.left_out.setdefault(reason, {}).setdefault(word, self._place)

    def _line(self, words: list[Token]) -> None:
        words = [(key, expanded(value, self._variables)) for key, value in words]
        key, word = words[0]
        if key:  # Load.s860.vminpu=.85
            element, _, name = key.rpartition(".")
            if element:
                self._kind = self._identify(element)[0]
                self._on_element("select", element, [])
            self._more(self._until_empty([(name, word), *words[1:]]))
        elif command := full_name(word, "command") if word else None:
            self._command(command, words[1:])
        else:
            raise BadLine(f"OpenDSS has no command {word[:60]!r}")

    def _command(self, command: str, rest: list[Token]) -> None:
        first = rest[0][1] if rest else ""
        if command in ("new", "edit", "batchedit"):
            self._edit(command, first, self._until_empty(rest[1:]))
        elif command in ("more", "m", "~"):
            self._more(self._until_empty(rest))
        elif command in ("select", "enable", "disable", "open", "close"):
            self._on_element(command, first, rest[1:3])
        elif command in ("set", "solve", "solveall"):
            for option, value in named("option", self._until_empty(rest)):
                self._set(option, value)
            if command != "set":
                self._solve("solve")
        elif command in ("redirect", "compile"):
            folders, path = self._includes.folders, self._includes.file(first)
            self._read(path)
            self._includes.folders = (path.parent, folders[1]) if command == "compile" else folders
        elif command == "cd":
            self._enter(first)
        elif command == "var":
            self._variables |= {key.lower(): value for key, value in rest if key}
        elif command in ("clear", "clearall"):
            self._emit("clear")
            self._mode, self._kind, self._variables, self.script.coordinates = "snapshot", "", {}, {}
            self._curves.clear()
            self._has_duration_curve = False
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(first, swapped=command == "latlongcoords")
        elif command == "setbusxy":
            given = {key[:1].lower() or axis: value for axis, (key, value) in zip("bxy", rest, strict=False)}
            self._locate([given.get(axis, "") for axis in "bxy"], swapped=False)
        elif command in accepted.SOLVING_COMMANDS or command == "estimate":  # which allocates, and exports the result
            self._solve("allocateloads" if command == "estimate" else command)
        elif command == "next" and not first:  # the engine would crash
            raise BadLine("next needs year, hour or time after it")
        elif command in accepted.BARE_COMMANDS | accepted.COMMANDS_WITH_ARGUMENTS:
            self._emit(command, "", rest * (command in accepted.COMMANDS_WITH_ARGUMENTS))
        elif command in accepted.OUTPUT_COMMANDS:
            self._leave_out(_OUTPUT, command)
            # These two make their element the one that "~" goes on to edit.
            shown = {"?": first.rpartition(".")[0], "dump": first}.get(command, "")
            kind, _, name = shown.lower().partition(".")
            if kind in accepted.CLASSES and name and "*" not in name:
                self._on_element("select", shown, [])
        elif command not in accepted.IDLE_COMMANDS:
            raise BadLine(f"the command {command} {accepted.REFUSED_COMMANDS.get(command, 'is not supported')}")

    def _until_empty(self, settings: list[Token]) -> list[Token]:
        kept = list(itertools.takewhile(lambda token: token[1], settings))
        if lost := [key or value for key, value in settings[len(kept) :] if value]:
            self._leave_out(_IGNORED, lost[0][:60])
        return kept

    def _solve(self, verb: str) -> None:
        if verb == "solve" and self._mode in accepted.DURATION_MODES and not self._has_duration_curve:
            self._leave_out(_NO_CURVE, f"mode={self._mode}")
        elif self._mode in accepted.POWER_FLOW_MODES:
            self._emit(verb)
        elif verb == "solve" and self._mode in accepted.RESETTING_MODES:
            self._emit("set", "", [("loadmult", "1")])
        elif verb == "solve" and self._mode in accepted.DRAWING_MODES:
            self._leave_out(_DRAWN, f"mode={self._mode}")

    def _set(self, option: str, value: str) -> None:
        if option == "mode":
            self._set_mode(value)
        elif option in ("element", "object"):
            self._on_element("select", value, [])
        elif option in ("class", "type"):
            self._kind = self._identify(f"{value}.")[0]
        elif option == "datapath":
            self._enter(value)
        elif option == "editor" or (option in accepted.WRITING_OPTIONS and is_yes(value)):
            self._leave_out(_OUTPUT, f"set {option}")
        elif option in accepted.OPTIONS and (
            self._mode in accepted.POWER_FLOW_MODES or option not in accepted.STUDY_OPTIONS
        ):
            self._emit("set", "", [(option, value)])
            self._has_duration_curve |= option == "ldcurve"

    def _set_mode(self, value: str) -> None:
        """Only full names reach the engine, since it writes files in some modes."""
        mode = next((mode for mode in accepted.MODES if mode.startswith(value.lower())), None)
        mode = mode or next((mode for mode in accepted.MODES if value.lower().startswith(mode[:4])), None)
        if mode is None or mode == "autoadd":
            raise BadLine(f"the mode {value[:60]!r} is not supported")
        self._mode = mode
        self.needs_shapes |= mode in accepted.TIME_MODES
        if mode in accepted.POWER_FLOW_MODES:
            self._emit("set", "", [("mode", mode)])
        else:
            self._leave_out(_STUDIES, f"mode={mode}")

    def _identify(self, element: str) -> tuple[str, str]:
        kind, dot, name = element.partition(".")
        kind, name = (kind.lower(), expanded(name, self._variables)) if dot else (self._kind, element)
        if kind not in accepted.CLASSES and kind != "circuit":
            raise BadLine(f"the class {kind[:60]!r} is not supported" if kind else "it names no element")
        return kind, name

    def _on_element(self, verb: str, element: str, numbers: list[Token]) -> None:
        kind, name = self._identify(element) if element else ("circuit", "")
        if kind == "circuit" or (verb in ("enable", "disable") and "." not in element):  # OpenDSS does nothing
            return
        self._kind, self._name = kind, name
        if kind != "monitor":
            self._emit(verb, f"{kind}.{name}", [("", value or "0") for _, value in numbers])

    def _edit(self, verb: str, element: str, settings: list[Token]) -> None:
        kind, name = self._identify(element)
        if kind == "circuit" and verb != "new":
            return
        self._kind, self._name = ("vsource", "source") if kind == "circuit" else (kind, name)
        if kind == "monitor":
            self._leave_out(_OUTPUT, "monitor")
        else:
            self._emit(verb, f"{kind}.{name}", self._properties(settings))

    def _more(self, settings: list[Token]) -> None:
        if self._kind not in accepted.CLASSES:
            raise BadLine("it names no element")
        if self._kind != "monitor":
            self._emit("more", self._kind, self._properties(settings))

    def _properties(self, settings: list[Token]) -> list[Token]:
        kind, curve = self._kind, self._curves[self._kind, self._name.lower()]
        settings = list(named(kind, settings))
        # A shape of actual values sets its loads' power even in a snapshot.
        self.needs_shapes |= any(name == "useactual" and is_yes(value) for name, value in settings)
        if kind == "spectrum" or (kind in accepted.SHAPES and not self._with_shapes):
            return []
        return list(vetted(kind, settings, curve, self._includes, functools.partial(self._leave_out, _OUTPUT)))

    def _enter(self, written_folder: str) -> None:
        if (folder := self._includes.find(written_folder)) and folder.is_dir():
            self._includes.folders = (folder, self._includes.folders[1])
        else:
            self._leave_out(_FOLDERS, written_folder[:60])

    def _coordinates(self, file: str, swapped: bool) -> None:
        """They serve only the drawing, which can do without."""
        try:
            for line in self._includes.lines(self._includes.file(file)):
                self._locate([value for _, value in tokens(line)], swapped)
        except (BadLine, InvalidInput):
            self._leave_out(_COORDINATES, file[:60])

    def _locate(self, cells: list[str], swapped: bool) -> None:
        with contextlib.suppress(ValueError):
            x, y = map(float, cells[1:3])
            if math.isfinite(x + y):
                self.script.coordinates[cells[0].lower()] = (y, x) if swapped else (x, y)
