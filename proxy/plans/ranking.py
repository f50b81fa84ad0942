"""Finding the documents of one page, in order. The cache orders what it is sure of, and mongod places the rest."""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from bson import Decimal128

from ...cache.documents.forms import UNKNOWN
from ...cache.documents.paths import locate_typed
from ...cache.documents.rows import ID
from ...cache.documents.snapshot import Snapshot
from ...cache.queries import costs
from ...cache.queries.candidates import Candidates
from ...cache.queries.cells import RECORD_ID, Cells, cells_in, cells_of
from ...cache.queries.comparing import in_order, starts_of_runs
from ...cache.queries.order import Order, Ties
from ...cache.queries.ordering import leading
from ...cache.queries.ranks import TEXT
from ...cache.queries.search import Search
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, elements_of, fields
from ...cache.rawbson.typed import TypedValues
from ...kernels.jit import Int64s, UInt32s
from ...kernels.rowsets import RowSet
from ..commands.batches import first_batch
from ..reads.pipeline import Pipeline
from ..reads.plan import Asking, declined
from ..reads.rewrite import among, probe
from ..wire.messages import Message
from .query import Counts, Query

MAX_PAGE = 5000

_MOST_RANKED = 50_000
_SPARE_ROWS = 8  # In case some prove not to match, or cannot be placed.
_ORDERED_ROW = 0.02
_RANKED_DOCUMENT = costs.FETCH_BY_ID + 8
_ROUND_TRIP = 300
_AMONG_TIES = "the page starts or ends among ties, whose order depends on the index that mongod picks"


class Window(NamedTuple):
    order: Order
    skip: int
    limit: int  # 0 for none.
    is_order_used: bool = False  # A later stage depends on the order within it.

    @classmethod
    def of(cls, order: Order, pipeline: Pipeline) -> "Window":
        return cls(order, pipeline.skip, pipeline.limit, pipeline.rest_needs_order)

    def end(self, documents: float) -> int:
        return int(min(self.skip + self.limit if self.limit else documents, documents))

    def size(self, documents: float) -> int:
        return max(self.end(documents) - self.skip, 0)


class Page(NamedTuple):
    ids: TypedValues
    values: dict[bytes, bytes]  # For each field of the sort, a BSON array of the values that put them there.


class _Ranked(NamedTuple):
    """A document, as mongod has placed it."""

    id: bytes
    key: tuple[Hashable, ...]
    parts: dict[bytes, Element]


def ranking_cost(query: Query, counts: Counts, window: Window) -> float:
    field = window.order.keys[0].field
    can_order = query.snapshot.has(field) or (field == RECORD_ID and (not query.is_searched or query.view.has_records))
    if not can_order:
        return _ROUND_TRIP + counts.possible * _RANKED_DOCUMENT
    cost = counts.possible * _ORDERED_ROW + window.end(counts.possible) * _ORDERED_ROW * 10
    if counts.doubtful < 1:
        return cost
    read = min(window.end(counts.possible) * counts.possible / max(counts.likely, 1), counts.possible)
    return (
        cost
        + _ROUND_TRIP
        + (read * counts.doubtful / counts.possible + window.size(counts.possible)) * _RANKED_DOCUMENT
    )


def rows_in(search: Search, rows: RowSet, window: Window, has_records: bool) -> UInt32s:
    """Of rows that all match. Raises Forward if the cache cannot order them by itself."""
    if len(rows) < 2:
        return rows.rows[window.skip :]
    lead = leading(search, rows, window.order.keys, window.end(len(rows)) + 1, has_records)
    if lead.unplaced or not lead.is_ordered:
        raise declined("the cache cannot order all the documents")
    return _cut(search.snapshot, lead.rows, window)


def page_of(query: Query, found: Candidates, filter_: bytes, window: Window) -> Asking[Page]:
    """``found`` are the candidates for the filter. Raises Forward."""
    (order, skip, *_), snapshot, pending = window, query.snapshot, query.view.pending
    total = len(found.possible) + len(pending.starts)
    needed = window.end(total) + (order.ties is Ties.UNKNOWN)
    if order.ties is Ties.UNKNOWN and not order.sorted_by and len(found.sure) > (skip or window.end(total)):
        raise declined(_AMONG_TIES)
    count = needed + _SPARE_ROWS if len(found.sure) * 2 > total else 4 * needed + _SPARE_ROWS
    while True:
        rows, unplaced, is_ordered = leading(query.search, found.possible, order.keys, count, query.view.has_records)
        is_sure, is_all = found.sure.holds(rows), len(rows) + len(unplaced) == len(found.possible)
        floating = len(unplaced) + len(pending.starts)
        if is_ordered and not floating and is_sure[:needed].all() and (is_all or len(rows) >= needed):
            rows = _cut(snapshot, rows, window)
            values = {field: _cells_again(snapshot, field, rows).values().array() for field in _sorted_by(order)}
            return Page(snapshot.rows.ids_of(rows), values)
        # So many sure rows come before the page, wherever the others fall. mongod need not see them.
        passed = np.flatnonzero(is_sure)[: max(skip - 1 - floating - int((~is_sure).sum()), 0) * is_ordered]
        kept = np.delete(rows, passed)
        if len(kept) + floating > min(_MOST_RANKED, query.budget / costs.FETCH_BY_ID):
            raise declined("mongod would have to place too many of the candidates")
        ids = query.id_array(RowSet(np.sort(kept)), unplaced)
        reply = yield probe(query.request, among(filter_, ids), _ranking_options(order), query.call.seconds)
        ranked = _ranked(reply, order)
        if query.request.name == b"aggregate" and _sorts_through_arrays(ranked, order):
            raise declined("a pipeline's sort by a path through an array depends on the fields that it uses")
        placed = {id_.typed_value() for id_ in Element(kinds.ARRAY, b"", snapshot.rows.ids_of(kept).array()).children()}
        if is_all or any(one.id in placed for one in ranked[max(needed - 1 - len(passed), 0) :]):
            return _page_in(ranked, window._replace(skip=skip - len(passed)))
        count *= 4


