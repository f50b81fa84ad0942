"""Breadth-first search. It returns the vertices that it reaches, nearest first, with their depths.

A level either *pushes* along the frontier's edges, or has each unseen vertex *pull*: look for a seen predecessor
and stop at the first. Pulling reads far fewer edges once the frontier is large (Beamer's direction optimization).
"""

from collections.abc import Callable

import numpy as np

from ..addresses import uint32s_at
from ..atomics import fetch_or
from ..cpu.crew import FOUND, OWN_LIST, Crew, claim, hand_in
from ..cpu.simd import lowest_bit, prefetch
from ..jit import Int32s, Int64s, UInt32s, kernel, leaf, signed, unsigned
from .adjacency import EDGES, LENGTH, LISTS, NOWHERE, SLOTS, START, TARGETS, VERTICES, slots_of, span
from .rounds import NEVER, WORK_BETWEEN_CHECKS, Progress, Rounds

_HEAD, _TAIL, _DEPTH, _UNEXPLORED = range(4)
_DONE, _PAUSED, _PUSH, _PULL = range(4)
_PULL_COST = 6  # Of starting on a vertex, in edges.
_AHEAD = 8


class Search:
    """Its arrays are touched only where the search goes, and serve for one search after another."""

    def __init__(
        self,
        forward: Int64s,
        backward: Int64s,
        vertices: int,
        check: Callable[[], None],
        rounds: Rounds | None = None,
        crew: Crew | None = None,
    ) -> None:
        """``check`` is called now and then, and may raise. ``rounds`` takes the large levels, or else a ``crew``."""
        self._crew = None if rounds else crew
        self._layers, self._vertices, self._check, self._rounds = (forward, backward), vertices, check, rounds
        self._seen = np.zeros(vertices // 64 + 1, np.int64)
        self._queue, self._depths = np.empty(vertices, np.uint32), np.empty(vertices, np.int32)
        self._edges = int(forward[:, EDGES].sum())
        self._state = np.zeros(4, np.int64)

    def run(
        self, sources: UInt32s, most_depth: int, goal: int = NOWHERE, enough: int = NEVER
    ) -> tuple[UInt32s, Int32s]:
        """Valid until the next run. It ends with the level that has ``goal``, or that makes ``enough`` vertices."""
        arrays, rounds = (self._seen, self._queue, self._depths, self._state), self._rounds
        _start(sources, self._edges, *arrays)
        bounds = (
            self._layers[0],
            self._layers[1],
            self._vertices,
            most_depth,
            goal,
            enough,
            rounds.large_frontier if rounds else self._crew.large_round if self._crew else NEVER,
        )
        skipped = None
        if rounds:
            rounds.restart()
        while (outcome := _levels(bounds, *arrays)) != _DONE:
            self._check()
            if self._crew and outcome != _PAUSED:
                (head, tail, _, _), seen, queue = self._state.tolist(), self._seen, self._queue
                if outcome == _PULL:
                    skipped = np.zeros(len(seen), np.int64) if skipped is None else skipped
                    found = self._crew.run(
                        _pull_together, self._layers[1], self._vertices, seen, skipped, queue, found=tail
                    )
                else:
                    found = self._crew.run(_push_together, self._layers[0], seen, queue, head, tail, found=tail)
                _close_shared_level(found, outcome == _PULL, *arrays)
            elif rounds and outcome != _PAUSED:
                head, tail, depth, unexplored = self._state.tolist()
                frontier = self._queue[head:tail]
                if finisher := rounds.finisher():
                    progress = Progress(most_depth - depth, enough - tail, goal, self._vertices - tail, unexplored)
                    levels = finisher.levels(self._seen, frontier, progress, self._check)
                else:
                    levels = [rounds.pull(self._seen) if outcome == _PULL else rounds.push(frontier, None)[0]]
                for level in levels:
                    _admit(level, *arrays)
        return self._queue[: self._state[_TAIL]], self._depths[: self._state[_TAIL]]


@kernel
def should_pull(vertices: int, unseen: int, unexplored: int, edges: int) -> bool:
    """Whether that would read less than following the frontier's ``edges``."""
    return _PULL_COST * unseen + vertices // 64 + min(unexplored, unseen * (unexplored / (edges + 1) + 1)) < edges


@leaf
def has_bit(bits: Int64s, vertex: int) -> bool:
    return bool(bits[unsigned(vertex >> 6)] >> (signed(vertex) & 63) & 1)


@leaf
def _set_bit(bits: Int64s, vertex: int) -> None:
    bits[unsigned(vertex >> 6)] |= 1 << (signed(vertex) & 63)


@kernel
def _start(sources: UInt32s, edges: int, seen: Int64s, queue: UInt32s, depths: Int32s, state: Int64s) -> None:
    for index in range(state[_TAIL]):
        seen[queue[index] >> 6] = 0
    state[_HEAD], state[_TAIL], state[_DEPTH], state[_UNEXPLORED] = 0, 0, -1, edges
    _admit(sources, seen, queue, depths, state)


@kernel
def _admit(found: UInt32s, seen: Int64s, queue: UInt32s, depths: Int32s, state: Int64s) -> None:
    """Make the next level of those that are unseen."""
    tail = state[_TAIL]
    for vertex in found:
        if vertex != NOWHERE and not has_bit(seen, vertex):
            _set_bit(seen, vertex)
            queue[tail] = vertex
            tail += 1
    _close_level(tail, depths, state)


@leaf
def _close_level(tail: int, depths: Int32s, state: Int64s) -> None:
    state[_HEAD], state[_TAIL], state[_DEPTH] = state[_TAIL], tail, state[_DEPTH] + 1
    for index in range(state[_HEAD], tail):
        depths[unsigned(index)] = state[_DEPTH]


@kernel
def _levels(
    bounds: tuple[Int64s, Int64s, int, int, int, int, int], seen: Int64s, queue: UInt32s, depths: Int32s, state: Int64s
) -> int:
    """Run levels until the end, a pause, or one whose frontier has ``large`` edges."""
    forward, backward, vertices, most_depth, goal, enough, large = bounds
    work, skipped = 0, seen[:0]
    while state[_HEAD] < state[_TAIL] < enough and state[_DEPTH] < most_depth and not has_bit(seen, goal):
        if work > WORK_BETWEEN_CHECKS:
            return _PAUSED
        head, tail = state[_HEAD], state[_TAIL]
        edges = slots_of(forward, queue, head, tail)
        state[_UNEXPLORED] = unexplored = max(state[_UNEXPLORED] - edges, 0)
        pulls = should_pull(vertices, vertices - tail, unexplored, edges)
        if edges >= large:
            return _PULL if pulls else _PUSH
        if pulls and not len(skipped):
            skipped = np.zeros(len(seen), np.int64)
        if pulls:
            found = _pull(backward, vertices, seen, skipped, 0, len(seen), queue, tail)
            _mark(queue, tail, found, seen)
        else:
            found = _push(forward, seen, queue, head, tail)
        tail = found
        _close_level(tail, depths, state)
        work += tail - head if pulls else edges + 1
    return _DONE


@leaf
def _push(layers: Int64s, seen: Int64s, queue: UInt32s, head: int, tail: int) -> int:
    found = tail
    seen[0] |= 1
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        for index in range(head, tail):
            prefetch(targets, span(layers, layer, queue[min(index + _AHEAD, tail - 1)])[0])
            start, end = span(layers, layer, queue[unsigned(index)])
            for slot in range(start, end):
                target = targets[unsigned(slot)]
                if not has_bit(seen, target):
                    _set_bit(seen, target)
                    queue[unsigned(found)] = target
                    found += 1
    seen[0] &= ~1
    return found


@leaf
def _pull(
    backward: Int64s,
    vertices: int,
    seen: Int64s,
    skipped: Int64s,
    first_word: int,
    end_word: int,
    queue: UInt32s,
    tail: int,
) -> int:
    """Any seen predecessor of an unseen vertex is in the frontier, so no set of the frontier is needed.

    ``skipped`` gains the vertices found, and those that a later level need not try because nothing leads to them.
    """
    found = tail
    for layer in range(len(backward)):
        count, alone = min(vertices, backward[layer, VERTICES]), len(backward) == 1
        lists = uint32s_at(backward[layer, LISTS], 4 * count)
        targets = uint32s_at(backward[layer, TARGETS], backward[layer, SLOTS])
        for word in range(first_word, min(end_word, (count + 63) >> 6)):
            # Whether a vertex has edges at all is too random to branch on.
            last, empty = min(64, count - 64 * word), -1
            unseen = ~(seen[word] | skipped[word])
            for bit in range(last if unseen else 0):
                empty ^= (lists[unsigned(4 * (64 * word + bit) + LENGTH)] != 0) << bit
            skipped[word] |= empty if alone and unseen else 0
            waiting = unseen = unseen & ~empty
            while waiting:
                prefetch(targets, signed(lists[unsigned(4 * (64 * word + lowest_bit(waiting)) + START)]))
                waiting &= waiting - 1
            while unseen:
                vertex = 64 * word + lowest_bit(unseen)
                start = signed(lists[unsigned(4 * vertex + START)])
                for slot in range(start, start + signed(lists[unsigned(4 * vertex + LENGTH)])):
                    if has_bit(seen, targets[unsigned(slot)]):
                        skipped[word] |= unseen & -unseen
                        queue[unsigned(found)] = vertex
                        found += 1
                        break
                unseen &= unseen - 1
    return found


@leaf
def _mark(queue: UInt32s, first: int, last: int, seen: Int64s) -> None:
    for index in range(first, last):
        _set_bit(seen, queue[unsigned(index)])


@kernel
def _close_shared_level(found: int, pulled: bool, seen: Int64s, queue: UInt32s, depths: Int32s, state: Int64s) -> None:
    _mark(queue, state[_TAIL], found if pulled else 0, seen)
    _close_level(found, depths, state)


@kernel
def _pull_together(
    counters: Int64s, backward: Int64s, vertices: int, seen: Int64s, skipped: Int64s, queue: UInt32s
) -> None:
    own = np.empty(OWN_LIST, np.uint32)
    while True:
        first, last = claim(counters, OWN_LIST // 64, len(seen))
        if first == last:
            return
        hand_in(counters, FOUND, own, _pull(backward, vertices, seen, skipped, first, last, own, 0), queue)


@kernel
def _push_together(counters: Int64s, layers: Int64s, seen: Int64s, queue: UInt32s, head: int, tail: int) -> None:
    own, count = np.empty(OWN_LIST, np.uint32), 0
    while True:
        first, last = claim(counters, min((tail - head) // 64 + 1, 256), tail - head)
        if first == last:
            hand_in(counters, FOUND, own, count, queue)
            return
        for layer in range(len(layers)):
            targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
            for index in range(head + first, head + last):
                prefetch(targets, span(layers, layer, queue[min(index + _AHEAD, tail - 1)])[0])
                start, end = span(layers, layer, queue[unsigned(index)])
                for slot in range(start, end):
                    target = signed(targets[unsigned(slot)])
                    bit = 1 << (target & 63)
                    if not has_bit(seen, target) and target != NOWHERE and not fetch_or(seen, target >> 6, bit) & bit:
                        own[unsigned(count)], count = target, count + 1
                        if count == OWN_LIST:
                            hand_in(counters, FOUND, own, count, queue)
                            count = 0
