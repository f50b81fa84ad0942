"""OP_COMPRESSED: a frame inside a frame. Sizes are checked before inflating, and again after."""

import asyncio
import struct
import zlib
from collections.abc import Callable

import cramjam

from .frames import HEADER, MAX_FRAME_BYTES, ProtocolError

OP_COMPRESSED = 2012
NONE, SNAPPY, ZLIB, ZSTD = range(4)
NAMES = frozenset({b"noop", b"snappy", b"zlib", b"zstd"})

_ENVELOPE = struct.Struct("<iiiiiiB")  # A header, then the inner opcode, the inner size and the compressor.
_INLINE_BYTES = 128 * 1024  # More is done off the event loop.


def _envelope(frame: bytes) -> tuple[int, ...]:
    if len(frame) < _ENVELOPE.size:
        raise ProtocolError("a compressed message that ends inside its header")
    return _ENVELOPE.unpack_from(frame)


def compressor_of(frame: bytes) -> int:
    return _envelope(frame)[6]


def is_small(frame: bytes) -> bool:
    """Whether inflating it is quick enough for the event loop."""
    return max(len(frame), _envelope(frame)[5]) <= _INLINE_BYTES


def inflated(frame: bytes) -> bytes:
    _, request_id, response_to, _, opcode, size, compressor = _envelope(frame)
    if not 0 < size <= MAX_FRAME_BYTES - HEADER.size:
        raise ProtocolError(f"a message of {size:,} bytes once inflated; the limit is {MAX_FRAME_BYTES:,}")
    try:
        content = _inflate(memoryview(frame)[_ENVELOPE.size :], size, compressor)
    except (zlib.error, cramjam.DecompressionError) as error:
        raise ProtocolError("a compressed message that is corrupt, or longer than it declares") from error
    if len(content) != size:
        raise ProtocolError("a compressed message that is not as long as it declares")
    return HEADER.pack(HEADER.size + size, request_id, response_to, opcode) + content


def _inflate(data: memoryview, size: int, compressor: int) -> bytes | memoryview:
    """Never more than one byte over ``size``, whatever the data holds."""
    if compressor == NONE:
        return data
    if compressor == ZLIB:
        return zlib.decompressobj().decompress(data, size + 1)
    if compressor not in (SNAPPY, ZSTD):
        raise ProtocolError(f"the unknown compressor {compressor}")
    out = bytearray(size + 1)
    into = cramjam.snappy.decompress_raw_into if compressor == SNAPPY else cramjam.zstd.decompress_into
    return memoryview(out)[: into(bytes(data), out)]


def deflated(frame: bytes, compressor: int) -> bytes:
    _, request_id, response_to, opcode = HEADER.unpack_from(frame)
    content = frame[HEADER.size :]
    packed = _DEFLATE[compressor](content)
    header = (_ENVELOPE.size + len(packed), request_id, response_to, OP_COMPRESSED)
    return _ENVELOPE.pack(*header, opcode, len(content), compressor) + packed


_DEFLATE: dict[int, Callable[[bytes], bytes]] = {
    NONE: bytes,
    SNAPPY: lambda content: bytes(cramjam.snappy.compress_raw(content)),
    ZLIB: lambda content: zlib.compress(content, 1),
    ZSTD: lambda content: bytes(cramjam.zstd.compress(content, level=1)),
}


async def inflate(frame: bytes) -> bytes:
    return inflated(frame) if is_small(frame) else await asyncio.to_thread(inflated, frame)


async def deflate(frame: bytes, compressor: int) -> bytes:
    small = len(frame) <= _INLINE_BYTES // 8
    return deflated(frame, compressor) if small else await asyncio.to_thread(deflated, frame, compressor)
