"""The large rounds of a traversal, run on the devices that hold a graph's blocks.

A device works through its blocks one destination after another, and the updates from each travel while it computes
the next. The host, which has the distances and runs the small rounds, merges them.
"""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from ..addresses import uint32s_at
from ..devices.interface import Accelerator, Device, Traversal, Updates, blaming
from ..jit import Floats, Int64s, UInt32s, kernel, leaf, unsigned
from .adjacency import SLOTS, TARGETS, slots_of, span, weight_at
from .blocks import Block, Pull, Push, WholeGraph, stale
from .handover import Handover
from .levels import has_bit

LARGE_FRONTIER = 200_000  # Edges. A CPU follows this many in about the time that it runs a DFA over a mebibyte.

Found = tuple[UInt32s, Floats]


class Part(NamedTuple):
    """The blocks of one range of sources."""

    device: Device
    blocks: list[Block]
    resident: bool  # If not, they stream through the device in each round.


class Split(NamedTuple):
    parts: list[Part]
    version: int  # Of the graph, when it was cut.
    whole: WholeGraph | None = None  # As it is now, if one GPU holds it and can take over a search.


class SpreadRounds:
    def __init__(
        self,
        forward: Int64s,
        backward: Int64s,
        vertices: int,
        split_of: Callable[[bool], Split],
        threads: Executor,
        overlap: bool = True,
        overhead: float = 1,
    ) -> None:
        """``split_of`` gives the forward layers' blocks, or for True the backward ones'.

        With no ``overlap``, rounds are bulk-synchronous: all computing, and then all sending. ``overhead`` is that
        of the devices.
        """
        self.large_frontier = int(LARGE_FRONTIER * overhead)
        self._forward, self._backward, self._vertices = forward, backward, vertices
        self._split_of = split_of
        self._threads = threads
        self._overlap = overlap
        self._traversals: dict[Device, Traversal] = {}

    def restart(self) -> None:
        self._traversals.clear()

    def finisher(self) -> Handover | None:
        forward = self._split_of(False)
        device = forward.parts[0].device

        def backward() -> WholeGraph | None:
            split = self._split_of(True)
            return split.whole if split.parts[0].device is device else None

        return Handover(device, forward.whole, backward) if forward.whole and isinstance(device, Accelerator) else None

    def push(self, frontier: UInt32s, distances: Floats | None) -> Found:
        """Raises DeviceFailed or MemoryError, as does ``pull``."""
        split = self._split_of(False)
        on_host = stale(self._forward, frontier, split.version)

        def share(sources: range) -> Push | None:
            chosen = ~on_host & (frontier >= sources.start) & (frontier < sources.stop)
            return Push(frontier[chosen], None if distances is None else distances[chosen]) if chosen.any() else None

        given = np.zeros(0) if distances is None else distances[on_host]
        return self._round(split, share, lambda: _push_live(self._forward, frontier[on_host], given))

    def pull(self, seen: Int64s) -> UInt32s:
        split = self._split_of(True)
        on_host = stale(self._backward, np.arange(64 * len(seen), dtype=np.uint32), split.version)
        job = Pull(seen, seen | np.packbits(on_host, bitorder="little").view(np.int64))
        changed = np.flatnonzero(on_host).astype(np.uint32)
        return self._round(split, lambda _: job, lambda: (_pull_live(self._backward, changed, seen), np.zeros(0)))[0]

    def _round(
        self, split: Split, job_for: Callable[[range], Push | Pull | None], on_host: Callable[[], Found]
    ) -> Found:
        work: dict[Device, list[tuple[Block, bool, Push | Pull]]] = {}
        for device, blocks, resident in split.parts:
            if job := job_for(blocks[0].sources):
                work.setdefault(device, []).extend((block, resident, job) for block in blocks if len(block.targets))
        running = [self._threads.submit(self._run_on, device, steps) for device, steps in work.items()]
        found = [on_host(), *(one for future in running for one in future.result())]
        return np.concatenate([vertices for vertices, _ in found]), np.concatenate([values for _, values in found])

    def _run_on(self, device: Device, steps: Sequence[tuple[Block, bool, Push | Pull]]) -> list[Found]:
        with blaming(device):
            if device not in self._traversals:
                self._traversals[device] = device.traverse(self._vertices)
            found, unsent = [], deque[Updates]()
            for block, resident, job in steps:
                unsent.append(self._traversals[device].start(block, resident, job))
                if len(unsent) > 1 and (self._overlap or not resident):
                    found.append(unsent.popleft().fetch())
            for updates in () if self._overlap else unsent:
                updates.wait()
            return found + [updates.fetch() for updates in unsent]


@kernel
def _push_live(layers: Int64s, frontier: UInt32s, distances: Floats) -> Found:
    size = slots_of(layers, frontier, 0, len(frontier))
    found, values = np.empty(size, np.uint32), np.empty(size if len(distances) else 0)
    count = 0
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        for index in range(len(frontier)):
            start, end = span(layers, layer, frontier[index])
            for slot in range(start, end):
                found[count] = targets[slot]
                if len(distances):
                    values[count] = distances[index] + weight_at(layers, layer, slot)
                count += 1
    return found, values


@leaf
def _has_seen_predecessor(backward: Int64s, vertex: int, seen: Int64s) -> bool:
    for layer in range(len(backward)):
        targets = uint32s_at(backward[layer, TARGETS], backward[layer, SLOTS])
        start, end = span(backward, layer, vertex)
        for slot in range(start, end):
            if has_bit(seen, targets[unsigned(slot)]):
                return True
    return False


@kernel
def _pull_live(backward: Int64s, vertices: UInt32s, seen: Int64s) -> UInt32s:
    count = 0
    for vertex in vertices:
        if not has_bit(seen, vertex) and _has_seen_predecessor(backward, vertex, seen):
            vertices[count] = vertex
            count += 1
    return vertices[:count]
