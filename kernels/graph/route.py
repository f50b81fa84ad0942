"""The cheapest path between two vertices: Dijkstra's search from both ends, or A* given coordinates.

Once the two searches have met, the forward one goes on alone through the few vertices that may lie on a cheapest path.
The weights are therefore added up from the source, and the cost is the very number that a search for distances gives.

A vertex is taken up again if a cheaper way to it appears, so an estimate need only never be too high.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from ..addresses import uint32s_at
from ..jit import Floats, Int64s, UInt32s, inlined, kernel, leaf, signed
from .adjacency import NOWHERE, SLOTS, TARGETS, WEIGHTS, span, weight_at
from .heap import Heap, emptied, first_of, least_key, pop, put, size_of
from .rounds import WORK_BETWEEN_CHECKS

_EARTH_METRES = 6_371_008.8
_EUCLIDEAN, _MANHATTAN = 0, 1
_ROUNDING = 1e-6  # By this share, at most, the sum of a path's weights depends on the end from which it is taken.
_VERTEX_COST = 16  # In edges.
_VISITED, _BEST, _BOUND = range(3)  # Vertices, the cheapest path known, and the dearest that is worth following.


class Metric(IntEnum):
    EUCLIDEAN = _EUCLIDEAN
    MANHATTAN = _MANHATTAN
    HAVERSINE = 2  # Metres between points given as longitude and latitude in degrees.


class Estimate(NamedTuple):
    """The cost from a vertex to the goal is at least ``scale`` times their distance."""

    points: Floats  # Two coordinates for each vertex. NaN where they are not known.
    metric: int
    scale: float


NO_ESTIMATE = Estimate(np.zeros((0, 2)), _EUCLIDEAN, 0.0)


class _Search(NamedTuple):
    """From one end."""

    layers: Int64s
    costs: Floats
    parents: UInt32s  # NOWHERE until a vertex is reached.
    heap: Heap

    @classmethod
    def from_(cls, source: int, layers: Int64s, vertices: int) -> Self:
        costs, parents = np.empty(vertices), np.zeros(vertices, np.uint32)
        costs[source], parents[source] = 0, source
        return cls(layers, costs, parents, Heap.of_one(source, vertices))


def cheapest_path(
    source: int, goal: int, layers: tuple[Int64s, Int64s], vertices: int, estimate: Estimate, check: Callable[[], None]
) -> tuple[UInt32s, float, int]:
    """The path, empty if there is none, its cost, and how many vertices the search came upon.

    The ``layers`` are forward and backward.
    """
    forward, backward = _Search.from_(source, layers[0], vertices), _Search.from_(goal, layers[1], vertices)
    figures = np.array([1, 0, np.inf] if source == goal else [2, np.inf, np.inf])
    while not estimate.scale and not _meet(forward, backward, figures):
        check()
    while not _arrive(forward, backward, goal, estimate, figures):
        check()
    if forward.parents[goal] == NOWHERE:
        return forward.parents[:0], 0.0, int(figures[_VISITED])
    return _trace(source, goal, forward.parents), float(forward.costs[goal]), int(figures[_VISITED])


@leaf
def _apart(points: Floats, metric: int, one: int, other: int) -> float:
    if max(one, other) >= len(points):
        return np.nan
    across, up = abs(points[one, 0] - points[other, 0]), abs(points[one, 1] - points[other, 1])
    if metric == _EUCLIDEAN:
        return float(np.hypot(across, up))
    if metric == _MANHATTAN:
        return float(across + up)
    narrowing = np.cos(np.radians(points[one, 1])) * np.cos(np.radians(points[other, 1]))
    half_chord = np.sqrt(np.sin(np.radians(up) / 2) ** 2 + narrowing * np.sin(np.radians(across) / 2) ** 2)
    return float(2 * _EARTH_METRES * np.arcsin(1.0 if half_chord > 1 else half_chord))


@kernel
def safe_scale(layers: Int64s, vertices: int, points: Floats, metric: int) -> float:
    """The largest scale at which no edge costs less than its estimate. 0 if an edge's end has no coordinates."""
    scale = np.inf
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        for vertex in range(vertices):
            start, end = span(layers, layer, vertex)
            for slot in range(start, end):
                if targets[slot] != NOWHERE:
                    length = _apart(points, metric, vertex, signed(targets[slot]))
                    if not np.isfinite(length):
                        return 0.0
                    scale = min(scale, weight_at(layers, layer, slot) / length) if length > 0 else scale
    return scale * (1 - 1e-9) if scale < np.inf else 0.0


