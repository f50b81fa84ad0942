"""One thread's search in a leap, with half the atomic operations that a shared round takes.

A vertex in a thread's pile is not marked as waiting, so nothing is written when its turn comes. Instead each fall of a
distance makes an *entry* with the new word, and an entry whose vertex has another word by then is passed over. The
entries that are left at the end become waiting vertices again.
"""

from typing import NamedTuple

import numpy as np

from ..addresses import floats_at, uint32s_at
from ..atomics import compare_and_swap, fetch_add, fetch_and
from ..cpu.crew import OWN_LIST, hand_in
from ..jit import Int64s, UInt32s, kernel, leaf, signed, unsigned
from .adjacency import SLOTS, TARGETS, WEIGHTS, spans
from .piles import DISTANCE, FAR, REWORK, UNREACHED, WAITS, WORK, Piles, distance_of, word_of
from .relax import BATCH, PIECE, Bench, load_lists, lower, sift
from .rounds import WORK_BETWEEN_CHECKS

MOST_VERTICES = OWN_LIST // 2  # That a share may start with.
# The pile's size, the edges and vertices followed, and the vertices that were unreached or waiting until it took them.
_COUNT, _WORK, _FOLLOWED, _GAINED = range(4)


class Entries(NamedTuple):
    vertices: UInt32s
    words: Int64s


class Share(NamedTuple):
    pile: Entries
    due: Entries  # Those of this round.
    counts: Int64s


@kernel
def new_share() -> Share:
    pile = Entries(np.empty(OWN_LIST, np.uint32), np.empty(OWN_LIST, np.int64))
    return Share(pile, Entries(np.empty(OWN_LIST, np.uint32), np.empty(OWN_LIST, np.int64)), np.zeros(4, np.int64))


@leaf
def search(
    layers: Int64s, waiting: UInt32s, stride: float, horizon: float, share: Share, bench: Bench, piles: Piles
) -> None:
    """From some vertices that wait. A round follows the entries that are within a ``stride`` of the nearest.

    It adds to the piles' counts of work and rework, in vertices, and ends early if half its work is rework.
    """
    pile, _, counts = share
    counts[:] = 0
    for vertex in waiting:
        word = fetch_and(piles.words, signed(vertex), DISTANCE)
        pile.vertices[counts[_COUNT]], pile.words[counts[_COUNT]] = vertex, word & DISTANCE
        counts[_COUNT] += word < 0
    counts[_GAINED] = counts[_COUNT]
    while counts[_COUNT] and counts[_WORK] < WORK_BETWEEN_CHECKS // 4 and counts[_FOLLOWED] <= 2 * counts[_GAINED]:
        least = DISTANCE
        for index in range(counts[_COUNT]):
            least = min(least, pile.words[unsigned(index)])
        if distance_of(least) > horizon:
            break
        count = _take_due(share, word_of(min(distance_of(least) + stride, horizon)), piles.words)
        counts[_FOLLOWED] += count
        for first in range(0, count, PIECE):
            _follow(layers, first, min(first + PIECE, count), share, bench, piles)
    _give_back(share, piles)
    fetch_add(piles.counts, WORK, counts[_FOLLOWED])
    fetch_add(piles.counts, REWORK, counts[_FOLLOWED] - counts[_GAINED])


@leaf
def _take_due(share: Share, threshold: int, words: Int64s) -> int:
    """Returns how many entries within the threshold still hold."""
    (pile, due, counts), taken, held = share, 0, 0
    for index in range(counts[_COUNT]):
        vertex, word, kept = pile.vertices[unsigned(index)], pile.words[unsigned(index)], unsigned(index - taken)
        due.vertices[unsigned(taken)], due.words[unsigned(taken)] = vertex, word
        pile.vertices[kept], pile.words[kept] = vertex, word
        taken += word <= threshold
    counts[_COUNT] -= taken
    for index in range(taken):
        vertex, word = due.vertices[unsigned(index)], due.words[unsigned(index)]
        due.vertices[unsigned(held)], due.words[unsigned(held)] = vertex, word
        held += words[vertex] == word
    return held


@leaf
def _follow(layers: Int64s, first: int, last: int, share: Share, bench: Bench, piles: Piles) -> None:
    due, count = share.due, 0
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        weights = floats_at(layers[layer, WEIGHTS], layers[layer, SLOTS])
        share.counts[_WORK] += spans(layers, layer, due.vertices[first:last], bench.starts, bench.ends) + last - first
        for index in range(last - first):
            start, end = bench.starts[unsigned(index)], bench.ends[unsigned(index)]
            distance = distance_of(due.words[unsigned(first + index)])
            while start < end:
                start, count = sift(targets, weights, start, end, distance, piles.words, bench, count)
                if count >= BATCH:
                    _apply(layers, bench, count, share, piles)
                    count = 0
    _apply(layers, bench, count, share, piles)


@leaf
def _apply(layers: Int64s, bench: Bench, count: int, share: Share, piles: Piles) -> None:
    (pile, _, counts), words = share, piles.words
    if counts[_COUNT] + count > OWN_LIST:
        _give_back(share, piles)
    size, gained = counts[_COUNT], 0
    for index in range(count):
        vertex, new = signed(bench.offered[unsigned(index)]), bench.offers[unsigned(index)]
        old = lower(words, vertex, new)
        if new < old & DISTANCE:
            pile.vertices[unsigned(size)], pile.words[unsigned(size)] = vertex, new
            size, gained = size + 1, gained + (unsigned(old) >= unsigned(UNREACHED))
    load_lists(layers, pile.vertices[counts[_COUNT] : size])
    counts[_COUNT] = size
    counts[_GAINED] += gained


@leaf
def _give_back(share: Share, piles: Piles) -> None:
    """Empty the pile into the search's far pile."""
    (pile, _, counts), held = share, 0
    for index in range(counts[_COUNT]):
        vertex, word = pile.vertices[index], pile.words[index]
        pile.vertices[held] = vertex
        held += compare_and_swap(piles.words, signed(vertex), word, word | WAITS) == word
    hand_in(piles.counts, FAR, pile.vertices, held, piles.far)
    counts[_COUNT] = 0
    counts[_GAINED] -= held
