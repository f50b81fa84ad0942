"""What a cursor of the proxy's own reads from: documents that it holds, or one fetch by ``_id`` after another."""

import asyncio
from collections.abc import Sequence
from typing import Protocol

import bson
from bson import Int64

from ...cache.rawbson.elements import Element, elements_of, fields
from ...cache.rawbson.typed import TypedValues
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from .covered import FIRST_BATCH_DOCUMENTS, whole_number
from .fetch import Call, succeeded
from .query import Query
from .searcher import next_ids

BATCH_BYTES = 4 << 20  # A reply is copied on the event loop.
_SINGLE_BATCH_BYTES = 16 * 1024 * 1023
_INLINE_BYTES = 1 << 20  # Batches of a longer result are copied off the event loop.
_EMPTY_ARRAY = bson.encode({})
_COLLECTION_REPLACED = 361
_GET_MORE_CONTEXT = (b"lsid", b"comment")


class Failed(Exception):
    """mongod's error, for the client."""

    def __init__(self, reply: Message) -> None:
        self.reply = reply


class Batches(Protocol):
    nbytes: int

    @property
    def exhausted(self) -> bool: ...

    async def next(self, call: Call, count: int | None) -> bytes:
        """An array of at most ``count`` documents. Raises Failed or CommandError."""

    async def close(self, call: Call) -> None: ...


class Held:
    def __init__(self, documents: TypedValues, single_batch: bool) -> None:
        self._documents = documents
        self._most_bytes = _SINGLE_BATCH_BYTES if single_batch else BATCH_BYTES
        self.nbytes = documents.data.nbytes + documents.starts.nbytes

    @property
    def exhausted(self) -> bool:
        return not len(self._documents.starts)

    async def next(self, call: Call, count: int | None) -> bytes:
        if self.nbytes <= _INLINE_BYTES:
            return self._cut(count)
        return await asyncio.to_thread(self._cut, count)

    def _cut(self, count: int | None) -> bytes:
        batch, self._documents = self._documents.cut(
            len(self._documents.starts) if count is None else count, self._most_bytes
        )
        return batch.array()

    async def close(self, call: Call) -> None:
        pass


class Fetched:
    """Each fetch names the collection's UUID, so that a drop or a rename ends in an error, not a short result."""

    def __init__(self, query: Query, ids: TypedValues, collection_id: bytes | None) -> None:
        self._query = query
        self._ids: TypedValues | None = ids
        self._pinned = elements_of({"collectionUUID": collection_id} if collection_id else {})
        self._cursor_id = 0  # mongod's, for the present fetch.
        self._seconds = 0.0
        self.nbytes = ids.data.nbytes + ids.starts.nbytes

    @property
    def exhausted(self) -> bool:
        return not self._cursor_id and self._ids is None

    async def start(self, call: Call, ids: bytes) -> tuple[Message, bytes]:
        """mongod's first reply, and the first batch. Raises Forward, Failed or CommandError."""
        reply = await call.fetch(self._query.restricted_to(ids, call.seconds, adding=self._pinned))
        batch, count = self._batch_of(reply), whole_number(self._query.options.get(b"batchSize"), FIRST_BATCH_DOCUMENTS)
        if batch == _EMPTY_ARRAY and count:  # Some drivers take an empty batch for the end.
            return reply, await self.next(call, count if count > 0 else FIRST_BATCH_DOCUMENTS)
        self._seconds = call.seconds
        return reply, batch

    async def next(self, call: Call, count: int | None) -> bytes:
        batch, size = _EMPTY_ARRAY, elements_of({"batchSize": count or 2**31 - 1})
        while batch == _EMPTY_ARRAY and not self.exhausted:
            if self._cursor_id or self._ids is None:
                more = elements_of({"getMore": Int64(self._cursor_id)})
                reply = await self._as_client(
                    call, [*more, self._query.options[b"find"]._replace(name=b"collection"), *size]
                )
            else:
                ids, self._ids = next_ids(self._ids)
                command = self._query.restricted_to(ids, self._seconds + call.seconds, adding=[*size, *self._pinned])
                reply = await call.link.ask(command, instead_of=call.request)
            batch = self._batch_of(reply)
        self._seconds += call.seconds
        return batch

    async def close(self, call: Call) -> None:
        if self._cursor_id:
            collection = self._query.options[b"find"]._replace(name=b"killCursors")
            await self._as_client(call, [collection, *elements_of({"cursors": [Int64(self._cursor_id)]})])

    async def _as_client(self, call: Call, command: Sequence[Element]) -> Message:
        context = call.request.picked(_GET_MORE_CONTEXT)
        return await call.link.probe([*command, *context, self._query.options[b"$db"]], call.request)

    def _batch_of(self, reply: Message) -> bytes:
        if not succeeded(reply):
            if reply.number(b"code") == _COLLECTION_REPLACED:
                raise CommandError(Code.QueryPlanKilled, "collection dropped or renamed while the cursor was open")
            raise Failed(reply)
        cursor = fields(reply.fields[b"cursor"].value)
        self._cursor_id = int(cursor[b"id"].number() or 0)
        return (cursor.get(b"firstBatch") or cursor[b"nextBatch"]).value
