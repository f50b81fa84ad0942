"""A graph follows every write, on either topology and from other deployments, and comes back after a restart."""

import random

import networkx as nx
import pytest
from bson import Decimal128, ObjectId
from pymongo import DeleteOne, ReplaceOne

from harness.graphs import WireGraph, oracle, random_edge
from harness.mongod import replica_set, stalled_stream
from harness.proxy import ThreadedProxy
from harness.waiting import eventually
from harness.writes import fast
from hotfield.kernels.graph import spread
from hotfield.proxy.graphs import graph_cache, query
from hotfield.proxy.startup import StartupError

EDGE = {"a": 0, "b": 1}


@pytest.fixture(scope="module")
def alone(standalone):
    with ThreadedProxy(standalone.uri) as proxy, proxy.client() as client:
        yield client


@pytest.mark.parametrize("topology", ["proxied", "alone"])
def test_random_writes_are_seen_at_once(new_graph, request, topology, monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 30)
    rng, keep = random.Random(0), {"_id": ObjectId(), "a": 0, "b": 1, "w": 9}
    ids = [*range(60), *(f"e{n}" * 5 for n in range(60)), *({"k": n, "l": [n, "x"]} for n in range(60))]
    graph = new_graph(
        [keep, *(random_edge(rng, id_, 40) for id_ in ids[::2])], client=request.getfixturevalue(topology)
    )
    edges = graph.create(weight="w").edges
    writes = [
        lambda: edges.bulk_write(
            [ReplaceOne({"_id": id_}, random_edge(rng, id_, 40), upsert=True) for id_ in rng.sample(ids, 15)]
        ),
        lambda: fast(edges).bulk_write([DeleteOne({"_id": id_}) for id_ in rng.sample(ids, 5)]),
        lambda: edges.delete_many({"_id": {"$in": [float(rng.randrange(60))]}}),
        lambda: edges.delete_one({"_id": {"k": float(n := rng.randrange(60)), "l": [Decimal128(f"{n}.0"), "x"]}}),
        lambda: edges.update_many({"b": rng.randrange(2, 9)}, {"$mul": {"w": 0.5}, "$inc": {"a": 1}}),
        lambda: edges.delete_many({"b": rng.randrange(2, 9)}),
    ]
    for step in range(30):
        writes[step % len(writes)]()
        direction = rng.choice(["out", "in", "both"])
        found = graph.distances(0, direction=direction)
        assert found == nx.single_source_dijkstra_path_length(oracle(edges.find(), direction), 0)
    assert graph.status()["loads"] == 1


def test_a_standalone_reloads_after_a_delete_that_it_cannot_follow(new_graph, alone):
    graph = new_graph([dict(EDGE), {"a": 1, "b": 2}], client=alone).create()
    graph.edges.delete_one({"$where": "this.b == 2"})
    assert graph.depths(0) == {0: 0, 1: 1}
    graph.edges.create_index("at", expireAfterSeconds=5)
    assert "TTL index" in graph.refusal("graphBfs", source=0)


def test_collections_merge_and_each_may_be_replaced_or_cached_too(new_graph, pair):
    graph = new_graph([dict(EDGE)])
    graph.create(edges=[graph.edges.name, pair.name])
    pair.load([], "a").proxied.insert_one({"a": 1, "b": 2})
    assert graph.depths(0) == {0: 0, 1: 1, 2: 2}
    assert len(pair.proxied.find({"a": 1}).to_list()) == 1
    graph.edges.aggregate([{"$set": {"a": 5, "b": 0}}, {"$out": pair.name}])
    assert graph.depths(5) == {5: 0, 0: 1, 1: 2}
    pair.proxied.drop()
    assert "no vertex 5" in graph.refusal("graphBfs", source=5)


def test_consistency_modes(new_graph, direct, monkeypatch):
    monkeypatch.setattr(query, "WAIT_SECONDS", 0.2)
    graph = new_graph([dict(EDGE)]).create()
    with stalled_stream(direct):
        fast(graph.edges).insert_one({"a": 1, "b": 2})
        assert "behind" in graph.refusal("graphBfs", source=0)
    monkeypatch.undo()
    graph.create(consistency="strict")
    fast(direct.test[graph.edges.name]).insert_one({"a": 2, "b": 3})
    assert len(graph.depths(0)) == 4
    graph.create(consistency="eventual")
    with stalled_stream(direct):
        fast(graph.edges).insert_one({"a": 3, "b": 4})
        assert len(graph.depths(0)) == 4


def test_edges_from_another_deployment_and_a_restart(mongod, direct, standalone, tmp_path):
    with replica_set(tmp_path) as (other,), other.client() as remote:
        remote.shop.links.insert_one({"a": 1, "b": 2})
        with ThreadedProxy(mongod.uri, sources={"eu": other.uri}) as proxy, proxy.client() as client:
            graph = WireGraph(client, [dict(EDGE)], [{"_id": 2, "k": "v"}], attributes=["k"], label="kind")
            graph.create(edges=[graph.edges.name, {"source": "eu", "db": "shop", "collection": "links"}])
            remote.shop.links.insert_one({"a": 2, "b": 3})
            eventually(lambda: graph.depths(0) == {0: 0, 1: 1, 2: 2, 3: 3})
            definition = graph.status()["definition"]
        with ThreadedProxy(mongod.uri, sources={"eu": other.uri}) as proxy, proxy.client() as client:
            graph.database = client.test
            assert graph.run("graphNeighbors", sources=[0], maxDepth=9, filter={"k": "v"}) == [
                {"source": 0, "vertex": 2, "depth": 2}
            ]
            assert graph.status()["definition"] == definition
    with ThreadedProxy(mongod.uri) as proxy, proxy.client() as client:
        graph.database = client.test
        assert graph.status() is None
        graph.command("graphDrop")
    assert not direct.hotfield.definitions.count_documents({"kind": "graph"})
    with pytest.raises(StartupError, match="must be a replica set"):
        ThreadedProxy(mongod.uri, sources={"eu": standalone.uri})


def test_a_graph_that_does_not_fit_is_refused_or_suspended(mongod):
    with ThreadedProxy(mongod.uri, max_memory=600_000) as proxy, proxy.client() as client:
        graph = WireGraph(client, [dict(EDGE)]).create()
        graph.edges.insert_many({"a": n, "b": -n} for n in range(20_000))
        assert "--max-memory" in graph.refusal("graphBfs", source=0)
        graph.command("graphDrop")
        assert "--max-memory" in graph.refusal("graphCreate", **graph.options)
        assert graph.status() is None
        graph.discard()


def test_vertices_that_have_gone_are_forgotten(new_graph, monkeypatch):
    monkeypatch.setattr(graph_cache, "_SURVEY_SECONDS", 0.05)
    monkeypatch.setattr(graph_cache, "_LEAST_DEAD_VERTICES", 100)
    graph = new_graph([dict(EDGE)]).create()
    graph.edges.insert_many({"a": "x", "b": n} for n in range(2, 1000))
    assert len(graph.depths("x")) == 999
    graph.edges.delete_many({"a": "x"})
    assert len(graph.depths(0)) == 2
    graph.edges.insert_many({"a": "y", "b": -n} for n in range(2, 200))
    eventually(lambda: graph.status()["loads"] > 1)
    assert len(graph.depths("y")) == 199
