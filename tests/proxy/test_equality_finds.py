"""Equality, paths and _ids give mongod's documents through the proxy."""

import datetime
import math
import uuid

import pytest
from bson import Binary, Code, DatetimeMS, DBRef, Decimal128, Int64, MaxKey, MinKey, ObjectId, Regex, Timestamp
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.oracle import UNDEFINED, outcome, raw, raw_string, symbol

NUMBERS = [
    *[1, Int64(1), 1.0, 0, -0.0, -1, -(2**31), math.nan, 0.1, 0.5, math.inf, -math.inf, 5e-324, 1000],
    *[Int64(2**53), Int64(2**53 + 1), float(2**53), Int64(2**63 - 1), float(2**63), Int64(-(2**63)), -float(2**63)],
    *map(Decimal128, ["1.00", "-0", "NaN", "0.1", "0.5", str(2**53 + 1), "Infinity", "1E+400", "1E-400", "-1E+3"]),
    Decimal128("0.1000000000000000055511151231257827"),
]
OTHER_SCALARS = [
    *["", "1", "a", "a\0b", "é", "e\u0301", True, False, ObjectId("1" * 24), ObjectId("f" * 24), b"", b"a", b"\xff"],
    *[Binary(b"a", 128), Binary.from_uuid(uuid.UUID(int=1)), datetime.datetime(1970, 1, 1, 0, 0, 1), DatetimeMS(-5)],
]
UNCACHED = [None, [], [1, 2], [[1, 2], 3], [None], {}, {"x": 1, "y": 2}, {"y": 2, "x": 1}, Timestamp(1, 0), Code("a")]


def test_every_scalar_against_every_other(pair):
    odd = [raw(("_id", 500), ("v", symbol("a"))), raw(("_id", 501), ("v", UNDEFINED)), {"other": 1}]
    pair.load([*({"v": value} for value in NUMBERS + OTHER_SCALARS + UNCACHED), *odd], "v")
    for value in NUMBERS + OTHER_SCALARS:
        assert pair.same({"v": value}, served=True)
        pair.same({"v": {"$eq": value}}, served=True)
    assert len(pair.same(raw(("v", symbol("a"))), served=True)) == 2
    pair.same({"v": {"$in": NUMBERS[::2] + OTHER_SCALARS[::2]}}, served=True)
    for value in UNCACHED:
        is_served = value is None or value == []
        assert pair.same({"v": value}, served=is_served)
        pair.same({"v": {"$in": [1, value]}}, served=is_served)
    assert pair.same(raw(("v", UNDEFINED)))[0] == 2


def test_mongod_examines_only_the_equal_documents(pair):
    pair.load(({"n": n % 1000, "s": str(n)} for n in range(5000)), "n", "s")
    assert pair.examined(lambda comment: list(pair.proxied.find({"n": 7.0}, comment=comment))) == 5
    assert pair.examined(lambda comment: list(pair.proxied.find({"s": {"$in": ["1", "2", "x"]}}, comment=comment))) == 2
    assert pair.report({"s": "2500"})["buckets"] <= 2 < pair.status()["buckets"]


SHAPES = [
    *["x", ["x"], [["x"]], [[["x"]]], ["y", "x"], [["y"], ["x"]], {"b": "x"}, [{"b": "x"}], [{"b": ["x"]}]],
    *[[[{"b": "x"}]], [{"b": [["x"]]}], {"0": "x"}, [{"0": "x"}], {"00": "x"}, [{"b": "y"}, {"b": "x"}]],
    *[
        [1, {"b": "x"}],
        {"b": {"c": "x"}},
        [{"b": [{"c": ["x"]}]}],
        [{"0": {"b": "x"}}],
        [{"b": 1}] * 200 + [{"b": "x"}],
    ],
]
PATHS = ["a", "a.b", "a.0", "a.1", "a.00", "a.0.0", "a.0.b", "a.1.b", "a.b.0", "a.b.c", "a.-1", "0"]


@pytest.mark.parametrize("together", [True, False])
def test_paths_through_arrays(pair, together):
    """Alone, a path is loaded through a narrower projection than it is beside its parent."""
    duplicates = [
        raw(("_id", 100), ("a", "x"), ("a", "y")),
        raw(("_id", 101), ("a", "y"), ("a", "x")),
        raw(("_id", 102), ("a", raw(("b", "x"), ("b", "y")))),
        raw(("_id", 103), ("a", {"c": 1}), ("a", {"b": "x"})),
        raw(("_id", 104), ("a", {"b": "x"}), ("a", {"b": "y"})),
        raw(("x", 1), ("a", [raw(("b", "x"), ("b", 1))]), ("_id", 105)),
    ]
    pair.load([*({"a": shape} for shape in SHAPES), {"a.b": "x"}, {"0": "x"}, *duplicates], *PATHS)
    for path in PATHS:
        if not together:
            pair.proxied.database.command("cacheDrop", pair.name)
            pair.cache(path)
        for condition in ("x", "y", Regex("x")):
            pair.same({path: condition}, served=True)
    pair.same({"a.": Regex("x")}, served=False)
    pair.same(raw(("0", "x"), ("0", "y")), served=True)


