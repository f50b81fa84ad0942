"""Sets of code points as sequences of byte sets.

A byte set is an integer with one bit for each byte. The sequences may also admit malformed UTF-8, which
buckets never hold.
"""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from ..jit import Bytes, leaf, unsigned
from .charset import Ranges

ByteSets = tuple[int, ...]

# For each length of encoding: its code points, and the marker bits of its first byte.
_LENGTHS = ((0x80, 0x7FF, 0xC0), (0x800, 0xFFFF, 0xE0), (0x10000, 0x10FFFF, 0xF0))


def byte_range(low: int, high: int) -> int:
    return (1 << (high + 1)) - (1 << low)


def packed(byte_sets: Iterable[int]) -> Bytes:
    """For ``has_byte``."""
    return np.frombuffer(b"".join([bits.to_bytes(32, "little") for bits in byte_sets]), np.uint8)


@leaf
def has_byte(byte_sets: Bytes, number: int, byte: int) -> bool:
    return bool(byte_sets[unsigned(32 * number + (byte >> 3))] >> (byte & 7) & 1)


@functools.lru_cache(maxsize=256)
def first_bytes(ranges: Ranges) -> Bytes:
    """Those that start the encoding of some member."""
    return np.array([byte for byte in range(256) if any(sets[0] >> byte & 1 for sets in encodings(ranges))], np.uint8)


@functools.lru_cache(maxsize=4096)
def encodings(ranges: Ranges) -> tuple[ByteSets, ...]:
    """Alternatives that together match the encoding of each member of ``ranges``, and of no other."""
    leads: dict[ByteSets, int] = {}  # Sequences that differ only in their first byte are merged.
    for low, high in ranges:
        if low < 0x80:
            leads[()] = leads.get((), 0) | byte_range(low, min(high, 0x7F))
        for trailing, (first, last, marker) in enumerate(_LENGTHS, start=1):
            if low > last or high < first:
                continue
            # Taking in overlong and out-of-range forms makes "every character" three short sequences.
            start = 0 if low <= first else low
            end = (1 << (6 + 5 * trailing)) - 1 if high >= last else high
            for (lead_low, lead_high), *rest in _digit_ranges(start, end, trailing):
                tail = tuple(byte_range(0x80 | a, 0x80 | b) for a, b in rest)
                leads[tail] = leads.get(tail, 0) | byte_range(marker | lead_low, marker | lead_high)
    return tuple((lead, *tail) for tail, lead in leads.items())


def _digit_ranges(low: int, high: int, trailing: int) -> Iterator[list[tuple[int, int]]]:
    """Cover ``low..high`` with products of ranges of a leading digit and ``trailing`` six-bit digits."""
    if trailing == 0:
        yield [(low, high)]
        return
    unit = 1 << (6 * trailing)
    while low <= high:
        lead, start = divmod(low, unit)
        whole = (high + 1 - low) // unit if start == 0 else 0
        if whole:
            yield [(lead, lead + whole - 1)] + [(0, 63)] * trailing
        else:
            for rest in _digit_ranges(start, min(high - lead * unit, unit - 1), trailing - 1):
                yield [(lead, lead), *rest]
        low = (lead + max(whole, 1)) * unit
