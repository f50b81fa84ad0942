"""The near side of a remote device. A write sends what was appended, and a scan sends its table and gets rows."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..buckets import Bucket, Lineage, Values
from ..devices.interface import Device, Search
from ..jit import Int64s, UInt32s
from ..rowsets import RowSet
from .channel import SHELF, Channel, Handle
from .orders import Order
from .traversal import RemoteTraversal
from .workspace import RemoteWorkspace

MOST_SCANS = 16  # At once.
_MOST_UNSENT_BYTES = 1 << 20  # A scan waits for this much to be sent. The host scans the rest meanwhile.
_MOST_LISTS = 64


@dataclass(eq=False)
class _Sent:
    handle: Handle
    count: int = 0
    size: int = 0
    tiles: int = 0


class RemoteDevice:
    def __init__(self, name: str, channel: Channel, capacity: int, stand_in: Device, end: Callable[[], None]) -> None:
        """``stand_in`` reads the host's buckets. ``end`` stops the far side."""
        self.name, self.channel, self.threads = name, channel, 1
        self.capacity: int | None = capacity
        self._stand_in, self._end = stand_in, end
        self._loader, self._scanners = ThreadPoolExecutor(1, name), ThreadPoolExecutor(MOST_SCANS, name)
        self._sent: WeakKeyDictionary[Lineage, _Sent] = WeakKeyDictionary()
        self._kept: WeakKeyDictionary[Lineage, Handle] = WeakKeyDictionary()
        self._lists: dict[tuple[tuple[Handle, int], ...], Handle] = {}  # Of buckets that were scanned together.
        self._sending, self._keeping = threading.Lock(), threading.Lock()

    def load(self, buckets: Sequence[Bucket]) -> None:
        for bucket in buckets:  # If one fails, the next scan tries again and reports it.
            with contextlib.suppress(RuntimeError):  # It has been closed.
                self._loader.submit(self._updated, bucket)

    def await_loads(self) -> None:
        self._loader.submit(self.channel.send).result()

    def release(self, lineage: Lineage) -> None:
        self._sent.pop(lineage, None)
        self._kept.pop(lineage, None)
        self._lists.clear()

    def scan(self, buckets: Sequence[Bucket], search: Search, limit: int) -> list[Future[UInt32s]]:
        ready, late, room = list[Bucket](), list[Bucket](), _MOST_UNSENT_BYTES
        for bucket in buckets:
            unsent = self._unsent(bucket)
            (ready if unsent <= room else late).append(bucket)
            room -= unsent if unsent <= room else 0
        self.load(late)
        there = self._scanners.submit(self._on_copies, "scan", ready, search, limit)
        return [there, *(self._stand_in.scan(late, search, limit) if late else ())]

    def tally(self, buckets: Sequence[Bucket], members: RowSet, table_size: int, limit: int) -> list[Future[Int64s]]:
        if sum(map(self._unsent, buckets)) <= _MOST_UNSENT_BYTES:
            bits = np.packbits(members.flags(table_size))
            return [self._scanners.submit(self._on_copies, "tally", buckets, bits, limit)]
        self.load(buckets)
        return self._stand_in.tally(buckets, members, table_size, limit)

    def traverse(self, vertices: int) -> RemoteTraversal:
        return RemoteTraversal(self.channel, self._resident, vertices)

    def workspace(self) -> RemoteWorkspace:
        return RemoteWorkspace(self.channel, self._resident)

    def close(self) -> None:
        self._end()
        self._loader.shutdown(wait=False, cancel_futures=True)
        self._scanners.shutdown(wait=False)

    def _resident(self, lineage: Lineage, value: Any) -> Handle:
        with self._keeping:
            if not (handle := self._kept.get(lineage)):
                handle = self._kept[lineage] = self.channel.make("keep", value)
            return handle

    def _unsent(self, bucket: Bucket) -> int:
        return max(bucket.size - sent.size, 0) if (sent := self._sent.get(bucket.lineage)) else bucket.size

    def _updated(self, bucket: Bucket) -> Handle:
        sent = self._sent.get(bucket.lineage)
        if sent and sent.count >= bucket.count and sent.tiles >= bucket.signatures.tiles:
            return sent.handle
        with self._sending:
            known = self._sent.get(bucket.lineage)
            sent = known or _Sent(self.channel.handle())
            first, (data, offsets, rows) = min(sent.count, bucket.count), bucket.values
            added = Values(
                data[offsets[first] : bucket.size],
                offsets[first : bucket.count + 1] - offsets[first],
                rows[first : bucket.count],
            )
            if not known:
                weakref.finalize(bucket.lineage, self._lists.clear).atexit = False  # They would keep its copy.
            opening = [] if known else [Order(SHELF, "new_copy", kept=[sent.handle])]
            self.channel.send(*opening, Order(sent.handle, "append", (added, bucket.signatures.tiles > 0)))
            sent.count, sent.size = max(sent.count, bucket.count), max(sent.size, bucket.size)
            sent.tiles, self._sent[bucket.lineage] = max(sent.tiles, bucket.signatures.tiles), sent
        return sent.handle

    def _on_copies(self, method: str, buckets: Sequence[Bucket], *arguments: Any) -> Any:
        """A list of buckets is sent once, so that a scan's traffic does not grow with the data."""
        copies, orders = tuple((self._updated(bucket), bucket.count) for bucket in buckets), []
        if not (listed := self._lists.get(copies)):
            orders.append(Order(SHELF, "keep", (copies,), [listed := self.channel.handle()]))
        result = self.channel.send(*orders, Order(SHELF, method, (listed, *arguments)))
        if len(self._lists) >= _MOST_LISTS:
            self._lists.clear()
        self._lists[copies] = listed
        return result
