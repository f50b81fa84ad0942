"""Sorting cells as mongod sorts their values, with no collation."""

from collections.abc import Sequence

import numpy as np

from ...kernels.addresses import bytes_at
from ...kernels.jit import Flags, Int64s, kernel, leaf, signed
from ..documents.column import ADDRESS, FORM, LENGTH
from ..documents.forms import KEPT, KIND_MASK
from ..rawbson import kinds
from .cells import Cells
from .ranks import RANK

SORT_RANKS = np.array([RANK[kind if kind in KEPT else kinds.NULL] for kind in range(KIND_MASK + 1)], np.int64)
"""By the kind of a form. In a sort, missing is null."""

_TEXT_RANK = RANK[kinds.STRING]


def in_order(keys: Sequence[Cells], directions: Sequence[int], wanted: int) -> Int64s:
    """The indices of the first ``wanted``. Ties keep their order. There is a key, and no cell is UNKNOWN."""
    count = len(keys[0].table)
    if count < 2:
        return np.arange(min(count, wanted))
    return _merge_sort(np.stack([cells.table for cells in keys]), np.array(directions, np.int64), min(wanted, count))


def starts_of_runs(keys: Sequence[Cells], count: int) -> Flags:
    """For each index, whether it differs from the one before in some key."""
    starts: Flags = np.arange(count) == 0
    for cells in keys:
        _mark_changes(cells.table, starts)
    return starts


@leaf
def _head(form: int, address: int, length: int) -> int:
    """A number that sorts like the value, as far as its rank and seven bytes can tell."""
    head = signed(SORT_RANKS[form & KIND_MASK])
    if form & KIND_MASK == kinds.BINARY:  # mongod puts the shorter first.
        return head << 56 | length
    value, first = bytes_at(address, length), 0 if head == _TEXT_RANK else 1
    for at in range(first, first + 7):
        head = head << 8 | (signed(value[at]) if at < length else 0)
    return head


@leaf
def _compared(table: Int64s, one: int, other: int) -> int:
    """Of two values whose heads are equal."""
    left = bytes_at(table[one, ADDRESS], table[one, LENGTH])
    right = bytes_at(table[other, ADDRESS], table[other, LENGTH])
    at, shared = 0, min(len(left), len(right))
    while at < shared and left[at] == right[at]:
        at += 1
    return signed(left[at]) - signed(right[at]) if at < shared else len(left) - len(right)


@kernel
def _mark_changes(table: Int64s, starts: Flags) -> None:
    for index in range(1, len(table)):
        ranks = SORT_RANKS[table[index - 1, FORM] & KIND_MASK], SORT_RANKS[table[index, FORM] & KIND_MASK]
        starts[index] |= ranks[0] != ranks[1] or _compared(table, index - 1, index) != 0


@leaf
def _precedes(tables: Int64s, heads: Int64s, directions: Int64s, one: int, other: int) -> bool:
    for key in range(len(directions)):
        order = heads[key, one] - heads[key, other] or _compared(tables[key], one, other)
        if order != 0:
            return bool((order < 0) == (directions[key] > 0))
    return False


@kernel
def _merge_sort(cells: Int64s, directions: Int64s, wanted: int) -> Int64s:
    """No run is kept past ``wanted``, so a short page costs little more than one pass."""
    count = cells.shape[1]
    heads = np.empty((len(directions), count), np.int64)
    runs: Int64s = np.empty(count, np.int64)
    merged: Int64s = np.empty(count, np.int64)
    for index in range(count):
        runs[index] = index
        for key in range(len(directions)):
            heads[key, index] = _head(cells[key, index, FORM], cells[key, index, ADDRESS], cells[key, index, LENGTH])
    width = 1
    while width < count:
        for start in range(0, count, 2 * width):
            left, right, kept = signed(start), signed(min(start + width, count)), min(width, wanted)
            left_end, right_end = min(left + kept, count), min(right + kept, count)
            in_order = right == right_end or _precedes(cells, heads, directions, runs[left_end - 1], runs[right])
            for at in range(start, start + min(left_end - left + right_end - right, wanted)):
                if left < left_end and (
                    in_order or right == right_end or not _precedes(cells, heads, directions, runs[right], runs[left])
                ):
                    merged[at], left = runs[left], left + 1
                else:
                    merged[at], right = runs[right], right + 1
        runs, merged, width = merged, runs, 2 * width
    return runs[:wanted]
