"""The graph commands, through a driver."""

import datetime
import math
import random
import threading
import time

import networkx as nx
import pytest
from bson import Decimal128, Int64, ObjectId, Regex
from bson.raw_bson import RawBSONDocument
from pymongo.errors import ExecutionTimeout, OperationFailure

from harness.graphs import oracle, random_edge
from harness.oracle import raw, symbol
from harness.public_data import advogato, graphalytics


def chain(count, **more):
    return [{"a": n, "b": n + 1, **more} for n in range(count)]


@pytest.mark.parametrize(
    ("given", "expected", "source"),
    [
        *((f"bfs/{kind}-input", f"bfs/{kind}-output", 1) for kind in ("dir", "undir")),
        *((f"sssp/{kind}-input.e", f"sssp/{kind}-output", 1) for kind in ("dir", "undir")),
        *(
            (f"example/example-{kind}-input", f"example/example-{kind}-BFS", n)
            for kind, n in (("directed", 1), ("undirected", 2))
        ),
        *(
            (f"example/example-{kind}.e", f"example/example-{kind}-SSSP", n)
            for kind, n in (("directed", 1), ("undirected", 2))
        ),
    ],
)
def test_graphalytics(new_graph, given, expected, source):
    wanted = {int(vertex): float(value) for vertex, value in graphalytics(expected) if float(value) < 1e18}
    if given.endswith(".e"):
        edges = [{"a": int(a), "b": int(b), "w": float(w)} for a, b, w in graphalytics(given)]
        assert new_graph(edges).create(weight="w", directed="undir" not in given).distances(source) == pytest.approx(
            wanted
        )
    else:
        edges = [{"a": int(a), "b": int(b)} for a, *others in graphalytics(given) for b in others]
        assert new_graph(edges).create().depths(source) == wanted


def test_advogato(new_graph):
    graph = new_graph(advogato()).create(weight="w")
    depths, distances = graph.depths(1).values(), graph.distances(1).values()
    assert (graph.status()["vertices"], graph.status()["edges"], len(depths), max(depths)) == (6539, 51_127, 4276, 7)
    assert (max(distances), sum(distances)) == pytest.approx((4.8, 10965.0))


def test_ids_of_any_type_are_one_vertex_when_mongod_finds_them_equal(new_graph):
    day, object_id = datetime.datetime(2026, 1, 1), ObjectId()
    spellings = [
        (1, 1.0),
        (Int64(2), Decimal128("2.00")),
        (0.5, Decimal128("0.5")),
        (Decimal128("0.10"), Decimal128("0.1")),
        (0.1, 0.1),
    ]
    spellings += [
        (math.nan, Decimal128("NaN")),
        (0, -0.0),
        ("s", symbol("s")),
        *((one, one) for one in ("1", True, day, object_id, b"s")),
    ]
    edges = [raw(("_id", n), ("a", spellings[n][1]), ("b", spellings[n + 1][0])) for n in range(len(spellings) - 1)]
    graph = new_graph(edges).create()
    assert [row["depth"] for row in graph.run("graphBfs", source=Decimal128("1"))] == list(range(len(spellings)))
    assert graph.run("graphPath", source="s", target=b"s") == [
        {"path": ["s", "1", True, day, object_id, b"s"], "cost": 5}
    ]


def test_documents_that_are_no_edges_are_counted_until_they_change(new_graph):
    odd = [{"a": 1}, {"b": 1}, {}, {"a": 1, "b": None}, {"a": 1, "b": [[2]]}, {"a": {"k": 1}, "b": 2}]
    graph = new_graph([*({"_id": n, **one} for n, one in enumerate(odd)), {"a": 1, "b": 1}]).create()
    assert [graph.status()[name] for name in ("edges", "skipped", "vertices")] == [1, 6, 1]
    graph.edges.update_one({"_id": 0}, {"$set": {"b": 7}})
    graph.edges.delete_one({"_id": 4})
    assert graph.depths(1) == {1: 0, 7: 1}
    assert [graph.status()[name] for name in ("edges", "skipped", "vertices")] == [2, 4, 2]


@pytest.mark.parametrize(
    ("more", "named"), [({"w": -1}, "-1"), ({"w": "3"}, '"3"'), ({}, "no 'w'"), ({"w": 1e308}, "1e+308")]
)
def test_a_bad_weight_is_named(new_graph, more, named):
    bad = {"_id": "culprit", "a": 0, "b": 9, **more}
    graph = new_graph([*chain(2, w=Decimal128("0.5")), bad], weight="w")
    assert all(part in graph.refusal("graphCreate", **graph.options) for part in ('"culprit"', named))
    assert graph.status() is None
    graph.edges.delete_one({"_id": "culprit"})
    graph.create().edges.insert_one(bad)
    assert '"culprit"' in graph.refusal("graphSssp", source=0)
    assert graph.depths(0)[9] == 1
    graph.edges.update_one({"_id": "culprit"}, {"$set": {"w": Int64(4)}})
    assert graph.distances(0) == {0: 0, 1: 0.5, 2: 1, 9: 4}


