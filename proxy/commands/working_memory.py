"""The memory that running queries and open cursors hold, over all clients.

Together they may take half of what the caches leave of ``--max-memory``, so no query can stop a cache from growing.
A query waits until there is room for what it expects to need, and fails if it then outgrows the room that is left.
"""

import asyncio
import contextlib
import threading
import traceback
from collections.abc import AsyncIterator

from ...kernels.memory import Budget, OverBudget
from .. import machine
from ..waiting import Signal

_LEAST_LIMIT = 16 << 20
_SMALL_BYTES = 1 << 20  # A query that needs no more never waits or fails.
_TRIM_SECONDS = 1


class WorkingMemory:
    def __init__(self, budget: Budget) -> None:
        self.used = 0
        self._budget = budget
        self._running = 0
        self._lock = threading.Lock()
        self._freed = Signal()
        self._trimming: asyncio.TimerHandle | None = None

    @property
    def free(self) -> int:
        return max(max((self._budget.limit - self._budget.used) // 2, _LEAST_LIMIT) - self.used, 0)

    def add(self, nbytes: int) -> None:
        """Count what is held anyway. On the event loop."""
        with self._lock:
            self.used += nbytes
        if nbytes < -_SMALL_BYTES and not self._trimming:
            self._trimming = asyncio.get_running_loop().call_later(_TRIM_SECONDS, self._trim)
        self._freed.send()

    @contextlib.asynccontextmanager
    async def share(self, expected: int, patience: float | None = None) -> AsyncIterator["Share"]:
        """A query that expects more than there is runs alone. Raises OverBudget when its ``patience`` ends."""
        if is_large := expected > _SMALL_BYTES:
            await self._wait_for_room(expected, patience)
        share = Share(self)
        self._running += is_large
        self.add(expected)
        try:
            yield share
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # They hold the arrays, until a full collection.
            raise
        finally:
            self._running -= is_large
            with self._lock:
                share.is_open = False
            self.add(-expected - share.grown)

    def grow(self, share: "Share", nbytes: int) -> None:
        with self._lock:
            if nbytes > share.grown and share.is_open:
                if nbytes > _SMALL_BYTES and nbytes - share.grown > self.free:
                    raise OverBudget
                self.used, share.grown = self.used + nbytes - share.grown, nbytes

    async def _wait_for_room(self, expected: int, patience: float | None) -> None:
        try:
            async with asyncio.timeout(patience):
                while self._running and expected > self.free:
                    await self._freed.wait()
        except TimeoutError:
            raise OverBudget from None

    def _trim(self) -> None:
        self._trimming = None
        threading.Thread(target=machine.return_memory, name="trim", daemon=True).start()


class Share:
    def __init__(self, memory: WorkingMemory) -> None:
        self._memory = memory
        self.grown = 0
        self.is_open = True

    def grow_to(self, nbytes: int) -> None:
        """Beyond what was expected, from any thread. Raises OverBudget."""
        self._memory.grow(self, nbytes)
