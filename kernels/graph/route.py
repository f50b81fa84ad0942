"""The cheapest path between two vertices: Dijkstra's search, or A* given coordinates.

A vertex is taken up again if a cheaper way to it appears, so an estimate need only never be too high.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..addresses import uint32s_at
from ..jit import Floats, Int64s, UInt32s, kernel, leaf, signed
from .adjacency import NOWHERE, SLOTS, TARGETS, span, weight_at
from .rounds import WORK_BETWEEN_CHECKS

_EARTH_METRES = 6_371_008.8
_EUCLIDEAN, _MANHATTAN = 0, 1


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


class _Heap(NamedTuple):
    """Counted from 1. ``vertices[0]`` is its size."""

    vertices: UInt32s
    keys: Floats
    places: UInt32s  # By vertex; 0 if it is not in the heap.


def cheapest_path(
    source: int, goal: int, layers: Int64s, vertices: int, estimate: Estimate, check: Callable[[], None]
) -> tuple[UInt32s, float, int]:
    """The path, empty if there is none, its cost, and how many vertices the search came upon."""
    costs, parents = np.empty(vertices), np.zeros(vertices, np.uint32)
    heap = _Heap(np.zeros(vertices + 1, np.uint32), np.zeros(vertices + 1), np.zeros(vertices, np.uint32))
    heap.vertices[:2], heap.places[source], costs[source], parents[source] = (1, source), 1, 0, source
    visited = np.ones(1, np.int64)
    while not _search(goal, layers, estimate, costs, parents, heap, visited):
        check()
    found = parents[goal] != NOWHERE
    return (
        (_trace(source, goal, parents) if found else parents[:0]),
        float(costs[goal]) if found else 0.0,
        int(visited[0]),
    )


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


@leaf
def _settle(heap: _Heap, place: int, vertex: int, key: float) -> None:
    """Put a vertex at a vacant place, or as far above or below it as its key demands."""
    size = signed(heap.vertices[0])
    while True:
        other = place // 2
        if not (other and key < heap.keys[other]):
            other = 2 * place + (2 * place < size and heap.keys[2 * place + 1] < heap.keys[2 * place])
            if other > size or heap.keys[other] >= key:
                break
        heap.vertices[place], heap.keys[place] = heap.vertices[other], heap.keys[other]
        heap.places[heap.vertices[place]] = place
        heap.keys[other], place = key, other
    heap.vertices[place], heap.keys[place], heap.places[vertex] = vertex, key, place


@kernel
def _search(
    goal: int, layers: Int64s, estimate: Estimate, costs: Floats, parents: UInt32s, heap: _Heap, visited: Int64s
) -> bool:
    """False for a pause."""
    work = 0
    while heap.vertices[0] and heap.vertices[1] != goal:
        if work > WORK_BETWEEN_CHECKS:
            return False
        vertex, last = signed(heap.vertices[1]), signed(heap.vertices[0])
        heap.vertices[0] = last - 1
        if last > 1:
            _settle(heap, 1, signed(heap.vertices[last]), heap.keys[last])
        heap.places[vertex] = 0
        for layer in range(len(layers)):
            targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
            start, end = span(layers, layer, vertex)
            work += end - start + 16
            for slot in range(start, end):
                target, cost = signed(targets[slot]), costs[vertex] + weight_at(layers, layer, slot)
                if target == NOWHERE or (parents[target] != NOWHERE and costs[target] <= cost):
                    continue
                visited[0] += parents[target] == NOWHERE
                costs[target], parents[target] = cost, vertex
                rest = (
                    estimate.scale * _apart(estimate.points, estimate.metric, target, goal) if estimate.scale else 0.0
                )
                if not heap.places[target]:
                    heap.vertices[0] += 1
                    heap.places[target] = heap.vertices[0]
                _settle(heap, signed(heap.places[target]), target, cost + (rest if np.isfinite(rest) else 0.0))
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
