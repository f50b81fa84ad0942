"""An order of vertices in which neighbours lie close together, from a hierarchy of communities.

Lowest degree first, each vertex merges into the neighbouring community that gains the most modularity. Numbering the
merges' tree depth first then makes every community, at every level, a run of rows. The method is that of Arai,
Shiokawa, Yamamuro and Onizuka.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..addresses import uint32s_at
from ..cpu.simd import prefetch
from ..graph.adjacency import NOWHERE, SLOTS, TARGETS, degrees_of, span
from ..graph.rounds import WORK_BETWEEN_CHECKS
from ..jit import Int64s, UInt32s, inlined, kernel, signed, unsigned
from ..memory import allocate
from .matrix import Matrix, Rows

CACHE_LINES = 8192  # A core's second-level cache. A power of two.
_MISS_COST = 4  # In edges.
_LEAST_SAVING = 0.1
_AHEAD = 4

_USED, _NEXT = range(2)


class _Forest(NamedTuple):
    """By vertex. One that has had its turn, and took others with it, leaves its community's edges in an arena."""

    leader: UInt32s  # A step towards the vertex that stands for its community.
    strength: Int64s  # The community's degree.
    child: UInt32s  # The last that merged into it.
    sibling: UInt32s  # The one that merged into the same vertex before it.
    start: Int64s  # Of its list in the arena, plus one. 0 if it left none.
    length: UInt32s
    has_had_turn: UInt32s
    tally: UInt32s  # Edges from the community whose turn it is.
    touched: UInt32s


