"""Weakly connected components on a CPU, straight from the live lists, and with few of the edges read.

Each vertex hooks under the lowest of its first eight neighbours, which takes no atomic operation. The roots that are
left unite with a few of theirs, and that forms most of the largest component. On a map it forms regions instead, and a
sample of the vertices finds their borders. Only those outside the largest set then have all their edges followed,
both ways (as in Sutton, Ben-Nun and Barak's Afforest). A root is its set's lowest vertex.
"""

import numpy as np

from ..addresses import uint32s_at
from ..atomics import fetch_add
from ..cpu.crew import Crew, claim
from ..cpu.simd import least_nonzero, lowest_bit, prefetch
from ..jit import Bytes, Int64s, UInt32s, inlined, kernel, signed, unsigned
from ..programs.components import root_of, unite
from .adjacency import LENGTH, LISTS, MIRRORED, NOWHERE, SLOTS, START, TARGETS, VERTICES, span
from .rounds import NEVER

_UNITING_EDGES = 2
_MOST, _WORTH_SKIPPING = 0.8, 0.5  # Shares of the vertices.
_SOME, _SOME_EDGES = 256, 4  # One vertex in so many, and so many of its edges.
_SCATTER = 2654435761
_PROBES = 512
_PIECE = 8192
_AHEAD = 24


def sampled_components(both_ways: Int64s, vertices: int, crew: Crew) -> tuple[UInt32s, Bytes]:
    """Each vertex's parent in a forest of the components, and whether it has an edge."""
    parents, has_edge = np.empty(vertices, np.uint32), np.empty(vertices, np.uint8)
    crew.run(_hook, both_ways, parents, has_edge)
    crew.run(_unite_roots, both_ways, parents, has_edge)
    largest, share = _commonest(parents)
    if share < _MOST:
        crew.run(_follow_some, both_ways, parents)
        largest, share = _commonest(parents)
    if share < _WORTH_SKIPPING:
        crew.run(_follow_others, both_ways[both_ways[:, MIRRORED] == 0], parents, has_edge, NOWHERE)
    else:
        crew.run(_follow_others, both_ways, parents, has_edge, largest)
    return parents, has_edge


def count_sets(parents: UInt32s, exists: Bytes, crew: Crew) -> tuple[int, int, int]:
    """Of the vertices that exist: how many there are, in how many sets, and the size of the largest.

    It leaves each vertex directly under its root.
    """
    sizes, common, totals = np.zeros(len(parents), np.uint32), _commonest(parents)[0], np.zeros(2, np.int64)
    crew.run(_count, parents, exists, common, sizes, totals)
    (vertices, sets), largest = totals.tolist(), int(sizes[common])
    return vertices, sets, largest if 2 * largest >= vertices else int(sizes.max())


@kernel
def _hook(counters: Int64s, layers: Int64s, parents: UInt32s, has_edge: Bytes) -> None:
    """By the first layer in which a vertex has a list. Paths within a piece are shortened while it is in the cache."""
    while True:
        first, last = claim(counters, _PIECE, len(parents))
        if first == last:
            return
        for vertex in range(first, last):
            parents[unsigned(vertex)], has_edge[unsigned(vertex)] = vertex, 0
        left = last - first
        for layer in range(len(layers)):
            count = layers[layer, VERTICES]
            lists = uint32s_at(layers[layer, LISTS], 4 * count)
            targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
            for vertex in range(first, min(last, count) if left else 0):
                at = unsigned(vertex)
                start = signed(lists[unsigned(4 * vertex + START)])
                length = signed(lists[unsigned(4 * vertex + LENGTH)])
                length &= signed(has_edge[at]) - 1  # Whether it has edges is too random to branch on.
                if layer == 0:
                    prefetch(targets, signed(lists[unsigned(4 * min(vertex + _AHEAD, count - 1) + START)]))
                parents[at] = min(signed(parents[at]), least_nonzero(targets, start if length else 0, length))
                has_edge[at] |= length > 0
                left -= length > 0
        for vertex in range(first, last):
            parent = signed(parents[unsigned(vertex)])
            parents[unsigned(vertex)] = parents[unsigned(parent if parent >= first else vertex)]


