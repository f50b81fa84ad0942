"""Keys laid end to end, and read eight bytes at a time."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..addresses import int64s_at
from ..buckets import copy_bytes
from ..jit import Bytes, Int64s, UInt32s, inlined, kernel, signed, unsigned

PADDING = 8  # Readable bytes after the last key.
GROUP = 32  # Keys that a CPU looks up together, so that their cache misses overlap.


class Keys(NamedTuple):
    """Key ``i`` is ``data[offsets[i]:offsets[i + 1]]``. None may be the start of another, unless it is empty."""

    data: Bytes
    offsets: Int64s

    @classmethod
    def of(cls, keys: Sequence[bytes]) -> Self:
        return cls(np.frombuffer(bytearray().join([*keys, bytes(PADDING)]), np.uint8), np.cumsum([0, *map(len, keys)]))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        bases = np.cumsum([0, *(len(part.data) - PADDING for part in parts)])
        offsets = [part.offsets[:-1] + base for part, base in zip(parts, bases, strict=False)]
        data = [*(part.data[:-PADDING] for part in parts), np.zeros(PADDING, np.uint8)]
        return cls(np.concatenate(data), np.concatenate([*offsets, bases[-1:]]))

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @property
    def groups(self) -> int:
        return -(-self.size // GROUP)

    def key(self, index: int) -> bytes:
        return self.data[self.offsets[index] : self.offsets[index + 1]].tobytes()

    def taken(self, chosen: UInt32s) -> "Keys":
        return _taken(self, chosen)


@inlined
def word_at(data: Bytes, at: int, end: int) -> int:
    """Eight bytes, with zeros for those from ``end`` on. ``at`` is less than ``end``."""
    word = int64s_at(signed(data.ctypes.data) + at, 1)[0]
    return signed(word if end - at >= 8 else word & (1 << 8 * (end - at)) - 1)


@inlined
def same_key(data: Bytes, start: int, end: int, keys: Keys, index: int) -> bool:
    at, last = keys.offsets[unsigned(index)], keys.offsets[unsigned(index + 1)]
    if last - at != end - start:
        return False
    while at < last and word_at(data, start, end) == word_at(keys.data, at, last):
        start, at = start + 8, at + 8
    return bool(at >= last)


@inlined
def hash_of(keys: Keys, index: int, seed: int) -> int:
    """31 bits. The seed is a multiplier too, so that no difference between two words is known to cancel out."""
    digest, end = seed, keys.offsets[unsigned(index + 1)]
    for at in range(keys.offsets[unsigned(index)], end, 8):
        digest = (digest ^ word_at(keys.data, at, end)) * 0x2545F4914F6CDD1D
        digest = (digest ^ signed(unsigned(digest) >> unsigned(32))) * (seed | 1)
        digest ^= signed(unsigned(digest) >> unsigned(29))
    return digest * 0x2545F4914F6CDD1D >> 33 & 0x7FFFFFFF


@kernel
def homes_of(keys: Keys, homes: int, seed: int) -> UInt32s:
    found = np.empty(len(keys.offsets) - 1, np.uint32)
    for index in range(len(found)):
        found[index] = hash_of(keys, index, seed) * homes >> 31
    return found


@kernel
def _taken(keys: Keys, chosen: UInt32s) -> Keys:
    offsets = np.zeros(len(chosen) + 1, np.int64)
    for place in range(len(chosen)):
        offsets[place + 1] = offsets[place] + keys.offsets[signed(chosen[place]) + 1] - keys.offsets[chosen[place]]
    data = np.zeros(offsets[-1] + PADDING, np.uint8)
    for place in range(len(chosen)):
        copy_bytes(keys.data, keys.offsets[chosen[place]], data, offsets[place], offsets[place + 1] - offsets[place])
    return Keys(data, offsets)
