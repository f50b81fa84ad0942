"""Adjacency lists in compressed sparse rows, with spare slots so that they can change in place.

A list that outgrows its slots moves to the free end of the arrays. Vertex 0 is *nowhere*: a deleted edge stays
behind as a hole that leads there, and a traversal needs no test for holes if it counts that vertex as done.

A traversal reads several adjacencies as one graph. Its *layers* are a table with the addresses of each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..addresses import floats_at, uint32s_at
from ..cpu.simd import prefetch
from ..jit import Flags, Floats, Int64s, UInt32s, inlined, kernel, leaf, signed, unsigned
from ..memory import allocate, charged, resized

NOWHERE = 0
MAX_SLOTS = 2**31 - 1

# The columns of a list. Its stamp is the version that last changed it.
START, LENGTH, ROOM, STAMP = range(4)
# The columns of a layer. MIRRORED is set if it has the edges of an earlier layer, reversed.
LISTS, TARGETS, WEIGHTS, LABELS, VERTICES, SLOTS, EDGES, MIRRORED = range(8)
# The tallies of an adjacency.
USED, LIVE, WASTED = range(3)

_SPARE = 32  # One slot in this many is spare in each list, and as many again at the end.
_LEAST_FREE = 256
_STRETCH = 1 << 16
_AHEAD = 48  # Vertices. One of a road map takes a twentieth of the time of a load from memory.
_SAMPLE = 512

Edge = tuple[int, float, int]
"""The vertex at its other end, its weight and its label."""


class TooManyEdges(Exception):
    pass


class Adjacency(NamedTuple):
    lists: UInt32s  # Four numbers for each vertex.
    targets: UInt32s
    weights: Floats  # Empty if the edges have none.
    labels: UInt32s  # Likewise.
    tallies: Int64s

    @classmethod
    def with_room(cls, degrees: UInt32s, weighted: bool, labelled: bool) -> Self:
        """Empty lists for so many edges each."""
        lists = allocate(4 * len(degrees), np.uint32)
        used = _lay_out(degrees, lists)
        slots = _checked(used + used // _SPARE + _LEAST_FREE)
        weights, labels = allocate(slots * weighted, np.float64), allocate(slots * labelled, np.uint32)
        return cls(lists, allocate(slots, np.uint32), weights, labels, np.array([used, 0, 0]))

    @classmethod
    def of(cls, owners: NDArray[Any], others: NDArray[Any], vertices: int) -> Self:
        """Lists with no spare room, and no weights or labels."""
        lengths = np.bincount(owners, minlength=vertices)
        lists = np.column_stack([np.cumsum(lengths) - lengths, lengths, lengths, 0 * lengths]).astype(np.uint32).ravel()
        targets, slots = others[np.argsort(owners, kind="stable")].astype(np.uint32), _checked(len(owners))
        return cls(lists, targets, np.zeros(0), np.zeros(0, np.uint32), np.array([slots, slots, 0]))

    @property
    def vertices(self) -> int:
        return len(self.lists) // 4

    @property
    def lengths(self) -> UInt32s:
        return self.lists[LENGTH::4]

    def is_worn(self) -> bool:
        """Whether most of the free end is spent, or much of the rest is waste."""
        used, live, wasted = self.tallies.tolist()
        return bool(
            4 * (len(self.targets) - used) < max(live // _SPARE, _LEAST_FREE) or wasted > live // 8 + _LEAST_FREE
        )

    def widened(self, vertices: int) -> Self:
        if vertices <= self.vertices:
            return self
        return self._replace(lists=resized(self.lists, len(self.lists), 4 * (vertices + vertices // 16)))

    def lengthened(self, vertex: int) -> Self:
        """With room at the end for one list to move there."""
        used = int(self.tallies[USED])
        slots = _checked(used + used // _SPARE + 2 * int(self.lengths[vertex]) + _LEAST_FREE)
        weights = resized(self.weights, used, slots) if len(self.weights) else self.weights
        labels = resized(self.labels, used, slots) if len(self.labels) else self.labels
        return self._replace(targets=resized(self.targets, used, slots), weights=weights, labels=labels)

    def copied(self) -> Self:
        lists, targets, labels = map(charged, (self.lists, self.targets, self.labels))
        return type(self)(lists, targets, charged(self.weights), labels, self.tallies.copy())

    def frozen(self) -> Self:
        """A copy that no write reaches, with no weights or labels."""
        lists, targets = charged(self.lists), charged(self.targets)
        return type(self)(lists, targets, np.zeros(0), np.zeros(0, np.uint32), self.tallies.copy())

    def renumbered(self, vertices: UInt32s, labels: UInt32s) -> Self:
        """With these numbers for its vertices and labels, and no stamps. It uses up this one."""
        count, lists = min(len(vertices), self.vertices), allocate(4 * (int(vertices.max()) + 1), np.uint32)
        lists.reshape(-1, 4)[vertices[:count], :STAMP] = self.lists.reshape(-1, 4)[:count, :STAMP]
        for array, numbers in ((self.targets, vertices), (self.labels, labels)):
            for at in range(0, len(array), _STRETCH):
                array[at : at + _STRETCH] = numbers.take(array[at : at + _STRETCH])
        return self._replace(lists=lists)

    def compacted(self, moves: UInt32s) -> "Adjacency":
        """A copy with no waste. ``moves`` gets each slot's new place in its list."""
        degrees = degrees_of(layers_of([self]), np.arange(self.vertices, dtype=np.uint32))
        fresh = Adjacency.with_room(degrees, len(self.weights) > 0, len(self.labels) > 0)
        _copy_live(self, fresh, moves)
        return fresh


