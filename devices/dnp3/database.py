"""One outstation's points, as py1815 reads them."""

import itertools
from collections.abc import Iterator, Sequence

from py1815.application import ObjectHeader, object_header
from py1815.events import EventBuffers, EventClass
from py1815.objects import AnalogPoint, AnalogQuality, AnalogVariation, BinaryPoint, encode_analog, encode_binary
from py1815.session import ParameterError, UnknownObject

from devices.dnp3.groups import ANALOG_INPUT, BINARY_INPUT, BINARY_OUTPUT, GROUPS
from devices.telecontrol import BREAKER, MEASUREMENT, Point, Value

# The usual one first. There is no float: a master has one scale for a point, whose events are counts, and would take a
# float for MW.
_VARIATIONS = {BINARY_INPUT: (2, 1), BINARY_OUTPUT: (2,), ANALOG_INPUT: (1, 2, 3, 4)}
_OTHER_STATIC_GROUPS = (3, 20, 21, 40)  # masters poll these too, and get an empty answer
_PACKED = 1
_MOST_IN_A_BLOCK = 200  # so that one fits a fragment
_EVERY_SCAN = -1.0  # a deadband that even an unchanged value exceeds


class Database:
    def __init__(self, points: Sequence[Point]) -> None:
        self._points: dict[int, dict[int, Point]] = {group: {} for group in _VARIATIONS}
        for point in sorted(points, key=lambda point: point.index):
            self._points[GROUPS[point.kind]][point.index] = point
        self._values = {(one.device, one.name): Value.unknown(one) for one in points}  # a command shares its status's
        self.inputs, self.outputs = len(self._values), self._points[BINARY_OUTPUT]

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
