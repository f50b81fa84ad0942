"""The feed of a replica set. Its clock is the cluster time, and the change stream reports every write."""

import functools
import itertools
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

from bson import ObjectId
from pymongo.errors import PyMongoError

from ...cache.rawbson.kinds import MalformedBson
from ..mirror.mirror import Mirror
from ..relay.link import Link
from ..upstream.deployment import Deployment, summary
from ..wire.messages import Message
from . import effects
from .events import timestamp
from .feed import Affected, Feed
from .stream import ChangeStream

_MAX_STATEMENTS = 256  # Reading more would hold up the event loop.
_TIME_TAG = b"\x11operationTime\0"
_UNREPORTED = frozenset({b"applyOps"})


class ReplicaSetFeed(Feed):
    sees_every_write = True

    def __init__(self, deployment: Deployment) -> None:
        super().__init__()
        self._stream = ChangeStream(deployment, self._on_progress)
        self._heartbeats: deque[tuple[float, int]] = deque(maxlen=64)  # When one was sent, and its cluster time.
        self._spawn(self._stream.run())

    def add(self, mirror: Mirror) -> None:
        super().add(mirror)
        self._stream.mirrors.setdefault(mirror.name, []).append(mirror)
        self.hurry()

    def remove(self, mirror: Mirror) -> None:
        super().remove(mirror)
        self._stream.mirrors[mirror.name].remove(mirror)
        if not self._stream.mirrors[mirror.name]:
            del self._stream.mirrors[mirror.name]

    async def follow(self, mirror: Mirror) -> None:
        stream = self._stream
        now = await self._heartbeat()
        while mirror.name not in stream.watched or self.in_flight[mirror].applied < now:
            self.hurry()
            await mirror.changed.wait()
            if stream.failure:
                raise PyMongoError(f"the change stream cannot be read: {summary(stream.failure)}")

    def has_seen(self, process: ObjectId) -> bool:
        return process in self._stream.processes

    def read_concern(self) -> Mapping[str, Any]:
        """Majority, as the stream is, so that a rollback never reaches a cache."""
        return {"level": "majority", "afterClusterTime": timestamp(max(self._stream.newest, 1))}

    async def write(self, request: Message, link: Link, affected: Affected) -> Message:
        reply = await link.call(request)
        if not effects.was_refused(reply):
            self._note(request, affected, reply.body)
        return reply

    def watch_relayed(self, request: Message, link: Link, affected: Affected) -> bool:
        plain = effects.is_plain_write(request)
        if plain:
            link.after_relay = functools.partial(self._note, request, affected)
        return plain

    def _note(self, request: Message, affected: Affected, reply_end: bytes) -> None:
        """A write that changed nothing counts too: it may repeat one whose reply was lost."""
        timed = reply_end[-len(_TIME_TAG) - 9 : -9] == _TIME_TAG  # mongod ends its replies with the time.
        when = int.from_bytes(reply_end[-9:-1], "little") if timed else 0
        for mirror in [] if _awaits_commit(request) else affected():
            if request.command()[0] in _UNREPORTED:
                mirror.reload("change streams do not report applyOps")
            elif when:
                in_flight = self.in_flight[mirror]
                in_flight.note(_changed_ids(request, mirror), when, effects.only_deletes(request))
                if in_flight.barrier == when and _has_numeric_w(request):
                    in_flight.uncommitted = when
            else:
                self.in_flight[mirror].untimed += 1

    def hurry(self) -> None:
        self._stream.hurry()

    async def _heartbeat(self) -> int:
        sent = time.monotonic()
        now = await self._stream.cluster_time()
        self._heartbeats.append((sent, now))
        self._retire_heartbeats()
        return now

    def _retire_heartbeats(self) -> None:
        while self._heartbeats and self._heartbeats[0][1] <= self._stream.progress and self._stream.watched:
            self._fresh_at = max(self._fresh_at, self._heartbeats.popleft()[0])

    def _on_progress(self) -> None:
        self._retire_heartbeats()
        for mirror, in_flight in self.in_flight.items():
            in_flight.advance(self._stream.progress)
            mirror.changed.send()


def _awaits_commit(request: Message) -> bool:
    """A transaction's writes count when it commits, so that a read has all of them or none."""
    try:
        inside = b"\x08autocommit\0" in request.frame and b"autocommit" in request.fields
    except MalformedBson:
        return False
    return inside and request.command()[0] in effects.DOCUMENT_WRITES


def _has_numeric_w(request: Message) -> bool:
    try:
        concern = request.fields.get(b"writeConcern")
        return bool(concern and any(part.name == b"w" and part.number() is not None for part in concern.children()))
    except MalformedBson:
        return False


def _changed_ids(request: Message, mirror: Mirror) -> list[bytes] | None:
    """None unless the write names them all."""
    try:
        statements = list(itertools.islice(effects.statements(request, mirror.source.fields), _MAX_STATEMENTS + 1))
    except MalformedBson:
        return None
    ids = [statement.id for statement in statements if statement.effect is not effects.Effect.SPARES]
    if None in ids or len(statements) > _MAX_STATEMENTS or mirror.info is None:
        return None
    return list(filter(None, ids))
