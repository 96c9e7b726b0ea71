"""One outstation's points, as py1815 reads and operates them."""

import itertools
from collections.abc import Iterator, Sequence

from py1815.application import FunctionCode, ObjectHeader, object_header
from py1815.control import CommandStatus, ControlRelayOutputBlock, OperationType, TripCloseCode
from py1815.events import EventBuffers, EventClass
from py1815.objects import AnalogPoint, AnalogQuality, AnalogVariation, BinaryPoint, encode_analog, encode_binary
from py1815.session import Control, ParameterError, UnknownObject

from devices.dnp3.groups import ANALOG_INPUT, BINARY_INPUT, BINARY_OUTPUT, GROUPS
from devices.telecontrol import BREAKER, MEASUREMENT, Controls, Counts, Point, Refusal, Value

_VARIATIONS = {BINARY_INPUT: (2, 1), BINARY_OUTPUT: (2,), ANALOG_INPUT: tuple(AnalogVariation)}  # the usual one first
_OTHER_STATIC_GROUPS = (3, 20, 21, 40)  # masters poll these too, and get an empty answer
_PACKED = 1
_MOST_IN_A_BLOCK = 200  # so that one fits a fragment
_EVERY_SCAN = -1.0  # a deadband that even an unchanged value exceeds
_STATUS = {
    None: CommandStatus.SUCCESS,
    Refusal.NOT_ALLOWED: CommandStatus.NOT_AUTHORIZED,
    Refusal.CUT_OFF: CommandStatus.DOWNSTREAM_FAIL,
    Refusal.OUT_OF_RANGE: CommandStatus.OUT_OF_RANGE,
    Refusal.BUSY: CommandStatus.TOO_MANY_OPS,
    Refusal.NOT_SELECTED: CommandStatus.NO_SELECT,
    Refusal.UNKNOWN: CommandStatus.NOT_SUPPORTED,
}
_GOES_UP = {
    (TripCloseCode.CLOSE, OperationType.PULSE_ON): True,
    (TripCloseCode.TRIP, OperationType.PULSE_ON): False,
    (TripCloseCode.NUL, OperationType.LATCH_ON): True,
    (TripCloseCode.NUL, OperationType.LATCH_OFF): False,
}


