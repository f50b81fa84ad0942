"""Ray devices against local ones, and PageRank on Spark against joins."""

import contextlib
import functools
import random
import statistics
import string
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from graph_shapes import kronecker
from graphs import loaded
from measure import Result, timed
from pyspark.sql import functions

from harness.analyses import scores_of
from harness.cluster import local_spark, require_isolation
from hotfield.cache.placement import Placement
from hotfield.cache.scans import scan
from hotfield.kernels.buckets import SEPARATOR, Bucket, Values
from hotfield.kernels.devices.select import open_devices
from hotfield.kernels.regex.compiler import compile_pattern
from hotfield.proxy.spark import page_rank

_BUCKET_VALUES, _LETTERS, _ITERATIONS = 100_000, 128, 20


def _bucket(rng, first):
    data = rng.integers(ord("a"), ord("z") + 1, (_BUCKET_VALUES, _LETTERS + 1), np.uint8)
    data[:, -1], indices = SEPARATOR, np.arange(_BUCKET_VALUES + 1, dtype=np.uint32)
    values = Values(data.ravel(), indices * (_LETTERS + 1), indices[:-1] + first)
    return Bucket.empty().appended(values, np.arange(_BUCKET_VALUES), 0)


def on_ray(bench):
    """In process, with no n-gram filter, from a compiled pattern to its rows."""
    require_isolation()
    count, rng, words = 5 * bench.options.documents, np.random.default_rng(0), random.Random(0)
    buckets = [_bucket(rng, first) for first in range(0, count, _BUCKET_VALUES)]
    with contextlib.closing(Placement(open_devices("ray:2"))) as remote:
        local, times = Placement(open_devices("cpu:2")), ([], [])
        remote.load(buckets)
        for device in remote.devices:
            device.await_loads()
        for _ in range(8 * bench.options.runs):
            (program,) = compile_pattern("".join(words.choices(string.ascii_lowercase, k=6)), "").programs
            results = [timed(functools.partial(scan, side, buckets, program, 10_000)) for side in (local, remote)]
            assert sorted(results[0][1].listed) == sorted(results[1][1].listed)
            for side, (elapsed, _) in zip(times, results, strict=True):
                side.append(elapsed)
        yield Result(
            f"a scan of {count:,} strings: two Ray devices, against two local",
            *map(statistics.median, times),
            at_most=1.2,
        )

        def traffic(some):
            for _ in range(2):
                before = sum(device.channel.traffic for device in remote.devices)
                rows = scan(remote, some, program, 10_000).listed
            return sum(device.channel.traffic for device in remote.devices) - before - rows.nbytes

        tenth = traffic(buckets[: max(len(buckets) // 10, 2)])
        yield Result(
            "its traffic beside the rows found, against a tenth of the data", tenth, traffic(buckets), "B", at_most=1.01
        )


def _by_joins(edges):
    """The same walk on DataFrames. Each iteration is checkpointed, or its plan would double."""
    degrees = edges.groupBy("src").count()
    vertices = edges.select("src").union(edges.select("dst")).distinct().join(degrees, "src", "left").cache()
    count = vertices.count()
    ranks = vertices.withColumn("score", functions.lit(1 / count))
    for _ in range(_ITERATIONS):
        sunk = ranks.where("count is null").agg(functions.sum("score")).first()[0] or 0
        shares = edges.join(ranks, "src").groupBy(functions.col("dst").alias("src"))
        received = shares.agg(functions.sum(functions.col("score") / functions.col("count")).alias("received"))
        score = (0.15 + 0.85 * sunk) / count + 0.85 * functions.coalesce("received", functions.lit(0))
        ranks = vertices.join(received, "src", "left").select("src", "count", score.alias("score")).localCheckpoint()
    table = ranks.select("src", "score").toArrow()
    vertices.unpersist()
    return table


def on_spark(bench):
    """From a cached DataFrame of edges to the scores at the driver. Each side has first run on a few edges."""
    edges = kronecker(16 << 18 if bench.options.documents > 1_000_000 else 1 << 16)
    graph = loaded(bench, edges)
    expected = scores_of(graph, iterations=_ITERATIONS)
    graph.discard()
    with local_spark() as spark, tempfile.TemporaryDirectory() as folder:
        table = pa.table({"src": edges.sources.astype(np.int64), "dst": edges.targets.astype(np.int64)})
        pyarrow.parquet.write_table(table, path := str(Path(folder) / "edges"), row_group_size=100_000)
        frame, times = spark.read.parquet(path).cache(), []
        frame.count()
        for work in (_by_joins, lambda given: page_rank(given, iterations=_ITERATIONS).toArrow()):
            work(frame.limit(1000).localCheckpoint())
            elapsed, ranks = timed(functools.partial(work, frame))
            found = dict(zip(*(column.to_pylist() for column in ranks.columns), strict=True))
            assert found.keys() == expected.keys()
            assert sum(abs(found[vertex] - score) for vertex, score in expected.items()) < 1e-6
            times.append(elapsed)
    yield Result(
        f"Kronecker, {len(edges.sources) / 1e6:.3g}M edges: PageRank on Spark, against joins", *times, at_least=5
    )
