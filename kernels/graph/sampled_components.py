"""Weakly connected components on a CPU, straight from the live lists, and with few of the edges read.

Two edges of each vertex are enough to form most of the largest component. Only the vertices outside it then have all
their edges followed, both ways (Sutton, Ben-Nun and Barak's Afforest). A root is its component's lowest vertex.
"""

import numpy as np

from ..addresses import uint32s_at
from ..cpu.crew import Crew, claim
from ..cpu.simd import prefetch
from ..jit import Bytes, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ..programs.components import root_of, unite
from .adjacency import NOWHERE, SLOTS, TARGETS, span

_SAMPLED_EDGES = 2
_PASSES = 3
_PROBES = 1024
_PIECE = 8192
_AHEAD = 12


def sampled_components(both_ways: Int64s, vertices: int, crew: Crew) -> tuple[UInt32s, Bytes]:
    """Each vertex's root, and whether it has an edge."""
    parents, has_edge = np.empty(vertices, np.uint32), np.ones(vertices, np.uint8)
    sampled = np.empty(_SAMPLED_EDGES * vertices, np.uint32)
    crew.run(_sample, both_ways, parents, sampled)
    _unite_sampled(parents, sampled)
    crew.run(_finish, both_ways, parents, has_edge, _commonest(parents))
    _flatten(parents)
    return parents, has_edge


@leaf
def _follow(layers: Int64s, parents: UInt32s, vertex: int) -> int:
    """Unite it with its neighbours. Returns how many slots it has."""
    root, slots = root_of(parents, vertex), 0
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        start, end = span(layers, layer, vertex)
        slots += end - start
        for slot in range(start, end):
            target = targets[unsigned(slot)]
            if target != NOWHERE and parents[target] != root:
                root = unite(parents, root, signed(target))
    return slots


@kernel
def _sample(counters: Int64s, layers: Int64s, parents: UInt32s, sampled: UInt32s) -> None:
    """Each vertex hooks under the lowest of its sample, which takes no atomic operation."""
    targets = uint32s_at(layers[0, TARGETS], layers[0, SLOTS])
    while True:
        first, last = claim(counters, _PIECE, len(parents))
        if first == last:
            return
        for vertex in range(first, last):
            prefetch(targets, span(layers, 0, vertex + _AHEAD)[0])
            (start, end), lowest = span(layers, 0, vertex), vertex
            for place in range(_SAMPLED_EDGES):
                target = signed(targets[unsigned(start + place)]) if start + place < end else NOWHERE
                target = vertex if target == NOWHERE else target
                sampled[unsigned(_SAMPLED_EDGES * vertex + place)], lowest = target, min(lowest, target)
            parents[unsigned(vertex)] = lowest


@kernel
def _flatten(parents: UInt32s) -> None:
    """A parent is lower than its child, so one pass upwards leaves each vertex under its root."""
    for vertex in range(len(parents)):
        parents[unsigned(vertex)] = parents[parents[unsigned(vertex)]]


@kernel
def _unite_sampled(parents: UInt32s, sampled: UInt32s) -> None:
    """Each pass hooks parents with no branch and no search. It may leave sets apart, and never joins two wrongly."""
    for _ in range(_PASSES):
        _flatten(parents)
        hooks = 0
        for vertex in range(len(parents)):
            for place in range(_SAMPLED_EDGES):
                one, other = parents[unsigned(vertex)], parents[sampled[unsigned(_SAMPLED_EDGES * vertex + place)]]
                high = max(one, other)
                parents[high] = min(parents[high], min(one, other))
                hooks += one != other
        if hooks < len(parents) // 64:
            break
    _flatten(parents)


@kernel
def _commonest(parents: UInt32s) -> int:
    """Among some roots. Vertices that are alone in their sets do not count."""
    roots, count = np.zeros(_PROBES, np.int64), 0
    for probe in range(_PROBES):
        vertex = (probe * 2654435761 + probe * len(parents) // _PROBES) % len(parents)
        roots[count] = parents[vertex]
        count += roots[count] != vertex
    best, most = signed(NOWHERE), 0
    for root in roots[:count:32]:
        hits = signed((roots[:count] == root).sum())
        if hits > most:
            best, most = root, hits
    return best


@kernel
def _finish(counters: Int64s, layers: Int64s, parents: UInt32s, has_edge: Bytes, largest: int) -> None:
    """An edge with an end outside the largest set is followed from that end. One with neither adds nothing."""
    while True:
        first, last = claim(counters, _PIECE, len(parents))
        if first == last:
            return
        for vertex in range(first, last):
            if vertex == largest or parents[unsigned(vertex)] != largest:
                has_edge[vertex] = _follow(layers, parents, vertex) > 0


@kernel
def count_sets(roots: UInt32s, exists: Bytes) -> tuple[int, int, int]:
    """Of the vertices that exist: how many there are, in how many sets, and the size of the largest."""
    sizes, run, previous = np.zeros(len(roots), np.uint32), 0, signed(NOWHERE)
    for vertex in range(len(roots)):
        if exists[vertex]:
            if roots[vertex] != previous:  # Most neighbours share a root, and counting them in memory would be slow.
                sizes[previous] += run
                run, previous = 0, signed(roots[vertex])
            run += 1
    sizes[previous] += run
    total = sets = largest = 0
    for size in sizes:
        total, sets, largest = total + signed(size), sets + int(size > 0), max(largest, signed(size))
    return total, sets, largest
