"""What really went wrong in a run, for scoring to hold the estimators' alarms against."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from devices.grid import Bools, Ints


@dataclass(frozen=True, eq=False)
class Effect:
    """What an event does to the data."""

    corrupts: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # measurements, while the event lasts
    harmless_ns: int = 0  # how long it takes to matter
    misleading: list[tuple[int, int]] = field(default_factory=list)  # spans in which the estimators' model is wrong
    lingers_ns: int = 0  # how long it still matters after its end
    # Which of some measurements it really corrupted, given their numbers and stamps; by default all.
    really: Callable[[Ints, Ints], Bools] | None = None
    culprits: list[str] = field(default_factory=list)  # what a right diagnosis would name
    cause: str = ""  # and as what, if that is not the event's kind
    status_points: list[int] = field(default_factory=list)  # those that it moves, or whose indication it falsifies


@dataclass(frozen=True, eq=False)
class LoggedEvent:
    number: int  # its place among the scenario's events, and its row in their table
    name: str | None
    kind: str
    subject: str
    at_s: float
    start_ns: int
    end_ns: int
    size_at: Callable[[float], float]  # at a time in seconds, in the unit of its diagnosis; NaN if it has none
    effect: Effect
    disturbances: list[int]  # its own among those of the log


class Operation(NamedTuple):
    """What a relay, a controller or a master did to one element."""

    time_ns: int
    kind: str  # relay, command or command_lost
    by: str
    action: str
    element: str
    detail: str


@dataclass(frozen=True, eq=False)
class FaultLog:
    operations: list[Operation] = field(default_factory=list)
    events: list[LoggedEvent] = field(default_factory=list)
    disturbances: list[int] = field(default_factory=list)  # instants after which older readings no longer fit the grid
