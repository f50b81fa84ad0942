"""What the host asks of a GPU, counted at the stand-in driver. It needs no GPU, and measures no GPU's speed.

The stand-in takes a whole process, so the suite runs this file as another. Each peer is a bound, unless it is named.
"""

import dataclasses
import functools
import json
import random
import statistics
import subprocess
import sys
from string import ascii_lowercase

import bson
import pytest
from measure import Result, timed

from harness import stand_in


def gpu_host(bench):
    run = subprocess.run([sys.executable, __file__], stdout=subprocess.PIPE, text=True, check=True)
    for line in run.stdout.splitlines():
        yield Result(**json.loads(line))


def _bounded(work, bound, figure, unit=""):
    return Result(f"GPU host: {work}", bound, figure, unit, at_most=1)


def _searches(gpus, open_placement):
    from hotfield.cache.queries.cells import RECORD_ID
    from hotfield.cache.queries.filters import parse_filter
    from hotfield.cache.queries.ordering import SortKey, leading
    from hotfield.cache.queries.search import Search

    def find(store, placement, filter_):
        search = Search(store.snapshot, placement)
        return search, search.candidates(parse_filter(bson.encode(filter_)).clause).sure

    one, placement = open_placement("cuda:0"), open_placement("cuda")
    cases = [(gpus.stored_texts(on, 20_000, size)[0], on, []) for on, size in ((one, 3000), (one, 30), (placement, 30))]
    for _ in range(500):
        for store, on, times in cases:
            filter_ = {"s": bson.Regex("".join(random.choices(ascii_lowercase, k=6)))}
            with stand_in.skipping_kernels():
                times.append(timed(functools.partial(find, store, on, filter_))[0])
    few, many, _ = (len(store.snapshot.columns[b"s"].text.buckets) for store, _, _ in cases)
    medians = [statistics.median(times) for _, _, times in cases]
    yield Result(f"GPU host: the time of a search of {many:,} buckets, against {few:,}", *medians[:2], at_most=1.5)
    yield Result("GPU host: the time of a search on two GPUs, against one", *medians[1:], at_most=2)

    store, _ = gpus.stored_texts(placement, 400_000, 600)
    for name, words in (("a rare word", ["qzxj", "abcd"]), ("the count of a common letter", "ab")):
        for word in words:
            counts = stand_in.counted(functools.partial(find, store, placement, {"s": bson.Regex(word)}))[0]
        yield _bounded(f"{name}, launches on each GPU", 3, max(one.launches for one in counts))
        yield _bounded(f"{name}, synchronizations", 2, max(one.synchronizations for one in counts))
        yield _bounded(f"{name}, allocations, against one", 1, sum(one.allocations for one in counts))
    filter_ = {"s": bson.Regex("a"), "$nor": [{"s": bson.Regex("z")}], "n": {"$gte": 1000}}
    counts, (search, rows) = stand_in.counted(lambda: find(store, placement, filter_))
    listed = 4 * len(rows)
    yield _bounded("three clauses, bytes back against their rows", listed, sum(one.bytes_out for one in counts), "B")
    counts, _ = stand_in.counted(lambda: leading(search, rows, [SortKey(b"n", 1), SortKey(RECORD_ID, 1)], 10, True))
    yield _bounded("a sorted page of those, bytes back", listed, sum(one.bytes_out for one in counts), "B")


def _rounds(gpus, placement):
    from hotfield.kernels.cuda.walks import CudaDistances, CudaHops

    graph = gpus.random_graph(placement, 20_000, 200_000)
    for name, walk, weighted in (("BFS", CudaHops, False), ("SSSP", CudaDistances, True)):
        gpus.traverse(graph, weighted)
        rounds = gpus.counted_calls(walk, "advance", functools.partial(gpus.traverse, graph, weighted))
        yield _bounded(f"{name}, launches in a round", 1, max(one.launches for one in rounds))
        yield _bounded(f"{name}, allocations in a round, against one", 1, max(one.allocations for one in rounds))
        yield _bounded(f"{name}, bytes in a round", 64, max(one.bytes_in + one.bytes_out for one in rounds), "B")


def _transactions(gpus, gpu):
    from harness import scans
    from hotfield.kernels.regex.compiler import compile_pattern

    (program,) = compile_pattern("qzxjvk", "").programs
    for count, length, is_signed in ((4096, 20, False), (4096, 128, False), (16, 32_768, False), (16_384, 128, True)):
        bucket = scans.bucket_of(gpus.letters(count, length), is_signed)
        scans.scan(gpu, [bucket], program)
        with stand_in.tracing():
            (counts, _), _ = stand_in.counted(functools.partial(scans.scan, gpu, [bucket], program))
        work = f"GPU host: bytes fetched for values of {length:,}{', n-gram filter' * is_signed}, against their own"
        yield Result(work, bucket.size, 32 * counts.sectors, "B", at_most=3)


def _results():
    stand_in.install()
    from harness import gpus
    from hotfield.cache.placement import Placement
    from hotfield.kernels.devices.select import open_devices

    gpus.send_everything(pytest.MonkeyPatch())
    yield from _searches(gpus, lambda names: Placement(open_devices(names)))
    yield from _rounds(gpus, placement := Placement(open_devices("cuda:0")))
    yield from _transactions(gpus, placement.devices[0])


if __name__ == "__main__":
    for result in _results():
        print(json.dumps(dataclasses.asdict(result)), flush=True)
