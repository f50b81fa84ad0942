"""Freshness on a replica set: when a cache may answer, given the writes that it has not seen yet.

A write through the proxy that names its ``_id``s makes them *pending*: candidates for every find until the
stream has passed the write. Any other write raises a *barrier* that finds wait for. Writes that go round the
proxy are bounded by heartbeats: a cache answers only if it has caught up with one less than a second old.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pymongo.errors import PyMongoError

from ...cache.forward import Forward, Reason
from ...cache.rawbson.kinds import MalformedBson
from ..upstream.deployment import Deployment, summary
from ..wire.messages import Message
from . import effects
from .definitions import Consistency
from .events import timestamp
from .mirror import Mirror
from .stream import ChangeStream

MAX_LAG_SECONDS = 1.0
CATCH_UP_SECONDS = 0.5  # The longest that a find waits before it is forwarded.
_HEARTBEAT_SECONDS = 0.2
_MAX_PENDING = 1024  # Each costs every find a fetch.


@dataclass
class _Unseen:
    barrier: int = 0
    pending: dict[bytes, int] = field(default_factory=dict)

    def note(self, touched: effects.Touched, when: int) -> None:
        if touched.others or len(self.pending) + len(touched.ids) > _MAX_PENDING:
            self.barrier = max(self.barrier, when)
            return
        for id_ in touched.ids:
            self.pending[id_] = max(when, self.pending.get(id_, 0))


class ReplicaSetFeed:
    def __init__(self, deployment: Deployment) -> None:
        self._stream = ChangeStream(deployment, self._on_progress)
        self._unseen: dict[Mirror, _Unseen] = {}
        self._heartbeats: deque[tuple[float, int]] = deque(maxlen=64)  # When one was sent, and its cluster time.
        self._fresh_at = 0.0  # Every write made before this moment has been applied.
        self._tasks = [asyncio.create_task(self._stream.run()), asyncio.create_task(self._beat())]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    def add(self, mirror: Mirror) -> None:
        self._stream.mirrors[mirror.name] = mirror
        self._unseen[mirror] = _Unseen()
        self._stream.hurry()

    def remove(self, mirror: Mirror) -> None:
        del self._stream.mirrors[mirror.name], self._unseen[mirror]

    async def follow(self, mirror: Mirror) -> None:
        stream = self._stream
        now = await self._heartbeat()
        while mirror.name not in stream.watched or stream.progress < now:
            stream.hurry()
            await mirror.changed.wait()
            if stream.failure:
                raise PyMongoError(f"the change stream cannot be read: {summary(stream.failure)}")

    def read_concern(self) -> Mapping[str, Any]:
        """Majority, as the stream is, so that a rollback never reaches a cache."""
        return {"level": "majority", "afterClusterTime": timestamp(max(self._stream.newest, 1))}

    def lag(self) -> float:
        """An upper bound, in seconds, on the age of the oldest write not yet applied."""
        age = time.monotonic() - self._fresh_at
        return age if self._heartbeats or age > MAX_LAG_SECONDS else 0

    async def note_write(self, request: Message, reply: Message, mirrors: list[Mirror]) -> None:
        """Call before the client has the reply."""
        name = request.command()[0]
        if name == b"update" and effects.reports_results(request) and _changed_nothing(reply):
            return
        stamp = reply.fields.get(b"operationTime")
        try:
            when = (stamp and stamp.timestamp()) or await self._stream.cluster_time()
        except PyMongoError:
            for mirror in mirrors:
                mirror.reload("the time of a write is unknown")
            return
        for mirror in mirrors:
            if unseen := self._unseen.get(mirror):
                touched = effects.Touched(others=True)
                with contextlib.suppress(MalformedBson):
                    touched = effects.touched(request, name, mirror.fields) if mirror.traits else touched
                unseen.note(touched, when)

    async def pending_ids(self, mirror: Mirror, after: int) -> list[bytes]:
        """Wait until the cache and the returned ``_id``s hold all that a find must see. Raises Forward.

        ``after`` is the find's ``afterClusterTime``. Take the snapshot before awaiting anything else.
        """
        mirror.ready_store()
        consistency, unseen, stream = mirror.definition.consistency, self._unseen[mirror], self._stream
        if time.monotonic() - self._fresh_at > MAX_LAG_SECONDS:
            raise Forward(Reason.BEHIND, "the cache is more than a second behind mongod")
        needed = after if consistency is Consistency.EVENTUAL else max(after, unseen.barrier)
        if needed > stream.progress or consistency is Consistency.STRICT:
            try:
                async with asyncio.timeout(0 if consistency is Consistency.EVENTUAL else CATCH_UP_SECONDS):
                    await self._catch_up(mirror, needed)
            except (TimeoutError, PyMongoError) as error:
                raise Forward(Reason.BEHIND, "the cache has not yet seen a write that this find must") from error
        return list(unseen.pending)

    async def _catch_up(self, mirror: Mirror, needed: int) -> None:
        stream = self._stream
        if mirror.definition.consistency is Consistency.STRICT:
            needed = max(needed, await self._heartbeat())
        while stream.progress < needed:
            mirror.ready_store()
            stream.hurry()
            await mirror.changed.wait()

    async def _heartbeat(self) -> int:
        sent = time.monotonic()
        now = await self._stream.cluster_time()
        self._heartbeats.append((sent, now))
        self._retire_heartbeats()
        return now

    async def _beat(self) -> None:
        while True:
            if self._unseen:
                with contextlib.suppress(PyMongoError, TimeoutError):  # The lag grows, and says enough.
                    async with asyncio.timeout(5 * MAX_LAG_SECONDS):
                        await self._heartbeat()
            await asyncio.sleep(_HEARTBEAT_SECONDS)

    def _retire_heartbeats(self) -> None:
        while self._heartbeats and self._heartbeats[0][1] <= self._stream.progress and self._stream.watched:
            self._fresh_at = max(self._fresh_at, self._heartbeats.popleft()[0])

    def _on_progress(self) -> None:
        progress = self._stream.progress
        self._retire_heartbeats()
        for mirror, unseen in self._unseen.items():
            if unseen.pending:
                unseen.pending = {id_: when for id_, when in unseen.pending.items() if when > progress}
            mirror.changed.send()


def _changed_nothing(reply: Message) -> bool:
    return reply.number(b"nModified") == 0 and not reply.fields.keys() & {b"upserted", b"writeErrors"}
