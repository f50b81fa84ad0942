"""The graph cache: traversals against libraries and ``$graphLookup``, and what an edge costs."""

import functools
import itertools
import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import graph_peers
import numpy as np
from bson import ObjectId
from graph_shapes import SHAPES, uniform
from measure import Result, compare_calls, fill_with, timed
from scipy.sparse import csgraph

from harness.analyses import AnalysedGraph
from harness.graphs import WireGraph, array
from hotfield.cache.documents.paths import locate_elements
from hotfield.cache.graphs import queries
from hotfield.cache.graphs.edge_map import Changes
from hotfield.cache.graphs.view import Direction
from hotfield.cache.graphs.warmup import warm_up
from hotfield.cache.placement import Placement
from hotfield.cache.rawbson.elements import elements_of
from hotfield.kernels.cpu.device import CpuDevice
from hotfield.kernels.devices.select import open_devices
from hotfield.kernels.graph.rounds import NEVER
from hotfield.kernels.graph.spread import SpreadRounds
from hotfield.kernels.graph.sssp import distances_from

_SOURCES = 5
_SOURCES_END_TO_END = 25  # These searches take milliseconds, so one delay of a thread can double a time.
_COUNT_ONLY = queries.Wanted(room=None)


def name_of(shape, edges):
    return f"{shape}, {len(edges.sources) / 1e6:.3g}M edges"


def _sources(edges, count=_SOURCES):
    """In the giant component, if there is one."""
    degrees = np.bincount(edges.sources, minlength=edges.vertices)
    return random.Random(0).sample(np.flatnonzero(degrees >= degrees.mean()).tolist(), count)


def _against_peers(name, edges, sources, bfs, sssp, targets):
    """Against the fastest. The ``targets`` for BFS and SSSP are against SciPy, and not for a grid's small levels."""
    ours = [graph_peers.median_time(search, sources) for search in (bfs, sssp)]
    for work, peers, own, target in zip(("BFS", "SSSP"), graph_peers.times(edges, sources), ours, targets, strict=True):
        target = 1 if target and name.startswith("grid") else target
        for whose in dict.fromkeys([min(peers, key=peers.get), *["SciPy"] * bool(target)]):
            at_least = target if whose == "SciPy" else None
            yield Result(f"{name}: {work}, against {whose}", peers[whose], own, at_least=at_least)


def _one_path(name, graph, edges, sources):
    def ours(ends):
        return graph.run("graphPath", source=ends[0], target=ends[1])[0]["cost"]

    theirs = graph_peers.path_search(edges)
    pairs = list(zip(sources, [*sources[1:], sources[0]], strict=True))
    assert np.allclose([*map(theirs, pairs)], [*map(ours, pairs)])
    times = (graph_peers.median_time(search, pairs) for search in (theirs, ours))
    return Result(f"{name}, end to end: one path, against NetworKit", *times)


def _fixed_cost(bench, graph, source):
    ping = functools.partial(bench.proxied.admin.command, "ping")
    for name, options in (
        ("graphBfs", {"source": source, "maxDepth": 0, "output": "stats"}),
        ("graphNeighbors", {"sources": [source], "limit": 10}),
    ):
        command = functools.partial(graph.command, name, **options)
        yield Result(f"the least {name}, against a relayed ping", *compare_calls(ping, command, rounds=10), at_most=2.5)


def loaded(bench, edges):
    graph = WireGraph(bench.proxied)
    ends = zip(edges.sources.tolist(), edges.targets.tolist(), edges.weights.tolist(), strict=True)
    fill_with(bench.direct.test[graph.edges.name], ({"a": a, "b": b, "w": w} for a, b, w in ends))
    return graph.create(weight="w")


