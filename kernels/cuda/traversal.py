"""A GPU's share of a traversal that the host leads.

Each block that is under way has a stream of its own, so its edges arrive and its updates leave while the kernels of
another run. The kernels themselves run in order, since they share what the GPU knows of the vertices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..graph.blocks import Block, Pull, Push
from ..jit import Floats, UInt32s
from . import relax
from .frontiers import INFINITY, NO_DISTANCES, NO_NUMBERS, Frontier, counts_in, graph_of, threads_for
from .memory import GpuArray
from .streams import Stream, Streams

_NO_FAR = (NO_NUMBERS, NO_NUMBERS, NO_DISTANCES)


class _Updates(NamedTuple):
    stream: Stream
    out: Frontier
    values: GpuArray
    give_back: Callable[[Stream], None]

    def wait(self) -> None:
        self.stream.wait()

    def fetch(self) -> tuple[UInt32s, Floats]:
        count = counts_in(self.stream.fetch(self.out.size)[0][0])[0]
        vertices, values = self.stream.fetch(self.out.vertices.part(0, count), self.values.part(0, count))
        self.give_back(self.stream)
        return vertices, values.view(np.float64)


class _Mirrored:
    """A bit set that is on the GPU too. Only its changes are sent."""

    def __init__(self, stream: Stream, words: int) -> None:
        self._host, self.bits = np.zeros(words, np.uint32), stream.zeros(words, np.uint32)

    def update(self, stream: Stream, words: UInt32s) -> None:
        changed = np.flatnonzero(words != self._host).astype(np.uint32)
        if 2 * len(changed) > len(words):
            stream.send(self.bits, words)
        elif len(changed):
            stream.launch(relax.scatter, len(changed), self.bits, stream.given(changed), stream.given(words[changed]))
        self._host[:] = words


class CudaTraversal:
    def __init__(self, streams: Streams, vertices: int) -> None:
        self._streams, self._vertices, self._round = streams, vertices, 0
        self._last = streams.lent_to(self)
        self._idle = [self._last]
        self._job: Push | Pull | None = None  # The last, which is sent once for all its blocks.
        self._given: list[GpuArray] = []
        self._reached = self._last.zeros(vertices // 32 + 1, np.uint32)
        self._best: tuple[GpuArray, ...] = ()  # With the marks.
        self._mirrored: list[_Mirrored] = []

    def start(self, block: Block, resident: bool, job: Push | Pull) -> _Updates:
        stream = self._idle.pop() if self._idle else self._streams.lent_to(self)
        graph, room = graph_of(self._streams, stream, block, resident), max(len(block.sources), len(block.destinations))
        out = Frontier(stream.array(room, np.uint32), NO_NUMBERS, NO_NUMBERS, stream.zeros(1, np.int64))
        if stream is not self._last:
            stream.follow(self._last)
        self._last, is_new, self._job, values = stream, job is not self._job, job, NO_DISTANCES
        if isinstance(job, Pull):
            self._pull(graph, block, job if is_new else None, out)
        else:
            if is_new:
                distances = NO_DISTANCES if job.distances is None else stream.sent(job.distances.view(np.int64))
                self._given = [stream.sent(job.frontier), distances]
            values = self._push(graph, block, out)
        return _Updates(stream, out, values, self._idle.append)

    def _pull(self, graph: tuple[Any, ...], block: Block, job: Pull | None, out: Frontier) -> None:
        stream, sources = self._last, (block.sources.start, block.sources.stop)
        if job:
            self._mirrored = self._mirrored or [_Mirrored(stream, 2 * len(bits)) for bits in job]
            for mirrored, bits in zip(self._mirrored, job, strict=True):
                mirrored.update(stream, bits.view(np.uint32))
        seen, skipped = (mirrored.bits for mirrored in self._mirrored)
        stream.launch(relax.pull_hops, len(block.sources), graph, sources, seen, skipped, self._reached, graph, out)

    def _push(self, graph: tuple[Any, ...], block: Block, out: Frontier) -> GpuArray:
        stream, (vertices, given), threads = self._last, self._given, threads_for(len(block.targets))
        frontier = Frontier.with_room(stream, vertices.count, stream.zeros(1, np.int64))
        distances = stream.array(given.count, np.int64)
        stream.launch(relax.enqueue, vertices.count, graph, vertices, given, frontier, distances)
        if not given.count:
            stream.launch(relax.push_hops, threads, graph, frontier, self._reached, out)
            return NO_DISTANCES
        if not self._best:
            self._best = stream.array(self._vertices, np.int64), stream.zeros(self._vertices, np.uint32)
            stream.launch(relax.fill, self._vertices, self._best[0], INFINITY)
        self._round += 1
        stream.launch(
            relax.push_distances, threads, graph, frontier, distances, *self._best, self._round, out, INFINITY, _NO_FAR
        )
        values = stream.array(out.vertices.count, np.int64)
        stream.launch(relax.gather, values.count, self._best[0], out, values)
        return values
