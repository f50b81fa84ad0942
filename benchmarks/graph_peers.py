"""What the graph kernels are compared with. Each library gets the graph in its own form before the clock starts."""

import statistics

import igraph
import networkit
import numba
import numpy as np
import scipy.sparse
from measure import timed
from scipy.sparse import csgraph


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


def _networkit(edges):
    ends = edges.sources.astype(np.uint64), edges.targets.astype(np.uint64)
    graph = networkit.GraphFromCoo((edges.weights, ends), edges.vertices, weighted=True, directed=True)
    searches = (networkit.distance.BFS, networkit.distance.Dijkstra)
    return [lambda source, search=search: search(graph, source, storePaths=False).run() for search in searches]


def fastest(edges, sources):
    """For BFS and then SSSP: the best median time, and whose it is."""
    times = ([], [])
    for name, prepare in (("SciPy", _scipy), ("igraph", _igraph), ("NetworKit", _networkit)):
        for found, search in zip(times, prepare(edges), strict=True):
            found.append(
                (statistics.median(timed(lambda s=source, search=search: search(s))[0] for source in sources), name)
            )
    return [min(found) for found in times]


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
