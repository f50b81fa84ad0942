"""The feed of a replica set. Its clock is the cluster time, and the change stream reports every write."""

import asyncio
import functools
import itertools
import time
from collections.abc import Callable, Mapping
from typing import Any

from bson import ObjectId
from pymongo.errors import PyMongoError

from ...cache.rawbson.kinds import MalformedBson
from ..mirror.changes import Place, Resumed
from ..mirror.mirror import Mirror
from ..relay.link import Link
from ..upstream.deployment import Deployment, LoginRefused, is_forbidden, summary
from ..waiting import cancel
from ..wire.messages import Message
from . import effects, history
from .events import timestamp
from .feed import Affected, Feed, InFlight, Unfollowable
from .heartbeats import Heartbeat
from .stream import ChangeStream

_MAX_STATEMENTS, _MAX_WRITE_BYTES = 256, 4 << 20  # Reading more would hold up the event loop.
_TIME_TAG = b"\x11operationTime\0"
_UNREPORTED = frozenset({b"applyOps"})
_STALL_SECONDS = 10
_WITNESS_SECONDS = 5
_STALLED = "writes are not reaching a majority of the members, and a change stream reports only those that have"


class ReplicaSetFeed(Feed):
    sees_every_write = True

    def __init__(self, deployment: Deployment, on_unreported: Callable[[], None] = lambda: None) -> None:
        """``on_unreported`` is called after a write that no change stream will tell of."""
        super().__init__(deployment)
        self._on_unreported = on_unreported
        self._witness: history.Witness | None = None
        self._streams: dict[str | None, tuple[ChangeStream, asyncio.Task[None]]] = {}
        self._is_by_database = False  # One stream for each, since the proxy may not follow the whole cluster.
        self._stall: Heartbeat | None = None  # The earliest whose write a majority still lacks.

    def add(self, mirror: Mirror) -> None:
        super().add(mirror)
        self._stream_of(mirror).mirrors.setdefault(mirror.name, []).append(mirror)
        self.hurry(mirror)

    def remove(self, mirror: Mirror) -> None:
        super().remove(mirror)
        stream = self._stream_of(mirror)
        stream.mirrors[mirror.name].remove(mirror)
        if not stream.mirrors[mirror.name]:
            del stream.mirrors[mirror.name]
        stream.hurry()

    async def follow(self, mirror: Mirror) -> None:
        now = await self._heartbeat()
        while mirror.name not in self._stream_of(mirror).watched or self.in_flight[mirror].applied < now:
            self.hurry(mirror)
            await mirror.changed.wait()
            if failure := self._stream_of(mirror).failure:
                raise PyMongoError(f"the change stream cannot be read: {summary(failure)}")
            if self._is_stalled():
                raise Unfollowable(_STALLED)

    async def place(self, mirror: Mirror, applied: int) -> Place:
        """An idle proxy asks for one witness, however many caches it has."""
        processes, witness = set(self._stream_of(mirror).processes), self._witness
        if not witness or witness["time"] < max(applied, mirror.changed_at) or witness["process"] not in processes:
            async with asyncio.timeout(_WITNESS_SECONDS):
                witness = self._witness = await history.witness_of(self._deployment, processes)
        return Place(applied, witness)

    async def resume(self, mirror: Mirror, place: Place, most_ids: int) -> Resumed:
        is_same_member, until = await history.check(self._deployment, place.witness), self._stream_of(mirror).newest
        ids = await history.changed_ids(self._deployment, mirror.definition.namespace, place.applied, until, most_ids)
        return Resumed(ids, is_same_member)

    def has_seen(self, mirror: Mirror, process: ObjectId) -> bool:
        return process in self._stream_of(mirror).processes

    def read_concern(self, mirror: Mirror) -> Mapping[str, Any]:
        """Majority, as the stream is, so that a rollback never reaches a cache."""
        return {"level": "majority", "afterClusterTime": timestamp(max(self._stream_of(mirror).newest, 1))}

    async def write(self, request: Message, link: Link, affected: Affected) -> Message:
        reply = await link.call(request)
        if not effects.was_refused(reply):
            self._note(request, affected, reply.body)
        return reply

    def relay_watched(self, request: Message, link: Link, affected: Affected) -> bool:
        plain = effects.is_plain_write(request)
        if plain:
            link.relay(request)
            link.after_relay = functools.partial(self._note, request, affected)
        return plain

    def _note(self, request: Message, affected: Affected, reply_end: bytes) -> None:
        """A write that changed nothing counts too: it may repeat one whose reply was lost."""
        timed = reply_end[-len(_TIME_TAG) - 9 : -9] == _TIME_TAG  # mongod ends its replies with the time.
        when = int.from_bytes(reply_end[-9:-1], "little") if timed else 0
        if request.command()[0] in _UNREPORTED:
            self._on_unreported()
        for mirror in [] if _awaits_commit(request) else affected():
            if request.command()[0] in _UNREPORTED:
                mirror.reload("change streams do not report applyOps")
            elif when:
                _note_in(self.in_flight[mirror], request, mirror, when)
                self._stream_of(mirror).expect(when)
            else:
                self.in_flight[mirror].untimed += 1

    def hurry(self, mirror: Mirror) -> None:
        self._stream_of(mirror).hurry()

    async def _heartbeat(self) -> int:
        heartbeat = await Heartbeat.of(self._deployment)
        self.term = heartbeat.latest.term
        if not self._stall or heartbeat.committed.time >= self._stall.latest.time:
            self._stall = heartbeat if heartbeat.committed.time < heartbeat.latest.time else None
        for stream, _ in list(self._streams.values()):
            stream.note(heartbeat)
        for stream, _ in self._streams.values():
            if isinstance(stream.failure, LoginRefused):  # A hello needs no login.
                raise LoginRefused(str(stream.failure))
        if self._is_stalled():
            raise Unfollowable(_STALLED)
        return heartbeat.latest.time

    def _is_stalled(self) -> bool:
        return self._stall is not None and time.monotonic() > self._stall.sent + _STALL_SECONDS

    def _stream_of(self, mirror: Mirror) -> ChangeStream:
        database = mirror.definition.namespace.database if self._is_by_database else None
        if database not in self._streams:
            stream = ChangeStream(self._deployment, database, self._on_progress)
            self._streams[database] = stream, self._spawn(stream.run())
        return self._streams[database][0]

    def _on_progress(self, stream: ChangeStream) -> None:
        if not self._is_by_database and is_forbidden(stream.failure):
            self._split(stream)
        for mirror in itertools.chain(*stream.mirrors.values()):
            in_flight = self.in_flight[mirror]
            if mirror.read_until <= stream.progress:  # Otherwise it may hold a part of a later transaction.
                in_flight.fresh_at = stream.fresh_at
            in_flight.advance(stream.progress)
            mirror.changed.send()

    def _split(self, whole: ChangeStream) -> None:
        cancel(self._streams.pop(None)[1])
        self._is_by_database = True
        mirrors, whole.mirrors = whole.mirrors, {}
        for mirror in itertools.chain(*mirrors.values()):
            self._stream_of(mirror).mirrors.setdefault(mirror.name, []).append(mirror)
            mirror.reload("the proxy may not follow the whole cluster, so it follows each database", may_restore=True)


