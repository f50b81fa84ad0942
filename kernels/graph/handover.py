"""The rest of a search, on the one device that holds the whole graph. The host only decides what each round does."""

import functools
from collections.abc import Callable

import numpy as np

from ..devices.interface import Accelerator, blaming
from ..jit import Floats, Int64s, UInt32s
from .bfs import should_pull
from .blocks import WholeGraph
from .rounds import Progress


class Handover:
    """Its methods raise DeviceFailed or MemoryError."""

    def __init__(self, device: Accelerator, forward: WholeGraph, backward: Callable[[], WholeGraph | None]) -> None:
        """``backward`` gives the edges in reverse, if the device has those too."""
        self._device, self._forward, self._backward = device, forward, functools.cache(backward)

    def levels(self, seen: Int64s, frontier: UInt32s, progress: Progress, check: Callable[[], None]) -> list[UInt32s]:
        levels_left, vertices_left, goal, unseen, unexplored = progress
        with blaming(self._device):
            hops = self._device.hops(self._forward, seen, frontier, goal)
        level, ends = hops.level, [0]
        while level.vertices and not level.has_goal and len(ends) <= levels_left and ends[-1] < vertices_left:
            check()
            pulls = should_pull(self._forward.vertices, unseen - ends[-1], unexplored, level.edges)
            backward = self._backward() if pulls else None
            with blaming(self._device):
                hops.advance(backward)
            level = hops.level
            unexplored = max(unexplored - level.edges, 0)
            ends.append(ends[-1] + level.vertices)
        with blaming(self._device):
            return np.split(hops.found(), ends[1:-1])

    def distances(self, known: Floats, waiting: UInt32s, delta: float, check: Callable[[], None]) -> Floats:
        with blaming(self._device):
            search = self._device.distances(self._forward, known, waiting, delta)
        while True:
            check()
            with blaming(self._device):
                if not search.advance():
                    return search.result()
