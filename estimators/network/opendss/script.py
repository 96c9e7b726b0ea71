"""Reads an OpenDSS script as data. The engine never sees the file: it gets only known commands, written out afresh.

A script could otherwise write files, start programs and load libraries, also through abbreviated or positional keys.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from estimators.errors import InvalidInput
from estimators.text import read_text

_MOST_BYTES, _MOST_FILES, _DEEPEST = 256 * 2**20, 2000, 20
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_VALUE = r"""("[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+)"""
_TOKEN = re.compile(rf"[\s,]*{_VALUE}(?:\s*(=)\s*{_VALUE}?)?")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These only display, or solve: the rig solves for itself.
_IGNORED = _words(
    "show plot visualize summary help about ? get solve sample reset panel formedit fileedit top totals "
    "voltages currents "
    "powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses puvoltages classes userclasses varvalues "
    "varnames zsc zsc10 zsc012 ysc zscrefresh di_plot yearlycurves comparecases addbusmarker clearbusmarkers "
    "interpolate "
    "buildy init totalpowers nodelist closedi"
)
_WRITING = _words(
    "save export dump alignfile distribute cvrtloadshapes rephase exportoverloads exportvviolations estimate reduce"
)
_PLAIN = _words("calcvoltagebases makebuslist setkvbase setloadandgenkv enable disable open close")
_OPTIONS = _words(
    "voltagebases defaultbasefrequency basefrequency frequency loadmult genmult earthmodel controlmode maxcontroliter "
    "loadmodel allocationfactors cfactors longlinecorrection"
)
_WRITING_OPTIONS = _words("editor datapath log recorder querylog tracecontrol demandinterval")
# A snapshot needs no time series, meter or protection. Shapes keep their names, since loads refer to them.
_NAME_ONLY = _words("loadshape tshape priceshape growthshape tcc_curve spectrum")
_DROPPED = _words("monitor energymeter sensor relay recloser fuse storagecontroller gendispatcher")
_CLASSES = _words(
    "circuit linecode xycurve wiredata cndata tsdata linespacing linegeometry xfmrcode line vsource load transformer "
    "regcontrol capacitor reactor capcontrol generator storage swtcontrol pvsystem invcontrol expcontrol"
)
# The engine makes a constant impedance of a generator that is told to close, so these are enabled and disabled.
GENERATING = _words("generator pvsystem storage")
_HARMFUL = {
    **dict.fromkeys(("usermodel", "shaftmodel", "dynadll"), "loads a program library"),
    "debugtrace": "writes a file",
    **dict.fromkeys(("csvfile", "sngfile", "dblfile"), "reads a further file; write the values into the script"),
}


@dataclass
class Script:
    commands: list[tuple[str, str]] = field(default_factory=list)  # each with its file and line
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)

    def text(self) -> str:
        """One file that stands for all."""
        return "".join(f"{command}\n" for _, command in self.commands)


def new_engine() -> Any:
    try:
        import opendssdirect
    except ImportError:
        raise InvalidInput('an OpenDSS grid needs opendssdirect.py; pip install "gridrig[opendss]"') from None
    for forbid in ("AllowChangeDir", "AllowEditor", "AllowForms", "AllowDOScmd"):
        getattr(opendssdirect.Basic, forbid)(False)  # before the context, which would change the directory too
    return opendssdirect.NewContext()


def read_script(path: Path) -> Script:
    reader = _Reader()
    reader.read(path, ())
    return reader.script


@functools.cache
def _vocabulary(kind: str) -> list[str]:
    """The engine's commands, options or a class's properties, in the order that abbreviations and positions go by."""
    engine = new_engine()
    if kind in ("command", "option"):
        count, name = (getattr(engine.Executive, form.format(kind.title())) for form in ("Num{}s", "{}"))
        return [name(number).lower() for number in range(1, count() + 1)]
    kind = "vsource" if kind == "circuit" else kind
    engine.Text.Command("new circuit.probe")
    try:
        engine.Text.Command(f"new {kind}.probe")
    except engine.DSSException:  # a control complains of its missing element, and exists all the same
        engine.Circuit.SetActiveClass(kind)
    return [name.lower() for name in engine.Element.AllPropertyNames()]


def _resolved(written: str, kind: str) -> str | None:
    names, written = _vocabulary(kind), written.lower()
    return written if written in names else next((name for name in names if name.startswith(written)), None)


def _bare(value: str) -> str:
    return value[1:].removesuffix(_QUOTES[value[0]]) if value[:1] in _QUOTES else value


def _tokens(line: str) -> Iterator[tuple[str, str]]:
    """Each key, empty for a positional value, and its value."""
    position = 0
    while match := _TOKEN.match(line, position):
        yield (_bare(match[1]), match[3] or '""') if match[2] else ("", match[1])
        position = match.end()


