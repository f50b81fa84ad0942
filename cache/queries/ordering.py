"""The rows that come first in an order, found without sorting the rest.

A sample gives a bound that probably lies a little past the last wanted row. A search for the rows before it leaves few,
and only those are sorted. If it leaves too few, the bound moves on.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.jit import UInt32s
from ...kernels.rowsets import NO_ROWS, NONE, RowSet
from ..documents.forms import ALL_KINDS, KEPT, UNKNOWN
from ..documents.paths import MISSING
from ..documents.rows import Rows
from ..rawbson import kinds
from ..rawbson.elements import Element, elements
from .cells import RECORD_ID, Cells, cells_of
from .clauses import Bound, Clause, EqualsAny, HasKind, InRange, any_of
from .collated_order import leading_by_weight
from .comparing import SORT_RANKS, in_order, starts_of_runs
from .ranks import ANY_ARRAY, BOUNDABLE, TEXT
from .search import Search

_FEW = 2048  # These are sorted sooner than they could be narrowed.
_SAMPLED = 1024
_SORTABLE = KEPT | {MISSING}
_MAY_BE_ARRAYS = ANY_ARRAY | {UNKNOWN}


class SortKey(NamedTuple):
    field: bytes
    direction: int


class Leading(NamedTuple):
    """Every other row comes after all of ``rows``. The ``unplaced`` ones may come anywhere."""

    rows: UInt32s
    unplaced: RowSet = NONE
    is_ordered: bool = False


def leading(search: Search, rows: RowSet, keys: Sequence[SortKey], count: int, has_records: bool) -> Leading:
    """The first ``count`` rows or more, unless some prove to be unplaced. The last key tells any two rows apart."""
    snapshot = search.snapshot
    fields = [key.field for key in keys if key.field != RECORD_ID]
    if (
        sum(not snapshot.has(field) for field in fields) > 1
    ):  # mongod refuses to sort by two arrays, so it must see all.
        return Leading(NO_ROWS, rows)
    unplaced = NONE
    for field in filter(snapshot.has, fields if len(fields) > 1 else ()):
        unplaced |= search.values(field, rows).of_kind(_MAY_BE_ARRAYS)
    usable = list(itertools.takewhile(lambda key: _can_compare(search, key.field, has_records), keys))
    if not usable:
        if search.collation and snapshot.has(keys[0].field):
            inside, unsure = leading_by_weight(snapshot, *keys[0], rows - unplaced, count, search.collation)
            return Leading(inside, unplaced | unsure)
        return Leading(NO_ROWS, rows)
    kept = _narrowed(search, rows - unplaced, usable, count).rows
    cells = [cells_of(snapshot, key.field, kept) for key in usable]
    is_known = np.logical_and.reduce([one.kinds != UNKNOWN for one in cells])
    if not is_known.all():
        unplaced, kept, cells = unplaced | RowSet(kept[~is_known]), kept[is_known], [c.taken(is_known) for c in cells]
    directions = [key.direction for key in usable]
    if len(usable) == len(keys):
        return Leading(kept[in_order(cells, directions, count)], unplaced, is_ordered=True)
    order = in_order(cells, directions, len(kept))  # The last may tie with those after it, by the keys that are known.
    later_runs = np.flatnonzero(starts_of_runs([one.taken(order) for one in cells], len(order))[count:])
    return Leading(kept[order[: count + later_runs[0]] if len(later_runs) else order], unplaced)


def _can_compare(search: Search, field: bytes, has_records: bool) -> bool:
    if field == RECORD_ID:
        return has_records
    return search.snapshot.has(field) and not (search.collation and search.values(field, None).row_kinds & TEXT)


def _narrowed(search: Search, rows: RowSet, keys: Sequence[SortKey], count: int) -> RowSet:
    """Without rows that come after ``count`` others."""
    if len(rows) <= max(_FEW, 2 * count) or not keys:
        return rows
    field, direction = keys[0]
    if field == RECORD_ID:
        return _first_stored(search.snapshot.rows, rows, direction, count)
    drawn, place = _sample_of(rows, count)
    sample = cells_of(search.snapshot, field, drawn)
    while bound := _value_at(sample, direction, place):
        earlier, tied = _relative_to(field, bound, direction)
        before = search.candidates(earlier, rows)
        if len(before.sure) >= count:
            return _narrowed(search, before.possible, keys, count)
        ties = search.candidates(tied, rows)
        unsure = before.possible | ties.doubtful
        if len(before.sure) + len(ties.sure - unsure) >= count:
            return unsure | _narrowed(search, ties.sure - unsure, keys[1:], count - len(before.sure))
        place *= 4
    return rows


def _sample_of(rows: RowSet, count: int) -> tuple[UInt32s, int]:
    """With the place in it that probably lies just past the first ``count`` rows."""
    step = max(len(rows) // _SAMPLED, 1)
    return rows.sampled(step), int(count / step + 3 * math.sqrt(count / step)) + 3


def _first_stored(table: Rows, rows: RowSet, direction: int, count: int) -> RowSet:
    """By mongod's record ids. A row whose record id is not known has 0, and may come anywhere."""
    if rows.is_distant:
        drawn, place = _sample_of(rows, count)
        if len(known := np.sort(table.records.take(drawn).astype(np.int64) * direction)) > place:
            records = table.records[: table.used].astype(np.int64) * direction
            early = rows & RowSet((records <= known[place]) | (records == 0))
            rows = early if np.count_nonzero(records.take(early.rows)) > count else rows
    records = table.records.take(rows.rows).astype(np.int64) * direction
    last = np.partition(np.where(records, records, np.iinfo(np.int64).max), count)[count]
    return RowSet(rows.rows[(records <= last) | (records == 0)])


def _value_at(cells: Cells, direction: int, place: int) -> Element | None:
    """In their order. None if there are too few, or it is of a type that has no range."""
    known = cells.taken(cells.kinds != UNKNOWN)
    if len(known.table) <= place:
        return None
    (value,) = elements(known.taken(in_order([known], [direction], place + 1)[place:]).values().array())
    return value if value.kind in BOUNDABLE or value.kind == kinds.NULL else None


def _relative_to(field: bytes, value: Element, direction: int) -> tuple[Clause, Clause]:
    """The rows that come before a value, with those that cannot be placed in doubt, and the rows that tie with it."""
    ranks = {kind: (SORT_RANKS[kind] - SORT_RANKS[value.kind]) * direction for kind in _SORTABLE}
    by_rank = HasKind(field, frozenset(kind for kind, rank in ranks.items() if rank < 0), ALL_KINDS - _SORTABLE)
    if value.kind == kinds.NULL:
        return by_rank, HasKind(field, frozenset({MISSING, kinds.NULL}))
    return any_of([by_rank, InRange(field, (Bound(value, direction > 0, True),))]), EqualsAny(field, (value,))
