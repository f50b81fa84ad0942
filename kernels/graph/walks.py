"""Every path between two vertices of at most so many hops, by depth-first search.

It never steps to a vertex that is too many hops from the goal. Parallel edges make different paths.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..addresses import uint32s_at
from ..jit import Flags, Floats, Int32s, Int64s, UInt32s, kernel, signed
from .adjacency import MIRRORED, SLOTS, TARGETS, span, weight_at
from .rounds import WORK_BETWEEN_CHECKS

_VERTEX, _LAYER, _PLACE = range(3)  # A level of the search: its vertex, and the next edge to try.
_ENTERING = -1  # In place of a layer.
_CHUNK = 1 << 16


class Paths(NamedTuple):
    vertices: UInt32s
    ends: Int64s  # Of each path, in ``vertices``.
    costs: Floats


def paths_between(
    source: int, goal: int, layers: Int64s, away: Int32s, most_hops: int, simple: bool
) -> Iterator[Paths]:
    """In chunks, which may be empty. ``away`` is each vertex's hops to the goal plus one, or 0 if that is too far."""
    stack, costs = np.zeros((most_hops + 1, 3), np.int64), np.zeros(most_hops + 1)
    stack[0] = source, _ENTERING, 0
    on_path, depth = np.zeros(len(away), np.bool_), 0 if away[source] else -1
    while depth >= 0:
        out = Paths(np.empty(_CHUNK + most_hops + 1, np.uint32), np.empty(_CHUNK, np.int64), np.empty(_CHUNK))
        depth, count = _advance(goal, layers, away, simple, stack, costs, on_path, depth, out)
        yield Paths(
            out.vertices[: out.ends[count - 1] if count else 0].copy(),
            out.ends[:count].copy(),
            out.costs[:count].copy(),
        )


@kernel
def _advance(
    goal: int,
    layers: Int64s,
    away: Int32s,
    simple: bool,
    stack: Int64s,
    costs: Floats,
    on_path: Flags,
    depth: int,
    out: Paths,
) -> tuple[int, int]:
    """Returns the depth to go on from, which is -1 at the end, and how many paths it found."""
    count = size = 0
    for _ in range(WORK_BETWEEN_CHECKS):
        if depth < 0 or size >= _CHUNK:
            break
        vertex, layer = stack[depth, _VERTEX], stack[depth, _LAYER]
        if layer == _ENTERING:
            if vertex == goal:
                for level in range(depth + 1):
                    out.vertices[size + level] = stack[level, _VERTEX]
                size += depth + 1
                out.ends[count], out.costs[count] = size, costs[depth]
                count += 1
            on_path[vertex] = simple
            stack[depth, _LAYER] = len(layers) if depth + 1 == len(stack) or (simple and vertex == goal) else 0
        elif layer == len(layers):
            on_path[vertex] = False
            depth -= 1
        else:
            start, end = span(layers, layer, vertex)
            slot = start + stack[depth, _PLACE]
            if slot == end:
                stack[depth, _LAYER], stack[depth, _PLACE] = layer + 1, 0
                continue
            stack[depth, _PLACE] += 1
            target = signed(uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])[slot])
            repeats_a_loop = target == vertex and layers[layer, MIRRORED] != 0
            if 0 < away[target] < len(stack) - depth and not on_path[target] and not repeats_a_loop:
                depth += 1
                stack[depth, _VERTEX], stack[depth, _LAYER], stack[depth, _PLACE] = target, _ENTERING, 0
                costs[depth] = costs[depth - 1] + weight_at(layers, layer, slot)
    return depth, count
