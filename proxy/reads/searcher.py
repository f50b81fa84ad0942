"""From a read to what the cache knows of its answer: wait for the feed, scan, and sort out what mongod must check."""

import asyncio
import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ...cache.documents.collection import CollectionInfo
from ...cache.documents.ordering import ordered
from ...cache.documents.plan import plan_filter
from ...cache.documents.rows import any_odd
from ...cache.documents.search import find_candidates, too_many
from ...cache.documents.store import Snapshot
from ...cache.forward import Forward, Reason
from ...cache.rawbson.elements import elements
from ...cache.rawbson.kinds import MalformedBson
from ...cache.rawbson.typed import TypedValues
from ..catalog import Catalog
from ..mirror.documents import DocumentMirror
from ..operation.verify import Prediction
from .covered import Count, Page
from .planner import Choice, Planner
from .query import Query
from .shapes import Shape

MAX_IDS = 200_000  # In one command.
MAX_ID_BYTES = 8 << 20
_MAX_DOUBTS = 2000  # With more, a find is fetched: one of them would probably match.
_SEARCH_THREADS = 16  # They mostly wait for devices.

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")


@dataclass
class Read:
    mirror: DocumentMirror
    query: Query
    own: Count | Page | None  # How the cache could answer by itself.
    choice: Choice | None = None


class Found(NamedTuple):
    ids: bytes  # A BSON array, of the documents that mongod must look at.
    candidates: int
    buckets: int
    more_ids: TypedValues | None = None  # Those that do not fit in one command.
    counted: int | None = None  # For a count: matches besides those that mongod finds.
    documents: TypedValues | None = None  # For a find: the answer, if mongod finds none.


class _Scene(NamedTuple):
    snapshot: Snapshot
    info: CollectionInfo
    pending: list[bytes]
    is_exact: bool  # But for the pending documents, the snapshot is the collection.


class Searcher:
    def __init__(self, catalog: Catalog, planner: Planner) -> None:
        self._catalog = catalog
        self.planner = planner
        self._threads = ThreadPoolExecutor(_SEARCH_THREADS, thread_name_prefix="search")

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    async def find(self, read: Read, room: int) -> Found:
        """``room`` is how many bytes of documents a cursor could hold. Raises Forward."""

        def work(scene: _Scene, stop: threading.Event) -> Found:
            return self._find(read, scene, room, stop)

        scene = await self._scene(read, patient=False)
        try:
            return await self._run(read, work, scene)
        except Forward as forward:
            if forward.reason is not Reason.TOO_MANY_CANDIDATES or scene.is_exact or not read.own:
                raise
            scene = await self._scene(read, patient=True)
            if not scene.is_exact:
                raise
        return await self._run(read, work, scene)

    async def prediction(self, mirror: DocumentMirror, query: Query) -> Prediction:
        """What the cache would now say of a read's filter. Raises Forward."""
        read = Read(mirror, query, None)

        def work(scene: _Scene, stop: threading.Event) -> Prediction:
            clause = plan_filter(query.filter, mirror.fields, scene.info).clause
            found, _ = find_candidates(scene.snapshot, clause, self._catalog.placement, MAX_IDS, stop, True)
            rows, pending = scene.snapshot.rows, TypedValues.of(scene.pending)
            sure = rows.without(found.sure if scene.is_exact else found.sure[:0], pending)
            sets = [{id_.typed_value() for id_ in elements(rows.ids_of(part).array())} for part in (found.rows, sure)]
            return Prediction(sets[0].union(scene.pending), sets[1])

        return await self._run(read, work, await self._scene(read, patient=False))

    async def _scene(self, read: Read, patient: bool) -> _Scene:
        mirror, feed = read.mirror, self._catalog.feed
        pending = await feed.pending_ids(mirror, read.query.after_cluster_time, patient)
        snapshot, info = mirror.ready_store().snapshot, mirror.info
        if info is None:
            raise Forward(Reason.COLLECTION, "the collection does not exist")
        return _Scene(snapshot, info, pending, feed.is_exact(mirror))

    async def _run(self, read: Read, work: Callable[[_Scene, threading.Event], _Result], scene: _Scene) -> _Result:
        stop = threading.Event()
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work, scene, stop)
        except Forward:
            raise
        except MalformedBson as error:
            raise Forward(Reason.REFUSED, "the command is not valid BSON") from error
        except Exception as error:
            log.exception("A fault in a search of %r", read.mirror.name)
            raise Forward(Reason.FAULT, "the search failed; the proxy's log says why") from error
        finally:
            stop.set()  # If the client has left or its time is up, the scan ends too.

    def _find(self, read: Read, scene: _Scene, room: int, stop: threading.Event) -> Found:
        snapshot, pending = scene.snapshot, TypedValues.of(scene.pending)
        choice, rows = read.choice, snapshot.rows
        if choice is None or choice.info != scene.info:
            choice = read.choice = self.planner.choose(
                Shape(read.query, read.own), read.query.filter, snapshot, scene.info
            )
        comparable = not (rows.has_odd_ids or scene.info.collated or any_odd(*pending))
        own = read.own if scene.is_exact and comparable else None
        divisible = comparable and (isinstance(read.own, Count) or read.query.can_stream)
        fetch_limit = choice.fetch_limit if divisible else min(choice.fetch_limit, MAX_IDS)
        limit = choice.search_limit if own else fetch_limit
        found, buckets = find_candidates(snapshot, choice.clause, self._catalog.placement, limit, stop, bool(own))
        sure, doubtful = (rows.without(part, pending) for part in found)
        candidates, counted, documents = len(sure) + len(doubtful) + len(scene.pending), None, None
        if isinstance(own, Page) and len(doubtful) + len(scene.pending) <= _MAX_DOUBTS:
            documents = own.listing.documents(snapshot, sure, own.skip, own.limit, room)
        elif isinstance(read.own, Count):
            counted = len(sure) if own else 0
        fetched = doubtful if counted or documents else np.concatenate([sure, doubtful])
        if len(fetched) > fetch_limit:
            raise too_many(fetch_limit)
        ids = rows.ids_of(fetched).joined(pending)
        first, rest = ids.cut(MAX_IDS, MAX_ID_BYTES)
        if not len(rest.starts):
            return Found(first.array(), candidates, buckets, None, counted, documents)
        order = ordered(np.empty((0, len(ids.starts), 3), np.int64), [], ids, 1, len(ids.starts))
        if order is None or documents or not divisible:
            raise Forward(Reason.TOO_MANY_CANDIDATES, "the candidates' _ids do not fit in one command")
        array, more = next_ids(ids.taken(order))
        return Found(array, candidates, buckets, more, counted)


def next_ids(ids: TypedValues) -> tuple[bytes, TypedValues | None]:
    """An array for one of several commands, and the rest. It is made on the event loop, and so is short."""
    first, rest = ids.cut(MAX_IDS // 10, MAX_ID_BYTES // 10)
    return first.array(), rest if len(rest.starts) else None
