"""A pass of a path query on a CPU. It takes room only for the pairs of vertex and state that it reaches.

Each such *item* has a bit for every source that has reached it. An item whose bits grow joins a queue, so cycles end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..addresses import uint32s_at
from ..cpu.simd import merge_line, prefetch
from ..graph.adjacency import LABELS, LISTS, SLOTS, TARGETS, span
from ..graph.rounds import WORK_BETWEEN_CHECKS
from ..jit import Bytes, Flags, Int64s, UInt32s, inlined, kernel, leaf, signed, unsigned
from ..memory import allocate, resized
from .automaton import ENTRY, Automaton

LINE = 8  # Words of bits in a cache line.
WIDE = 2 * LINE  # In a pass of many sources.
_FIRST_ITEMS = 1024
_FIRST_WIDE_ITEMS = 60_000
_DIRECT_PER_ITEM = 32  # A table with a place for every pair may be this much larger than the items.
_CHUNK = 256
_AHEAD = 8
_ITEMS, _HEAD, _TAIL, _NEEDED = range(4)


class Query(NamedTuple):
    layers: tuple[Int64s, Int64s]  # Forward and backward.
    vertices: int
    automaton: Automaton
    kinds: UInt32s  # By a label's number in the graph, its kind in the automaton. A hole has no label.

    @property
    def pairs(self) -> int:
        """The most items that a pass can have."""
        return (self.automaton.states + 1) * self.vertices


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


class _Listed(NamedTuple):
    """Edges that wait to be followed."""

    sources: Int64s  # Items.
    cells: Int64s  # In the automaton's offsets.
    targets: Int64s  # Vertices.


class SparseSearch:
    """Its arrays serve one pass after another. Raises OverBudget."""

    def __init__(self, query: Query, words: int) -> None:
        """The ``words`` are one, or whole lines."""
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
        self._grow(_FIRST_ITEMS if words == 1 else 1 << min(query.pairs + 64 * words, _FIRST_WIDE_ITEMS).bit_length())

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
        old, pairs = self._items, self._query.pairs
        if room > 1 << 31:
            raise MemoryError("a path query reached more than a billion pairs of vertex and state")
        count, head, tail, _ = old.progress.tolist()
        is_direct, queue = pairs <= _DIRECT_PER_ITEM * room, allocate(room, np.uint32)
        queue[: tail - head], old.progress[[_HEAD, _TAIL]] = (
            old.queue.take(np.arange(head, tail), mode="wrap"),
            (0, tail - head),
        )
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
def _first_place(items: _Items, key: int) -> int:
    return key if items.is_direct else key * 0x2545F4914F6CDD1D >> 30 & len(items.table) - 1


@inlined
def _place(items: _Items, key: int) -> int:
    place = _first_place(items, key)
    if items.is_direct:
        return place
    while items.table[unsigned(place)] and items.keys[unsigned(signed(items.table[unsigned(place)]) - 1)] != key:
        place = place + 1 & len(items.table) - 1
    return place


@inlined
def _item(items: _Items, key: int, count: int) -> tuple[int, int]:
    """A key's item, and the new count. There must be room for one more: it is written anyway, to spare a branch."""
    place = _place(items, key)
    known = signed(items.table[unsigned(place)])
    number = known | (count + 1) & known - 1 >> 63
    items.table[unsigned(place)], items.keys[unsigned(count)] = number, key
    return number - 1, count + (known == 0)


@inlined
def _gains(items: _Items, source: int, item: int) -> bool:
    """Give an item the bits of another."""
    bits, gained = items.bits, False
    if items.words > 1:
        for word in range(0, items.words, LINE):
            gained |= merge_line(bits, items.words * source + word, items.words * item + word)
    else:
        gained = bits[unsigned(source)] & ~bits[unsigned(item)] != 0
        bits[unsigned(item)] |= bits[unsigned(source)]
    return gained


@inlined
def _enqueue(items: _Items, item: int, wanted: bool, tail: int) -> int:
    """Returns the new tail."""
    joins = wanted & (items.is_queued[unsigned(item)] == 0)
    items.queue[unsigned(tail & len(items.queue) - 1)] = item
    items.is_queued[unsigned(item)] |= joins
    return signed(tail + joins)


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
        item, items.progress[_ITEMS] = _item(items, ENTRY + signed(sources[bit]), items.progress[_ITEMS])
        items.bits[item * items.words + (bit >> 6)] |= 1 << (bit & 63)
        items.progress[_TAIL] = _enqueue(items, item, True, items.progress[_TAIL])


@kernel
def _search(query: Query, items: _Items) -> bool:
    """False if it is time for a check, or more items are needed. An item that was cut short is taken again."""
    listed = _Listed(np.empty(2 * _CHUNK, np.int64), np.empty(2 * _CHUNK, np.int64), np.empty(2 * _CHUNK, np.int64))
    return _work_off_queue(query, items, listed)


