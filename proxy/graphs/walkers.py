"""The two ways to run a ``$graphLookup``'s search, and to get the documents that it finds.

A collection of which each document is one edge is walked on the graph's own lists. Any other, and any search with a
restriction, is walked on *links*, which know the documents and share their rows with the collection's cached fields.
"""

import asyncio
import contextlib
import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager
from typing import TypeAlias, TypeVar

import numpy as np
from bson.raw_bson import RawBSONDocument

from ...cache.documents.paths import Path, locate_elements, locate_ids, locate_one_each
from ...cache.documents.rows import ID, places_among
from ...cache.forward import Forward, Reason
from ...cache.graphs.found import Found, Starts
from ...cache.graphs.link_search import LinkSearch, work_to_start
from ...cache.graphs.links import Linked
from ...cache.graphs.reach import reaches
from ...cache.graphs.view import BRIEF_EDGES, Direction
from ...cache.queries.filters import parse_filter
from ...cache.queries.listing import Listing
from ...cache.queries.search import Search
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of
from ...cache.rawbson.typed import TypedValues
from ...cache.scans import Stopped
from ...kernels.jit import Flags, UInt32s
from ...kernels.overtime import Overtime
from ...kernels.rowsets import RowSet, distinct
from ..mirror.source import all_of
from ..reads.fetched import next_ids
from ..reads.plan import declined
from ..reads.request import EMPTY
from ..reads.rewrite import changed
from ..reads.stages import is_path, match_of, pipeline_of, stages_of
from ..waiting import here_if
from .fetcher import MOST_BYTES, Fetcher
from .graph_cache import GraphCache, Restarted
from .stage import Stage

MOST_FOUND = 20_000_000  # Over all inputs.
FEW_FOUND, INLINE_BYTES = 1000, 64 << 10  # So much is handled on the event loop.

TimeLimit: TypeAlias = Callable[[], AbstractAsyncContextManager[object]]
_Result = TypeVar("_Result")


class Walker(ABC):
    """Every method raises Forward, Failed or TimeoutError."""

    detail: str
    fetched = 0  # Documents that mongod was asked for.
    may_fetch = True

    def __init__(
        self, fetcher: Fetcher, stage: Stage, cache: GraphCache, index: int, to_end: int, time_limit: TimeLimit
    ) -> None:
        """``index`` is that of the edge collection, and ``to_end`` that of the end which is the connectToField."""
        self._fetcher, self._call, self._request, self._lookup = fetcher, fetcher.call, stage.request, stage.lookup
        self._cache, self._index, self._to_end = cache, index, to_end
        self._time_limit = time_limit  # Of the search. mongod keeps that of each fetch.

    @abstractmethod
    async def catch_up(self, after: int) -> None:
        """The caller limits the time. Raises CommandError too."""

    @abstractmethod
    async def walk(self, starts: Starts, only_counts: bool) -> Found: ...

    @abstractmethod
    async def documents(self, found: Found) -> tuple[TypedValues, UInt32s]:
        """With at least the fields that later stages read, and the item that each belongs to."""

    async def _fetch(self, field: str, values: TypedValues, paths: Iterable[bytes] | None) -> bytes:
        """A BSON array of the documents that have one of the values and pass the restriction."""
        if not self.may_fetch:
            raise declined("only mongod can judge the restriction")
        lookup, (message, _, _) = self._lookup, self._call
        tops = None if paths is None else {path.partition(b".")[0] for path in (*paths, field.encode())}
        kept = stages_of({"$project": {top.decode(): 1 for top in tops}}) if tops and all(map(is_path, tops)) else []
        options = elements_of({"aggregate": lookup.collection, "collation": {"locale": "simple"}})

        def commands() -> Iterator[bytes]:
            rest: TypedValues | None = values if len(values.starts) else None
            while rest:
                array, rest = next_ids(rest)
                among = RawBSONDocument(document_of([Element(kinds.ARRAY, b"$in", array)]))
                filter_ = all_of([document_of(elements_of({field: among})), lookup.restriction])
                pipeline = pipeline_of([match_of(filter_), *kept])
                yield changed(
                    self._request, self._call.seconds, [*options, pipeline, *message.picked((b"$db", b"lsid"))]
                )

        self.fetched += len(values.starts)
        is_short = len(values.starts) <= FEW_FOUND and values.size() <= INLINE_BYTES
        return await self._fetcher.result(await here_if(is_short, list, commands()))


class EdgeWalker(Walker):
    detail = "the graph's edges"

    async def catch_up(self, after: int) -> None:
        await self._cache.catch_up(self._call.link, after)
        self._vertices = self._cache.graph.vertices

    async def walk(self, starts: Starts, only_counts: bool) -> Found:
        direction, depth = (Direction.OUT, Direction.IN)[self._to_end], self._lookup.most_depth
        most, mirror = None if only_counts else MOST_FOUND, self._cache.edge_mirrors[self._index]
        try:
            async with self._time_limit():
                return await self._cache.read(
                    lambda view: reaches(view, starts, direction, depth, most), only=mirror, may_be_brief=True
                )
        except Restarted as error:
            raise Forward(Reason.NOT_READY, "the graph is loading again") from error

    async def documents(self, found: Found) -> tuple[TypedValues, UInt32s]:
        table, field = self._vertices, self._lookup.to_field
        ids = await asyncio.to_thread(lambda: table.ids().taken(distinct(found.items).astype(np.int64)))
        data = np.frombuffer(await self._fetch(field, ids, self._lookup.stored_paths), np.uint8)

        def read() -> tuple[TypedValues, UInt32s]:
            located = locate_elements(data)
            return TypedValues.located(data, located), table.numbers(
                data, locate_one_each(data, located, Path.parse(field))
            )

        return await asyncio.to_thread(read)