@inlined
def _follow(layers: Int64s, parents: UInt32s, vertex: int, most: int) -> None:
    """Unite it with so many of its neighbours."""
    root = root_of(parents, vertex)
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        start, end = span(layers, layer, vertex)
        for slot in range(start, min(end, start + most)):
            target = targets[unsigned(slot)]
            if target != NOWHERE and parents[target] != root:
                root = unite(parents, root, signed(target))
        most -= end - start
        if most <= 0:
            return


@kernel
def _unite_roots(counters: Int64s, layers: Int64s, parents: UInt32s, has_edge: Bytes) -> None:
    roots, targets = np.empty(_PIECE, np.uint32), uint32s_at(layers[0, TARGETS], 0)
    while True:
        first, last = claim(counters, _PIECE, len(parents))
        if first == last:
            return
        count = 0
        for block in range(first, last, 64):
            chosen = 0
            for bit in range(min(64, last - block)):
                at = unsigned(block + bit)
                chosen |= ((parents[at] == block + bit) & (has_edge[at] != 0)) << bit
            while chosen:
                roots[count], count, chosen = block + lowest_bit(chosen), count + 1, chosen & chosen - 1
        for index in range(count):
            prefetch(targets, span(layers, 0, roots[min(index + _AHEAD, count - 1)])[0])
            _follow(layers, parents, signed(roots[index]), _UNITING_EDGES)


@kernel
def _commonest(parents: UInt32s) -> tuple[int, float]:
    """Among some vertices that are not alone: the root that most have, and how many as a share."""
    roots, count = np.zeros(_PROBES, np.int64), 0
    for probe in range(_PROBES):
        vertex = (probe * _SCATTER + probe * len(parents) // _PROBES) % len(parents)
        roots[count] = root_of(parents, vertex)
        count += roots[count] != vertex
    best, most = signed(NOWHERE), 0
    for root in roots[:count:32]:
        hits = signed((roots[:count] == root).sum())
        if hits > most:
            best, most = root, hits
    return best, most / max(count, 1)


@inlined
def _lift(parents: UInt32s, vertex: int) -> int:
    """Put it under its root, and change no other. Parents are lower than their children, so most are lifted already."""
    parent = signed(parents[unsigned(vertex)])
    root = signed(parents[unsigned(parent)])
    while parents[unsigned(root)] != root:
        root = signed(parents[unsigned(root)])
    if root != parent:
        parents[unsigned(vertex)] = root
    return root


@kernel
def _follow_some(counters: Int64s, layers: Int64s, parents: UInt32s) -> None:
    while True:
        first, last = claim(counters, _PIECE, len(parents))
        if first == last:
            return
        for block in range(first, last, _SOME):
            _follow(layers, parents, min(block + (block * _SCATTER >> 24) % _SOME, last - 1), _SOME_EDGES)


@kernel
def _follow_others(counters: Int64s, layers: Int64s, parents: UInt32s, has_edge: Bytes, largest: int) -> None:
    """An edge with an end outside the largest set is followed from that end. One with neither adds nothing."""
    while True:
        first, last = claim(counters, _PIECE, len(parents))
        if first == last:
            return
        for vertex in range(first, last):
            if (_lift(parents, vertex) != largest) & (has_edge[unsigned(vertex)] != 0):
                _follow(layers, parents, vertex, NEVER)
                largest = root_of(parents, largest)


@kernel
def _count(counters: Int64s, parents: UInt32s, exists: Bytes, common: int, sizes: UInt32s, totals: Int64s) -> None:
    """The members of the ``common`` set are counted in a register."""
    members = others = sets = 0
    while True:
        first, last = claim(counters, _PIECE, len(parents))
        if first == last:
            break
        for vertex in range(first, last):
            root, counts = _lift(parents, vertex), exists[unsigned(vertex)] != 0
            members += counts & (root == common)
            if counts & (root != common):
                others, sets = others + 1, sets + (fetch_add(sizes, root, 1) == 0)
    if members:
        sets += fetch_add(sizes, common, members) == 0
    fetch_add(totals, 0, members + others)
    fetch_add(totals, 1, sets)