def graphs_end_to_end(bench):
    for shape, make in SHAPES.items():
        edges = make(bench.options.documents * 3 // 2)
        graph = loaded(bench, edges)
        sources = _sources(edges, _SOURCES_END_TO_END)
        source = sources[0]
        expected = csgraph.dijkstra(graph_peers.matrix(edges), indices=source)
        assert graph.distances(source) == {
            vertex: distance for vertex, distance in enumerate(expected.tolist()) if distance < np.inf
        }
        bfs, sssp = (
            lambda source, name=name, graph=graph: graph.command(name, source=source, output="stats")
            for name in ("graphBfs", "graphSssp")
        )
        yield from _against_peers(f"{name_of(shape, edges)}, end to end", edges, sources, bfs, sssp, (5, None))
        yield _one_path(name_of(shape, edges), graph, edges, sources)
        if make is uniform:
            yield from _fixed_cost(bench, graph, source)
        graph.discard()
    yield from _four_hops(bench)


def _four_hops(bench):
    edges = uniform(bench.options.documents * 8 // 5, degree=16)
    graph = loaded(bench, edges)
    direct = bench.direct.test[graph.edges.name]
    direct.create_index("a")
    graph.people.insert_many({"_id": source} for source in range(bench.options.runs))
    bench.direct.admin.command("fsync")
    stage = {
        "from": direct.name,
        "startWith": "$_id",
        "connectFromField": "b",
        "connectToField": "a",
        "as": "found",
        "maxDepth": 3,
    }
    times = {
        work: ([], []) for work in ("graphNeighbors", "the same pipeline", "a pipeline that reads the edges found")
    }
    for source in range(bench.options.runs):
        start = [{"$match": {"_id": source}}, {"$graphLookup": stage}]
        for work, last in zip(list(times)[1:], ({"$size": "$found"}, {"$max": "$found.w"}), strict=True):
            sides = (bench.direct.test[graph.people.name], graph.people)
            runs = [
                timed(lambda side=side, stages=[*start, {"$project": {"n": last}}]: side.aggregate(stages).to_list())
                for side in sides
            ]
            assert runs[0][1] == runs[1][1]
            for side, (elapsed, _) in zip(times[work], runs, strict=True):
                side.append(elapsed)
        times["graphNeighbors"][0].append(times["the same pipeline"][0][-1])
        times["graphNeighbors"][1].append(
            timed(functools.partial(graph.command, "graphNeighbors", sources=[source], maxDepth=4, output="stats"))[0]
        )
    assert graph.status()["forwarded"] == 0
    for work, sides in times.items():
        name = f"four hops, {edges.vertices:,} vertices of degree 16: {work}, against $graphLookup"
        yield Result(name, *map(statistics.median, sides), at_least=None if "reads" in work else 100)
    graph.discard()


def stored(edges, placement):
    """Vertex ``v`` has the number ``v + 1``, and edge ``e`` the _id of twelve bytes that starts with ``e``."""
    graph = AnalysedGraph(placement, [], label=None)
    for start in range(0, edges.vertices, 500_000):
        ids = np.frombuffer(array(range(start, min(start + 500_000, edges.vertices))), np.uint8)
        graph.graph.vertices.numbers(ids, locate_elements(ids), adding=True)
    keys = np.zeros((len(edges.sources), 3), np.uint32)
    keys[:, 0] = np.arange(len(keys))
    graph.stores[0].stage(Changes(keys, edges.sources + np.uint32(1), edges.targets + np.uint32(1), edges.weights))
    graph.stores[0].finish_loading()
    return graph


def _update_microseconds(graph, edges):
    rng, times = random.Random(0), []
    for _ in range(2000):
        id_ = ObjectId(rng.randrange(len(edges.sources)).to_bytes(12, "little"))
        edge = {"_id": id_, "a": rng.randrange(edges.vertices), "b": rng.randrange(edges.vertices), "w": 0.5}
        change = [elements_of({"": id_})[0].typed_value()], [array([edge])]
        times.append(
            timed(lambda change=change: (graph.stores[0].replace(*change), graph.stores[0].publish()))[0] * 1000
        )
    return statistics.median(times)


def graphs_in_process(bench):
    """mongod would take minutes to store each of these, so they go straight into the cache's arrays."""
    placement, count = Placement(open_devices(bench.options.devices)), 15 * bench.options.documents
    warm_up(placement, ThreadPoolExecutor(1))
    for shape, make in SHAPES.items():
        edges = make(count + count // 100)
        graph, name = stored(edges, placement), name_of(shape, edges)
        with graph.view() as view:
            bfs = lambda source, view=view: queries.bfs(view, source + 1, Direction.OUT, NEVER, _COUNT_ONLY)  # noqa: E731
            sssp = lambda source, view=view: queries.sssp(view, source + 1, Direction.OUT, _COUNT_ONLY)  # noqa: E731
            yield from _against_peers(name, edges, _sources(edges), bfs, sssp, (5, 3))
        yield Result(
            f"{name}: bytes an edge, against the bound",
            56,
            graph.stores[0].map.edge_bytes / len(edges.sources),
            "B",
            at_most=1,
        )
        whole = (graph.stores[0].nbytes + graph.graph.vertices.nbytes) / len(edges.sources)
        yield Result(f"{name}: bytes an edge with its share of the vertices", 56, whole, "B")
        if make is uniform:
            smaller = make(count // 10)
            costs = [_update_microseconds(stored(smaller, placement), smaller), _update_microseconds(graph, edges)]
            yield Result(f"{name}: one edge's update, against a tenth of the graph", *costs, "us", at_most=1.1)
        yield _against_threshold_rule(shape, make(count // 10), placement)
    yield from _overlap(uniform(count // 3, degree=16))


def _against_threshold_rule(shape, edges, placement):
    rows, source = graph_peers.matrix(edges), _sources(edges)[0]
    lightest = np.full(edges.vertices, np.inf)
    np.minimum.at(lightest, edges.sources, edges.weights)
    rule = functools.partial(graph_peers.threshold_rule, rows.indptr, rows.indices, rows.data, lightest, source)
    with stored(edges, placement).view() as view:
        ours = functools.partial(distances_from, source + 1, view.layers(Direction.OUT), view.vertices, view.check)
        assert (rule() == ours()[1:]).all()
        return Result(f"{name_of(shape, edges)}: SSSP, against the threshold rule", timed(rule)[0], timed(ours)[0])


class _FarDevice(CpuDevice):
    """A CPU device behind a simulated link: fetching its updates sleeps for as long as they would travel."""

    def __init__(self, name, gigabits):
        super().__init__(name, threads=1)
        self._bytes_per_second = gigabits * 1e9 / 8

    def traverse(self, vertices):
        near = super().traverse(vertices)
        return SimpleNamespace(start=lambda *job: self._delayed(near.start(*job)))

    def _delayed(self, updates):
        def fetch():
            found = updates.fetch()
            time.sleep(sum(part.nbytes for part in found) / self._bytes_per_second)
            return found

        return SimpleNamespace(wait=updates.wait, fetch=fetch)


def _overlap(edges):
    for gigabits in (1, 10):
        graph, source = (
            stored(edges, Placement([_FarDevice(f"far:{n}", gigabits) for n in range(4)])),
            _sources(edges)[0] + 1,
        )
        with graph.view() as view, ThreadPoolExecutor(4) as threads:
            layers, times = view.layers(Direction.OUT), ([], [])
            split = graph.splits.of("out", view.edges, layers, view.vertices)
            for _, overlap in itertools.product(range(5), (False, True)):
                rounds = SpreadRounds(layers, layers, view.vertices, lambda _, split=split: split, threads, overlap)
                times[overlap].append(
                    timed(functools.partial(distances_from, source, layers, view.vertices, view.check, rounds))[0]
                )
        work = f"SSSP on 4 CPU devices over a simulated {gigabits} Gb/s link: overlapped, against bulk-synchronous"
        yield Result(work, *map(statistics.median, times))
