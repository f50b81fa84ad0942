"""``kvCreate``, ``kvGet`` and ``kvDrop``, with mongod as the oracle."""

import math
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from bson import Binary, Code, Decimal128, Int64, MinKey, Regex, Timestamp
from pymongo import DeleteOne, InsertOne, ReplaceOne

from harness import keys
from harness.keys import WireKeys, key_number, random_document, respelt
from harness.mongod import stalled_stream
from harness.oracle import RAW, Pair, raw, symbol
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.wire import WireClient
from harness.writes import fast
from hotfield.cache.keys import store
from hotfield.proxy.keys import commands


@pytest.fixture(scope="module")
def lone_proxy(standalone):
    with ThreadedProxy(standalone.uri) as proxy, proxy.client() as client, standalone.client() as direct:
        yield direct, client


@pytest.fixture
def lone_kv(lone_proxy):
    cache = WireKeys(Pair(*lone_proxy))
    yield cache
    cache.discard()


def agree(kv, asked, values=None):
    found = kv.get(*asked, codec_options=RAW)
    projection = values and {"_id": 0, **dict.fromkeys(values, 1)}
    expected = [kv.pair.direct.with_options(RAW).find_one({"k": key}, projection) for key in asked]
    assert [one is not None and bytes(one.raw) for one in found] == [
        one is not None and bytes(one.raw) for one in expected
    ]


@pytest.mark.parametrize(("which", "values"), [("kv", None), ("kv", ["u.n", "s"]), ("lone_kv", None)])
def test_random_writes_are_seen_at_once(request, which, values, monkeypatch):
    keys.make_everything_large(monkeypatch)
    kv, rng = request.getfixturevalue(which), random.Random(0)

    def document(id_):
        return random_document(rng, id_, key_number(id_ + 60 * rng.randrange(2)))

    kv.pair.cache("s", "u.n")
    collection = kv.create(map(document, range(0, 60, 2)), **({"values": values} if values else {})).pair.proxied
    writes = [
        lambda: collection.bulk_write([ReplaceOne({"_id": n}, document(n), True) for n in rng.sample(range(60), 15)]),
        lambda: fast(collection).bulk_write([DeleteOne({"_id": float(n)}) for n in rng.sample(range(60), 4)]),
        lambda: collection.update_many({"x": {"$mod": [3, rng.randrange(3)]}}, {"$inc": {"other": 1}}),
        lambda: collection.update_many({"x": {"$lt": rng.randrange(60)}}, {"$set": {"s": f"text {rng.random()}"}}),
        lambda: collection.delete_many({"x": {"$mod": [9, rng.randrange(9)]}}),
    ]
    for step in range(20):
        writes[step % len(writes)]()
        agree(kv, [respelt(rng, key_number(n)) for n in rng.sample(range(130), 30)], values)
    assert kv.status()["loads"] == 1


def test_keys_are_equal_when_mongod_finds_them_so(kv):
    held = [0, 2**53, Int64(2**53 + 1), 2.0**63, math.nan, math.inf, Decimal128("0.1"), 0.1, True, "1", b"1", ""]
    held += [Timestamp(1, 1), MinKey(), "x" * 2_000_000]
    kv.create([*({"k": key} for key in held), raw(("_id", 1), ("k", symbol("sym")))])
    others = [-0.0, 2.0**53, Decimal128("NaN"), Decimal128("Inf"), Decimal128("0.10"), Int64(2**63 - 1), 1, False]
    agree(kv, [*held, *others, Binary(b"1", 0x80), "sym", "sy", "x" * 1_999_999, 0, 0])
    assert kv.get() == []


def test_values_are_projected_as_by_find(kv):
    nested = [1, {"b": 1, "c": 2}, [{"c": 3}, 4, {"b": {"d": 5, "e": 6}}], {}, *range(12), {"b": [{"d": 7}, 8]}]
    shapes = [nested, {"c": 1, "b": {"e": 1, "d": None}}, {"b": 1}, {"0": 1}, [], 5, {"b": [nested]}]
    kv.pair.direct.insert_many({"z": n, "a": shape, "k": n} for n, shape in enumerate(shapes))
    for values in (["a.b.d", "z"], ["a.c", "a.b", "_id", "k"], ["a.0"], ["absent"]):
        agree(kv.create(values=values), range(len(shapes)), values)
        kv.command("kvDrop")


def test_documents_with_no_key_are_skipped_and_counted(kv):
    kv.create([{"a": {"b": 1}}, {"a": [{"b": 2}]}, {"a": {"b": [3]}}, {"a": {"b": None}}, {}], key="a.b", values=["a"])
    assert kv.get(1, 2, 3) == [{"a": {"b": 1}}, None, None]
    assert (kv.status()["keys"], kv.status()["skipped"]) == (1, 4)


