"""The key-value store against a dict, on devices with and without memory of their own."""

import random

import numpy as np
import pytest

from harness import keys
from harness.graphs import array
from harness.keys import StoredKeys
from hotfield.cache.keys import store
from hotfield.cache.placement import Placement
from hotfield.kernels.devices.select import open_devices
from hotfield.kernels.keys.packed import Keys
from hotfield.kernels.keys.table import Table
from hotfield.kernels.keys.tree import Tree


def placed(*capacities):
    devices = open_devices(f"cpu:{len(capacities)}")
    for device, capacity in zip(devices, capacities, strict=True):
        device.capacity = capacity
    return Placement(devices)


@pytest.mark.parametrize(
    ("seed", "capacities", "compares"),
    [(1, [None], []), (2, [None] * 3, []), (3, [10**9] * 3, [True] * 3), (4, [10**9, 2500, 10], [True, False])],
    ids=["one CPU", "three CPUs", "three with memory", "short of memory"],
)
def test_random_writes_equal_a_dict(seed, capacities, compares, monkeypatch):
    keys.make_everything_large(monkeypatch)
    placement = placed(*capacities)
    stored = keys.check_random_writes(placement, seed, size=200, steps=60)
    assert [part.tree.compares for part in stored.values.trees.parts] == compares
    assert len(placement.devices) == len(capacities)


def test_a_failed_device_gives_no_wrong_answer_and_its_keys_go_to_the_others(monkeypatch):
    keys.make_everything_large(monkeypatch)
    placement = placed(10**9, 10**9)
    stored = StoredKeys(placement, [{"_id": n, "k": n} for n in range(100)])
    placement.devices[0].workspace = lambda: 1 / 0
    for _ in range(2):
        stored.check(list(range(120)))
    stored.values.trees.cutting.result()
    stored.check(list(range(120)))
    assert [(part.device.name, len(part.tree.numbers)) for part in stored.values.trees.parts] == [("cpu:1", 100)]


def test_memory_stays_level_while_keys_and_values_are_replaced():
    stored = StoredKeys(placed(None), [{"_id": n, "k": n, "v": "x" * 100} for n in range(5000)])
    start = stored.store.nbytes
    for turn in range(1, 20):
        stored.write([{"_id": n, "k": n + 5000 * turn, "v": "y" * 100} for n in range(turn % 4, 5000, 4)])
        if stored.store.needs_compaction():
            list(stored.store.compaction())
        assert stored.store.nbytes < 1.6 * start
    stored.check(list(range(0, 100_000, 7)))


def test_a_tree_takes_at_most_16_bytes_a_key_beside_the_keys(cpu):
    rng = random.Random(0)
    for listed in ([rng.randbytes(32) for _ in range(5000)], [(1 << n).to_bytes(400, "big") for n in range(3200)]):
        known, numbers = Keys.of([b"", *listed]), np.arange(1, len(listed) + 1, dtype=np.uint32)
        for compares, each in ((False, 12), (True, 16 + len(listed[0]))):
            tree = Tree.of(known, numbers, compares)
            assert tree.nbytes <= each * len(listed) + 4
            assert (tree.guesses(Keys.of(listed), cpu.workspace()) == numbers).all()


def test_keys_with_one_hash_are_told_apart(cpu):
    listed = [n.to_bytes(9, "big") for n in range(400_000)]  # About 37 pairs share their 31 bits.
    table, numbers = Table.empty().with_keys(Keys.of(listed[:300_000]), 0)
    assert len(np.unique(table.slots >> 32)) < 300_000
    assert table.numbers(Keys.of(listed), cpu.workspace()).tolist() == numbers.tolist() + [0] * 100_000
    assert numbers.tolist() == list(range(1, 300_001))


def test_in_one_batch_each_request_has_its_own_answer():
    stored = StoredKeys(placed(None), [{"_id": 1, "k": "a"}, {"_id": 2, "k": "b"}, {"_id": 3, "k": "b"}], ["_id"])
    requests = [array(["a", "c"]), array(["b"]), array([]), array([1, None]), array(["a"])[:-3], array(["c", "a"])]
    first, duplicate, empty, null, malformed, last = stored.values.look_up(requests)
    assert (first, empty, last) == (array([{"_id": 1}, None]), array([]), array([None, {"_id": 1}]))
    assert (duplicate.key.string(), null.position, type(malformed)) == (b"b", 1, store.MalformedBson)
