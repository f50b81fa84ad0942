"""What applications send: counts, pages, pipelines, ranges and arrays."""

import datetime
import math
import random
import threading
import time

import pytest
from bson import Decimal128, Int64, Regex
from hypothesis import given, settings
from hypothesis import strategies as st
from pymongo.errors import AutoReconnect, ExecutionTimeout

from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from hotfield.kernels.cpu import device, sharing

WORDS = ["red", "Shoe", "blue", "crème", "CREME", "ann", "hat", "drafts", "size", "wool", "tall", "old", "new", "box"]
BOTH_WORDS = {"name": Regex("(?=.*red)(?=.*shoe)", "i")}


@pytest.fixture(scope="module")
def shop(direct, proxied):
    rng = random.Random(0)
    documents = [
        {"name": " ".join(rng.sample(WORDS, 3)), "email": f"{rng.choice(['a.b', 'axb', 'Ann', 'bo'])}@example.test"}
        | {"price": n % 97, "kind": n % 5}
        for n in range(900)
    ]
    both = Pair(direct, proxied).load(documents, "name", "email", "price")
    yield both
    both.discard()


@pytest.mark.parametrize(
    ("filter_", "served"),
    [
        ({"$or": [{"name": Regex("^ann", "i")}, {"email": Regex("^ann", "i")}]}, True),
        ({"email": Regex(r"^A\.b@example\.test$", "i")}, True),
        ({"name": Regex(".*red.*shoe.*", "i")}, True),
        (BOTH_WORDS, True),
        ({"name": Regex("cr[eéèê]me", "i"), "price": {"$gt": 10, "$lte": 20.5}, "kind": {"$ne": 1}}, True),
        ({"name": {"$regex": "size ["}}, False),
        ({"name": Regex("^(?!drafts)")}, True),
        ({"name": {"$not": Regex("^drafts")}}, True),
    ],
    ids=repr,
)
def test_a_count_and_a_sorted_page(shop, filter_, served):
    assert shop.agree(lambda c: c.count_documents(filter_), served)
    assert shop.agree(lambda c: c.find(filter_).sort([("price", -1), ("_id", 1)]).skip(10).limit(10).to_list(), served)
    assert shop.agree(lambda c: c.distinct("kind", filter_), served)
    assert shop.agree(lambda c: c.database.command("count", c.name, query=filter_, skip=2, limit=50)["n"], served)


def test_mongod_examines_only_the_candidates_of_each_command(shop):
    matches, doubted = shop.direct.count_documents(BOTH_WORDS), {**BOTH_WORDS, "kind": {"$gte": 0}}
    shop.await_exact(BOTH_WORDS)
    assert shop.examined(lambda comment: shop.proxied.count_documents(BOTH_WORDS, comment=comment)) == 0
    assert shop.examined(lambda comment: shop.proxied.count_documents(doubted, comment=comment)) == matches
    assert shop.examined(lambda comment: shop.proxied.distinct("kind", BOTH_WORDS, comment=comment)) == matches
    explained = shop.proxied.database.command("explain", {"count": shop.name, "query": doubted})
    assert explained["hotfield"]["candidates"] == explained["executionStats"]["totalDocsExamined"] == matches


def test_pipelines(shop):
    match, by_id = {"$match": BOTH_WORDS}, {"$sort": {"_id": 1}}
    joined = {"$lookup": {"from": shop.name, "localField": "price", "foreignField": "_id", "as": "other"}}
    for stages, served in [
        ([match, {"$group": {"_id": "$kind", "total": {"$sum": "$price"}}}, by_id], True),
        ([{"$match": {"kind": 1}}, match, by_id, {"$skip": 1}, {"$limit": 3}, joined], True),
        ([match, {"$facet": {"total": [{"$count": "n"}], "page": [by_id, {"$limit": 5}]}}], True),
        ([match, by_id, {"$unionWith": shop.name}, {"$count": "n"}], True),
        ([match, {"$match": {"_id": {"$lt": 500}}}, by_id], True),
        ([{"$set": {"name": "red shoe"}}, match, {"$count": "n"}], False),
        ([match, {"$nonsense": 1}], False),
        ([match, {"$project": {"x": {"$divide": [1, {"$subtract": ["$kind", "$kind"]}]}}}], False),
    ]:
        assert shop.agree(lambda c, stages=stages: c.aggregate(stages, batchSize=4).to_list(), served)
    assert shop.agree(lambda c: c.estimated_document_count(), served=False) == 900


def test_indexes_that_would_change_a_rewritten_answer(pair):
    pair.direct.create_index([("_id", 1), ("s", 1), ("k", 1)])
    pair.direct.create_index("t")
    pair.load([{"s": "x", "k": 1, "t": "a"}, {"s": "x", "t": "ab"}], "s")
    assert pair.agree(lambda c: c.distinct("k", {"s": "x"}), served=False) == [1]
    stages = [{"$match": {"s": "x"}}, {"$addFields": {"z": 1}}, {"$match": {"$expr": True, "t": Regex("^ab{0,1}")}}]
    assert len(pair.agree(lambda c: c.aggregate(stages).to_list(), served=False)) == 1


def test_a_covering_index_does_not_turn_missing_into_null(pair):
    pair.direct.create_index([("s", 1), ("k", 1)])
    pair.load([{"s": "x"}], "s")
    read = {"filter": {"s": Regex("x")}, "projection": {"k": 1, "_id": 0}}
    assert pair.direct.find_one(**read) == {"k": None}
    assert pair.proxied.find_one(**read) == pair.direct.find_one(**read, hint="_id_") == {}


