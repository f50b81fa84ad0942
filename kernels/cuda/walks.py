"""Whole searches on a GPU that holds the whole graph. A round is one launch, and brings back only its counters."""

import numpy as np

from ..devices.interface import Level
from ..graph.blocks import WholeGraph
from ..jit import Floats, Int64s, UInt32s
from . import relax
from .frontiers import INFINITY, NO_DISTANCES, NO_NUMBERS, Frontier, bits_of, counts_in, graph_of, threads_for
from .streams import Streams
from .warps import BLOCK_THREADS

_MOST_WORK = 8  # Under one threshold, in multiples of the least that is worth a step.


class CudaHops:
    def __init__(self, streams: Streams, graph: WholeGraph, seen: Int64s, frontier: UInt32s, goal: int) -> None:
        self._streams, self._vertices, self._goal = streams, graph.vertices, goal
        self._stream = stream = streams.lent_to(self)
        self._graph = graph_of(streams, stream, graph.block, patch=graph.patch)
        self._reached, self._seen = stream.sent(seen.view(np.uint32)), stream.array(2 * len(seen), np.uint32)
        sizes = stream.zeros(2, np.int64)
        self._frontier, self._spare_size = Frontier.with_room(stream, graph.vertices, sizes.part(0, 1)), sizes.part(1)
        self._found, self._total = self._frontier.vertices.part(len(frontier)), 0
        arguments = (self._graph, stream.given(frontier), NO_DISTANCES, self._frontier, NO_DISTANCES)
        stream.launch(relax.enqueue, len(frontier), *arguments)
        self.level = self._counted()

    def advance(self, backward: WholeGraph | None) -> None:
        stream, frontier = self._stream, self._frontier
        following = frontier.after(self.level.vertices, self._spare_size)
        stream.clear(following.size)
        if backward:
            graph = graph_of(self._streams, stream, backward.block, patch=backward.patch)
            stream.copy(self._seen, self._reached)
            arguments = (graph, (0, self._vertices), self._seen, NO_NUMBERS, self._reached, self._graph, following)
            stream.launch(relax.pull_hops, self._vertices, *arguments)
        else:
            stream.launch(
                relax.push_hops, threads_for(self.level.edges), self._graph, frontier, self._reached, following
            )
        self._frontier, self._spare_size = following, frontier.size
        self.level = self._counted()
        self._total += self.level.vertices

    def found(self) -> UInt32s:
        return self._stream.fetch(self._found.part(0, self._total))[0]

    def _counted(self) -> Level:
        size, word = self._stream.fetch(self._frontier.size, self._reached.part(self._goal // 32, self._goal // 32 + 1))
        return Level(*counts_in(size[0]), bool(int(word[0]) >> self._goal % 32 & 1))


class CudaDistances:
    """Delta-stepping with a near and a far pile. Delta grows until a step has enough work to fill the GPU."""

    def __init__(self, streams: Streams, graph: WholeGraph, known: Floats, waiting: UInt32s, delta: float) -> None:
        self._stream = stream = streams.lent_to(self)
        self._graph, vertices = graph_of(streams, stream, graph.block, patch=graph.patch), graph.vertices
        self._best, self._marks = stream.sent(known.view(np.int64)), stream.zeros(vertices, np.uint32)
        self._counters = stream.zeros(4, np.int64)  # The far pile's two, and the size of each near one.
        self._near = [Frontier.with_room(stream, vertices, self._counters.part(at, at + 1)) for at in (2, 3)]
        self._far = [stream.array(vertices, np.uint32) for _ in range(2)]
        self._is_far = stream.array(vertices // 32 + 1, np.uint32)
        stream.send(self._far[0], waiting)
        self._waiting, self._least, self._threshold = len(waiting), float(known[waiting].min(initial=np.inf)), -1
        self._delta, self._round, self._work, self._near_count, self._near_edges = delta, 0, 0, 0, 0

    def advance(self) -> bool:
        stream, self._round = self._stream, self._round + 1
        frontier, following = self._near[self._round % 2], self._near[1 - self._round % 2]
        stream.clear(following.size)
        if self._near_count:
            state = (self._best, self._marks, self._round, following, self._threshold, self._far_pile())
            stream.launch(
                relax.push_distances, threads_for(self._near_edges), self._graph, frontier, NO_DISTANCES, *state
            )
        else:
            self._step(following)
        (counters,) = stream.fetch(self._counters)
        self._waiting, self._least = int(counters[relax.FAR_COUNT]), float(counters.view(np.float64)[relax.FAR_LEAST])
        self._near_count, self._near_edges = counts_in(counters[3 - self._round % 2])
        self._work += self._near_edges
        return bool(self._near_count or self._waiting)

    def result(self) -> Floats:
        return self._stream.fetch(self._best)[0].view(np.float64)

    def _step(self, following: Frontier) -> None:
        stream, waiting = self._stream, self._far[0].part(0, self._waiting)
        enough = max(self._waiting, stream.context.most_blocks * BLOCK_THREADS)
        if self._round > 1 and not enough <= self._work <= _MOST_WORK * enough:
            self._delta = min(2 * self._delta, 1e300) if self._work < enough else max(self._delta / 2, 1e-300)
        passed, self._threshold, self._work = self._threshold, bits_of(self._least + self._delta), 0
        self._far.reverse()
        stream.clear(self._is_far)
        stream.send(self._counters, np.array([0, INFINITY]))
        state = (self._best, (passed, self._threshold), following, self._far_pile())
        stream.launch(relax.draw_near, waiting.count, self._graph, waiting, *state)

    def _far_pile(self) -> tuple[object, ...]:
        return self._far[0], self._is_far, self._counters