def usual_length(adjacency: Adjacency) -> float:
    """The mean of the lists that are not empty. A sample tells how many those are."""
    step = adjacency.vertices // _SAMPLE | 1
    return int(adjacency.tallies[LIVE]) / (step * max(int(np.count_nonzero(adjacency.lengths[::step])), 1))


def _checked(slots: int) -> int:
    if slots > MAX_SLOTS:
        raise TooManyEdges(f"one collection's edges may take at most {MAX_SLOTS:,} slots. Divide them among several")
    return slots


def layers_of(plain: Sequence[Adjacency], mirrored: Sequence[Adjacency] = ()) -> Int64s:
    layers = np.empty((len(plain) + len(mirrored), MIRRORED + 1), np.int64)
    for layer, adjacency in enumerate([*plain, *mirrored]):
        _describe(adjacency, layer >= len(plain), layers, layer)
    return layers


@kernel
def _describe(adjacency: Adjacency, is_mirrored: bool, layers: Int64s, layer: int) -> None:
    """It is compiled because every query needs the addresses, and Python is slow to find them."""
    (lists, targets, weights, labels, tallies), row = adjacency, layers[layer]
    row[LISTS], row[VERTICES] = lists.ctypes.data, len(lists) // 4
    row[TARGETS], row[SLOTS] = targets.ctypes.data, len(targets)
    row[WEIGHTS] = signed(weights.ctypes.data) if len(weights) else 0
    row[LABELS] = signed(labels.ctypes.data) if len(labels) else 0
    row[EDGES], row[MIRRORED] = tallies[LIVE], is_mirrored


@leaf
def span(layers: Int64s, layer: int, vertex: int) -> tuple[int, int]:
    """Where a vertex's list starts and ends."""
    if vertex >= layers[layer, VERTICES]:
        return 0, 0
    lists = uint32s_at(layers[layer, LISTS] + 16 * signed(vertex), 4)
    return signed(lists[START]), signed(lists[START]) + signed(lists[LENGTH])


@leaf
def spans(layers: Int64s, layer: int, vertices: UInt32s, starts: Int64s, ends: Int64s) -> int:
    """The same for many, in a loop so short that their loads overlap. Returns how many slots they have."""
    count, slots = layers[layer, VERTICES], 0
    lists = uint32s_at(layers[layer, LISTS], 4 * count)
    for index in range(len(vertices)):
        start, length, vertex = 0, 0, signed(vertices[index])
        if vertex < count:
            start, length = signed(lists[unsigned(4 * vertex + START)]), signed(lists[unsigned(4 * vertex + LENGTH)])
        starts[index], ends[index], slots = start, start + length, slots + length
    return slots


@inlined
def look_ahead(layers: Int64s, layer: int, vertices: UInt32s, index: int, end: int) -> None:
    """For a loop that is at ``index`` of some vertices, start loading the lists of those that come soon."""
    prefetch(uint32s_at(layers[layer, LISTS], 0), 4 * signed(vertices[unsigned(min(index + 2 * _AHEAD, end - 1))]))
    start, stop = span(layers, layer, vertices[unsigned(min(index + _AHEAD, end - 1))])
    prefetch(uint32s_at(layers[layer, TARGETS], 0), start)
    prefetch(uint32s_at(layers[layer, TARGETS], 0), min(start + 16, stop - 1))


@leaf
def weight_at(layers: Int64s, layer: int, slot: int) -> float:
    return float(floats_at(layers[layer, WEIGHTS], layers[layer, SLOTS])[slot]) if layers[layer, WEIGHTS] else 1.0


@leaf
def slots_of(layers: Int64s, vertices: UInt32s, first: int, last: int) -> int:
    """How many edges and holes the vertices have."""
    slots = 0
    for layer in range(len(layers)):
        for index in range(first, last):
            start, end = span(layers, layer, vertices[unsigned(index)])
            slots += end - start
    return slots


@leaf
def about_slots(layers: Int64s, vertices: UInt32s, sample: int) -> int:
    """The same, judged by a ``sample`` of them if they are more."""
    step, slots = (len(vertices) - 1) // sample + 1, 0
    for layer in range(len(layers)):
        for index in range(0, len(vertices), max(step, 1)):
            start, end = span(layers, layer, vertices[unsigned(index)])
            slots += end - start
    return slots * step


