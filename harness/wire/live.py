"""A run against the wall clock, with its outlets open.

The simulation keeps a little ahead, and other threads send each message at its own time. So a power flow or an estimate
that takes many frame periods delays no frame. It cannot keep ahead of a live PMU that it has to wait for.
"""

import gc
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, Protocol

import simpy

from devices.c37118.server import Lags
from devices.timebase import MILLISECOND, SECOND
from harness.streams.calendar import Calendar

LEAD_NS = 400 * MILLISECOND
_POLL_S = 0.05
_SWITCH_INTERVAL_S = 0.0005  # how long a sending thread can have to wait for the interpreter
_MOST_COMMANDS = 256


class WallClock:
    """What an outlet needs of the run: when a simulated instant is due, and a way into the simulation's thread."""

    def __init__(self) -> None:
        self.start, self.is_over = 0.0, False
        self.commands: queue.Queue[tuple[Callable[[], None], Callable[[int], None]]] = queue.Queue(_MOST_COMMANDS)

    def due(self, time_ns: int) -> float:
        """On the monotonic clock."""
        return self.start + time_ns / SECOND

    def submit(self, act: Callable[[], None], answer: Callable[[int], None]) -> bool:
        """`act` runs at the simulation's present, which `answer` gets once the grid has followed. If the run ends
        first, only `answer` runs. False if it is over, or too many are waiting."""
        if self.is_over:
            return False
        try:
            self.commands.put_nowait((act, answer))
        except queue.Full:
            return False
        return True


class Outlet(Protocol):
    """One protocol's server. All but `open` are for while it is open."""

    def open(self) -> AbstractContextManager[Any]:
        """Raises `InvalidInput` if it cannot."""

    def describe(self) -> list[str]:
        """Lines that tell a user where to connect."""

    def has_client(self) -> bool: ...

    def finish(self) -> list[str]:
        """After the run: sends what still waits, and returns what went wrong."""

    def statistics(self) -> dict[str, Any]:
        """For the summary's `live`. The outlets' `skipped` are added up."""


class Live:
    """Use it in a `with` block, which opens the outlets. With `wait`, the clock starts for the first client."""

    def __init__(
        self,
        env: simpy.Environment,
        calendar: Calendar,
        clock: WallClock,
        outlets: Sequence[Outlet],
        lead_ns: int,
        wait: bool,
    ) -> None:
        self._env, self._calendar, self._clock, self._outlets = env, calendar, clock, outlets
        self._lead_ns, self._wait = lead_ns, wait
        self.interrupted, self._step_lags = threading.Event(), Lags()

    def __enter__(self) -> "Live":
        with ExitStack() as stack:
            for outlet in self._outlets:
                stack.enter_context(outlet.open())
            stack.enter_context(self._undisturbed())
            self._closing = stack.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._closing.close()

    def pace(self, end_ns: int, progress: Callable[[float], None] | None) -> list[str]:
        """Runs the rig to its end, or until Ctrl-C. Returns what went wrong."""
        env, clock = self._env, self._clock
        while self._wait and not (any(one.has_client() for one in self._outlets) or self.interrupted.wait(_POLL_S)):
            continue
        gc.collect()
        gc.freeze()  # or each full collection would stop every thread to look through all that pandapower loaded
        self._calendar.start_ns = start_ns = (time.time_ns() + LEAD_NS + 100 * MILLISECOND) // SECOND * SECOND + SECOND
        clock.start = time.monotonic() + (start_ns - time.time_ns()) / SECOND
        while env.now <= end_ns and not self.interrupted.is_set():
            due_ns = int(min(env.peek(), end_ns + 1))
            wait_s = clock.due(due_ns - self._lead_ns) - time.monotonic()
            self._await_command(min(max(wait_s, 0), _POLL_S), min(due_ns, end_ns))
            if wait_s > 0:
                continue
            self._step_to(min(due_ns, end_ns))
            if due_ns > end_ns and env.peek() > end_ns:
                env.run(end_ns + 1)
            self._step_lags.add(max(time.monotonic() - clock.due(due_ns), 0))
            if progress:
                progress(env.now / SECOND)
        clock.is_over = True
        while not clock.commands.empty():
            clock.commands.get()[1](int(env.now))
        self.interrupted.wait(max(clock.due(end_ns) + _POLL_S - time.monotonic(), 0))
        problems = [problem for outlet in self._outlets for problem in outlet.finish()]
        if env.now <= end_ns:
            problems.insert(0, f"the run was interrupted at {env.now / SECOND:.3f} s of {end_ns / SECOND:g} s")
        return problems

    def statistics(self) -> dict[str, Any]:
        """The lag is that of the simulation's steps, unless an outlet gives its own."""
        found = {"start_s": self._calendar.start_ns // SECOND, "clients": 0, "sent": 0, "skipped": 0}
        merged: dict[str, Any] = found | {"lag_ms": self._step_lags.summary()}
        for outlet in self._outlets:
            statistics = outlet.statistics()
            merged |= statistics | {"skipped": merged["skipped"] + statistics.get("skipped", 0)}
        return merged

    def _step_to(self, time_ns: int) -> None:
        while self._env.peek() <= time_ns:  # `run` would leave an event of its own for `peek` to find
            self._env.step()

    def _await_command(self, wait_s: float, next_ns: int) -> None:
        """A command acts at the simulation's present, which is as far ahead as the lead."""
        try:
            act, answer = self._clock.commands.get(timeout=wait_s)
        except queue.Empty:
            return
        now_ns = min(round((time.monotonic() - self._clock.start) * SECOND) + self._lead_ns, next_ns)
        if now_ns > self._env.now:
            self._env.run(now_ns)
        act()
        self._step_to(int(self._env.now))
        answer(int(self._env.now))

    @contextmanager
    def _undisturbed(self) -> Iterator[None]:
        """Ctrl-C only asks the run to stop, so that it ends between two steps. A second one is not caught."""

        def interrupt(*_: Any) -> None:
            self.interrupted.set()
            signal.signal(signal.SIGINT, signal.default_int_handler)

        with ExitStack() as stack:
            stack.callback(gc.unfreeze)
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(_SWITCH_INTERVAL_S)
            for number in (
                (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
            ):
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
            yield
