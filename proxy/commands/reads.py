"""Serving a read: plan, catch up, scan, then have mongod run the filter on the candidates alone."""

import asyncio
import logging
import threading
import time
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import bson

from ...cache.documents.plan import Clause, plan_filter
from ...cache.documents.search import find_candidates
from ...cache.documents.store import Snapshot
from ...cache.documents.traits import Traits
from ...cache.forward import Forward, Reason
from ...cache.rawbson.kinds import MalformedBson
from ..catalog import Catalog
from ..mirror.mirror import Mirror
from ..operation.advice import Adviser
from ..operation.metrics import Metrics
from ..operation.verify import Verifier
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import EXHAUST_ALLOWED, MORE_TO_COME, Message, reply_frame
from .query import MAX_ID_BYTES, Query
from .rights import Denied, require_find

_INLINE_BYTES = 4096  # A longer command is planned off the event loop.
_SEARCH_THREADS = 16  # They mostly wait for devices.
# Time limits and interruptions, after which the original command must not be tried.
_FINAL_ERRORS = frozenset({50, 237, 262, 11601})

log = logging.getLogger(__name__)


class Found(NamedTuple):
    ids: bytes  # A BSON array.
    candidates: int
    buckets: int


class Reads:
    def __init__(self, catalog: Catalog, metrics: Metrics, adviser: Adviser, verifier: Verifier) -> None:
        self._catalog = catalog
        self._metrics = metrics
        self._adviser = adviser
        self._verifier = verifier
        self._searchers = ThreadPoolExecutor(_SEARCH_THREADS, thread_name_prefix="search")

    def close(self) -> None:
        self._searchers.shutdown(cancel_futures=True)

    def route(self, request: Message, link: Link, mirror: Mirror | None) -> Coroutine[Any, Any, None] | None:
        """The work of serving a read, or None if a quick look shows that it will be forwarded."""
        started, reason = time.perf_counter(), Reason.NO_CACHED_CLAUSE if mirror else Reason.NO_CACHE
        if mirror and (len(request.frame) > _INLINE_BYTES or mirror.mention.search(request.frame)):
            try:
                query = self.screen(request, request.body, mirror)
            except Forward as forward:
                reason = forward.reason
            else:
                return self._serve(request.verified(), link, mirror, query, started)
        self._watch_forwarded(request, link, mirror, reason, started)
        return None

    def _watch_forwarded(
        self, request: Message, link: Link, mirror: Mirror | None, reason: Reason, started: float
    ) -> None:
        def finished(_: bytes) -> None:
            seconds = time.perf_counter() - started
            self._adviser.note(request, reason, seconds)
            if mirror:
                mirror.forwarded[reason] += 1
                self._metrics.forwarded_seconds.observe(seconds)

        link.after_relay = None if link.muted else finished

    def screen(self, request: Message, command: bytes, mirror: Mirror) -> Query:
        """Raises Forward."""
        if request.sequences or request.flags & (MORE_TO_COME | EXHAUST_ALLOWED):
            raise Forward(Reason.OPTION, "the command has document sequences or unusual flags")
        mirror.ready_store()
        try:
            query = Query(command)
            if mirror.traits and len(command) <= _INLINE_BYTES:
                _plan(query, mirror, mirror.traits)
        except MalformedBson as error:
            raise Forward(Reason.REFUSED, "the command is not valid BSON") from error
        return query

    async def _serve(self, request: Message, link: Link, mirror: Mirror, query: Query, started: float) -> None:
        try:
            found = await self.search(request, link, mirror, query, query.time_limit)
            reply = await fetch(query.restricted_to(found.ids, time.perf_counter() - started), request, link)
        except Forward as forward:
            self._watch_forwarded(request, link, mirror, forward.reason, started)
            link.relay(request)
            return
        except TimeoutError:
            error = CommandError(Code.MaxTimeMSExpired, "operation exceeded time limit")
            link.answer(reply_frame(bson.encode(error.reply()), request.request_id))
            return
        link.answer(reply.wire)
        mirror.served += 1
        self._metrics.served_seconds.observe(time.perf_counter() - started)

        async def search_again() -> bytes:
            return (await self._candidates(mirror, query)).ids

        self._verifier.offer(mirror, query.filter, found.ids, search_again)

    async def search(
        self, request: Message, link: Link, mirror: Mirror, query: Query, seconds: float | None = None
    ) -> Found:
        """Raises Forward, or after ``seconds`` TimeoutError."""
        if link.address != self._catalog.deployment.primary():
            raise Forward(Reason.SECONDARY, "this connection is not to the primary, which the cache follows")
        await self._authorize(request, link, mirror)
        async with asyncio.timeout(seconds):
            return await self._candidates(mirror, query)

    async def _candidates(self, mirror: Mirror, query: Query) -> Found:
        pending = await self._catalog.feed.pending_ids(mirror, query.after_cluster_time)
        snapshot, traits = mirror.ready_store().snapshot, mirror.traits
        if traits is None:
            raise Forward(Reason.COLLECTION, "the collection does not exist")
        stop = threading.Event()
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._searchers, self._search, query, mirror, snapshot, traits, pending, stop
            )
        except Forward:
            raise
        except MalformedBson as error:
            raise Forward(Reason.REFUSED, "the command is not valid BSON") from error
        except Exception as error:
            log.exception("A fault in a search of %r", mirror.name)
            raise Forward(Reason.FAULT, "the search failed; the proxy's log says why") from error
        finally:
            stop.set()  # If the client has left or its time is up, the scan ends too.

    async def _authorize(self, request: Message, link: Link, mirror: Mirror) -> None:
        """The fetch would be refused anyway. This keeps a stranger from using the devices or timing them."""
        if not link.unguarded:
            try:
                await require_find(request, link, mirror.definition.namespace)
            except Denied as denial:
                raise Forward(Reason.REFUSED, "mongod refused this client") from denial
            link.unguarded = not link.logged_in

    def _search(
        self,
        query: Query,
        mirror: Mirror,
        snapshot: Snapshot,
        traits: Traits,
        pending: list[bytes],
        stop: threading.Event,
    ) -> Found:
        limit = query.candidate_limit(snapshot.documents, traits)
        rows, buckets = find_candidates(snapshot, _plan(query, mirror, traits), self._catalog.placement, limit, stop)
        ids = snapshot.rows.id_array(rows, pending, MAX_ID_BYTES)
        if ids is None:
            raise Forward(Reason.TOO_MANY_CANDIDATES, "the candidates' _ids do not fit in one command")
        return Found(ids, len(rows) + len(pending), buckets)


def _plan(query: Query, mirror: Mirror, traits: Traits) -> Clause:
    query.check_against(traits)
    return plan_filter(query.filter, mirror.fields, traits)


async def fetch(command: bytes, request: Message, link: Link) -> Message:
    """Run a rewritten command. If it fails, forward: the client is owed the error of its own command."""
    reply = await link.ask(command, instead_of=request)
    if reply.command()[0] != b"cursor" and reply.number(b"ok") != 1 and reply.number(b"code") not in _FINAL_ERRORS:
        raise Forward(Reason.REFUSED, "mongod refused the fetch by _id")
    return reply
