"""Queries on the whole of a graph. Each ends its turn once it has a frozen copy, so that it holds up no write."""

import numpy as np

from ...kernels.devices import proofs
from ...kernels.devices.interface import Device
from ...kernels.graph.adjacency import EDGES, WEIGHTS, degrees_of
from ...kernels.graph.blocks import cut_among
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
    vertices, layers, placement = view.all_vertices(), view.layers(direction), view.placement
    scores, figures = np.zeros(0), {"iterations": 0, "residual": 0.0}
    if len(vertices):
        matrix = rankings.matrix(view, direction)
        degrees = degrees_of(layers, np.arange(len(matrix.order), dtype=np.uint32))
        view.release()
        degrees, is_source = degrees[matrix.order], np.zeros(len(matrix.order), np.uint8)
        is_source[matrix.row_of[vertices if sources is None else sources]] = 1

        def work(devices: list[Device]) -> Ranks:
            shares = {placement.host: matrix.blocks} if placement.host in devices else placement.shares(matrix.blocks)
            return page_rank(shares, degrees, is_source, walk, view.check)

        found = attempt(placement, devices_for(placement, proofs.ranking, _edges(layers)), work)
        scores, figures = (
            found.scores[matrix.row_of[vertices]],
            {"iterations": found.iterations, "residual": found.moved},
        )
    if wanted.room is None:
        return Answer(None, min(len(vertices), wanted.limit), figures)
    best = _least(-scores, wanted.limit)
    return _answer(view, [(b"vertex", Holds.VERTEX, vertices[best]), (b"score", Holds.DOUBLE, scores[best])], figures)


def weak_components(view: View, wanted: Wanted) -> Answer:
    """Each is named after one of its vertices."""
    vertices, layers = view.all_vertices(), view.layers(Direction.OUT)
    devices = devices_for(view.placement, proofs.uniting, _edges(layers))
    blocks = cut_among(layers, view.vertices, len(devices), None)
    view.release()
    roots = attempt(view.placement, devices, lambda chosen: components(chosen, blocks))[vertices]
    sizes = np.bincount(roots)
    columns: Columns = [
        (b"vertex", Holds.VERTEX, vertices[: wanted.limit]),
        (b"component", Holds.VERTEX, roots[: wanted.limit]),
    ]
    return _answer(view, columns, {"components": int(np.count_nonzero(sizes)), "largest": int(sizes.max(initial=0))})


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
