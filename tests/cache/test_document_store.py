"""The store against a dict, with buckets so small that splits and compaction never stop."""

import contextlib
import random
from concurrent.futures import Future

import bson
import pytest
from bson import Int64, ObjectId, Regex

from hotfield.cache.documents.partition import HASH_BYTES, BucketLimits
from hotfield.cache.documents.store import DocumentStore
from hotfield.cache.forward import Forward, Reason
from hotfield.cache.placement import Placement
from hotfield.cache.queries.filters import parse_filter
from hotfield.cache.queries.search import Search
from hotfield.cache.rawbson.elements import elements_of
from hotfield.kernels.cpu.device import CpuDevice


@pytest.fixture
def placement():
    return Placement([CpuDevice(f"cpu:{n}", 1) for n in range(3)])


def batch(documents):
    return elements_of({"batch": list(documents)})[0].value


def typed(id_):
    return elements_of({"id": id_})[0].typed_value()


def loaded(placement, values, /, **limits):
    store = DocumentStore(["s"], placement, BucketLimits(**limits))
    documents = [{"_id": n, "s": value} for n, value in enumerate(values)]
    for start in range(0, len(documents), 500):
        store.put(batch(documents[start : start + 500]))
    store.finish_loading()
    store.publish()
    return store


def search(snapshot, placement, condition, limit=10**6):
    """The candidates' _ids, and how many buckets were read."""
    searcher = Search(snapshot, placement)
    found = searcher.candidates(parse_filter(bson.encode({"s": condition})).clause, limit=limit).possible
    return sorted(bson.decode(snapshot.rows.ids_of(found.rows).array()).values()), searcher.scanner.buckets_read


@pytest.mark.parametrize("seed", range(4))
def test_random_writes_leave_every_snapshot_right(placement, seed):
    rng = random.Random(seed)
    store, model, kept = loaded(placement, [], values=8), {}, []
    compaction, compactions = iter(()), 0

    def value():
        return rng.choice([rng.randrange(5), "".join(rng.choices("ab", k=rng.randrange(5)))])

    def check(snapshot, documents):
        assert snapshot.documents == len(documents)
        wanted, prefix = value(), "".join(rng.choices("ab", k=2))
        assert search(snapshot, placement, wanted)[0] == sorted(i for i, v in documents.items() if wanted in v)
        assert search(snapshot, placement, Regex(f"^{prefix}"))[0] == sorted(
            i for i, v in documents.items() if any(str(one).startswith(prefix) for one in v)
        )

    for step in range(400):
        ids = rng.sample(range(60), rng.randint(1, 6))
        written = {i: [value() for _ in range(rng.randrange(3))] for i in ids if rng.random() < 0.7}
        store.replace([typed(i) for i in ids], [batch({"_id": i, "s": v} for i, v in written.items())])
        check(store.snapshot, model)
        next(compaction, None)  # It must not publish the write.
        check(store.snapshot, model)
        store.publish()
        model = {i: v for i, v in model.items() if i not in ids} | written
        if not any([next(compaction, False) for _ in range(5)]) and store.needs_compaction():  # noqa: C419
            compaction, compactions = store.compaction(), compactions + 1
        check(store.snapshot, model)
        if step % 20 == 0:
            kept.append((store.snapshot, model))
    assert compactions > 10
    for snapshot, documents in kept:
        check(snapshot, documents)


def test_memory_stays_flat_under_updates(placement):
    store = loaded(placement, (f"value {n}" for n in range(5000)), values=512)
    start = store.snapshot.nbytes
    for round_ in range(200):
        ids = range(round_ % 10 * 500, round_ % 10 * 500 + 500)
        store.replace([typed(i) for i in ids], [batch({"_id": i, "s": f"{round_:03} {i}"} for i in ids)])
        store.publish()
        if store.needs_compaction():
            list(store.compaction())
        assert store.snapshot.nbytes < 1.5 * start


