"""PageRank, components, spanning forests and path queries, against libraries."""

import functools
import operator
import os
import random
import statistics

import numpy as np
from analytics_peers import LIBRARIES, TOLERANCE
from graph_peers import matrix
from graph_shapes import SHAPES, Edges, clustered
from graphs import name_of, stored
from measure import Result, timed
from scipy.sparse import csgraph

from harness.analyses import Oracle
from harness.graphs import WireGraph
from harness.public_data import advogato
from hotfield.cache.graphs import analytics
from hotfield.cache.graphs.queries import Wanted
from hotfield.cache.graphs.view import Direction
from hotfield.cache.placement import Placement
from hotfield.kernels.devices.select import open_devices
from hotfield.kernels.ranks.matrix import Matrix
from hotfield.kernels.ranks.pagerank import Walk, page_rank

_STATS = Wanted(room=None)


def _best_of(count, work):
    return min((timed(work) for _ in range(count)), key=operator.itemgetter(0))


def _run(graph, analysis, *arguments):
    with graph.view() as view:
        return analysis(view, *arguments)


def _ranks(graph, walk, wanted=_STATS):
    return _run(graph, analytics.ranks, graph.rankings, None, Direction.OUT, walk, wanted)


def _without_gaps(edges):
    """A vertex with no edge would count for the libraries, and not for the cache."""
    used, ends = np.unique([edges.sources, edges.targets], return_inverse=True)
    return Edges(len(used), *ends.astype(np.uint32), edges.weights)


def analyses(bench):
    placement, walk = Placement(open_devices(bench.options.devices)), Walk(tolerance=TOLERANCE)
    for shape, make in {**SHAPES, "clustered": clustered}.items():
        edges = _without_gaps(make(5 * bench.options.documents))
        graph, scores = stored(edges, placement), np.zeros(edges.vertices)
        ranked = _ranks(graph, walk, Wanted()).result
        scores[ranked.column(b"vertex") - 1] = ranked.column(b"score")
        graph.await_reordering()
        ours = [
            (_best_of(2, functools.partial(_ranks, graph, walk))[0], scores),
            _best_of(2, lambda graph=graph: _run(graph, analytics.weak_components, _STATS).figures["components"]),
            _best_of(2, lambda graph=graph: _run(graph, analytics.lightest_forest, _STATS).figures["weight"]),
        ]
        peers = {name: [work and timed(work) for work in prepare(edges)] for name, prepare in LIBRARIES.items()}
        for index, (work, target) in enumerate((("PageRank", 2), ("components", 1), ("spanning forest", 1))):
            able = {name: results[index] for name, results in peers.items() if results[index]}
            for name, (_, found) in able.items():
                error = np.abs(found - ours[index][1]).sum()
                assert error <= 2e-9 * np.sum(ours[index][1]), (shape, work, name, error)
            peer, whose = min((elapsed, name) for name, (elapsed, _) in able.items())
            yield Result(f"{name_of(shape, edges)}: {work}, against {whose}", peer, ours[index][0], at_least=target)


def reordering(bench):
    edges = clustered(15 * bench.options.documents)
    graph, name = stored(edges, Placement(open_devices(bench.options.devices))), name_of("clustered", edges)
    _ranks(stored(clustered(bench.options.documents // 2), graph.splits.placement), Walk(iterations=1))  # It compiles.
    with graph.view() as view:
        incoming, degrees = view.layers(Direction.IN), graph.stores[0].map.out.lengths[: view.vertices]
        banded = csgraph.reverse_cuthill_mckee(matrix(edges)) + 1
        orders = {"shuffled": np.arange(view.vertices), "reverse Cuthill-McKee": np.concatenate([[0], banded])}
        matrices = {key: Matrix.of(incoming, order.astype(np.uint32), 0) for key, order in orders.items()}
        graph.rankings.matrix(view, Direction.OUT)
        reordering_time = timed(graph.await_reordering)[0]
        matrices["communities"] = graph.rankings.matrix(view, Direction.OUT)
    assert graph.rankings.is_reordered

    times, sizes = {key: [] for key in matrices}, {}
    for source in random.Random(0).sample(range(1, edges.vertices), 3):
        for key, one in matrices.items():
            given = (degrees[one.order], (one.order == source).astype(np.uint8), Walk(), view.check)
            times[key].append(timed(functools.partial(page_rank, view.placement.shares(one.blocks), *given))[0])
            sizes[key] = sum(block.nbytes for block in one.blocks) / 1e6
    shuffled, banded, ours = map(statistics.median, times.values())
    yield Result(f"{name}: reordered PageRank, against the shuffled order", shuffled, ours, at_least=2)
    yield Result(f"{name}: reordered PageRank, against reverse Cuthill-McKee", banded, ours, at_least=1)
    plain = 4 * (len(edges.sources) + edges.vertices) / 1e6
    yield Result(f"{name}: reordered rows' size, against 32-bit rows", plain, sizes["communities"], "MB")
    yield Result(f"{name}: reordering, against one query's saving", reordering_time, shuffled - ours)


def path_queries(bench):
    if not os.environ.get("HOTFIELD_TEST_DATA"):
        print("Skipping path queries: set HOTFIELD_TEST_DATA for the Advogato graph.")
        return
    edges, rng, times = advogato(), random.Random(0), {}
    graph, oracle = WireGraph(bench.proxied, edges).create(label="t"), Oracle(edges)
    labelled = {label: oracle.matrix(lambda edge, label=label: edge["t"] == label) > 0 for label in (0.6, 0.8, 1)}
    graph.stats("graphMatch", path="1")
    paths = [rng.choices(list(labelled), k=8) for _ in range(3 * bench.options.runs)]
    for length in range(2, 9):
        sides = ([], [])
        for labels in (path[:length] for path in paths):
            factors = [labelled[label] for label in labels]
            products = [  # SciPy gets whichever end is the faster to start from.
                timed(lambda factors=factors: functools.reduce(operator.matmul, factors).nnz),
                timed(lambda factors=factors: functools.reduce(lambda right, left: left @ right, factors[::-1]).nnz),
            ]
            own, stats = timed(functools.partial(graph.stats, "graphMatch", path="/".join(map(str, labels))))
            assert stats["count"] == products[0][1] == products[1][1]
            sides[0].append(min(products)[0])
            sides[1].append(own)
        peer, times[length] = map(statistics.median, sides)
        yield Result(
            f"Advogato, all pairs at length {length}", peer, times[length], at_least=20 if length == 8 else None
        )
    yield Result("Advogato, time for each step: at length 8, against 4", times[4] / 4, times[8] / 8, at_most=1.1)
    graph.discard()