DAY = datetime.datetime(2026, 1, 1)
_NUMBERS = [-1, 0, -0.0, 1, 1.5, Int64(2**53), Int64(2**53 + 1), float(2**53), Int64(-(2**60) - 1), Decimal128("1.25")]
_scalars = st.sampled_from([*_NUMBERS, math.nan, math.inf, -math.inf, DAY, DAY.replace(1960), "x", "y", None, True])
_values = st.recursive(
    _scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["b", "0"]), inner),
    max_leaves=5,
)
_operands = _scalars | st.just(Regex("x"))
_bounds = st.dictionaries(st.sampled_from(["$gt", "$gte", "$lt", "$lte", "$ne"]), _scalars, min_size=1, max_size=2)
_conditions = st.recursive(
    _bounds | st.dictionaries(st.sampled_from(["$in", "$nin", "$all"]), st.lists(_operands, max_size=2), min_size=1),
    lambda inner: (
        st.fixed_dictionaries(
            {"$elemMatch": inner | st.dictionaries(st.sampled_from(["b", "0", "b.b"]), inner | _operands, min_size=1)}
        )
        | st.fixed_dictionaries({"$not": inner})
    ),
    max_leaves=3,
)
_filters = st.recursive(
    st.dictionaries(st.sampled_from(["a", "a.b", "one"]), _conditions | _operands, min_size=1, max_size=2),
    lambda inner: st.dictionaries(
        st.sampled_from(["$and", "$or", "$nor"]), st.lists(inner, min_size=1, max_size=2), min_size=1, max_size=1
    ),
    max_leaves=3,
)


def test_random_operators_over_random_values(pair):
    documents = []

    @settings(max_examples=400)
    @given(_values, st.lists(_values, max_size=3), _scalars)
    def collect(value, array, scalar):
        documents.extend([{"a": value, "one": scalar}, {"a": array}])

    collect()
    pair.load(documents, "a", "a.b", "a.0", "a.b.b", "one")

    @settings(max_examples=450)
    @given(_filters)
    def check(filter_):
        pair.same(filter_, projection={"_id": 1})
        pair.agree(lambda c: c.count_documents(filter_), served=None)

    check()
    assert pair.status()["served"] > 300


def test_two_wide_bounds_make_one_narrow_range(pair):
    pair.load(({"at": DAY + datetime.timedelta(minutes=n)} for n in range(12_000)), "at")
    window = {"at": {"$gte": DAY + datetime.timedelta(minutes=6000), "$lt": DAY + datetime.timedelta(minutes=6010)}}
    assert len(pair.same(window, served=True)) == 10
    assert pair.report(window)["buckets"] <= 2


def test_the_ngram_filter_follows_writes_and_can_be_turned_off(mongod, direct):
    with ThreadedProxy(mongod.uri) as proxy, proxy.client() as client:
        pair = Pair(direct, client).load(({"s": f"request {n * 7919:x} served in {n} ms"} for n in range(3000)), "s")
        pair.proxied.update_many(
            {"_id": {"$mod": [2, 0]}}, [{"$set": {"s": {"$concat": ["$s", " RETRY", {"$toString": "$_id"}]}}}]
        )
        assert pair.ids({"s": Regex("retry123", "i")}) == [1230, 1232, 1234, 1236, 1238]
        status = pair.status()
        assert 0 < status["ngramBytes"] <= 0.6 * (status["bytes"] - status["ngramBytes"])
        assert pair.cache("s", ngrams=False)["ngramBytes"] == 0
        assert pair.ids({"s": Regex("retry123", "i")}) == [1230, 1232, 1234, 1236, 1238]
        with ThreadedProxy(mongod.uri) as restarted, restarted.client() as later:
            assert later.test.command("cacheCreate", pair.name, fields=["s"])["ngrams"] is False
        pair.discard()


@pytest.fixture
def slow_scans(pair, monkeypatch):
    """Makes each regex scan of a bucket take 20 ms, and counts them."""
    pair.load(({"s": f"{n} " + "x" * 500} for n in range(12_000)), "s", ngrams=False)
    calls, real = [], sharing.scan_regex
    monkeypatch.setattr(sharing, "scan_regex", lambda *arguments: calls.append(time.sleep(0.02)) or real(*arguments))
    return calls


@pytest.mark.parametrize("how", ["maxTimeMS", "disconnect"])
def test_a_scan_that_is_no_longer_wanted_stops(pair, proxy, slow_scans, how):
    options = {"socketTimeoutMS": 150} if how == "disconnect" else {}
    with proxy.client(**options) as client, pytest.raises((ExecutionTimeout, AutoReconnect)):
        client.test[pair.name].find({"s": Regex("absent")}, max_time_ms=None if options else 150).to_list()
    time.sleep(0.3)
    stopped_at = len(slow_scans)
    time.sleep(0.3)
    assert len(slow_scans) == stopped_at < pair.status()["buckets"] / 2


def test_a_heavy_scan_does_not_hold_up_a_lighter_one(pair, slow_scans, monkeypatch):
    monkeypatch.setattr(device, "_SMALLEST_SLICE", 10_000)  # So that the lighter one needs the same threads.
    heavy = threading.Thread(target=lambda: pair.proxied.find({"s": Regex("absent")}).to_list())
    heavy.start()
    eventually(lambda: slow_scans)
    assert len(pair.proxied.find({"s": Regex("^777 ")}).to_list()) == 1
    assert len(slow_scans) < pair.status()["buckets"] / 2
    heavy.join()
