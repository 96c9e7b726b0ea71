"""Finds the frames in a stream of bytes, however it is cut up or damaged."""

from devices.c37118.configuration import LAST_FRAGMENT, WHOLE, Configuration
from devices.c37118.data import Data, Layout
from devices.c37118.frames import (
    CFG1,
    CFG3,
    COMMAND,
    DATA,
    HEAD,
    HEADER,
    MOST_BYTES,
    OVERHEAD,
    SYNC,
    Command,
    Header,
    Malformed,
    Stamp,
    checksum,
)

Frame = Command | Configuration | Data | Header
_VERSIONS = (1, 2)
_MOST_CONFIGURATIONS = 1024
_MOST_CFG3_BYTES = 4 * 2**20
_PREFIX = 6  # sync, size and id: the same in all of a stream's data frames
# Garbage can look like the start of a long frame at every other byte. Each byte earns this much checksumming.
_EFFORT_PER_BYTE, _MOST_EFFORT = 64, 64 * MOST_BYTES


class Decoder:
    """`dropped` counts each frame that could not be used, and each run of bytes that were no frame; `dropped_bytes` is
    their size. `unconfigured` counts those of them that were data frames without a configuration that fits, and
    `unconfigured_id` is the latest one's stream."""

    def __init__(self, configurations: dict[int, Configuration] | None = None) -> None:
        """`configurations`, by stream id, can be shared with a decoder of the same source's other connection."""
        self.configurations = {} if configurations is None else configurations
        self.dropped = self.dropped_bytes = self.unconfigured = self.unconfigured_id = 0
        self._buffer, self._fragments = bytearray(), bytearray()
        self._next_fragment, self._effort = 1, _MOST_EFFORT
        self._in_garbage, self._usual_prefix, self._searched = False, b"", 0

    def feed(self, data: bytes) -> list[Frame]:
        """The frames that these bytes complete."""
        self._buffer += data
        return self._frames(ended=False)

    def finish(self) -> list[Frame]:
        """At the end of a file, connection or datagram: no more will come of what is still waiting."""
        return self._frames(ended=True)

    def feed_beside(self, datagram: bytes) -> list[Frame]:
        """The frames of a datagram that came beside the connection, which may be in the middle of another frame."""
        waiting, self._buffer = (self._buffer, self._searched), bytearray(datagram)
        self._searched = 0
        frames = self.finish()
        self._buffer, self._searched = waiting
        return frames

    def _frames(self, ended: bool) -> list[Frame]:
        buffer, frames = self._buffer, []
        while buffer:
            size = self._size_at_front()
            if size > len(buffer) and not (ended or self._data_frame_follows()):
                break
            if size == 0 or size > min(len(buffer), self._effort):
                self._skip()
            elif checksum(frame := bytes(buffer[:size])):
                self._effort -= size
                self._skip()
            else:
                self._advance(size)
                self._in_garbage = False
                try:
                    frames += self._decoded(frame)
                except Malformed:
                    self.dropped, self.dropped_bytes = self.dropped + 1, self.dropped_bytes + size
        return frames

    def _size_at_front(self) -> int:
        """The size that the frame at the front of the buffer states, or 0 if no frame can start there."""
        buffer = self._buffer
        if buffer[0] != SYNC or (len(buffer) > 1 and (buffer[1] >> 4 > CFG3 or buffer[1] & 15 not in _VERSIONS)):
            return 0
        size = int.from_bytes(buffer[2:4]) if len(buffer) >= 4 else OVERHEAD
        return size if size >= OVERHEAD else 0

    def _data_frame_follows(self) -> bool:
        """A damaged size must not hold a live stream up for 64 kB. A good data frame inside that span disproves it."""
        buffer, prefix = self._buffer, self._usual_prefix
        size = int.from_bytes(prefix[2:4])
        while prefix and 0 < (start := buffer.find(prefix, self._searched + 1)) <= len(buffer) - size <= self._effort:
            if not checksum(buffer[start : start + size]):
                return True
            self._searched, self._effort = start, self._effort - size
        self._searched = max(self._searched, len(buffer) - size - _PREFIX)
        return False

    def _skip(self) -> None:
        """A data frame with a bad checksum counts by itself, even right after another."""
        start = self._buffer.find(SYNC, 1)
        count = len(self._buffer) if start < 0 else start
        self.dropped += not self._in_garbage or bool(self._usual_prefix and self._buffer.startswith(self._usual_prefix))
        self.dropped_bytes, self._in_garbage = self.dropped_bytes + count, True
        self._advance(count)

    def _advance(self, count: int) -> None:
        del self._buffer[:count]
        self._searched, self._effort = (
            max(self._searched - count, 0),
            min(self._effort + _EFFORT_PER_BYTE * count, _MOST_EFFORT),
        )

    def _decoded(self, frame: bytes) -> list[Frame]:
        _, code, _, idcode, second, fraction = HEAD.unpack_from(frame)
        kind, version, body = code >> 4, code & 15, frame[HEAD.size : -2]
        stamp = Stamp(second, fraction & 0xFFFFFF, fraction >> 24)
        if kind == DATA:
            configuration = self.configurations.get(idcode)
            if configuration is None or (layout := Layout.of_configuration(configuration)).frame_bytes != len(frame):
                self.unconfigured, self.unconfigured_id = self.unconfigured + 1, idcode
                raise Malformed("no configuration fits")
            self._usual_prefix = frame[:_PREFIX]
            return [Data(configuration, stamp, layout.unpack(body), version)]
        if kind == HEADER:
            return [Header(idcode, body.decode("latin-1"), stamp, version)]
        if len(body) < 2:
            raise Malformed("it has no content")
        if kind == COMMAND:
            return [Command(idcode, int.from_bytes(body[:2]), stamp, body[2:], version)]
        if kind == CFG3 and not (body := self._assembled(int.from_bytes(body[:2]), body[2:])):
            return []
        configuration = Configuration.decode(kind, version, idcode, stamp, body)
        if kind != CFG1 or idcode not in self.configurations:  # CFG-1 is what a device could send, not what it does
            self.configurations.pop(idcode, None)
            self.configurations[idcode] = configuration
        if len(self.configurations) > _MOST_CONFIGURATIONS:
            del self.configurations[next(iter(self.configurations))]
        return [configuration]

    def _assembled(self, place: int, part: bytes) -> bytes:
        """The whole CFG-3, or nothing while fragments are to come."""
        if place in (WHOLE, 1):
            self._fragments, self._next_fragment = bytearray(), 1
        if place not in (WHOLE, LAST_FRAGMENT, self._next_fragment) or len(self._fragments) > _MOST_CFG3_BYTES:
            raise Malformed("a fragment is out of order")
        self._fragments += part
        self._next_fragment += 1
        if place not in (WHOLE, LAST_FRAGMENT):
            return b""
        whole, self._fragments, self._next_fragment = bytes(self._fragments), bytearray(), 1
        return whole or b"\0"
