"""Edge stores and traversals against NetworkX, on the host and split over devices."""

import itertools
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest

from harness.graphs import StoredGraph, array, check_random_writes, oracle, random_edge, rows
from harness.waiting import eventually
from hotfield.cache.documents.paths import locate_elements
from hotfield.cache.graphs import analytics, queries, results
from hotfield.cache.graphs.edge_map import EDGE, Changes
from hotfield.cache.graphs.queries import Mode, Wanted
from hotfield.cache.graphs.view import Direction
from hotfield.cache.graphs.warmup import warm_up
from hotfield.cache.placement import Placement
from hotfield.kernels.cpu.device import CpuDevice
from hotfield.kernels.graph import route, spread, walks


@pytest.fixture
def host(cpu):
    return Placement([cpu])


def devices(count, capacity=None):
    made = [CpuDevice(f"cpu:{n}", 1) for n in range(count)]
    for device in made:
        device.capacity = capacity
    return Placement(made)


def parts(graph):
    return [part for kept in graph.splits._kept.values() for part in kept.split.parts]


@pytest.mark.parametrize(("seed", "vertices", "edges"), [(0, 5, 10), (1, 300, 400), (2, 100, 3000), (3, 1000, 3000)])
def test_random_writes_on_the_host(host, seed, vertices, edges):
    graph = check_random_writes(host, seed, vertices, edges, steps=24)
    with graph.view():
        assert sum(store.map.tallies[EDGE] for store in graph.stores) == len(graph.edges)
    assert any(store.rebuilds for store in graph.stores) or edges < 1000


@pytest.mark.parametrize(("seed", "vertices", "edges"), [(1, 300, 400), (2, 100, 3000), (3, 12_000, 40_000)])
def test_random_writes_with_every_round_on_four_threads(seed, vertices, edges, monkeypatch):
    monkeypatch.setattr("hotfield.kernels.cpu.crew.LARGE_ROUND", 0)
    graph = check_random_writes(Placement([CpuDevice("cpu:0", 4)]), seed, vertices, edges, steps=3)
    with graph.view() as view:
        found = analytics.weak_components(view, Wanted())
    expected, members = nx.weakly_connected_components(oracle(graph.edges.values())), {}
    for row in rows(found):
        members.setdefault(row["component"], set()).add(row["vertex"])
    assert set(map(frozenset, members.values())) == set(map(frozenset, expected))
    assert found.figures == {"components": len(members), "largest": max(map(len, members.values()))}


@pytest.mark.parametrize("seed", [0, 1])
def test_random_writes_on_three_devices(seed, monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 20)
    graph = check_random_writes(devices(3), seed, 200, 2000, steps=18)
    assert {len(part.blocks) for part in parts(graph)} == {3}
    assert len({part.device for part in parts(graph)}) == 3


@pytest.mark.parametrize(
    ("count", "capacity", "used", "streams"), [(1, 20_000, 1, True), (3, 10**7, 1, False), (2, 18_000, 2, True)]
)
def test_a_graph_is_split_or_streamed_only_if_it_must_be(count, capacity, used, streams, monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 20)
    placement = devices(count, capacity)
    graph = check_random_writes(placement, 0, 200, 2000, steps=1)
    for kept in graph.splits._kept.values():
        assert len({part.device for part in kept.split.parts}) == used
    assert any(not part.resident for part in parts(graph)) == streams
    assert min(placement.room().values()) >= 0
    graph.check(0, "both")


def test_a_few_writes_leave_the_blocks_as_they_are(monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 20)
    graph = check_random_writes(devices(2), 0, 200, 2000, steps=0)
    graph.check(0, "out")
    before = parts(graph)
    graph.write([{"_id": 5000, "a": 0, "b": 900, "w": 0}, {"_id": 5001, "a": 900, "b": 199, "w": 0}], deleted=range(20))
    graph.check(0, "out")
    assert sorted(map(id, parts(graph))) == sorted(map(id, before))


def test_the_host_takes_over_from_a_failed_device(monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 20)
    placement = devices(3)
    placement.devices[1].traverse = lambda _: np.empty(1 << 60, np.uint8)
    check_random_writes(placement, 0, 200, 2000, steps=1)
    assert len(placement.devices) == 3  # It only had no room.
    placement.devices[1].traverse = lambda _: 1 / 0
    check_random_writes(placement, 0, 200, 2000, steps=2)
    assert [device.name for device in placement.devices] == ["cpu:0", "cpu:2"]


@pytest.mark.parametrize(
    "weight", [lambda rng: 10 ** rng.uniform(-200, 200), lambda rng: 0, lambda rng: rng.choice([1e-9, 1e9])]
)
def test_weights_of_any_spread(host, weight):
    rng = random.Random(0)
    edges = [{**random_edge(rng, n, 2000), "w": weight(rng)} for n in range(10_000)]
    StoredGraph(host, edges + [{"_id": 10_000 + n, "a": n, "b": n + 1, "w": weight(rng)} for n in range(3000)]).check(
        0, "out"
    )