@pytest.mark.parametrize("start", ["", "https://example.test/", "\0" * 50, "é" * 30])
def test_equality_and_prefixes_read_few_buckets(placement, start):
    order = random.Random(0).sample(range(4000), 4000)
    store = loaded(placement, (f"{start}{n:04}" for n in order), values=64)
    assert max(bucket.count for bucket in store.snapshot.buckets()) <= 64
    for n in range(0, 4000, 97):
        found, buckets = search(store.snapshot, placement, f"{start}{n:04}")
        assert found == [order.index(n)]
        assert buckets <= 2
    found, buckets = search(store.snapshot, placement, {"$regex": "^" + start.replace("\0", r"\x00") + "123"})
    assert len(found) == 10
    assert buckets <= 2 or "." in start  # The dot ends the prefix.


@pytest.mark.parametrize("value", ["same", "", "x" * (HASH_BYTES + 10)])
def test_equal_values_split_too(placement, value):
    store = loaded(placement, [value] * 3000 + [value + "!", "other"], values=64)
    assert max(bucket.count for bucket in store.snapshot.buckets()) <= 64
    assert search(store.snapshot, placement, value)[0] == list(range(3000))
    assert search(store.snapshot, placement, value + "!")[0] == [3000]


def test_buckets_split_by_bytes(placement):
    store = loaded(placement, (f"{n}" * 500 for n in range(200)), bytes=10_000)
    assert max(bucket.size for bucket in store.snapshot.buckets()) <= 10_000


def test_buckets_are_spread_by_size(placement):
    store = loaded(placement, map(str, range(9000)), values=128)
    held = [sum(bucket.size for bucket in share) for share in placement.shares(store.snapshot.buckets()).values()]
    assert len(held) == 3
    assert max(held) < 1.1 * min(held)


def test_a_failed_device_hands_its_buckets_to_the_others(placement):
    store = loaded(placement, map(str, range(1000)), values=64)
    broken = Future()
    broken.set_exception(RuntimeError("fell off the bus"))
    placement.devices[1].scan = lambda *_: [broken]
    with pytest.raises(Forward) as forward:
        search(store.snapshot, placement, Regex("99"))
    assert forward.value.reason is Reason.FAULT
    assert len(search(store.snapshot, placement, Regex("99"))[0]) == 19
    assert [device.name for device in placement.devices] == ["cpu:0", "cpu:2"]


def test_too_many_candidates_are_never_returned_in_part(placement):
    store = loaded(placement, ["hit"] * 100)
    assert len(search(store.snapshot, placement, Regex("hit"), limit=100)[0]) == 100
    for limit in (30, 99):
        with contextlib.suppress(Forward):
            assert len(search(store.snapshot, placement, Regex("hit"), limit)[0]) == 100
    with pytest.raises(Forward):
        search(store.snapshot, placement, Regex("hit"), limit=1)


@pytest.mark.parametrize("condition", [Regex("(?=.*red)(?=.*hat)"), Regex("^(?!.*red shoe)"), {"$gt": 5, "$lt": 7}])
def test_a_limit_is_not_held_against_one_part_of_a_condition(placement, condition):
    store = loaded(placement, [*["red shoe", [1], [9]] * 100, "red hat", [6]])
    assert len(search(store.snapshot, placement, condition, limit=5)[0]) == 1


@pytest.mark.parametrize("length", [8, 128])
def test_memory_is_within_the_stated_bound(placement, length):
    rng, count = random.Random(0), 100_000
    store = DocumentStore(["s"], placement, BucketLimits(values=16_384))
    for _ in range(count // 5000):
        store.put(batch({"_id": ObjectId(), "s": rng.randbytes(length // 2).hex()} for _ in range(5000)))
    store.finish_loading()
    store.publish()
    assert store.snapshot.nbytes <= count * (1.3 * length + 48)


def test_integers_beyond_doubles_stay_apart(placement):
    numbers = [sign * (2**power + step) for sign in (1, -1) for power in (53, 54, 62) for step in range(-3, 4)]
    numbers += [2**63 - 1, -(2**63), -(2**63) + 1]
    store = loaded(placement, map(Int64, numbers))
    for row, number in enumerate(numbers):
        assert search(store.snapshot, placement, Int64(number))[0] == [row]
        assert search(store.snapshot, placement, float(number))[0] == [
            other for other, value in enumerate(numbers) if value == float(number)
        ]
