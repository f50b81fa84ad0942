"""The rows that may come first in a sort by strings under a collation.

The cache cannot order those, but it can bound each value's place by the weights of its leading characters, eight at
a time. mongod sorts the rows that are left.
"""

import functools

import numpy as np

from ...kernels.addresses import bytes_at
from ...kernels.jit import Bytes, Int64s, UInt32s, kernel, signed
from ...kernels.rowsets import NO_ROWS, RowSet
from ..documents.collation import KNOWN_POINTS, Collation
from ..documents.column import ADDRESS, FORM, LENGTH
from ..documents.forms import KIND_MASK, UNKNOWN
from ..documents.paths import MISSING
from ..documents.snapshot import Snapshot
from ..rawbson import kinds
from .cells import cells_of
from .comparing import SORT_RANKS

_CHARS, _WEIGHT_BITS = 8, 7
_RANK_SHIFT = _CHARS * _WEIGHT_BITS
_MOST_CHARS = 96
_FEW_TIES = 16


def leading_by_weight(
    snapshot: Snapshot, field: bytes, direction: int, rows: RowSet, count: int, collation: Collation
) -> tuple[UInt32s, RowSet]:
    """Some rows, and others that could come before one of those. All the rest come after the first."""
    tied, inside, unplaced = rows.rows, [NO_ROWS], [NO_ROWS]
    cells = cells_of(snapshot, field, tied)
    for skipped in range(0, _MOST_CHARS, _CHARS):
        if len(tied) <= count + _FEW_TIES:
            break
        low, high = _bounds(cells.table, skipped, _table_of(collation))
        low, high = (low, high) if direction > 0 else (-high, -low)
        last = np.partition(high, count - 1)[count - 1]
        near = np.flatnonzero(low <= last)
        low, high, near_rows = low[near], high[near], tied[near]
        is_before, is_tied = high < last, (low == last) & (high == last)
        inside.append(near_rows[is_before])
        unplaced.append(near_rows[~is_before & ~is_tied])
        tied, cells, count = near_rows[is_tied], cells.taken(near[is_tied]), count - len(inside[-1])
    return np.concatenate([*inside, tied]), RowSet.of(np.concatenate(unplaced), snapshot.rows.used)


@functools.lru_cache(maxsize=32)
def _table_of(collation: Collation) -> Bytes:
    return np.array([collation.weights.get(chr(point), 0) for point in range(KNOWN_POINTS)], np.uint8)


@kernel
def _bounds(table: Int64s, skipped: int, weights: Bytes) -> tuple[Int64s, Int64s]:
    """Numbers that sort at or below each value, and at or above it, among values whose ``skipped`` characters tie."""
    low, high = np.empty(len(table), np.int64), np.empty(len(table), np.int64)
    for index in range(len(table)):
        kind = table[index, FORM] & KIND_MASK
        if kind in (UNKNOWN, kinds.SYMBOL):
            low[index], high[index] = 0, 1 << 62
            continue
        value = bytes_at(table[index, ADDRESS], table[index, LENGTH] if kind == kinds.STRING else 0)
        word = at = read = 0
        is_known = kind in (kinds.STRING, kinds.NULL, MISSING)
        while is_known and read < skipped + _CHARS and at < len(value):
            point, at = signed(value[at]), at + 1
            if point >= 0x80:
                point, at = (point & 0x1F) << 6 | signed(value[at]) & 0x3F if point < 0xE0 else KNOWN_POINTS, at + 1
            is_known = point < KNOWN_POINTS and weights[point] > 0
            if is_known:
                word, read = word << _WEIGHT_BITS | weights[point] if read >= skipped else 0, read + 1
        open_bits = (skipped + _CHARS - max(read, skipped)) * _WEIGHT_BITS
        low[index] = SORT_RANKS[kind] << _RANK_SHIFT | word << open_bits
        high[index] = low[index] if is_known else low[index] | (1 << open_bits) - 1
    return low, high
