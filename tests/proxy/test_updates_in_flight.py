"""A read waits for an update by a filter only if that could change its answer. The stream is stalled throughout."""

import pytest
from bson import Regex

from harness.mongod import stalled_stream
from harness.writes import fast
from hotfield.proxy.feeds import freshness

RED = {"s": Regex("red")}
SOME = {"k": {"$lt": 6}}


@pytest.fixture
def pair(pair, direct, monkeypatch):
    documents = (
        {"k": n, "s": "red" if n % 3 else "blue", "t": "ab"[n % 2], "o": {"s": "old"}, "spare": "red"}
        for n in range(40)
    )
    pair.load(documents, "s", "t", "o.s").await_exact(RED)
    monkeypatch.setattr(freshness, "CATCH_UP_SECONDS", 0.05)
    with stalled_stream(direct):
        yield pair


def find(filter_, *arguments, **options):
    return lambda collection: collection.find(filter_, *arguments, **options).to_list()


def count(filter_):
    return lambda collection: collection.count_documents(filter_)


def pipeline(*stages):
    return lambda collection: collection.aggregate([{"$match": RED}, *stages]).to_list()


BY_T = pipeline({"$group": {"_id": "$t", "n": {"$sum": 1}}}, {"$sort": {"_id": 1}})
CASES = {
    "another text": ({"$set": {"s": "green"}}, find(RED), True),
    "another text, counted": ({"$set": {"s": "green"}}, count(RED), True),
    "another text, covered": ({"$set": {"s": "green"}}, find(RED, {"s": 1}), True),
    "another text, in a page": ({"$set": {"s": "green"}}, find(RED, sort=[("_id", 1)], limit=4), True),
    "another value": ({"$set": {"t": "c"}}, count({"t": "a", **RED}), True),
    "another field": ({"$unset": {"t": 1}}, count(RED), True),
    "a field that is projected": ({"$set": {"t": "c"}}, find(RED, {"t": 1}), True),
    "a field that is grouped": ({"$set": {"t": "c"}}, BY_T, True),
    "a nested field": ({"$set": {"o.s": "new"}}, count({"o.s": Regex("old")}), True),
    "a match": ({"$set": {"s": "dark red"}}, find(RED), False),
    "a match in another case": ({"$set": {"s": "RED"}}, find({"s": Regex("red", "i")}), False),
    "a match of one branch": ({"$set": {"t": "c"}}, count({"$or": [RED, {"t": "c"}]}), False),
    "a value under a collation": (
        {"$set": {"t": "A"}},
        find({"t": "a"}, collation={"locale": "en", "strength": 2}),
        False,
    ),
    "a negation": ({"$set": {"s": "green"}}, count({"s": {"$not": Regex("red")}}), False),
    "an array": ({"$set": {"s": ["red"]}}, count(RED), False),
    "a parent": ({"$set": {"o": {"s": "red"}}}, count({"o.s": Regex("red")}), False),
    "a rename": ({"$rename": {"spare": "s"}}, count(RED), False),
    "the greater text": ({"$max": {"s": "red"}}, count(RED), False),
    "a missing field": ({"$unset": {"s": 1}}, count({"s": None}), False),
    "a pipeline": ([{"$set": {"s": "$spare"}}], count(RED), False),
    "a sort key": ({"$set": {"t": "z"}}, find(RED, sort=[("t", -1), ("_id", 1)], limit=3), False),
    "a facet": ({"$set": {"t": "z"}}, pipeline({"$facet": {"n": [{"$match": {"t": "z"}}, {"$count": "n"}]}}), False),
}


@pytest.mark.parametrize("case", CASES)
def test_a_read_after_an_update(pair, case):
    update, read, is_served = CASES[case]
    assert fast(pair.proxied).update_many(SOME, update).modified_count
    assert pair.agree(read, served=is_served)


def test_an_upsert_is_waited_for(pair):
    fast(pair.proxied).update_one({"k": 99, "s": "red"}, {"$set": {"t": "c"}}, upsert=True)
    assert pair.agree(count(RED), served=False) == 27


def test_a_small_collection_stays_served(pair, monkeypatch):
    monkeypatch.setattr(freshness, "QUICK_SCAN_DOCUMENTS", 1000)
    fast(pair.proxied).find_one_and_update({"k": 1}, {"$set": {"s": "green"}})
    assert pair.agree(count(RED)) == 25
    assert pair.agree(count({"s": "green"}), served=False) == 1


def test_too_many_updates_raise_a_barrier(pair):
    for n in range(8):
        fast(pair.proxied).update_one({"k": n}, {"$set": {"s": str(n) * 10_000}})
    assert pair.agree(count(RED), served=False) == 21
