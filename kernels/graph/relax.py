"""Following the edges of a frontier, and lowering the distances that they lead to.

Edges are first sifted with no branch, so that many distances can be on their way from memory at once. The few that
pass are *offers*, and are applied in batches.
"""

from typing import NamedTuple

import numpy as np

from ..addresses import floats_at, uint32s_at
from ..atomics import compare_and_swap, fetch_add, fetch_and
from ..cpu.crew import OWN_LIST, claim, hand_in
from ..cpu.simd import prefetch, prefetch_to_write
from ..jit import Floats, Int64s, UInt32s, inlined, kernel, leaf, signed, unsigned
from .adjacency import LISTS, SLOTS, TARGETS, WEIGHTS, slots_of, span, spans
from .piles import (
    DISTANCE,
    FAR,
    NEAR,
    REWORK,
    THRESHOLD,
    UNREACHED,
    WAITS,
    WORK,
    Piles,
    distance_of,
    piles_joined,
    word_of,
)

_AHEAD, _NEARLY = 16, 3  # Lists. The first edges of the one are fetched, and more of the other.
_FIRST_EDGES, _MORE_EDGES = 32, 160  # Past those, the processor sees for itself that a list is read in order.
_FEW_WAITING = 4096  # The lists of so many stay in a core's cache until their turn.
PIECE = 256  # Vertices.
BATCH = 256  # Offers.


class Bench(NamedTuple):
    """One thread's. It has a piece of the frontier, and offers of distances that may be lower than those known."""

    distances: Floats
    starts: Int64s
    ends: Int64s
    offered: UInt32s
    offers: Int64s


@kernel
def new_bench() -> Bench:
    starts, ends = np.empty(PIECE, np.int64), np.empty(PIECE, np.int64)
    return Bench(np.empty(PIECE), starts, ends, np.empty(2 * BATCH, np.uint32), np.empty(2 * BATCH, np.int64))


@kernel
def _own_piles(piles: Piles) -> Piles:
    """For one of several threads, with the same words and threshold."""
    own = Piles(piles.words, np.empty(OWN_LIST, np.uint32), np.empty(OWN_LIST, np.uint32), piles.counts.copy())
    own.counts[:THRESHOLD] = 0
    return own


@kernel
def admit(layers: Int64s, found: UInt32s, words: Int64s, piles: Piles) -> None:
    """Apply offers that were made elsewhere."""
    _apply(layers, found, words, len(found), piles, False)


@kernel
def taken(layers: Int64s, frontier: UInt32s, piles: Piles) -> Floats:
    """The distances of a frontier whose edges someone else will follow."""
    distances = np.empty(len(frontier))
    _take(frontier, piles.words, distances, False)
    piles.counts[WORK] += slots_of(layers, frontier, 0, len(frontier)) + len(frontier)
    return distances


@leaf
def relax_near(layers: Int64s, spare: UInt32s, bench: Bench, piles: Piles) -> None:
    """One round, for a thread that works alone."""
    count, piles.counts[NEAR] = piles.counts[NEAR], 0
    for index in range(count):
        spare[unsigned(index)] = piles.near[unsigned(index)]
    for first in range(0, count, PIECE):
        waited = piles.counts[FAR]
        _relax(layers, spare[first : min(first + PIECE, count)], bench, piles, piles, False)
        if piles.counts[FAR] < _FEW_WAITING:
            load_lists(layers, piles.far[waited : piles.counts[FAR]])


@leaf
def load_lists(layers: Int64s, vertices: UInt32s) -> None:
    """Of those that have begun to wait. A small round is too short to look ahead in."""
    for layer in range(len(layers)):
        targets, weights = uint32s_at(layers[layer, TARGETS], 0), floats_at(layers[layer, WEIGHTS], 0)
        for index in range(len(vertices)):
            prefetch(uint32s_at(layers[layer, LISTS], 0), 4 * signed(vertices[index]))
        for index in range(len(vertices)):
            start, end = span(layers, layer, vertices[index])
            for slot in (start, end - 1):
                prefetch(targets, slot)
                prefetch(weights, slot)


