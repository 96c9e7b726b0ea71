"""The application, and how a command ends."""

import atexit
import functools
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from harness.cli.deferring import defer_unused_parts_of_pandapower
from harness.cli.exit_status import BAD_INPUT, INTERRUPTED
from harness.report.terminal import describe_write_error, say

# With Python's 700, a fifth of the start-up goes into looking through what pandapower and numba have loaded.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_AS_A_PROGRAM = object()  # and not called by a test

app = typer.Typer(
    help="A test rig for power-system state estimation: scenario in, verdict out. Try: gridrig demo",
    epilog="Exit status: 0 passed, 1 a check failed or no estimate could be made, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def command(name: str) -> Callable[[Callable[..., int]], None]:
    """Registers a command that returns its exit status. Bad input ends in one message, without a traceback."""

    def register(function: Callable[..., int]) -> None:
        @functools.wraps(function)
        def guarded(**arguments: Any) -> None:
            from estimators import InvalidInput

            with warnings.catch_warnings(), _terminating_as_interrupt():
                warn_once = functools.cache(lambda text: say(("warning: ", "yellow"), text, error=True))
                warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
                try:
                    status = function(**arguments)
                except InvalidInput as error:
                    say(("error: ", "bold red"), str(error), error=True)
                    status = BAD_INPUT
                except BrokenPipeError:
                    raise
                except OSError as error:
                    say(("error: ", "bold red"), describe_write_error(error), error=True)
                    status = BAD_INPUT
                except KeyboardInterrupt:
                    say("Interrupted. What had not finished has replaced no earlier results.", error=True)
                    status = INTERRUPTED
            raise typer.Exit(status)

        app.command(name)(guarded)

    return register


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """CI systems, `timeout` and containers stop a job with SIGTERM. It then cleans up as after Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        say(f"gridrig {version('gridrig')}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    if context.obj is _AS_A_PROGRAM and "--help" not in sys.argv:
        from harness.cli.compiling import announce_compiling

        announce_compiling()


def main() -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    defer_unused_parts_of_pandapower()
    atexit.register(gc.freeze)  # or leaving would take most of a second, to collect what pandapower loaded
    app(sys.argv[1:], prog_name="gridrig", obj=_AS_A_PROGRAM)