@pytest.mark.parametrize(
    ("command", "options", "advice"),
    [
        ("graphBfs", {"source": "nobody"}, 'no vertex "nobody"'),
        ("graphNeighbors", {"sources": [0, [1]]}, "no vertex [1]"),
        ("graphBfs", {}, "needs source"),
        ("graphBfs", {"sorce": 0}, "Did you mean 'source'"),
        ("graphBfs", {"source": 0, "limit": -1}, "whole number"),
        ("graphBfs", {"source": 0, "direction": "up"}, "out, in, both"),
        ("graphBfs", {"source": 0, "output": {"into": 1}}, "output must be"),
        ("graphNeighbors", {"sources": 0}, "an array"),
        ("graphNeighbors", {"sources": [0], "filter": {}}, "created with vertices"),
        ("graphPath", {"source": 0, "target": 1, "mode": "all"}, "needs a maxDepth"),
        ("graphPath", {"source": 0, "target": 1, "maxDepth": 3}, "takes no maxDepth"),
        ("graphCreate", {"edges": "x", "from": "a", "to": "b"}, "graphDrop first"),
        ("graphCreate", {"edges": "x", "from": "a"}, "an edge's ends"),
        ("graphCreate", {"edges": [], "from": "a", "to": "b"}, "1 to 64"),
        ("graphCreate", {"edges": "x", "from": "$a", "to": "b"}, "not a field path"),
        ("graphCreate", {"edges": "x", "from": "a", "to": "b", "attributes": ["k"]}, "vertices:"),
        (
            "graphCreate",
            {"edges": {"source": "mongodb://127.0.0.1", "collection": "x"}, "from": "a", "to": "b"},
            "--source",
        ),
    ],
)
def test_bad_commands_say_what_to_do(new_graph, command, options, advice):
    assert advice in new_graph(chain(2)).create().refusal(command, **options)


def test_neighbours_of_several_sources(new_graph):
    rng = random.Random(0)
    edges = [random_edge(rng, n, 60) for n in range(200)]
    graph = new_graph(edges).create()
    for direction in ("out", "in", "both"):
        expected = [
            (source, vertex, depth)
            for source in (0, 5, 9)
            for vertex, depth in nx.single_source_shortest_path_length(oracle(edges, direction), source, 2).items()
            if depth
        ]
        options = {"sources": [0, 5, 9, 5.0], "maxDepth": 2, "direction": direction}
        found = graph.run("graphNeighbors", **options)
        assert sorted(tuple(row.values()) for row in found) == sorted(expected)
        assert graph.run("graphNeighbors", **options, limit=len(found) - 2) == found[:-2]
        assert graph.command("graphNeighbors", **options, output="stats")["count"] == len(found)


PEOPLE = [{"_id": n, "name": f"p{n}", "age": n % 50, "home": {"city": "ab"[n % 2]}, "other": n} for n in range(1, 300)]


@pytest.mark.parametrize(
    "filter_",
    [
        {"age": {"$lte": 25}},
        {"name": Regex("7$"), "home.city": "b"},
        {"age": 3, "other": {"$gt": 99}},
        {"$expr": {"$eq": ["$age", "$other"]}},
        {},
    ],
    ids=repr,
)
def test_a_filter_keeps_the_neighbours_that_mongod_would_find(new_graph, filter_):
    graph = new_graph(
        [{"a": 0, "b": n} for n in range(200, 400)] + chain(60), PEOPLE, attributes=["name", "age", "home.city"]
    ).create()
    graph.people.update_one({"_id": 207}, {"$set": {"age": [3, Decimal128("4")]}})
    graph.people.delete_one({"_id": 203})
    reached = [row["vertex"] for row in graph.run("graphNeighbors", sources=[0], maxDepth=40)]
    found = [row["vertex"] for row in graph.run("graphNeighbors", sources=[0], maxDepth=40, filter=filter_)]
    assert sorted(found) == sorted(graph.people.distinct("_id", {**filter_, "_id": {"$in": reached}})) != []
    assert "unknown operator" in graph.refusal("graphNeighbors", sources=[0], filter={"age": {"$bogus": 1}})


