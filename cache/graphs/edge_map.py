"""One collection's edges: lists both ways, and a hash table from an edge's key to its place in its source's list.

The place in its target's list must be searched for. Where that list is long, spare bits beside the first place give
a *hint*: the low bits of the second. A document that is no edge has an entry too, so that it can be counted.
"""

from typing import NamedTuple, Self

import numpy as np

from ...kernels.cpu.simd import prefetch
from ...kernels.graph import adjacency as lists
from ...kernels.graph.adjacency import NOWHERE, Adjacency, Edge
from ...kernels.jit import Floats, Int64s, UInt32s, kernel, leaf, signed
from ...kernels.memory import allocate, charged
from ..rawbson.identity import SEED
from ..saved import Tree
from .edge_keys import nth_keys, nth_word

# What a document is, if its source is NOWHERE. A tally is kept of each, and of edges and bad weights.
DELETED, SKIPPED, EDGE, BAD_WEIGHT = range(4)

_SOURCE, _PLACE, _ENTRY = 3, 4, 5  # An entry is a key, a source and a place, or for no edge what it is instead.
_LOAD, _WORN_LOAD, _FULL_LOAD = 0.82, 0.88, 0.94
_HINTED, _PLACE_BITS, _HINTS = 1 << 31, 11, 1 << 20  # A flag, and how a hinted entry divides the other bits.
_SHORT_LIST = 64
_LEAST_ENTRIES = 512
_AHEAD = 8


class Changes(NamedTuple):
    keys: UInt32s
    sources: UInt32s
    targets: UInt32s  # Or, with no source, what the document is.
    weights: Floats  # NaN for a bad one.
    labels: UInt32s = np.zeros(0, np.uint32)  # Empty if the graph has none.

    @classmethod
    def of_no_edges(cls, keys: UInt32s, what: int) -> Self:
        return cls(
            keys, np.full(len(keys), NOWHERE, np.uint32), np.full(len(keys), what, np.uint32), np.ones(len(keys))
        )


class EdgeMap(NamedTuple):
    entries: UInt32s
    out: Adjacency
    into: Adjacency
    tallies: Int64s

    @classmethod
    def with_room(
        cls, out_degrees: UInt32s, in_degrees: UInt32s, documents: int, weighted: bool, labelled: bool
    ) -> Self:
        out, into = (Adjacency.with_room(degrees, weighted, labelled) for degrees in (out_degrees, in_degrees))
        return cls(_entries_for(documents), out, into, np.zeros(BAD_WEIGHT + 1, np.int64))

    @classmethod
    def restored(cls, saved: Tree, vertices: UInt32s, labels: UInt32s) -> Self:
        """``vertices`` and ``labels`` give the present number of each saved one."""
        sides = (Adjacency(*(saved[side][name].read() for name in Adjacency._fields)) for side in ("out", "in"))
        out, into = (side.renumbered(vertices, labels) for side in sides)
        edges = cls(saved["entries"].read(), out, into, saved["tallies"].read())
        edges.entries[_SOURCE::_ENTRY] = vertices[edges.entries[_SOURCE::_ENTRY]]
        entries = allocate(len(edges.entries), np.uint32)
        _copy_entries(edges, entries, entries[:0], entries[:0], SEED)
        return edges._replace(entries=entries)

    def saved(self) -> Tree:
        return {"entries": self.entries, "out": self.out._asdict(), "in": self.into._asdict(), "tallies": self.tallies}

    def copied(self) -> "EdgeMap":
        return EdgeMap(charged(self.entries), self.out.copied(), self.into.copied(), self.tallies.copy())

    @property
    def documents(self) -> int:
        """One with several edges counts for each."""
        return int(self.tallies[SKIPPED : EDGE + 1].sum())

    @property
    def edge_bytes(self) -> int:
        sides = (self.out, self.into)
        return self.entries.nbytes + sum(one.targets.nbytes + one.weights.nbytes + one.labels.nbytes for one in sides)

    @property
    def nbytes(self) -> int:
        return self.edge_bytes + self.out.lists.nbytes + self.into.lists.nbytes

    def is_worn(self) -> bool:
        return self.out.is_worn() or self.into.is_worn() or self.documents > _WORN_LOAD * len(self.entries) / _ENTRY

    def changed(self, changes: Changes, vertices: int, stamp: int) -> "EdgeMap":
        """In place, but for arrays that must grow."""
        edges, done = self._replace(out=self.out.widened(vertices), into=self.into.widened(vertices)), 0
        most = self.documents + int(np.count_nonzero(changes.sources | changes.targets))
        if most > _FULL_LOAD * len(self.entries) / _ENTRY:
            edges = edges._replace(entries=_entries_for(most))
            _copy_entries(self, edges.entries, self.entries[:0], self.entries[:0], SEED)
        while (done := _apply(edges, changes, done, stamp, SEED)) < len(changes.sources):
            out, into = edges.out.lengthened(changes.sources[done]), edges.into.lengthened(changes.targets[done])
            edges = edges._replace(out=out, into=into)
        return edges

    def surplus(self, keys: UInt32s, counts: Int64s, secret: Int64s) -> UInt32s:
        """The keys of the edges that these documents have beyond so many each."""
        extra = _count_surplus(self.entries, keys, counts, secret, SEED)
        documents = np.repeat(np.arange(len(keys)), extra)
        ordinals = np.arange(len(documents)) - np.repeat(np.cumsum(extra) - extra - counts, extra)
        return nth_keys(keys, documents, ordinals, secret)

    def rebuilt(self) -> "EdgeMap":
        """A copy with fresh slack. It only reads this one."""
        out_moves, in_moves = (allocate(len(side.targets), np.uint32) for side in (self.out, self.into))
        fresh = EdgeMap(
            _entries_for(self.documents),
            self.out.compacted(out_moves),
            self.into.compacted(in_moves),
            self.tallies.copy(),
        )
        _copy_entries(self, fresh.entries, out_moves, in_moves, SEED)
        return fresh