@kernel
def have_edges(layers: Int64s, vertices: UInt32s) -> Flags:
    found = np.zeros(len(vertices), np.bool_)
    for layer in range(len(layers)):
        for index in range(len(vertices)):
            start, end = span(layers, layer, vertices[index])
            found[index] |= start < end
    return found


@kernel
def degrees_of(layers: Int64s, vertices: UInt32s) -> UInt32s:
    degrees = np.zeros(len(vertices), np.uint32)
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        for index in range(len(vertices)):
            start, end = span(layers, layer, vertices[index])
            degree = 0
            for slot in range(start, end):
                degree += targets[unsigned(slot)] != NOWHERE
            degrees[index] += degree
    return degrees


@leaf
def has_room(adjacency: Adjacency, vertex: int) -> bool:
    length, free = signed(adjacency.lists[4 * vertex + LENGTH]), len(adjacency.targets) - adjacency.tallies[USED]
    return bool(length < adjacency.lists[4 * vertex + ROOM] or _grown(length) <= free)


@leaf
def _grown(length: int) -> int:
    return length + length // 2 + 2


@leaf
def append(adjacency: Adjacency, vertex: int, edge: Edge, stamp: int) -> int:
    """There must be room. Returns the edge's place in its list, which stays the same when the list moves."""
    lists, targets, weights, labels, tallies = adjacency
    start, length = signed(lists[4 * vertex + START]), signed(lists[4 * vertex + LENGTH])
    if length == lists[4 * vertex + ROOM]:
        for place in range(length):
            targets[tallies[USED] + place] = targets[start + place]
            if len(weights):
                weights[tallies[USED] + place] = weights[start + place]
            if len(labels):
                labels[tallies[USED] + place] = labels[start + place]
        lists[4 * vertex + START], lists[4 * vertex + ROOM] = tallies[USED], _grown(length)
        tallies[USED] += _grown(length)
        tallies[WASTED] += length
    lists[4 * vertex + LENGTH] = length + 1
    tallies[LIVE] += 1
    overwrite(adjacency, vertex, length, edge, stamp)
    return length


@leaf
def edge_at(adjacency: Adjacency, vertex: int, place: int) -> Edge:
    slot = signed(adjacency.lists[4 * vertex + START]) + place
    weight = adjacency.weights[slot] if len(adjacency.weights) else 1.0
    return signed(adjacency.targets[slot]), weight, signed(adjacency.labels[slot]) if len(adjacency.labels) else 0


@leaf
def overwrite(adjacency: Adjacency, vertex: int, place: int, edge: Edge, stamp: int) -> None:
    slot = signed(adjacency.lists[4 * vertex + START]) + place
    adjacency.targets[slot], adjacency.lists[4 * vertex + STAMP] = edge[0], stamp
    if len(adjacency.weights):
        adjacency.weights[slot] = edge[1]
    if len(adjacency.labels):
        adjacency.labels[slot] = edge[2]


@leaf
def punch(adjacency: Adjacency, vertex: int, place: int, stamp: int) -> None:
    """Remove an edge and keep the others' places. No list ends in a hole, so one with no edge is empty."""
    overwrite(adjacency, vertex, place, (signed(NOWHERE), 0.0, signed(0)), stamp)
    length = signed(adjacency.lists[4 * vertex + LENGTH])
    while length and edge_at(adjacency, vertex, length - 1)[0] == NOWHERE:
        length -= 1
    adjacency.lists[4 * vertex + LENGTH] = length
    adjacency.tallies[LIVE] -= 1
    adjacency.tallies[WASTED] += 1


@leaf
def place_of(adjacency: Adjacency, vertex: int, edge: Edge, first: int, step: int) -> int:
    """Of an edge like this one, trying every ``step``-th place from the ``first``. -1 if there is none."""
    for place in range(first, signed(adjacency.lists[4 * vertex + LENGTH]), step):
        if adjacency.targets[signed(adjacency.lists[4 * vertex + START]) + place] == edge[0]:
            _, weight, label = edge_at(adjacency, vertex, place)
            if label == edge[2] and (weight == edge[1] or (weight != weight and edge[1] != edge[1])):
                return place
    return -1


@kernel
def _lay_out(degrees: UInt32s, lists: UInt32s) -> int:
    used = 0
    for vertex in range(len(degrees)):
        degree = signed(degrees[vertex])
        room = degree + degree // _SPARE + (degree > 0)
        lists[4 * vertex + START], lists[4 * vertex + ROOM] = used, room
        used += room
    return used


@kernel
def _copy_live(old: Adjacency, new: Adjacency, moves: UInt32s) -> None:
    for vertex in range(len(old.lists) // 4):
        for place in range(old.lists[4 * vertex + LENGTH]):
            edge = edge_at(old, vertex, signed(place))
            if edge[0] != NOWHERE:
                moves[signed(old.lists[4 * vertex + START]) + signed(place)] = append(new, vertex, edge, 0)
        new.lists[4 * vertex + STAMP] = old.lists[4 * vertex + STAMP]
