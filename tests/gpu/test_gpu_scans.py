import gc
import random

import bson
import numpy as np
import pytest

from harness import gpus, scans
from harness.public_data import pcre_cases
from hotfield.cache.placement import Placement
from hotfield.cache.queries.cells import RECORD_ID
from hotfield.cache.queries.filters import parse_filter
from hotfield.cache.queries.groups import Spread, count_by
from hotfield.cache.queries.ordering import SortKey, leading
from hotfield.cache.queries.search import Search
from hotfield.cache.scans import scan as scan_placed
from hotfield.kernels.buckets import Bucket, Values
from hotfield.kernels.cuda import scan, streams
from hotfield.kernels.regex.compiler import compile_pattern
from hotfield.kernels.rowsets import RowSet


def program_of(pattern, options=""):
    return compile_pattern(pattern, options).programs[0]


@pytest.mark.parametrize("check", scans.CHECKS)
def test_shared_cases(new_gpu, check, monkeypatch):
    monkeypatch.setattr(streams, "STAGE_BYTES", 2048)  # So that transfers take several turns of the stages.
    check(new_gpu(), scale=20)


@pytest.mark.parametrize("check", [scans.check_every_alignment, scans.check_random_text, scans.check_limit])
def test_shared_cases_with_the_table_in_global_memory(gpu, check, monkeypatch):
    monkeypatch.setattr(scan, "MAX_SHARED_CELLS", 0)
    check(gpu, scale=5)


def test_pcre_cases_are_never_missed(gpu):
    assert scans.check_pcre_cases(gpu, pcre_cases()) > 650


@pytest.mark.parametrize("pattern", ["abcab", "abca.*cbac", "^(..)*$", "^[ab]*c.*cc$", "cccc$", "^b", "a[abc]{9}ccccc"])
def test_a_warp_shares_a_long_value(gpu, pattern):
    """Some of these never forget their state, so that every lane's first guess is wrong."""
    rng, program = random.Random(1), program_of(pattern)
    sizes = [*range(250, 300, 7), *range(1000, 1060, 5), 2048, 5001]
    values = ["".join(rng.choices("abc", [5, 5, 1], k=size)).encode() + b"c" * (size % 5) for size in sizes]
    for first in range(0, len(values), 4):
        some = values[first : first + 4]
        expected = {row for row, value in enumerate(some) if scans.plain_run(program, value)}
        assert scans.scan(gpu, [scans.bucket_of(some)], program) == expected


def test_more_matches_than_ever_before_are_all_listed(gpu):
    assert scans.scan(gpu, [scans.bucket_of([b"a"] * 70_000)], program_of("a")) == set(range(70_000))


def test_a_resident_bucket_receives_only_what_was_appended(gpu, driver):
    values = Values.pack([b"value %03d" % n for n in range(101)])
    for spare in (0, 1):  # With and without the arrays having to grow.
        gpu.buckets.updated(bucket := Bucket.empty().appended(values, np.arange(100), spare))
        longer = bucket.appended(values, np.array([100]), spare)
        for one, size in ((bucket, 0), (longer, len(b"value 100\xff") + 4 + 4)):
            assert driver.counted(lambda one=one: gpu.buckets.updated(one))[0][0].bytes_in == size
        assert scans.scan(gpu, [longer], program_of("100")) == {100}


def test_a_dropped_bucket_leaves_the_gpu(gpu):
    bucket = scans.bucket_of([b"a"])
    scans.scan(gpu, [bucket], program_of("a"))
    assert len(gpu.buckets.copies) == 1
    del bucket
    gc.collect()
    assert len(gpu.buckets.copies) == 0


def test_buckets_that_do_not_fit_are_scanned_on_the_host_in_the_same_query(gpu):
    values, program = Values.pack([b"%d" % n for n in range(400)]), program_of("^39")
    buckets = [Bucket.empty().appended(values, np.arange(n, 40, 4), 0) for n in range(4)]
    gpu.capacity = sum(sorted(bucket.nbytes for bucket in buckets)[-2:])
    placement = Placement([gpu])
    placement.load(buckets)
    assert [(usage.name, usage.buckets) for usage in placement.usage(buckets)] == [("cuda:0", 2), ("host", 2)]
    assert set(scan_placed(placement, buckets, program, 100).listed) == {39}

    resident_bucket = placement.shares(buckets)[gpu][0]
    buckets[buckets.index(resident_bucket)] = resident_bucket.appended(values, np.arange(40, 400), 0)
    placement.load(buckets)
    assert set(scan_placed(placement, buckets, program, 100).listed) == {39, *range(390, 400)}
    assert placement.usage(buckets)[0].buckets == 1


