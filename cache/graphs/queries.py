"""The queries on a graph. Each gives a result and some figures about it. A ``limit`` is at least 1."""

import weakref
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ...kernels.graph.adjacency import NOWHERE, SLOTS, WEIGHTS
from ...kernels.graph.rounds import NEVER, Rounds
from ...kernels.graph.route import NO_ESTIMATE, Estimate, Metric, cheapest_path, safe_scale
from ...kernels.graph.sssp import distances_from, extent_of
from ...kernels.graph.walks import Paths, paths_between
from ...kernels.jit import Floats, Int32s, Int64s, UInt32s
from .results import Columns, Holds, Result, TooLarge
from .view import Direction, View

_VERTEX_COST = 10  # To a search for distances, in edges.


class Wanted(NamedTuple):
    limit: int = NEVER
    room: int | None = NEVER  # Bytes for the result. None if only its count is wanted.
    hold: Callable[[int], None] | None = None  # Told the working memory that the result takes. Raises OverBudget.

    def check(self, nbytes: int) -> None:
        if self.room is not None and self.hold:
            self.hold(2 * nbytes)  # Its parts, and then the whole.
        if self.room is not None and nbytes > self.room:
            raise TooLarge(
                f'The result is over the {self.room:,} bytes that cursors have free. Use limit or output: "stats"'
            )


class Answer(NamedTuple):
    result: Result | None  # It may be missing if only the count is wanted.
    size: int
    figures: dict[str, float]


class Mode(StrEnum):
    SHORTEST = "shortest"
    ALL_SHORTEST = "allShortest"
    ALL = "all"
    ALL_SIMPLE = "allSimple"


class Heuristic(NamedTuple):
    fields: tuple[bytes, bytes]
    metric: Metric
    scale: float | None  # If there is none, the largest that is safe.


def _size(layers: Int64s, view: View) -> int:
    return int(layers[:, SLOTS].sum()) + _VERTEX_COST * view.vertices


def _reach(
    view: View, source: int, direction: Direction, most_depth: int, goal: int = NOWHERE, enough: int = NEVER
) -> tuple[UInt32s, Int32s]:
    sources = np.array([source], np.uint32)
    return view.traverse(
        direction, lambda rounds: view.search(direction, rounds).run(sources, most_depth, goal, enough)
    )


def bfs(view: View, source: int, direction: Direction, most_depth: int, wanted: Wanted) -> Answer:
    """Nearest first."""
    vertices, depths = (
        part[: wanted.limit] for part in _reach(view, source, direction, most_depth, enough=wanted.limit)
    )
    columns: Columns = [(b"vertex", Holds.VERTEX, vertices), (b"depth", Holds.INTEGER, depths)]
    return Answer(Result(columns, view.graph.vertices.ids()), len(vertices), {"depth": int(depths[-1])})


def neighbors(view: View, sources: UInt32s, direction: Direction, most_depth: int, wanted: Wanted) -> Answer:
    """Source by source, nearest first. No vertex is its own neighbour."""

    def work(rounds: Rounds | None) -> Answer:
        search, size, counts = view.search(direction, rounds), 0, np.zeros(len(sources), np.int64)
        reached, depths = [sources[:0]], [np.zeros(0, np.int32)]
        for index in range(len(sources)):
            if size == wanted.limit:
                break
            view.check()
            found, found_at = search.run(sources[index : index + 1], most_depth, enough=wanted.limit - size + 1)
            counts[index] = count = min(len(found) - 1, wanted.limit - size)
            size += count
            wanted.check(12 * size)
            if wanted.room is not None:
                reached.append(found[1 : 1 + count].copy())
                depths.append(found_at[1 : 1 + count].copy())
        if wanted.room is None:
            return Answer(None, size, {})
        columns: Columns = [
            (b"source", Holds.VERTEX, np.repeat(sources, counts)),
            (b"vertex", Holds.VERTEX, np.concatenate(reached)),
            (b"depth", Holds.INTEGER, np.concatenate(depths)),
        ]
        return Answer(Result(columns, view.graph.vertices.ids()), size, {})

    return view.traverse(direction, work)


