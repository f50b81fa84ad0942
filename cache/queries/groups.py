"""Counting rows by their values."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...kernels import buckets
from ...kernels.buckets import Bucket
from ...kernels.jit import Int64s, UInt32s
from ...kernels.rowsets import NONE, RowSet
from .. import scans
from ..documents import forms
from ..documents.column import ADDRESS, FORM, LENGTH, Column
from ..documents.paths import MISSING
from ..forward import Forward, Reason
from ..rawbson import kinds
from . import costs
from .cells import Cells, cells_of, joined
from .comparing import in_order, starts_of_runs
from .ranks import NUMBERS, TEXT
from .search import Search
from .values import FieldValues

MAX_GROUPS = 200_000

_MOST_KEY_BYTES = 1 << 30  # Of several fields, which are copied into one bucket.
_NULLS = frozenset({MISSING, kinds.NULL})
_SCALARS = forms.KEPT - _NULLS


class Spread(Enum):
    """What becomes of arrays, and of rows with no value."""

    NONE = auto()  # As in $group: each row counts once, and missing is null.
    UNWIND = auto()  # After $unwind of the field: each element counts, and a row with none does not.
    UNWIND_ALL = auto()  # The same, but such a row counts as null.
    UNWIND_PARENT = auto()  # After $unwind of the array of documents that the field is in.
    DISTINCT = auto()  # Each element counts, wherever the array is, and so does null but not missing.


class Groups(NamedTuple):
    """In the order in which the rows first have them."""

    keys: list[Cells]  # For each field.
    counts: Int64s
    left: RowSet  # The rows that only mongod can place.

    def taken(self, which: Int64s) -> "Groups":
        return Groups([cells.taken(which) for cells in self.keys], self.counts[which], self.left)


def count_by(search: Search, rows: RowSet, fields: Sequence[bytes], spread: Spread, array_depth: int = 0) -> Groups:
    """The fields are columns. Only one can be spread, and its parent has ``array_depth`` parts. Raises Forward."""
    if len(fields) != 1:
        return _by_several(search, rows, fields)
    values = search.values(fields[0], rows)
    assert values.column
    arrays, as_null, as_nothing = _kinds_for(spread, values.column)
    counted = values.of_kind(_SCALARS | arrays if spread is not Spread.UNWIND_PARENT else arrays)
    nulls, nothing = values.of_kind(as_null), values.of_kind(as_nothing)
    if spread is Spread.UNWIND_ALL:
        nulls |= values.of_size(values.of_kind(arrays), 0, 0)
    if spread is Spread.UNWIND_PARENT:  # The array must be the one that is unwound, or lie beyond what is missing.
        counted, nothing = (
            _at_depth(values.column, counted, array_depth),
            _at_depth(values.column, nothing, array_depth),
        )
        nothing -= values.of_kind(frozenset({MISSING}))
    scan_cost = search.snapshot.documents * costs.TALLIED_ROW
    keys, counts, firsts = _tallied(search.values(fields[0], counted, scan_cost))
    if nulls:
        keys = Cells(np.concatenate([keys.table, [[kinds.NULL, 0, 0]]]), keys.owners)
        counts, firsts = np.append(counts, len(nulls)), np.append(firsts, nulls.rows[0])
    return Groups([keys], counts, rows - counted - nulls - nothing).taken(np.argsort(firsts, kind="stable"))


def _kinds_for(spread: Spread, column: Column) -> tuple[frozenset[int], ...]:
    """The kinds of array whose values count, the kinds that count as null, and those that do not count."""
    is_typed = all(len(column.value_kinds & alike) < 2 for alike in (NUMBERS - {kinds.DECIMAL}, TEXT))
    plain, within = ({forms.PLAIN_ARRAY}, {forms.IN_EACH_ELEMENT}) if is_typed else (set(), set())
    by_spread: dict[Spread, tuple[set[int] | frozenset[int], ...]] = {
        Spread.NONE: (set(), _NULLS, set()),
        Spread.UNWIND: (plain, set(), _NULLS),
        Spread.UNWIND_ALL: (plain, _NULLS, set()),
        Spread.UNWIND_PARENT: (within, set(), {forms.IN_EMPTY_ARRAY}),
        Spread.DISTINCT: (plain | within, {kinds.NULL}, {MISSING, forms.IN_EMPTY_ARRAY}),
    }
    return tuple(map(frozenset, by_spread[spread]))


def _at_depth(column: Column, rows: RowSet, parts: int) -> RowSet:
    return RowSet(rows.rows[column.forms.take(rows.rows) >> forms.DEPTH_SHIFT & forms.DEPTH_MASK == parts - 1])


def _tallied(values: FieldValues) -> tuple[Cells, Int64s, UInt32s]:
    """The distinct values, their counts, and the first row that has each."""
    column, scanner = values.column, values.scanner
    assert column
    text, keys = (
        [b for b in values.partition(is_text).buckets if b.count and values.rows] for is_text in (True, False)
    )
    found = scans.tally(
        values.placement, [*text, *keys], values.rows, scanner.snapshot.rows.used, MAX_GROUPS, scanner.stop
    )
    scanner.buckets_read += len(text) + len(keys)
    if len(found) > MAX_GROUPS:
        raise Forward(Reason.TOO_MANY_CANDIDATES, f"there are more than {MAX_GROUPS:,} groups")
    table, rows = np.empty((len(found), 3), np.int64), np.empty(len(found), np.uint32)
    for number, bucket in enumerate([*text, *keys]):
        here = np.flatnonzero(found[:, 0] == number)
        table[here], rows[here] = _cells_at(bucket, found[here, 1], column, is_text=number < len(text))
    by_row = np.argsort(rows, kind="stable")  # So that a value which several buckets have is spelt as it first was.
    cells, counts, rows = Cells(table[by_row], (text, keys)), found[by_row, 2], rows[by_row]
    if max(len(text), len(keys)) < 2 or not len(rows):
        return cells, counts, rows
    order = in_order([cells], [1], len(rows))
    starts = np.flatnonzero(starts_of_runs([cells.taken(order)], len(order)))
    return cells.taken(order[starts]), np.add.reduceat(counts[order], starts), rows[order[starts]]


def _cells_at(bucket: Bucket, indices: Int64s, column: Column, is_text: bool) -> tuple[Int64s, UInt32s]:
    """An element of an array has the one type of its rank that the column has seen."""
    data, offsets, rows = bucket.values
    starts, rows = offsets[indices].astype(np.int64), rows[indices]
    alike = column.value_kinds & (TEXT if is_text else NUMBERS - {kinds.DECIMAL})
    tags = np.full(len(starts), kinds.DOUBLE) if is_text else data[starts]
    of_row = column.forms[rows] & forms.KIND_MASK
    table = np.empty((len(starts), 3), np.int64)
    table[:, FORM] = np.where(
        forms.IS_KEPT[of_row], of_row, np.where(tags == kinds.DOUBLE, min(alike, default=0), tags)
    )
    table[:, ADDRESS], table[:, LENGTH] = bucket.addresses[buckets.DATA] + starts, offsets[indices + 1] - starts - 1
    return table, rows


def _by_several(search: Search, rows: RowSet, fields: Sequence[bytes]) -> Groups:
    """Here missing is not null."""
    if not fields or not rows:
        return Groups(
            [Cells(np.zeros((0, 3), np.int64))] * len(fields), np.array([len(rows)] if rows else [], np.int64), NONE
        )
    cells = [cells_of(search.snapshot, field, rows.rows) for field in fields]
    is_known = np.logical_and.reduce([one.kinds != forms.UNKNOWN for one in cells])
    cells = cells if is_known.all() else [one.taken(is_known) for one in cells]
    if sum(int(one.table[:, LENGTH].sum()) for one in cells) > _MOST_KEY_BYTES:
        raise Forward(Reason.TOO_MANY_CANDIDATES, "the values to group by are too long")
    bucket, everyone = joined(cells), RowSet(np.ones(len(rows), np.bool_))
    found = scans.tally(
        search.scanner.placement.on_host(), [bucket], everyone, len(rows), MAX_GROUPS, search.scanner.stop
    )
    if len(found) > MAX_GROUPS:
        raise Forward(Reason.TOO_MANY_CANDIDATES, f"there are more than {MAX_GROUPS:,} groups")
    return Groups([one.taken(found[:, 1]) for one in cells], found[:, 2], RowSet(rows.rows[~is_known]))
