"""A graph's incoming edges as PageRank reads them: frozen, in a chosen order of vertices, and compressed.

A *row* is a vertex's place in the order. Rows are cut by edge count into blocks, which devices hold and writes renew,
and again into tiles, which threads take. An edge from a row that is near its tile is kept as a 16-bit difference from
the tile's first row, and any other in full. So each row has up to two *lists*. A tile keeps its lists shortest first,
since a processor reads a run of equal lists with no branch that it cannot predict.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..addresses import uint32s_at
from ..buckets import Lineage
from ..graph.adjacency import NOWHERE, SLOTS, TARGETS, look_ahead, span
from ..graph.blocks import stale
from ..jit import Int16s, Int64s, UInt16s, UInt32s, kernel, leaf, signed, unsigned
from ..memory import allocate, charged, resized

BLOCK_EDGES = 1 << 21
TILE_EDGES = 1 << 14  # A tile has fewer rows than that, so 16 bits can number them.
NEAR = 1 << 15
LONG = 255  # Lists of this length or more are in no order among themselves.
AHEAD = 64  # The sources end with so many more, so that a kernel can look ahead unchecked.
_ROW_COST = 2  # In edges.
_LEAST_NEAR = 6  # Fewer do not repay a second list, so they join the far ones.


class Lists(NamedTuple):
    """Those that are not empty."""

    tiles: UInt32s  # Each tile's first list, and then their number.
    rows: UInt16s  # Counting from the tile's first row.
    offsets: UInt32s
    sources: NDArray[Any]


class Rows(NamedTuple):
    tiles: UInt32s  # Where each starts, and the last ends, counting from the block's first row.
    near: Lists
    far: Lists

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> Self:
        return cls(arrays[0], Lists(*arrays[1:5]), Lists(*arrays[5:]))

    def arrays(self) -> list[NDArray[Any]]:
        return [self.tiles, *self.near, *self.far]


@dataclass(frozen=True, eq=False)
class RankBlock:
    first: int
    rows: Rows
    lineage: Lineage = field(default_factory=Lineage)

    @property
    def count(self) -> int:
        return int(self.rows.tiles[-1])

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.rows.arrays())


class Matrix(NamedTuple):
    order: UInt32s  # By row, its vertex.
    row_of: UInt32s
    blocks: list[RankBlock]
    version: int  # Of the graph.

    @classmethod
    def of(cls, incoming: Int64s, order: UInt32s, version: int) -> Self:
        row_of = allocate(len(order), np.uint32)
        row_of[order] = np.arange(len(order), dtype=np.uint32)
        return cls(charged(order), row_of, list(blocks_of(incoming, order, row_of, 0, len(order))), version)

    @property
    def nbytes(self) -> int:
        return self.order.nbytes + self.row_of.nbytes + sum(block.nbytes for block in self.blocks)

    def renewed(self, incoming: Int64s, vertices: int, version: int) -> "Matrix":
        """With the blocks that writes have touched made again. New vertices come last."""
        known, (order, row_of) = len(self.order), self[:2]
        if version == self.version and vertices <= known:
            return self
        if vertices > known:
            order, row_of = (resized(array, known, vertices) for array in (order, row_of))
            order[known:] = row_of[known:] = np.arange(known, vertices)
        touched = np.zeros(len(order), np.bool_)
        touched[row_of[stale(incoming, np.arange(len(order), dtype=np.uint32), self.version)]] = True
        touched[known:] = True
        blocks: list[RankBlock] = []
        for block, last in zip(self.blocks, [*(block.first for block in self.blocks[1:]), len(order)], strict=True):
            blocks += (
                blocks_of(incoming, order, row_of, block.first, last) if touched[block.first : last].any() else [block]
            )
        return Matrix(order, row_of, blocks, version)


def blocks_of(incoming: Int64s, order: UInt32s, row_of: UInt32s, first: int, last: int) -> Iterator[RankBlock]:
    load = _loads(incoming, order[first:last])
    for start, end in itertools.pairwise(_cuts(load, BLOCK_EDGES).tolist()):
        slots, tiles = int(load[end] - load[start]), _cuts(load[start : end + 1], TILE_EDGES)
        near, far = np.empty(slots, np.int16), np.empty(slots, np.uint32)
        near_offsets, far_offsets = np.zeros((2, end - start + 1), np.uint32)
        _encode(incoming, order, row_of, first + start, tiles, near_offsets, near, far_offsets, far)
        yield RankBlock(first + start, Rows(tiles, _lists(tiles, near_offsets, near), _lists(tiles, far_offsets, far)))


def _lists(tiles: UInt32s, offsets: UInt32s, sources: NDArray[Any]) -> Lists:
    """From a list for every row, in the order of the rows."""
    count = int(np.count_nonzero(offsets[1:] != offsets[:-1]))
    lists = Lists(
        allocate(len(tiles), np.uint32),
        allocate(count, np.uint16),
        allocate(count + 1, np.uint32),
        allocate(int(offsets[-1]) + AHEAD, sources.dtype.type),
    )
    _sort_lists(tiles, offsets, sources, lists)
    return lists


def _cuts(load: Int64s, size: int) -> UInt32s:
    """Into even runs of rows, each with about ``size`` of a running total."""
    marks = np.linspace(load[0], load[-1], max(round((load[-1] - load[0]) / size), 1) + 1)
    return np.unique(np.searchsorted(load, marks)).astype(np.uint32)


@kernel
def _loads(incoming: Int64s, vertices: UInt32s) -> Int64s:
    load = np.zeros(len(vertices) + 1, np.int64)
    for index in range(len(vertices)):
        load[index + 1] = load[index] + _ROW_COST
        for layer in range(len(incoming)):
            start, end = span(incoming, layer, vertices[index])
            load[index + 1] += end - start
    return load


@kernel
def _encode(
    incoming: Int64s,
    order: UInt32s,
    row_of: UInt32s,
    first: int,
    tiles: UInt32s,
    near_offsets: UInt32s,
    near: Int16s,
    far_offsets: UInt32s,
    far: UInt32s,
) -> None:
    nears = fars = 0
    for tile in range(len(tiles) - 1):
        base = first + signed(tiles[tile])
        for row in range(base, first + signed(tiles[tile + 1])):
            for layer in range(len(incoming)):
                sources = uint32s_at(incoming[layer, TARGETS], incoming[layer, SLOTS])
                look_ahead(incoming, layer, order, row, len(order))
                start, end = span(incoming, layer, order[row])
                for slot in range(start, end):
                    source = sources[unsigned(slot)]
                    other = signed(row_of[source])
                    is_near = (other - base >= -NEAR) & (other - base < NEAR)
                    near[unsigned(nears)], far[unsigned(fars)] = other - base, other  # Both, to spare a random branch.
                    nears += is_near & (source != NOWHERE)
                    fars += (not is_near) & (source != NOWHERE)
            if nears - signed(near_offsets[row - first]) < _LEAST_NEAR and fars > far_offsets[row - first]:
                while nears > near_offsets[row - first]:
                    far[unsigned(fars)], nears, fars = base + near[unsigned(nears - 1)], nears - 1, fars + 1
            near_offsets[row - first + 1], far_offsets[row - first + 1] = nears, fars


@leaf
def length_of(offsets: UInt32s, index: int) -> int:
    return signed(offsets[unsigned(index + 1)]) - signed(offsets[unsigned(index)])


@kernel
def _sort_lists(tiles: UInt32s, offsets: UInt32s, sources: NDArray[Any], lists: Lists) -> None:
    """A counting sort of each tile."""
    places, count, used = np.empty(LONG + 1, np.int64), 0, 0
    for tile in range(len(tiles) - 1):
        first, last = signed(tiles[tile]), signed(tiles[tile + 1])
        places.fill(0)
        for row in range(first, last):
            places[min(length_of(offsets, row), LONG)] += 1
        for length in range(1, LONG + 1):
            places[length], count = count, count + places[length]
        for row in range(first, last):
            length = min(length_of(offsets, row), LONG)
            if length:
                lists.rows[places[length]] = row - first
                places[length] += 1
        for index in range(signed(lists.tiles[tile]), count):
            row = first + signed(lists.rows[index])
            for slot in range(signed(offsets[row]), signed(offsets[row + 1])):
                lists.sources[unsigned(used)], used = sources[unsigned(slot)], used + 1
            lists.offsets[index + 1] = used
        lists.tiles[tile + 1] = count
