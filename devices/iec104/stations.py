"""How the stations behind one port answer a master's requests."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from devices.iec104 import messages
from devices.iec104.backlog import Backlog
from devices.iec104.messages import ACTIVATION, CONFIRMATION, DEACTIVATED, DEACTIVATION, TERMINATION, Request
from devices.telecontrol import (
    BREAKER,
    BREAKER_COMMAND,
    BUFFER_OVERFLOW,
    MEASUREMENT,
    SELECT_TIMEOUT_S,
    TAP,
    TAP_COMMAND,
    Controls,
    Counts,
    Point,
    Refusal,
    Value,
)

# By kind of point: the other types under which it is sent, or taken. Many masters move a tap by a double command.
OTHER_TYPES = {
    MEASUREMENT: "M_ME_NC_1",
    BREAKER: "M_DP_NA_1",
    TAP: "M_ST_NA_1",
    BUFFER_OVERFLOW: "M_SP_NA_1",
    BREAKER_COMMAND: "C_DC_TA_1",
    TAP_COMMAND: "C_RC_TA_1 C_DC_NA_1 C_DC_TA_1",
}
_COMMANDS = {BREAKER_COMMAND: (46, 59), TAP_COMMAND: (47, 60, 46, 59)}
_INTERROGATION, _COUNTERS, _READ, _CLOCK, _TEST = 100, 101, 102, 103, 107
_ELEMENT_BYTES = {46: 1, 47: 1, 59: 8, 60: 8, _INTERROGATION: 1, _COUNTERS: 1, _READ: 0, _CLOCK: 7, _TEST: 9}
_CAUSES = {_READ: (messages.REQUESTED,), **dict.fromkeys((_COUNTERS, _CLOCK, _TEST), (ACTIVATION,))}
_WHOLE_STATION, _LAST_GROUP = 20, 36
_GROUPS = {MEASUREMENT: 21, BREAKER: 22, TAP: 23}
_SELECT, _DOWN, _UP = 0x80, 1, 2
_MOST_TAG_ERROR_S = 10.0


class _Selection(NamedTuple):
    master: Backlog
    order: tuple[int, int]  # the command's type, and its state and qualifier
    ends: float


class Stations:
    def __init__(
        self, points: Sequence[Point], controls: Controls, counts: Counts, call_at: Callable[..., None]
    ) -> None:
        """`call_at(due, function, *arguments)` brings another thread's call into the stations' own."""
        self._controls, self._counts, self._call_at = controls, counts, call_at
        self._points: dict[int, dict[int, Point]] = {}
        for point in sorted(points, key=lambda point: (point.station, point.address)):
            self._points.setdefault(point.station, {})[point.address] = point
        self._values = {point: Value.unknown(point) for point in points if point.kind not in _COMMANDS}
        self._selections: dict[Point, _Selection] = {}

    def update(self, values: Sequence[Value]) -> None:
        self._values.update((value.point, value) for value in values)

    def forget(self, master: Backlog) -> None:
        self._selections = {point: one for point, one in self._selections.items() if one.master is not master}

    def answer(self, unit: bytes, master: Backlog) -> None:
        if (request := Request.decode(unit)) is None:
            self._counts.note(Refusal.UNKNOWN)
        elif cause := self._objection(request):
            self._counts.note(Refusal.UNKNOWN)
            master.reply(request.mirrored(cause, negative=True))
        elif request.type == _READ:
            value = self._value(self._points[request.station][request.address], master)
            master.reply(messages.encode([value], messages.REQUESTED, request))
        elif request.type < _INTERROGATION:
            self._command(request, master)
        else:
            for station in self._points if request.station == messages.BROADCAST else [request.station]:
                self._station_request(request._replace(station=station), master)

    def _objection(self, request: Request) -> int | None:
        """The cause under which it goes back."""
        if request.type not in _ELEMENT_BYTES:
            return messages.UNKNOWN_TYPE
        if request.cause not in _CAUSES.get(request.type, (ACTIVATION, DEACTIVATION)):
            return messages.UNKNOWN_CAUSE
        to_all = request.station == messages.BROADCAST and request.type in (_INTERROGATION, _COUNTERS, _CLOCK)
        if not to_all and request.station not in self._points:
            return messages.UNKNOWN_STATION
        point = self._points.get(request.station, {}).get(request.address)
        if request.type < _INTERROGATION:
            is_known = point is not None and request.type in _COMMANDS.get(point.kind, ())
        else:
            is_known = point in self._values if request.type == _READ else request.address == 0
        if not is_known:
            return messages.UNKNOWN_ADDRESS
        is_whole = request.objects == 1 and len(request.element) == _ELEMENT_BYTES[request.type]
        return None if is_whole else CONFIRMATION

    def _station_request(self, request: Request, master: Backlog) -> None:
        key = (request.station, request.element[0])
        if request.type == _CLOCK:  # the RTUs keep UTC whatever they are told, and say what that is
            master.reply(request._replace(element=messages.time_tag(time.time_ns())).mirrored(CONFIRMATION))
        elif request.type != _INTERROGATION:
            master.reply(request.mirrored(CONFIRMATION))
            if request.type == _COUNTERS:  # there are none
                master.reply(request.mirrored(TERMINATION))
        elif request.cause == DEACTIVATION:
            master.reply(request.mirrored(DEACTIVATED, negative=master.interrogations.pop(key, None) is None))
        elif key in master.interrogations or not _WHOLE_STATION <= key[1] <= _LAST_GROUP:
            master.reply(request.mirrored(CONFIRMATION, negative=True))
        else:
            master.reply(request.mirrored(CONFIRMATION))
            master.interrogations[key] = self._interrogated(request, master)

    def _interrogated(self, request: Request, master: Backlog) -> Iterator[bytes]:
        """Each message is made as it leaves, so it never undoes a change that went before it."""
        group, points = request.element[0], self._points[request.station].values()
        wanted = [point for point in points if group in (_WHOLE_STATION, _GROUPS.get(point.kind))]
        for batch in messages.batches([self._values[one] for one in wanted if one in self._values], tagged=False):
            yield messages.encode([self._value(value.point, master) for value in batch], group, request)
        del master.interrogations[request.station, group]
        yield request.mirrored(TERMINATION)

    def _value(self, point: Point, master: Backlog) -> Value:
        return master.overflow if point.kind == BUFFER_OVERFLOW else self._values[point]

    def _command(self, request: Request, master: Backlog) -> None:
        def terminate(refusal: Refusal | None) -> None:
            self._counts.note(refusal)
            master.reply(request.mirrored(TERMINATION, negative=bool(refusal)))

        point, qualifier = self._points[request.station][request.address], request.element[0]
        selection = self._selections.get(point)
        if selection and selection.master is master and not request.is_test:
            del self._selections[point]  # whatever comes next ends it
        if request.cause == DEACTIVATION:
            master.reply(request.mirrored(DEACTIVATED, negative=not (selection and selection.master is master)))
            return
        up, selects = qualifier & 3 == _UP, bool(qualifier & _SELECT)
        refusal = self._refusal(request, selection, master) or self._controls.refusal(point, up)
        if not (refusal or request.is_test):
            if selects:
                self._selections[point] = _Selection(master, _order(request), time.monotonic() + SELECT_TIMEOUT_S)
            else:
                refusal = self._controls.operate(point, up, lambda due, end: self._call_at(due, terminate, end))
        master.reply(request.mirrored(CONFIRMATION, negative=bool(refusal)))
        if refusal:
            self._counts.note(refusal)
        elif request.is_test and not selects:  # a test goes through the motions, and moves nothing
            master.reply(request.mirrored(TERMINATION))

    def _refusal(self, request: Request, selection: _Selection | None, master: Backlog) -> Refusal | None:
        qualifier, tag = request.element[0], request.element[1:]
        if qualifier & 3 not in (_DOWN, _UP):
            return Refusal.UNKNOWN
        if tag and abs((messages.tagged_time_s(tag) or 0) - time.time()) > _MOST_TAG_ERROR_S:
            return Refusal.STALE
        holds = selection is not None and time.monotonic() < selection.ends
        if selection is None or selection.master is not master:
            if holds:
                return Refusal.SELECTED_ELSEWHERE
            may_execute = not self._controls.needs_select
        else:
            may_execute = holds and selection.order == _order(request)
        return None if may_execute or qualifier & _SELECT else Refusal.NOT_SELECTED


def _order(request: Request) -> tuple[int, int]:
    return request.type, request.element[0] & ~_SELECT
