"""Following a change stream on behalf of every cache of a replica set, or of one of its databases.

``progress`` is a cluster time up to which every event has been applied. Events of one transaction share a
time and may come in several batches, so the newest time is held back until a later one, or an empty batch,
shows that it is whole. A stream is always reopened from ``progress``.

mongod is asked for events only while it is known to have writes past ``progress``, so an idle stream costs nothing.

Heavy writes to any collection can outrun mongod's reading of its own oplog. A stream that has fallen behind therefore
catches up in *laps*. Each is a sampled stream, which ends at the time at which it was opened.
"""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable
from typing import Any

from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError

from ..mirror.mirror import Mirror, State
from ..upstream.cursor import RawCursor, raw_cursor
from ..upstream.deployment import Deployment, is_forbidden, is_refused_login, summary
from ..waiting import Backoff, Signal, here_if
from ..wire.errors import Code
from . import events
from .feed import GATHER_SECONDS
from .heartbeats import Heartbeat

_BATCH_EVENTS = 2000
_INLINE_BATCH_BYTES = 16 * 1024  # A larger batch is parsed off the event loop.
_SILENCE_SECONDS = 10  # After which the link to mongod is taken to be dead.
_BEHIND_SECONDS = 3  # After which it catches up in laps.
_LATE_SECONDS = 1  # Of cluster time, which counts only whole ones.
# mongod reports progress past writes to other collections only when its wait for events ends.
_LONGEST_WAIT_MS = 100
_URGENT_WAIT_MS = 2  # It doubles for as long as that brings no progress.
_KEEP_ALIVE_SECONDS = 30
_MAX_REFUSALS = 4  # An event can be too large even so: its resume token spells out the _id.

log = logging.getLogger(__name__)


