"""Analyses of stored graphs, on the host and on several devices."""

import random
import threading

import numpy as np
import pytest

from harness import analyses
from harness.analyses import AnalysedGraph, Oracle, pairs_of, scores_of
from harness.graphs import random_edge
from hotfield.cache.graphs import analytics
from hotfield.cache.placement import Placement
from hotfield.kernels.cpu.device import CpuDevice
from hotfield.kernels.graph.adjacency import Adjacency, layers_of
from hotfield.kernels.paths import match, sparse
from hotfield.kernels.ranks import matrix, reorder


@pytest.fixture
def host(cpu):
    return Placement([cpu])


@pytest.fixture
def large(monkeypatch):
    analyses.make_everything_large(monkeypatch)


def devices(*capacities):
    made = [CpuDevice(f"cpu:{n}", 1) for n in range(len(capacities))]
    for device, capacity in zip(made, capacities, strict=True):
        device.capacity = capacity
    return Placement(made)


@pytest.mark.parametrize(("seed", "vertices", "edges"), [(0, 5, 10), (1, 300, 400), (2, 60, 1500)])
def test_random_writes_on_the_host(host, seed, vertices, edges):
    analyses.check_random_writes(host, seed, vertices, edges, steps=8)


@pytest.mark.parametrize("capacities", [(None, None, None), (10**9, 10**9), (10**9, None), (2000,)], ids=str)
def test_random_writes_on_devices(large, capacities):
    """One with a capacity stands for a GPU, and takes the same tasks."""
    placement = devices(*capacities)
    analyses.check_random_writes(placement, len(capacities), 200, 500, steps=5)
    assert len(placement.devices) == len(capacities)


@pytest.mark.parametrize("direct_per_item", [0, 32])
def test_random_paths_in_several_passes(host, monkeypatch, direct_per_item):
    monkeypatch.setattr(sparse, "_DIRECT_PER_ITEM", direct_per_item)
    monkeypatch.setattr(sparse, "_FIRST_WIDE_ITEMS", 2048)
    monkeypatch.setattr(match, "_FEW_PAIRS", 10**6 if direct_per_item else 0)
    rng = random.Random(direct_per_item)
    edges = [
        {"_id": n, "a": rng.randrange(1500), "b": rng.randrange(1500), "w": 1, "t": "xyz"[n % 3]} for n in range(1800)
    ]
    edges += [{"_id": 2000 + n, "a": 7, "b": 2000 + n, "w": 1, "t": "x"} for n in range(1100)]
    graph, oracle = AnalysedGraph(host, edges), Oracle(edges)
    for _ in range(12):
        path, connected = oracle.random_path(rng)
        if connected.nnz < 50_000:
            assert pairs_of(graph, path) == oracle.pairs(connected), path


@pytest.mark.parametrize("name", ["graphPageRank", "graphComponents", "graphSpanningForest", "graphMatch"])
@pytest.mark.parametrize(("error", "left"), [(MemoryError, 2), (RuntimeError, 1)])
def test_the_host_takes_over_from_a_device_that_fails(large, name, error, left):
    rng, placement = random.Random(0), devices(10**9, 10**9)
    graph = AnalysedGraph(placement, (random_edge(rng, n, 200) for n in range(500)))
    options = {"path": "x/y"} if name == "graphMatch" else {}
    before = graph.run(name, **options)

    def fail():
        raise error

    placement.devices[0].workspace = fail
    after = graph.run(name, **options)
    assert len(placement.devices) == left
    cells = [np.array(sorted(tuple(row.values()) for row in found)) for found in (before, after)]
    assert len(before) > 100
    assert np.allclose(*cells, 1e-12, 0)


def test_a_device_that_gets_its_test_wrong_is_given_no_graph(large):
    rng, placement = random.Random(0), devices(None, None)
    graph, real = (
        AnalysedGraph(placement, (random_edge(rng, n, 200) for n in range(500))),
        placement.devices[0].workspace,
    )

    def idle_workspace():
        space = real()
        space.run = lambda *_: None
        return space

    placement.devices[0].workspace = idle_workspace
    assert analyses.components_of(graph) == Oracle(graph.edges.values()).components()
    assert [device.name for device in placement.devices] == ["cpu:1"]


def clustered(rng, communities, size):
    """In an order that hides them."""
    ends = [
        (first + rng.randrange(size), first + rng.randrange(size))
        for first in range(0, communities * size, size)
        for _ in range(8 * size)
    ]
    rng.shuffle(ends)
    return [{"_id": n, "a": a, "b": b, "w": 1, "t": "x"} for n, (a, b) in enumerate(ends)]


def test_a_reordering_is_kept_only_where_it_helps_and_changes_no_score(host, monkeypatch):
    monkeypatch.setattr(reorder, "CACHE_LINES", 8)
    rng = random.Random(0)
    path = [{"_id": n, "a": 2 * n, "b": 2 * n + 1, "w": 1} for n in range(20)]
    for edges, helps in (
        (clustered(rng, 40, 30), True),
        (path + [{"_id": 99 + n, "a": 99 + n, "b": 99 + n, "w": 1} for n in range(900)], False),
    ):
        graph = AnalysedGraph(host, edges)
        before = scores_of(graph)
        graph.await_reordering()
        assert graph.rankings.is_reordered == helps
        assert scores_of(graph) == pytest.approx(before, 1e-12)
        assert before == pytest.approx(Oracle(edges).ranks(), abs=1e-8)