class LinkWalker(Walker):
    detail = "the links between its documents"
    _linked: Linked

    async def catch_up(self, after: int) -> None:
        self._linked = await self._cache.linked(self._index, self._call.link, after)

    async def walk(self, starts: Starts, only_counts: bool) -> Found:
        """mongod judges the documents that are in doubt, if a walk that lets them all pass meets them."""
        linked, stop, most = self._linked, threading.Event(), None if only_counts else MOST_FOUND
        size, on_thread = linked.snapshot.rows.used, self._on_thread
        try:
            if (restriction := self._lookup.restriction) == EMPTY:
                return await self._search(starts, None, most, stop)
            sure, doubtful = linked.judged.get(restriction) or await on_thread(lambda: self._judged(stop))
            allowed = sure.flags(size)
            if doubtful:
                possible = await on_thread(lambda: (sure | doubtful).flags(size))
                met = (await self._search(starts, possible, MOST_FOUND, stop)).items
                allowed, doubted = await on_thread(
                    lambda: (sure.flags(size).copy(), distinct(met[doubtful.holds(met)]))
                )
                allowed[(await self._fetch_rows(doubted, []))[1]] = True
            return await self._search(starts, allowed, most, stop)
        finally:
            stop.set()

    async def _search(self, starts: Starts, allowed: Flags | None, most: int | None, stop: threading.Event) -> Found:
        """It begins on the event loop, and goes on to a thread if it proves long."""
        linked, search = self._linked, None
        begin = functools.partial(LinkSearch, linked, self._to_end, starts, self._lookup.most_depth, allowed, most)

        def check() -> None:
            if stop.is_set():
                raise Stopped

        if (work := BRIEF_EDGES - work_to_start(linked, starts)) > 0:
            with contextlib.suppress(Overtime), linked.table.unless_busy():
                search = begin()
        found = search.advance(work) if search else None
        return found or await self._on_thread(lambda: (search or begin()).finish(check))

    async def _on_thread(self, work: Callable[[], _Result]) -> _Result:
        async with self._time_limit():
            return await self._cache.on_thread(work)

    def _judged(self, stop: threading.Event) -> tuple[RowSet, RowSet]:
        """The rows that surely pass the restriction, and those that may.

        That reads whole columns however little the walk finds, so it is kept until the next write or restriction.
        """
        restriction, judged = self._lookup.restriction, self._linked.judged
        search = Search(self._linked.snapshot, self._cache.placement, None, stop)
        clause, raises, _ = parse_filter(restriction, False)
        found = search.candidates(clause).doubting(search.candidates(raises).possible)
        judged.clear()
        sure = RowSet(found.sure.flags(self._linked.snapshot.rows.used))  # On the host, whatever found them.
        known = judged[restriction] = sure, RowSet(found.doubtful.rows)
        return known

    async def documents(self, found: Found) -> tuple[TypedValues, UInt32s]:
        snapshot, paths = self._linked.snapshot, self._lookup.stored_paths
        rows = await here_if(len(found.items) <= FEW_FOUND, distinct, found.items)
        read = [path for path in paths or () if path.partition(b".")[0] != ID]
        columns = [
            next((name for name in snapshot.columns if (path + b".").startswith(name + b".")), None) for path in read
        ]
        if paths is not None and all(columns):
            listing = Listing(_outermost(filter(None, columns)), with_id=len(read) < len(paths))
            listed = listing.documents(snapshot, rows, INLINE_BYTES) if len(rows) <= FEW_FOUND else None
            if listed := listed or await asyncio.to_thread(listing.documents, snapshot, rows, MOST_BYTES):
                return listed, rows
        return await self._fetch_rows(rows, paths)

    async def _fetch_rows(self, rows: UInt32s, paths: Iterable[bytes] | None) -> tuple[TypedValues, UInt32s]:
        ids = self._linked.snapshot.rows.ids_of(rows)
        data = np.frombuffer(await self._fetch("_id", ids, paths), np.uint8)

        def read() -> tuple[TypedValues, UInt32s]:
            located = locate_elements(data)
            places = places_among(TypedValues.located(data, locate_ids(data, located)), ids)
            if (places < 0).any():
                raise declined("a document's _id was spelt otherwise while it was read")
            return TypedValues.located(data, located), rows[places]

        return await here_if(len(rows) <= FEW_FOUND and len(data) <= INLINE_BYTES, read)


def _outermost(fields: Iterable[bytes]) -> list[bytes]:
    names = set(fields)
    return sorted(name for name in names if not any(name.startswith(other + b".") for other in names))
