"""The commands that analyse a graph, through a driver."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from bson import Decimal128, Int64, Regex
from pymongo.errors import ExecutionTimeout

from harness import analyses
from harness.analyses import Oracle, pairs_of, scores_of
from harness.graphs import random_edge
from harness.public_data import advogato
from harness.waiting import eventually

COMMANDS = {"graphPageRank": {}, "graphComponents": {}, "graphSpanningForest": {}, "graphMatch": {"path": "x+"}}


def ring(count):
    return [{"a": n, "b": (n + 1) % count, "w": n, "t": "x"} for n in range(count)]


@pytest.mark.parametrize("case", analyses.GRAPHALYTICS, ids=lambda case: case[1])
def test_graphalytics(new_graph, case):
    analyses.check_graphalytics(new_graph, *case)


def test_advogato(new_graph):
    analyses.check_advogato(new_graph(advogato()), iterations=30, sources=600)


def test_random_graphs_under_writes(new_graph, monkeypatch):
    analyses.make_everything_large(monkeypatch)
    rng = random.Random(0)
    graph = new_graph(random_edge(rng, n, 150) for n in range(400)).create(weight="w", label="t")
    for step, direction in enumerate(("out", "out", "in", "both")):
        analyses.check_all(graph, graph.edges.find().to_list(), rng, direction)
        graph.edges.update_many({"_id": {"$mod": [7, step]}}, {"$set": {"t": "z"}})
        graph.edges.delete_many({"a": step})
        graph.edges.insert_many(random_edge(rng, 1000 * (step + 1) + n, 160) for n in range(20))
    assert graph.status()["rankBytes"] > 0


def test_each_answer_is_of_one_moment_while_writes_go_on(new_graph, monkeypatch):
    """One edge of a ring flips between two targets, so there are two right answers."""
    analyses.make_everything_large(monkeypatch)
    graph, done = new_graph(ring(100)).create(weight="w", label="t"), threading.Event()
    states = [Oracle([*ring(100)[:-1], {"a": 99, "b": b, "w": 99, "t": "x"}]) for b in (0, 50)]
    ranks = [pytest.approx(state.ranks(iterations=9), 1e-12) for state in states]

    def flip():
        while not done.is_set():
            for b in (50, 0):
                graph.edges.update_one({"a": 99}, {"$set": {"b": b}})

    with ThreadPoolExecutor(1) as thread:
        flipping = thread.submit(flip)
        try:
            for _ in range(10):
                assert scores_of(graph, iterations=9) in ranks
                assert graph.stats("graphMatch", path="x+")["count"] in (10_000, 2500 + sum(range(50, 100)))
                assert graph.stats("graphSpanningForest")["weight"] == sum(range(99))
        finally:
            done.set()
        flipping.result()


def test_page_rank_runs_to_its_tolerance(new_graph):
    rng = random.Random(1)
    edges = [random_edge(rng, n, 100) for n in range(300)]
    graph, source = new_graph(edges).create(), edges[0]["a"]
    for options in ({}, {"sources": [source]}, {"damping": 0}):
        assert scores_of(graph, **options) == pytest.approx(Oracle(edges).ranks(**options), abs=1e-7)
    usual, rough, finest = (
        graph.stats("graphPageRank", **given) for given in ({}, {"tolerance": 1e-3}, {"tolerance": 1e-300})
    )
    assert rough["iterations"] < usual["iterations"] < finest["iterations"] < 5000
    assert usual["residual"] < 1e-8 < rough["residual"] < 1e-3
    assert graph.run("graphPageRank", sources=[source], iterations=0, limit=1) == [{"vertex": source, "score": 1}]


def test_reordering_shows_only_in_the_status(new_graph, monkeypatch):
    analyses.make_everything_large(monkeypatch)
    edges = [{"a": f"v{n % 50}.{a}", "b": f"v{n % 50}.{b}"} for a in range(6) for b in range(a) for n in range(50)]
    graph = new_graph(edges).create()
    before = scores_of(graph)
    eventually(lambda: graph.status()["reordered"])
    assert scores_of(graph) == pytest.approx(before, 1e-12)


def test_a_filter_chooses_among_the_ranked(new_graph):
    people = [{"_id": n, "name": f"n{n}", "other": n % 2} for n in range(30)]
    graph = new_graph(ring(40), people).create(attributes=["name"])
    every = graph.run("graphPageRank", sources=[0])
    for filter_ in ({"name": Regex("1")}, {"name": Regex("1"), "other": 1}):
        passing = set(graph.people.distinct("_id", filter_))
        expected = [row for row in every if row["vertex"] in passing]
        assert graph.run("graphPageRank", sources=[0], filter=filter_, limit=4) == expected[:4]
        assert graph.stats("graphPageRank", filter=filter_)["count"] == len(expected)


@pytest.mark.parametrize("name", COMMANDS)
def test_limits_and_outputs(new_graph, name):
    graph, options = new_graph(ring(150)).create(weight="w", label="t"), COMMANDS[name]
    if name == "graphPageRank":
        options = {"sources": [0]}
    every = graph.run(name, **options)
    assert graph.stats(name, **options)["count"] == len(every) >= 149
    assert graph.run(name, limit=120, **options) == every[:120]
    assert graph.stats(name, limit=120, **options)["count"] == 120
    graph.command(name, output={"into": graph.people.name}, limit=5, **options)
    assert graph.people.find({}, {"_id": 0}).to_list() == every[:5]


def test_graphs_with_no_edges(new_graph):
    empty, lonely = new_graph().create(label="t"), new_graph(people=[{"_id": "a"}]).create(label="t")
    assert [empty.run(name, **options) for name, options in COMMANDS.items()] == [[]] * 4
    assert [lonely.run(name, **options) for name, options in COMMANDS.items()] == [
        [{"vertex": "a", "score": 1}],
        [{"vertex": "a", "component": "a"}],
        [],
        [],
    ]
    assert (pairs_of(lonely, "x*"), pairs_of(lonely, "x*", sources=[])) == ([("a", "a")], [])


def test_labels_of_any_text_and_numbers(new_graph):
    labels = ["is a", "é/>\\", "rdf:type", "1", 1, Int64(2), 0.1, Decimal128("0.1"), True, ["x"], None, 2**53 + 1, ""]
    graph = new_graph([{"a": -1, "b": n, "e": {"t": t}} for n, t in enumerate(labels)]).create(label="e.t")
    cases = {"<is a>": [0], r"<é/\>\\>": [1], " rdf:type ": [2], "1": [3, 4], "1.0|2": [4, 5], "0.1": [6, 7]}
    cases |= {"true": [8], "x|null": [], str(2**53 + 1): [11], str(2**53): [], "<>": [12], "1e9999": []}
    assert {path: [b for _, b in pairs_of(graph, path)] for path in cases} == cases
    assert pairs_of(graph, "^1/1.0") == [(3, 4), (4, 4)]


def test_bad_options_and_paths_are_named(new_graph):
    graph = new_graph(ring(3)).create(weight="w", label="t")
    for path, message in [
        ("", "Expected a label, <any text> or ( at position 0 of the path, where it ends"),
        ("a//b", "at position 2 of the path, before '/b'"),
        ("(a|b", "Expected /, | or ) at position 4"),
        ("a)", "This ) closes nothing at position 1"),
        ("a b", "Expected / or | at position 2"),
        ("a**", "position 2"),
        ("!a", "position 0"),
        ("a/<b", "This < is not closed at position 2"),
        ("a{3,1}", "wrong order at position 1"),
        ("a{,}", "Expected {n}"),
        ("a{" + "9" * 5000 + "}", "over 1,000"),
        ("(" * 41 + "a" + ")" * 41, "more than 40 deep"),
        ("((a{1000}){1000}){1000}", "too large"),
        ("(x?){1000}", "too large"),
        ("|".join(f"l{n}" for n in range(1001)), "too large"),
        (7, "path as a string"),
    ]:
        assert message in graph.refusal("graphMatch", path=path)
    assert pairs_of(graph, "x{1000}", sources=[0]) == [(0, 1)]
    assert len(pairs_of(graph, "(x/x/x/x/x/x/x/x/x|x/x/x/x/x/x/x/x/" * 40 + "x" + ")*" * 40)) == 9
    for options, message in [
        ({"damping": 1}, "from 0 to less than 1"),
        ({"damping": float("nan")}, "from 0 to less than 1"),
        ({"tolerance": 0}, "above 0"),
        ({"iterations": 1.5}, "whole number"),
        ({"iterations": 1, "tolerance": 1}, "not both"),
        ({"sources": []}, "Leave it out"),
        ({"sources": [9]}, "no vertex 9"),
        ({"filter": {}}, "created with vertices"),
        ({"dampng": 0.5}, "Did you mean 'damping'"),
    ]:
        assert message in graph.refusal("graphPageRank", **options)
    assert "created with a label" in new_graph(ring(3)).create().refusal("graphMatch", path="x")
    graph.edges.insert_one({"_id": "bad", "a": 0, "b": 1, "w": -1})
    assert '"bad"' in graph.refusal("graphSpanningForest")


def test_time_and_memory_limits(new_graph, proxy, monkeypatch):
    graph = new_graph(ring(5000)).create(weight="w", label="t")
    for name, options in (
        ("graphPageRank", {"iterations": 10**9}),
        ("graphMatch", {"path": "(x{999})*", "output": "stats"}),
    ):
        with pytest.raises(ExecutionTimeout):
            graph.command(name, maxTimeMS=200, **options)
    assert graph.stats("graphSpanningForest")["count"] == 4999
    with monkeypatch.context() as patch:
        patch.setattr(proxy.parts.catalog.budget, "limit", 0)
        assert "--max-memory" in graph.refusal("graphSpanningForest")
    assert len(proxy.parts.catalog.placement.devices) == 3


def test_numbers_may_be_decimals_and_limits_as_large_as_mongods(new_graph):
    graph = new_graph([{"a": 1, "b": 2}, {"a": 2, "b": 3}]).create()
    expected = graph.run("graphPageRank", damping=0.5, iterations=3)
    assert (
        graph.run("graphPageRank", damping=Decimal128("0.5"), iterations=Decimal128("3"), limit=2**63 - 1) == expected
    )
    assert "must be a number" in graph.refusal("graphPageRank", damping=Decimal128("NaN"))