def id_order(ids: TypedValues) -> Int64s:
    """The indices in the order of the ``_id`` index. Raises Forward."""
    cells = _all_known(cells_in(ids.data, locate_typed(*ids)), "the cache cannot order such _ids")
    return in_order([cells], [1], len(ids.starts))


def run_starts(snapshot: Snapshot, rows: UInt32s, order: Order) -> list[bool]:
    """For each of some ordered rows, whether the client's sort tells it from the one before."""
    cells = [_cells_again(snapshot, key.field, rows) for key in order.keys[: order.sorted_by]]
    starts: list[bool] = starts_of_runs(cells, len(rows)).tolist()
    return starts


def _cells_again(snapshot: Snapshot, field: bytes, rows: UInt32s) -> Cells:
    """Of rows that have been ordered. A write that splits a bucket may have moved a value since. Raises Forward."""
    why = "a write moved some of the sort's values while the page was found"
    return _all_known(cells_of(snapshot, field, rows), why)


def _all_known(cells: Cells, why_not: str) -> Cells:
    if (cells.kinds == UNKNOWN).any():
        raise declined(why_not)
    return cells


def _sorted_by(order: Order) -> list[bytes]:
    return [key.field for key in order.keys[: order.sorted_by] if key.field != ID]


def _edges(window: Window, count: int) -> list[int]:
    """The places at which a tie would leave it open which documents are in the window."""
    if window.order.ties is not Ties.UNKNOWN:
        return []
    edges = range(window.skip, window.end(count) + 1) if window.is_order_used else (window.skip, window.end(count))
    return [edge for edge in edges if 0 < edge < count]


def _cut(snapshot: Snapshot, rows: UInt32s, window: Window) -> UInt32s:
    if edges := _edges(window, len(rows)):
        starts = run_starts(snapshot, rows[edges[0] - 1 : edges[-1] + 1], window.order)
        if not all(starts[edge - edges[0] + 1] for edge in edges):
            raise declined(_AMONG_TIES)
    return rows[window.skip : window.end(len(rows))]


def _ranking_options(order: Order) -> list[Element]:
    sort = {field.decode(): direction for field, direction in order.keys if field != RECORD_ID}
    values = {f"v{at}": {"$ifNull": [f"${field}", None]} for at, field in enumerate(sort) if field != "_id"}
    key = {"key": {"$meta": "sortKey"}} if sort and order.ties is not Ties.FREE else {}
    options = {"sort": sort, "projection": {"_id": 1, **values, **key}, "batchSize": _MOST_RANKED + 1}
    return elements_of({**options, "showRecordId": order.keys[-1].field == RECORD_ID})


def _ranked(reply: Message, order: Order) -> list[_Ranked]:
    if fields(reply.fields[b"cursor"].value)[b"id"].number():
        raise declined("the candidates' sort values do not fit in one reply")
    ranked = []
    for document in first_batch(reply):
        parts = fields(document.value)
        key = tuple(map(_comparable, parts[b"key"].children())) if b"key" in parts else ()
        ranked.append(_Ranked(parts[b"_id"].typed_value(), key, parts))
    further = [b"v%d" % at for at in range(order.sorted_by, len(order.keys))]
    if any(name in one.parts and one.parts[name].kind == kinds.ARRAY for one in ranked for name in further):
        raise declined("mongod's index has several places for some document")
    field, direction = order.keys[-1]
    if field != RECORD_ID:
        return ranked
    runs = itertools.groupby(ranked, lambda one: one.key)
    return [one for _, run in runs for one in sorted(run, key=lambda one: (one.parts[field].number() or 0) * direction)]


def _sorts_through_arrays(ranked: Sequence[_Ranked], order: Order) -> bool:
    """mongod first cuts documents down to the paths that a pipeline uses, which drops the scalars from such arrays."""
    dotted = [b"v%d" % at for at, key in enumerate(order.keys) if b"." in key.field]
    return any(one.parts[name].kind == kinds.ARRAY for name in dotted for one in ranked)


def _page_in(ranked: Sequence[_Ranked], window: Window) -> Page:
    order = window.order
    for edge in _edges(window, len(ranked)):
        if ranked[edge - 1].key[: order.sorted_by] == ranked[edge].key[: order.sorted_by]:
            raise declined(_AMONG_TIES)
    page = ranked[window.skip : window.end(len(ranked))]
    named = ((key.field, b"v%d" % at) for at, key in enumerate(order.keys[: order.sorted_by]) if key.field != ID)
    values = {field: array_of(one.parts[name] for one in page) for field, name in named}
    return Page(TypedValues.of([one.id for one in page]), values)


def _comparable(value: Element) -> Hashable:
    """It equals another just when mongod's sort takes them for a tie."""
    number = Decimal128.from_bid(value.value).to_decimal() if value.kind == kinds.DECIMAL else value.number()
    if number is not None:
        return "NaN" if "NAN" in str(number).upper() else number
    if value.kind in (kinds.DOCUMENT, kinds.ARRAY):
        return value.kind, tuple((part.name, _comparable(part)) for part in value.children())
    return min(TEXT) if value.kind in TEXT else value.kind, value.value
