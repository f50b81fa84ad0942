"""A graph as devices hold it: frozen, and cut into blocks by source vertex and again by destination.

Writes never reach a block. A list whose stamp is later than the cut is *stale* there, and the host reads the live
one instead, so a write costs a device nothing until so many are stale that the graph is cut again.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..addresses import uint32s_at
from ..buckets import Lineage
from ..jit import Flags, Floats, Int64s, UInt32s, kernel, unsigned
from ..memory import allocate
from .adjacency import (
    EDGES,
    LABELS,
    LISTS,
    NOWHERE,
    SLOTS,
    STAMP,
    TARGETS,
    VERTICES,
    WEIGHTS,
    TooManyEdges,
    degrees_of,
    span,
    weight_at,
)


@dataclass(frozen=True, eq=False)
class Block:
    """The edges from the vertices in ``sources`` to those in ``destinations``."""

    sources: range
    destinations: range
    offsets: UInt32s
    targets: UInt32s
    weights: Floats  # Empty if the edges have none.
    labels: UInt32s = field(default_factory=lambda: np.zeros(0, np.uint32))  # Likewise.
    lineage: Lineage = field(default_factory=Lineage)

    @property
    def nbytes(self) -> int:
        return self.offsets.nbytes + self.targets.nbytes + self.weights.nbytes + self.labels.nbytes


class Patch(NamedTuple):
    """The live lists of the vertices that are stale in a block."""

    arrays: tuple[UInt32s, UInt32s, Floats, UInt32s, UInt32s]  # Offsets, targets, weights, vertices, a bit for each.
    lineage: Lineage


class WholeGraph(NamedTuple):
    """One resident block has all the edges, but for those of the patch."""

    block: Block
    patch: Patch | None
    vertices: int


class Push(NamedTuple):
    """Follow the frontier's edges. With ``distances``, one for each, report the distances that they give too."""

    frontier: UInt32s
    distances: Floats | None


class Pull(NamedTuple):
    """Report the sources that have an edge to a ``seen`` vertex, except the ``skipped``. Both are bit sets."""

    seen: Int64s
    skipped: Int64s


def bytes_per_edge(layers: Int64s) -> int:
    return 12 if layers[0, WEIGHTS] else 4


def even_ranges(layers: Int64s, whole: range, shares: Sequence[float]) -> list[range]:
    """A range of vertices in pieces, whose edges are in the proportions of ``shares``."""
    load = np.cumsum(degrees_of(layers, np.arange(whole.start, whole.stop, dtype=np.uint32)) + 1, dtype=np.int64)
    cuts = whole.start + np.searchsorted(load, np.cumsum(shares)[:-1] * load[-1:].sum() / sum(shares))
    return list(itertools.starmap(range, itertools.pairwise([whole.start, *cuts.tolist(), whole.stop])))


def cut(
    layers: Int64s, sources: range, destinations: range, carrying: int | None = WEIGHTS, edges: int | None = None
) -> Block:
    """With the edges' WEIGHTS, their LABELS or neither. If it is known, their exact number saves a pass."""
    listed = np.arange(sources.start, sources.stop, dtype=np.uint32)
    return Block(sources, destinations, *_lists(layers, listed, destinations, carrying, edges))


def patch_of(layers: Int64s, is_stale: Flags) -> Patch | None:
    """``is_stale`` has a flag for every vertex. None if none is set."""
    if not len(listed := np.flatnonzero(is_stale).astype(np.uint32)):
        return None
    offsets, targets, weights, _ = _lists(layers, listed, range(len(is_stale)), WEIGHTS, None)
    bits = np.packbits(np.pad(is_stale, (0, -len(is_stale) % 32)), bitorder="little")
    return Patch((offsets, targets, weights, listed, bits.view(np.uint32)), Lineage())


def _lists(
    layers: Int64s, sources: UInt32s, destinations: range, carrying: int | None, edges: int | None
) -> tuple[UInt32s, UInt32s, Floats, UInt32s]:
    bounds, none = (sources, destinations.start, destinations.stop), np.zeros(0, np.uint32)
    offsets = allocate(len(sources) + 1, np.uint32)
    if edges is None:
        edges = _copy(layers, *bounds, offsets, none, np.zeros(0), none)
    if edges >= 2**32:
        raise TooManyEdges(f"one device's share of a graph may have at most {2**32 - 1:,} edges")
    sizes = {column: edges if carrying == column and layers[0, column] else 0 for column in (WEIGHTS, LABELS)}
    arrays = allocate(edges, np.uint32), allocate(sizes[WEIGHTS], np.float64), allocate(sizes[LABELS], np.uint32)
    _copy(layers, *bounds, offsets, *arrays)
    return offsets, *arrays


def cut_among(layers: Int64s, vertices: int, parts: int, carrying: int | None) -> list[Block]:
    """Into at most so many ranges of sources, with about as many edges each."""
    whole = range(vertices)
    if parts == 1:
        return [cut(layers, whole, whole, carrying, int(layers[:, EDGES].sum()))]
    return [cut(layers, sources, whole, carrying) for sources in even_ranges(layers, whole, [1] * parts) if sources]


@kernel
def _copy(
    layers: Int64s,
    sources: UInt32s,
    low: int,
    high: int,
    offsets: UInt32s,
    targets: UInt32s,
    weights: Floats,
    labels: UInt32s,
) -> int:
    """With no ``targets`` it only counts."""
    edges = 0
    for index in range(len(offsets) - 1):
        for layer in range(len(layers)):
            live = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
            start, end = span(layers, layer, sources[index])
            for slot in range(start, end):
                if max(low, NOWHERE + 1) <= live[unsigned(slot)] < high:
                    if len(targets):
                        targets[unsigned(edges)] = live[unsigned(slot)]
                    if len(weights):
                        weights[edges] = weight_at(layers, layer, slot)
                    if len(labels):
                        labels[edges] = uint32s_at(layers[layer, LABELS], layers[layer, SLOTS])[slot]
                    edges += 1
        offsets[index + 1] = edges
    return edges


@kernel
def stale(layers: Int64s, vertices: UInt32s, version: int) -> Flags:
    flags = np.zeros(len(vertices), np.bool_)
    for layer in range(len(layers)):
        lists = uint32s_at(layers[layer, LISTS], 4 * layers[layer, VERTICES])
        for index in range(len(vertices)):
            if vertices[index] < layers[layer, VERTICES] and lists[4 * np.int64(vertices[index]) + STAMP] > version:
                flags[index] = True
    return flags
