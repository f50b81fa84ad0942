"""The CPU's search of part of a bucket for values in a set or a range.

Once it has more than ``limit`` rows it may stop. It takes bare arrays because it may run for only microseconds.
"""

import numpy as np

from ..fingerprints import FINGERPRINTS, fingerprint
from ..jit import Bytes, UInt16s, UInt32s, kernel, leaf, signed, unsigned
from ..needles import rank

_BLOCK = 256
_FEW_NEEDLES = 8  # Up to here, a vector pass for each costs less than a table look-up for each value.

_rank = leaf(rank)


@kernel
def scan_equal(
    data: Bytes,
    offsets: UInt32s,
    rows: UInt32s,
    prints: UInt16s,
    first: int,
    last: int,
    needles: Bytes,
    needle_offsets: UInt32s,
    limit: int,
) -> UInt32s:
    wanted, table = np.empty(len(needle_offsets) - 1, np.uint16), np.zeros(FINGERPRINTS // 8, np.uint8)
    for index in range(len(wanted)):
        wanted[index] = fingerprint(needles, signed(needle_offsets[index]), signed(needle_offsets[index + 1]) - 1)
        table[wanted[index] >> 3] |= 1 << (wanted[index] & 7)
    out = np.empty(min(last - first, limit + _BLOCK), np.uint32)
    found = 0
    while first < last and found <= limit:
        end = min(first + _BLOCK, last)
        if len(wanted) > _FEW_NEEDLES or _has_any(prints, first, end, wanted):
            for index in range(first, end):
                if table[prints[index] >> 3] >> (prints[index] & 7) & 1:
                    start = signed(offsets[index])
                    if _rank(data, start, signed(offsets[index + 1]) - start - 1, needles, needle_offsets)[1]:
                        out[found] = rows[index]
                        found += 1
        first = end
    return out[:found].copy()


@leaf
def _has_any(prints: UInt16s, first: int, end: int, wanted: UInt16s) -> bool:
    least = np.uint16(1)
    for one in wanted:
        for index in range(first, end):  # No branch, so it is vectorized.
            least = min(least, np.uint16(prints[unsigned(index)] ^ one))
    return bool(least == 0)


@kernel
def scan_range(
    data: Bytes, offsets: UInt32s, rows: UInt32s, first: int, last: int, ends: Bytes, end_offsets: UInt32s, limit: int
) -> UInt32s:
    out = np.empty(min(last - first, limit + 1), np.uint32)
    found = 0
    for index in range(first, last):
        start = signed(offsets[index])
        below, equal = _rank(data, start, signed(offsets[index + 1]) - start - 1, ends, end_offsets)
        if equal or below == 1:
            out[found] = rows[index]
            found += 1
            if found > limit:
                break
    return out[:found].copy()
