"""The host's side of a GPU's scans and counts. A warm one allocates nothing, and waits at most twice."""

from collections.abc import Sequence

import numpy as np

from ..buckets import Bucket
from ..devices.interface import Search, is_filtered
from ..jit import Int64s, UInt32s
from ..needles import Needles
from . import scan, tally
from .memory import GpuArray, empty
from .resident import FINEST, TO_TILES, Directory, ResidentBuckets
from .streams import Stream
from .warps import BLOCK_THREADS, LANES

FEW_ROWS = 4096  # More than these stay on the GPU, if the caller can use them there.
_FIRST_FETCHED = 255  # Of a list, along with its length.
_FIRST_ROOM = 1 << 16
_TASKS_PER_WARP = 4


class Searcher:
    """For one thread."""

    def __init__(self, stream: Stream, resident: ResidentBuckets) -> None:
        self._stream, self._resident = stream, resident
        self._out = stream.array(1 + _FIRST_ROOM, np.uint32)

    def listed(self, buckets: Sequence[Bucket], search: Search, limit: int) -> UInt32s:
        """If more match than ever before, the scan is run again with room for them."""
        while True:
            count, first = self._scan(buckets, search, self._out, empty(np.uint32), limit)
            if (wanted := min(count, limit + 1)) < self._out.count:
                return rest_of(self._stream, self._out, first, min(count, self._out.count - 1))
            self._out = self._stream.array(1 + wanted + wanted // 4, np.uint32)

    def marked(
        self, buckets: Sequence[Bucket], search: Search, limit: int, table_size: int
    ) -> UInt32s | tuple[GpuArray, int]:
        """A few rows. Or a bit for each of many, and how many values matched."""
        marks, out = self._stream.zeros(words_for(table_size), np.uint32), self._out.part(0, 1 + FEW_ROWS)
        count, first = self._scan(buckets, search, out, marks, limit)
        return rest_of(self._stream, out, first, count) if count < out.count else (marks, count)

    def tally(self, buckets: Sequence[Bucket], members: GpuArray, limit: int) -> Int64s:
        stream, directory = self._stream, self._resident.directory(buckets, self._stream)
        room = min(limit + 1, directory.values)
        slots, claimed = stream.zeros(4 << room.bit_length(), np.int64), stream.array(1 + room, np.uint32)
        out, (listing, threads) = stream.array(1 + 3 * room, np.uint32), self._tasks(directory)
        stream.clear(claimed.part(0, 1))
        stream.launch(tally.count_values, threads, listing, members, slots, claimed)
        stream.launch(tally.collect_counts, room, slots, claimed, out)
        count, first = start_of(stream, out)
        return rest_of(stream, out, first, 3 * count).astype(np.int64).reshape(-1, 3)

    def _scan(
        self, buckets: Sequence[Bucket], search: Search, out: GpuArray, marks: GpuArray, limit: int
    ) -> tuple[int, UInt32s]:
        stream, sink = self._stream, (out, marks, limit)
        listing, threads = self._tasks(
            self._resident.directory(buckets, stream), TO_TILES if is_filtered(search) else FINEST
        )
        stream.clear(out.part(0, 1))
        if isinstance(search, Needles):
            needles = (stream.given(search.data), stream.given(search.offsets), *search[2:])
            stream.launch(scan.scan_needles, threads, listing, needles, sink)
        else:
            table, classes = search.dfa
            cells = stream.given(np.concatenate([classes, table.ravel()], dtype=np.uint16))
            arguments = (listing, stream.given(search.grams), cells, table.shape[1], sink)
            if cells.count <= scan.MAX_SHARED_CELLS:
                stream.launch(scan.scan_shared, threads, *arguments, shared_bytes=cells.nbytes)
            else:
                stream.launch(scan.scan_global, threads, *arguments)
        return start_of(stream, out)

    def _tasks(self, directory: Directory, most_halvings: int = FINEST) -> tuple[tuple[GpuArray, GpuArray, int], int]:
        """Small enough that every warp gets several. With the threads that they could use."""
        wanted = _TASKS_PER_WARP * self._stream.context.most_blocks * BLOCK_THREADS // LANES
        halvings = min((wanted // max(directory.groups, 1)).bit_length(), most_halvings)
        self._stream.keep(directory)
        return (directory.firsts, directory.entries, halvings), LANES * directory.groups << halvings


def words_for(table_size: int) -> int:
    return -(-table_size // 32)


def start_of(stream: Stream, out: GpuArray) -> tuple[int, UInt32s]:
    """A list's counter, and the few numbers that follow it."""
    (start,) = stream.fetch(out.part(0, 1 + _FIRST_FETCHED))
    return int(start[0]), start[1:]


def rest_of(stream: Stream, out: GpuArray, first: UInt32s, count: int) -> UInt32s:
    """So many numbers of the list that ``start_of`` has begun."""
    if count <= len(first):
        return first[:count]
    return np.concatenate([first, *stream.fetch(out.part(1 + len(first), 1 + count))])
