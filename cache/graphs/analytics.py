"""Queries on the whole of a graph. A long one ends its turn once it has a frozen copy, and so holds up no write."""

import numpy as np

from ...kernels.devices import proofs
from ...kernels.devices.interface import Device
from ...kernels.graph.adjacency import EDGES, WEIGHTS, degrees_of
from ...kernels.graph.blocks import cut_among
from ...kernels.graph.sampled_components import count_sets, sampled_components
from ...kernels.jit import Floats, Int64s, UInt32s
from ...kernels.programs.components import components
from ...kernels.programs.forest import oriented, spanning_forest
from ...kernels.ranks.pagerank import Ranks, Walk, page_rank
from ..offload import attempt, devices_for
from .queries import Answer, Wanted
from .rankings import Rankings
from .results import Columns, Holds, Result
from .view import Direction, View


def ranks(
    view: View, rankings: Rankings, sources: UInt32s | None, direction: Direction, walk: Walk, wanted: Wanted
) -> Answer:
    """Best first."""
    layers, placement = view.layers(direction), view.placement
    matrix, (vertices, degrees, is_source) = rankings.prepared(view, direction)
    view.release()
    if sources is not None:
        is_source = np.zeros(len(matrix.order), np.uint8)
        is_source[matrix.row_of[sources]] = 1

    def work(devices: list[Device]) -> Ranks:
        shares = {placement.host: matrix.blocks} if placement.host in devices else placement.shares(matrix.blocks)
        return page_rank(shares, degrees, is_source, walk, view.check)

    found = Ranks(np.zeros(0), 0, 0.0)
    if len(vertices):
        found = attempt(placement, devices_for(placement, proofs.ranking, _edges(layers)), work)
    figures = {"iterations": found.iterations, "residual": found.moved}
    if wanted.room is None:
        return Answer(None, min(len(vertices), wanted.limit), figures)
    scores = found.scores[matrix.row_of[vertices]]
    best = _least(-scores, wanted.limit)
    return _answer(view, [(b"vertex", Holds.VERTEX, vertices[best]), (b"score", Holds.DOUBLE, scores[best])], figures)


def weak_components(view: View, wanted: Wanted) -> Answer:
    """Each is named after one of its vertices."""
    layers, placement = view.layers(Direction.OUT), view.placement
    if placement.only_cpu or (devices := devices_for(placement, proofs.uniting, _edges(layers))) == [placement.host]:
        roots, exists = sampled_components(view.layers(Direction.BOTH), view.vertices, placement.crew)
        if view.attributes:
            exists |= view.attributes.has_documents(np.arange(view.vertices, dtype=np.uint32))
        view.release()
    else:
        exists, blocks = np.zeros(view.vertices, np.uint8), cut_among(layers, view.vertices, len(devices), None)
        exists[view.all_vertices()] = 1
        view.release()
        roots = attempt(placement, devices, lambda chosen: components(chosen, blocks))
    count, sets, largest = count_sets(roots, exists, placement.crew)
    figures: dict[str, float] = {"components": sets, "largest": largest}
    if wanted.room is None:
        return Answer(None, min(count, wanted.limit), figures)
    vertices = np.flatnonzero(exists).astype(np.uint32)[: wanted.limit]
    return _answer(view, [(b"vertex", Holds.VERTEX, vertices), (b"component", Holds.VERTEX, roots[vertices])], figures)


def lightest_forest(view: View, wanted: Wanted) -> Answer:
    """Lightest first."""
    layers, everyone = view.layers(Direction.BOTH), np.arange(view.vertices, dtype=np.uint32)
    devices = devices_for(view.placement, proofs.programs, _edges(layers))
    blocks = cut_among(layers, view.vertices, len(devices), WEIGHTS)
    outgoing = degrees_of(view.layers(Direction.OUT), everyone[: 0 if wanted.room is None else None])
    view.release()
    forest = attempt(view.placement, devices, lambda chosen: spanning_forest(chosen, blocks, view.check))
    figures = {"weight": float(forest.weights.sum())}
    if wanted.room is None:
        return Answer(None, min(len(forest.weights), wanted.limit), figures)
    lightest = _least(forest.weights, wanted.limit)
    near, far, weights = (part[lightest] for part in oriented(forest, blocks, outgoing))
    columns: Columns = [(b"from", Holds.VERTEX, near), (b"to", Holds.VERTEX, far), (b"weight", Holds.DOUBLE, weights)]
    return _answer(view, columns, figures)


def _edges(layers: Int64s) -> int:
    return int(layers[:, EDGES].sum())


def _least(keys: Floats, count: int) -> Int64s:
    """Where they are, in order."""
    chosen = np.argpartition(keys, count)[:count] if count < len(keys) else np.arange(len(keys))
    return chosen[np.argsort(keys[chosen])]


def _answer(view: View, columns: Columns, figures: dict[str, float]) -> Answer:
    result = Result(columns, view.graph.vertices.ids())
    return Answer(result, result.size, figures)
