"""Filters and options either survive the rewrite, or the find is forwarded and ``explain`` says why."""

import pytest
from bson import Regex
from pymongo import CursorType
from pymongo.errors import OperationFailure
from pymongo.read_concern import ReadConcern

from harness.oracle import Pair, outcome

X = {"s": Regex("x")}


@pytest.fixture(scope="module")
def shop(direct, proxied):
    documents = [
        {
            "_id": 400 - n,
            "s": f"{'xyz'[n % 3]}{n}",
            "t": f"t{n % 7}",
            "k": n % 5,
            "a": ["p", f"x{n}", "x0"],
            "g": [1, 1],
        }
        | {"o": [{"k": "p", "v": 1}, {"k": f"x{n}", "v": 2}]}
        for n in range(400)
    ]
    both = Pair(direct, proxied)
    both.direct.create_index([("g", "2d")])
    both.direct.create_index([("t", "text")])
    yield both.load(documents, "s", "t", "a", "o.k")
    both.discard()


@pytest.mark.parametrize(
    "options",
    [
        {"sort": [("s", -1)]},
        {"sort": [("k", 1), ("_id", 1)], "skip": 5, "limit": 7},
        {"sort": [("_id", -1)], "limit": -3, "show_record_id": True},
        {"sort": [("_id", 1)], "batch_size": 10, "projection": {"s": 1, "_id": 0}},
        {"sort": [("_id", 1)], "projection": {"a": {"$slice": 1}, "o": {"$elemMatch": {"v": 2}}}},
        {"sort": [("_id", 1)], "max_time_ms": 10_000, "comment": "hello", "allow_disk_use": True, "collation": {}},
    ],
    ids=repr,
)
def test_options_that_are_served(shop, options):
    assert shop.same(X, served=True, ordered=True, **options)


@pytest.mark.parametrize(
    ("filter_", "projection"),
    [
        ({"a": Regex("x1")}, {"a.$": 1}),
        ({"a": {"$in": ["x0", "x1"]}}, {"a.$": 1}),
        ({"o.k": Regex("x1"), "o.v": 1}, {"o.$": 1}),
        ({"a": "x5", "o.k": Regex("p")}, {"a.$": 1}),
        ({"$or": [{"a": "x1"}, {"a": "x2"}]}, {"a.$": 1}),
        ({"$or": [{"a": Regex("x1")}, {"t": "t1"}]}, {"a.$": 1}),
    ],
    ids=repr,
)
def test_positional_projection(shop, filter_, projection):
    assert shop.same(filter_, projection=projection)


@pytest.mark.parametrize(
    "filter_",
    [
        {**X, "k": 2},
        {"s": {"$ne": None}},
        {"s": Regex(".*")},
        {**X, "_id": {"$gt": 300}},
        {**X, "$expr": {"$eq": ["$k", 1]}},
        {**X, "t": "t3", "k": {"$gte": 1, "$ne": 3}, "missing": None, "$comment": "why"},
        {"$and": [X, {"a": Regex("7$")}, {"$nor": [{"k": 1}]}]},
        {"$or": [{"s": Regex("^X1", "i")}, {"t": "t2", "k": 0}]},
        {"$or": [{"s": "x3"}, {"$and": [{"a": "x7"}, {"$or": [{"k": 2}, {"t": "t0"}]}]}]},
    ],
    ids=repr,
)
def test_cached_clauses_combine_with_others(shop, filter_):
    assert shop.same(filter_, served=True)


@pytest.mark.parametrize(
    ("filter_", "options", "reason"),
    [
        (X, {"hint": {"$natural": -1}}, "option"),
        (X, {"hint": {"_id": 1}, "min": {"_id": 100}}, "option"),
        (X, {"projection": {"x": {"$meta": "indexKey"}}}, "option"),
        (X, {"returnKey": True}, "option"),
        (X, {"sort": {"$natural": -1}}, "option"),
        ({}, {}, "noCachedClause"),
        ({"k": 1}, {}, "noCachedClause"),
        ({"$or": [X, {"k": 1}]}, {}, "noCachedClause"),
        ({**X, "_id": 397}, {}, "indexed"),
        ({**X, "_id": {"$gt": 390}}, {}, "indexed"),
        ({**X, "$text": {"$search": "t3"}}, {}, "operator"),
        ({**X, "g": {"$near": [0, 0]}}, {}, "operator"),
        ({**X, "$expr": {"$eq": [{"$abs": "$k"}, 1]}}, {}, "operator"),
        ({**X, "$where": "this.k == 1"}, {}, "operator"),
        ({"s": Regex("(*CRLF)x")}, {}, "pattern"),
    ],
    ids=repr,
)
def test_forwarded_finds_are_untouched_and_explained(shop, filter_, options, reason):
    command = {"find": shop.name, "filter": filter_, "batchSize": 1000, **options}
    before = shop.status()["forwardedBy"].get(reason, 0)
    found, expected = (side.database.command(command)["cursor"] for side in (shop.proxied, shop.direct))
    assert found == expected
    assert found["firstBatch"]
    assert shop.status()["forwardedBy"][reason] == before + 1
    report = shop.report(filter_, **options)
    assert (report["served"], report["reason"]) == (False, reason)
    assert report["detail"]


