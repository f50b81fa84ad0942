import gc
import random

import networkx as nx
import pytest

from harness import analyses, gpus, graphs, keys, programs
from hotfield.cache.graphs import queries, splits
from hotfield.cache.graphs.view import Direction
from hotfield.cache.placement import Placement
from hotfield.kernels.cuda.traversal import CudaTraversal
from hotfield.kernels.cuda.walks import CudaDistances, CudaHops
from hotfield.kernels.graph import spread
from hotfield.kernels.graph.blocks import Pull, Push
from hotfield.kernels.ranks import pagerank


def calls_of(monkeypatch, owner, name, note):
    noted, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: noted.append(note(*given)) or real(*given))
    return noted


@pytest.mark.parametrize(("seed", "large"), [(0, 0), (1, 25), (2, 300)])
def test_one_gpu_takes_over_searches_of_a_graph_under_writes(gpu, monkeypatch, seed, large):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", large)
    monkeypatch.setattr(splits, "_PATCHED", 1)
    pulls = calls_of(monkeypatch, CudaHops, "advance", lambda _, backward: backward and bool(backward.patch))
    rounds, placement = calls_of(monkeypatch, CudaDistances, "advance", id), Placement([gpu])
    graph = graphs.check_random_writes(placement, seed, 300, 6000, steps=12)
    assert placement.devices == [gpu] and gpu.streams.resident
    assert rounds and {None, False, True} == set(pulls)
    del graph
    gc.collect()
    assert not gpu.streams.resident


def test_the_host_leads_while_writes_keep_reaching_a_hub(gpu, monkeypatch):
    monkeypatch.setattr(splits, "_QUIET_SECONDS", 1000)
    graph = graphs.StoredGraph(Placement([gpu]), ({"_id": n, "a": n % 3, "b": n, "w": 1} for n in range(900)))
    graph.check(0, "out")
    graph.write([{"_id": 900, "a": 1, "b": 1000, "w": 2}])
    rounds = calls_of(monkeypatch, CudaDistances, "advance", id)
    graph.check(0, "out")
    assert not rounds
    monkeypatch.setattr(splits, "_QUIET_SECONDS", 0)
    graph.check(0, "out")
    assert rounds


def test_a_search_that_was_taken_over_keeps_its_bounds(gpu):
    graph = gpus.random_graph(Placement([gpu]), 2000, 5000)
    expected = nx.single_source_shortest_path_length(graphs.oracle(graph.edges.values()), source := graph.edges[0]["a"])
    with graph.view() as view:
        (number,) = view.numbers(graphs.array([source])).tolist()
        for depth in (0, 1, 4):
            found = graphs.rows(queries.bfs(view, number, Direction.OUT, depth, queries.Wanted()))
            assert {row["vertex"]: row["depth"] for row in found} == {v: d for v, d in expected.items() if d <= depth}
        for target in random.Random(0).sample(sorted(expected), 5):
            (goal,) = view.numbers(graphs.array([target])).tolist()
            _, depths = view.traverse(
                Direction.OUT,
                lambda rounds, goal=goal: view.search(Direction.OUT, rounds).run(
                    view.numbers(graphs.array([source])), 99, goal
                ),
            )
            assert len(depths) == sum(depth <= expected[target] for depth in expected.values())


@pytest.mark.parametrize("weights", [[0], [0, 1e-300, 1e300], [1e308, 1]], ids=repr)
def test_distances_with_extreme_weights(gpu, weights):
    rng = random.Random(0)
    edges = [graphs.random_edge(rng, n, 200) | {"w": float(rng.choice(weights))} for n in range(2000)]
    on_gpu, on_host = (graphs.StoredGraph(Placement(devices), edges) for devices in ([gpu], []))
    assert graphs.rows(gpus.traverse(on_gpu, True)) == graphs.rows(gpus.traverse(on_host, True))


def test_a_graph_that_does_not_fit_streams_through(gpu, monkeypatch):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 25)
    jobs = calls_of(monkeypatch, CudaTraversal, "start", lambda _, block, resident, job: (type(job), resident))
    gpu.capacity, placement = 5000, Placement([gpu])
    graphs.check_random_writes(placement, 0, 50, 700, steps=6)
    assert placement.devices == [gpu] and {(Push, False), (Pull, False)} <= set(jobs)


@pytest.mark.parametrize("seed", range(2))
def test_a_graph_split_over_two_gpus(two_gpus, monkeypatch, seed):
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 25)
    jobs, placement = calls_of(monkeypatch, CudaTraversal, "start", lambda *given: type(given[3])), Placement(two_gpus)
    for device in two_gpus:
        device.capacity = 130_000
    graph = graphs.check_random_writes(placement, seed, 1000, 12_000, steps=4)
    assert placement.devices == two_gpus and set(jobs) == {Push, Pull}
    assert all(device.streams.resident for device in two_gpus)
    graph.check(0, "out")


@pytest.mark.parametrize(("walk", "weighted"), [(CudaHops, False), (CudaDistances, True)])
def test_a_round_on_one_gpu_is_a_launch_and_a_few_bytes(gpu, driver, walk, weighted):
    graph = gpus.random_graph(Placement([gpu]), 3000, 20_000)
    gpus.traverse(graph, weighted)
    rounds = gpus.counted_calls(walk, "advance", lambda: gpus.traverse(graph, weighted))
    assert len(rounds) > 5
    assert {(one.launches, one.synchronizations, one.allocations) for one in rounds} == {(1, 1, 0)}
    assert max(one.bytes_in + one.bytes_out for one in rounds) <= 48


def test_an_iteration_of_pagerank_on_one_gpu_copies_a_few_bytes(gpu, driver, monkeypatch):
    analyses.make_everything_large(monkeypatch)
    rng = random.Random(0)
    graph = analyses.AnalysedGraph(Placement([gpu]), [graphs.random_edge(rng, n, 200) for n in range(1000)])
    steps = gpus.counted_calls(pagerank.Part, "step", lambda: analyses.scores_of(graph, iterations=5))[-5:]
    assert {(one.synchronizations, one.allocations, one.bytes_in + one.bytes_out) for one in steps} == {(1, 0, 32)}


@pytest.mark.parametrize("count", [1, 2])
def test_analyses_of_random_graphs(two_gpus, count, monkeypatch):
    analyses.make_everything_large(monkeypatch)
    placement = Placement(two_gpus[:count])
    analyses.check_random_writes(placement, count, vertices=200, edges=600, steps=3)
    assert len(placement.devices) == count


@pytest.mark.parametrize("check", programs.CHECKS)
def test_vertex_programs_on_two_gpus(two_gpus, check):
    check(two_gpus, scale=3)


@pytest.mark.parametrize("capacities", [[10**9], [10**9, 560]], ids=["compared there", "and on the host"])
def test_keys_under_random_writes(two_gpus, capacities, monkeypatch):
    """The small device gets a random half of some 60 keys, and has room for their tree but not for their bytes."""
    keys.make_everything_large(monkeypatch)
    placement = Placement(two_gpus[: len(capacities)])
    for device, capacity in zip(placement.devices, capacities, strict=True):
        device.capacity = capacity
    stored = keys.check_random_writes(placement, 4, size=80, steps=12)
    assert [part.tree.compares for part in stored.values.trees.parts] == [True, False][: len(capacities)]
    assert all(device.streams.resident for device in placement.devices)
