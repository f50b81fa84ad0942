"""Sets of rows as sorted arrays without repeats."""

from collections.abc import Iterable

import numpy as np

from .jit import Flags, UInt32s, kernel

NONE = np.zeros(0, np.uint32)


def distinct(rows: UInt32s) -> UInt32s:
    rows = np.sort(rows)
    return np.concatenate([rows[:1], rows[1:][rows[1:] != rows[:-1]]]) if len(rows) > 1 else rows


def union(sets: Iterable[UInt32s]) -> UInt32s:
    filled = [rows for rows in sets if len(rows)]
    return distinct(np.concatenate(filled)) if len(filled) > 1 else next(iter(filled), NONE)


def common(rows: UInt32s, others: UInt32s) -> UInt32s:
    return rows[_among(rows, others)] if len(rows) and len(others) else NONE


def without(rows: UInt32s, others: UInt32s) -> UInt32s:
    return rows[~_among(rows, others)] if len(rows) and len(others) else rows


@kernel
def _among(rows: UInt32s, others: UInt32s) -> Flags:
    flags = np.zeros(len(rows), np.bool_)
    at = other = 0
    while at < len(rows) and other < len(others):  # A merge with no branch to mispredict.
        left, right = rows[at], others[other]
        flags[at] = left == right
        at += left <= right
        other += left >= right
    return flags