def every_walk(graph, path, cost, goal, hops):
    if path[-1] == goal:
        yield path, cost
    for _, target, weight in graph.edges(path[-1], data="weight") if hops else ():
        yield from every_walk(graph, [*path, target], cost + weight, goal, hops - 1)


@pytest.mark.parametrize("direction", ["out", "in", "both"])
def test_paths_in_every_mode(host, direction):
    rng = random.Random(1)
    graph = StoredGraph(host, (random_edge(rng, n, 9) for n in range(26)), collections=2)
    graph.write([], deleted=[2, 3, 4])
    expected = oracle(graph.edges.values(), direction)
    with graph.view() as view:
        for ends in itertools.product(list(expected)[:6], repeat=2):
            source, goal = view.numbers(array(ends)).tolist()
            every = sorted(every_walk(expected, [ends[0]], 0, ends[1], 3))
            fewest = min((len(path) for path, _ in every), default=0)
            for mode, wanted in (
                (Mode.ALL, every),
                (Mode.ALL_SIMPLE, [walk for walk in every if len(set(walk[0])) == len(walk[0])]),
                (Mode.ALL_SHORTEST, [walk for walk in every if len(walk[0]) == fewest]),
            ):
                found = rows(queries.paths(view, source, goal, Direction(direction), mode, 3, Wanted()))
                assert sorted((row["path"], row["cost"]) for row in found) == wanted
            cheapest = rows(queries.cheapest(view, source, goal, Direction(direction), None))
            assert len(cheapest) == nx.has_path(expected, *ends)
            for row in cheapest:
                assert (
                    row["cost"]
                    == nx.dijkstra_path_length(expected, *ends)
                    == nx.path_weight(expected, row["path"], "weight")
                )


def test_edges_into_a_hub_keep_a_hint_of_their_place_through_rebuilds(host):
    rng, count = random.Random(0), 6000
    graph = StoredGraph(host, ({"_id": n, "a": n % 2500, "b": 0, "w": 1} for n in range(count)))
    for _ in range(6):
        ids = rng.sample(range(count), 900)
        graph.write(
            [{"_id": n, "a": n, "b": rng.choice([0, 0, 1]), "w": rng.randrange(3)} for n in ids[:600]], ids[600:]
        )
        graph.check(0, "in")
    with graph.view():
        hinted = graph.stores[0].map.entries[4::5] >> 31
        assert graph.stores[0].rebuilds
        assert hinted.sum() > 0.9 * len(graph.edges)


def test_the_warm_up_compiles_the_kernels(host):
    warm_up(host, ThreadPoolExecutor(1))
    assert all(kernel.signatures for kernel in (route.safe_scale, route._arrive, walks._advance, results._write))


def test_a_write_waits_for_readers_without_holding_up_its_writer(host):
    graph = StoredGraph(host, [{"_id": 0, "a": 0, "b": 1, "w": 1}])
    later = threading.Thread(target=graph.check, args=(0, "out"))
    with graph.view():
        graph.write([{"_id": 1, "a": 1, "b": 2, "w": 1}])
        later.start()
        later.join(0.1)
        assert (later.is_alive(), graph.stores[0].documents) == (True, 1)
    eventually(lambda: not later.is_alive())
    assert graph.stores[0].documents == 2


@pytest.mark.parametrize("degree", [4, 16, 100])
def test_an_edge_takes_at_most_56_bytes(host, degree):
    count, rng, graph = 400_000, np.random.default_rng(0), StoredGraph(host, [])
    graph.graph.vertices.numbers(*_located(range(count // degree)), adding=True)
    sources, targets = rng.integers(1, count // degree, (2, count), np.uint32)
    graph.stores[0].stage(Changes(rng.integers(0, 2**32, (count, 3), np.uint32), sources, targets, rng.random(count)))
    graph.stores[0].finish_loading()
    assert graph.stores[0].map.edge_bytes <= 56 * graph.stores[0].documents == 56 * count


def _located(values):
    data = np.frombuffer(array(values), np.uint8)
    return data, locate_elements(data)


def test_a_document_that_changes_twice_before_it_is_published_keeps_its_last_edges(host):
    graph = StoredGraph(host, [{"_id": 1, "a": 1, "b": [2, 3], "w": 1}])
    (store,), key = graph.stores, b"\x10\x01\0\0\0"
    for ends in ([2], [2, 3, 4, 5, 6], [2, 3, 4]):
        store.replace([key], [array([{"_id": 1, "a": 1, "b": ends, "w": 1}])])
    store.publish()
    assert store.map.tallies[EDGE] == 3
