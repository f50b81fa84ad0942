"""Cutting a byte stream into frames. A frame is one whole message, header included."""

import struct

HEADER = struct.Struct("<iiii")  # Length, request id, the id answered, opcode.
INT32 = struct.Struct("<i")

MAX_FRAME_BYTES = 48_000_000  # mongod's own limit. Each connection may hold one such frame.
_SLOW_JOIN_BYTES = 1 << 20  # From this size on, Python joins bytes without the GIL.


class ProtocolError(Exception):
    """The peer broke the protocol, so its connection cannot go on. The message says what it sent."""


def declared_length(start: bytes) -> int:
    """The length that a frame's first four bytes give."""
    length: int = INT32.unpack_from(start)[0]
    if not HEADER.size < length <= MAX_FRAME_BYTES:
        raise ProtocolError(f"a message of {length:,} bytes; the limit is {MAX_FRAME_BYTES:,}")
    return length


class Framer:
    """Holds only the bytes that have arrived, whatever length they declare."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []
        self.held = 0
        self._wanted = INT32.size

    def take_long(self, data: bytes) -> tuple[list[bytes], bytes]:
        """If ``data`` completes a frame that is slow to join, its parts and the rest of ``data``. Call it first."""
        missing = self._wanted - self.held
        if self._wanted < _SLOW_JOIN_BYTES or len(data) < missing:
            return [], data
        parts = [*self._chunks, data[:missing]]
        self._chunks, self.held, self._wanted = [], 0, INT32.size
        return parts, data[missing:]

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that ``data`` completes."""
        self.held += len(data)
        if self.held < self._wanted:
            self._chunks.append(data)
            return []
        if self._chunks:
            data = b"".join([*self._chunks, data])
        frames = []
        start, self._wanted = 0, INT32.size
        while self.held >= INT32.size:
            length = declared_length(data[start : start + INT32.size])
            if length > self.held:
                self._wanted = length
                break
            frames.append(data[start : start + length])  # No copy in the usual case of one whole frame.
            start += length
            self.held -= length
        self._chunks = [data[start:]] if self.held else []
        return frames
