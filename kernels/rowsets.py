"""Sets of rows. A small one is a sorted array, and a large one a flag for every row of its table."""

import numpy as np

from .jit import Flags, UInt32s

_FLAGS_PER_ROW = 64  # A set with more than one row in this many is quicker to flag than to sort.
_FEW = 256  # These are sorted, however small the table.


class RowSet:
    """It never changes. Sets that are combined must be of one table."""

    __slots__ = ("__weakref__", "_count", "_flags", "_rows")

    def __init__(self, members: UInt32s | Flags) -> None:
        """From flags, or from rows in ascending order with no repeats."""
        is_dense = members.dtype == np.bool_
        self._flags: Flags | None = members.view(np.bool_) if is_dense else None
        self._rows: UInt32s | None = None if is_dense else members.view(np.uint32)
        self._count = int(np.count_nonzero(members)) if is_dense else len(members)

    @classmethod
    def of(cls, rows: UInt32s, table_size: int) -> "RowSet":
        """From rows in any order, with any repeats."""
        if len(rows) > max(_FEW, table_size // _FLAGS_PER_ROW):
            return cls(_flagged(rows, table_size))
        return cls(distinct(rows))

    def __len__(self) -> int:
        return self._count

    @property
    def is_distant(self) -> bool:
        """Whether it is large and on a device, so that combining it costs far less than listing its rows."""
        return False

    @property
    def rows(self) -> UInt32s:
        """In ascending order."""
        if self._rows is None:
            assert self._flags is not None
            self._rows = np.flatnonzero(self._flags).astype(np.uint32)
        return self._rows

    def sampled(self, step: int) -> UInt32s:
        """About one row in so many, from all over the table."""
        return self.rows[::step]

    def flags(self, table_size: int) -> Flags:
        return _flagged(self.rows, table_size) if self._flags is None else self._flags

    def holds(self, rows: UInt32s) -> Flags:
        if self._flags is not None:
            return self._flags.take(rows)
        if not self._count:
            return np.zeros(len(rows), np.bool_)
        found: Flags = self.rows.take(self.rows.searchsorted(rows), mode="clip") == rows
        return found

    def __and__(self, other: "RowSet") -> "RowSet":
        if self is other or not (self and other):
            return self if other else other
        if self._flags is not None and other._flags is not None:
            return RowSet(self._flags & other._flags)
        listed, tested = sorted((self, other), key=lambda one: (one._flags is not None, len(one)))
        return RowSet(listed.rows[tested.holds(listed.rows)])

    def __or__(self, other: "RowSet") -> "RowSet":
        if self is other or not (self and other):
            return self or other
        if (flags := other._flags if self._flags is None else self._flags) is not None:
            return RowSet(self.flags(len(flags)) | other.flags(len(flags)))
        return RowSet(distinct(np.concatenate([self.rows, other.rows])))

    def __sub__(self, other: "RowSet") -> "RowSet":
        if self is other or not (self and other):
            return NONE if other else self
        if self._flags is not None:
            return RowSet(self._flags > other.flags(len(self._flags)))
        return RowSet(self.rows[~other.holds(self.rows)])


NO_ROWS = np.zeros(0, np.uint32)
NONE = RowSet(NO_ROWS)


def distinct(rows: UInt32s) -> UInt32s:
    if len(rows) < 2:
        return rows
    rows = np.sort(rows)
    repeats = rows[1:] == rows[:-1]
    return np.concatenate([rows[:1], rows[1:][~repeats]]) if repeats.any() else rows


def _flagged(rows: UInt32s, table_size: int) -> Flags:
    flags = np.zeros(table_size, np.bool_)
    flags[rows.astype(np.intp)] = True
    return flags
