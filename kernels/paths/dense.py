"""A pass of a path query on a device with its own memory: a bit for each source, vertex and state, level by level.

A thread takes one word of a frontier item, so the threads of an item read the same edge and write neighbouring words.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..atomics import compare_and_swap, fetch_add, fetch_or
from ..devices.interface import Device
from ..devices.workspace import Launch, Task
from ..graph.blocks import Block
from ..jit import Bytes, Int64s, UInt32s, inlined, signed
from .automaton import ENTRY
from .sparse import WIDE, Query, Reached

Edges = tuple[UInt32s, UInt32s, UInt32s]  # Offsets, targets and labels.


class Level(NamedTuple):
    forward: Edges
    backward: Edges
    kinds: UInt32s
    offsets: UInt32s  # This and the next three are the automaton's.
    moves: UInt32s
    accepts: Bytes
    kind_count: int
    states: int
    vertices: int
    bits: Int64s  # By state, vertex and word.
    marks: UInt32s  # By state and vertex, the last level that listed it.
    frontier: Int64s  # Its length, and then each state over its vertex. Taking those apart needs no division.
    following: Int64s
    number: int


@inlined
def _follow(level: Level, edges: Edges, first: int, vertex: int, word: int, bits: int) -> None:
    if level.offsets[first + level.kind_count] == level.offsets[first]:
        return
    for slot in range(signed(edges[0][vertex]), signed(edges[0][vertex + 1])):
        cell = first + signed(level.kinds[edges[2][slot]])
        for move in range(signed(level.offsets[cell]), signed(level.offsets[cell + 1])):
            state, target = signed(level.moves[move]), signed(edges[1][slot])
            item = state * level.vertices + target
            if bits & ~level.bits[WIDE * item + word] and bits & ~fetch_or(level.bits, WIDE * item + word, bits):
                mark = signed(level.marks[item])
                if mark != level.number and compare_and_swap(level.marks, item, mark, level.number) == mark:
                    level.following[fetch_add(level.following, 0, 1) + 1] = (state << 32) + target


@inlined
def _advance(level: Level, index: int) -> None:
    both, word = signed(level.frontier[index // WIDE + 1]), index % WIDE
    state, vertex = both >> 32, both & 0xFFFFFFFF
    bits = signed(level.bits[WIDE * (state * level.vertices + vertex) + word])
    if bits:
        _follow(level, level.forward, 2 * state * level.kind_count, vertex, word, bits)
        _follow(level, level.backward, (2 * state + 1) * level.kind_count, vertex, word, bits)


@inlined
def _accept(level: Level, index: int) -> None:
    """Into the first state's bits. It clears the others' for the next pass."""
    accepted = 0
    for state in range(level.states):
        accepted |= level.bits[state * level.vertices * WIDE + index] if level.accepts[state] else 0
        level.bits[state * level.vertices * WIDE + index] = 0
    level.bits[index] = accepted


@inlined
def _seed(level: Level, bit: int) -> None:
    level.bits[WIDE * level.frontier[bit + 1] + bit // 64] = signed(1) << bit % 64


ADVANCE, ACCEPT, SEED = Task(_advance), Task(_accept), Task(_seed)


class DenseSearch:
    def __init__(self, device: Device, query: Query, blocks: Sequence[Block]) -> None:
        """``blocks`` are the whole graph with its labels, forward and backward."""
        self._space = space = device.workspace()
        automaton, items = query.automaton, query.automaton.states * query.vertices
        self._level = Level._make(
            (
                *(tuple(space.lend([block.offsets, block.targets, block.labels])) for block in blocks),
                *space.lend([query.kinds, automaton.offsets, automaton.moves, automaton.accepts]),
                *(automaton.kinds, automaton.states, query.vertices),
                *(space.zeros(WIDE * items, np.int64), space.zeros(items, np.uint32)),
                *(space.zeros(items + 1, np.int64), space.zeros(items + 1, np.int64), 0),
            )
        )

    @staticmethod
    def bytes_for(query: Query) -> int:
        return (8 * WIDE + 20) * query.automaton.states * query.vertices

    def run(self, sources: UInt32s, check: Callable[[], None]) -> Reached:
        space, level, count = self._space, self._level, len(sources)
        space.clear(level.bits, WIDE * level.vertices)
        space.write(level.frontier, 1, ENTRY + sources.astype(np.int64))
        space.run(SEED, Launch(level, count))
        while count:
            check()
            level = level._replace(number=level.number + 1)
            space.clear(level.following, 1)
            space.run(ADVANCE, Launch(level, WIDE * count))
            count = int(space.read(level.following, 0, 1)[0])
            level = level._replace(frontier=level.following, following=level.frontier)
        space.run(ACCEPT, Launch(level, WIDE * level.vertices))
        self._level, bits = level, space.read(level.bits, 0, WIDE * level.vertices).reshape(-1, WIDE)
        reached = np.flatnonzero(bits.any(axis=1))
        return Reached(reached.astype(np.uint32), bits[reached])
