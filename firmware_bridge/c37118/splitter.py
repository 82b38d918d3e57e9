"""Finding whole frames in bytes that arrive split, joined or damaged."""

import heapq
import re
from binascii import crc_hqx

from firmware_bridge.c37118.envelope import MAX_SIZE, MIN_SIZE

_START = re.compile(rb"\xaa(?=[\x00-\x03\x10-\x13\x20-\x23\x30-\x33\x40-\x43\x50-\x53]..)", re.DOTALL)
_CHEAP_SIZE = 1024
_CREDIT_PER_BYTE = 16
_MAX_CREDIT = 8 * MAX_SIZE


class Splitter:
    """Every sync word starts a candidate, and the first candidate to end in a good CRC wins.

    A false size therefore delays nothing: the frames behind it are found while it waits.
    """

    def __init__(self) -> None:
        self.skipped = 0  # bytes that belonged to no good frame
        self._buffer = bytearray()
        self._origin = 0  # the stream offset of the buffer's first byte
        self._searched = 0  # the buffer offset up to which all sync words are known
        self._waiting: list[tuple[int, int]] = []  # a heap of unfinished candidates, as stream offsets (end, start)
        self._credit = _MAX_CREDIT  # bounds the CRC work that noise full of large false sizes can cause

    @property
    def arriving(self) -> int | None:
        """The type of the frame that has begun to arrive."""
        return self._buffer[1] >> 4 if self._waiting and _START.match(self._buffer) else None

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that `data` completes."""
        buffer, waiting, origin = self._buffer, self._waiting, self._origin
        frames, start = [], 0
        while not buffer and _START.match(data, start):  # on a sound link, whole frames follow one another
            size = data[start + 2] << 8 | data[start + 3]
            frame = data[start : start + size]
            if not MIN_SIZE <= size == len(frame) or crc_hqx(frame, 0xFFFF):
                break
            frames.append(frame)
            start += size
        if start == len(data):
            return frames
        buffer += data[start:]
        self._credit = min(self._credit + _CREDIT_PER_BYTE * len(data), _MAX_CREDIT)
        used, position, length = 0, self._searched, len(buffer)
        while True:
            if waiting and waiting[0][0] - origin <= length:
                end, start = (offset - origin for offset in heapq.heappop(waiting))
            elif match := _START.search(buffer, position):
                start = match.start()
                end = start + (buffer[start + 2] << 8 | buffer[start + 3])
                position = start + 1
                if end > length:
                    heapq.heappush(waiting, (end + origin, start + origin))
                    continue
            else:
                break
            if found := self._checked(start, end):
                frames.append(found)
                self.skipped += start - used
                used = position = end
                waiting.clear()
        position = max(position, length - 3)
        keep_from = max(used, length - MAX_SIZE) if waiting else position
        self.skipped += keep_from - used
        del buffer[:keep_from]
        self._origin += keep_from
        self._searched = position - keep_from
        return frames

    def flush(self) -> None:
        """Forget an unfinished frame, as at the end of a datagram."""
        self.skipped += len(self._buffer)
        self._buffer.clear()
        self._waiting.clear()
        self._searched = 0

    def _checked(self, start: int, end: int) -> bytes | None:
        size = end - start
        if size < MIN_SIZE or size > max(_CHEAP_SIZE, self._credit):
            return None
        frame = bytes(self._buffer[start:end])
        if not crc_hqx(frame, 0xFFFF):  # the CRC of a frame that ends in its own CRC is 0
            return frame
        if size > _CHEAP_SIZE:
            self._credit -= size
        return None
