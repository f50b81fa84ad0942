"""Graphs whose edges are the elements of arrays, with NetworkX as the oracle."""

import random

import networkx as nx
from bson import DBRef

from harness.graphs import oracle
from harness.proxy import ThreadedProxy
from harness.waiting import eventually


def edges_of(collection):
    return [{"a": one["_id"], "b": end["id"], "w": end["w"]} for one in collection.find() for end in one.get("to", ())]


def test_it_stays_current_under_every_kind_of_array_update(new_graph):
    rng = random.Random(0)

    def end():
        return {"id": rng.randrange(40), "w": rng.randrange(5)}

    def ends():
        return [end() for _ in range(rng.choice([0, 1, 3, 70]))]

    graph = new_graph({"_id": n, "to": ends()} for n in range(30)).create(
        **{"from": "_id", "to": "to.id", "weight": "to.w"}
    )
    for _ in range(60):
        key = {"_id": rng.randrange(35)}
        change = rng.choice(
            [
                {"$push": {"to": end()}},
                {"$push": {"to": {"$each": ends(), "$position": 0}}},
                {"$pull": {"to": {"w": rng.randrange(5)}}},
                {"$addToSet": {"to": end()}},
                {"$pop": {"to": -1}},
                {"$unset": {"to": 1}},
                *(None, {"to": ends()}),
            ]
        )
        if not change:
            graph.edges.delete_one(key)
        else:
            (graph.edges.replace_one if "to" in change else graph.edges.update_one)(key, change, upsert=True)
        edges = edges_of(graph.edges)
        source = rng.choice(edges)["a"]
        assert graph.distances(source) == nx.single_source_dijkstra_path_length(oracle(edges), source)
        assert graph.depths(source, direction="in") == nx.single_source_shortest_path_length(
            oracle(edges, "in"), source
        )
        assert graph.status()["edges"] == len(edges)
    assert graph.stats("graphComponents")["components"] == nx.number_weakly_connected_components(oracle(edges))
    ranks = {row["vertex"]: row["score"] for row in graph.run("graphPageRank")}
    expected = nx.pagerank(oracle(edges), weight=None, tol=1e-12, max_iter=1000)
    assert max(abs(ranks[vertex] - expected[vertex]) for vertex in expected) < 1e-7


def test_arrays_at_both_ends_references_and_what_is_no_vertex(new_graph):
    documents = [
        {"a": ["x", "y"], "b": [1, 2.0, None, [3], {"c": 4}], "w": 2, "t": "knows"},
        {"a": 2, "b": DBRef("people", "z"), "w": 3},
        {"a": "z", "b": [DBRef("people", "u"), DBRef("people", "v")], "w": 0},
        {"a": [], "b": 1},
        {"a": 1, "b": [None]},
    ]
    graph = new_graph(documents).create(weight="w", label="t")
    assert [graph.status()[name] for name in ("edges", "skipped")] == [7, 2]
    assert graph.distances("y") == {"y": 0, 1: 2, 2: 2, "z": 5, "u": 5, "v": 5}
    assert {row["target"] for row in graph.run("graphMatch", sources=["x"], path="knows")} == {1, 2}
    by_id = new_graph(documents).create(to="b.$id")
    assert by_id.depths(2) == {2: 0, "z": 1, "u": 2, "v": 2}


def test_an_element_with_no_weight_is_named(new_graph):
    graph = new_graph([{"_id": 5, "a": 1, "b": [{"id": 2, "w": 1}, {"id": 3}]}], to="b.id", weight="b.w")
    assert "The one with _id 5 has no 'b.w'" in graph.refusal("graphCreate", **graph.options)


def test_it_is_restored_with_its_links(mongod, direct, tmp_path, new_graph):
    def below(graph):
        lookup = {"from": graph.edges.name, "startWith": 0, "connectFromField": "a", "connectToField": "b", "as": "n"}
        pipeline = [{"$limit": 1}, {"$graphLookup": lookup}, {"$project": {"n": {"$size": "$n"}}}]
        return graph.database[graph.edges.name].aggregate(pipeline).next()["n"]

    graph = new_graph({"_id": n, "a": n, "b": [n // 2, n // 3]} for n in range(1, 200))
    shared = graph.database
    with ThreadedProxy(mongod.uri, state_dir=tmp_path) as proxy, proxy.client() as client:
        graph.database = client.test
        assert below(graph.create()) == 199
    direct.test[graph.edges.name].update_one({"_id": 199}, {"$set": {"b": [500]}})
    with ThreadedProxy(mongod.uri, state_dir=tmp_path) as proxy, proxy.client() as client:
        graph.database = client.test
        eventually(lambda: graph.status()["state"] == "ready")
        assert (below(graph), graph.status()["served"], graph.status()["edges"]) == (198, 1, 397)
        assert (graph.status()["restored"], proxy.parts.catalog.shared.mirrors["test", graph.edges.name].loads) == (
            True,
            0,
        )
        graph.command("graphDrop")
    graph.database = shared