class Database:
    def __init__(self, points: Sequence[Point], controls: Controls, counts: Counts) -> None:
        self._controls, self._counts = controls, counts
        self._points: dict[int, dict[int, Point]] = {group: {} for group in _VARIATIONS}
        for point in sorted(points, key=lambda point: point.index):
            self._points[GROUPS[point.kind]][point.index] = point
        self._values = {(one.device, one.name): Value.unknown(one) for one in points}  # a command shares its status's
        self.inputs = len(self._values)

    def update(self, values: Sequence[Value]) -> None:
        self._values.update(((value.point.device, value.point.name), value) for value in values)

    def read(self, headers: Sequence[ObjectHeader]) -> bytes:
        return b"".join(self.read_blocks(headers))

    def read_blocks(self, headers: Sequence[ObjectHeader]) -> list[bytes]:
        blocks: list[bytes] = []
        for header in headers:
            if header.event_class == 0:
                for group, variations in _VARIATIONS.items():
                    blocks += self._blocks(group, variations[0], list(self._points[group]))
            elif header.group in _VARIATIONS and header.variation in (0, *_VARIATIONS[header.group]):
                variation = header.variation or _VARIATIONS[header.group][0]
                blocks += self._blocks(header.group, variation, self._indices(header))
            elif header.group not in _OTHER_STATIC_GROUPS:
                raise UnknownObject(f"group {header.group}, variation {header.variation}")
        return blocks

    def select(self, controls: Sequence[Control]) -> list[CommandStatus]:
        return [self._command(control, operates=False) for control in controls]

    def operate(self, controls: Sequence[Control]) -> list[CommandStatus]:
        return [self._command(control, operates=True) for control in controls]

    def _indices(self, header: ObjectHeader) -> list[int]:
        points = self._points[header.group]
        if header.indices is not None:
            wanted = list(header.indices)
        elif header.start is not None and header.stop is not None:
            wanted = list(range(header.start, header.stop + 1))
        else:
            return list(points)[: header.count]
        if not wanted or wanted[0] not in points or wanted[-1] not in points:
            raise ParameterError(f"group {header.group} lacks some of those points")
        return [index for index in wanted if index in points]

    def _blocks(self, group: int, variation: int, indices: list[int]) -> Iterator[bytes]:
        runs = itertools.groupby(enumerate(indices), lambda entry: (entry[1] - entry[0], entry[0] // _MOST_IN_A_BLOCK))
        for _, run in runs:
            points = [self._points[group][index] for _, index in run]
            values, written = [self._values[point.device, point.name] for point in points], variation
            # A form without flags means that all is well, so the standard has the flags sent where it is not.
            if group == ANALOG_INPUT:
                analogs, most = [_analog(value) for value in values], 2**31 if variation == 3 else 2**15
                if variation in (3, 4) and any(
                    one.flags != AnalogQuality.ONLINE or abs(one.value) >= most - 1 for one in analogs
                ):
                    written -= 2
                body = b"".join(encode_analog(one, AnalogVariation(written)) for one in analogs)
            else:
                states = [_binary(value) for value in values]
                if variation == _PACKED and all(one.flags == AnalogQuality.ONLINE for one in states):
                    bits = sum(one.state << place for place, one in enumerate(states))
                    body = bits.to_bytes(-(-len(states) // 8), "little")
                else:
                    written, body = 2, b"".join(map(encode_binary, states))
            yield object_header(group, written, start=points[0].index, stop=points[-1].index) + body

    def _command(self, control: Control, operates: bool) -> CommandStatus:
        point, block = self._points[BINARY_OUTPUT].get(control.index), control.command
        is_plain = isinstance(block, ControlRelayOutputBlock) and block.count == 1 and not (block.clear or block.queued)
        up = _GOES_UP.get((block.trip_close, block.operation)) if is_plain else None  # type: ignore[union-attr, arg-type]
        refusal: Refusal | None
        if point is None or up is None:
            refusal = Refusal.UNKNOWN
        elif self._controls.needs_select and control.function not in (FunctionCode.SELECT, FunctionCode.OPERATE):
            refusal = Refusal.NOT_SELECTED
        elif not (refusal := self._controls.refusal(point, up)) and operates:
            refusal = self._controls.operate(point, up, lambda _, outcome: self._counts.note(outcome))
        if refusal:
            self._counts.note(refusal)
        return _STATUS[refusal]


def record(events: EventBuffers, values: Sequence[Value]) -> None:
    """Breakers and taps are class 1, so that no flood of measurements, which are class 2, pushes them out."""
    for value in values:
        point, time_ms = value.point, value.time_ns // 10**6
        if point.kind == BREAKER:
            events.record_binary(point.index, _binary(value), event_class=EventClass.CLASS_1, timestamp_ms=time_ms)
        else:
            kind = EventClass.CLASS_2 if point.kind == MEASUREMENT else EventClass.CLASS_1
            events.record_analog(
                point.index, _analog(value), event_class=kind, deadband=_EVERY_SCAN, timestamp_ms=time_ms
            )


def _flags(value: Value) -> int:
    """These three bits are the same for every type."""
    if value.cut_off:
        return AnalogQuality.COMM_LOST
    return AnalogQuality.RESTART if not value.time_ns else AnalogQuality.ONLINE * value.is_number


def _analog(value: Value) -> AnalogPoint:
    count = value.value / value.point.scale if value.is_number else 0.0
    return AnalogPoint(count, _flags(value) | AnalogQuality.OVER_RANGE * value.overflow)


def _binary(value: Value) -> BinaryPoint:
    return BinaryPoint(value.point.kind == BREAKER and value.value == 1, _flags(value))
