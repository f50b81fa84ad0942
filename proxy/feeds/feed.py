"""What both feeds share: when a cache may answer, given the writes that it has not applied yet.

A write through the proxy whose ``_id``s are known makes them *pending*: candidates for every find until the
write is applied. Any other raises a *barrier* that finds wait for. Besides that, a cache answers only if it
has caught up with a heartbeat that is less than a second old.

A deleted document is only a false candidate, so a delete raises no barrier. It does keep the cache from being
*exact*, which it must be to answer with no fetch.
"""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Coroutine, Mapping
from dataclasses import dataclass, field
from typing import Any

from bson import ObjectId
from pymongo.errors import PyMongoError

from ...cache.documents.collection import CollectionInfo
from ...cache.forward import Forward, Reason
from ..mirror.definitions import Consistency
from ..mirror.documents import DocumentMirror
from ..mirror.mirror import Mirror
from ..relay.link import Link
from ..waiting import cancel
from ..wire.errors import Code, CommandError
from ..wire.messages import Message

MAX_LAG_SECONDS = 1.0
CATCH_UP_SECONDS = 0.5  # The longest that a find waits before it is forwarded.
QUICK_SCAN_DOCUMENTS = 40_000  # mongod scans these in the 50 ms that a w: 1 write takes to reach a stream.
GATHER_SECONDS = 0.15  # With no find waiting, changes are left to gather, which makes each far cheaper.
MAX_PENDING = 1024  # Each costs every find a fetch.
WAIT_SECONDS = 10  # For a cache that cannot forward, unless maxTimeMS gives longer.
_FEW_PENDING = 64
_HEARTBEAT_SECONDS = 0.2
_HEARTBEAT_TIMEOUT_SECONDS = 5

Affected = Callable[[], list[Mirror]]
"""The caches that a write may touch. Ask again when its reply is in: one may have been made meanwhile."""


