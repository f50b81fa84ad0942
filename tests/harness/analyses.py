"""PageRank, components, spanning forests and path queries, with SciPy as the oracle."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse import csgraph

from hotfield.cache.graphs import analytics, matches
from hotfield.cache.graphs.queries import Wanted
from hotfield.cache.graphs.rankings import Rankings
from hotfield.cache.graphs.view import Direction
from hotfield.kernels.graph import spread
from hotfield.kernels.paths.syntax import parse
from hotfield.kernels.ranks import matrix, reorder
from hotfield.kernels.ranks.pagerank import Walk

from .graphs import StoredGraph, array, random_edge, rows
from .public_data import advogato, graphalytics


def make_everything_large(monkeypatch):
    """So that a small graph goes to the devices, in several blocks and tiles, and is reordered."""
    monkeypatch.setattr(spread, "LARGE_FRONTIER", 0)
    monkeypatch.setattr(matrix, "BLOCK_EDGES", 150)
    monkeypatch.setattr(matrix, "TILE_EDGES", 40)
    monkeypatch.setattr(reorder, "CACHE_LINES", 2)


class AnalysedGraph(StoredGraph):
    """It takes the commands of a graph that is reached through the wire."""

    def __init__(self, placement, edges, collections=1, label="t"):
        super().__init__(placement, edges, collections, label)
        self.background = ThreadPoolExecutor(1)
        self.rankings = Rankings(self.background)

    def await_reordering(self):
        self.background.submit(int).result()

    def run(self, name, sources=None, direction="out", path=None, **walk):
        with self.view() as view:
            numbers, way = None if sources is None else view.distinct(array(sources)), Direction(direction)
            if name == "graphPageRank":
                return rows(analytics.ranks(view, self.rankings, numbers, way, Walk(**walk), Wanted()))
            if name == "graphMatch":
                numbers = view.all_vertices() if numbers is None else numbers
                return rows(matches.pairs(view, parse(path), numbers, way, Wanted()))
            analysis = {"graphComponents": analytics.weak_components, "graphSpanningForest": analytics.lightest_forest}
            return rows(analysis[name](view, Wanted()))


class Oracle:
    def __init__(self, edges, direction="out"):
        self.edges, self.direction = list(edges), direction
        self.ids = sorted({edge[end] for edge in self.edges for end in "ab"})
        self.index = {id_: index for index, id_ in enumerate(self.ids)}

    def matrix(self, keep=lambda edge: True):
        ends = np.array([[self.index[edge[end]] for edge in self.edges if keep(edge)] for end in "ab"], int)
        counts = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(self.ids),) * 2)
        return {"out": counts, "in": counts.T, "both": counts + counts.T}[self.direction].tocsr()

    def ranks(self, sources=None, damping=0.85, iterations=300):
        edges, teleport = self.matrix(), np.isin(self.ids, self.ids if sources is None else sources).astype(float)
        degrees, scores = edges.sum(axis=1), (teleport := teleport / teleport.sum())
        for _ in range(iterations):
            followed = edges.T @ (scores / np.maximum(degrees, 1)) + scores[degrees == 0].sum() * teleport
            scores = damping * followed + (1 - damping) * teleport
        return dict(zip(self.ids, scores.tolist(), strict=True))

    def components(self):
        return partition(zip(self.ids, csgraph.connected_components(self.matrix(), directed=False)[1], strict=True))

    def forest_weight(self):
        """SciPy takes a zero for no edge, so each weighs one more."""
        lightest = scipy.sparse.dok_array((len(self.ids),) * 2)
        for edge in sorted(self.edges, key=lambda edge: -edge.get("w", 1)):
            lightest[tuple(sorted(self.index[edge[end]] for end in "ab"))] = edge.get("w", 1) + 1
        forest = csgraph.minimum_spanning_tree(scipy.sparse.csr_matrix(lightest.toarray()))
        return forest.sum() - forest.nnz

    def random_path(self, rng, depth=3):
        """An expression, and the matrix of the pairs that it connects."""
        form = rng.choice(["label", "^", "/", "/", "|", "repeat", "repeat"]) if depth else "label"
        if form == "label":
            label = rng.choice("xxyyzq")
            return rng.choice([label, f"<{label}>"]), self.matrix(lambda edge: edge["t"] == label) > 0
        text, pairs = self.random_path(rng, depth - 1)
        if form == "^":
            return f"^({text})", pairs.T
        if form != "repeat":
            other_text, others = self.random_path(rng, depth - 1)
            return f"({text} {form} {other_text})", pairs @ others if form == "/" else pairs + others
        bounds = {"*": (0, None), "+": (1, None), "?": (0, 1), "{2}": (2, 2), "{1,3}": (1, 3), "{2,}": (2, None)}
        suffix, (least, most) = rng.choice([*bounds.items(), ("{,2}", (0, 2)), ("{0}", (0, 0))])
        reached = scipy.sparse.eye_array(len(self.ids), dtype=bool, format="csr")
        for _ in range(least):
            reached = reached @ pairs
        for _ in range(len(self.ids) if most is None else most - least):
            before, reached = reached.nnz, reached + reached @ pairs
            if reached.nnz == before:
                break
        return f"({text}){suffix}", reached

    def pairs(self, connected, sources=None):
        found = ((self.ids[a], self.ids[b]) for a, b in zip(*connected.nonzero(), strict=True))
        return sorted(pair for pair in found if sources is None or pair[0] in sources)


def partition(labelled):
    groups = {}
    for vertex, label in labelled:
        groups.setdefault(label, set()).add(vertex)
    return set(map(frozenset, groups.values()))


def scores_of(graph, **options):
    found = graph.run("graphPageRank", **options)
    scores = [row["score"] for row in found]
    assert scores == sorted(scores, reverse=True)
    assert sum(scores) == pytest.approx(1)
    return {row["vertex"]: row["score"] for row in found}


def components_of(graph):
    named = {row["vertex"]: row["component"] for row in graph.run("graphComponents")}
    assert all(named[name] == name for name in named.values())
    return partition(named.items())


def pairs_of(graph, path, **options):
    return sorted((row["source"], row["target"]) for row in graph.run("graphMatch", path=path, **options))


def check_all(graph, edges, rng, direction, paths=2):
    oracle = Oracle(edges, direction)
    for options in ({"iterations": 3}, {"iterations": 4, "damping": 0.5, "sources": rng.choices(oracle.ids, k=3)}):
        assert scores_of(graph, direction=direction, **options) == pytest.approx(oracle.ranks(**options), 1e-12, 0)
    assert components_of(graph) == oracle.components()

    forest = [{"a": row["from"], "b": row["to"], "w": row["weight"]} for row in graph.run("graphSpanningForest")]
    assert not Counter(tuple(edge.values()) for edge in forest) - Counter((e["a"], e["b"], e["w"]) for e in edges)
    assert len(forest) == len(oracle.ids) - len(oracle.components())
    assert Oracle(forest + [{"a": id_, "b": id_} for id_ in oracle.ids]).components() == oracle.components()
    assert sum(edge["w"] for edge in forest) == pytest.approx(oracle.forest_weight())

    for _ in range(paths):
        (path, connected), few = oracle.random_path(rng), rng.choices(oracle.ids, k=3)
        assert pairs_of(graph, path, direction=direction) == oracle.pairs(connected), path
        assert pairs_of(graph, path, direction=direction, sources=few) == oracle.pairs(connected, few), path


def check_random_writes(placement, seed, vertices, edges, steps):
    rng = random.Random(seed)
    graph = AnalysedGraph(placement, (random_edge(rng, n, vertices) for n in range(edges)), 1 + seed % 2)
    for step in range(steps):
        check_all(graph, list(graph.edges.values()), rng, ("out", "out", "in", "both")[step % 4])
        ids = rng.sample(range(2 * edges), rng.choice([1, 3, edges // 5]))
        relabelled = [{**edge, "t": rng.choice("xyz")} for edge in rng.sample(list(graph.edges.values()), 2)]
        graph.write(relabelled)
        graph.write([random_edge(rng, id_, vertices + step) for id_ in ids[::2]], deleted=ids[1::2])
    return graph


GRAPHALYTICS = [
    ("pr/dir-input", "pr/dir-output", 14),
    ("pr/undir-input", "pr/undir-output", 26),
    *((f"example/example-{kind}-input", f"example/example-{kind}-PR", 2) for kind in ("directed", "undirected")),
    *((f"example/example-{kind}-input", f"example/example-{kind}-WCC", None) for kind in ("directed", "undirected")),
    *((f"wcc/{kind}-input", f"wcc/{kind}-output", None) for kind in ("dir", "undir")),
]


def check_graphalytics(new_graph, given, expected, iterations):
    lists, directed = [list(map(int, line)) for line in graphalytics(given)], "undir" not in given
    edges = [{"a": a, "b": b} for a, *others in lists for b in others if directed or a < b]
    graph = new_graph(edges, [{"_id": line[0]} for line in lists]).create(directed=directed)
    wanted = {int(vertex): float(value) for vertex, value in graphalytics(expected)}
    if iterations:
        assert scores_of(graph, iterations=iterations) == pytest.approx(wanted, rel=1e-4)
    else:
        assert components_of(graph) == partition(wanted.items())


def check_advogato(graph, iterations, sources):
    graph.create(weight="w", label="t")
    components, forest = graph.stats("graphComponents"), graph.stats("graphSpanningForest")
    assert (components["count"], components["components"], components["largest"]) == (6539, 1441, 5042)
    assert (forest["count"], forest["weight"]) == (5098, pytest.approx(3512.6))
    oracle = Oracle(advogato())
    assert scores_of(graph, iterations=iterations) == pytest.approx(oracle.ranks(iterations=iterations), 1e-12, 0)
    master, apprentice = (oracle.matrix(lambda edge, t=t: edge["t"] == t) > 0 for t in (1, 0.6))
    starts = [id_ for id_, count in zip(oracle.ids, master.sum(axis=1), strict=True) if count][:sources]
    assert pairs_of(graph, "1/^0.6", sources=starts) == oracle.pairs(master @ apprentice.T, set(starts))
