"""Passes that concurrent scans share. The thread that takes a slice also takes it for the others that want it.

Only scans that wait on memory gain, so only those join. A slow one would hold up the rest.
"""

import threading
import time
from collections import OrderedDict
from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from ..buckets import Bucket, Values
from ..jit import UInt32s
from ..regex.compiler import compile_pattern
from ..regex.program import Program
from .dfa import by_byte
from .scan import MOST_TOGETHER, Pattern, scan_regex, scan_together

QUICK_BYTES_PER_SECOND = 4e9  # Above what a DFA reaches, and below memory's speed.


class Slice(NamedTuple):
    bucket: Bucket
    first: int
    last: int


class SharedScan:
    """The slices that one scan must read whole."""

    def __init__(self, program: Program, limit: int) -> None:
        self.pattern = Pattern(by_byte(program.dfa), program.windows, limit)
        self.slices: OrderedDict[tuple[int, int, int], Slice] = OrderedDict()
        self.is_quick = False  # Going by its last slice.
        self.lent = 0  # Slices that are being read for it by other scans' threads.
        self.received: list[UInt32s] = []

    def add(self, bucket: Bucket, first: int, last: int) -> None:
        self.slices[id(bucket), first, last] = Slice(bucket, first, last)


class Passes:
    """Those of one device. Safe from any thread."""

    def __init__(self) -> None:
        self._scans: WeakSet[SharedScan] = WeakSet()
        self._returned = threading.Condition(threading.Lock())

    def advance(self, scan: SharedScan) -> list[UInt32s]:
        """Rows from one or more of its slices. The list is empty once all have been read."""
        with self._returned:
            while not (scan.slices or scan.received) and scan.lent:
                self._returned.wait()
            if scan.received or not scan.slices:
                received, scan.received = scan.received, []
                return received
            self._scans.add(scan)
            key, piece = scan.slices.popitem(last=False)
            others = [other for other in self._scans if scan.is_quick and other.is_quick and key in other.slices]
            del others[MOST_TOGETHER - 1 :]
            for other in others:
                del other.slices[key]
                other.lent += 1
        found: list[UInt32s] = []
        try:
            found = _read(piece, [scan, *others])
        finally:
            if others:
                self._give_back(key, piece, others, found[1:])
        return found[:1]

    def leave(self, scan: SharedScan) -> None:
        with self._returned:
            self._scans.discard(scan)

    def _give_back(
        self, key: tuple[int, int, int], piece: Slice, others: list[SharedScan], found: list[UInt32s]
    ) -> None:
        """With nothing ``found`` the pass has failed, and each must read the slice for itself."""
        with self._returned:
            for index, other in enumerate(others):
                other.lent -= 1
                if found:
                    other.received.append(found[index])
                else:
                    other.slices[key] = piece
            self._returned.notify_all()


def warm_up() -> None:
    """Compile the shared pass, which no lone scan reaches."""
    bucket, (program,) = (
        Bucket.empty().appended(Values.pack([b"a"]), np.arange(1), 0),
        compile_pattern("a", "").programs,
    )
    _read(Slice(bucket, 0, 1), [SharedScan(program, 1), SharedScan(program, 1)])


def _read(piece: Slice, scans: list[SharedScan]) -> list[UInt32s]:
    (bucket, first, last), started = piece, time.thread_time()
    place, patterns = (bucket.values, first, last, bucket.histogram), [scan.pattern for scan in scans]
    if len(scans) == 1:
        found = [scan_regex(*place, *patterns[0])]
    else:
        found = scan_together(*place, tuple((patterns * MOST_TOGETHER)[:MOST_TOGETHER]), len(patterns))
    size = int(bucket.values.offsets[last]) - int(bucket.values.offsets[first])
    is_quick = size * len(scans) >= (time.thread_time() - started) * QUICK_BYTES_PER_SECOND
    for scan in scans:
        scan.is_quick = is_quick
    return found