@dataclass
class InFlight:
    """One cache's writes in flight. Times are on the feed's own clock."""

    applied: int = 0
    barrier: int = 0
    uncommitted: int = 0  # The latest barrier from a write that may not have waited for a majority.
    deletion: int = 0  # The latest whose documents are not pending.
    untimed: int = 0  # Writes whose replies gave no time, so that a find must ask mongod for one.
    timed: int = 0  # Those of them that the barrier now covers.
    pending: dict[bytes, int] = field(default_factory=dict)

    def note(self, ids: Collection[bytes] | None, when: int, only_deletes: bool = False) -> None:
        if when <= self.applied:
            return
        if ids is None or len(self.pending) + len(ids) > (MAX_PENDING // 2 if only_deletes else MAX_PENDING):
            if only_deletes:
                self.deletion = max(self.deletion, when)
            else:
                self.barrier = max(self.barrier, when)
            return
        for id_ in ids:
            self.pending[id_] = max(when, self.pending.get(id_, 0))

    def advance(self, applied: int) -> None:
        if applied != self.applied:
            self.applied = applied
            self.pending = {id_: when for id_, when in self.pending.items() if when > applied}


class Feed(ABC):
    sees_every_write: bool  # Also those sent straight to mongod.

    def __init__(self) -> None:
        self.in_flight: dict[Mirror, InFlight] = {}
        self._fresh_at = 0.0  # When the last heartbeat that the caches have caught up with was sent.
        self._tasks: set[asyncio.Task[None]] = set()
        self._spawn(self._beat())

    async def close(self) -> None:
        for task in self._tasks:
            cancel(task)
        await asyncio.wait(self._tasks)

    def add(self, mirror: Mirror) -> None:
        self.in_flight[mirror] = InFlight()

    def remove(self, mirror: Mirror) -> None:
        del self.in_flight[mirror]

    @abstractmethod
    async def follow(self, mirror: Mirror) -> None:
        """See ``Origin``."""

    @abstractmethod
    def has_seen(self, process: ObjectId) -> bool:
        """Whether it has followed this mongod process. A new one may have come up with other data."""

    @abstractmethod
    def read_concern(self) -> Mapping[str, Any]:
        """See ``Origin``."""

    @abstractmethod
    async def write(self, request: Message, link: Link, affected: Affected) -> Message:
        """Run a client's write, and take note of it before the client has the reply."""

    @abstractmethod
    def watch_relayed(self, request: Message, link: Link, affected: Affected) -> bool:
        """Arrange to note a write as it is relayed, which is faster than ``write``. False if that cannot be done."""

    def lag(self) -> float:
        """The age of the last heartbeat that the caches have caught up with, or 0 while they keep up."""
        age = time.monotonic() - self._fresh_at
        return age if age > 2 * _HEARTBEAT_SECONDS else 0

    def is_exact(self, mirror: DocumentMirror) -> bool:
        """After ``pending_ids``: whether the cache holds, but for those, just what the collection once did."""
        in_flight, store, info = self.in_flight[mirror], mirror.store, mirror.info
        if not store or not info or info.capped or info.collated or store.snapshot.rows.has_odd_ids:
            return False
        return not mirror.has_leftovers and max(in_flight.deletion, mirror.read_until) <= in_flight.applied

    def is_current(self, mirror: DocumentMirror) -> bool:
        """Whether the cache is exact, with nothing pending and nothing to wait for."""
        in_flight = self.in_flight.get(mirror)
        if (
            not in_flight
            or in_flight.pending
            or in_flight.barrier > in_flight.applied
            or in_flight.untimed > in_flight.timed
        ):
            return False
        fresh = time.monotonic() - self._fresh_at <= MAX_LAG_SECONDS
        return fresh and mirror.definition.consistency is not Consistency.STRICT and self.is_exact(mirror)

    async def pending_ids(self, mirror: DocumentMirror, after: int, patient: bool) -> list[bytes]:
        """Wait until the cache and the returned ``_id``s hold all that a find must see. Raises Forward.

        ``after`` is the find's ``afterClusterTime``. A ``patient`` one waits for deletions too.
        Take the snapshot before awaiting anything else.
        """
        documents = mirror.ready_store().snapshot.documents
        consistency, in_flight = mirror.definition.consistency, self.in_flight[mirror]
        if time.monotonic() - self._fresh_at > MAX_LAG_SECONDS:
            raise Forward(Reason.BEHIND, "the cache is more than a second behind mongod")
        if not self.sees_every_write and (after or consistency is Consistency.STRICT):
            raise Forward(Reason.BEHIND, "a standalone mongod cannot say what was written straight to it")
        needed = after if consistency is Consistency.EVENTUAL else max(after, in_flight.barrier)
        if patient:
            needed = max(needed, in_flight.deletion, mirror.read_until)
        if (
            consistency is Consistency.SESSION
            and in_flight.uncommitted > in_flight.applied
            and documents < QUICK_SCAN_DOCUMENTS
        ):
            raise Forward(Reason.BEHIND, "mongod can scan this collection sooner than it will report the last write")
        asks = consistency is Consistency.STRICT or (
            in_flight.untimed > in_flight.timed and consistency is Consistency.SESSION
        )
        if needed > in_flight.applied or asks:
            try:
                async with asyncio.timeout(0 if consistency is Consistency.EVENTUAL else CATCH_UP_SECONDS):
                    await self._catch_up(mirror, needed, asks)
            except (TimeoutError, PyMongoError) as error:
                raise Forward(Reason.BEHIND, "the cache has not yet seen a write that this find must") from error
        if len(in_flight.pending) > _FEW_PENDING:
            self._hurry()  # For the finds that follow.
        return list(in_flight.pending)

    async def await_current(
        self, mirror: Mirror, consistency: Consistency, after: int, process: ObjectId | None
    ) -> None:
        """For a cache that cannot forward: wait until it has applied all that a read must see.

        ``process`` is the mongod that the client has reached. Raises Forward if it must be tried again.
        """
        in_flight = self.in_flight.get(mirror)
        if (
            not in_flight
            or time.monotonic() - self._fresh_at > MAX_LAG_SECONDS
            or (process and not self.has_seen(process))
        ):
            raise Forward(Reason.BEHIND, "the cache is more than a second behind mongod")
        needed = after if self.sees_every_write else 0
        if consistency is not Consistency.EVENTUAL:
            in_flight.barrier = max(
                in_flight.barrier, in_flight.deletion, mirror.read_until, *in_flight.pending.values()
            )
            needed = max(needed, in_flight.barrier)
        untimed = in_flight.untimed > in_flight.timed and consistency is Consistency.SESSION
        await self._catch_up(mirror, needed, untimed or consistency is Consistency.STRICT)

    def check_deletions(self, name: str, info: CollectionInfo | None) -> None:
        """Raises CommandError if it cannot report every deletion from such a collection."""
        if not self.sees_every_write and info and (info.capped or info.expires or info.collated):
            problem = "is capped or has a TTL index or a collation, so a standalone hides its deletions"
            raise CommandError(Code.IllegalOperation, f"{name!r} {problem}. Use a replica set")

    def is_whole(self, mirror: Mirror) -> bool:
        """Whether it is ready, and holds no deleted document. If it may, it reloads. Raises CommandError."""
        self.check_deletions(mirror.name, mirror.info)
        if mirror.has_leftovers and mirror.store:
            mirror.reload("the documents that a delete removed could not be told")
        return mirror.store is not None

    async def _catch_up(self, mirror: Mirror, needed: int, ask_mongod: bool) -> None:
        in_flight = self.in_flight[mirror]
        if ask_mongod:
            untimed, now = in_flight.untimed, await self._heartbeat()
            needed, in_flight.barrier = max(needed, now), max(in_flight.barrier, now)
            in_flight.timed = max(in_flight.timed, untimed)
        while in_flight.applied < needed:
            if not mirror.store:
                raise Forward(Reason.NOT_READY, f"the cache is {mirror.state}")
            self._hurry()
            await mirror.changed.wait()

    @abstractmethod
    def _hurry(self) -> None:
        """A find is waiting."""

    @abstractmethod
    async def _heartbeat(self) -> int:
        """Ask mongod how far it is, and see that ``_fresh_at`` moves once the caches are as far."""

    async def _beat(self) -> None:
        while True:
            try:
                if self.in_flight:
                    async with asyncio.timeout(_HEARTBEAT_TIMEOUT_SECONDS):
                        await self._heartbeat()
            except (PyMongoError, TimeoutError):  # mongod may come back with other data, so stop answering now.
                self._fresh_at = min(self._fresh_at, time.monotonic() - MAX_LAG_SECONDS)
            await asyncio.sleep(_HEARTBEAT_SECONDS)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