@pytest.mark.parametrize(
    "options", [{"hint": "nope"}, {"projection": {"s": 1, "t": 0}}, {"sort": {"s": 7}}, {"max_time_ms": -1}], ids=repr
)
def test_bad_options_get_mongods_error(shop, options):
    assert isinstance(shop.same(X, served=False, **options), tuple)


@pytest.mark.parametrize(
    "option", [{"hint": False}, {"collation": False}, {"tailable": {}}, {"maxTimeMS": 1.5}], ids=repr
)
def test_wrongly_typed_options_get_mongods_error(shop, option):
    errors = []
    for side in (shop.proxied, shop.direct):
        with pytest.raises(OperationFailure) as failure:
            side.database.command("find", shop.name, filter=X, **option)
        errors.append(failure.value.details["errmsg"])
    assert errors[0] == errors[1]


def test_unsorted_results_come_in_id_order(shop):
    direct, proxied = ([document["_id"] for document in side.find(X)] for side in (shop.direct, shop.proxied))
    assert proxied == sorted(direct) != direct


def test_explain_shows_the_fetch_that_would_run(shop):
    explained = shop.explain({"s": Regex("^x3.$")})
    assert explained["hotfield"]["served"]
    assert explained["hotfield"]["candidates"] == explained["executionStats"]["totalDocsExamined"] == 4
    assert explained["hotfield"]["buckets"] >= 1
    assert shop.proxied.find(X).explain()["hotfield"]["served"]
    database = shop.proxied.database
    assert (
        database.command("explain", {"delete": shop.name, "deletes": [{"q": X, "limit": 1}]})["hotfield"]["reason"]
        == "notFind"
    )
    assert database.command("explain", {"find": "uncached"})["hotfield"]["reason"] == "noCache"


def test_read_concerns(shop):
    for level, served in [("local", 1), ("majority", 1), ("available", 1), ("linearizable", 0), ("snapshot", 0)]:
        before = shop.status()["served"]
        assert outcome(shop.proxied.with_options(read_concern=ReadConcern(level)), X) == outcome(shop.direct, X)
        assert shop.status()["served"] - before == served


def test_a_filter_that_matches_much_is_forwarded(pair):
    pair.load(({"s": "x"} for _ in range(1500)), "s")
    assert len(pair.same(X, served=False)) == 1500
    assert pair.report(X)["reason"] == "tooManyCandidates"


def test_ids_too_large_for_one_command_are_fetched_in_parts(pair):
    pair.load(({"_id": f"{n}{'-' * 500_000}", "s": "x"} for n in range(40)), "s")
    assert len(pair.same(X, served=True, projection={"_id": 0})) == 40
    assert len(pair.same(X, served=False, projection={"_id": 0}, skip=1)) == 39


def test_a_long_in_list(pair):
    pair.load(({"n": n} for n in range(3000)), "n")
    assert len(pair.same({"n": {"$in": list(range(2900, 40_000))}}, served=True)) == 100


def test_capped_collections_keep_their_order_and_can_be_tailed(pair):
    pair.direct.database.create_collection(pair.name, capped=True, size=100_000, max=3)
    pair.load([{"_id": n, "s": "x"} for n in (9, 3, 2, 1)], "s")
    assert len(pair.same(X, served=False, ordered=True)) == 3
    pair.same(X, served=True, ordered=True, sort=[("_id", 1)])
    tail = pair.proxied.find(X, cursor_type=CursorType.TAILABLE)
    assert [document["_id"] for document in tail] == [3, 2, 1]
    pair.proxied.insert_one({"_id": 4, "s": "x"})
    assert [document["_id"] for document in tail] == [4]


def test_indexes_are_noticed_as_they_come_and_go(pair):
    pair.load(({"s": f"x{n}", "k": n} for n in range(100)), "s")
    for keys in ([("k", 1), ("s", 1)], [("$**", 1)]):
        name = pair.proxied.create_index(keys)
        assert pair.report({**X, "k": 1})["reason"] == "indexed"
        pair.proxied.drop_index(name)
        pair.await_serving({**X, "k": 1})
