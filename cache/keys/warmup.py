"""Compile, or load from disk, all that a key-value cache runs on the host, so that no lookup waits for it."""

from concurrent.futures import Executor

from ..documents.partition import BucketLimits
from ..documents.store import DocumentStore
from ..placement import Placement
from ..rawbson.elements import elements_of
from .store import KeyValues


def warm_up(placement: Placement, background: Executor) -> None:
    batch, keys, last = elements_of({"batch": [{"_id": n, "a": "value"} for n in range(3)], "keys": [0], "last": 2})
    store = DocumentStore(["a"], placement, BucketLimits())
    store.followers[None] = values = KeyValues("_id", ["a"], store, placement, background)
    store.put(batch.value)
    store.finish_loading()
    store.replace([last.typed_value()], [])
    store.publish()
    values.look_up([keys.value])
    values.records.compact()
    values.holders.compacted(0)
    values.records.renumber(store.snapshot.living.rows)
