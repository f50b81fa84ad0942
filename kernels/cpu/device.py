"""CPU cores as a device. They read the host's buckets in place."""

import contextlib
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from functools import partial
from typing import cast

import numpy as np

from ..buckets import Bucket, BucketList, Lineage
from ..devices.interface import Search, is_filtered
from ..jit import Flags, Int64s, UInt32s
from ..needles import Needles
from ..regex.program import Program
from ..rowsets import RowSet
from .crew import Crew
from .dfa import by_byte
from .lookup import scan_equal, scan_range
from .sharing import Passes, SharedScan
from .signed_scan import scan_signed
from .tally import tally
from .traversal import CpuTraversal
from .workspace import CpuWorkspace

# Threads take slices from a queue. Small slices end evenly, and each costs a turn at the GIL.
_SMALLEST_SLICE = 512 * 1024
_LARGEST_SLICE = 8 << 20
_SLICES_PER_THREAD = 8
_TURN_SECONDS = 0.003  # Then a scan goes to the back of the queue, so that a heavy one starves no other.
_SIGNED_SAVING = 128  # About how much less a scan reads with the n-gram filter.
_SIGNED_PER_SLICE = 64  # Buckets.
_JOB_COST, _BYTE_COST = 50, 0.001  # In microseconds, for a scan that reads every byte.


class CpuDevice:
    def __init__(self, name: str, threads: int) -> None:
        self.name = name
        self.capacity: int | None = None
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix=name)
        self._passes = Passes()
        self.crew = Crew(self._pool, threads)

    def load(self, buckets: Sequence[Bucket]) -> None:
        pass

    def release(self, lineage: Lineage) -> None:
        pass

    def scan(self, buckets: Sequence[Bucket], search: Search, limit: int) -> list[Future[UInt32s]]:
        job = _Job(self._pool, self._passes, buckets, self.threads, search, limit)
        small = bytes_read(buckets, search) <= _SMALLEST_SLICE  # Then waking a thread would take longer than the scan.
        parts = [Future[UInt32s]() for _ in range(1 if small else min(self.threads, job.slices_left))]
        for part in parts:
            if small:
                job.take_turn(part, [])
            else:
                self._pool.submit(job.take_turn, part, [])
        return parts

    def scan_within(
        self, buckets: Sequence[Bucket], search: Search, limit: int, microseconds: float
    ) -> tuple[UInt32s, float] | None:
        """The same on the calling thread, with the time that is left by its estimates. None if that is too little."""
        if is_filtered(search):
            scanned, rows, left = _scan_signed(buckets, search, by_byte(search.dfa), microseconds)
            return (rows, left) if all(scanned.tolist()) else None
        left = microseconds - _JOB_COST - bytes_read(buckets, search) * _BYTE_COST
        if left <= 0:
            return None
        part = Future[UInt32s]()
        _Job(self._pool, Passes(), buckets, 1, search, limit).take_turn(part, [], is_whole=True)
        return part.result(), left

    def tally(self, buckets: Sequence[Bucket], members: RowSet, table_size: int, limit: int) -> list[Future[Int64s]]:
        flags = members.flags(table_size)

        def count(number: int, bucket: Bucket) -> Int64s:
            counts = tally(bucket.values, bucket.prints, bucket.count, flags, limit)
            return np.column_stack([np.full(len(counts), number), counts])

        if sum(bucket.size for bucket in buckets) > _SMALLEST_SLICE:
            return [self._pool.submit(count, *numbered) for numbered in enumerate(buckets)]
        part = Future[Int64s]()
        part.set_result(np.concatenate([np.zeros((0, 3), np.int64), *itertools.starmap(count, enumerate(buckets))]))
        return [part]

    def traverse(self, vertices: int) -> CpuTraversal:
        return CpuTraversal(self._pool, vertices)

    def workspace(self) -> CpuWorkspace:
        return CpuWorkspace(self.crew)

    def close(self) -> None:
        self._pool.shutdown()


