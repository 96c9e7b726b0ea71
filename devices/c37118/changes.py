"""The configuration-change bit of a stream's data frames.

The 2011 standard raises it for the minute before a change, and devices of 2005 for the minute after. So from either
edge on, the known configuration may fit the frames and still be wrong.
"""

from dataclasses import replace

from devices.c37118.configuration import Configuration
from devices.c37118.data import Data
from devices.grid import Bools

MOST_HELD = 8192  # over a minute of the fastest standard stream, which is how often unasked configurations come
_CHANGE, _UNDEFINED = 0x0400, 0xFFFF


class ChangeWatch:
    """Holds one stream's frames from an edge until a configuration has come, and then reads them by that one.

    `dropped` counts those that it could not read: of another layout, or from between two edges.
    """

    def __init__(self) -> None:
        self.held: list[Data] = []
        self.dropped = 0
        self._raised: Bools | None = None  # by station
        self._configuration: Configuration | None = None
        self._before_last_edge = 0  # of the held frames

    def admit(self, frame: Data) -> list[Data]:
        """The frames that can now be trusted, in order."""
        is_confirmed, status = frame.configuration is not self._configuration, frame.status
        raised, before, self._configuration = status & _CHANGE != 0, self._raised, frame.configuration
        if before is None or len(before) != len(raised):
            before = raised & False
        raised[status == _UNDEFINED] = before[status == _UNDEFINED]
        self._raised, is_edge = raised, (raised != before).any()
        if is_edge:
            self._before_last_edge = len(self.held)
        if is_confirmed:
            return [*self._read_by(frame.configuration), frame]
        if is_edge or self.held:
            self.held.append(frame)
            return []
        return [frame]

    def give_up(self) -> list[Data]:
        """The held frames, as the old configuration reads them."""
        held, self.held, self._before_last_edge = self.held, [], 0
        return held

    def _read_by(self, new: Configuration) -> list[Data]:
        doubtful, held = self._before_last_edge, self.give_up()
        if not held or (old := held[0].configuration).stations == new.stations:
            return [replace(frame, configuration=new) for frame in held]
        kept = held[doubtful:] if _shape(old) == _shape(new) else []
        self.dropped += len(held) - len(kept)
        return [replace(frame, configuration=new) for frame in kept]


def _shape(configuration: Configuration) -> list[tuple[int, ...]]:
    return [(one.format, len(one.phasors), len(one.analogs), len(one.digitals)) for one in configuration.stations]