def test_a_repeated_name_hides_no_other_field(pair):
    repeated = [("a", "x"), ("a", "y"), ("a", "z"), ("b", "new")]
    pair.load([raw(("_id", 1), *repeated)], "a", "b")
    pair.proxied.insert_many([raw(("_id", n), *repeated) for n in range(2, 300)])
    assert len(pair.same({"b": "new"}, served=True)) == 299


_nested = st.recursive(
    st.sampled_from(["x", "y", 1, None]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["a", "b", "0", "1"]), inner, max_size=3)
    ),
    max_leaves=8,
)


def test_random_nesting(pair):
    paths = ["a.b", "a.0", "a.b.a", "a.0.b", "a.1.0", "a.b.1", "a.0.0.0", "b.a.b"]
    pair.load([{}], *paths)

    @settings(max_examples=40)
    @given(st.lists(st.fixed_dictionaries({"a": _nested, "b": _nested}), min_size=20, max_size=20))
    def check(documents):
        pair.proxied.insert_many([dict(document) for document in documents])

    check()
    pair.proxied.update_many({}, [{"$set": {"seen": 1}}])  # So that no _id is a candidate only by being pending.
    assert sum(len(pair.same({path: value}, served=True)) for path in paths for value in ("x", 1)) > 50


IDS = [
    *[
        {"b": 1, "a": 2},
        {"a": 2, "b": 1},
        {"k": [1]},
        {"k": Regex("x")},
        {"a.b": 1},
        {},
        DBRef("c", 1),
        "s",
        "",
        2.5,
        7,
    ],
    *[Int64(2**53 + 1), float(2**53), None, True, math.nan, b"a", datetime.datetime(2020, 1, 1), DatetimeMS(2**60)],
    *[MinKey(), MaxKey(), Decimal128("8.0"), ObjectId(), Timestamp(1, 1), Code("f"), Code("f", {"a": 1}), "é" * 5000],
    *[symbol("t"), raw_string(b"\xff\0")],
]


def test_every_id_type_is_loaded_followed_and_deleted(pair):
    pair.load((raw(("_id", id_), ("s", f"loaded {n}")) for n, id_ in enumerate(IDS)), "s")
    assert len(pair.same({"s": Regex("loaded")}, served=True)) == len(IDS)
    pair.proxied.update_many({}, [{"$set": {"s": {"$concat": ["changed ", "$s"]}}}])
    for n in range(len(IDS)):
        assert len(pair.same({"s": f"changed loaded {n}"}, served=True)) == 1
    assert pair.report({"s": Regex("^loaded")})["candidates"] == 0
    pair.proxied.delete_many({})
    pair.proxied.insert_many([{"_id": n, "s": "new"} for n in range(300, 600)])
    assert pair.report({"s": Regex("loaded")})["candidates"] == 0
    assert pair.status()["documents"] == 300


def test_the_id_itself_can_be_cached(pair):
    pair.load([{"_id": "alpha"}, {"_id": "beta"}, {"_id": {"k": "gamma"}}], "_id", "_id.k")
    assert pair.ids({"_id": Regex("ta$")}) == ["beta"]
    assert len(pair.same({"_id.k": "gamma"}, served=True)) == 1
    pair.same({"_id": "alpha"}, served=False)


def test_a_default_collation_changes_equality_but_not_regexes(pair):
    pair.direct.database.create_collection(pair.name, collation={"locale": "en", "strength": 1})
    values = ["cafe", "CAFE", "café", ["CAFE"], {"k": "CAFE"}, "ca\0fe", 5]
    pair.load(({"_id": f"id{n}", "s": value} for n, value in enumerate(values)), "s")
    for condition in ["cafe", {"$in": ["cafe"]}, {"$in": [Regex("^CAFE"), "cafe"]}]:
        assert len(pair.same({"s": condition}, served=True)) == 5
    for condition in [Regex("^cafe"), Regex("^cafe", "i"), 5]:
        pair.same({"s": condition}, served=True)
    pair.proxied.update_one({"_id": "ID0"}, {"$set": {"s": "tea"}})
    assert pair.ids({"s": Regex("tea")}) == ["id0"]
    assert outcome(pair.proxied, {"s": "CAFE"}, collation={"locale": "simple"}) == outcome(
        pair.direct, {"s": "CAFE"}, collation={"locale": "simple"}
    )