def test_vertices_come_with_their_attributes(new_graph):
    graph = new_graph(chain(2), PEOPLE, attributes=["age", "home.city"]).create()
    assert graph.run("graphVertices", ids=[77, 0, 77.0]) == [
        {"vertex": 77, "age": 27, "home": {"city": "b"}},
        {"vertex": 0},
        {"vertex": 77, "age": 27, "home": {"city": "b"}},
    ]
    assert graph.depths(77) == {77: 0}
    graph.people.replace_one({"_id": 2}, {"age": [1, {"k": 2}]})
    graph.people.delete_one({"_id": 77})
    assert graph.run("graphVertices", ids=[2, 0]) == [{"vertex": 2, "age": [1, {"k": 2}]}, {"vertex": 0}]
    assert len(graph.run("graphVertices")) == graph.command("graphVertices", output="stats")["count"] == 299
    assert "no vertex 77" in graph.refusal("graphVertices", ids=[77])


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "haversine"])
def test_a_star_finds_the_same_cost_among_fewer_vertices(new_graph, metric):
    rng, grid = random.Random(0), nx.grid_2d_graph(30, 30)
    edges = [{"a": 30 * a[0] + a[1], "b": 30 * b[0] + b[1], "w": rng.uniform(1, 1.3)} for a, b in grid.edges]
    places = [{"_id": 30 * x + y, "x": x, "y": y / 1.0} for x, y in grid]
    graph = new_graph(edges, places, weight="w", directed=False, attributes=["x", "y"]).create()
    ends, guided = {"source": 305, "target": 325}, {"heuristic": {"x": "x", "y": "y", "metric": metric}}
    plain = graph.run("graphPath", **ends)
    assert plain[0]["cost"] == nx.dijkstra_path_length(oracle(edges, "both"), 305, 325)
    assert graph.run("graphPath", **ends, **guided) == plain
    visits = [graph.command("graphPath", **ends, **more, output="stats")["visited"] for more in (guided, {})]
    assert visits[0] < visits[1] / 2
    graph.edges.insert_many([{"a": 305, "b": "tunnel", "w": 0.1}, {"a": "tunnel", "b": 325, "w": 0.1}])
    assert graph.run("graphPath", **ends, **guided)[0]["path"] == [305, "tunnel", 325]


def test_enumeration_ends_at_its_limit_or_its_time(new_graph):
    graph = new_graph({"a": a, "b": b} for a in range(14) for b in range(14)).create()
    endless = {"source": 0, "target": 1, "mode": "all", "maxDepth": 30}
    assert len({tuple(row["path"]) for row in graph.run("graphPath", **endless, limit=7000)}) == 7000
    with pytest.raises(ExecutionTimeout):
        graph.command("graphPath", **endless, output="stats", maxTimeMS=100)
    graph.edges.insert_one({"a": 0, "b": 99})
    assert graph.run("graphPath", source=0, target=99, mode="allShortest", maxTimeMS=5000) == [
        {"path": [0, 99], "cost": 1}
    ]
    assert graph.run("graphPath", source=99, target=0) == []


def test_cursors_and_names_on_admin(new_graph, proxied):
    graph = new_graph(chain(300)).create()
    cursor = proxied.admin.cursor_command("graphBfs", f"test.{graph.name}", source=0, cursor={"batchSize": 2})
    assert [next(cursor)["depth"] for _ in range(3)] == [0, 1, 2]
    assert cursor.cursor_id == 0
    with proxied.start_session() as session:
        cursor = graph.command("graphBfs", source=0, session=session)["cursor"]
        assert (len(cursor["firstBatch"]), cursor["ns"]) == (101, f"test.{graph.name}")
        assert graph.command("killCursors", cursors=[cursor["id"]])["cursorsKilled"] == [cursor["id"]]


def test_into_replaces_a_collection_and_its_cache_sees_that(new_graph, pair):
    graph = new_graph(chain(500)).create()
    pair.load([{"depth": 3, "old": True}], "depth").direct.create_index("vertex")
    assert graph.command("graphBfs", source=0, output={"into": pair.name})["count"] == 501
    assert pair.proxied.find({"depth": 3}, {"_id": 0}).to_list() == [{"vertex": 3, "depth": 3}]
    assert "vertex_1" in pair.direct.index_information()
    assert "is made of" in graph.refusal("graphBfs", source=0, output={"into": graph.edges.name})
    pair.direct.database.command("collMod", pair.name, validator={"depth": {"$lt": 9}})
    with pytest.raises(OperationFailure, match="validation"):
        graph.command("graphBfs", source=0, output={"into": pair.name})
    assert pair.direct.count_documents({}) == 501
    assert not graph.database.list_collection_names(filter={"name": Regex("^tmp.hotfield")})


@pytest.mark.slow
def test_a_hub_that_reaches_two_million_vertices_comes_as_a_cursor_while_others_are_served(new_graph, proxy, proxied):
    graph = new_graph([{"a": 0, "b": 0}])
    ends = {"a": {"$floor": {"$divide": ["$n", 2000]}}, "b": {"$mod": [{"$add": ["$n", 1]}, 2_000_000]}}
    numbers = [{"$project": {"_id": 0, "k": {"$range": [0, 2_000_000, 2000]}}}, {"$unwind": "$k"}]
    numbers += [{"$project": {"n": {"$range": ["$k", {"$add": ["$k", 2000]}]}}}, {"$unwind": "$n"}]
    graph.edges.aggregate([*numbers, {"$project": ends}, {"$out": graph.edges.name}])
    graph.create()
    counted, pings = [], []
    with proxy.client(document_class=RawBSONDocument) as raw_client:
        cursor = raw_client.test.cursor_command("graphBfs", graph.name, source=0)
        reader = threading.Thread(target=lambda: counted.append(sum(1 for _ in cursor)))
        reader.start()
        while reader.is_alive():
            pings.append(proxied.admin.command("ping"))
            time.sleep(0.01)
    assert counted == [2_000_000]
    assert len(pings) > 10
