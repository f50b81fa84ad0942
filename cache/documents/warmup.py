"""Compile, or load from disk, all that a document cache runs, so that no client waits for it."""

import bson

from ...kernels.cpu import sharing
from ...kernels.regex.folding import case_groups
from ..placement import Placement
from ..rawbson.elements import elements_of
from .collection import CollectionInfo
from .listing import Listing
from .lookup import rows_equal_to
from .partition import BucketLimits
from .plan import plan_filter
from .search import find_candidates
from .store import DocumentStore
from .trial import hits


def warm_up(placement: Placement) -> None:
    case_groups()
    sharing.warm_up()
    batch, first_id = elements_of({"batch": [{"_id": n, "a": [str(n), n], "b": n} for n in range(6)], "id": 0})
    store = DocumentStore(["a", "b"], placement, BucketLimits(values=2))
    store.put(batch.value)
    store.finish_loading()
    store.replace([first_id.typed_value()], [])
    store.publish()
    list(store.compaction())
    snapshot, filter_ = store.snapshot, {"a": {"$in": [1, 3, bson.Regex("2|4")], "$ne": 3}}
    plan = plan_filter(bson.encode(filter_), snapshot.columns, CollectionInfo())
    hits(snapshot.samples.head, plan.clause, 1, 1)
    rows = find_candidates(snapshot, plan.clause, placement, 10, thorough=True)[0].rows
    rows_equal_to(snapshot, b"b", first_id, 1)
    alone = DocumentStore(["b"], placement, BucketLimits())  # Its forms are of another type.
    alone.put(batch.value)
    alone.publish()
    Listing([b"b"], True).in_order(alone.snapshot, rows, 1000)
    ids = snapshot.rows.ids_of(rows[:1])
    ids.joined(ids).cut(1, 1000)[0].array()
    Listing([b"b"], True, [(b"b", 1)]).documents(snapshot, snapshot.rows.without(rows, ids), 0, 0, 1000)
