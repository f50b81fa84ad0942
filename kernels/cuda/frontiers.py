"""The arguments of ``relax``, as the host holds them."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..graph.blocks import Block, Patch
from .memory import GpuArray, empty
from .relax import EDGE_BITS, EDGE_MASK, RUN_EDGES
from .streams import Stream, Streams
from .warps import LANES

NO_NUMBERS, NO_DISTANCES = empty(np.uint32), empty(np.int64)
_NO_PATCH = (NO_NUMBERS, NO_NUMBERS, empty(np.float64), NO_NUMBERS, NO_NUMBERS)


def bits_of(distance: float) -> int:
    return int(np.float64(distance).view(np.int64))


INFINITY = bits_of(math.inf)


class Frontier(NamedTuple):
    vertices: GpuArray
    before: GpuArray
    slots: GpuArray
    size: GpuArray

    @classmethod
    def with_room(cls, stream: Stream, vertices: int, size: GpuArray) -> Self:
        return cls._make([*(stream.array(vertices, np.uint32) for _ in range(3)), size])

    def after(self, count: int, size: GpuArray) -> "Frontier":
        return Frontier(self.vertices.part(count), self.before.part(count), self.slots.part(count), size)


def counts_in(size: int) -> tuple[int, int]:
    """A frontier's vertices and edges."""
    return int(size) >> EDGE_BITS, int(size) & EDGE_MASK


def threads_for(edges: int) -> int:
    return LANES * -(-edges // RUN_EDGES)


def graph_of(
    streams: Streams, stream: Stream, block: Block, is_resident: bool = True, patch: Patch | None = None
) -> tuple[Any, ...]:
    lists = streams.arrays(
        stream, (block.offsets, block.targets, block.weights), block.lineage if is_resident else None
    )
    arrays = streams.arrays(stream, patch.arrays, patch.lineage) if patch else _NO_PATCH
    return tuple(lists), block.sources.start, tuple(arrays[:3]), *arrays[3:]
