"""A query that is tried on the event loop gives the usual answer, or gives up before it could wait or take long."""

import random
import threading

import pytest

from harness.graphs import StoredGraph, array, random_edge, rows
from hotfield.cache.graphs import queries, view
from hotfield.cache.graphs.view import Direction, View
from hotfield.cache.placement import Placement
from hotfield.kernels.cpu.device import CpuDevice
from hotfield.kernels.graph.rounds import NEVER
from hotfield.kernels.overtime import Overtime

ALL = queries.Wanted()
QUERIES = {
    "bfs": lambda seen, ends: queries.bfs(seen, int(ends[0]), Direction.OUT, NEVER, ALL),
    "near": lambda seen, ends: queries.bfs(seen, int(ends[0]), Direction.BOTH, 1, ALL),
    "neighbors": lambda seen, ends: queries.neighbors(seen, ends, Direction.IN, 2, ALL),
    "sssp": lambda seen, ends: queries.sssp(seen, int(ends[0]), Direction.OUT, ALL),
    "path": lambda seen, ends: queries.cheapest(seen, *ends.tolist(), Direction.OUT, None),
}


def graph_of(vertices, edges):
    rng = random.Random(0)
    return StoredGraph(Placement([CpuDevice("cpu:0", 2)]), (random_edge(rng, n, vertices) for n in range(edges)))


def brief(graph):
    return View(graph.stores, None, graph.splits, None)


def answer(seen, name, ends):
    with seen:
        return sorted(map(repr, rows(QUERIES[name](seen, seen.numbers(array(ends))))))


@pytest.mark.parametrize("name", QUERIES)
def test_a_small_query_has_the_usual_answer(name):
    graph = graph_of(200, 1000)
    ends = [graph.edges[0]["a"], graph.edges[1]["b"]]
    assert answer(brief(graph), name, ends) == answer(graph.view(), name, ends) != []


def test_only_a_query_that_stays_near_is_brief_in_a_large_graph(monkeypatch):
    monkeypatch.setattr(view, "BRIEF_EDGES", 5000)
    graph = graph_of(5000, 20_000)
    ends = [graph.edges[0]["a"], graph.edges[1]["b"]]
    for name in ("near", "neighbors"):
        assert answer(brief(graph), name, ends) == answer(graph.view(), name, ends)
    for name, given in (("bfs", ends), ("sssp", ends), ("path", ends), ("neighbors", ends * 50)):
        with pytest.raises(Overtime):
            answer(brief(graph), name, given)
    with pytest.raises(Overtime), brief(graph) as seen:
        seen.all_vertices(), seen.all_vertices()


def test_it_gives_way_to_a_change_that_waits():
    graph = graph_of(20, 50)
    with graph.view():
        with brief(graph):
            pass
        graph.write([{"_id": 99, "a": 100, "b": 101, "w": 1}])
        with pytest.raises(Overtime), brief(graph):
            pass
    assert len(answer(brief(graph), "bfs", [100])) == 2


@pytest.mark.parametrize("holding", ["a change", "the vertices"])
def test_it_waits_for_no_other_thread(holding):
    graph, inside, leave = graph_of(20, 50), threading.Event(), threading.Event()

    def stay():
        inside.set()
        leave.wait(10)

    def hold_vertices():
        with graph.graph.vertices.unless_busy():
            stay()

    other = threading.Thread(target=hold_vertices if holding == "the vertices" else lambda: graph.graph.change(stay))
    other.start()
    inside.wait(10)
    with pytest.raises(Overtime), brief(graph):
        pass
    leave.set()
    other.join()
    assert answer(brief(graph), "near", [graph.edges[0]["a"]])


@pytest.mark.parametrize("place", [0, 1, 150])
def test_no_hub_goes_unnoticed(monkeypatch, place):
    monkeypatch.setattr(view, "BRIEF_EDGES", 5000)
    ends = [(-1, n) for n in range(300)] + [(place, 1000 + n) for n in range(6000)]
    graph = StoredGraph(Placement([]), ({"_id": n, "a": a, "b": b, "w": 1} for n, (a, b) in enumerate(ends)))
    with pytest.raises(Overtime), brief(graph) as seen:
        queries.neighbors(seen, seen.numbers(array([-1])), Direction.OUT, 2, ALL)
