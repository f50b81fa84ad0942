"""One kernel on all of a CPU device's cores at once. Its threads share the work by claiming pieces from a counter."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..atomics import fetch_add
from ..jit import Int64s, leaf
from .jobs import Jobs

LARGE_ROUND = 1 << 15  # Edges. Fewer would not repay waking the helpers.
OWN_LIST = 4096  # What a thread gathers before it hands that in.
_NO_BOUND = 1 << 62
CLAIMED, FOUND = 0, 8  # Counters, each in a cache line of its own.


class Crew:
    """The caller works too, and all callers together get one helper fewer than the device has threads.

    So one query has every core, many run side by side with one each, and a scan always finds a thread.
    """

    def __init__(self, pool: Executor, threads: int) -> None:
        self.pool, self.threads = pool, threads
        self._free = threading.Semaphore(threads - 1)

    @property
    def large_round(self) -> int:
        """The fewest edges that a traversal should give it at a time."""
        return LARGE_ROUND if self.threads > 1 else _NO_BOUND

    def run(self, work: Callable[..., None], *arguments: Any, found: int = 0, most_threads: int = _NO_BOUND) -> int:
        """The work gets the counters first. Returns the one that began as ``found``."""
        counters = new_counters()
        counters[FOUND] = found
        self.together(lambda: work(counters, *arguments), most_threads)
        return int(counters[FOUND])

    def together(self, work: Callable[[], None], most_threads: int = _NO_BOUND) -> None:
        """It waits for no helper that has not begun, so a busy device holds up no query."""
        hired = 0
        try:
            with Jobs[None](self.pool) as helpers:
                while hired + 1 < most_threads and self._free.acquire(blocking=False):
                    hired += 1
                    helpers.add(work)
                work()
        finally:
            if hired:
                self._free.release(hired)


def new_counters() -> Int64s:
    return np.zeros(2 * FOUND, np.int64)


@leaf
def claim(counters: Int64s, size: int, total: int) -> tuple[int, int]:
    """The next piece of ``range(total)``. It is empty when none is left."""
    first = min(fetch_add(counters, CLAIMED, size), total)
    return first, min(first + size, total)


@leaf
def hand_in(counters: Int64s, which: int, found: Any, count: int, shared: Any) -> None:
    """Add a thread's own finds to the list of all, whose length is one of the counters. It counts past its end."""
    at = fetch_add(counters, which, count)
    for index in range(min(count, len(shared) - at)):
        shared[at + index] = found[index]
