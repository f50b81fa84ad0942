"""Steps through BSON for compiled code. They check every length, since nothing else will."""

from ...kernels.jit import Bytes, leaf, signed, unsigned
from .kinds import FIXED_TABLE, PREFIXED_TABLE, REGEX, MalformedBson


@leaf
def little_endian(data: Bytes, at: int, size: int) -> int:
    """Eight bytes give a signed number, and fewer an unsigned one."""
    value = 0
    for index in range(size):
        value |= signed(data[unsigned(at + index)]) << 8 * index
    return value


@leaf
def put_little_endian(value: int, size: int, out: Bytes, at: int) -> int:
    """Returns where it ends."""
    for index in range(size):
        out[unsigned(at + index)] = value >> 8 * index & 0xFF
    return at + size


@leaf
def _after_nul(data: Bytes, at: int, limit: int) -> int:
    while at < limit and data[unsigned(at)]:
        at += 1
    return at + 1


@leaf
def value_end(data: Bytes, kind: int, start: int, limit: int) -> int:
    """Where a value ends. It must end by ``limit``."""
    end = limit + 1
    if FIXED_TABLE[kind] >= 0:
        end = start + FIXED_TABLE[kind]
    elif kind == REGEX:
        end = _after_nul(data, _after_nul(data, start, limit), limit)
    elif PREFIXED_TABLE[kind, 0] >= 0 and start + 4 <= limit:
        length = little_endian(data, start, 4)
        if length >= PREFIXED_TABLE[kind, 1]:
            end = start + length + PREFIXED_TABLE[kind, 0]
    if end > limit:
        raise MalformedBson("a value that cannot be read")
    return end


@leaf
def element_at(data: Bytes, at: int, limit: int) -> tuple[int, int, int]:
    """An element's type, and where its value starts and ends. Its name is ``data[at + 1:start - 1]``."""
    kind = signed(data[unsigned(at)])
    start = _after_nul(data, at + 1, limit)
    return kind, start, value_end(data, kind, start, limit)


@leaf
def same_bytes(left: Bytes, start: int, end: int, right: Bytes, right_start: int, right_end: int) -> bool:
    if end - start != right_end - right_start:
        return False
    matched = 0
    while start + matched < end and left[unsigned(start + matched)] == right[unsigned(right_start + matched)]:
        matched += 1
    return start + matched == end
