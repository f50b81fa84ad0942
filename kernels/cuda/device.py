"""One GPU as a device. One thread owns its context and does all its work, in order."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..buckets import Bucket, Lineage
from ..devices.interface import Search
from ..jit import Bytes, Flags, Int64s, UInt32s
from ..needles import Needles
from . import scan, tally
from .resident import Copy, ResidentBuckets
from .runtime import cuda
from .tasks import zero
from .traversal import CudaTraversal, Gpu
from .workspace import CudaWorkspace

_BLOCKS_PER_MULTIPROCESSOR = 8
_SHARE_OF_MEMORY = 0.85  # The rest is for results, and for buckets while they grow or split.


class CudaDevice:
    def __init__(self, ordinal: int, block_threads: int = 256) -> None:
        self.name = f"cuda:{ordinal}"
        self.threads = 1
        self._block_threads = block_threads
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=self.name)
        self._thread.submit(self._open, ordinal).result()

    def _open(self, ordinal: int) -> None:
        cuda.select_device(ordinal)
        multiprocessors = getattr(cuda.gpus[ordinal], "MULTIPROCESSOR_COUNT", 1)  # The simulator has none.
        self._max_blocks = multiprocessors * _BLOCKS_PER_MULTIPROCESSOR
        free = cuda.current_context().get_memory_info().free
        self.capacity: int | None = int(min(free * _SHARE_OF_MEMORY, 2**62))
        self._stream = cuda.stream()
        self._out = cuda.device_array(1, np.uint32)
        self.resident = ResidentBuckets()
        self.lent = Gpu(self._thread, self._grid, cuda.stream(), WeakKeyDictionary())

    def _grid(self, tasks: int) -> tuple[int, int, Any]:
        return min(self._max_blocks, -(-tasks // self._block_threads)), self._block_threads, self._stream

    def load(self, buckets: Sequence[Bucket]) -> None:
        for bucket in buckets:  # If one fails, the next scan tries again and reports it.
            self._thread.submit(self.resident.updated, bucket)

    def release(self, lineage: Lineage) -> None:
        self._thread.submit(self.resident.release, lineage)
        self._thread.submit(self.lent.blocks.pop, lineage, None)

    def scan(self, buckets: Sequence[Bucket], search: Search, limit: int) -> list[Future[UInt32s]]:
        return [self._thread.submit(self._scan, [b for b in buckets if b.count], search, limit)]

    def tally(self, buckets: Sequence[Bucket], members: Flags, limit: int) -> list[Future[Int64s]]:
        return [self._thread.submit(self._tally, buckets, np.packbits(members, bitorder="little"), limit)]

    def traverse(self, vertices: int) -> CudaTraversal:
        return CudaTraversal(self.lent, vertices)

    def workspace(self) -> CudaWorkspace:
        return CudaWorkspace(self.lent)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _scan(self, buckets: Sequence[Bucket], search: Search, limit: int) -> UInt32s:
        """Queue a kernel for each bucket and wait once. A bucket's transfer overlaps the kernels before it."""
        stream = self._stream
        room = min(limit + 1, sum(bucket.count for bucket in buckets))
        out = self._output(room)
        kernel, shared_bytes, arguments = self._launcher(search)
        for bucket in buckets:
            copy = self.resident.updated(bucket)
            copy.arrived.wait(stream)
            kernel[(*self._grid(bucket.count), shared_bytes)](*arguments(copy, bucket.count), out)
        found = min(room, int(self._fetch(out[:1])[0]))
        return self._fetch(out[1 : 1 + found]) if found else np.zeros(0, np.uint32)

    def _tally(self, buckets: Sequence[Bucket], members: Bytes, limit: int) -> Int64s:
        stream, room = self._stream, min(limit + 1, sum(bucket.count for bucket in buckets))
        if not room:
            return np.zeros((0, 3), np.int64)
        out, bits = self._output(3 * room), cuda.to_device(members, stream=stream)
        slots = cuda.device_array(4 * max(bucket.count for bucket in buckets), np.uint32, stream=stream)
        zero[self._grid(len(slots))](slots, len(slots))
        for number, bucket in enumerate(buckets):
            if bucket.count:
                copy, table = self.resident.updated(bucket), slots[: 4 * bucket.count]
                copy.arrived.wait(stream)
                data, offsets, rows, _ = copy.arrays
                tally.count_values[self._grid(bucket.count)](data, offsets, rows[: bucket.count], bits, table)
                tally.collect_counts[self._grid(2 * bucket.count)](table, number, out)
        found = min(room, int(self._fetch(out[:1])[0]))
        return (self._fetch(out[1 : 1 + 3 * found]) if found else np.zeros(0)).astype(np.int64).reshape(-1, 3)

    def _output(self, room: int) -> Any:
        """A counter at zero, and so much room after it."""
        if len(self._out) < 1 + room:
            self._out = cuda.device_array(1 + room, np.uint32)
        out = self._out[: 1 + room]
        out[:1].copy_to_device(np.zeros(1, np.uint32), stream=self._stream)
        return out

    def _launcher(self, search: Search) -> tuple[Any, int, Callable[[Copy, int], tuple[Any, ...]]]:
        """The kernel for a search, the shared memory that it needs, and its arguments for a copy's first values."""
        send = functools.partial(cuda.to_device, stream=self._stream)
        if isinstance(search, Needles):
            needles = (send(search.data), send(search.offsets), search.shortest, search.longest, search.ranged)
            return scan.scan_needles, 0, lambda copy, count: (*copy.arrays[:2], copy.arrays[2][:count], *needles)
        table, classes = search.dfa
        cells = np.concatenate([classes, table.ravel()], dtype=np.uint16)
        dfa = (send(cells), table.shape[1])
        probes = send(search.grams if len(search.grams) else np.zeros(1, np.int64))

        def arguments(copy: Copy, count: int) -> tuple[Any, ...]:
            data, offsets, rows, signatures = copy.arrays
            tiles = copy.tiles if len(search.grams) else 0
            return (data.view(np.int64), offsets, rows[:count]), (signatures, copy.width, tiles, probes), *dfa

        if len(cells) <= scan.MAX_SHARED_CELLS:
            return scan.scan_shared, cells.nbytes, arguments
        return scan.scan_global, 0, arguments

    def _fetch(self, array: Any) -> UInt32s:
        host: UInt32s = array.copy_to_host(stream=self._stream)
        self._stream.synchronize()
        return host
