"""PageRank on a real local Spark, against ``graphPageRank``. ``make test-cluster`` runs these."""

import json
import os
import random
from pathlib import Path

import pytest
from bson import DBRef, Decimal128, ObjectId

from harness.analyses import scores_of
from harness.cluster import local_spark
from harness.graphs import random_edge
from harness.manual import blocks, commands
from harness.proxy import hotfield
from hotfield.proxy.spark import page_rank, page_rank_of_collection, ranking


@pytest.fixture(scope="module")
def spark():
    with local_spark() as session:
        yield session


@pytest.fixture
def edges():
    """With sinks, loops, parallel edges, and vertices that no edge enters."""
    rng = random.Random(0)
    return [*(random_edge(rng, n, 600) for n in range(3000)), {"a": -1, "b": 0}, {"a": 0, "b": -2}]


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    assert sum(abs(found[vertex] - expected[vertex]) for vertex in expected) < 1e-9


@pytest.mark.parametrize(
    ("kind", "options"), [("long", {"tolerance": 1e-3}), ("string", {"damping": 0.5, "iterations": 3})]
)
def test_a_dataframe(spark, new_graph, edges, kind, options):
    name = {"long": int, "string": "v{}é".format}[kind]
    pairs = [(name(edge["a"]), name(edge["b"])) for edge in edges] + [(name(7777), None)]
    ranks = page_rank(spark.createDataFrame(pairs, f"src {kind}, dst {kind}"), **options)
    assert_same(dict(ranks.collect()), scores_of(new_graph({"a": a, "b": b} for a, b in pairs).create(), **options))
    assert not spark.sparkContext._jsc.getPersistentRDDs()
    assert not list(Path(spark._jvm.org.apache.spark.SparkFiles.getRootDirectory()).glob("hotfield-*"))


def test_a_collection_with_ids_of_many_types(spark, mongod, new_graph, edges):
    for n, edge in enumerate(edges):
        edge["_id"] = [n, f"e{n}", ObjectId()][n % 3]
    edges += [{"a": 1.0, "b": Decimal128("2.0")}, {"a": "x", "b": ObjectId()}, {"a": [1], "b": 2}, {"a": 8888}]
    edges += [{"a": [3, None, "x"], "b": [DBRef("people", 4), 5]}, {"a": [], "b": 7777}]
    graph = new_graph(edges).create()
    ranks = page_rank_of_collection(spark, mongod.uri, graph.edges.full_name, "a", "b", iterations=4)
    assert_same(dict(ranks), scores_of(graph, iterations=4))
    assert [score for _, score in ranks] == sorted((score for _, score in ranks), reverse=True)


def test_a_partition_whose_file_is_gone_is_made_again(spark, monkeypatch):
    folder, real = Path(spark._jvm.org.apache.spark.SparkFiles.getRootDirectory()), ranking.iterate

    def iterate(*arguments):
        def step(done, teleported):
            if done == 1:
                os.remove(next(folder.glob("hotfield-*")))
            return arguments[-1](done, teleported)

        return real(*arguments[:-1], step)

    frame = spark.createDataFrame([(n, n * n % 20) for n in range(20)], "src int, dst int")
    expected = dict(page_rank(frame, iterations=3).collect())
    monkeypatch.setattr(ranking, "iterate", iterate)
    assert dict(page_rank(frame, iterations=3).collect()) == expected


def test_few_edges_and_bad_arguments(spark, mongod):
    assert page_rank(spark.createDataFrame([], "src long, dst long")).collect() == []
    assert dict(page_rank(spark.createDataFrame([(1, 1)], "src long, dst long")).collect()) == {1: 1}
    with pytest.raises(ValueError, match="Cast one"):
        page_rank(spark.createDataFrame([], "src long, dst string"))
    with pytest.raises(ValueError, match="damping"):
        page_rank(None, damping=1)
    with pytest.raises(ValueError, match="no collection"):
        page_rank_of_collection(spark, mongod.uri, "test.absent")


def test_the_command(mongod, new_graph, edges):
    graph = new_graph(edges).create()
    arguments = ["pagerank", graph.edges.full_name, "--from", "a", "--to", "b", "--upstream", mongod.uri]
    run = hotfield(*arguments, "--iterations", 3, "--limit", 5)
    assert run.returncode == 0, run.stderr
    rows = [json.loads(line) for line in run.stdout.splitlines()]
    assert_same({row["vertex"]: row["score"] for row in rows}, dict(list(scores_of(graph, iterations=3).items())[:5]))
    assert "needs Java 17" in hotfield(*arguments, JAVA_HOME="/nowhere").stderr


def test_the_manuals_example(spark, mongod, direct):
    (code,) = blocks("clusters", "python")
    direct.app.follows.insert_many([{"src": 1, "dst": 2}, {"src": 2, "dst": 3}])
    names = {"spark": spark}
    exec(code.replace("mongodb://localhost:27017", mongod.uri), names)
    assert_same(dict(names["ranks"].collect()), dict(names["best_first"]))
    *_, arguments = commands("clusters", "hotfield", {"mongodb://localhost:27017": mongod.uri})
    assert [json.loads(line)["vertex"] for line in hotfield(*arguments).stdout.splitlines()] == [3, 2, 1]
    direct.drop_database("app")
