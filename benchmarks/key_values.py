"""The key-value cache: ``kvGet`` against an index, and its kernels against a dict and each other."""

import functools
import random
import statistics

import numpy as np
from measure import Result, compare_calls, fill_with, timed

from harness.keys import WireKeys
from hotfield.kernels.cpu.device import CpuDevice
from hotfield.kernels.keys.packed import Keys
from hotfield.kernels.keys.table import Table
from hotfield.kernels.keys.tree import Tree

KEY_BYTES = 32
BATCH = 16_384


def keys_end_to_end(bench):
    rng, kv = random.Random(0), WireKeys(bench.pair())
    known = [rng.randbytes(KEY_BYTES) for _ in range(bench.options.documents // 2)]
    fill_with(kv.pair.direct, ({"k": key, "amount": rng.random(), "block": n // 2000} for n, key in enumerate(known)))
    kv.pair.direct.create_index("k", unique=True)
    kv.create(values=["amount", "block"])

    def find(asked):
        """It is spared putting its documents in the keys' order."""
        return kv.pair.direct.find(
            {"k": {"$in": asked}}, {"_id": 0, "amount": 1, "block": 1}, batch_size=len(asked) + 1
        ).to_list()

    for size in (1, 16, 256, 4096, BATCH, min(65_536, len(known))):
        asked = rng.sample(known, size)
        assert sorted(map(str, find(asked))) == sorted(map(str, kv.get(*asked)))
        calls = max(512 // size, 1)
        batches = [[rng.sample(known, size) for _ in range(3 * bench.options.runs * calls)] for _ in range(2)]
        times = compare_calls(
            lambda batches=batches: find(batches[0].pop()),
            lambda batches=batches: kv.command("kvGet", keys=batches[1].pop()),
            3 * bench.options.runs,
            calls,
        )
        work = f"kvGet of {size:,} among {len(known):,}, at {size / times[1] * 1000:,.0f} keys a second"
        yield Result(work, *times, at_least=5 if size == BATCH else None)
    kv.discard()


def keys_in_process(bench):
    """On one core, as the dict is. Each batch is new, and its keys are new objects, as a request's would be."""
    rng, count, space = random.Random(0), 5 * bench.options.documents, CpuDevice("cpu", 1).workspace()
    known = [rng.randbytes(KEY_BYTES) for _ in range(count)]
    by_key, (table, numbers) = (
        dict(zip(known, range(1, count + 1), strict=True)),
        Table.empty().with_keys(Keys.of(known), 0),
    )
    tree, sides = Tree.of(table.known, numbers, compares=True), ([], [], [])
    for _ in range(10 * bench.options.runs):
        asked = [bytes(bytearray(key)) for key in rng.sample(known, BATCH)]
        packed = Keys.of(asked)
        works = (
            lambda asked=asked: list(map(by_key.get, asked)),
            functools.partial(table.numbers, packed, space),
            functools.partial(tree.guesses, packed, space),
        )
        results = [timed(work) for work in works]
        assert all(np.array_equal(found, results[0][1]) for _, found in results)
        for side, (elapsed, _) in zip(sides, results, strict=True):
            side.append(elapsed * 1e6 / BATCH)
    by_dict, by_table, by_tree = map(statistics.median, sides)
    name = f"a key among {count:,}"
    yield Result(f"{name}: the hash table, against a dict", by_dict, by_table, "ns", at_least=3)
    yield Result(f"{name}: the radix tree, against a dict", by_dict, by_tree, "ns")
    yield Result(f"{name}: the hash table, against the radix tree", by_tree, by_table, "ns")
    yield Result(
        "the tree's bytes beside a key, against the bound", 16, (tree.nbytes - tree.data.nbytes) / count, "B", at_most=1
    )
