"""A CPU device's share of a traversal. It reads the host's blocks in place."""

from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from ..graph.blocks import Block, Pull, Push
from ..graph.levels import has_bit
from ..jit import Flags, Floats, Int64s, UInt32s, kernel, signed, unsigned


class _Updates(NamedTuple):
    future: Future[tuple[UInt32s, Floats]]

    def wait(self) -> None:
        self.future.result()

    def fetch(self) -> tuple[UInt32s, Floats]:
        return self.future.result()


class CpuTraversal:
    def __init__(self, threads: Executor, vertices: int) -> None:
        self._threads = threads
        self._best = np.full(vertices, np.inf)  # What it has reported of each vertex.
        self._listed = np.zeros(vertices, np.bool_)
        self._last: _Updates | None = None

    def start(self, block: Block, resident: bool, job: Push | Pull) -> _Updates:
        if self._last:  # Blocks share the arrays above.
            self._last.wait()
        self._last = _Updates(self._threads.submit(self._run, block, job))
        return self._last

    def _run(self, block: Block, job: Push | Pull) -> tuple[UInt32s, Floats]:
        first, none = block.sources.start, np.zeros(0)
        if isinstance(job, Pull):
            return _pull(block.offsets, block.targets, first, job.seen, job.skipped, self._best), none
        distances = none if job.distances is None else job.distances
        arrays = (block.offsets, block.targets, block.weights)
        found = _push(*arrays, first, job.frontier, distances, self._best, self._listed, len(block.destinations))
        return found, self._best[found] if len(distances) else none


@kernel
def _push(
    offsets: UInt32s,
    targets: UInt32s,
    weights: Floats,
    first: int,
    frontier: UInt32s,
    distances: Floats,
    best: Floats,
    listed: Flags,
    room: int,
) -> UInt32s:
    out, found = np.empty(room, np.uint32), 0
    for index in range(len(frontier)):
        source = signed(frontier[index]) - first
        for slot in range(signed(offsets[source]), signed(offsets[source + 1])):
            target = targets[unsigned(slot)]
            reach = distances[index] + weights[unsigned(slot)] if len(distances) else 0.0
            if reach < best[target]:
                best[target] = reach
                if not listed[target]:
                    listed[target], out[found] = True, target
                    found += 1
    for index in range(found):
        listed[out[index]] = False
    return out[:found]


@kernel
def _pull(offsets: UInt32s, targets: UInt32s, first: int, seen: Int64s, skipped: Int64s, best: Floats) -> UInt32s:
    out, found = np.empty(len(offsets) - 1, np.uint32), 0
    for source in range(len(offsets) - 1):
        if offsets[source] < offsets[source + 1] and not has_bit(skipped, first + source) and best[first + source] > 0:
            for slot in range(signed(offsets[source]), signed(offsets[source + 1])):
                if has_bit(seen, targets[unsigned(slot)]):
                    best[first + source], out[found] = 0.0, first + source
                    found += 1
                    break
    return out[:found]