def _note_in(in_flight: InFlight, request: Message, mirror: Mirror, when: int) -> None:
    ids = _changed_ids(request, mirror)
    assignments = effects.assignments(request) if ids is None and mirror.info else None
    if assignments and in_flight.note_assigned(assignments, when):
        if _has_numeric_w(request):
            in_flight.assigned_uncommitted = when
    else:
        in_flight.note(ids, when, effects.only_deletes(request))
        if in_flight.barrier == when and _has_numeric_w(request):
            in_flight.uncommitted = when


def _awaits_commit(request: Message) -> bool:
    """A transaction's writes count when it commits, so that a read has all of them or none."""
    try:
        inside = request.may_hold(b"\x08autocommit\0") and b"autocommit" in request.fields
    except MalformedBson:
        return False
    return inside and request.command()[0] in (*effects.DOCUMENT_WRITES, effects.BULK_WRITE)


def _has_numeric_w(request: Message) -> bool:
    try:
        concern = request.fields.get(b"writeConcern")
        return bool(concern and any(part.name == b"w" and part.number() is not None for part in concern.children()))
    except MalformedBson:
        return False


def _changed_ids(request: Message, mirror: Mirror) -> list[bytes] | None:
    """None unless the write names them all."""
    if not mirror.info or len(request.frame) > _MAX_WRITE_BYTES:
        return None
    return effects.named_ids(request, mirror.name, mirror.source.fields, _MAX_STATEMENTS)
