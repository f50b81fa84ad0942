"""Whether a read may use a cache now, and which documents are in flight. Nothing else decides that.

A write through the proxy whose ``_id``s are known makes them *pending*: candidates for every read until the
write is applied. An update by a filter leaves its *assignments*, which a read waits for only if they could change
its answer. Any other write raises a *barrier* that all reads wait for. Besides that, a cache answers only if it has
caught up with a heartbeat that is less than a second old.

A deleted document is only a false candidate, so a delete raises no barrier. It does keep the cache from being
*exact*, which it must be to answer with no fetch.
"""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

import bson
from bson import ObjectId
from pymongo.errors import PyMongoError

from ...cache.documents.collection import CollectionInfo
from ...cache.documents.rows import any_odd
from ...cache.documents.snapshot import Snapshot
from ...cache.forward import Forward, Reason
from ...cache.queries.assignments import Assignment
from ...cache.queries.ranks import TEXT
from ...cache.rawbson.elements import elements_of
from ...cache.rawbson.typed import TypedValues
from ..mirror.definitions import Consistency
from ..mirror.documents import DocumentMirror
from ..mirror.mirror import Mirror
from ..relay.link import Link
from ..upstream.deployment import Deployment
from ..upstream.topology import Address
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from .feed import Feed
from .heartbeats import Position

CATCH_UP_SECONDS = 0.5  # The longest that a read waits before it is forwarded.
QUICK_SCAN_DOCUMENTS = 40_000  # mongod scans these in the 50 ms that a w: 1 write takes to reach a stream.
WAIT_SECONDS = 10  # For a cache that cannot forward, unless maxTimeMS gives longer.
_FEW_PENDING = 64


class View(NamedTuple):
    """What one read may use. The snapshot has all that the read must see, but for the next two."""

    snapshot: Snapshot
    info: CollectionInfo
    pending: TypedValues  # Their _ids.
    assigned: Sequence[Assignment]
    is_exact: bool  # It has nothing else either.
    has_comparable_ids: bool  # Two _ids are equal in mongod just when they are here.
    has_records: bool  # The rows' record ids are those of the member that the client has reached.
    changed_at: int  # It holds nothing from after this cluster time.


