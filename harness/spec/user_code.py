"""Finds the estimators, events and checks that a scenario names as `module:callable`, and its programs."""

import functools
import glob
import importlib
import inspect
import os
import re
import shutil
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from estimators import NotConverged, Unobservable
from gridrig_name_clash import PACKAGES, NameClash, namesake, prefer_our_packages
from harness.spec.problems import BadKey
from harness.spec.tracebacks import describe_exception

_NAME = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")


class UserCodeFailed(RuntimeError):
    """An event of the user's own raised, so the run cannot go on as it was meant to."""


def _call(value: Any) -> Any:
    if callable(value) or (isinstance(value, str) and _NAME.fullmatch(value)):
        return value
    raise ValueError(f"should be module:callable, such as my_code:estimate, not {repr(value)[:80]}")


Call = Annotated[Any, PlainValidator(_call), WithJsonSchema({"type": "string", "pattern": f"^{_NAME.pattern}$"})]


class UserCode:
    """Loads the callables of one scenario, and remembers whether its rerun needs `--allow-code`."""

    def __init__(self, folder: Path, allowed: bool) -> None:
        self._folder, self._allowed, self.was_named = folder, allowed, False
        self.exceptions: dict[int, Exception] = {}  # the first of each loaded callable
        self.programs = ExitStack()  # ends those that the run started

    def load(self, call: Any, options: dict[str, Any]) -> Callable[..., Any]:
        self.was_named |= isinstance(call, str)
        loaded = load_callable(call, options, self._folder, self._allowed)

        def watched(*arguments: Any) -> Any:
            try:
                return loaded(*arguments)
            except Exception as error:
                if not isinstance(error, NotConverged | Unobservable):  # with these an estimator gives up
                    self.exceptions.setdefault(id(loaded), error)
                raise

        return watched

    def locate(self, command: Sequence[str], files: Sequence[str]) -> tuple[list[str], Path]:
        """The command with its program's full path, and the folder to run it in. Raises `BadKey`."""
        self.was_named, (program, *arguments) = True, command
        if not self._allowed:
            raise BadKey("command", _untrusted(" ".join(command)[:200]))
        folder = command_folder(command, self._folder)
        beside = shutil.which(folder / program)
        found = beside if os.path.dirname(program) else shutil.which(program) or beside  # noqa: PTH120 - it keeps "./"
        if not found:
            raise BadKey(
                "command", f"there is no program {program[:80]} on the path or in {folder}, or it is not executable"
            )
        for pattern in files:
            if not matching_files(pattern, folder):
                raise BadKey("files", f"no file in {folder} matches {pattern[:80]}")
        return [str(Path(found).absolute()), *arguments], folder


def load_callable(call: Any, options: dict[str, Any], folder: Path, allowed: bool) -> Callable[..., Any]:
    """A class is made once, from the options. A function gets them with each call. Raises `BadKey`."""
    if isinstance(call, str) and not allowed:
        raise BadKey("call", _untrusted(call))
    try:
        found = _import(call, roots_of(folder)) if isinstance(call, str) else call
        found = found(**options) if inspect.isclass(found) else functools.partial(found, **options)
        if not callable(found):
            raise TypeError("its instances need a __call__ method")
    except NameClash as clash:
        raise BadKey("call", f"cannot load {name_of(call)}: {clash}") from None
    except (Exception, SystemExit) as error:
        raise BadKey("call", f"cannot load {name_of(call)}: {describe_exception(error)}") from None
    return found


def _untrusted(code: str) -> str:
    return f"it would run {code}. If you trust that, pass --allow-code, or allow_code=True in Python"


def name_of(call: Any) -> str:
    return call if isinstance(call, str) else getattr(call, "__name__", type(call).__name__)


def command_folder(command: Sequence[str], folder: Path) -> Path:
    """Where a command runs: beside the scenario, unless the files that it names are in the current folder alone."""
    return max(roots_of(folder), key=lambda root: len(named_files(command, root)))


def named_files(command: Sequence[str], folder: Path) -> list[str]:
    return [word for word in command if not Path(word).is_absolute() and os.path.isfile(folder / word)]  # noqa: PTH113 - a word can be too long for a name


def matching_files(pattern: str, folder: Path) -> list[str]:
    return named_files(sorted(glob.glob(pattern, root_dir=folder, recursive=True)), folder)  # noqa: PTH207


def roots_of(folder: Path) -> list[Path]:
    """Where modules are looked for before the installed ones."""
    return list(dict.fromkeys([folder.resolve(), Path.cwd()]))


def modules_in(roots: list[Path]) -> dict[str, Path]:
    """The imported modules that came from these folders."""
    found = {}
    for name, module in list(sys.modules.items()):
        if (
            isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
            and name.split(".")[0] not in PACKAGES
        ):
            path, depth = Path(file), name.count(".") + file.endswith("__init__.py")
            if path.suffix == ".py" and depth < len(path.parents) and path.parents[depth] in roots:
                found[name] = path
    return found


class _Search:
    """Two scenarios can each have a `my_code.py` beside them, so what one imported is forgotten before the next."""

    def __init__(self) -> None:
        self._roots: list[Path] = []
        self._there_before: set[str] = set()

    def move_to(self, roots: list[Path]) -> None:
        if roots == self._roots and all(str(root) in sys.path for root in roots):
            return
        for name in modules_in(self._roots).keys() - self._there_before:
            del sys.modules[name]
        for root in self._roots:
            if str(root) in sys.path:
                sys.path.remove(str(root))
            sys.path_importer_cache.pop(str(root), None)
        self._roots, self._there_before = roots, set(sys.modules)
        sys.path[:0] = map(str, roots)
        prefer_our_packages()


_search = _Search()


def _import(name: str, roots: list[Path]) -> Any:
    module_name, _, attributes = name.partition(":")
    if hidden := namesake(module_name.partition(".")[0], roots):
        raise NameClash.at(hidden)
    _search.move_to(roots)
    importlib.invalidate_caches()
    module = importlib.import_module(module_name)
    beside, loaded = roots[0] / f"{module_name}.py", getattr(module, "__file__", None)
    if beside.is_file() and not (loaded and beside.samefile(loaded)):
        raise ImportError(f"another module called {module_name} is imported already; rename {beside.name}")
    return functools.reduce(getattr, attributes.split("."), module)