def test_a_duplicate_key_fails_the_creation_or_later_only_its_own_lookups(kv):
    kv.pair.direct.insert_many([{"_id": 1, "k": 7}, {"_id": 2, "k": 7.0}, {"_id": 3, "k": "a"}])
    assert "DuplicateKey: Several documents" in kv.refusal("kvCreate", key="k")
    assert "'k': 7." in kv.refusal("kvCreate", key="k")
    assert kv.status() is None
    kv.pair.direct.delete_one({"_id": 2})
    kv.create().pair.proxied.insert_one({"_id": 4, "k": "a"})
    assert """'k': "a".""" in kv.refusal("kvGet", keys=[7, "a"])
    assert (kv.get(7), kv.status()["duplicates"]) == ([{"_id": 1, "k": 7}], 1)
    kv.pair.proxied.delete_one({"_id": 3})
    assert kv.get("a") == [{"_id": 4, "k": "a"}]


def test_bad_commands_say_what_to_do(kv):
    assert "kvCreate makes one" in kv.refusal("kvGet", keys=[1])
    assert "NamespaceNotFound" in kv.refusal("kvDrop")
    for options, advice in [
        ({}, "needs the field"),
        ({"key": "$k"}, "not a field path"),
        ({"key": "a.0"}, "numeric part"),
        ({"key": "k", "valus": ["a"]}, "Did you mean 'values'"),
        ({"key": "k", "values": "a"}, "array of strings"),
        ({"key": "k", "values": []}, "Leave it out"),
        ({"key": "k", "values": ["a", "a.b"]}, "lies within"),
        ({"key": "k", "consistency": "x"}, "must be one of"),
        ({"key": "k", "devices": ["cuda:7"]}, "may name cpu:0, cpu:1, cpu:2"),
    ]:
        assert advice in kv.refusal("kvCreate", **options)
    kv.create().create()
    assert "kvDrop first" in kv.refusal("kvCreate", key="other")
    assert "keys as an array" in kv.refusal("kvGet", keys=1)
    for value in (None, [1], {"a": 1}, Regex("a")):
        assert "TypeMismatch: keys[1] is" in kv.refusal("kvGet", keys=[1, value])


def test_a_batch_or_reply_that_is_too_large_is_refused(kv):
    kv.create([{"k": 1, "v": "x" * 5_000_000}])
    assert "at most 250,000 keys" in kv.refusal("kvGet", keys=[0] * (store.MAX_KEYS + 1))
    assert kv.get(*[0] * store.MAX_KEYS) == [None] * store.MAX_KEYS
    assert "The first 4 fit" in kv.refusal("kvGet", keys=[1, 1, 1, 0, 1, 1])
    assert [len(value["v"]) for value in kv.get(1, 1, 1)] == [5_000_000] * 3


def test_requests_that_come_during_a_batch_make_one_more(kv, proxy, monkeypatch):
    kv.create({"_id": n, "k": n} for n in range(9))
    cache, real, go_on = (
        proxy.parts.catalog.kinds["kv"].registry.caches["test", kv.pair.name],
        store.KeyValues.look_up,
        threading.Event(),
    )

    def held_up(values, requests, quickly=False):
        return None if quickly else go_on.wait(60) and real(values, requests)

    def get(key):
        with WireClient(proxy.port) as client:
            return client.command({"kvGet": kv.pair.name, "keys": [key]}, "test")["values"]

    monkeypatch.setattr(store.KeyValues, "look_up", held_up)
    with ThreadPoolExecutor(9) as pool:
        first = pool.submit(get, 0)
        eventually(lambda: cache.gatherer.batches == 1)
        rest = pool.map(get, range(1, 9))
        eventually(lambda: len(cache.gatherer._waiting) == 8)
        go_on.set()
        assert [first.result(), *rest] == [[{"_id": n, "k": n}] for n in range(9)]
    assert (kv.status()["served"], kv.status()["batches"]) == (9, 2)


def test_consistency_modes_and_a_dropped_collection(kv, direct):
    kv.create([{"k": 0}], values=["k"])
    with stalled_stream(direct), pytest.MonkeyPatch.context() as patch:
        patch.setattr(commands, "WAIT_SECONDS", 0.2)
        fast(kv.pair.proxied).insert_one({"k": 1})
        assert "behind" in kv.refusal("kvGet", keys=[1])
    kv.create(values=["k"], consistency="strict")
    fast(kv.pair.direct).insert_one({"k": 2})
    assert kv.get(1, 2) == [{"k": 1}, {"k": 2}]
    kv.create(values=["k"], consistency="eventual")
    with stalled_stream(direct):
        fast(kv.pair.proxied).insert_one({"k": 3})
        assert kv.get(3) == [None]
    kv.create(values=["k"]).pair.proxied.drop()
    assert kv.get(0) == [None]


