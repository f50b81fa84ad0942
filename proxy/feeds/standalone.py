"""The feed of a standalone mongod, which has no change stream: it follows the writes that the proxy relays.

Its clock counts writes. A write whose documents cannot be told makes the cache reload. Writes sent straight
to mongod are not seen, and mongod's own deletions (TTL indexes, capped collections) leave false candidates
until enough have gathered to be worth a reload.
"""

import asyncio
import contextlib
import time
from collections.abc import Container, Mapping
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from bson import ObjectId
from pymongo.errors import ConnectionFailure, OperationFailure, PyMongoError

from ...cache.rawbson.kinds import MalformedBson
from ..mirror.changes import Changes
from ..mirror.mirror import Mirror
from ..relay.link import Link
from ..upstream.deployment import Deployment
from ..waiting import Signal, here_if
from ..wire.messages import Message
from . import effects
from .feed import GATHER_SECONDS, Affected, Feed, Unfollowable
from .gate import Gate
from .selection import INLINE_BYTES, Selection

_POLL_SECONDS = 0.01
_RECOUNT_SECONDS = 10
_STALE_ROWS = 1000  # A reload needs this many, and a quarter of the collection.
_SETTLE_SECONDS = 1  # For a write whose connection broke to reach mongod, if it ever does.
_BLIND_SETTLE_SECONDS = 10  # And to end, where the proxy's user may not list operations.