def test_hubs_are_packed_together_where_communities_do_not_help(host, monkeypatch):
    monkeypatch.setattr(reorder, "CACHE_LINES", 8)
    monkeypatch.setattr(reorder, "community_order", lambda *given: np.arange(given[1], dtype=np.uint32))
    rng, hubs = random.Random(0), range(0, 1000, 20)
    ends = [(n, n) for n in range(1000)] + [rng.sample(hubs, 2) for _ in range(2000)]
    graph = AnalysedGraph(host, edges := [{"_id": n, "a": a, "b": b, "w": 1} for n, (a, b) in enumerate(ends)])
    graph.run("graphPageRank", iterations=1)
    graph.await_reordering()
    assert graph.rankings.is_reordered
    assert scores_of(graph, iterations=5) == pytest.approx(Oracle(edges).ranks(iterations=5), 1e-12)


def test_writes_during_a_reordering_are_not_lost(host, large, monkeypatch):
    graph, real = AnalysedGraph(host, clustered(random.Random(0), 20, 20)), reorder.community_order

    def order_after_a_write(*arguments):
        graph.write([{"_id": 10**6, "a": 0, "b": "new", "w": 1}, {"_id": 0, "a": 5, "b": 399, "w": 1}], deleted=[1])
        return real(*arguments)

    monkeypatch.setattr(reorder, "community_order", order_after_a_write)
    graph.run("graphPageRank", iterations=1)
    graph.await_reordering()
    assert graph.rankings.is_reordered
    edges = [{**edge, "b": -1} if edge["b"] == "new" else edge for edge in graph.edges.values()]
    expected = {"new" if id_ == -1 else id_: score for id_, score in Oracle(edges).ranks(iterations=5).items()}
    assert scores_of(graph, iterations=5) == pytest.approx(expected, 1e-12)


def test_a_write_renews_only_its_block(host, monkeypatch):
    monkeypatch.setattr(matrix, "BLOCK_EDGES", 200)
    graph = AnalysedGraph(host, clustered(random.Random(0), 10, 20))

    def blocks():
        graph.run("graphPageRank", iterations=1)
        return set(graph.rankings._kept["out"].matrix.blocks)

    before = blocks()
    graph.write([{"_id": 10**6, "a": 0, "b": 1, "w": 1}])
    assert len(blocks() - before) == 1 < len(before)


def test_an_edge_is_near_exactly_when_its_difference_from_the_tile_fits():
    row, rows = 40_000, np.arange(80_000, dtype=np.uint32)
    near, far = [-32_768, 32_767] * 3, [-32_769, 32_768]
    owners = np.repeat([row + 5, row + 6], [8, 3])  # The second has too few near edges for a list of their own.
    incoming = Adjacency.of(owners, row + np.array([*near, *far, 1, *far]), len(rows))
    (block,) = matrix.blocks_of(layers_of([incoming]), rows, rows, row, row + 10)
    assert (block.rows.near.sources[:7].tolist(), block.rows.near.rows.tolist()) == ([*near, 0], [5])
    assert block.rows.far.sources[:6].tolist() == [7231, 72_768, 7231, 72_768, 40_001, 0]


def test_lists_of_every_length_are_summed(host):
    rng, lengths = random.Random(0), [*range(20), *[7] * 9, 254, 254, 254, 254, 256, 255, 257, 256, 1001]
    ends = [(rng.randrange(300), target) for target, length in enumerate(lengths) for _ in range(length)]
    graph = AnalysedGraph(host, edges := [{"_id": n, "a": a, "b": b, "w": 1} for n, (a, b) in enumerate(ends)])
    assert scores_of(graph, iterations=3) == pytest.approx(Oracle(edges).ranks(iterations=3), 1e-12)


def test_far_edges_count_like_near_ones(host):
    rng = random.Random(0)
    edges = [{"_id": n, "a": rng.randrange(70_000), "b": rng.randrange(70_000), "w": 1} for n in range(70_000)]
    graph = AnalysedGraph(host, edges)
    found, expected = scores_of(graph, iterations=3), Oracle(edges).ranks(iterations=3)
    assert np.allclose([found[id_] for id_ in expected], list(expected.values()), 1e-12, 0)
    assert graph.rankings._kept["out"].matrix.blocks[0].rows.far.offsets[-1] > 5000


@pytest.mark.parametrize(
    ("name", "kernel"),
    [("graphPageRank", "page_rank"), ("graphComponents", "components"), ("graphSpanningForest", "spanning_forest")],
)
def test_an_analysis_holds_up_no_write_and_does_not_see_it(host, monkeypatch, name, kernel):
    graph, real = AnalysedGraph(host, clustered(random.Random(0), 3, 20)), getattr(analytics, kernel)
    before = graph.run(name)

    def after_a_write(*arguments):
        writer = threading.Thread(target=graph.write, args=([], range(400)))
        writer.start()
        writer.join()
        assert graph.stores[0].documents == 80
        return real(*arguments)

    monkeypatch.setattr(analytics, kernel, after_a_write)
    assert graph.run(name) == before
