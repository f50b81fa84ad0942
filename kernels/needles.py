"""The search for values in a set or a range, and the binary search that both back ends compile."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from .buckets import Values
from .jit import Bytes, UInt32s, signed, unsigned


class Needles(NamedTuple):
    """Distinct values in byte order, packed like a bucket's."""

    data: Bytes
    offsets: UInt32s
    shortest: int
    longest: int
    ranged: bool = False  # There are two, and the values between them match too.

    @classmethod
    def of(cls, values: Iterable[bytes]) -> Self:
        ordered = sorted(set(values))
        packed = Values.pack(ordered)
        lengths = [len(value) for value in ordered]
        return cls(packed.data, packed.offsets, min(lengths, default=1), max(lengths, default=0))

    @classmethod
    def between(cls, low: bytes, high: bytes) -> Self:
        """Both included. ``low`` must be less than ``high``."""
        packed = Values.pack([low, high])
        return cls(packed.data, packed.offsets, 0, 2**32, True)


def rank(data: Bytes, start: int, length: int, ordered: Bytes, offsets: UInt32s) -> tuple[int, bool]:
    """How many of the packed values in ``ordered`` are at or below a value, and whether one equals it."""
    low, high, equal = 0, len(offsets) - 1, False
    while low < high:
        middle = (low + high) >> 1
        other = signed(offsets[middle])
        other_length = signed(offsets[middle + 1]) - other - 1
        order = length - other_length
        for index in range(min(length, other_length)):
            difference = signed(data[unsigned(start + index)]) - signed(ordered[unsigned(other + index)])
            if difference != 0:
                order = difference
                break
        equal |= order == 0
        low, high = (middle + 1, high) if order >= 0 else (low, middle)
    return low, equal