class StandaloneFeed(Feed):
    sees_every_write = False

    def __init__(self, deployment: Deployment) -> None:
        super().__init__(deployment)
        self._clock = self._applied = 0
        self._changes: dict[Mirror, Changes] = {}
        self._noted = Signal()
        self._urgent = Signal()
        self._gates: WeakValueDictionary[effects.Target, Gate] = WeakValueDictionary()
        self._unsettled: set[asyncio.Task[None]] = set()
        self._running: dict[object, Container[Mirror]] = {}  # Writes, and the caches that they were read for.
        self._process: Any = None
        self._spawn(self._apply_forever())
        self._spawn(self._recount_forever())

    async def follow(self, mirror: Mirror) -> None:
        earlier = {write for write, mirrors in self._running.items() if mirror in mirrors}
        while not earlier.isdisjoint(self._running):  # They may have been judged by fewer fields.
            await asyncio.sleep(_POLL_SECONDS)
        noted = self._clock
        while self._applied < noted:
            self._urgent.send()
            await asyncio.sleep(_POLL_SECONDS)
        while self._unsettled:
            await asyncio.wait(self._unsettled)
        await self._heartbeat()

    def has_seen(self, mirror: Mirror, process: ObjectId) -> bool:
        return bool(process == self._process)

    def read_concern(self, mirror: Mirror) -> Mapping[str, Any]:
        return {"level": "local"}

    async def write(self, request: Message, link: Link, affected: Affected) -> Message:
        name, collection = request.command()
        running = object()
        self._running[running] = affected() if name in (*effects.DOCUMENT_WRITES, effects.BULK_WRITE) else ()
        try:
            if name in effects.DOCUMENT_WRITES and collection:
                return await self._write_documents(effects.with_results(request), link, affected)
            if name == effects.BULK_WRITE:
                return await self._write_in_bulk(request, link, affected)
            reply = await link.call(request)
        except BaseException:
            self._lose_track(link, affected())
            raise
        finally:
            del self._running[running]
        for mirror in [] if effects.was_refused(reply) else affected():
            if name in effects.ALTERING:
                self._note(mirror, Changes(altered=True))
            else:
                mirror.reload(f"the command {name[:40].decode(errors='replace')!r} may have written to it")
        return reply

    def relay_watched(self, request: Message, link: Link, affected: Affected) -> bool:
        """All that can wait is done while mongod works on the write."""
        if not effects.is_plain_write(request) or len(request.frame) > INLINE_BYTES:
            return False
        (target,) = effects.targets(request)
        if self._gates and not self._gate(target).is_free:
            return False
        is_named = effects.inserts_with_ids(request)
        if is_named:
            link.relay(request)
        selections = {mirror: Selection(request, mirror.source.fields) for mirror in affected()}
        if not is_named:
            if not all(selection.named for selection in selections.values()):
                return False
            link.relay(request)
        gate = self._gate(target)
        turn = gate.enter()
        self._running[running := object()] = selections

        def replied(_: bytes) -> None:
            del self._running[running]
            for mirror in affected():
                if mirror not in selections:
                    mirror.reload("it was made during a write")
                elif ids := selections[mirror].ids:
                    self._note(mirror, Changes(ids, altered=mirror.info is None))
            gate.leave(turn)

        def unanswered() -> None:
            del self._running[running]
            self._lose_track(link, affected())
            gate.leave(turn)

        link.after_relay, link.if_unanswered = replied, unanswered
        return True

    def _gate(self, target: effects.Target) -> Gate:
        """Writes to uncached collections take turns too, since a cache may be made while they run."""
        return self._gates.get(target) or self._gates.setdefault(target, Gate())

    async def _write_documents(self, request: Message, link: Link, affected: Affected) -> Message:
        gate = self._gate(*effects.targets(request))
        selections = {mirror: await Selection.of(request, mirror.source.fields) for mirror in affected()}
        exclusive = (
            one.exclusive or (one.deletes_by_filter and mirror.needs_every_deletion)
            for mirror, one in selections.items()
        )
        async with gate.turn(any(exclusive)) as turn:
            restarts = {mirror: mirror.restarts for mirror in selections}
            for selection in selections.values():
                await selection.read_ahead(link)
            reply = await link.call(request)
            for mirror in [] if effects.was_refused(reply) else affected():
                selection = selections.get(mirror) or Selection(request, mirror.source.fields)
                selection.finish(reply)
                # A restart means that some write which takes no turn, such as $merge, overlapped this one.
                alone = gate.is_alone(turn) and restarts.get(mirror) == mirror.restarts
                mirror.has_leftovers |= selection.may_miss_deletions(alone)
                if (selection.exclusive and not alone) or not selection.complete:
                    mirror.reload("the documents that a write touched could not be told")
                elif selection.ids:
                    self._note(mirror, Changes(selection.ids, altered=mirror.info is None))
        return reply

    async def _write_in_bulk(self, request: Message, link: Link, affected: Affected) -> Message:
        def read(mirrors: list[Mirror]) -> dict[Mirror, list[bytes] | None]:
            return {mirror: effects.named_ids(request, mirror.name, mirror.source.fields) for mirror in mirrors}

        named = await here_if(len(request.frame) <= INLINE_BYTES, read, affected())
        async with contextlib.AsyncExitStack() as turns:
            with contextlib.suppress(MalformedBson):
                for target in dict.fromkeys(effects.targets(request)):
                    await turns.enter_async_context(self._gate(target).turn(exclusive=False))
            reply = await link.call(request)
            for mirror in [] if effects.was_refused(reply) else affected():
                if (ids := named.get(mirror)) is None:
                    mirror.reload("a bulkWrite did not name every document that it may have changed")
                elif ids:
                    self._note(mirror, Changes(set(ids), altered=mirror.info is None))
        return reply

    def _note(self, mirror: Mirror, changes: Changes) -> None:
        self._clock += 1
        self.in_flight[mirror].note(None if changes.altered else changes.ids, self._clock)
        if mirror in self._changes:
            self._changes[mirror].absorb(changes)
        else:
            self._changes[mirror] = changes
            self._noted.send()

    def hurry(self, mirror: Mirror) -> None:
        self._urgent.send()

    async def _apply_forever(self) -> None:
        while True:
            if not self._changes:
                await self._noted.wait()
            if all(in_flight.barrier <= in_flight.applied for in_flight in self.in_flight.values()):
                await self._urgent.wait(GATHER_SECONDS)
            gathered, self._changes, clock = self._changes, {}, self._clock
            for mirror, changes in gathered.items():
                try:
                    await mirror.apply(changes)
                except ConnectionFailure:
                    mirror.reload("the connection to mongod broke")
                if in_flight := self.in_flight.get(mirror):
                    in_flight.advance(clock)
                mirror.changed.send()
            self._applied = clock

    def _lose_track(self, link: Link, mirrors: list[Mirror]) -> None:
        """mongod may still be running a write whose reply will never come. No load may start until it ends."""
        task = self._spawn(self._settle(link.connection_id))
        self._unsettled.add(task)
        task.add_done_callback(self._unsettled.discard)
        for mirror in mirrors:
            mirror.reload("the connection broke during a write")

    async def _settle(self, connection_id: int | None) -> None:
        running = {"currentOp": 1, "active": True, "connectionId": connection_id}
        while connection_id is not None:
            await asyncio.sleep(_SETTLE_SECONDS)
            try:
                if not (await self._deployment.client.admin.command(running))["inprog"]:
                    return
            except OperationFailure:
                break
            except PyMongoError:
                continue
        await asyncio.sleep(_BLIND_SETTLE_SECONDS)

    async def _heartbeat(self) -> int:
        sent = time.monotonic()
        hello = await self._deployment.client.admin.command("hello")
        if "setName" in hello or hello.get("isreplicaset"):
            raise Unfollowable("the standalone upstream has become a replica set. Restart the proxy to follow it")
        process = hello["topologyVersion"]["processId"]
        known, self._process = self._process, process
        if known not in (None, process):
            for mirror in self.in_flight:
                mirror.reload("mongod restarted, and may have lost writes")
        for in_flight in self.in_flight.values():
            in_flight.fresh_at = sent
        return self._clock

    async def _recount_forever(self) -> None:
        """mongod's estimate can be far out after a crash. So what a reload leaves of the gap is put down to that."""
        errors = WeakKeyDictionary[Mirror, int | None]()  # None until that is known.
        while True:
            await asyncio.sleep(_RECOUNT_SECONDS)
            for mirror in list(self.in_flight):
                if not (store := mirror.store):
                    continue
                held = store.documents
                with contextlib.suppress(PyMongoError):
                    if (count := await mirror.source.estimated_count()) is None:
                        continue
                    if (error := errors.get(mirror, 0)) is None:
                        errors[mirror] = held - count
                    elif held - count - error > max(_STALE_ROWS, (count + error) / 4):
                        errors[mirror] = None
                        mirror.reload("mongod has deleted many of its documents")
                await asyncio.sleep(_RECOUNT_SECONDS / 10)  # However many caches there are, mongod is seldom asked.