@kernel
def relax_together(counters: Int64s, layers: Int64s, frontier: UInt32s, piles: Piles) -> None:
    """One round, for a crew."""
    own, bench = _own_piles(piles), new_bench()
    while True:
        first, last = claim(counters, min(len(frontier) // 32 + 1, PIECE), len(frontier))
        if first == last:
            break
        _relax(layers, frontier[first:last], bench, own, piles, True)
    _give_back(own, piles)


@leaf
def _give_back(own: Piles, piles: Piles) -> None:
    hand_in(piles.counts, NEAR, own.near, own.counts[NEAR], piles.near)
    hand_in(piles.counts, FAR, own.far, own.counts[FAR], piles.far)
    fetch_add(piles.counts, WORK, own.counts[WORK])
    fetch_add(piles.counts, REWORK, own.counts[REWORK])
    own.counts[NEAR] = own.counts[FAR] = own.counts[WORK] = own.counts[REWORK] = 0


@leaf
def _relax(layers: Int64s, piece: UInt32s, bench: Bench, own: Piles, piles: Piles, is_shared: bool) -> None:
    (distances, starts, ends, _, _), words, count = bench, piles.words, 0
    _take(piece, words, distances, is_shared)
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        weights = floats_at(layers[layer, WEIGHTS], layers[layer, SLOTS])
        own.counts[WORK] += spans(layers, layer, piece, starts, ends) + len(piece)
        for index in range(-_AHEAD, len(piece)):
            if index + _AHEAD < len(piece):
                _load(targets, weights, starts[unsigned(index + _AHEAD)], ends[unsigned(index + _AHEAD)])
            if 0 <= index + _NEARLY < len(piece):
                _load_more(targets, weights, starts[unsigned(index + _NEARLY)], ends[unsigned(index + _NEARLY)])
            if index < 0:
                continue
            start, end, distance = starts[unsigned(index)], ends[unsigned(index)], distances[unsigned(index)]
            while start < end:
                start, count = sift(targets, weights, start, end, distance, words, bench, count)
                if count >= BATCH:
                    _apply_batch(layers, bench, count, own, piles, is_shared)
                    count = 0
    _apply_batch(layers, bench, count, own, piles, is_shared)


@inlined
def sift(
    targets: UInt32s, weights: Floats, start: int, end: int, distance: float, words: Int64s, bench: Bench, count: int
) -> tuple[int, int]:
    """Add to ``count`` offers from at most a batch of a list's slots. Returns the next slot, and the new count."""
    stop = min(start + BATCH, end)
    while start < stop:
        target, reach = targets[unsigned(start)], word_of(distance + weights[unsigned(start)])
        bench.offered[unsigned(count)], bench.offers[unsigned(count)] = target, reach
        start, count = start + 1, count + (reach < words[target] & DISTANCE)
    return start, count


@inlined
def _load(targets: UInt32s, weights: Floats, start: int, end: int) -> None:
    """The first lines of a list. A loop would end at a branch that cannot be predicted."""
    for step in range(0, _FIRST_EDGES, 8):
        prefetch(weights, min(start + step, end - 1))
    prefetch(targets, start)
    prefetch(targets, min(start + 16, end - 1))


@inlined
def _load_more(targets: UInt32s, weights: Floats, start: int, end: int) -> None:
    for slot in range(start + _FIRST_EDGES, min(start + _MORE_EDGES, end), 16):
        prefetch(targets, slot)
        prefetch(weights, slot)
        prefetch(weights, slot + 8)


@leaf
def _take(vertices: UInt32s, words: Int64s, distances: Floats, is_shared: bool) -> None:
    """Each stops waiting in the step that reads its distance, so a later fall puts it back in a pile."""
    for index in range(len(vertices) if is_shared else 0):
        prefetch_to_write(words, signed(vertices[index]))
    for index in range(len(vertices)):
        if is_shared:
            distances[index] = distance_of(fetch_and(words, signed(vertices[index]), DISTANCE))
        else:
            words[vertices[index]] &= DISTANCE
            distances[index] = distance_of(words[vertices[index]])


@leaf
def _apply_batch(layers: Int64s, bench: Bench, count: int, own: Piles, piles: Piles, is_shared: bool) -> None:
    if not is_shared:
        _apply(layers, bench.offered, bench.offers, count, own, False)
        return
    for index in range(count):
        prefetch_to_write(own.words, signed(bench.offered[unsigned(index)]))
    _apply(layers, bench.offered, bench.offers, count, own, True)
    if max(own.counts[NEAR], own.counts[FAR]) >= OWN_LIST - 2 * BATCH:
        _give_back(own, piles)


@inlined
def lower(words: Int64s, vertex: int, word: int) -> int:
    """Store the word if its distance is less, whatever other threads store. Returns the one that it compared with."""
    old = words[unsigned(vertex)]
    while word & DISTANCE < old & DISTANCE and compare_and_swap(words, vertex, old, word) != old:
        old = words[unsigned(vertex)]
    return signed(old)


@inlined
def _apply(layers: Int64s, offered: UInt32s, offers: Int64s, count: int, piles: Piles, is_shared: bool) -> None:
    words, near, far, counts = piles
    nears, fars, threshold = counts[NEAR], counts[FAR], counts[THRESHOLD]
    for index in range(count):
        vertex, new = signed(offered[unsigned(index)]), offers[unsigned(index)]
        old = lower(words, vertex, new | WAITS) if is_shared else words[unsigned(vertex)]
        if new < old & DISTANCE:
            if not is_shared:
                words[unsigned(vertex)] = new | WAITS
            to_near, to_far = piles_joined(old, new, threshold)
            near[unsigned(nears)] = far[unsigned(fars)] = vertex
            nears, fars = nears + to_near, fars + to_far
            if unsigned(old) < unsigned(UNREACHED):
                counts[REWORK] += slots_of(layers, offered, index, index + 1) + 1
    counts[NEAR], counts[FAR] = nears, fars
