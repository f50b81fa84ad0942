"""What the analyses are compared with. Each library gets the graph in its own form before the clock starts.

Each gives PageRank's scores, the number of components, and the weight of a spanning forest, or None for what it
lacks. NetworKit and GraphBLAS use every core.
"""

import graphblas
import igraph
import networkit
import numpy as np
import scipy.sparse
from graph_peers import matrix
from scipy.sparse import csgraph

TOLERANCE = 1e-10  # igraph's own, which cannot be changed.


def _scipy(edges):
    weighted, degrees = matrix(edges), np.bincount(edges.sources, minlength=edges.vertices)
    walk = scipy.sparse.csr_array((0.85 / degrees[edges.sources], (edges.targets, edges.sources)), weighted.shape)

    def ranks():
        scores, moved = np.full(edges.vertices, 1 / edges.vertices), 1
        while moved >= TOLERANCE:
            following = walk @ scores
            following += (1 - following.sum()) / edges.vertices
            scores -= following
            scores, moved = following, np.abs(scores, out=scores).sum()
        return scores

    return (
        ranks,
        lambda: csgraph.connected_components(weighted, connection="weak")[0],
        lambda: csgraph.minimum_spanning_tree(weighted).sum(),
    )


def _igraph(edges):
    ends = np.column_stack([edges.sources, edges.targets]).astype(np.int64)
    graph, weights = igraph.Graph(edges.vertices, ends, directed=True), memoryview(edges.weights)
    return (
        graph.pagerank,
        lambda: max(igraph.GraphBase.connected_components(graph, "weak")) + 1,
        lambda: edges.weights[graph.spanning_tree(weights, return_tree=False)].sum(),
    )


def _networkit(edges):
    ends = edges.sources.astype(np.uint64), edges.targets.astype(np.uint64)
    directed = networkit.GraphFromCoo(ends, edges.vertices, directed=True)
    undirected = networkit.GraphFromCoo((edges.weights, ends), edges.vertices, weighted=True)

    def ranks():
        sinks = networkit.centrality.SinkHandling.DistributeSinks
        algorithm = networkit.centrality.PageRank(directed, 0.85, TOLERANCE, distributeSinks=sinks)
        algorithm.norm = networkit.centrality.Norm.L1_NORM
        return algorithm.run().scores()

    return (
        ranks,
        lambda: networkit.components.ConnectedComponents(undirected).run().numberOfComponents(),
        lambda: networkit.graph.KruskalMSF(undirected).run().getTotalWeight(),
    )


def _networkit_parallel(edges):
    graph = networkit.GraphFromCoo((edges.sources.astype(np.uint64), edges.targets.astype(np.uint64)), edges.vertices)
    return None, lambda: networkit.components.ParallelConnectedComponents(graph).run().numberOfComponents(), None


def _graphblas(edges):
    incoming = graphblas.Matrix.from_coo(edges.targets, edges.sources, 1.0, nrows=edges.vertices, ncols=edges.vertices)
    damped = 0.85 / np.maximum(np.bincount(edges.sources, minlength=edges.vertices), 1)

    def ranks():
        scores, moved = np.full(edges.vertices, 1 / edges.vertices), 1
        while moved >= TOLERANCE:
            shares = graphblas.Vector.ss.import_full(scores * damped, take_ownership=True)
            following = graphblas.Vector.ss.import_full(np.zeros(edges.vertices), take_ownership=True)
            following(graphblas.binary.plus) << incoming.mxv(shares, graphblas.semiring.plus_second)
            following = following.ss.unpack("full")["values"]
            following += (1 - following.sum()) / edges.vertices
            scores -= following
            scores, moved = following, np.abs(scores, out=scores).sum()
        return scores

    return ranks, None, None


LIBRARIES = {
    "SciPy": _scipy,
    "igraph": _igraph,
    "NetworKit": _networkit,
    "NetworKit's parallel form": _networkit_parallel,
    "GraphBLAS": _graphblas,
}