class ChangeStream:
    def __init__(
        self, deployment: Deployment, database: str | None, on_progress: Callable[["ChangeStream"], None]
    ) -> None:
        """With no ``database``, it follows all."""
        self.database = database
        self.mirrors: dict[str, list[Mirror]] = {}
        self.watched: frozenset[str] = frozenset()  # Those that the open stream covers.
        self._joined: frozenset[str] = frozenset()  # Those that the next lap covers. It includes ``watched``.
        self.progress = 0
        self.newest = 0  # The latest time that the stream has mentioned.
        self.failure: Exception | None = None  # Why the stream is not open.
        self._deployment = deployment
        self._on_progress = on_progress
        self._woken, self._hurried = Signal(), Signal()
        self._is_urgent = False
        self._urgent_wait_ms = _URGENT_WAIT_MS
        self._wanted = 0  # The latest write that is known of.
        self._heartbeats: deque[Heartbeat] = deque(maxlen=64)  # Those that it has not caught up with.
        self.fresh_at = 0.0  # When the last that it has caught up with was sent.
        self._refusals = 0  # Since progress was last made.
        self._batch_events = _BATCH_EVENTS
        self.processes: set[Any] = set()  # The members that ran while it followed the replica set.

    def hurry(self) -> None:
        """A read is waiting."""
        self._is_urgent = True
        self._woken.send()
        self._hurried.send()

    def expect(self, when: int) -> None:
        """There has been a write at this time."""
        if when > self._wanted:
            self._wanted = when
            self._woken.send()

    def note(self, heartbeat: Heartbeat) -> None:
        self._heartbeats.append(heartbeat)
        self._is_urgent |= heartbeat.process not in self.processes
        self._wanted = max(self._wanted, heartbeat.latest.time)
        self._woken.send()
        self._report()

    def _report(self) -> None:
        while self._heartbeats and self._heartbeats[0].latest.time <= self.progress and self.watched:
            if (heartbeat := self._heartbeats.popleft()).process in self.processes:
                self.fresh_at = max(self.fresh_at, heartbeat.sent)
        self._on_progress(self)

    async def run(self) -> None:
        backoff = Backoff(first=0.05, longest=2)
        while True:
            if not self.mirrors:
                self.progress, self.watched, self.failure = 0, frozenset(), None
                await self._woken.wait()
                continue
            try:
                await self._follow()
            except Exception as error:
                self._fail(error)
                await backoff.wait()

    def _fail(self, error: Exception) -> None:
        if isinstance(error, OperationFailure) and error.code == Code.BSONObjectTooLarge and self._batch_events > 1:
            # mongod fills a batch with no thought for the resume token that follows it, which spells out an _id.
            self._batch_events, self.watched = max(self._batch_events // 64, 1), frozenset()
            return
        if self.failure is None and not (self.database is None and is_forbidden(error)):
            expected = isinstance(error, PyMongoError | TimeoutError)
            log.warning("The change stream broke: %s", summary(error), exc_info=None if expected else error)
        self.failure, self.watched = error, frozenset()
        if isinstance(error, TimeoutError):  # Perhaps the oplog's entries are huge.
            self._batch_events = max(self._batch_events // 8, 1)
        if not (isinstance(error, ConnectionFailure | TimeoutError) or is_refused_login(error)):
            self._refusals += 1
        if isinstance(error, OperationFailure) and error.code in events.HISTORY_LOST:
            self.failure = None
            self._start_over("the oplog no longer reaches back to where the change stream stopped")
        elif self._refusals >= _MAX_REFUSALS:
            self._start_over("the change stream cannot get past an event")
        self._on_progress(self)

    def _start_over(self, why: str) -> None:
        """Saved state is checked against the history by itself, so it may spare a load."""
        self.progress = self.newest = self._wanted = self._refusals = 0
        self._heartbeats.clear()
        self.watched = frozenset()
        for mirror in itertools.chain(*self.mirrors.values()):
            if mirror.state is not State.SUSPENDED:
                mirror.reload(why, may_restore=True)

    async def _follow(self) -> None:
        """A lap leaves out the caches that are new since the last, as their loads will see all its writes anyway."""
        now = await Heartbeat.of(self._deployment)
        if self.progress and now.process not in self.processes:
            # It may have been restored from a backup, or written to as a standalone. No event would say so.
            self._start_over("mongod restarted")
        if not self.progress:
            self.progress, self.processes = now.latest.time, {now.process}
        self.newest = max(self.newest, self.progress)
        if not (names := frozenset(self.mirrors)):
            return
        if self.progress >= now.latest.time or now.sent < self.fresh_at + _BEHIND_SECONDS:
            await self._read(names, lap_end=None)
            return
        self.expect(now.latest.time)
        await self._read(names & self._joined or names, lap_end=now.latest.time)
        if self.progress >= now.latest.time:
            self._joined = names

    async def _read(self, watched: frozenset[str], lap_end: int | None) -> None:
        """From one cursor, until the set of caches or the proxy's login changes, or a lap is over or due."""
        names, client = frozenset(self.mirrors), self._deployment.client
        self._joined = watched
        self.watched &= watched  # No load may begin on the strength of a name that a later lap would leave out.
        namespaces = [self.mirrors[name][0].definition.namespace for name in watched]
        async with raw_cursor(self._deployment, self.database or "admin") as cursor:
            async with asyncio.timeout(_SILENCE_SECONDS):
                await cursor.run(events.opening(namespaces, self.progress, not self.database, sampled=bool(lap_end)))
            self.watched, self.failure = watched, None
            held: list[events.Event] = []
            while names == self.mirrors.keys() and client is self._deployment.client:
                try:
                    held = await self._round(cursor, held, _SILENCE_SECONDS if lap_end else _BEHIND_SECONDS)
                except TimeoutError:
                    if lap_end:
                        raise
                    return
                if not cursor.alive:
                    self._start_over("the database was dropped")
                    return
                if lap_end and self.progress >= lap_end:
                    return
                while not (held or self._is_urgent or self._wanted > self.progress):
                    if not await self._woken.wait(_KEEP_ALIVE_SECONDS) or client is not self._deployment.client:
                        break

    async def _round(self, cursor: RawCursor, held: list[events.Event], seconds: float) -> list[events.Event]:
        """Read a batch and apply the events whose time is whole. Returns the rest."""
        wait = self._urgent_wait_ms if held or self._is_urgent else _LONGEST_WAIT_MS
        self._is_urgent, processes, asked = False, self._deployment.processes(), self._batch_events
        async with asyncio.timeout(seconds):
            batch = await cursor.more(batchSize=asked, maxTimeMS=wait)
        small = len(batch) <= _INLINE_BATCH_BYTES
        arrived = await here_if(small, events.parse, batch)
        reached = events.token_time(cursor.state[b"postBatchResumeToken"])
        whole = reached - 1 if arrived else reached
        self.newest = max(self.newest, reached)
        self.processes |= processes

        held += [event for event in arrived if event.time > self.progress]
        if held and held[0].time <= whole:
            ready, held = [e for e in held if e.time <= whole], [e for e in held if e.time > whole]
            is_late = events.timestamp(self._wanted).time - events.timestamp(whole).time > _LATE_SECONDS
            for name, changes in events.changes_by_namespace(ready).items():
                changes.is_late = is_late
                for mirror in list(self.mirrors.get(name, ())):
                    await mirror.apply(changes)
        if whole > self.progress:
            self.progress, self._refusals, self._urgent_wait_ms = whole, 0, _URGENT_WAIT_MS
            self._batch_events = min(asked + asked // 8 + 1, _BATCH_EVENTS)
        elif wait < _LONGEST_WAIT_MS:
            self._urgent_wait_ms = min(2 * wait, _LONGEST_WAIT_MS // 5)
        self._report()
        if 0 < len(arrived) < asked and not self._is_urgent:
            await self._hurried.wait(GATHER_SECONDS)
        return held
