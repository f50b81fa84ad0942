"""Following a replica set's change stream on behalf of every cache.

``progress`` is a cluster time up to which every event has been applied. Events of one transaction share a
time and may come in several batches, so the newest time is held back until a later one, or an empty batch,
shows that it is whole. A stream is always reopened from ``progress``.
"""

import asyncio
import itertools
import logging
import time
from collections.abc import Callable
from typing import Any

from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError

from ...cache.rawbson.elements import fields
from ..mirror.mirror import Mirror, State
from ..upstream.cursor import RawCursor, raw_cursor
from ..upstream.deployment import Deployment, summary
from ..waiting import Backoff, Signal
from . import events
from .feed import GATHER_SECONDS

_BATCH_EVENTS = 2000
_INLINE_BATCH_BYTES = 16 * 1024  # A larger batch is parsed off the event loop.
_SILENCE_SECONDS = 10  # After which the link to mongod is taken to be dead.
# mongod reports progress past writes to other collections only when its wait for events ends.
_IDLE_WAIT_MS = 100
_URGENT_WAIT_MS = 2
_URGENT_SECONDS = 1
_MAX_REFUSALS = 4  # An event can be too large even so: its resume token spells out the _id.
_HISTORY_LOST = frozenset({136, 280, 286})

log = logging.getLogger(__name__)


class ChangeStream:
    def __init__(self, deployment: Deployment, on_progress: Callable[[], None]) -> None:
        self.mirrors: dict[str, list[Mirror]] = {}
        self.watched: frozenset[str] = frozenset()  # Those that the open stream covers.
        self.progress = 0
        self.newest = 0  # The latest time that the stream has mentioned.
        self.failure: Exception | None = None  # Why the stream is not open.
        self._deployment = deployment
        self._on_progress = on_progress
        self._hurry = Signal()
        self._urgent_until = 0.0
        self._refusals = 0  # Since progress was last made.
        self.processes: set[Any] = set()

    def hurry(self) -> None:
        """A read is waiting."""
        self._urgent_until = time.monotonic() + _URGENT_SECONDS
        self._hurry.send()

    async def cluster_time(self) -> int:
        """The time of the primary's latest write."""
        reply = fields(await self._deployment.command("admin", {"ping": 1}))
        if b"operationTime" not in reply:
            raise PyMongoError("the upstream is not a working member of a replica set")
        return reply[b"operationTime"].timestamp() or 0

    async def run(self) -> None:
        backoff = Backoff(first=0.05, longest=2)
        while True:
            if not self.mirrors:
                self.progress, self.watched, self.failure = 0, frozenset(), None
                await self._hurry.wait()
                continue
            try:
                await self._follow()
            except Exception as error:
                self._fail(error)
                await backoff.wait()

    def _fail(self, error: Exception) -> None:
        if self.failure is None:
            expected = isinstance(error, PyMongoError | TimeoutError)
            log.warning("The change stream broke: %s", summary(error), exc_info=None if expected else error)
        self.failure, self.watched = error, frozenset()
        if not isinstance(error, ConnectionFailure | TimeoutError):
            self._refusals += 1
        if isinstance(error, OperationFailure) and error.code in _HISTORY_LOST:
            self.failure = None
            self._start_over("the oplog no longer reaches back to where the change stream stopped")
        elif self._refusals >= _MAX_REFUSALS:
            self._start_over("the change stream cannot get past an event")
        self._on_progress()

    def _start_over(self, why: str) -> None:
        self.progress = self.newest = self._refusals = 0
        self.watched = frozenset()
        for mirror in itertools.chain(*self.mirrors.values()):
            if mirror.state is not State.SUSPENDED:
                mirror.reload(why)

    async def _follow(self) -> None:
        """Follow until the set of caches changes."""
        now = await self.cluster_time()
        primary = self._deployment.primary()
        if self.progress and primary and self._deployment.processes().get(primary) not in self.processes:
            # It may have been restored from a backup, or written to as a standalone. No event would say so.
            self._start_over("mongod restarted")
        self.progress = self.progress or now
        self.newest = max(self.newest, self.progress)
        names = frozenset(self.mirrors)
        stages = events.pipeline(names, self.progress)
        async with raw_cursor(self._deployment, "admin") as cursor:
            async with asyncio.timeout(_SILENCE_SECONDS):
                await cursor.run({"aggregate": 1, "pipeline": stages, "cursor": {"batchSize": 0}})
            self.watched, self.failure = names, None
            held: list[events.Event] = []
            while names == self.mirrors.keys():
                held = await self._round(cursor, held)

    async def _round(self, cursor: RawCursor, held: list[events.Event]) -> list[events.Event]:
        """Read a batch and apply the events whose time is whole. Returns the rest."""
        urgent = bool(held) or time.monotonic() < self._urgent_until
        async with asyncio.timeout(_SILENCE_SECONDS):
            batch = await cursor.more(batchSize=_BATCH_EVENTS, maxTimeMS=_URGENT_WAIT_MS if urgent else _IDLE_WAIT_MS)
        small = len(batch) <= _INLINE_BATCH_BYTES
        arrived = events.parse(batch) if small else await asyncio.to_thread(events.parse, batch)
        reached = events.token_time(cursor.state[b"postBatchResumeToken"])
        whole = reached - 1 if arrived else reached
        self.newest = max(self.newest, reached)
        self.processes = set(self._deployment.processes().values()) or self.processes

        held += [event for event in arrived if event.time > self.progress]
        if held and held[0].time <= whole:
            ready, held = [e for e in held if e.time <= whole], [e for e in held if e.time > whole]
            for name, changes in events.changes_by_namespace(ready).items():
                for mirror in list(self.mirrors.get(name, ())):
                    await mirror.apply(changes)
        if whole > self.progress:
            self.progress, self._refusals = whole, 0
        self._on_progress()
        if 0 < len(arrived) < _BATCH_EVENTS and time.monotonic() > self._urgent_until:
            await self._hurry.wait(GATHER_SECONDS)
        return held