def _entries_for(documents: int) -> UInt32s:
    return allocate(_ENTRY * (int(documents / _LOAD) + _LEAST_ENTRIES), np.uint32)


@leaf
def _home(entries: UInt32s, first: int, second: int, third: int, seed: int) -> int:
    """Homes keep the order of the hashes, so copying to a table of another size runs through both in order."""
    digest = (signed(first) ^ signed(second) << 32 ^ seed) * 0x2545F4914F6CDD1D
    digest = (digest ^ digest >> 32 & 0xFFFFFFFF ^ signed(third)) * 0x2545F4914F6CDD1D
    digest = (digest ^ digest >> 29 & 0x7FFFFFFFF) * 0x2545F4914F6CDD1D
    return _ENTRY * ((digest >> 34 & 0x3FFFFFFF) * (len(entries) // _ENTRY) >> 30)


@leaf
def _is_empty(entries: UInt32s, at: int) -> bool:
    return bool(entries[at + _SOURCE] == NOWHERE and entries[at + _PLACE] == DELETED)


@leaf
def _next(entries: UInt32s, at: int) -> int:
    return at + _ENTRY if at + _ENTRY < len(entries) else 0


@leaf
def _find(entries: UInt32s, first: int, second: int, third: int, seed: int) -> int:
    """The key's entry, or the empty one where it would go."""
    at = _home(entries, first, second, third, seed)
    while not _is_empty(entries, at) and (entries[at], entries[at + 1], entries[at + 2]) != (first, second, third):
        at = _next(entries, at)
    return at


@kernel
def _count_surplus(entries: UInt32s, keys: UInt32s, counts: Int64s, secret: Int64s, seed: int) -> Int64s:
    extra = np.zeros(len(keys), np.int64)
    for index in range(len(keys)):
        while True:
            ordinal, (first, second, third) = counts[index] + extra[index], keys[index]
            words = nth_word(first, ordinal, secret, 0), nth_word(second, ordinal, secret, 1)
            if _is_empty(entries, _find(entries, words[0], words[1], nth_word(third, ordinal, secret, 2), seed)):
                break
            extra[index] += 1
    return extra


@leaf
def _erase(entries: UInt32s, gap: int, seed: int) -> None:
    """Later entries close the gap, so that no search stops at it."""
    at = _next(entries, gap)
    while not _is_empty(entries, at):
        home = _home(entries, entries[at], entries[at + 1], entries[at + 2], seed)
        if (at - home) % len(entries) >= (at - gap) % len(entries):
            for word in range(_ENTRY):
                entries[gap + word] = entries[at + word]
            gap = at
        at = _next(entries, at)
    entries[gap + _SOURCE], entries[gap + _PLACE] = NOWHERE, DELETED


@leaf
def _packed(out_place: int, in_place: int) -> int:
    hinted = in_place >= _SHORT_LIST and out_place < 1 << _PLACE_BITS
    return _HINTED | in_place % _HINTS << _PLACE_BITS | out_place if hinted else out_place


@leaf
def _out_place(packed: int) -> int:
    return packed & (1 << _PLACE_BITS) - 1 if packed & _HINTED else packed


@leaf
def _in_place(into: Adjacency, source: int, edge: Edge, packed: int) -> int:
    """Edges that are alike may have taken each other's places, so a hint can fail."""
    target, back, place = edge[0], (source, edge[1], edge[2]), -1
    if packed & _HINTED:
        place = lists.place_of(into, target, back, packed >> _PLACE_BITS & _HINTS - 1, _HINTS)
    return place if place >= 0 else lists.place_of(into, target, back, 0, 1)


@leaf
def _put(side: Adjacency, vertex: int, place: int, edge: Edge, stamp: int) -> int:
    if place < 0:
        return lists.append(side, vertex, edge, stamp)
    lists.overwrite(side, vertex, place, edge, stamp)
    return place


@kernel
def _apply(edges: EdgeMap, changes: Changes, first: int, stamp: int, seed: int) -> int:
    """Returns how far it got before a list had no room."""
    entries, out, into, tallies = edges
    keys = changes.keys
    for index in range(first, len(keys)):
        ahead = min(index + _AHEAD, len(keys) - 1)
        prefetch(entries, _home(entries, keys[ahead, 0], keys[ahead, 1], keys[ahead, 2], seed))
        prefetch(out.lists, 4 * signed(changes.sources[ahead]))
        prefetch(into.lists, 4 * signed(changes.targets[ahead]))
        source, target, weight = signed(changes.sources[index]), signed(changes.targets[index]), changes.weights[index]
        label = signed(changes.labels[index]) if len(changes.labels) else 0
        if source != NOWHERE and not (lists.has_room(out, source) and lists.has_room(into, target)):
            return index
        at = _find(entries, keys[index, 0], keys[index, 1], keys[index, 2], seed)
        old_source, place = signed(entries[at + _SOURCE]), signed(entries[at + _PLACE])
        out_place = in_place = -1  # Until the edge has one that it can keep.
        if old_source != NOWHERE:
            old = lists.edge_at(out, old_source, _out_place(place))
            if old_source == source and old == (target, weight, label):
                continue
            out_place, in_place = _out_place(place), _in_place(into, old_source, old, place)
            tallies[BAD_WEIGHT] -= np.isnan(old[1])
            if old_source != source:
                lists.punch(out, old_source, out_place, stamp)
                out_place = -1
            if old[0] != target or source == NOWHERE:
                lists.punch(into, old[0], in_place, stamp)
                in_place = -1
        tallies[EDGE if old_source != NOWHERE else place] -= 1
        tallies[EDGE if source != NOWHERE else target] += 1
        place = target
        if source != NOWHERE:
            out_place = _put(out, source, out_place, (target, weight, label), stamp)
            place = _packed(out_place, _put(into, target, in_place, (source, weight, label), stamp))
            tallies[BAD_WEIGHT] += np.isnan(weight)
        if source != NOWHERE or place != DELETED:
            entries[at], entries[at + 1], entries[at + 2] = keys[index, 0], keys[index, 1], keys[index, 2]
            entries[at + _SOURCE], entries[at + _PLACE] = source, place
        elif not _is_empty(entries, at):
            _erase(entries, at, seed)
    return len(keys)


@kernel
def _copy_entries(edges: EdgeMap, new: UInt32s, out_moves: UInt32s, in_moves: UInt32s, seed: int) -> None:
    """Places change as the moves say, unless those are empty."""
    old, out, into, _ = edges
    for at in range(0, len(old), _ENTRY):
        if _is_empty(old, at):
            continue
        to, source, packed = (
            _find(new, old[at], old[at + 1], old[at + 2], seed),
            signed(old[at + _SOURCE]),
            signed(old[at + _PLACE]),
        )
        for word in range(_ENTRY):
            new[to + word] = old[at + word]
        if len(out_moves) and source != NOWHERE:
            in_place = 0
            if packed & _HINTED:
                edge = lists.edge_at(out, source, _out_place(packed))
                in_slot = signed(into.lists[4 * edge[0] + lists.START]) + _in_place(into, source, edge, packed)
                in_place = signed(in_moves[in_slot])
            new[to + _PLACE] = _packed(
                signed(out_moves[signed(out.lists[4 * source + lists.START]) + _out_place(packed)]), in_place
            )
