"""The two piles of a search for distances, and the threshold between them.

A vertex *waits* from when its distance falls until its edges are followed. Its distance is then stored with the sign
bit set, so one word holds all that threads must agree on. The words are handled as integers, which are in the order
of the distances. One that waits is in the *near* pile once if it is within the threshold, and otherwise in the *far*
pile once. The far pile also has *stale* entries, for vertices that have since come within the threshold.

A small delta spends its time reading the far pile, and a large one relaxing vertices again, so delta follows those two
costs. It grows fastest once a wide search is past its peak, when no round can turn out much larger than the last.
"""

from typing import NamedTuple, Self

import numpy as np

from ..cpu.simd import lowest_bit
from ..jit import Int64s, UInt32s, inlined, kernel, leaf, signed, unsigned
from .adjacency import NOWHERE

WAITS = -(1 << 63)
DISTANCE = (1 << 63) - 1
UNREACHED = 0x7FF << 52
# The piles' sizes, the edges followed under this threshold, those to be followed again, an estimate, how many waited
# when the threshold last moved, and two words.
NEAR, FAR, WORK, REWORK, _STALE, _WAITED, THRESHOLD, _DELTA = range(8)
_DENSE = 32  # A pile with one vertex in so many is put in order, which brings its lists onto the same pages.
_SWEEP = 8  # So many words are read in order for the cost of one by way of the pile.


class Piles(NamedTuple):
    words: Int64s
    near: UInt32s
    far: UInt32s
    counts: Int64s

    @classmethod
    def empty(cls, vertices: int, delta: float) -> Self:
        words, counts = np.full(vertices, UNREACHED), np.zeros(_DELTA + 1, np.int64)
        words[NOWHERE] = 0  # So that no hole is followed.
        counts.view(np.float64)[_DELTA] = delta
        return cls(words, np.empty(vertices + 1, np.uint32), np.empty(vertices + 1, np.uint32), counts)

    @property
    def delta(self) -> float:
        return float(self.counts.view(np.float64)[_DELTA])

    @property
    def threshold(self) -> float:
        return float(self.counts.view(np.float64)[THRESHOLD])

    def waiting(self) -> UInt32s:
        """In order. After a leap a vertex may be in the piles many times, and they may have run over."""
        if max(self.counts[NEAR], self.counts[FAR]) > len(self.far):
            return np.flatnonzero(self.words < 0).astype(np.uint32)
        entries = np.concatenate([self.near[: self.counts[NEAR]], self.far[: self.counts[FAR]]])
        entries = np.sort(entries[self.words[entries] < 0])
        waiting: UInt32s = entries[np.diff(entries, prepend=np.uint32(NOWHERE)) != 0]
        return waiting


@inlined
def word_of(distance: float) -> int:
    return signed(np.float64(distance).view(np.int64))


@inlined
def distance_of(word: int) -> float:
    return float(np.int64(word & DISTANCE).view(np.float64))


@inlined
def piles_joined(old: int, new: int, threshold: int) -> tuple[bool, bool]:
    """Whether a vertex joins the near pile, and the far one, when its distance falls."""
    return (new <= threshold) & (old > WAITS + threshold), (new > threshold) & (old >= 0)


@leaf
def _is_wasteful(counts: Int64s) -> bool:
    """Whether the threshold should come down at once."""
    return bool(2 * counts[REWORK] > counts[WORK] + 4 * (counts[FAR] - counts[_STALE]))


@kernel
def restart(piles: Piles, waiting: UInt32s) -> None:
    """From all the vertices that wait."""
    piles.counts[:THRESHOLD] = 0
    for index in range(len(waiting)):
        piles.far[index] = waiting[index]
    piles.counts[FAR] = len(waiting)
    step(piles)


@leaf
def refill(piles: Piles) -> None:
    """Ready the near pile for a round. It is empty only at the end of the search."""
    counts = piles.counts
    if not counts[NEAR] or _is_wasteful(counts):
        _move_threshold(piles)
    elif counts[NEAR] > len(piles.words) // _DENSE:
        _sweep(piles, counts[THRESHOLD])


@leaf
def _move_threshold(piles: Piles) -> None:
    counts, delta = piles.counts, distance_of(piles.counts[_DELTA])
    waiting = counts[FAR] - counts[_STALE]
    cost, is_ebbing = min(waiting, len(piles.words) // _SWEEP), len(piles.words) // _DENSE < waiting < counts[_WAITED]
    if counts[REWORK] > max(2 * cost, counts[WORK] // 8):
        delta = max(delta / 2, 1e-300)
    elif is_ebbing and 4 * counts[REWORK] < cost:
        delta = min(delta * 2, 1e300)
    elif cost > counts[WORK] // 2:
        delta = min(delta * 1.5, 1e300)
    counts[_DELTA], counts[WORK], counts[REWORK], counts[_WAITED] = word_of(delta), 0, 0, waiting
    if not counts[NEAR] and cost == len(piles.words) // _SWEEP:
        _sweep(piles, word_of(distance_of(counts[THRESHOLD]) + delta))
        if counts[NEAR]:
            return
    step(piles)


@leaf
def step(piles: Piles) -> None:
    """Put the threshold one delta past the nearest vertex that waits."""
    _split(piles, word_of(distance_of(_gather(piles)) + distance_of(piles.counts[_DELTA])))


@leaf
def _sweep(piles: Piles, threshold: int) -> None:
    """Read all the words, and not the far pile. The near pile comes out in the order of the vertices."""
    (words, near, _, counts), taken, waiting = piles, 0, 0
    for first in range(0, len(words), 64):
        chosen = 0
        for bit in range(min(64, len(words) - first)):
            word = words[unsigned(first + bit)]
            chosen, waiting = chosen | (word <= WAITS + threshold) << bit, waiting + (word < 0)
        while chosen:
            near[unsigned(taken)] = first + lowest_bit(chosen)
            taken, chosen = taken + 1, chosen & chosen - 1
    counts[THRESHOLD], counts[NEAR], counts[_STALE] = threshold, taken, counts[FAR] - (waiting - taken)


@leaf
def _gather(piles: Piles) -> int:
    """Leave in the far pile all that wait, and no others. Returns the least of their words."""
    (words, near, far, counts), waiting, least = piles, 0, signed(-1)
    beyond = WAITS + (counts[THRESHOLD] + 1 if counts[NEAR] else 0)
    for index in range(counts[FAR]):
        far[unsigned(waiting)] = vertex = far[unsigned(index)]
        word = words[vertex]
        least, waiting = min(least, word), waiting + ((word < 0) & (word >= beyond))
    for index in range(counts[NEAR]):
        far[unsigned(waiting)] = vertex = near[unsigned(index)]
        least, waiting = min(least, words[vertex]), waiting + 1
    counts[FAR], counts[_STALE] = waiting, 0
    return least


@leaf
def _split(piles: Piles, threshold: int) -> None:
    (words, near, far, counts), taken = piles, 0
    for index in range(counts[FAR]):
        near[unsigned(taken)] = far[unsigned(index - taken)] = vertex = far[unsigned(index)]
        taken += words[vertex] <= WAITS + threshold
    counts[THRESHOLD], counts[NEAR], counts[FAR] = threshold, taken, counts[FAR] - taken
