"""The driver's part: it numbers the vertices and holds the ranks, which are all that an iteration sends."""

import contextlib
import functools
import pickle
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql.pandas.types import to_arrow_type

from ...kernels.jit import Floats, UInt32s
from ...kernels.ranks.pagerank import Walk, iterate
from ...kernels.ranks.step import TOTALS
from . import partitions
from .partitions import Census, Numbering


def ranked(edges: Any, source: str, target: str, walk: Walk) -> Any:
    """An Arrow table."""
    ends = edges.select(edges[source].alias("a"), edges[target].alias("b")).dropna()
    kind, other = (field.dataType for field in ends.schema)
    if kind != other:
        raise ValueError(f"{source!r} is {kind.simpleString()} and {target!r} is {other.simpleString()}. Cast one")
    context, job = edges.sparkSession.sparkContext, uuid.uuid4().hex
    with contextlib.ExitStack() as stack:
        # All the edges into a vertex are in one partition, which can then work out its rank alone.
        packed = ends.repartition(context.defaultParallelism, "b").mapInArrow(
            partitions.pack, "census binary, edges binary"
        )
        stack.callback(packed.persist().unpersist)
        censuses: list[Census] = [pickle.loads(row.census) for row in packed.select("census").collect()]
        if not censuses:
            return pa.table({"vertex": pa.array([], to_arrow_type(kind)), "score": np.zeros(0)})
        ids, degrees = _numbered(censuses)
        numbering, known = (
            context.broadcast(Numbering(ids, censuses[-1].targets[0].as_py())),
            context.broadcast(degrees),
        )
        stack.callback(numbering.destroy)
        stack.callback(known.destroy)
        settle = functools.partial(partitions.settle, job=job, numbering=numbering)
        homes = packed.rdd.map(settle).cache()  # Only their paths, which lead Spark back to the same executors.
        stack.callback(homes.unpersist)
        stack.callback(homes.foreach, partitions.remove)
        vector = np.empty(len(degrees))

        def step(_done: int, teleported: float) -> Floats:
            shares, totals = context.broadcast(vector), np.zeros(TOTALS)
            work = functools.partial(partitions.step, known=known, shares=shares, given=(walk.damping, teleported))
            results = homes.map(work).collect()
            for first, following, own in results if all(results) else packed.rdd.map(settle).map(work).collect():
                vector[first : first + len(following)], totals = following, totals + own
            shares.destroy()
            return totals

        iterate(vector, degrees, partitions.sources_among(degrees), walk, step)
    return pa.table({"vertex": ids, "score": (vector * np.maximum(degrees, 1))[1:]})


def _numbered(censuses: Sequence[Census]) -> tuple[Any, UInt32s]:
    """The ids from row 1 on, and by row the outgoing edges. Each partition's targets are a run, and the rest follow."""
    ids = pc.unique(pa.chunked_array([*(one.targets for one in censuses), *(one.sources for one in censuses)]))
    degrees = np.zeros(len(ids) + 1, np.uint32)
    for census in censuses:
        degrees[pc.index_in(census.sources, ids).to_numpy() + 1] += census.degrees
    return ids, degrees
