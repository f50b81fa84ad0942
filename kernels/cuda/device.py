"""One GPU as a device. One thread runs its searches and another its loads. An analysis runs on its caller's."""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ..buckets import Bucket, Lineage
from ..devices.interface import Accelerator, Marks, Search, blaming
from ..graph.blocks import WholeGraph
from ..jit import Floats, Int64s, UInt32s
from ..rowsets import RowSet
from .memory import GpuArray
from .resident import ResidentBuckets
from .rowsets import GpuMarks, Sets
from .searching import Searcher
from .streams import Context, Stream, Streams
from .traversal import CudaTraversal
from .walks import CudaDistances, CudaHops
from .workspace import CudaWorkspace

_SHARE_OF_MEMORY = 0.85  # For caches. The rest is for queries, and for buckets while they grow or split.

_Result = TypeVar("_Result")


class CudaDevice(Accelerator):
    def __init__(self, ordinal: int) -> None:
        self.name, self.threads = f"cuda:{ordinal}", 1
        context = Context(ordinal)
        self.capacity: int | None = int(context.pool.free_at_start * _SHARE_OF_MEMORY)
        self.buckets, self.streams = ResidentBuckets(context), Streams(context)
        self._searches, self._loads = (ThreadPoolExecutor(1, self.name) for _ in range(2))
        self._stream = Stream(context, for_search=True)
        self._searcher = Searcher(self._stream, self.buckets)
        self._sent: WeakKeyDictionary[RowSet, GpuArray] = WeakKeyDictionary()

    @property
    def _sets(self) -> Sets:
        """Not kept, since a cycle would hold the GPU's memory after it is closed."""
        return Sets(self._stream, self._run, self._sent)

    def load(self, buckets: Sequence[Bucket]) -> None:
        for bucket in buckets:  # If one fails, the next scan tries again and reports it.
            self._on_loader(self.buckets.updated, bucket)

    def release(self, lineage: Lineage) -> None:
        self._on_loader(self.buckets.copies.pop, lineage, None)
        self.streams.resident.pop(lineage, None)

    def _on_loader(self, work: Callable[..., object], *arguments: object) -> None:
        with contextlib.suppress(RuntimeError):  # It has been closed.
            self._loads.submit(work, *arguments)

    def _run(self, work: Callable[..., _Result], *arguments: Any) -> _Result:
        with blaming(self):
            return self._searches.submit(work, *arguments).result()

    def scan(self, buckets: Sequence[Bucket], search: Search, limit: int) -> list[Future[UInt32s]]:
        return [self._searches.submit(self._searcher.listed, buckets, search, limit)]

    def select(self, buckets: Sequence[Bucket], search: Search, limit: int, table_size: int) -> Future[UInt32s | Marks]:
        def select() -> UInt32s | Marks:
            found = self._searcher.marked(buckets, search, limit, table_size)
            return GpuMarks(self._sets, *found, table_size) if isinstance(found, tuple) else found

        return self._searches.submit(select)

    def tally(self, buckets: Sequence[Bucket], members: RowSet, table_size: int, limit: int) -> list[Future[Int64s]]:
        def tally() -> Int64s:
            return self._searcher.tally(buckets, self._sets.bits_of(members, table_size), limit)

        return [self._searches.submit(tally)]

    def traverse(self, vertices: int) -> CudaTraversal:
        return CudaTraversal(self.streams, vertices)

    def hops(self, graph: WholeGraph, seen: Int64s, frontier: UInt32s, goal: int) -> CudaHops:
        return CudaHops(self.streams, graph, seen, frontier, goal)

    def distances(self, graph: WholeGraph, known: Floats, waiting: UInt32s, delta: float) -> CudaDistances:
        return CudaDistances(self.streams, graph, known, waiting, delta)

    def workspace(self) -> CudaWorkspace:
        return CudaWorkspace(self.streams)

    def close(self) -> None:
        """Searches that have begun run on. Its memory goes back to the driver as their arrays are dropped."""
        self._loads.shutdown(wait=False, cancel_futures=True)
        self._searches.shutdown(wait=False)
        self.buckets.copies.clear()
        self.streams.resident.clear()
        self.streams.context.pool.is_closing = True