@inlined
def _rest(other: _Search, vertex: int) -> float:
    """From a vertex to the other end, as far as the search from there knows."""
    return float(other.costs[vertex]) if other.parents[vertex] != NOWHERE else np.inf


@inlined
def _expand(search: _Search, other: _Search, goal: int, estimate: Estimate, figures: Floats) -> int:
    """Follow the edges of the first vertex in the heap. Returns the work, in edges."""
    (layers, costs, parents, heap), vertex, work = search, pop(search.heap), _VERTEX_COST
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        start, end = span(layers, layer, vertex)
        work += end - start
        for slot in range(start, end):
            target, cost = signed(targets[slot]), costs[vertex] + weight_at(layers, layer, slot)
            if target == NOWHERE or (parents[target] != NOWHERE and costs[target] <= cost):
                continue
            whole = cost + _rest(other, target)
            if whole > figures[_BOUND]:
                continue
            figures[_VISITED] += (parents[target] == NOWHERE) & (other.parents[target] == NOWHERE)
            costs[target], parents[target], figures[_BEST] = cost, vertex, min(figures[_BEST], whole)
            rest = estimate.scale * _apart(estimate.points, estimate.metric, target, goal) if estimate.scale else 0.0
            put(heap, target, cost + (rest if np.isfinite(rest) else 0.0))
    return work


@kernel
def _meet(forward: _Search, backward: _Search, figures: Floats) -> bool:
    """Until each vertex of every cheapest path has been expanded from one end. False for a pause.

    Then the forward heap keeps only those that may lie on one, and the bound keeps others out.
    """
    margin, none = 1 + _ROUNDING * (forward.layers[0, WEIGHTS] != 0), Estimate(np.zeros((0, 2)), _EUCLIDEAN, 0.0)
    work = 0
    while least_key(forward.heap) + least_key(backward.heap) < figures[_BEST] * margin:
        if work > WORK_BETWEEN_CHECKS:
            return False
        if size_of(forward.heap) <= size_of(backward.heap):
            work += _expand(forward, backward, NOWHERE, none, figures)
        else:
            work += _expand(backward, forward, NOWHERE, none, figures)
    figures[_BOUND] = figures[_BEST] * margin if figures[_BEST] < np.inf else -1
    for vertex in emptied(forward.heap):
        if forward.costs[vertex] + _rest(backward, vertex) <= figures[_BOUND]:
            put(forward.heap, signed(vertex), forward.costs[vertex])
    return True


@kernel
def _arrive(forward: _Search, backward: _Search, goal: int, estimate: Estimate, figures: Floats) -> bool:
    """False for a pause."""
    work = 0
    while size_of(forward.heap) and first_of(forward.heap) != goal:
        if work > WORK_BETWEEN_CHECKS:
            return False
        work += _expand(forward, backward, goal, estimate, figures)
    return True


@kernel
def _trace(source: int, goal: int, parents: UInt32s) -> UInt32s:
    hops, vertex = 0, goal
    while vertex != source:
        hops, vertex = hops + 1, signed(parents[vertex])
    path = np.empty(hops + 1, np.uint32)
    for index in range(hops, -1, -1):
        path[index], goal = goal, signed(parents[goal])
    return path