class _Reader:
    def __init__(self) -> None:
        self.script, self._files, self._bytes, self._place = Script(), 0, 0, ""
        self._active = ("", "")  # the class and name that "more" continues

    def read(self, path: Path, within: tuple[Path, ...]) -> None:
        if path.resolve() in within or len(within) > _DEEPEST:
            raise self._refusal(f"{path.name} includes itself, or files nest deeper than {_DEEPEST}")
        in_comment = False
        for number, line in enumerate(self._text(path).split("\n"), 1):
            self._place, line = f"{path}:{number}", line.strip()
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
            elif tokens := list(_tokens(re.sub(r"^~", "~ ", line))):
                self._command(tokens, path, (*within, path.resolve()))

    def _text(self, path: Path) -> str:
        text = read_text(path, _MOST_BYTES)
        self._files, self._bytes = self._files + 1, self._bytes + len(text)
        if self._files > _MOST_FILES or self._bytes > _MOST_BYTES:
            raise self._refusal(f"it includes more than {_MOST_FILES} files or {_MOST_BYTES // 2**20} MB")
        return text

    def _refusal(self, problem: str) -> InvalidInput:
        return InvalidInput(f"{self._place}: {problem}")

    def _emit(self, *parts: str) -> None:
        self.script.commands.append((self._place, " ".join(parts)))

    def _command(self, tokens: list[tuple[str, str]], path: Path, within: tuple[Path, ...]) -> None:
        (key, word), rest = tokens[0], tokens[1:]
        if key:  # Load.s860.vminpu=.85
            target, _, name = key.rpartition(".")
            self._edit("edit", target, [(name, word), *rest])
            return
        command, first = _resolved(_bare(word), "command"), _bare(rest[0][1]) if rest else ""
        if command in ("redirect", "compile"):
            self.read(self._beside(path, first), within)
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(path, first, swapped=command == "latlongcoords")
        elif command in ("clear", "clearall"):
            self.script.commands.clear()
        elif command in ("new", "edit", "batchedit", "select"):
            self._edit("edit" if command == "select" else command, first, rest[1:] * (command != "select"))
        elif command in ("more", "m", "~"):
            self._edit("edit", "", rest)
        elif command == "set":
            self._set(rest)
        elif command in ("open", "close") and first.partition(".")[0].lower() in GENERATING:
            self._emit("disable" if command == "open" else "enable", self._name(first))
        elif command in _PLAIN:
            if first.partition(".")[0].lower() not in _DROPPED:
                self._emit(command, *(f"{self._name(key)}=" * bool(key) + self._value(value) for key, value in rest))
        elif command == "doscmd" or command in _WRITING:
            raise self._refusal(f"{command} {'starts a program' if command == 'doscmd' else 'writes files'}; remove it")
        elif command not in _IGNORED:
            raise self._refusal(
                f"the command {command} is not supported" if command else f"OpenDSS has no command {word[:60]!r}"
            )

    def _set(self, settings: list[tuple[str, str]]) -> None:
        """The other options concern plots, time series and the solver, which the rig sets for itself."""
        for key, value in settings:
            if (option := _resolved(key, "option") if key else None) is None:
                raise self._refusal(f"OpenDSS has no option {(key or value)[:60]!r}")
            if option in _WRITING_OPTIONS and not _is_off(value):
                raise self._refusal(f"the option {option} writes files or starts a program; remove it")
            if option in _OPTIONS:
                self._emit("set", f"{option}={self._value(value)}")

    def _edit(self, verb: str, target: str, settings: list[tuple[str, str]]) -> None:
        kind, dot, name = target.lower().partition(".")
        kind, name = (kind, name) if dot else (self._active[0], kind or self._active[1])
        self._active = ("vsource", "source") if kind == "circuit" else (kind, name)
        if kind in _NAME_ONLY and verb == "new":
            self._emit(verb, f"{kind}.{self._name(name)}")
        elif kind in _CLASSES:
            if verb == "batchedit" and (_TOKEN.fullmatch(name) is None or "=" in name):
                raise self._refusal(f"the pattern {name[:60]!r} is not supported")
            whom = f"{kind}.{name if verb == 'batchedit' else self._name(name)}"
            self._emit(verb, whom, *self._properties(kind, settings))
        elif kind not in _NAME_ONLY | _DROPPED:
            raise self._refusal(f"the class {kind[:60]!r} is not supported" if kind else "it names no element")

    def _properties(self, kind: str, settings: list[tuple[str, str]]) -> Iterator[str]:
        names, position = _vocabulary(kind), -1
        for key, value in settings:
            name = _resolved(key, kind) if key else next(iter(names[position + 1 :]), None)
            if name is None:
                raise self._refusal(f"a {kind} has no property {(key or value)[:60]!r}")
            position = names.index(name)
            if name not in _HARMFUL:
                yield f"{name}={self._value(value)}"
            elif _bare(value) and not (name == "debugtrace" and _is_off(value)):
                raise self._refusal(f"{name} {_HARMFUL[name]}")

    def _name(self, name: str) -> str:
        if not re.fullmatch(r"[^\s,=!\"'()\[\]{}@]+", name) or "//" in name:
            raise self._refusal(f"the name {name[:60]!r} is not supported")
        return name

    def _value(self, value: str) -> str:
        if "@" in value or re.search(r"(?i)file\s*=", value):
            raise self._refusal("variables and values from further files are not supported; write the values out")
        return value[0] + _bare(value) + _QUOTES[value[0]] if value[0] in _QUOTES else value

    def _beside(self, path: Path, written: str) -> Path:
        """Scripts come from Windows, where neither case nor the kind of slash matters."""
        found = path.parent
        for part in Path(written.replace("\\", "/")).parts:
            alike = (
                [one for one in found.iterdir() if one.name.lower() in (part.lower(), f"{part.lower()}.dss")]
                if found.is_dir()
                else []
            )
            found = found / part if (found / part).exists() or not alike else alike[0]
        if not found.is_file():
            raise self._refusal(f"there is no file {written[:200]!r}")
        return found

    def _coordinates(self, path: Path, written: str, swapped: bool) -> None:
        """They serve only the drawing, which can do without."""
        try:
            lines = self._text(self._beside(path, written)).split("\n")
        except InvalidInput:
            return
        for line in lines:
            if match := re.fullmatch(r"\s*([^\s,]+)[\s,]+(-?\d+\.?\d*)[\s,]+(-?\d+\.?\d*)\s*", line):
                x, y = float(match[2]), float(match[3])
                self.script.coordinates[match[1].lower()] = (y, x) if swapped else (x, y)


def _is_off(value: str) -> bool:
    return _bare(value).lower() in ("n", "no", "f", "false")
