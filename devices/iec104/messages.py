"""The bytes of an outstation's messages, and of a master's requests. All times are UTC."""

import functools
import struct
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from devices.telecontrol import BREAKER, BUFFER_OVERFLOW, MEASUREMENT, TAP, Value
from devices.timebase import MILLISECOND

PORT, BROADCAST = 2404, 0xFFFF
START, STARTED = b"\x68\x04\x07\0\0\0", b"\x68\x04\x0b\0\0\0"
# Causes of transmission. Those of an interrogation's answers are its qualifier, from 20.
SPONTANEOUS, REQUESTED, ACTIVATION, CONFIRMATION, DEACTIVATION, DEACTIVATED, TERMINATION = 3, 5, 6, 7, 8, 9, 10
UNKNOWN_TYPE, UNKNOWN_CAUSE, UNKNOWN_STATION, UNKNOWN_ADDRESS = range(44, 48)
TIME_TAG_BYTES = 7

# By kind of point: its type with a time tag, its type without, and the bytes of its element.
_TYPES = {BUFFER_OVERFLOW: (30, 1, 1), BREAKER: (31, 3, 1), TAP: (32, 5, 2), MEASUREMENT: (36, 13, 5)}
_HEAD = struct.Struct("<BBBBH")
_ROOM = 249 - _HEAD.size
_TEST, _NEGATIVE = 0x80, 0x40
_INVALID, _NOT_TOPICAL, _OVERFLOW = 0x80, 0x40, 0x01
_TAP_RANGE = (-64, 63)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Request(NamedTuple):
    type: int
    objects: int
    cause: int  # a negative one keeps its bit, and so is no known cause
    is_test: bool
    originator: int
    station: int
    address: int
    element: bytes

    @classmethod
    def decode(cls, unit: bytes) -> "Request | None":
        if len(unit) < _HEAD.size + 3:
            return None
        kind, count, cause, originator, station = _HEAD.unpack_from(unit)
        address = int.from_bytes(unit[_HEAD.size : _HEAD.size + 3], "little")
        return cls(kind, count, cause & ~_TEST, cause >= _TEST, originator, station, address, unit[_HEAD.size + 3 :])

    def mirrored(self, cause: int, negative: bool = False) -> bytes:
        flags = _TEST * self.is_test | _NEGATIVE * (negative or cause >= UNKNOWN_TYPE)
        head = _HEAD.pack(self.type, self.objects, cause | flags, self.originator, self.station)
        return head + self.address.to_bytes(3, "little") + self.element


def batches(values: Sequence[Value], tagged: bool = True) -> Iterator[Sequence[Value]]:
    """As many of one station and kind at a time as a message holds."""
    alike: dict[tuple[int, str], list[Value]] = {}
    for value in values:
        alike.setdefault((value.point.station, value.point.kind), []).append(value)
    for (_, kind), members in alike.items():
        most = _ROOM // (3 + _TYPES[kind][2] + TIME_TAG_BYTES * tagged)
        yield from (members[start : start + most] for start in range(0, len(members), most))


def encode(batch: Sequence[Value], cause: int = SPONTANEOUS, asked: Request | None = None) -> bytes:
    """What was `asked` for has no time tags."""
    point, (originator, is_test) = batch[0].point, (asked.originator, asked.is_test) if asked else (0, False)
    head = _HEAD.pack(_TYPES[point.kind][bool(asked)], len(batch), cause | _TEST * is_test, originator, point.station)
    return head + b"".join(
        value.point.address.to_bytes(3, "little") + _element(value) + (b"" if asked else time_tag(value.time_ns))
        for value in batch
    )


def numbered(unit: bytes, number: int) -> bytes:
    """For a capture, in which the master sends no message of its own."""
    return struct.pack("<BBHH", 0x68, len(unit) + 4, number % 2**15 << 1, 0) + unit


def acknowledgement(count: int) -> bytes:
    return struct.pack("<BBHH", 0x68, 4, 1, count % 2**15 << 1)


@functools.lru_cache(16)
def time_tag(time_ns: int) -> bytes:
    time = _EPOCH + timedelta(milliseconds=time_ns // MILLISECOND)
    milliseconds = 1000 * time.second + time.microsecond // 1000
    return struct.pack("<H5B", milliseconds, time.minute, time.hour, time.day, time.month, time.year % 100)


def tagged_time_s(tag: bytes) -> float | None:
    """Since 1970; None if it is marked invalid, or is no time."""
    milliseconds, minute, hour, day, month, year = struct.unpack("<H5B", tag)
    try:
        start = datetime(2000 + (year & 127), month & 15, day & 31, hour & 31, minute & 63, tzinfo=UTC)
    except ValueError:
        return None
    return None if minute & _INVALID else start.timestamp() + milliseconds / 1000


def _element(value: Value) -> bytes:
    kind, number = value.point.kind, value.value if value.is_number else 0.0
    quality = (_INVALID | _NOT_TOPICAL) * value.cut_off | _INVALID * (not value.is_number)
    if kind == MEASUREMENT:
        return struct.pack("<fB", number, quality | _OVERFLOW * value.overflow)
    if kind == TAP:
        position = min(max(round(number), _TAP_RANGE[0]), _TAP_RANGE[1])
        return bytes([position & 0x7F, quality | _OVERFLOW * (position != round(number))])
    return bytes([quality | bool(number) + (kind == BREAKER and value.is_number)])  # a double point's 0 is unknown
