"""A GPU's copies of buckets, brought up to date by sending only what was appended, and the directories that list them.

A kernel finds all the buckets of a scan in one directory, so a scan is one launch however many there are. The values
are numbered in *groups*, and a warp's *task* is a group or an equal part of one.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..buckets import Bucket, BucketList, Lineage
from ..jit import Int64s, signed, unsigned
from .memory import GpuArray, empty
from .runtime import device_function
from .streams import Context, Stream
from .warps import LANES, last_at_most

DATA, OFFSETS, ROWS, SIGNATURES, COUNT, WIDTH, TILES, COLUMNS = range(8)
GROUP_VALUES = 64 * LANES
FINEST = 5  # A task is a group halved so many times at most.
TO_TILES = 2  # Or so many, to have a whole line of the n-gram filter.

Listing = tuple[Int64s, Int64s, int]  # For a kernel: each bucket's first group, its entry, and the halvings.


class Copy(NamedTuple):
    arrays: tuple[GpuArray, ...]  # Data, offsets, rows and signatures.
    used: tuple[int, ...] = (0, 0, 0, 0)  # How many elements of each have been sent.
    width: int = 0  # Of the signatures.
    tiles: int = 0

    def covers(self, bucket: Bucket) -> bool:
        return bucket.count <= self.used[ROWS] and bucket.signatures.tiles <= self.tiles


_NO_COPY = Copy((empty(np.uint8), empty(np.uint32), empty(np.uint32), empty(np.int64)))


class Directory(NamedTuple):
    firsts: GpuArray
    entries: GpuArray
    groups: int
    values: int
    copies: list[Copy]


class ResidentBuckets:
    """Safe from any thread. Transfers have a stream of their own, and a copy is listed only when it has arrived."""

    def __init__(self, context: Context) -> None:
        self.copies: WeakKeyDictionary[Lineage, Copy] = WeakKeyDictionary()
        self._stream, self._sending = Stream(context), threading.Lock()
        self._directories: WeakKeyDictionary[BucketList, Directory] = WeakKeyDictionary()

    def directory(self, buckets: Sequence[Bucket], stream: Stream) -> Directory:
        """Always on the same stream. A BucketList keeps its own."""
        if isinstance(buckets, BucketList) and (known := self._directories.get(buckets)):
            return known
        copies, firsts, entries = [self.updated(bucket) for bucket in buckets], [0], []
        for bucket, copy in zip(buckets, copies, strict=True):
            firsts.append(firsts[-1] + -(-bucket.count // GROUP_VALUES))
            entries += [*(array.address for array in copy.arrays), bucket.count, copy.width, copy.tiles]
        table, values = stream.sent(np.array(firsts + entries, np.int64)), sum(bucket.count for bucket in buckets)
        made = Directory(table.part(0, len(firsts)), table.part(len(firsts)), firsts[-1], values, copies)
        if isinstance(buckets, BucketList):
            self._directories[buckets] = made
        return made

    def updated(self, bucket: Bucket) -> Copy:
        """The copy of ``bucket``, or of a longer one of its lineage."""
        if (copy := self.copies.get(bucket.lineage, _NO_COPY)).covers(bucket):
            return copy
        with self._sending:
            if not (copy := self.copies.get(bucket.lineage, _NO_COPY)).covers(bucket):
                try:
                    copy = self._extended(copy, bucket)
                finally:
                    self._stream.wait()
                self.copies[bucket.lineage] = copy
            return copy

    def _extended(self, copy: Copy, bucket: Bucket) -> Copy:
        """Scans may be reading the old copy, so only what lies past its end is written."""
        signatures, (arrays, used, width, tiles) = bucket.signatures, copy
        hosts: list[NDArray[Any]] = [*bucket.values]
        ends = (bucket.size, bucket.count + 1, bucket.count)
        parts = [
            self._appended(array, start, host[start:end], host.size)
            for array, start, host, end in zip(arrays, used, hosts, ends, strict=False)
        ]
        last = arrays[SIGNATURES], used[SIGNATURES]
        if signatures.tiles > tiles:
            if signatures.width != width:  # They were made afresh.
                last, tiles = (_NO_COPY.arrays[SIGNATURES], 0), 0
            last = self._appended(*last, signatures.by_tile(tiles), signatures.words.size)
            width, tiles = signatures.width, signatures.tiles
        arrays, used = zip(*parts, last, strict=True)
        return Copy(arrays, used, width, tiles)

    def _appended(self, array: GpuArray, used: int, added: NDArray[Any], room: int) -> tuple[GpuArray, int]:
        if len(added) and array.count < room:
            array, old = self._stream.array(room, array.dtype), array
            self._stream.copy(array, old.part(0, used))
        self._stream.send(array.part(used), added)
        return array, used + len(added)


@device_function
def tasks_in(listing: Listing) -> int:
    firsts, _, halvings = listing
    return signed(firsts[unsigned(len(firsts) - 1)]) << halvings


@device_function
def task_of(listing: Listing, task: int) -> tuple[int, int, int]:
    """The number of its bucket, and the range of its values there, which may be empty."""
    firsts, entries, halvings = listing
    bucket, size = last_at_most(firsts, 0, len(firsts) - 1, task >> halvings), GROUP_VALUES >> halvings
    first = (task - (firsts[unsigned(bucket)] << halvings)) * size
    return bucket, first, min(first + size, entries[unsigned(COLUMNS * bucket + COUNT)])


@device_function
def field(listing: Listing, bucket: int, column: int) -> int:
    return signed(listing[1][unsigned(COLUMNS * bucket + column)])
