"""CPU cores as a device. They read the host's buckets in place."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ..buckets import Bucket
from ..devices.interface import Search
from ..jit import UInt32s
from ..needles import Needles
from .dfa import by_byte
from .scan import scan_needles, scan_regex

# Threads take slices from a queue. Small slices end evenly, and each costs a turn at the GIL.
_SMALLEST_SLICE = 512 * 1024
_SLICES_PER_THREAD = 16


class CpuDevice:
    def __init__(self, name: str, threads: int) -> None:
        self.name = name
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix=name)

    def load(self, buckets: Sequence[Bucket]) -> None:
        pass

    def scan(self, buckets: Sequence[Bucket], search: Search, limit: int) -> list[Future[UInt32s]]:
        size = sum(bucket.size for bucket in buckets)
        job = _Job(buckets, max(_SMALLEST_SLICE, size // (self._threads * _SLICES_PER_THREAD)), search, limit)
        if size > _SMALLEST_SLICE:
            return [self._pool.submit(job.drain) for _ in range(min(self._threads, len(job.slices)))]
        done: Future[UInt32s] = Future()  # Waking a thread would take longer than this scan.
        done.set_result(job.drain())
        return [done]

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


class _Job:
    def __init__(self, buckets: Sequence[Bucket], slice_bytes: int, search: Search, limit: int) -> None:
        self.slices: deque[tuple[Bucket, int, int]] = deque()
        for bucket in buckets:
            step = bucket.count // (bucket.size // slice_bytes + 1) + 1
            self.slices += [(bucket, at, min(at + step, bucket.count)) for at in range(0, bucket.count, step)]
        self._search = search
        self._table = np.zeros(0, np.uint32) if isinstance(search, Needles) else by_byte(search.dfa)
        self._limit = limit
        self._found = 0  # Threads may lose each other's additions, which only delays stopping.

    def drain(self) -> UInt32s:
        parts = [np.zeros(0, np.uint32)]
        search, limit = self._search, self._limit
        while self._found <= limit:
            try:
                bucket, first, last = self.slices.popleft()
            except IndexError:
                break
            if isinstance(search, Needles):
                rows = scan_needles(bucket.values, first, last, search, limit)
            else:
                rows = scan_regex(bucket.values, first, last, bucket.histogram, self._table, search.windows, limit)
            parts.append(rows)
            self._found += len(rows)
        return np.concatenate(parts)