def community_order(both_ways: Int64s, vertices: int, check: Callable[[], None]) -> UInt32s:
    """By row, its vertex. ``check`` is called now and then, and may raise."""
    everyone = np.arange(vertices, dtype=np.uint32)
    degrees = degrees_of(both_ways, everyone)
    wide = ("strength", "start")
    forest = _Forest._make(allocate(vertices, np.int64 if name in wide else np.uint32) for name in _Forest._fields)
    forest.leader[:], forest.strength[:] = everyone, degrees
    turns, total = np.argsort(degrees, kind="stable").astype(np.uint32), int(degrees.sum())
    arena, state = allocate(2 * vertices + total // 2, np.uint32), np.zeros(2, np.int64)
    while state[_NEXT] < vertices:
        check()
        if state[_USED] + 2 * vertices > len(arena):
            live = 2 * int(forest.length.sum())
            arena, old = allocate(live + live // 2 + 2 * vertices + total // 8, np.uint32), arena
            state[_USED] = _compact(forest, old, arena)
        _merge(both_ways, turns, total, forest, arena, state)
    return _depth_first(forest)


def degree_order(incoming: Int64s, vertices: int) -> UInt32s:
    """Longest rows first. Where there are hubs and no communities, it packs the shares that are read most."""
    lengths = degrees_of(incoming, np.arange(vertices, dtype=np.uint32)).astype(np.int64)
    return np.argsort(-lengths, kind="stable").astype(np.uint32)


def best_of(incoming: Int64s, orders: Sequence[UInt32s], present: Matrix, version: int) -> Matrix | None:
    """None if none helps. It goes by a model of the processor's cache, so that the load does not sway it."""
    cost, best = min(((_cost(one := Matrix.of(incoming, order, version)), one) for order in orders), key=itemgetter(0))
    return best if cost < (1 - _LEAST_SAVING) * _cost(present) else None


def _cost(matrix: Matrix) -> int:
    lines = np.full(CACHE_LINES, -1, np.int64)
    return sum(_block_cost(block.rows, block.first, lines) for block in matrix.blocks)


@kernel
def _block_cost(rows: Rows, first: int, lines: Int64s) -> int:
    (tiles, near, far), misses = rows, 0
    for tile in range(len(tiles) - 1):
        for slot in range(near.offsets[near.tiles[tile]], near.offsets[near.tiles[tile + 1]]):
            misses += _misses(lines, first + signed(tiles[tile]) + near.sources[slot])
        for slot in range(far.offsets[far.tiles[tile]], far.offsets[far.tiles[tile + 1]]):
            misses += _misses(lines, signed(far.sources[slot]))
    return signed(near.offsets[-1]) + signed(far.offsets[-1]) + _MISS_COST * misses


@inlined
def _misses(lines: Int64s, row: int) -> bool:
    line, place = row >> 3, unsigned(row >> 3 & len(lines) - 1)
    missed = bool(lines[place] != line)
    lines[place] = line
    return missed


@inlined
def _count(forest: _Forest, vertex: int, edges: int, touched: int) -> int:
    """Add edges to the vertex's community. Returns how many communities have been touched."""
    leader = forest.leader
    while leader[unsigned(vertex)] != vertex:
        leader[unsigned(vertex)] = leader[leader[unsigned(vertex)]]
        vertex = signed(leader[unsigned(vertex)])
    if not forest.tally[unsigned(vertex)]:
        forest.touched[unsigned(touched)] = vertex
        touched += 1
    forest.tally[unsigned(vertex)] += edges
    return touched


@inlined
def _count_own(layers: Int64s, forest: _Forest, vertex: int, touched: int) -> int:
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        start, end = span(layers, layer, vertex)
        for slot in range(start, min(end, start + 32)):
            prefetch(forest.leader, signed(targets[unsigned(slot)]))
        for slot in range(start, end):
            touched = _count(forest, signed(targets[unsigned(slot)]), 1, touched)
    return touched


@kernel
def _merge(layers: Int64s, turns: UInt32s, total: int, forest: _Forest, arena: UInt32s, state: Int64s) -> None:
    """Take turns until it is time for a check, or the arena may be too small for the next."""
    work = 0
    while state[_NEXT] < len(turns) and work < WORK_BETWEEN_CHECKS and state[_USED] + 2 * len(turns) <= len(arena):
        vertex, coming = signed(turns[state[_NEXT]]), turns[min(state[_NEXT] + _AHEAD, len(turns) - 1)]
        for layer in range(len(layers)):
            prefetch(uint32s_at(layers[layer, TARGETS], 0), span(layers, layer, coming)[0])
        touched, child = _count_own(layers, forest, vertex, 0), signed(forest.child[vertex])
        while child != NOWHERE:
            if not forest.start[child]:
                touched = _count_own(layers, forest, child, touched)
            for at in range(forest.start[child] - 1, forest.start[child] - 1 + 2 * signed(forest.length[child]), 2):
                touched = _count(forest, signed(arena[at]), signed(arena[at + 1]), touched)
            forest.length[child], child = 0, signed(forest.sibling[child])
        best, best_gain, used = NOWHERE, 0.0, state[_USED]
        for index in range(touched):
            other = signed(forest.touched[index])
            edges, forest.tally[other] = signed(forest.tally[other]), 0
            if other not in (vertex, NOWHERE):
                arena[used], arena[used + 1], used = other, edges, used + 2
                gain = edges - forest.strength[vertex] / total * forest.strength[other]
                if gain > best_gain:
                    best, best_gain = other, gain
        if best != NOWHERE:
            if forest.child[vertex] != NOWHERE and not forest.has_had_turn[best]:
                forest.start[vertex], forest.length[vertex] = state[_USED] + 1, (used - state[_USED]) // 2
                state[_USED] = used
            forest.strength[best] += forest.strength[vertex]
            forest.leader[vertex], forest.sibling[vertex], forest.child[best] = best, forest.child[best], vertex
        forest.has_had_turn[vertex] = 1
        state[_NEXT] += 1
        work += touched + 1


@kernel
def _compact(forest: _Forest, old: UInt32s, new: UInt32s) -> int:
    used = 0
    for vertex in range(len(forest.start)):
        size = 2 * signed(forest.length[vertex])
        if size:
            for index in range(size):
                new[used + index] = old[forest.start[vertex] - 1 + index]
            forest.start[vertex], used = used + 1, used + size
    return used


@kernel
def _depth_first(forest: _Forest) -> UInt32s:
    """A vertex, and then what merged into it from first to last."""
    order, stack, rows = np.empty(len(forest.leader), np.uint32), forest.touched, 0
    for root in range(len(order)):
        stack[0], depth = root, 1 if forest.leader[root] == root else 0
        while depth:
            depth -= 1
            order[rows], child, rows = stack[depth], forest.child[stack[depth]], rows + 1
            while child != NOWHERE:
                stack[depth], child, depth = child, forest.sibling[child], depth + 1
    return order
