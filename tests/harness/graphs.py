"""Graphs with NetworkX as the oracle: in a store on any devices, and through the wire."""

import random
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import bson
import networkx as nx
import pytest

from hotfield.cache.graphs import queries
from hotfield.cache.graphs.edges import EdgeStore
from hotfield.cache.graphs.graph import Graph
from hotfield.cache.graphs.splits import Splits
from hotfield.cache.graphs.view import Direction, View
from hotfield.cache.rawbson.elements import elements_of


def oracle(edges, direction="out"):
    graph = nx.MultiGraph() if direction == "both" else nx.MultiDiGraph()
    for edge in edges:
        graph.add_edge(*(edge["a"], edge["b"])[:: -1 if direction == "in" else 1], weight=edge.get("w", 1))
    return graph


def random_edge(rng, id_, vertices):
    """Skewed, so that there are hubs, parallel edges and loops."""
    a, b = (int(vertices * rng.random() ** 2) for _ in range(2))
    return {
        "_id": id_,
        "a": a,
        "b": b,
        "w": rng.choice([0, 1, 2, rng.random(), 50 * rng.random()]),
        "t": "xyz"[(a + b + len(str(id_))) % 3],
    }


def array(values):
    return elements_of({"values": list(values)})[0].value


def rows(answer):
    return list(bson.decode(answer.result.encoded(0, answer.size, 1 << 30).array()).values())


class StoredGraph:
    """Edge stores with no mongod, and a dict of what they should hold."""

    def __init__(self, placement, edges, collections=1, label=None):
        self.edges = {edge["_id"]: edge for edge in edges}
        self.graph, self.splits = Graph(ThreadPoolExecutor(1)), Splits(placement)
        self.stores = [EdgeStore(self.graph, "a", "b", "w", label) for _ in range(collections)]
        for index, store in enumerate(self.stores):
            store.put(array(edge for id_, edge in self.edges.items() if id_ % collections == index))
            store.finish_loading()

    def write(self, edges, deleted=()):
        self.edges = {id_: edge for id_, edge in self.edges.items() if id_ not in deleted} | {
            e["_id"]: e for e in edges
        }
        for index, store in enumerate(self.stores):
            ids = [id_ for id_ in (*deleted, *(edge["_id"] for edge in edges)) if id_ % len(self.stores) == index]
            store.replace(
                [elements_of({"": id_})[0].typed_value() for id_ in ids],
                [array(self.edges[id_] for id_ in ids if id_ in self.edges)],
            )
            store.publish()

    def view(self):
        return View(self.stores, None, self.splits, threading.Event())

    def check(self, source, direction):
        expected, way = oracle(self.edges.values(), direction), Direction(direction)
        with self.view() as view:
            (number,) = view.numbers(array([source])).tolist()
            depths = rows(queries.bfs(view, number, way, 1 << 30, queries.Wanted()))
            distances = rows(queries.sssp(view, number, way, queries.Wanted()))
            assert len(view.all_vertices()) == len(expected)
        assert len(depths) == len(distances)
        assert {row["vertex"]: row["depth"] for row in depths} == nx.single_source_shortest_path_length(
            expected, source
        )
        assert {row["vertex"]: row["distance"] for row in distances} == nx.single_source_dijkstra_path_length(
            expected, source
        )


def check_random_writes(placement, seed, vertices, edges, steps):
    """Returns the graph."""
    rng = random.Random(seed)
    graph = StoredGraph(placement, (random_edge(rng, n, vertices) for n in range(edges)), collections=1 + seed % 2)
    for step in range(steps):
        graph.check(rng.choice(list(graph.edges.values()))["a"], ("out", "in", "both")[step % 3])
        ids = rng.sample(range(2 * edges), rng.choice([1, 3, edges // 5]))
        graph.write([random_edge(rng, id_, vertices + step) for id_ in ids[::2]], deleted=ids[1::2])
    return graph


class WireGraph:
    """A graph over a new edge collection, reached through the proxy."""

    def __init__(self, client, edges=(), people=None, **options):
        self.database, self.name = client.test, f"g{uuid.uuid4().hex[:12]}"
        self.edges, self.people = self.database[f"{self.name}_edges"], self.database[f"{self.name}_people"]
        for collection, documents in ((self.edges, list(edges)), (self.people, list(people or ()))):
            if documents:
                collection.insert_many(documents)
        self.options = {"edges": self.edges.name, "from": "a", "to": "b", **options}
        self._has_cache = False
        if people is not None:
            self.options["vertices"] = self.people.name

    def command(self, name, **options):
        return self.database.command(name, self.name, **options)

    def create(self, **options):
        self.command("graphCreate", **self.options | options)
        return self

    def cache(self, *fields):
        """Of the edges."""
        self.database.command("cacheCreate", self.edges.name, fields=list(fields))
        self._has_cache = True

    def run(self, name, **options):
        return self.database.cursor_command(name, self.name, **options).to_list()

    def stats(self, name, **options):
        return self.command(name, output="stats", **options)

    def depths(self, source, **options):
        return {row["vertex"]: row["depth"] for row in self.run("graphBfs", source=source, **options)}

    def distances(self, source, **options):
        return {row["vertex"]: row["distance"] for row in self.run("graphSssp", source=source, **options)}

    def status(self):
        graphs = self.database.command("cacheStatus")["graphs"]
        return next((graph for graph in graphs if graph["ns"] == f"test.{self.name}"), None)

    def refusal(self, name, **options):
        with pytest.raises(Exception, match="errmsg") as failure:
            self.command(name, **options)
        return failure.value.details["errmsg"]

    def discard(self):
        if self.status():
            self.command("graphDrop")
        if self._has_cache:
            self.database.command("cacheDrop", self.edges.name)
        self.edges.drop()
        self.people.drop()