def test_a_standalone_reloads_after_a_delete_that_it_cannot_follow(lone_kv):
    collection = lone_kv.create([{"_id": 1, "k": 1}, {"_id": {"a": 2}, "k": 2}, {"_id": 3, "k": 3}]).pair.proxied
    for key, filter_ in ((1, {"_id": Decimal128("1.0")}), (2, {"_id": {"a": 2.0}}), (3, {"$where": "true"})):
        assert lone_kv.get(key) != [None]
        collection.delete_one(filter_)
        assert lone_kv.get(key) == [None]
    collection.create_index("at", expireAfterSeconds=5)
    assert "TTL index" in lone_kv.refusal("kvGet", keys=[1])


def test_a_definition_comes_back_and_memory_is_limited(mongod, direct):
    with ThreadedProxy(mongod.uri) as proxy, proxy.client() as client:
        pair = WireKeys(Pair(direct, client)).create([{"k": 1, "v": 2}], values=["v"], devices=["cpu:0"]).pair
    stored = {"kind": "kv", "format": 1, "key": "k", "values": ["v"], "consistency": "session", "devices": ["cpu:0"]}
    assert direct.hotfield.definitions.find_one({"_id": f"kv:test.{pair.name}"}, {"_id": 0, "ns": 0}) == stored
    with ThreadedProxy(mongod.uri, max_memory=600_000) as proxy, proxy.client() as client:
        pair.proxied = client.test[pair.name]
        kv = WireKeys(pair)
        assert kv.get(1) == [{"v": 2}]
        pair.proxied.insert_many({"k": -n, "v": "x" * 100} for n in range(8000))
        assert "--max-memory" in kv.refusal("kvGet", keys=[1])
        kv.command("kvDrop")
        assert "ExceededMemoryLimit" in kv.refusal("kvCreate", key="k")
        assert kv.status() is None
        kv.discard()


SPELLINGS = [
    ({"a": 1, "b": [{"c": 2}]}, {"a": 1.0, "b": [{"c": Int64(2)}]}, 1),
    ({"a": math.nan}, {"a": -math.nan}, 1),
    ({"a": Decimal128("1.0")}, {"a": 1}, 2),
    (Decimal128("1.0"), 1, 2),
    (1, Decimal128("1.00"), 2),
    (math.nan, -math.nan, 2),
    (Code("f", {"x": 1}), Code("f", {"x": Decimal128("1.0")}), 2),
    ({"a": Code("f", {"x": 1}), "b": 2}, {"a": Code("f", {"x": 1.0}), "b": 2}, 2),
]


@pytest.mark.parametrize(("held", "named", "least_loads"), SPELLINGS, ids=repr)
def test_on_a_standalone_an_id_may_come_back_in_another_spelling(
    lone_kv, lone_proxy, new_graph, held, named, least_loads
):
    collection = lone_kv.create([{"_id": held, "k": "old", "a": 1, "b": 2}]).pair.proxied
    graph = new_graph(client=lone_proxy[1]).create(edges=collection.name)
    collection.bulk_write([DeleteOne({"_id": named}), InsertOne({"_id": named, "k": "new", "a": 3, "b": 4})])
    agree(lone_kv, ["old", "new"])
    assert {row["vertex"] for row in graph.run("graphComponents")} == {3, 4}
    assert min(lone_kv.status()["loads"], 2) == least_loads


def test_documents_as_ids_are_told_apart_and_cost_no_reload(lone_kv):
    ids = [{}, {"a": 1}, {"b": 1}, {"a": "1"}, {"a": [1]}, {"a": {"0": 1}}, {"a": 1, "b": 2}, {"b": 2, "a": 1}]
    ids += [{"a": {"b": 1}, "c": 2}, {"a": {"b": 1, "c": 2}}, {"a": []}, {"a": {}}, {"a": None}]
    lone_kv.create({"_id": id_, "k": n} for n, id_ in enumerate(ids))
    for n, id_ in enumerate(ids):
        lone_kv.pair.proxied.delete_one({"_id": id_})
        lone_kv.pair.proxied.insert_one({"_id": {"new": n}, "k": n + 100})
        agree(lone_kv, [*range(len(ids)), n + 100])
    assert lone_kv.status()["loads"] == 1


def test_busy_query_threads_hold_up_no_lookup(kv, proxy):
    kv.create([{"k": 1}], values=["k"])
    threads, done = proxy.parts.catalog.resources.threads, threading.Event()
    try:
        for _ in range(threads._max_workers):
            threads.submit(done.wait)
        assert kv.get(*range(1000))[:2] == [None, {"k": 1}]
    finally:
        done.set()
