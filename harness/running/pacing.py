"""How simulated time advances. `wire.live.Live` follows the wall clock, and `wire.federation.Federation` HELICS."""

from collections.abc import Callable
from typing import Any, Protocol

import simpy

from devices.timebase import SECOND

Progress = Callable[[float], None]  # gets the simulated seconds so far
_PROGRESS_STEPS = 200


class Pacer(Protocol):
    def pace(self, end_ns: int, progress: Progress | None) -> list[str]:
        """Runs the simulation up to and including `end_ns`. Returns what went wrong."""

    def statistics(self) -> dict[str, Any] | None:
        """For the summary's `live`."""


class AsFastAsItGoes:
    def __init__(self, env: simpy.Environment) -> None:
        self._env = env

    def pace(self, end_ns: int, progress: Progress | None) -> list[str]:
        for step in range(1, _PROGRESS_STEPS + 1):
            if (until := end_ns * step // _PROGRESS_STEPS + 1) > self._env.now:
                self._env.run(until)
            if progress:
                progress(self._env.now / SECOND)
        return []

    def statistics(self) -> None:
        return None
