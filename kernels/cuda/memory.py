"""A GPU's memory, in a pool.

Dropping an array only puts its block on a list, so any thread may do that. Whoever queues work on an array keeps it
until that work is done, so a block on the list can be used again at once. The pool's own thread gives blocks back to
the driver, because that waits for the whole GPU.
"""

import atexit
import bisect
import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..devices.interface import DeviceError
from .driver import api, call

_SMALLEST_BLOCK = 512
_SMALL_BLOCK = 1 << 20
_SIZES_PER_DOUBLING = 32
_RESERVED_SHARE, _MOST_RESERVED = 1 / 20, 1 << 30
_IDLE_SECONDS = 10  # Then a block is given back, unless it is among the few that are kept.
_KEPT_SHARE = 1 / 64
_TIDY_SECONDS = 1

_tidying = threading.Lock()
atexit.register(_tidying.acquire, timeout=5)  # A thread that is inside the driver as Python ends can abort the process.


class GpuArray:
    __slots__ = ("address", "count", "dtype", "owner")

    def __init__(self, address: int, count: int, dtype: np.dtype[Any], owner: object = None) -> None:
        self.address, self.count, self.dtype, self.owner = address, count, dtype, owner

    @property
    def nbytes(self) -> int:
        return self.count * self.dtype.itemsize

    def part(self, start: int, stop: int | None = None) -> "GpuArray":
        count = (self.count if stop is None else min(int(stop), self.count)) - int(start)
        return GpuArray(self.address + int(start) * self.dtype.itemsize, count, self.dtype, self.owner)


def empty(dtype: DTypeLike) -> GpuArray:
    return GpuArray(0, 0, np.dtype(dtype))


class _Block(NamedTuple):
    size: int
    address: int
    since: float = 0


class _Lease:
    def __init__(self, block: _Block, returned: deque[_Block]) -> None:
        self._block, self._returned = block, returned

    def __del__(self) -> None:
        self._returned.append(self._block)


class Pool:
    """It holds a reserve that only searches may use, so neither caches nor other programs can leave them none."""

    def __init__(self, enter: Callable[[], None]) -> None:
        """``enter`` makes the GPU the calling thread's current one."""
        enter()
        self.free_at_start = int(call(api.cuMemGetInfo))
        self.is_closing = False
        self.chores = deque[Callable[[], object]]()  # Other things to give back, for the pool's thread.
        self._enter, self._lock = enter, threading.Lock()
        self._idle, self._returned, self._blocks = list[_Block](), deque[_Block](), 0
        self._reserve: _Block | None = None
        self._restore_reserve()
        threading.Thread(target=self._tidy, name="gpu-memory", daemon=True).start()

    def array(self, count: int, dtype: DTypeLike, for_search: bool = False) -> GpuArray:
        """Its content is undefined. Raises MemoryError."""
        dtype, count = np.dtype(dtype), int(count)
        size = count * dtype.itemsize
        step = max((1 << size.bit_length()) // (2 * _SIZES_PER_DOUBLING), _SMALLEST_BLOCK)
        size = max(-(-size // step), 1) * step
        block = self._reused(size) or self._new(size, for_search)
        return GpuArray(block.address, count, dtype, _Lease(block, self._returned))

    def _reused(self, size: int) -> _Block | None:
        with self._lock:
            self._gather()
            at, most = bisect.bisect(self._idle, (size,)), size * (4 if size < _SMALL_BLOCK else 1.125)
            return self._idle.pop(at) if at < len(self._idle) and self._idle[at].size <= most else None

    def _gather(self) -> None:
        while self._returned:
            bisect.insort(self._idle, self._returned.popleft()._replace(since=time.monotonic()))

    def _new(self, size: int, for_search: bool) -> _Block:
        self._enter()
        for is_last_try in (False, True):
            try:
                if not for_search:
                    self._restore_reserve()
                return self._allocate(size)
            except MemoryError:
                if not is_last_try:
                    self._give_back(idle_seconds=0, kept_bytes=0)
                elif not (for_search and self._drop_reserve()):
                    raise
        return self._allocate(size)

    def _allocate(self, size: int) -> _Block:
        block = _Block(size, int(call(api.cuMemAlloc, size)))
        with self._lock:
            self._blocks += 1
        return block

    def _free(self, block: _Block) -> None:
        with self._lock:
            self._blocks -= 1
        api.cuMemFree(block.address)  # If the GPU has failed, its user will hear of that.

    def _restore_reserve(self) -> None:
        if not (self._reserve or self.is_closing):
            block = self._allocate(int(min(self.free_at_start * _RESERVED_SHARE, _MOST_RESERVED)) + 1)
            with self._lock:
                surplus, self._reserve = self._reserve, block
            if surplus:
                self._free(surplus)

    def _drop_reserve(self) -> bool:
        with self._lock:
            block, self._reserve = self._reserve, None
        if block:
            self._free(block)
        return bool(block)

    def _give_back(self, idle_seconds: float, kept_bytes: float) -> None:
        with self._lock:
            self._gather()
            blocks, self._idle, surplus = self._idle, [], list[_Block]()
            for block in blocks:
                kept_bytes -= block.size
                is_kept = kept_bytes >= 0 or time.monotonic() - block.since < idle_seconds
                (self._idle if is_kept else surplus).append(block)
        for block in surplus:
            self._free(block)

    def _tidy(self) -> None:
        while self._blocks or self.chores or not self.is_closing:
            time.sleep(_TIDY_SECONDS)
            with _tidying, contextlib.suppress(MemoryError, DeviceError):
                self._enter()
                while self.chores:
                    self.chores.popleft()()
                if self.is_closing:
                    self._drop_reserve()
                    self._give_back(idle_seconds=0, kept_bytes=0)
                else:
                    self._give_back(_IDLE_SECONDS, self.free_at_start * _KEPT_SHARE)
                    self._restore_reserve()
