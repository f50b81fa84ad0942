"""Data for the tests and benchmarks of GPUs."""

from unittest import mock

import numpy as np
from bson import Int64

from hotfield.cache import scans
from hotfield.cache.documents.partition import BucketLimits
from hotfield.cache.documents.store import DocumentStore
from hotfield.cache.graphs import queries
from hotfield.cache.graphs.view import Direction
from hotfield.cache.queries import ordering
from hotfield.kernels.cuda import searching
from hotfield.kernels.graph import spread
from hotfield.proxy.documents import planner

from . import stand_in
from .graphs import StoredGraph, array


def send_everything(patch):
    """Small work stands for large, so none is left to the host."""
    patch.setattr(scans, "SMALL_JOB_BYTES", 0)
    patch.setattr(spread, "LARGE_FRONTIER", 0)
    patch.setattr(planner, "BRIEF_COST", -1)


def keep_small_sets(patch):
    patch.setattr(searching, "FEW_ROWS", 6)
    patch.setattr(ordering, "_FEW", 8)
    patch.setattr(ordering, "_SAMPLED", 16)


def counted_calls(owner, name, work):
    """What each call of a method asked of the first GPU, during some work."""
    calls, real = [], getattr(owner, name)

    def method(*arguments):
        counts, result = stand_in.counted(lambda: real(*arguments))
        calls.append(counts[0])
        return result

    with mock.patch.object(owner, name, method):
        work()
    return calls


def letters(count, length, seed=0):
    return [row.tobytes() for row in np.random.default_rng(seed).integers(97, 123, (count, length), dtype=np.uint8)]


def await_loads(placement):
    for gpu in placement.gpus:
        gpu._loads.submit(int).result()


def stored_texts(placement, count, bucket_values, length=24):
    """Documents with a string ``s`` and a number ``n``, stored in the order of their ``_id``s."""
    store = DocumentStore(["s", "n"], placement, BucketLimits(values=bucket_values), ngrams=True, has_record_ids=True)
    documents = [
        {"_id": n, "s": text.decode(), "n": n * 7919 % count, "$recordId": Int64(n + 1)}
        for n, text in enumerate(letters(count, length))
    ]
    for start in range(0, count, 10_000):
        store.put(array(documents[start : start + 10_000]))
    store.finish_loading()
    store.publish()
    await_loads(placement)
    return store, documents


def random_graph(placement, vertices, edges):
    rng = np.random.default_rng(0)
    ends, weights = rng.integers(0, vertices, (edges, 2)).tolist(), rng.random(edges).tolist()
    return StoredGraph(placement, ({"_id": n, "a": a, "b": b, "w": weights[n]} for n, (a, b) in enumerate(ends)))


def traverse(graph, weighted):
    with graph.view() as view:
        (source,) = view.numbers(array([graph.edges[0]["a"]])).tolist()
        if weighted:
            return queries.sssp(view, source, Direction.OUT, queries.Wanted())
        return queries.bfs(view, source, Direction.OUT, 1 << 30, queries.Wanted())
