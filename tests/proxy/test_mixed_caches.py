"""Several caches of one collection share its columns, and each can be pinned to some devices."""

import random
import threading

import pytest
from bson import Regex

from harness.keys import WireKeys
from harness.oracle import Pair
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from hotfield.cache.keys.store import KeyValues

TEXT_BYTES = 2000 * 500


@pytest.fixture
def people(kv):
    rng = random.Random(0)
    kv.pair.direct.insert_many({"_id": n, "k": f"p{n}", "bio": rng.randbytes(250).hex(), "age": n} for n in range(2000))
    return kv.pair


def graph_of(people, new_graph, **options):
    edges = ({"a": 0, "b": n} for n in range(1, 2000))
    return new_graph(edges).create(vertices=people.name, attributes=["bio", "age"], **options)


def test_a_field_that_three_caches_hold_is_stored_and_counted_once(kv, people, new_graph):
    graph = graph_of(people, new_graph)
    kv.create(values=["bio"])
    people.cache("bio", ngrams=False)
    search, *others = people.status(), graph.status(), kv.status()
    assert [status["sharedFields"] for status in others] == [["bio"], ["bio"]]
    assert all(TEXT_BYTES < status["sharedBytes"] < search["bytes"] for status in others)
    assert sum(status["bytes"] for status in (search, *others)) < 1.9 * TEXT_BYTES

    people.proxied.update_one({"_id": 7}, {"$set": {"bio": "keeps bees"}})
    assert kv.get("p7") == [{"bio": "keeps bees"}]
    assert people.ids({"bio": Regex("s be+s")}) == [7]
    assert [row["vertex"] for row in graph.run("graphNeighbors", sources=[0], filter={"bio": Regex("s be+s")})] == [7]

    people.proxied.database.command("cacheDrop", people.name)
    assert (graph.status()["sharedFields"], graph.status()["bytes"] > TEXT_BYTES) == ([], True)
    graph.command("graphDrop")
    assert (kv.status()["sharedFields"], kv.status()["bytes"] > TEXT_BYTES, kv.status()["loads"]) == ([], True, 1)
    assert kv.get("p7") == [{"bio": "keeps bees"}]


def test_the_others_serve_and_stay_fresh_while_a_newcomer_loads(kv, people, new_graph):
    go_on = threading.Event()
    people.cache("bio")
    graph = graph_of(people, new_graph)
    people.ids({"bio": Regex("^abc")})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(KeyValues, "finish_loading", lambda *_: go_on.wait(60))
        kv.create(wait=False)
        people.proxied.update_one({"_id": 7}, {"$set": {"bio": "new"}})
        assert people.ids({"bio": "new"}) == [7]
        assert graph.run("graphVertices", ids=[7]) == [{"vertex": 7, "bio": "new", "age": 7}]
        assert kv.status()["state"] == "loading"
        go_on.set()
    assert kv.create().get("p7")[0]["bio"] == "new"
    eventually(lambda: kv.status()["sharedFields"] == ["bio", "age"])
    assert (people.ids({"bio": "new"}), people.status()["served"]) == ([7], 3)


def test_a_newcomer_needs_room_only_for_itself(mongod, direct):
    with ThreadedProxy(mongod.uri, max_memory=3_000_000) as proxy, proxy.client() as client:
        kv = WireKeys(pair := Pair(direct, client))
        kv.create(values=["s"]).pair.cache("k")
        for first in range(0, 1800, 100):
            pair.proxied.insert_many({"_id": n, "k": n, "s": "x" * 1000} for n in range(first, first + 100))
            assert kv.get(first) == [{"s": "x" * 1000}]
        assert pair.cache("other")["state"] == "ready"
        assert "--max-memory" in kv.refusal("cacheCreate", fields=["s"])
        assert kv.get(5) == [{"s": "x" * 1000}]
        kv.command("cacheDrop")
        assert (kv.get(5), kv.status()["loads"]) == ([{"s": "x" * 1000}], 1)
        kv.discard()


def test_a_pinned_cache_uses_only_its_devices(mongod, direct, monkeypatch):
    monkeypatch.setattr("hotfield.kernels.graph.spread.LARGE_FRONTIER", 0)
    with ThreadedProxy(mongod.uri, devices="cpu:3") as proxy, proxy.client() as client:
        pair = Pair(direct, client).load(({"s": f"v{n}", "a": n, "b": n + 1} for n in range(50)), "s", "a", "b")

        def holders():
            return [one["name"] for one in client.admin.command("cacheStatus")["devices"] if one["buckets"]]

        assert holders() == ["cpu:0", "cpu:1", "cpu:2"]
        assert pair.cache("s", devices=["cpu:2", "cpu:1"])["devices"] == holders() == ["cpu:1", "cpu:2"]
        for devices, expected in (("cpu:2", ["cpu:1"]), ("cpu", ["host"]), ("cpu:4", ["cpu:1", "cpu:2"])):
            client.admin.command("cacheDevices", devices)
            assert (holders(), pair.ids({"s": Regex("v4$")})) == (expected, [4])

        client.test.command(
            {"graphCreate": "pinned", "edges": pair.name, "from": "a", "to": "b", "devices": ["cpu:2", "cpu:3"]}
        )
        for device in proxy.parts.catalog.placement.devices[:2]:
            device.traverse = device.workspace = None
        assert client.test.command("graphBfs", "pinned", source=0, output="stats")["count"] == 51
        assert client.test.command("graphComponents", "pinned", output="stats")["components"] == 1
        assert len(proxy.parts.catalog.placement.devices) == 4
        client.test.command("graphDrop", "pinned")
        assert "devices" not in pair.cache("s", devices=[])
        pair.discard()


def test_a_dropped_cache_gives_its_room_to_the_next(mongod, direct):
    with ThreadedProxy(mongod.uri, max_memory=20_000_000) as proxy, proxy.client() as client:
        kv = WireKeys(pair := Pair(direct, client))
        pair.load(({"k": n, "s": f"text {n}", "big": "x" * 400} for n in range(20_000)), "s")
        for _ in range(3):
            assert kv.create(values=["big"]).get(7) == [{"big": "x" * 400}]
            kv.command("kvDrop")
        eventually(lambda: pair.status()["state"] == "ready")
        kv.discard()
