"""What both feeds share: each cache's writes in flight, heartbeats, and waiting until a cache has caught up."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Coroutine, Mapping
from dataclasses import dataclass, field
from typing import Any

from bson import ObjectId
from pymongo.errors import PyMongoError

from ...cache.forward import Forward, Reason
from ...cache.queries.assignments import Assignment
from ...cache.saved import Unusable
from ..mirror.changes import Place, Resumed
from ..mirror.mirror import Mirror
from ..relay.link import Link
from ..upstream.deployment import Deployment
from ..waiting import cancel
from ..wire.messages import Message

MAX_LAG_SECONDS = 1.0
GATHER_SECONDS = 0.15  # With no find waiting, changes are left to gather, which makes each far cheaper.
MAX_PENDING = 1024  # Each costs every find a fetch.
_MOST_ASSIGNED_BYTES, _ASSIGNMENT_BYTES = 64 << 10, 256  # Every search reads them all.
_HEARTBEAT_SECONDS = 0.2
_IDLE_HEARTBEAT_SECONDS = 0.6  # When no cache has been read for a while.
_IDLE_AFTER_SECONDS = 1
_HEARTBEAT_TIMEOUT_SECONDS = 5

Affected = Callable[[], list[Mirror]]
"""The caches that a write may touch. Ask again when its reply is in: one may have been made meanwhile."""

log = logging.getLogger(__name__)


class Unfollowable(PyMongoError):
    """The deployment is in a state in which the feed cannot follow it."""


@dataclass
class InFlight:
    """One cache's writes in flight. Times are on the feed's own clock."""

    fresh_at: float = 0  # When the last heartbeat that the cache has caught up with was sent, by time.monotonic.
    applied: int = 0
    barrier: int = 0
    uncommitted: int = 0  # The latest barrier from a write that may not have waited for a majority.
    deletion: int = 0  # The latest whose documents are not pending.
    untimed: int = 0  # Writes whose replies gave no time, so that a find must ask mongod for one.
    timed: int = 0  # Those of them that the barrier now covers.
    pending: dict[bytes, int] = field(default_factory=dict)
    assigned: dict[Assignment, int] = field(default_factory=dict)  # To documents that are not known.
    assigned_uncommitted: int = 0  # The latest of those that may not have waited for a majority.

    @property
    def has_untimed(self) -> bool:
        return self.untimed > self.timed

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

    def note_assigned(self, assignments: Collection[Assignment], when: int) -> bool:
        """In place of a barrier. False if there would be too many."""
        size = sum(len(one.text or b"") + _ASSIGNMENT_BYTES for one in (*self.assigned, *assignments))
        if size > _MOST_ASSIGNED_BYTES:
            return False
        for one in assignments if when > self.applied else ():
            self.assigned[one] = max(when, self.assigned.get(one, 0))
        return True

    def advance(self, applied: int) -> None:
        if applied != self.applied:
            self.applied = applied
            self.pending = {id_: when for id_, when in self.pending.items() if when > applied}
            self.assigned = {one: when for one, when in self.assigned.items() if when > applied}


class Feed(ABC):
    sees_every_write: bool  # Also those sent straight to mongod.
    term: int | None = None  # Of the replica set's present primary.

    def __init__(self, deployment: Deployment) -> None:
        self.in_flight: dict[Mirror, InFlight] = {}
        self.problem: str | None = None  # Why the last heartbeat failed.
        self._deployment = deployment
        self._read_at = self._failed_at = 0.0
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

    def applied(self, mirror: Mirror) -> int:
        """See ``Origin``, as for the next two."""
        return self.in_flight[mirror].applied

    async def place(self, mirror: Mirror, applied: int) -> Place:
        raise Unfollowable("a standalone mongod keeps no history")

    async def resume(self, mirror: Mirror, place: Place, most_ids: int) -> Resumed:
        raise Unusable("a standalone mongod cannot say what has been written since")

    @abstractmethod
    def has_seen(self, mirror: Mirror, process: ObjectId) -> bool:
        """Whether it has followed this mongod process. A new one may have come up with other data."""

    @abstractmethod
    def read_concern(self, mirror: Mirror) -> Mapping[str, Any]:
        """See ``Origin``."""

    @abstractmethod
    async def write(self, request: Message, link: Link, affected: Affected) -> Message:
        """Run a client's write, and take note of it before the client has the reply."""

    @abstractmethod
    def relay_watched(self, request: Message, link: Link, affected: Affected) -> bool:
        """Relay a write and arrange to note it, which is faster than ``write``. False if that cannot be done."""

    def lag(self, mirror: Mirror | None = None) -> float:
        """The age of the last heartbeat that a ready cache, or all, has caught up with. It is 0 while they keep up."""
        ready = (one for known, one in self.in_flight.items() if known.store and mirror in (None, known))
        age = max((time.monotonic() - in_flight.fresh_at for in_flight in ready), default=0)
        return age if age > _IDLE_HEARTBEAT_SECONDS + _HEARTBEAT_SECONDS else 0

    def is_recent(self, mirror: Mirror) -> bool:
        """For a read."""
        self._read_at = time.monotonic()
        return self.in_flight[mirror].fresh_at > max(self._read_at - MAX_LAG_SECONDS, self._failed_at)

    async def catch_up(self, mirror: Mirror, needed: int, ask_mongod: bool) -> None:
        """Until the mirror has applied all up to a time, and perhaps up to mongod's present. Raises Forward."""
        in_flight = self.in_flight[mirror]
        if ask_mongod:
            untimed, now = in_flight.untimed, await self._heartbeat()
            needed, in_flight.barrier = max(needed, now), max(in_flight.barrier, now)
            in_flight.timed = max(in_flight.timed, untimed)
        while in_flight.applied < needed:
            if not mirror.store:
                raise Forward(Reason.NOT_READY, f"the cache is {mirror.state}")
            self.hurry(mirror)
            await mirror.changed.wait()

    @abstractmethod
    def hurry(self, mirror: Mirror) -> None:
        """A find is waiting."""

    @abstractmethod
    async def _heartbeat(self) -> int:
        """Ask mongod how far it is, and see that each cache's ``fresh_at`` moves once it is as far."""

    async def _beat(self) -> None:
        while True:
            try:
                if self.in_flight:
                    async with asyncio.timeout(_HEARTBEAT_TIMEOUT_SECONDS):
                        await self._heartbeat()
                    self.problem = None
            except (PyMongoError, TimeoutError) as error:
                self._note_problem(error)
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            if time.monotonic() > self._read_at + _IDLE_AFTER_SECONDS:
                await asyncio.sleep(_IDLE_HEARTBEAT_SECONDS - _HEARTBEAT_SECONDS)

    def _note_problem(self, error: Exception) -> None:
        self._failed_at = time.monotonic()  # mongod may come back with other data, so stop answering now.
        problem = str(error) if isinstance(error, Unfollowable) else self._deployment.cause_of(error)
        if problem != self.problem:
            log.warning("Every read is forwarded: %s", problem)
        self.problem = problem

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