class Freshness:
    def __init__(self, deployment: Deployment, feed: Feed) -> None:
        self._deployment, self._feed = deployment, feed

    def is_primary(self, link: Link) -> bool:
        """Whether the client has reached the mongod that the caches follow."""
        return link.address == self._deployment.primary()

    def check_server(self, mirror: Mirror, link: Link, needs_primary: bool) -> None:
        """Raises Forward unless the cache can stand for the mongod that the client has reached."""
        if not self.is_primary(link) and (needs_primary or not self._feed.sees_every_write):
            raise Forward(Reason.SECONDARY, "this connection is not to the primary, which the cache follows")
        if link.process and mirror in self._feed.in_flight and not self._feed.has_seen(mirror, link.process):
            raise Forward(Reason.BEHIND, "mongod has restarted, and the cache has not heard from it since")

    async def check_secondary(self, request: Message, link: Link, view: View, is_majority: bool) -> None:
        """Raises Forward unless the client's member has every change that the view has.

        Otherwise a document could be left out for a value that it has not yet been given there. A member that is
        ahead is like the primary: the view and its pending documents cover all that the read must see.
        """
        needed = view.changed_at
        if self.is_primary(link) or link.reached.get(is_majority, 0) >= needed:
            return
        hello = await link.probe(elements_of({"hello": 1}), request)
        position = Position.of(bson.decode(hello.body), is_majority)
        if position.time < needed or position.term != self._feed.term:
            raise Forward(Reason.SECONDARY, "this secondary has not yet applied a write that the cache has")
        link.reached[is_majority] = needed

    def is_current(self, mirror: DocumentMirror) -> bool:
        """Whether the cache is exact, with nothing pending and nothing to wait for."""
        in_flight = self._feed.in_flight.get(mirror)
        if not in_flight or in_flight.pending or in_flight.assigned or in_flight.has_untimed:
            return False
        is_strict = mirror.definition.consistency is Consistency.STRICT
        is_behind = in_flight.barrier > in_flight.applied or not self._feed.is_recent(mirror)
        return not is_behind and not is_strict and self._is_exact(mirror)

    async def view(self, mirror: DocumentMirror, member: Address | None, after: int, patient: bool) -> View:
        """``after`` is the read's ``afterClusterTime``. Raises Forward.

        A ``patient`` one waits for deletions and assignments too.
        """
        ids = await self._pending_ids(mirror, after, patient)
        is_spared = patient or mirror.definition.consistency is Consistency.EVENTUAL
        pending, assigned = TypedValues.of(ids), () if is_spared else tuple(self._feed.in_flight[mirror].assigned)
        snapshot, info = mirror.ready_store().snapshot, mirror.info
        if info is None:
            raise Forward(Reason.COLLECTION, "the collection does not exist")
        has_odd_pending = bool(ids) and (any_odd(*pending) or bool(info.collation and TEXT & {id_[0] for id_ in ids}))
        comparable = _has_comparable_ids(snapshot, info) and not has_odd_pending
        is_exact = comparable and self._is_exact(mirror)
        has_records = snapshot.has_record_ids and mirror.source.has_records_of(member)
        return View(snapshot, info, pending, assigned, is_exact, comparable, has_records, mirror.changed_at)

    async def await_current(
        self, mirror: Mirror, consistency: Consistency, after: int, process: ObjectId | None
    ) -> None:
        """For a cache that cannot fetch: wait until it has applied all that a read must see.

        ``process`` is the mongod that the client has reached. Raises Forward if it must be tried again.
        """
        feed, in_flight = self._feed, self._feed.in_flight.get(mirror)
        if not in_flight or not feed.is_recent(mirror) or (process and not feed.has_seen(mirror, process)):
            raise Forward(Reason.BEHIND, "the cache is more than a second behind mongod")
        needed = after if feed.sees_every_write else 0
        if consistency is not Consistency.EVENTUAL:
            unapplied = (*in_flight.pending.values(), *in_flight.assigned.values())
            in_flight.barrier = max(in_flight.barrier, in_flight.deletion, mirror.read_until, *unapplied)
            needed = max(needed, in_flight.barrier)
        await feed.catch_up(mirror, needed, self._must_ask(mirror, consistency))

    def check_deletions(self, name: str, info: CollectionInfo | None) -> None:
        """Raises CommandError if the feed cannot report every deletion from such a collection."""
        if not self._feed.sees_every_write and info and (info.capped or info.expires or info.collation):
            problem = "is capped or has a TTL index or a collation, so a standalone hides its deletions"
            raise CommandError(Code.IllegalOperation, f"{name!r} {problem}. Use a replica set")

    def is_whole(self, mirror: Mirror) -> bool:
        """Whether it is ready, and holds no deleted document. If it may, it reloads. Raises CommandError."""
        self.check_deletions(mirror.name, mirror.info)
        if mirror.has_leftovers and mirror.store:
            mirror.reload("the documents that a delete removed could not be told")
        return mirror.store is not None

    def _is_exact(self, mirror: DocumentMirror) -> bool:
        in_flight, store, info = self._feed.in_flight[mirror], mirror.store, mirror.info
        if not store or not info or info.capped or not _has_comparable_ids(store.snapshot, info):
            return False
        return not mirror.has_leftovers and max(in_flight.deletion, mirror.read_until) <= in_flight.applied

    def _must_ask(self, mirror: Mirror, consistency: Consistency) -> bool:
        """Whether only mongod can say how far the cache must have come."""
        has_untimed = self._feed.in_flight[mirror].has_untimed
        return consistency is Consistency.STRICT or (has_untimed and consistency is Consistency.SESSION)

    async def _pending_ids(self, mirror: DocumentMirror, after: int, patient: bool) -> list[bytes]:
        """Take the snapshot before awaiting anything else."""
        documents, feed = mirror.ready_store().snapshot.documents, self._feed
        consistency, in_flight = mirror.definition.consistency, feed.in_flight[mirror]
        if not feed.is_recent(mirror):
            raise Forward(Reason.BEHIND, "the cache is more than a second behind mongod")
        if not feed.sees_every_write and (after or consistency is Consistency.STRICT):
            raise Forward(Reason.BEHIND, "a standalone mongod cannot say what was written straight to it")
        needed = after if consistency is Consistency.EVENTUAL else max(after, in_flight.barrier)
        uncommitted, is_small = in_flight.uncommitted, documents < QUICK_SCAN_DOCUMENTS
        if patient:
            assigned = () if consistency is Consistency.EVENTUAL else in_flight.assigned.values()
            needed = max(needed, in_flight.deletion, mirror.read_until, *assigned)
            uncommitted = max(uncommitted, in_flight.assigned_uncommitted)
        if consistency is Consistency.SESSION and uncommitted > in_flight.applied and is_small:
            raise Forward(Reason.BEHIND, "mongod can scan this collection sooner than it will report the last write")
        if (asks := self._must_ask(mirror, consistency)) or needed > in_flight.applied:
            try:
                async with asyncio.timeout(0 if consistency is Consistency.EVENTUAL else CATCH_UP_SECONDS):
                    await feed.catch_up(mirror, needed, asks)
            except (TimeoutError, PyMongoError) as error:
                raise Forward(Reason.BEHIND, "the cache has not yet seen a write that this read must") from error
        if len(in_flight.pending) > _FEW_PENDING:
            feed.hurry(mirror)  # For the reads that follow.
        return list(in_flight.pending)


def _has_comparable_ids(snapshot: Snapshot, info: CollectionInfo) -> bool:
    return not (snapshot.rows.has_odd_ids or (info.collation and snapshot.rows.id_row_kinds & TEXT))