@leaf
def _work_off_queue(query: Query, items: _Items, listed: _Listed) -> bool:
    """Most lists are short, so the edges of many items are followed together, and their loads from memory overlap."""
    (offsets, _, _, kinds), progress = query.automaton, items.progress
    at, found, needed, work = progress[_HEAD], 0, 0, 0
    while at < progress[_TAIL] and work < WORK_BETWEEN_CHECKS:
        source = signed(items.queue[unsigned(at & len(items.queue) - 1)])
        state = signed(unsigned(items.keys[unsigned(source)]) // unsigned(query.vertices))
        vertex = items.keys[unsigned(source)] - state * query.vertices
        for backwards in range(2):
            first, layers = (2 * state + backwards) * kinds, query.layers[1] if backwards else query.layers[0]
            for layer in range(len(layers) if offsets[unsigned(first + kinds)] > offsets[unsigned(first)] else 0):
                if at + 2 * _AHEAD < progress[_TAIL]:
                    _look_ahead(query, items, layers, layer, at)
                start, end = span(layers, layer, vertex)
                while start < end:
                    stop = min(start + _CHUNK, end)
                    found, moves = _list(query, layers, layer, source, first, start, stop, listed, found)
                    start, needed, work = stop, needed + moves, work + moves + stop - start
                    if found >= _CHUNK:
                        if not _follow(query, items, listed, found, needed, at):
                            return False
                        found = needed = 0
        at += 1
        if at == progress[_TAIL] or work >= WORK_BETWEEN_CHECKS:
            if not _follow(query, items, listed, found, needed, at):
                return False
            found = needed = 0
    return bool(at == progress[_TAIL])


@inlined
def _look_ahead(query: Query, items: _Items, layers: Int64s, layer: int, at: int) -> None:
    """Start loading the lists of items that come soon. Most go the same way as the present one."""
    last, vertices = len(items.queue) - 1, unsigned(query.vertices)
    far = unsigned(items.keys[items.queue[unsigned(at + 2 * _AHEAD & last)]]) % vertices
    near = unsigned(items.keys[items.queue[unsigned(at + _AHEAD & last)]]) % vertices
    prefetch(uint32s_at(layers[layer, LISTS], 0), 4 * signed(far))
    start, _ = span(layers, layer, signed(near))
    prefetch(uint32s_at(layers[layer, TARGETS], 0), start)
    prefetch(uint32s_at(layers[layer, LABELS], 0), start)


@inlined
def _list(
    query: Query, layers: Int64s, layer: int, source: int, first: int, start: int, end: int, listed: _Listed, found: int
) -> tuple[int, int]:
    """Add the edges that have moves, with no branch on their labels. Returns the list's length, and the new moves."""
    targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
    labels = uint32s_at(layers[layer, LABELS], layers[layer, SLOTS])
    offsets, needed = query.automaton.offsets, 0
    for slot in range(start, end):
        cell, place = first + signed(query.kinds[labels[unsigned(slot)]]), unsigned(found)
        moves = signed(offsets[unsigned(cell + 1)]) - signed(offsets[unsigned(cell)])
        listed.sources[place], listed.cells[place], listed.targets[place] = source, cell, targets[unsigned(slot)]
        found, needed = found + (moves > 0), needed + moves
    return found, needed


@inlined
def _follow(query: Query, items: _Items, listed: _Listed, found: int, needed: int, head: int) -> bool:
    """The items before ``head`` leave the queue first, so that any of them that gains bits joins it again.

    False, with nothing done, if more items are needed.
    """
    (offsets, moves, _, _), progress = query.automaton, items.progress
    count, tail = progress[_ITEMS], progress[_TAIL]
    if count + needed >= len(items.keys):
        progress[_NEEDED] = count + needed + 1
        return False
    for at in range(progress[_HEAD], head):
        items.is_queued[items.queue[unsigned(at & len(items.queue) - 1)]] = 0
    for index in range(found):
        key = signed(moves[offsets[unsigned(listed.cells[unsigned(index)])]]) * query.vertices
        prefetch(items.table, _first_place(items, key + listed.targets[unsigned(index)]))
    for index in range(found):
        cell, source = listed.cells[unsigned(index)], listed.sources[unsigned(index)]
        move, last = signed(offsets[unsigned(cell)]), signed(offsets[unsigned(cell + 1)])
        while move < last:
            key = signed(moves[unsigned(move)]) * query.vertices + listed.targets[unsigned(index)]
            item, count = _item(items, key, count)
            tail, move = _enqueue(items, item, _gains(items, source, item), tail), move + 1
    progress[_ITEMS], progress[_HEAD], progress[_TAIL] = count, head, tail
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
            accepted, items.progress[_ITEMS] = _item(items, states * query.vertices + vertex, items.progress[_ITEMS])
            _gains(items, item, accepted)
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
