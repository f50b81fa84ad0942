"""What the graph kernels are compared with. Each library gets the graph in its own form before the clock starts."""

import math
import statistics
import time

import graphblas
import igraph
import networkit
import numba
import numpy as np
import scipy.sparse
from measure import timed
from scipy.sparse import csgraph

_PATIENCE_SECONDS = 5


def matrix(edges):
    return scipy.sparse.csr_matrix((edges.weights, (edges.sources, edges.targets)), shape=(edges.vertices,) * 2)


def _scipy(edges):
    graph = matrix(edges)
    return lambda source: csgraph.breadth_first_order(
        graph, source, return_predecessors=False
    ), lambda source: csgraph.dijkstra(graph, indices=source)


def _igraph(edges):
    graph = igraph.Graph(
        edges.vertices, np.column_stack([edges.sources, edges.targets]).astype(np.int64), directed=True
    )
    return lambda source: graph.distances(source), lambda source: graph.distances(
        source, weights=memoryview(edges.weights), algorithm="dijkstra"
    )


def _networkit_graph(edges):
    ends = edges.sources.astype(np.uint64), edges.targets.astype(np.uint64)
    return networkit.GraphFromCoo((edges.weights, ends), edges.vertices, weighted=True, directed=True)


def path_search(edges):
    """NetworKit's is the only one of them that searches from both ends."""
    graph = _networkit_graph(edges)
    return lambda ends: networkit.distance.BidirectionalDijkstra(graph, *ends).run().getDistance()


def _networkit(edges):
    graph, searches = _networkit_graph(edges), (networkit.distance.BFS, networkit.distance.Dijkstra)
    return [lambda source, search=search: search(graph, source, storePaths=False).run() for search in searches]


def _graphblas(edges):
    graph = graphblas.io.from_scipy_sparse(matrix(edges))

    def bfs(source):
        depths, frontier = graphblas.Vector(int, edges.vertices), graphblas.Vector(bool, edges.vertices)
        frontier[source], depth = True, 0
        while frontier.nvals:
            depths(frontier.S)[:] = depth
            frontier(~depths.S, replace=True) << frontier.vxm(graph, graphblas.semiring.any_pair[bool])
            depth += 1
        return depths

    def sssp(source):
        """Bellman and Ford's, from the vertices whose distances fell. On a grid that takes too long to wait for."""
        distances = graphblas.Vector.from_scalar(math.inf, edges.vertices)
        frontier, deadline = graphblas.Vector(float, edges.vertices), time.monotonic() + _PATIENCE_SECONDS
        distances[source] = frontier[source] = 0
        while frontier.nvals:
            if time.monotonic() > deadline:
                raise TimeoutError
            offers = frontier.vxm(graph, graphblas.semiring.min_plus).new()
            frontier = offers.dup(mask=offers.ewise_mult(distances, graphblas.binary.lt).new().V)
            distances(graphblas.binary.min) << frontier
        return distances

    return bfs, sssp


LIBRARIES = {"SciPy": _scipy, "igraph": _igraph, "NetworKit": _networkit, "GraphBLAS": _graphblas}


def median_time(search, sources):
    """After one search that is not timed."""
    try:
        search(sources[0])
        return statistics.median(timed(lambda source=source: search(source))[0] for source in sources)
    except TimeoutError:
        return math.inf


def times(edges, sources):
    """For BFS and then SSSP, each library's."""
    found = ({}, {})
    for name, prepare in LIBRARIES.items():
        for by_name, search in zip(found, prepare(edges), strict=True):
            by_name[name] = median_time(search, sources)
    return found


@numba.njit(cache=True)
def threshold_rule(offsets, targets, weights, lightest, source):
    """The thesis's SSSP: each round settles every vertex that no other unsettled one could still improve."""
    distances, fringe = np.full(len(lightest), np.inf), np.empty(len(lightest), np.int64)
    settled, count = np.empty(len(lightest), np.int64), 1
    distances[source], fringe[0] = 0.0, source
    while count:
        threshold, kept, taken = np.inf, 0, 0
        for vertex in fringe[:count]:
            threshold = min(threshold, distances[vertex] + lightest[vertex])
        for vertex in fringe[:count]:
            if distances[vertex] <= threshold:
                settled[taken], taken = vertex, taken + 1
            else:
                fringe[kept], kept = vertex, kept + 1
        count = kept
        for vertex in settled[:taken]:
            for slot in range(offsets[vertex], offsets[vertex + 1]):
                target, reach = targets[slot], distances[vertex] + weights[slot]
                if reach < distances[target]:
                    if distances[target] == np.inf:
                        fringe[count], count = target, count + 1
                    distances[target] = reach
    return distances
