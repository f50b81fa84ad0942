"""Serving a read: plan, authorize, search, and have mongod look at only what the cache is not sure of."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from typing import Any

from ...cache.forward import Forward, Reason
from ...cache.rawbson.elements import fields
from ...cache.rawbson.kinds import MalformedBson
from ...cache.rawbson.typed import TypedValues
from ..catalog import Catalog
from ..commands.rights import Denied, check_find
from ..mirror.documents import DocumentMirror
from ..operation.advice import Adviser
from ..operation.metrics import Metrics
from ..operation.verify import Verifier
from ..relay.link import Link
from ..wire.errors import CommandError, out_of_time
from ..wire.messages import EXHAUST_ALLOWED, MORE_TO_COME, Message, reply_frame
from .batches import Batches, Failed, Fetched, Held
from .covered import Count, Page, covered, with_batch
from .cursors import Cursors
from .fetch import Call, command_for, succeeded
from .lookups import Lookup, lookup_in
from .query import Query
from .searcher import Found, Read, Searcher, next_ids
from .shapes import Shape, shape_of

_INLINE_BYTES = 4096  # A longer command is planned off the event loop.

Work = Coroutine[Any, Any, None]

log = logging.getLogger(__name__)


class Reads:
    def __init__(
        self, catalog: Catalog, searcher: Searcher, metrics: Metrics, adviser: Adviser, verifier: Verifier
    ) -> None:
        self.cursors = Cursors()
        self._catalog = catalog
        self._searcher = searcher
        self._metrics = metrics
        self._adviser = adviser
        self._verifier = verifier

    def route(self, request: Message, link: Link, mirror: DocumentMirror | None) -> Work | bool:
        """The work of serving a read. Or True if it has been answered, and False if it is to be relayed."""
        call, short = Call(request, link, time.perf_counter()), len(request.frame) <= _INLINE_BYTES
        if not mirror or (short and not mirror.mention.search(request.frame)):
            self._watch_forwarded(call, mirror, Reason.NO_CACHED_CLAUSE if mirror else Reason.NO_CACHE)
            return False
        if not link.unguarded and mirror.name not in link.readable:
            return self._authorize_and_route(call, mirror)
        return self._route(call, mirror)

    def _route(self, call: Call, mirror: DocumentMirror) -> Work | bool:
        """For a client that has been let read, since even the time that planning takes tells of the data."""
        command, may_look_up = call.request.body, call.link.unguarded and not call.request.flags
        try:
            shaped = self._shaped(call.request, command, mirror)
            if shaped and may_look_up and (lookup := lookup_in(*shaped)) and self._look_up(call, mirror, lookup):
                return True
            read = self._planned(command, shaped, mirror)
        except Exception as error:
            self._watch_forwarded(call, mirror, _reason_for(error, mirror))
            return False
        call.request.verified()
        return self._serve(call, read)

    async def screen(self, call: Call, command: bytes, mirror: DocumentMirror) -> Read:
        """For ``explain``. Raises Forward."""
        await self._authorize(call, mirror)
        try:
            return self._planned(command, self._shaped(call.request, command, mirror), mirror)
        except MalformedBson as error:
            raise Forward(Reason.REFUSED, "the command is not valid BSON") from error

    def _shaped(self, request: Message, command: bytes, mirror: DocumentMirror) -> tuple[Shape, bytes] | None:
        if request.sequences or request.flags & (MORE_TO_COME | EXHAUST_ALLOWED):
            raise Forward(Reason.OPTION, "the command has document sequences or unusual flags")
        mirror.ready_store()
        return shape_of(command, mirror.fields) if len(command) <= _INLINE_BYTES else None

    def _planned(self, command: bytes, shaped: tuple[Shape, bytes] | None, mirror: DocumentMirror) -> Read:
        snapshot, info = mirror.ready_store().snapshot, mirror.info
        choice = self._searcher.planner.choose(*shaped, snapshot, info) if shaped and info else None
        query = Query(command)
        return Read(mirror, query, shaped[0].own if shaped else covered(query, mirror.fields), choice)

    async def search(self, call: Call, read: Read) -> Found:
        """Raises Forward, or TimeoutError when the read's time is up."""
        await self._authorize(call, read.mirror)
        async with asyncio.timeout(read.query.time_limit and read.query.time_limit - call.seconds):
            return await self._searcher.find(read, self.cursors.room)

    def _look_up(self, call: Call, mirror: DocumentMirror, lookup: Lookup) -> bool:
        self._check_server(call.link)
        body = lookup.reply(mirror) if self._catalog.feed.is_current(mirror) else None
        if body:
            call.link.answer(reply_frame(body, call.request.request_id))
            self._note_served(call, mirror, None)
        return bool(body)

    async def _authorize_and_route(self, call: Call, mirror: DocumentMirror) -> None:
        work: Work | bool = False
        try:
            self._shaped(call.request, call.request.body, mirror)  # What is forwarded at a glance needs no probe.
            await self._authorize(call, mirror)
        except (Forward, MalformedBson) as error:
            self._watch_forwarded(call, mirror, _reason_for(error, mirror))
        else:
            work = self._route(call, mirror)
        if work is False:
            call.link.relay(call.request)
        elif work is not True:
            await work

    async def _serve(self, call: Call, read: Read) -> None:
        try:
            while not await self._answer(call, read, await self.search(call, read)):
                read.own = read.choice = None
        except Forward as forward:
            self._watch_forwarded(call, read.mirror, forward.reason)
            call.link.relay(call.request)
        except Denied as denial:
            call.link.answer(denial.reply_to(call.request))
        except Failed as failure:
            call.link.answer(failure.reply.wire)
        except CommandError as error:
            call.link.fail(error, call.request)
        except TimeoutError:
            call.link.fail(out_of_time(), call.request)
        else:
            self._note_served(call, read.mirror, read)

    async def _answer(self, call: Call, read: Read, found: Found) -> bool:
        """False if the cache's own documents turn out not to be all."""
        if found.more_ids and found.counted is None:
            await self._stream(call, read, found.ids, found.more_ids)
            return True
        reply = await self._fetch(call, read, found, found.ids)
        if isinstance(read.own, Count) and found.counted is not None:
            matches, rest = found.counted + read.own.found_in(reply), found.more_ids
            while rest:
                ids, rest = next_ids(rest)
                reply = await self._fetch(call, read, found, ids)
                matches += read.own.found_in(reply)
            await call.link.reply(read.own.stated_in(reply, matches), call.request)
        elif isinstance(read.own, Page) and found.documents:
            if fields(reply.fields[b"cursor"].value)[b"firstBatch"].children():
                return False
            held = Held(found.documents, read.own.single_batch)
            batch = await held.next(call, read.own.first_batch)
            cursor_id = 0 if read.own.single_batch else await self._open(call, read, held)
            await call.link.reply(with_batch(reply, b"firstBatch", batch, cursor_id), call.request)
        else:
            call.link.answer(reply.wire)
        return True

    async def _fetch(self, call: Call, read: Read, found: Found, ids: bytes) -> Message:
        reply = await call.fetch(command_for(read.query, found, ids, call.seconds))
        if not succeeded(reply):
            raise Failed(reply)
        return reply

    async def _stream(self, call: Call, read: Read, ids: bytes, more_ids: TypedValues) -> None:
        fetched = Fetched(read.query, more_ids, read.choice and read.choice.info.collection_id)
        if fetched.nbytes > self.cursors.room:
            raise Forward(Reason.TOO_MANY_CANDIDATES, "the proxy's cursors have no room for the candidates' _ids")
        reply, batch = await fetched.start(call, ids)
        cursor_id = await self._open(call, read, fetched)
        await call.link.reply(with_batch(reply, b"firstBatch", batch, cursor_id), call.request)

    async def _open(self, call: Call, read: Read, batches: Batches) -> int:
        namespace = read.mirror.definition.namespace
        return await self.cursors.open(call, namespace, [namespace], batches)

    async def _authorize(self, call: Call, mirror: DocumentMirror) -> None:
        """Before any search, so that a stranger can neither use the devices nor time them. Raises Forward."""
        request, link, _ = call
        self._check_server(link)
        try:
            await check_find(request, link, mirror.definition.namespace)
        except Denied as denial:
            link.readable.discard(mirror.name)
            raise Forward(Reason.REFUSED, "mongod refused this client") from denial
        link.readable.add(mirror.name)

    def _check_server(self, link: Link) -> None:
        if link.address != self._catalog.deployment.primary():
            raise Forward(Reason.SECONDARY, "this connection is not to the primary, which the cache follows")
        if link.process and not self._catalog.feed.has_seen(link.process):
            raise Forward(Reason.BEHIND, "mongod has restarted, and the cache has not heard from it since")

    def _note_served(self, call: Call, mirror: DocumentMirror, read: Read | None) -> None:
        mirror.served += 1
        self._metrics.served_seconds.observe(call.seconds)
        if self._verifier.wants_one():
            query = read.query if read else Query(call.request.body)
            self._verifier.check(mirror, query.filter, lambda: self._searcher.prediction(mirror, query))

    def _watch_forwarded(self, call: Call, mirror: DocumentMirror | None, reason: Reason) -> None:
        def finished(reply_end: bytes) -> None:
            seconds = call.seconds
            self._adviser.note(call.request, reason, seconds)
            if mirror:
                if len(reply_end) < _INLINE_BYTES and b"Unauthorized\0" in reply_end:
                    call.link.readable.discard(mirror.name)
                mirror.forwarded[reason] += 1
                self._metrics.forwarded_seconds.observe(seconds)

        call.link.after_relay = None if call.link.muted else finished


def _reason_for(error: Exception, mirror: DocumentMirror) -> Reason:
    if isinstance(error, Forward | MalformedBson):
        return error.reason if isinstance(error, Forward) else Reason.REFUSED
    log.error("A fault in planning a read of %r", mirror.name, exc_info=error)
    return Reason.FAULT