def test_a_job_stays_on_the_host_if_that_is_sooner_by_the_measured_overhead(gpu, driver, monkeypatch):
    monkeypatch.setattr("hotfield.cache.scans.SMALL_JOB_BYTES", 1000)
    placement, bucket = Placement([gpu]), scans.bucket_of([b"a" * 1999])
    for gpu.overhead, launches in ((3, 0), (1, 1)):
        counts, hits = driver.counted(lambda: scan_placed(placement, [bucket], program_of("a"), 10))
        assert (counts[0].launches, hits.listed.tolist()) == (launches, [0])


def test_sets_on_gpus_combine_as_sets_do(two_gpus, monkeypatch):
    gpus.keep_small_sets(monkeypatch)
    rng, size, values = random.Random(2), 3001, gpus.letters(3001, 6)
    everything, made = RowSet(np.ones(size, np.bool_)), []
    for letter, device in zip("abcd", two_gpus * 2, strict=True):
        marks = device.select([scans.bucket_of(values)], program_of(letter), size, size).result()
        expected = {row for row, value in enumerate(values) if letter.encode() in value}
        made.append((marks.united([], np.zeros(0, np.uint32), everything), expected))
    for count in (0, 3, 40, 2000):
        rows = rng.sample(range(size), count)
        made.append((RowSet.of(np.array(rows, np.uint32), size), set(rows)))
    for _ in range(150):
        operation = rng.choice([lambda a, b: a & b, lambda a, b: a | b, lambda a, b: a - b])
        rows, expected = map(operation, rng.choice(made), rng.choice(made))
        asked = np.array(rng.sample(range(size), 20), np.uint32)
        assert len(rows) == len(expected) and set(rows.sampled(5).tolist()) <= expected
        assert rows.holds(asked).tolist() == [row in expected for row in asked.tolist()]
        assert rows.rows.tolist() == sorted(expected) == np.flatnonzero(rows.flags(size)).tolist()
        made += [(rows, expected)] * bool(expected)


@pytest.mark.parametrize("bucket_values", [30_000, 200])
def test_a_warm_search_costs_the_same_however_many_buckets_it_has(two_gpus, driver, bucket_values):
    placement = Placement(two_gpus)
    store, documents = gpus.stored_texts(placement, 40_000, bucket_values)

    def find(word):
        clause = parse_filter(bson.encode({"s": bson.Regex(word)})).clause
        return len(Search(store.snapshot, placement).candidates(clause).sure)

    for words in (["qzxj", "abcd"], ["ab", "cd"], ["a", "b"]):
        find(words[0])
        counts, found = driver.counted(lambda words=words: find(words[1]))
        assert found == sum(words[1] in document["s"] for document in documents)
        for one in counts:
            assert (1 <= one.launches <= 3, one.synchronizations <= 2, one.allocations) == (True, True, 0), one
            assert one.bytes_out < 5000


def test_only_about_the_answer_comes_back(two_gpus, driver):
    placement, count = Placement(two_gpus), 150_000
    store, documents = gpus.stored_texts(placement, count, 10_000)
    filter_ = {"s": bson.Regex("a"), "$nor": [{"s": bson.Regex("z")}], "n": {"$gte": 1000}}
    wanted = [one for one in documents if "a" in one["s"] and "z" not in one["s"] and one["n"] >= 1000]
    search = Search(store.snapshot, placement)
    counts, rows = driver.counted(lambda: search.candidates(parse_filter(bson.encode(filter_)).clause).sure)
    assert len(rows) == len(wanted) > 30_000
    assert sum(one.bytes_out for one in counts) < 8000
    for keys, first in (([SortKey(b"n", -1)], lambda one: -one["n"]), ([], lambda one: one["_id"])):
        counts, page = driver.counted(lambda keys=keys: leading(search, rows, [*keys, SortKey(RECORD_ID, 1)], 10, True))
        assert page.rows[:10].tolist() == [one["_id"] for one in sorted(wanted, key=first)[:10]]
        assert sum(one.bytes_out for one in counts) < 16_000
    assert count_by(search, rows, [b"n"], Spread.NONE).counts.sum() == len(wanted)
    assert rows.is_distant


@pytest.mark.parametrize(("count", "length"), [(2048, 128), (8, 32_768)])
def test_text_is_fetched_about_once(gpu, driver, count, length):
    bucket = scans.bucket_of(gpus.letters(count, length), signed=False)
    gpu.buckets.updated(bucket)
    with driver.tracing():
        counts, _ = driver.counted(lambda: scans.scan(gpu, [bucket], program_of("qzxjvk")))
    assert 1 <= 32 * counts[0].sectors / bucket.size < 1.6
