"""A pass of a path query on a CPU. It takes room only for the pairs of vertex and state that it reaches.

Each such *item* has a bit for every source that has reached it. An item whose bits grow joins a queue, so cycles end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..addresses import uint32s_at
from ..graph.adjacency import LABELS, SLOTS, TARGETS, span
from ..graph.rounds import WORK_BETWEEN_CHECKS
from ..jit import Bytes, Flags, Int64s, UInt32s, inlined, kernel, signed, unsigned
from ..memory import allocate, resized
from .automaton import ENTRY, Automaton

WIDE = 8  # Words of bits in a pass of many sources: one cache line.
_FIRST_ITEMS = 1024
_DIRECT_PER_ITEM = 32  # A table with a place for every pair may be this much larger than the items.
_CHUNK = 256
_ITEMS, _HEAD, _QUEUED, _NEEDED = range(4)


class Query(NamedTuple):
    layers: tuple[Int64s, Int64s]  # Forward and backward.
    vertices: int
    automaton: Automaton
    kinds: UInt32s  # By a label's number in the graph, its kind in the automaton. A hole has no label.


class Reached(NamedTuple):
    vertices: UInt32s
    bits: Int64s  # A row for each. Bit ``n`` is the pass's source ``n``.


class _Items(NamedTuple):
    table: UInt32s  # Each item plus one: at its key if there is a place for every key, and otherwise hashed.
    keys: Int64s  # state * vertices + vertex. The state after the last collects what is accepted.
    bits: Int64s
    queue: UInt32s
    is_queued: Bytes
    progress: Int64s
    words: int
    is_direct: bool


class SparseSearch:
    """Its arrays serve one pass after another. Raises OverBudget."""

    def __init__(self, query: Query, words: int) -> None:
        self._query, none = query, np.zeros(0, np.uint32)
        self._items = _Items(
            none,
            np.zeros(0, np.int64),
            np.zeros(0, np.int64),
            none,
            np.zeros(0, np.uint8),
            np.zeros(4, np.int64),
            words,
            False,
        )
        self._grow(_FIRST_ITEMS)

    def run(self, sources: UInt32s, check: Callable[[], None]) -> Reached:
        """Valid until the next run."""
        _start(self._items, sources)
        while not _search(self._query, self._items):
            check()
            self._make_room()
        while not _accept(self._query, self._items):
            self._make_room()
        vertices, bits = _accepted(self._query, self._items)
        return Reached(vertices, bits.reshape(-1, self._items.words))

    def _make_room(self) -> None:
        if (needed := int(self._items.progress[_NEEDED])) > len(self._items.keys):
            self._grow(1 << (2 * needed - 1).bit_length())

    def _grow(self, room: int) -> None:
        old, pairs = self._items, (self._query.automaton.states + 1) * self._query.vertices
        if room > 1 << 31:
            raise MemoryError("a path query reached more than a billion pairs of vertex and state")
        count, head, queued, _ = old.progress.tolist()
        is_direct, queue = pairs <= _DIRECT_PER_ITEM * room, allocate(room, np.uint32)
        queue[:queued], old.progress[_HEAD] = np.roll(old.queue, -head)[:queued], 0
        self._items = old._replace(
            table=allocate(pairs if is_direct else 2 * room, np.uint32),
            keys=resized(old.keys, count, room),
            bits=resized(old.bits, count * old.words, room * old.words),
            queue=queue,
            is_queued=resized(old.is_queued, count, room),
            is_direct=is_direct,
        )
        _link(self._items)


@inlined
def _place(items: _Items, key: int) -> int:
    if items.is_direct:
        return key
    place = key * 0x2545F4914F6CDD1D >> 30 & len(items.table) - 1
    while items.table[unsigned(place)] and items.keys[unsigned(signed(items.table[unsigned(place)]) - 1)] != key:
        place = place + 1 & len(items.table) - 1
    return place


@inlined
def _item(items: _Items, key: int) -> int:
    place = _place(items, key)
    item = signed(items.table[unsigned(place)]) - 1
    if item < 0:
        item = items.progress[_ITEMS]
        items.table[unsigned(place)], items.keys[unsigned(item)], items.progress[_ITEMS] = item + 1, key, item + 1
    return item


@inlined
def _gains(items: _Items, source: int, item: int) -> bool:
    """Give an item the bits of another."""
    bits, gained = items.bits, 0
    if items.words == WIDE:
        for word in range(WIDE):
            gained |= bits[unsigned(WIDE * source + word)] & ~bits[unsigned(WIDE * item + word)]
            bits[unsigned(WIDE * item + word)] |= bits[unsigned(WIDE * source + word)]
    else:
        gained = bits[unsigned(source)] & ~bits[unsigned(item)]
        bits[unsigned(item)] |= gained
    return gained != 0


@inlined
def _enqueue(items: _Items, item: int, wanted: bool) -> None:
    """With no branch, which would be a random one."""
    joins = wanted & (items.is_queued[unsigned(item)] == 0)
    items.queue[unsigned(items.progress[_HEAD] + items.progress[_QUEUED] & len(items.queue) - 1)] = item
    items.progress[_QUEUED] += joins
    items.is_queued[unsigned(item)] |= joins


@kernel
def _link(items: _Items) -> None:
    for item in range(items.progress[_ITEMS]):
        items.table[_place(items, items.keys[item])] = item + 1


@kernel
def _start(items: _Items, sources: UInt32s) -> None:
    for item in range(items.progress[_ITEMS] - 1, -1, -1):  # Latest first, so that no probe meets a gap.
        items.table[_place(items, items.keys[item])], items.is_queued[item] = 0, 0
    for index in range(items.progress[_ITEMS] * items.words):
        items.bits[unsigned(index)] = 0
    for index in range(len(items.progress)):
        items.progress[index] = 0
    for bit in range(len(sources)):
        item = _item(items, ENTRY + signed(sources[bit]))
        items.bits[item * items.words + (bit >> 6)] |= 1 << (bit & 63)
        _enqueue(items, item, True)


@kernel
def _search(query: Query, items: _Items) -> bool:
    """False if it is time for a check, or more items are needed. An item that was cut short is taken again."""
    (offsets, moves, _, kinds), progress, work = query.automaton, items.progress, 0
    cells, others = np.empty(_CHUNK, np.int64), np.empty(_CHUNK, np.int64)
    while progress[_QUEUED]:
        if work > WORK_BETWEEN_CHECKS:
            return False
        source = signed(items.queue[unsigned(progress[_HEAD])])
        state, vertex = divmod(items.keys[unsigned(source)], query.vertices)
        for backwards in range(2):
            first, layers = (2 * state + backwards) * kinds, query.layers[backwards]
            most_moves = signed(offsets[unsigned(first + kinds)]) - signed(offsets[unsigned(first)])
            for layer in range(len(layers) if most_moves else 0):
                targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
                labels = uint32s_at(layers[layer, LABELS], layers[layer, SLOTS])
                start, end = span(layers, layer, vertex)
                work += end - start + 1
                while start < end:
                    found = needed = 0
                    for slot in range(start, min(start + _CHUNK, end)):  # First choose the edges, with no branch.
                        cell = first + signed(query.kinds[labels[unsigned(slot)]])
                        count = signed(offsets[unsigned(cell + 1)]) - signed(offsets[unsigned(cell)])
                        cells[unsigned(found)], others[unsigned(found)] = cell, targets[unsigned(slot)]
                        found += count > 0
                        needed += count
                    start, work = start + _CHUNK, work + needed
                    if progress[_ITEMS] + needed >= len(items.keys):
                        progress[_NEEDED] = progress[_ITEMS] + needed + 1
                        return False
                    for index in range(found):
                        cell = cells[unsigned(index)]
                        for move in range(signed(offsets[unsigned(cell)]), signed(offsets[unsigned(cell + 1)])):
                            item = _item(
                                items, signed(moves[unsigned(move)]) * query.vertices + others[unsigned(index)]
                            )
                            _enqueue(items, item, _gains(items, source, item))
        items.is_queued[unsigned(source)] = 0
        progress[_HEAD], progress[_QUEUED] = progress[_HEAD] + 1 & len(items.queue) - 1, progress[_QUEUED] - 1
    return True


@kernel
def _accept(query: Query, items: _Items) -> bool:
    """False if more items are needed."""
    states = len(query.automaton.accepts)
    for item in range(items.progress[_ITEMS]):
        state, vertex = divmod(items.keys[item], query.vertices)
        if state < states and query.automaton.accepts[state]:
            if items.progress[_ITEMS] == len(items.keys):
                items.progress[_NEEDED] = len(items.keys) + 1
                return False
            _gains(items, item, _item(items, states * query.vertices + vertex))
    return True


@kernel
def _accepted(query: Query, items: _Items) -> tuple[UInt32s, Int64s]:
    lowest, words, first = len(query.automaton.accepts) * query.vertices, items.words, items.progress[_ITEMS]
    while first and items.keys[first - 1] >= lowest:
        first -= 1
    vertices = np.empty(items.progress[_ITEMS] - first, np.uint32)
    for index in range(len(vertices)):
        vertices[index] = items.keys[first + index] - lowest
    return vertices, items.bits[first * words : items.progress[_ITEMS] * words]


@kernel
def can_start(query: Query, sources: UInt32s) -> Flags:
    """Whether each matches the empty path, or has an edge that a path could begin with."""
    offsets, _, accepts, kinds = query.automaton
    able = np.zeros(len(sources), np.bool_)
    for index in range(len(sources)):
        able[index] = accepts[ENTRY]
        for backwards in range(2):
            first, layers = (2 * ENTRY + backwards) * kinds, query.layers[backwards]
            for layer in range(len(layers) if offsets[first + kinds] > offsets[first] else 0):
                labels = uint32s_at(layers[layer, LABELS], layers[layer, SLOTS])
                slot, end = span(layers, layer, sources[index])
                while slot < end and not able[index]:
                    cell, slot = first + signed(query.kinds[labels[slot]]), slot + 1
                    able[index] = offsets[cell + 1] > offsets[cell]
    return able
