"""Compile, or load from disk, all that a document cache runs, so that no client waits for it."""

import bson

from ...kernels.regex.folding import case_groups
from ..placement import Placement
from ..rawbson.elements import elements_of
from .partition import BucketLimits
from .plan import plan_filter
from .search import find_candidates
from .store import DocumentStore
from .traits import Traits


def warm_up(placement: Placement) -> None:
    case_groups()
    batch, first_id = elements_of({"batch": [{"_id": n, "a": [str(n), n]} for n in range(4)], "id": 0})
    store = DocumentStore(["a"], placement, BucketLimits(values=2))
    store.put(batch.value)
    store.finish_loading()
    store.replace([first_id.typed_value()], [])
    store.publish()
    list(store.compaction())
    plan = plan_filter(bson.encode({"a": {"$in": [1, bson.Regex("2")]}}), {b"a"}, Traits())
    store.snapshot.rows.id_array(find_candidates(store.snapshot, plan, placement, 10).rows, [], 1000)
