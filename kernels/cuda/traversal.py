"""A GPU's share of a traversal. Kernels queue on one stream, and blocks and updates travel on another."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..buckets import Lineage
from ..graph.blocks import Block, Pull, Push
from ..jit import Floats, UInt32s
from . import relax
from .runtime import cuda

_WARP = 32


class Gpu(NamedTuple):
    """What a device lends to its traversals."""

    thread: Executor  # The one that owns the context.
    grid: Callable[[int], tuple[int, int, Any]]  # For so many tasks: blocks, threads and the kernels' stream.
    copying: Any  # A stream.
    blocks: WeakKeyDictionary[Lineage, list[Any]]  # The arrays of those that are resident.


class _Updates(NamedTuple):
    gpu: Gpu
    done: Any  # An event.
    out: Any
    values: Any  # Or None.
    inputs: list[Any]  # Kept from being freed while the kernel runs.
    give_back: Callable[[], None]

    def wait(self) -> None:
        self.gpu.thread.submit(self.done.synchronize).result()

    def fetch(self) -> tuple[UInt32s, Floats]:
        return self.gpu.thread.submit(self._fetch).result()

    def _fetch(self) -> tuple[UInt32s, Floats]:
        """It waits only for its own kernel. The next one is already queued, and runs during the copies."""
        stream = self.gpu.copying
        self.done.wait(stream)
        counted = self.out[:1].copy_to_host(stream=stream)
        stream.synchronize()
        count, vertices, values = int(counted[0]), np.zeros(0, np.uint32), np.zeros(0)
        if count:
            vertices = self.out[1 : 1 + count].copy_to_host(stream=stream)
            values = values if self.values is None else self.values[:count].copy_to_host(stream=stream)
            stream.synchronize()
        self.give_back()
        return vertices, values


class CudaTraversal:
    def __init__(self, gpu: Gpu, vertices: int) -> None:
        self._gpu = gpu
        self._vertices = vertices
        self._launches = 0
        self._job: tuple[Push | Pull | None, list[Any]] = None, []  # The last, and its arrays on the GPU.
        self._spare: list[tuple[Any, Any]] = []  # Room for updates.
        gpu.thread.submit(self._open).result()

    def start(self, block: Block, resident: bool, job: Push | Pull) -> _Updates:
        return self._gpu.thread.submit(self._start, block, resident, job).result()

    def _open(self) -> None:
        self._best, self._marks = (cuda.device_array(self._vertices, kind) for kind in (np.float64, np.uint32))
        relax.reset[self._gpu.grid(self._vertices)](self._best, self._marks, math.inf)

    def _sent(self, *arrays: NDArray[Any] | None) -> list[Any]:
        return [cuda.to_device(one, stream=self._gpu.copying) for one in arrays if one is not None and len(one)]

    def _start(self, block: Block, resident: bool, job: Push | Pull) -> _Updates:
        gpu = self._gpu
        arrays = gpu.blocks.get(block.lineage) or self._sent(block.offsets, block.targets, block.weights)
        if resident:
            gpu.blocks[block.lineage] = arrays
        if self._job[0] is not job:
            self._job = job, self._sent(job[0], job[1])
        room = (
            self._spare.pop()
            if self._spare
            else (cuda.device_array(self._vertices + 1, np.uint32), cuda.device_array(self._vertices, np.float64))
        )
        (out, values), given, stream = room, self._job[1], gpu.grid(1)[2]
        out[:1].copy_to_device(np.zeros(1, np.uint32), stream=gpu.copying)
        arrived, done = cuda.event(), cuda.event()
        arrived.record(gpu.copying)
        arrived.wait(stream)
        edges = (arrays[0], arrays[1], block.sources.start)
        lanes = min(1 << (len(block.targets) // len(block.sources)).bit_length(), _WARP)
        self._launches += 1
        if isinstance(job, Pull):
            relax.pull_hops[gpu.grid(len(block.sources))](edges, *given, self._marks, out)
        elif job.distances is None:
            relax.push_hops[gpu.grid(lanes * len(job.frontier))](edges, *given, lanes, self._marks, out)
        else:
            state = (self._best, self._marks, self._launches, out)
            relax.push_distances[gpu.grid(lanes * len(job.frontier))](edges, arrays[2], *given, lanes, *state)
            relax.gather[gpu.grid(len(block.destinations))](self._best, out, values)
        done.record(stream)
        weighted = isinstance(job, Push) and job.distances is not None
        return _Updates(gpu, done, out, values if weighted else None, arrays + given, lambda: self._spare.append(room))
