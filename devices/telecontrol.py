"""What IEC 104 and DNP3 outstations have in common: points, values, the way to the grid, and their counts."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Protocol

# The kinds of point go by their IEC 104 types, as in the point list.
MEASUREMENT, BREAKER, TAP = "M_ME_TF_1", "M_DP_TB_1", "M_ST_TB_1"
BREAKER_COMMAND, TAP_COMMAND, BUFFER_OVERFLOW = "C_DC_NA_1", "C_RC_NA_1", "M_SP_TB_1"
MOST_MASTERS = 16
MOST_SCANS_WAITING = 10  # for one master. With more, it would be shown a grid that is long gone
SELECT_TIMEOUT_S = 10.0


@dataclass(frozen=True, eq=False, slots=True)
class Point:
    device: str
    name: str
    kind: str
    station: int  # IEC 104's common address
    address: int  # and its information object address
    outstation: int = 0  # DNP3's link address
    index: int = 0  # and its index among the points of that type
    scale: float = 1.0  # of one DNP3 count


class Value(NamedTuple):
    point: Point
    value: float  # NaN is sent as invalid
    time_ns: int  # since 1970
    overflow: bool = False
    cut_off: bool = False  # its RTU is off or out of reach, and this is the last that was known

    @classmethod
    def unknown(cls, point: Point) -> "Value":
        return cls(point, float("nan"), 0)

    @property
    def is_number(self) -> bool:
        """One that a 32-bit float can hold."""
        return abs(self.value) < 3e38


class Refusal(Enum):
    NOT_ALLOWED = "control is not allowed"
    CUT_OFF = "the RTU is off or cut off"
    OUT_OF_RANGE = "the tap cannot move that way"
    BUSY = "too many commands are waiting, or the run is over"
    NOT_SELECTED = "it was not selected, or not for that"
    SELECTED_ELSEWHERE = "another master has selected it"
    STALE = "its time tag is not the present"
    UNKNOWN = "no such point or command"


class Controls(Protocol):
    """The way from an outstation's thread to the grid. `up` closes a breaker, or raises a tap by one position."""

    needs_select: bool

    def refusal(self, point: Point, up: bool) -> Refusal | None:
        """Why it would not be obeyed now."""

    def operate(self, point: Point, up: bool, done: Callable[[float, Refusal | None], None]) -> Refusal | None:
        """Unless it is refused at once, `done` later gets the monotonic time when the RTU has answered, and the
        outcome."""


@dataclass
class Counts:
    """Each value counts once for each master, and ends up in one of `sent`, `lost` and `waiting`."""

    masters: int = 0
    sent: int = 0  # and acknowledged
    lost: int = 0  # to a full buffer, or with the connection
    waiting: int = 0
    unheard: int = 0  # reported while no master was there
    obeyed: int = 0  # commands
    refused: Counter[str] = field(default_factory=Counter)  # by the reason

    def note(self, refusal: Refusal | None) -> None:
        if refusal:
            self.refused[refusal.value] += 1
        else:
            self.obeyed += 1