def sssp(view: View, source: int, direction: Direction, wanted: Wanted) -> Answer:
    """Nearest first. An edge with no weight has weight 1."""
    layers = view.layers(direction)
    distances: Floats
    if not layers[0, WEIGHTS]:
        vertices, depths = _reach(view, source, direction, NEVER, enough=wanted.limit)
        distances = depths.astype(np.float64)
    else:
        view.spend(_size(layers, view))
        distances = view.traverse(
            direction,
            lambda rounds: distances_from(source, layers, view.vertices, view.check, rounds, view.crew),
        )
        if wanted.room is None and wanted.limit >= len(distances):
            count, farthest = extent_of(distances)
            return Answer(None, count, {"distance": farthest})
        vertices = np.flatnonzero(distances < np.inf).astype(np.uint32)
        if wanted.room is not None or wanted.limit < len(vertices):
            vertices = vertices[np.argsort(distances[vertices])]
        distances = distances[vertices]
    vertices, distances = vertices[: wanted.limit], distances[: wanted.limit]
    columns: Columns = [(b"vertex", Holds.VERTEX, vertices), (b"distance", Holds.DOUBLE, distances)]
    return Answer(Result(columns, view.graph.vertices.ids()), len(vertices), {"distance": float(distances.max())})


def cheapest(view: View, source: int, goal: int, direction: Direction, heuristic: Heuristic | None) -> Answer:
    layers, vertices, estimate = view.layers(direction), view.vertices, NO_ESTIMATE
    view.spend(_size(layers, view))
    if heuristic and view.attributes:
        points, scale = view.attributes.points(heuristic.fields), heuristic.scale
        if scale is None:
            key = (heuristic, *map(weakref.ref, view.edges))
            scale = view.graph.remembered(
                key, lambda: safe_scale(view.layers(Direction.OUT), vertices, points, int(heuristic.metric))
            )
        estimate = Estimate(points, int(heuristic.metric), scale)
    both_ways = layers, view.layers(direction.reversed())
    path, cost, visited = cheapest_path(source, goal, both_ways, vertices, estimate, view.check)
    found = [Paths(path, np.array([len(path)]), np.array([cost]))] if len(path) else []
    return Answer(_paths(view, found), len(found), {"visited": visited})


def paths(
    view: View, source: int, goal: int, direction: Direction, mode: Mode, most_hops: int, wanted: Wanted
) -> Answer:
    """In any mode but SHORTEST."""
    near, hops = _reach(view, goal, direction.reversed(), most_hops, source if mode is Mode.ALL_SHORTEST else NOWHERE)
    away = np.zeros(view.vertices, np.int32)
    away[near] = hops + 1
    most_hops = max(int(away[source]) - 1, 0) if mode is Mode.ALL_SHORTEST else most_hops
    chunks, size, nbytes = [], 0, 0
    for chunk in paths_between(source, goal, view.layers(direction), away, most_hops, mode is Mode.ALL_SIMPLE):
        view.check()
        size, nbytes = size + len(chunk.ends), nbytes + sum(part.nbytes for part in chunk)
        wanted.check(nbytes)
        if wanted.room is not None and len(chunk.ends):
            chunks.append(chunk)
        if size >= wanted.limit:
            break
    return Answer(_paths(view, chunks).taken(slice(wanted.limit)), min(size, wanted.limit), {})


def _paths(view: View, chunks: list[Paths]) -> Result:
    chunks = [Paths(np.zeros(0, np.uint32), np.zeros(0, np.int64), np.zeros(0)), *chunks]
    starts = np.cumsum([0, *(len(chunk.vertices) for chunk in chunks)])
    ends = np.concatenate([chunk.ends + start for chunk, start in zip(chunks, starts, strict=False)])
    columns: Columns = [
        (b"path", Holds.PATH, ends),
        (b"cost", Holds.DOUBLE, np.concatenate([chunk.costs for chunk in chunks])),
    ]
    return Result(columns, view.graph.vertices.ids(), np.concatenate([chunk.vertices for chunk in chunks]))
