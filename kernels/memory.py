"""Allocation of long-lived arrays, and the budget that it is charged to."""

import contextlib
import functools
import mmap
import os
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

_Scalar = TypeVar("_Scalar", bound=np.generic)

# From this size an array gets its own mapping. malloc would keep the pages of replaced buckets for itself,
# and the process would stay at its peak size.
_OWN_MAPPING_BYTES = 128 * 1024

_this_thread = threading.local()


class OverBudget(MemoryError):
    """An allocation would have passed the budget, and was not made."""


class NoRoomToSpill(Exception):
    pass


class Budget:
    """Counts an array until it is really freed, so copies in the making and in old snapshots count too."""

    def __init__(self, limit: int, spill_dir: Path | None = None) -> None:
        """With a ``spill_dir``, large *bulk* arrays are files there, and do not count."""
        self.limit, self.spill_dir = limit, spill_dir
        self._used = 0
        self._freed: deque[int] = deque()  # Finalizers can run while the lock is held, so they only queue.
        self._lock = threading.Lock()

    def govern_this_thread(self) -> None:
        """Charge what this thread allocates from now on."""
        _this_thread.budget = self

    @property
    def used(self) -> int:
        return self.charge(0)

    def charge(self, size: int) -> int:
        with self._lock:
            while self._freed:
                self._used -= self._freed.popleft()
            if self._used + size > self.limit:
                raise OverBudget
            self._used += size
            return self._used

    def refund(self, size: int) -> None:
        self._freed.append(size)


def same_budget() -> Callable[[], None]:
    """An initializer for threads that work for this one."""
    return functools.partial(setattr, _this_thread, "budget", getattr(_this_thread, "budget", None))


def is_scarce() -> bool:
    """Whether this thread's budget is half spent."""
    budget: Budget | None = getattr(_this_thread, "budget", None)
    return budget is not None and budget.used > budget.limit / 2


def has_plenty(size: int) -> bool:
    """Whether so much is a small part of what this thread's budget has left."""
    budget: Budget | None = getattr(_this_thread, "budget", None)
    return budget is None or 4 * size < budget.limit - budget.used


def allocate(count: int, dtype: type[_Scalar], bulk: bool = False) -> NDArray[_Scalar]:
    """Return zeros whose memory goes back to the system with the array. Raises OverBudget or NoRoomToSpill."""
    size, budget = count * np.dtype(dtype).itemsize, getattr(_this_thread, "budget", None)
    if bulk and budget and budget.spill_dir and size >= _OWN_MAPPING_BYTES:
        return np.frombuffer(_file_pages(budget.spill_dir, size), dtype)
    if size < _OWN_MAPPING_BYTES:
        array = np.zeros(count, dtype)
    else:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)  # Takes no memory until written.
        with contextlib.suppress(AttributeError, OSError):  # Huge pages are a Linux option.
            pages.madvise(mmap.MADV_HUGEPAGE)
        array = np.frombuffer(pages, dtype)
    charge_for(array)
    return array


def charge_for(array: NDArray[_Scalar], bulk: bool = False) -> None:
    """Count it for as long as it lives. Raises OverBudget."""
    if (budget := getattr(_this_thread, "budget", None)) and not (bulk and budget.spill_dir):
        budget.charge(array.nbytes)
        weakref.finalize(array, budget.refund, array.nbytes).atexit = False


def _file_pages(folder: Path, size: int) -> mmap.mmap:
    """The file has no name, so it goes with its array or the process."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            os.posix_fallocate(file.fileno(), 0, size)  # Or a full disk would end the process at some later write.
            return mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise NoRoomToSpill(f"--spill-dir cannot take another {size:,} bytes: {error.strerror}") from error


def resized(array: NDArray[_Scalar], used: int, count: int, bulk: bool = False) -> NDArray[_Scalar]:
    """Return a new array of ``count`` elements that starts with the first ``used`` of ``array``."""
    copy = allocate(count, array.dtype.type, bulk)
    copy[:used] = array[:used]
    return copy


def charged(array: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Return a copy that counts against the budget."""
    return resized(array, len(array), len(array))


def reaching(array: NDArray[_Scalar], indices: NDArray[np.uint32]) -> NDArray[_Scalar]:
    """Return the array if it has all these indices, and else a longer copy with some to spare."""
    needed = int(indices.max(initial=0)) + 1
    return array if needed <= len(array) else resized(array, len(array), needed + needed // 16)