def bytes_read(buckets: Sequence[Bucket], search: Search) -> int:
    """About how many a CPU's scan reads."""
    listed = BucketList.of(buckets)
    if isinstance(search, Needles):
        return listed.size if search.ranged else listed.print_bytes
    signed = listed.signed_size if is_filtered(search) else 0
    return listed.size - signed + signed // _SIGNED_SAVING


class _Job:
    def __init__(
        self,
        pool: ThreadPoolExecutor,
        passes: Passes,
        buckets: Sequence[Bucket],
        threads: int,
        search: Search,
        limit: int,
    ) -> None:
        self._pool = pool
        self._passes = passes
        self._search = search
        self._shared = None if isinstance(search, Needles) else SharedScan(search, limit)
        self._limit = limit
        self._found = 0  # Threads may lose each other's additions, which only delays stopping.
        size = sum(bucket.size for bucket in buckets)
        self._slice_bytes = min(max(size // (threads * _SLICES_PER_THREAD), _SMALLEST_SLICE), _LARGEST_SLICE)
        self._slices: deque[Callable[[], UInt32s]] = deque()
        has_grams = is_filtered(search)
        signed: list[Bucket] = []
        for bucket in buckets:
            if has_grams and bucket.signatures.tiles:
                signed.append(bucket)
            elif isinstance(search, Needles) and not search.ranged:
                self._slices.append(partial(self._look_up, bucket, 0, bucket.count))
            else:
                self._add_slices(bucket)
        step = min(len(signed) // threads + 1, _SIGNED_PER_SLICE)
        self._slices += [partial(self._scan_signed, signed[at : at + step]) for at in range(0, len(signed), step)]

    @property
    def slices_left(self) -> int:
        return len(self._slices) + (len(self._shared.slices) if self._shared else 0)

    def _add_slices(self, bucket: Bucket) -> None:
        step = bucket.count // (bucket.size // self._slice_bytes + 1) + 1
        for first in range(0, bucket.count, step):
            if self._shared:
                self._shared.add(bucket, first, min(first + step, bucket.count))
            else:
                self._slices.append(partial(self._look_up, bucket, first, min(first + step, bucket.count)))

    def take_turn(self, part: Future[UInt32s], found: list[UInt32s], is_whole: bool = False) -> None:
        """Scan slices until there are none, and then give ``part`` its result. Cancelling it stops this."""
        with contextlib.suppress(InvalidStateError):
            try:
                deadline = time.monotonic() + _TURN_SECONDS
                while self._found <= self._limit and not part.cancelled() and self._scan_a_slice(found):
                    if not is_whole and time.monotonic() > deadline:
                        self._pool.submit(self.take_turn, part, found)
                        return
                if self._shared:
                    self._passes.leave(self._shared)
                part.set_result(np.concatenate([np.zeros(0, np.uint32), *found]))
            except Exception as error:
                part.set_exception(error)

    def _scan_a_slice(self, found: list[UInt32s]) -> bool:
        try:
            scan = self._slices.popleft()
        except IndexError:
            parts = self._passes.advance(self._shared) if self._shared else []
        else:
            parts = [scan()]
        found += filter(len, parts)
        self._found += sum(map(len, parts))
        return bool(parts)

    def _look_up(self, bucket: Bucket, first: int, last: int) -> UInt32s:
        search = cast(Needles, self._search)
        if search.ranged:
            return scan_range(*bucket.values, first, last, search.data, search.offsets, self._limit)
        return scan_equal(*bucket.values, bucket.prints, first, last, search.data, search.offsets, self._limit)

    def _scan_signed(self, buckets: list[Bucket]) -> UInt32s:
        table = cast(SharedScan, self._shared).pattern.table
        scanned, rows, _ = _scan_signed(buckets, cast(Program, self._search), table, math.inf)
        for bucket in itertools.compress(buckets, ~scanned):
            self._add_slices(bucket)
        return rows


def _scan_signed(
    buckets: Sequence[Bucket], program: Program, table: UInt32s, microseconds: float
) -> tuple[Flags, UInt32s, float]:
    return scan_signed(BucketList.of(buckets).addresses, program.grams, table, program.windows, float(microseconds))
