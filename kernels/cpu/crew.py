"""One kernel on all of a CPU device's cores at once. Its threads share the work by claiming pieces from a counter."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from ..atomics import fetch_add
from ..jit import Int64s, leaf

LARGE_ROUND = 1 << 15  # Edges. Fewer would not repay waking the helpers.
OWN_LIST = 4096  # What a thread gathers before it hands that in.
CLAIMED, FOUND = 0, 8  # Counters, each in a cache line of its own.


class Crew(NamedTuple):
    pool: Executor
    threads: int

    @property
    def large_round(self) -> int:
        """The fewest edges that a traversal should give it at a time."""
        return LARGE_ROUND if self.threads > 1 else 1 << 62

    def run(self, work: Callable[..., None], *arguments: Any, found: int = 0) -> int:
        """The work gets the counters first. Returns the one that began as ``found``.

        The caller works too, and waits for no helper that has not begun, so a busy device holds up no query.
        """
        counters = np.zeros(2 * FOUND, np.int64)
        counters[FOUND] = found
        helpers = [self.pool.submit(work, counters, *arguments) for _ in range(self.threads - 1)]
        try:
            work(counters, *arguments)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        return int(counters[FOUND])


@leaf
def claim(counters: Int64s, size: int, total: int) -> tuple[int, int]:
    """The next piece of ``range(total)``. It is empty when none is left."""
    first = min(fetch_add(counters, CLAIMED, size), total)
    return first, min(first + size, total)


@leaf
def hand_in(counters: Int64s, which: int, found: Any, count: int, shared: Any) -> None:
    """Add a thread's own finds to the list of all, whose length is one of the counters."""
    at = fetch_add(counters, which, count)
    for index in range(count):
        shared[at + index] = found[index]
