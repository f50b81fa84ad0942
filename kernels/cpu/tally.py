"""The CPU's count of a bucket's values. A value's fingerprint leads straight to the few that it may equal."""

import numpy as np

from ..buckets import Values
from ..fingerprints import FINGERPRINTS
from ..jit import Bytes, Flags, Int64s, UInt16s, kernel, leaf, signed, unsigned
from .simd import four_bytes

_FIRST, _COUNT, _NEXT, _START, _LENGTH = range(5)


@kernel
def tally(values: Values, prints: UInt16s, count: int, members: Flags, limit: int) -> Int64s:
    """For each distinct value of the ``members`` rows: its first index, and how often it occurs.

    It stops once it has more than ``limit``, which also keeps the chains short.
    """
    data, offsets, rows = values
    chains, groups, found = np.zeros(FINGERPRINTS, np.uint32), np.empty((min(count, limit + 1) + 1, 5), np.uint32), 0
    for index in range(count):
        if not members[rows[index]]:
            continue
        start = signed(offsets[index])
        length, group = signed(offsets[index + 1]) - start, signed(chains[prints[index]])
        while group and not (groups[group, _LENGTH] == length and _same(data, start, groups[group, _START], length)):
            group = signed(groups[group, _NEXT])
        if not group:
            found = group = found + 1
            groups[group, _FIRST], groups[group, _COUNT], groups[group, _NEXT] = index, 0, chains[prints[index]]
            groups[group, _START], groups[group, _LENGTH], chains[prints[index]] = start, length, group
        groups[group, _COUNT] += 1
        if found > limit:
            break
    out = np.empty((found, 2), np.int64)
    for group in range(found):
        out[group, 0], out[group, 1] = groups[group + 1, _FIRST], groups[group + 1, _COUNT]
    return out


@leaf
def _same(data: Bytes, one: int, other: int, length: int) -> bool:
    """Four bytes at a time, with no early exit, since the fingerprints agree. The last four may overlap."""
    differing = 0
    if length < 4:
        for at in range(length):
            differing |= signed(data[unsigned(one + at)] ^ data[unsigned(signed(other) + at)])
        return differing == 0
    for at in range(0, length - 4, 4):
        differing |= four_bytes(data, one + at) ^ four_bytes(data, signed(other) + at)
    return (differing | four_bytes(data, one + length - 4) ^ four_bytes(data, signed(other) + length - 4)) == 0
