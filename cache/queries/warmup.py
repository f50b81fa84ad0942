"""Compile, or load from disk, all that a document cache runs, so that no client waits for it."""

import bson

from ...kernels.cpu import sharing
from ...kernels.regex.folding import case_groups
from ...kernels.rowsets import RowSet
from ..documents.collation import Collation
from ..documents.partition import BucketLimits
from ..documents.rows import ID
from ..documents.store import DocumentStore
from ..placement import Placement
from ..rawbson.elements import elements_of
from .assignments import Assignment, may_add_matches
from .cells import RECORD_ID, cells_of
from .clauses import Matches
from .filters import parse_filter
from .groups import Spread, count_by
from .listing import Listing
from .lookup import rows_equal_to
from .ordering import SortKey, leading
from .search import Search

_DOCUMENTS = 40  # Enough that a collated sort narrows them.
_CONDITIONS = [{"$in": [1, "3", bson.Regex("2|4")]}, {"$in": [*range(9), "é"]}, {"$gt": 1}, {"$lt": "3"}]


def warm_up(placement: Placement) -> None:
    case_groups()
    sharing.warm_up()
    documents = [{"_id": n, "a": str(n) if n % 2 else n, "b": [n]} for n in range(_DOCUMENTS)]
    batch, first_id = elements_of({"batch": documents, "id": 0})
    for fields in (["a"], ["a", "b"]):  # A lone column's forms are of another type.
        store = DocumentStore(fields, placement, BucketLimits(values=16), ngrams=True, has_record_ids=True)
        store.put(batch.value)
        store.finish_loading()
        store.replace([first_id.typed_value()], [])
        store.publish()
        list(store.compaction())
        store.begin_filling(fields, {})
        store.fill(batch.value)
        rows_equal_to(store.snapshot, b"a", first_id, 1)
        _query(Search(store.snapshot, placement), Search(store.snapshot, placement, Collation("en")))


def _query(search: Search, collated: Search) -> None:
    snapshot, rows = search.snapshot, search.snapshot.living
    for condition in _CONDITIONS:
        clause = parse_filter(bson.encode({"$or": [{"a": condition}, {"_id": condition}]})).clause
        for within in (None, RowSet(rows.rows[:2])):
            search.candidates(clause, within)
    may_add_matches(search, Matches(b"a", b"1"), [Assignment(b"a", b"2")])
    keys = [SortKey(b"a", 1), SortKey(ID, -1), SortKey(RECORD_ID, 1)]
    for one in (search, collated):
        leading(one, rows, keys, 1, has_records=False)
    for fields in ([b"a"], [b"a", b"a"]):
        count_by(search, rows, fields, Spread.NONE)
    Listing([b"a"], with_id=True).documents(snapshot, rows.rows, 1 << 20)
    ids = cells_of(snapshot, ID, rows.rows).values()
    ids.joined(ids).cut(1, 1000)[0].array()
    snapshot.named(ids, rows)
    snapshot.rows.among(rows.rows, ids)
