"""A graph's incoming edges as PageRank reads them: frozen, in a chosen order of vertices, and compressed.

A *row* is a vertex's place in the order. An edge from a row that is near is kept as a 16-bit difference, and any
other in full. Rows are cut by edge count into blocks, which devices hold and writes renew, and again into tiles,
which threads take.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from ..addresses import uint32s_at
from ..buckets import Lineage
from ..cpu.simd import prefetch
from ..graph.adjacency import LISTS, NOWHERE, SLOTS, TARGETS, span
from ..graph.blocks import stale
from ..jit import Int16s, Int64s, UInt32s, kernel, signed, unsigned
from ..memory import allocate, charged, resized

BLOCK_EDGES = 1 << 21
TILE_EDGES = 1 << 14
NEAR = 1 << 15
FAR_AHEAD = 48  # The far list has this many more entries, so that a kernel can look ahead unchecked.
_ROW_COST = 2  # In edges.
_AHEAD = 8


class Rows(NamedTuple):
    tiles: UInt32s  # Where each starts, and the last ends, counting from the block's first row.
    near_offsets: UInt32s
    near: Int16s
    far_offsets: UInt32s
    far: UInt32s


@dataclass(frozen=True, eq=False)
class RankBlock:
    first: int
    rows: Rows
    lineage: Lineage = field(default_factory=Lineage)

    @property
    def count(self) -> int:
        return len(self.rows.near_offsets) - 1

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.rows)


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
        slots = int(load[end] - load[start])
        near, far = np.empty(slots, np.int16), np.zeros(slots + FAR_AHEAD, np.uint32)
        near_offsets, far_offsets = (allocate(end - start + 1, np.uint32) for _ in range(2))
        _encode(incoming, order, row_of, first + start, near_offsets, near, far_offsets, far)
        near, far = charged(near[: near_offsets[-1]]), charged(far[: int(far_offsets[-1]) + FAR_AHEAD])
        tiles = _cuts(load[start : end + 1], TILE_EDGES)
        yield RankBlock(first + start, Rows(tiles, near_offsets, near, far_offsets, far))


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
    near_offsets: UInt32s,
    near: Int16s,
    far_offsets: UInt32s,
    far: UInt32s,
) -> None:
    nears = fars = 0
    for index in range(len(near_offsets) - 1):
        row = first + index
        for layer in range(len(incoming)):
            sources = uint32s_at(incoming[layer, TARGETS], incoming[layer, SLOTS])
            prefetch(uint32s_at(incoming[layer, LISTS], 0), 4 * signed(order[min(row + 2 * _AHEAD, len(order) - 1)]))
            prefetch(sources, span(incoming, layer, order[min(row + _AHEAD, len(order) - 1)])[0])
            start, end = span(incoming, layer, order[row])
            for slot in range(start, end):
                source = sources[unsigned(slot)]
                other = signed(row_of[source])
                is_near = (other - row >= -NEAR) & (other - row < NEAR)
                near[unsigned(nears)], far[unsigned(fars)] = other - row, other  # Both, to spare a random branch.
                nears += is_near & (source != NOWHERE)
                fars += (not is_near) & (source != NOWHERE)
        near_offsets[index + 1], far_offsets[index + 1] = nears, fars
