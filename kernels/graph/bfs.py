"""Breadth-first search. It returns the vertices that it reaches, nearest first, with their depths.

A level either *pushes* along the frontier's edges, or has each unseen vertex *pull*: look for a seen predecessor
and stop at the first. Pulling reads far fewer edges once the frontier is large (Beamer's direction optimization).
"""

import functools
from collections.abc import Callable

import numpy as np

from ..cpu.crew import Crew
from ..jit import Int32s, Int64s, UInt32s, kernel, leaf, unsigned
from ..overtime import Overtime
from .adjacency import EDGES, NOWHERE, about_slots
from .levels import collect, collect_together, has_bit, pull, pull_together, push, push_together, set_bit
from .rounds import NEVER, WORK_BETWEEN_CHECKS, Progress, Rounds

_HEAD, _TAIL, _DEPTH, _UNEXPLORED, _ALLOWANCE = range(5)
_DONE, _PAUSED, _PUSH, _PULL, _OVERTIME = range(5)
_PULL_COST = 6  # Of starting on a vertex, in edges.
_LEVEL_COST, _VERTEX_COST = 16, 2  # Likewise, in a push.
_IN_ORDER = 4  # A pull reads the lists in order, and so about this many times as fast.
_WORST_PULL = 48  # It may find nothing and read every edge, which then takes at most a few times its estimate.
_SHARED_WORDS = 1 << 14  # Of marks. One thread collects fewer before another has woken.
_SAMPLE = 128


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
        allowance: int = NEVER,
    ) -> None:
        """``check`` is called now and then, and may raise. ``rounds`` takes the large levels, or else a ``crew``.

        A run raises Overtime before a level that would take all its runs past the ``allowance``, which is in edges.
        """
        self._layers, self._vertices, self._check = (forward, backward), vertices, check
        self._rounds, self._crew = rounds, crew
        self._large = rounds.large_frontier if rounds else max(crew.large_round, vertices // 64) if crew else NEVER
        self._seen = np.zeros(vertices // 64 + 1, np.int64)
        self._queue, self._depths = np.empty(vertices, np.uint32), np.empty(vertices, np.int32)
        self._edges = int(forward[:, EDGES].sum())
        self._state = np.array([0, 0, 0, 0, allowance])
        self._arrays = self._seen, self._queue, self._depths, self._state

    def run(
        self, sources: UInt32s, most_depth: int, goal: int = NOWHERE, enough: int = NEVER
    ) -> tuple[UInt32s, Int32s]:
        """Valid until the next run. It ends with the level that has ``goal``, or that makes ``enough`` vertices."""
        _start(sources, self._edges, *self._arrays)
        bounds = (*self._layers, self._vertices, most_depth, goal, enough, self._large)
        if self._rounds:
            self._rounds.restart()
        while (outcome := _levels(bounds, *self._arrays)) != _DONE:
            if outcome == _OVERTIME:
                raise Overtime
            self._check()
            if outcome != _PAUSED and self._rounds:
                self._on_devices(self._rounds, outcome == _PULL, most_depth, goal, enough)
            elif outcome != _PAUSED and self._crew:
                self._on_all_cores(self._crew, outcome == _PULL)
        return self._queue[: self._state[_TAIL]], self._depths[: self._state[_TAIL]]

    def _on_devices(self, rounds: Rounds, pulls: bool, most_depth: int, goal: int, enough: int) -> None:
        head, tail, depth, unexplored, _ = self._state.tolist()
        frontier = self._queue[head:tail]
        if finisher := rounds.finisher():
            progress = Progress(most_depth - depth, enough - tail, goal, self._vertices - tail, unexplored)
            levels = finisher.levels(self._seen, frontier, progress, self._check)
        else:
            levels = [rounds.pull(self._seen) if pulls else rounds.push(frontier, None)[0]]
        for level in levels:
            _admit(level, *self._arrays)

    def _on_all_cores(self, crew: Crew, pulls: bool) -> None:
        (head, tail, *_), (forward, backward), seen = self._state.tolist(), self._layers, self._seen
        skipped, marks, rows = self._bit_sets[0], self._bit_sets[1:], 1
        if pulls:
            crew.run(pull_together, backward, self._vertices, seen, skipped, marks[0])
        else:
            rows = crew.run(push_together, forward, self._queue[head:tail], marks)
        threads = len(seen) // _SHARED_WORDS + 1
        tail = crew.run(collect_together, marks[:rows], seen, self._queue, found=tail, most_threads=threads)
        _close_level(tail, self._depths, self._state)

    @functools.cached_property
    def _bit_sets(self) -> Int64s:
        return np.zeros((1 + (self._crew.threads if self._crew else 0), len(self._seen)), np.int64)


@kernel
def should_pull(vertices: int, unseen: int, unexplored: int, edges: int) -> bool:
    """Whether that would read less than following the frontier's ``edges``."""
    return _read_by_pulling(vertices, unseen, unexplored, edges) < edges


@leaf
def _read_by_pulling(vertices: int, unseen: int, unexplored: int, edges: int) -> int:
    return _PULL_COST * unseen + vertices // 64 + int(min(unexplored, unseen * (unexplored / (edges + 1) + 1)))


@leaf
def _time_of(vertices: int, unseen: int, unexplored: int, edges: int) -> int:
    """Of a level, in edges that are pushed along."""
    pulled = _read_by_pulling(vertices, unseen, unexplored, edges)
    return _LEVEL_COST + (max(pulled // _IN_ORDER, unexplored // _WORST_PULL) if pulled < edges else edges)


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
            set_bit(seen, vertex)
            queue[tail] = vertex
            tail += 1
    _close_level(tail, depths, state)


@kernel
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
    sample = _SAMPLE if state[_ALLOWANCE] > NEVER // 2 else NEVER  # A sample could miss a hub.
    work, bit_sets = 0, np.zeros((2, 0), np.int64)
    while state[_HEAD] < state[_TAIL] < enough and state[_DEPTH] < most_depth and not has_bit(seen, goal):
        if work > WORK_BETWEEN_CHECKS:
            return _PAUSED
        head, tail = state[_HEAD], state[_TAIL]
        edges = about_slots(forward, queue[head:tail], sample)
        state[_UNEXPLORED] = unexplored = max(state[_UNEXPLORED] - edges, 0)
        pulls = should_pull(vertices, vertices - tail, unexplored, edges)
        time = _time_of(vertices, vertices - tail, unexplored, edges + _VERTEX_COST * (tail - head))
        state[_ALLOWANCE] -= time
        may_grow = state[_DEPTH] + 1 < most_depth and edges < enough and not pulls
        likely = min(int(edges / (tail - head) * edges), unexplored) if may_grow else 0
        if state[_ALLOWANCE] < _time_of(vertices, vertices - tail, unexplored, likely):  # Sooner wastes less.
            return _OVERTIME
        if min(edges, time) >= large:
            return _PULL if pulls else _PUSH
        if pulls:
            bit_sets = bit_sets if bit_sets.size else np.zeros((2, len(seen)), np.int64)
            pull(backward, vertices, seen, bit_sets[0], bit_sets[1], 0, len(seen))
            _close_level(collect(bit_sets[1:], seen, 0, len(seen), queue, tail), depths, state)
        else:
            _close_level(push(forward, seen, queue, head, tail), depths, state)
        work += edges + state[_TAIL] - head
    return _DONE
