"""Key-value caches with a dict as the oracle: in a store on any devices, and through the wire."""

import datetime
import random
from concurrent.futures import ThreadPoolExecutor

import bson
import pytest
from bson import Binary, Decimal128, Int64, ObjectId
from pymongo.errors import OperationFailure

from hotfield.cache.documents.partition import BucketLimits
from hotfield.cache.documents.store import DocumentStore
from hotfield.cache.keys import holders, records, trees
from hotfield.cache.keys.store import Duplicate, KeyValues
from hotfield.cache.rawbson.elements import elements, elements_of

from .graphs import array


def make_everything_large(monkeypatch):
    monkeypatch.setattr(trees, "LARGE_BATCH", 8)
    monkeypatch.setattr(holders, "_LEAST_GARBAGE", 8)
    monkeypatch.setattr(records, "_PAGE_BYTES", 2048)


def key_number(n):
    """Distinct keys of every kind, many of which start alike or are the start of another."""
    kind, n = n % 8, n // 8
    return [
        "k" * n,
        f"{'long start ' * 5}{n}\0é",
        bytes(n),
        Binary(bytes(n), 0x80),
        ObjectId(n.to_bytes(12, "big")),
        (2 * n - 7) * 2 ** (n % 50) if n else 0,
        n + 0.5,
        datetime.datetime(2020, 1, 1) + datetime.timedelta(n),
    ][kind]


def respelt(rng, key):
    """An equal key, perhaps of another type."""
    if isinstance(key, int):
        return rng.choice([key, Int64(key), float(key), Decimal128(f"{key}.00")])
    return rng.choice([key, Decimal128(f"{key}0")]) if isinstance(key, float) else key


def identity(key):
    return float(str(key)) if isinstance(key, int | float | Decimal128) else key


def random_document(rng, id_, key):
    values = [
        None,
        7,
        Int64(2**60 + id_),
        -0.0,
        1.5,
        "",
        "text " * rng.randrange(9),
        b"bytes",
        ObjectId(),
        ["a", "list"],
    ]
    parts = [("k", respelt(rng, key)), ("s", rng.choice(values)), ("u", {"n": rng.choice(values), "m": 1}), ("x", id_)]
    return dict([("_id", id_), *rng.sample(parts, rng.choice([3, 4, 4]))])


class StoredKeys:
    """A store with no mongod, and a dict of what it should hold."""

    def __init__(self, placement, documents, values=(), columns=()):
        self.documents = {document["_id"]: document for document in documents}
        self.store = DocumentStore(columns, placement, BucketLimits(values=32))
        self.values = self.store.followers[None] = KeyValues("k", values, self.store, placement, ThreadPoolExecutor(1))
        self.store.put(array(self.documents.values()))
        self.store.finish_loading()
        self.store.publish()

    def write(self, documents, deleted=()):
        ids = [*deleted, *(document["_id"] for document in documents)]
        for id_ in deleted:
            self.documents.pop(id_, None)
        self.documents |= {document["_id"]: document for document in documents}
        self.store.replace([elements_of({"": id_})[0].typed_value() for id_ in ids], [array(documents)])
        self.store.publish()

    def get(self, keys):
        """Each value's bytes, or None."""
        (answer,) = self.values.look_up([array(keys)])
        return [element.value or None for element in elements(answer)] if isinstance(answer, bytes) else answer

    def check(self, keys):
        held = {}
        for document in self.documents.values():
            held.setdefault(identity(document.get("k")), []).append(bson.encode(document))
        shared = [key for key in keys if len(held.get(identity(key), ())) > 1]
        single = [key for key in keys if len(held.get(identity(key), ())) <= 1]
        assert self.get(single) == [held.get(identity(key), [None])[0] for key in single]
        assert all(isinstance(self.get([*single[:2], key]), Duplicate) for key in shared[:2])
        counts = len(held.pop(None, ())), len(held), sum(len(many) > 1 for many in held.values())
        assert (self.values.holders.skipped, self.values.holders.keys, self.values.holders.duplicates) == counts


def check_random_writes(placement, seed, size, steps):
    """Keys come and go, writes fall between the steps of compaction, and trees are cut again. Returns the store."""
    rng = random.Random(seed)
    documents = [random_document(rng, n, key_number(n)) for n in range(size)]
    stored, compaction = StoredKeys(placement, documents, columns=["s", "u.n", "k"][: seed % 4]), iter(())
    for step in range(steps):
        known = range(step * size // 8, 2 * size + step * size // 8)
        stored.check([respelt(rng, key_number(n)) for n in rng.sample(range(known.stop), size)])
        if stored.values.trees.cutting:
            stored.values.trees.cutting.result()
        ids = rng.sample(range(size + size // 2), rng.choice([1, 3, size // 2]))
        stored.write([random_document(rng, id_, key_number(rng.choice(known))) for id_ in ids[::2]], ids[1::2])
        if not all(next(compaction, False) for _ in range(12)) and stored.store.needs_compaction():
            compaction = stored.store.compaction()
    return stored


class WireKeys:
    """A key-value cache of a pair's collection."""

    def __init__(self, pair):
        self.pair, self.database = pair, pair.proxied.database

    def command(self, name, **options):
        return self.database.command(name, self.pair.name, **options)

    def create(self, documents=(), key="k", **options):
        if documents := list(documents):
            self.pair.proxied.insert_many(documents)
        self.command("kvCreate", key=key, **options)
        return self

    def get(self, *keys, **options):
        return self.command("kvGet", keys=list(keys), **options)["values"]

    def status(self):
        caches = self.database.command("cacheStatus")["kv"]
        return next((cache for cache in caches if cache["ns"] == self.pair.proxied.full_name), None)

    def refusal(self, name, **options):
        with pytest.raises(OperationFailure) as failure:
            self.command(name, **options)
        return "{codeName}: {errmsg}".format(**failure.value.details)

    def discard(self):
        if self.status():
            self.command("kvDrop")
        self.pair.discard()
