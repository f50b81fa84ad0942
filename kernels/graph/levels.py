"""One level of a breadth-first search on a CPU.

A small level adds to the queue as it goes. A large one only *marks* what it finds, in a bit set of each thread's own,
so that threads share nothing that they write. The marks are then collected, which leaves the level in order.
"""

import numpy as np

from ..addresses import uint32s_at
from ..atomics import fetch_add
from ..cpu.crew import FOUND, OWN_LIST, claim, hand_in
from ..cpu.simd import lowest_bit, prefetch
from ..jit import Int64s, UInt32s, inlined, kernel, leaf, signed, unsigned
from .adjacency import LENGTH, LISTS, SLOTS, START, TARGETS, VERTICES, look_ahead, span, spans

_PIECE = 256  # Vertices of a frontier.
_AHEAD = 12
_WORDS = OWN_LIST // 64  # Of a bit set, in a piece.


@leaf
def has_bit(bits: Int64s, vertex: int) -> bool:
    return bool(bits[unsigned(vertex >> 6)] >> (signed(vertex) & 63) & 1)


@leaf
def set_bit(bits: Int64s, vertex: int) -> None:
    bits[unsigned(vertex >> 6)] |= 1 << (signed(vertex) & 63)


@inlined
def _load(targets: UInt32s, starts: Int64s, ends: Int64s, index: int, count: int) -> None:
    if index < count:
        prefetch(targets, starts[unsigned(index)])
        prefetch(targets, min(starts[unsigned(index)] + 16, ends[unsigned(index)] - 1))


@leaf
def push(layers: Int64s, seen: Int64s, queue: UInt32s, head: int, tail: int) -> int:
    """Returns the new tail. At the end of this level it looks ahead into the next."""
    found = tail
    seen[0] |= 1
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        for index in range(head, tail):
            look_ahead(layers, layer, queue, index, found)
            start, end = span(layers, layer, queue[unsigned(index)])
            for slot in range(start, end):
                target = targets[unsigned(slot)]
                if not has_bit(seen, target):
                    set_bit(seen, target)
                    queue[unsigned(found)] = target
                    found += 1
    seen[0] &= ~1
    return found


@kernel
def push_together(counters: Int64s, layers: Int64s, frontier: UInt32s, all_marks: Int64s) -> None:
    """Each thread takes a row of the marks."""
    marks, starts, ends = (
        all_marks[fetch_add(counters, FOUND, 1)],
        np.empty(_PIECE, np.int64),
        np.empty(_PIECE, np.int64),
    )
    while True:
        first, last = claim(counters, min(len(frontier) // 64 + 1, _PIECE), len(frontier))
        if first == last:
            return
        for layer in range(len(layers)):
            targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
            spans(layers, layer, frontier[first:last], starts, ends)
            for index in range(_AHEAD):
                _load(targets, starts, ends, index, last - first)
            for index in range(last - first):
                _load(targets, starts, ends, index + _AHEAD, last - first)
                for slot in range(starts[index], ends[index]):
                    set_bit(marks, targets[unsigned(slot)])


@leaf
def pull(backward: Int64s, vertices: int, seen: Int64s, skipped: Int64s, marks: Int64s, first: int, last: int) -> None:
    """For some words. Any seen predecessor of an unseen vertex is in the frontier, so that needs no set of its own.

    ``skipped`` gains vertices that a later level need not try, because nothing leads to them.
    """
    for layer in range(len(backward)):
        count = min(vertices, backward[layer, VERTICES])
        lists = uint32s_at(backward[layer, LISTS], 4 * count)
        targets = uint32s_at(backward[layer, TARGETS], backward[layer, SLOTS])
        tried = 0  # Those of the word before. Their lists were asked for a turn ago.
        for word in range(first, min(last, (count + 63) >> 6) + 1):
            coming = 0
            if word < last and 64 * word < count:
                unseen = ~(seen[word] | skipped[word] | marks[word]) & _lowest(count - 64 * word)
                coming = _with_edges(lists, targets, word, unseen)
                skipped[word] |= unseen & ~coming if len(backward) == 1 else 0
            if tried:
                marks[word - 1] |= _with_seen(lists, targets, word - 1, tried, seen)
            tried = coming


@inlined
def _lowest(bits: int) -> int:
    return -1 if bits >= 64 else (1 << bits) - 1


@inlined
def _with_edges(lists: UInt32s, targets: UInt32s, word: int, chosen: int) -> int:
    """Of some vertices in one word of a bit set. It also starts to load their lists, all with no branch."""
    kept = 0
    while chosen:
        at = 4 * (64 * word + lowest_bit(chosen))
        prefetch(targets, signed(lists[unsigned(at + START)]))
        prefetch(targets, signed(lists[unsigned(at + START)]) + 7)
        kept |= chosen & -chosen & -signed(lists[unsigned(at + LENGTH)] != 0)
        chosen &= chosen - 1
    return kept


@inlined
def _with_seen(lists: UInt32s, targets: UInt32s, word: int, chosen: int, seen: Int64s) -> int:
    """Those whose lists have a vertex that is seen. Each turn tries four more of every list, with no branch."""
    kept = tried = 0
    while chosen:
        waiting, chosen = chosen, 0
        while waiting:
            at, bit, hit = 4 * (64 * word + lowest_bit(waiting)), waiting & -waiting, 0
            start = signed(lists[unsigned(at + START)])
            slot, last = start + tried, start + signed(lists[unsigned(at + LENGTH)]) - 1
            for step in range(4):
                hit |= has_bit(seen, targets[unsigned(min(slot + step, last))])
            kept, chosen = kept | bit & -hit, chosen | bit & hit - 1 & -signed(slot + 4 <= last)
            waiting &= waiting - 1
        tried += 4
    return kept


@kernel
def pull_together(
    counters: Int64s, backward: Int64s, vertices: int, seen: Int64s, skipped: Int64s, marks: Int64s
) -> None:
    while True:
        first, last = claim(counters, _WORDS, len(seen))
        if first == last:
            return
        pull(backward, vertices, seen, skipped, marks, first, last)


@leaf
def collect(all_marks: Int64s, seen: Int64s, first: int, last: int, queue: UInt32s, tail: int) -> int:
    """For some words, clear the marks, and add those that were unseen to the queue. Returns its new tail."""
    for word in range(first, last):
        new = 0
        for row in range(len(all_marks)):
            new, all_marks[row, word] = new | all_marks[row, word], 0
        new &= ~seen[word] & ~signed(word == 0)
        seen[word] |= new
        while new:
            queue[unsigned(tail)] = 64 * word + lowest_bit(new)
            tail, new = tail + 1, new & new - 1
    return tail


@kernel
def collect_together(counters: Int64s, all_marks: Int64s, seen: Int64s, queue: UInt32s) -> None:
    own = np.empty(OWN_LIST, np.uint32)
    while True:
        first, last = claim(counters, _WORDS, len(seen))
        if first == last:
            return
        hand_in(counters, FOUND, own, collect(all_marks, seen, first, last, own, 0), queue)
