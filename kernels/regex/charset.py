"""Sets of code points, and bounds on a set whose members depend on the server's Unicode tables."""

from collections.abc import Iterable
from typing import NamedTuple

Ranges = tuple[tuple[int, int], ...]
"""Inclusive ranges, sorted, that neither overlap nor touch."""

LAST_CODE_POINT = 0x10FFFF
ALL: Ranges = ((0, LAST_CODE_POINT),)
ASCII: Ranges = ((0, 0x7F),)
BEYOND_ASCII: Ranges = ((0x80, LAST_CODE_POINT),)
NOT_NEWLINE: Ranges = ((0, 0x09), (0x0B, LAST_CODE_POINT))


def union(*sets: Iterable[tuple[int, int]]) -> Ranges:
    merged: list[tuple[int, int]] = []
    for low, high in sorted(span for ranges in sets for span in ranges):
        if merged and low <= merged[-1][1] + 1:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        else:
            merged.append((low, high))
    return tuple(merged)


def complement(ranges: Ranges) -> Ranges:
    lows = [0, *(high + 1 for _, high in ranges)]
    highs = [*(low - 1 for low, _ in ranges), LAST_CODE_POINT]
    return tuple((low, high) for low, high in zip(lows, highs, strict=True) if low <= high)


def without(ranges: Ranges, removed: Ranges) -> Ranges:
    return complement(union(complement(ranges), removed))


def points(code_points: Iterable[int]) -> Ranges:
    return union((point, point) for point in code_points)


def size(ranges: Ranges) -> int:
    return sum(high - low + 1 for low, high in ranges)


def members(ranges: Ranges) -> list[int]:
    return [point for low, high in ranges for point in range(low, high + 1)]


class Bounds(NamedTuple):
    """A set that holds all of ``surely`` and nothing outside ``possibly``.

    The DFA uses ``possibly``. ``surely`` is kept because negation swaps the two.
    """

    surely: Ranges
    possibly: Ranges

    @classmethod
    def exactly(cls, ranges: Ranges) -> "Bounds":
        return cls(ranges, ranges)

    @classmethod
    def joined(cls, parts: list["Bounds"]) -> "Bounds":
        return cls(union(*(part.surely for part in parts)), union(*(part.possibly for part in parts)))

    def negated(self) -> "Bounds":
        return Bounds(complement(self.possibly), complement(self.surely))

    def unknown_beyond_ascii(self) -> "Bounds":
        return Bounds(without(self.surely, BEYOND_ASCII), union(self.possibly, BEYOND_ASCII))
