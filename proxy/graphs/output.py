"""Where a graph query's result goes: a cursor, or a collection."""

import math
import secrets
from typing import Any

from bson import Int64
from bson.raw_bson import RawBSONDocument

from ...cache.graphs.results import Result, TooLarge
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of
from ..commands.batches import BATCH_BYTES
from ..commands.call import Call, Failed
from ..commands.cursors import Cursors
from ..commands.rights import UNAUTHORIZED, Denied
from ..feeds.writes import Writes
from ..mirror.definitions import Namespace
from ..waiting import here_if
from ..wire.errors import Code, CommandError, out_of_time
from ..wire.messages import Message, message_frame
from .graph_cache import GraphCache

_INLINE_DOCUMENTS = 200
_INSERT_DOCUMENTS = 100_000  # The most that mongod takes in one command.
_CONTEXT = (b"lsid", b"comment", b"apiVersion", b"apiStrict", b"apiDeprecationErrors")


class Encoded:
    """The batches of a result."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._sent = 0
        self.nbytes = result.nbytes

    @property
    def exhausted(self) -> bool:
        return self._sent == self._result.size

    async def next(self, call: Call, count: int | None) -> bytes:
        count = min(self._result.size if count is None else count, self._result.size - self._sent)
        try:
            return await here_if(count <= _INLINE_DOCUMENTS and self.nbytes <= BATCH_BYTES, self._cut, count)
        except TooLarge as error:
            raise CommandError(Code.BSONObjectTooLarge, str(error)) from error

    def _cut(self, count: int) -> bytes:
        documents = self._result.encoded(self._sent, count, BATCH_BYTES)
        self._sent += len(documents.starts)
        return documents.array()

    async def close(self, call: Call) -> None:
        pass


async def as_cursor(
    call: Call, cache: GraphCache, result: Result, cursors: Cursors, first_batch: int
) -> dict[str, Any]:
    batches = Encoded(result)
    batch = await batches.next(call, first_batch)
    if not batches.exhausted and batches.nbytes > cursors.room:
        raise CommandError(
            Code.ExceededMemoryLimit,
            'Open cursors have no room for this result. Close some, or use limit, "stats" or into',
        )
    cursor_id = await cursors.open(call, cache.definition.namespace, cache.definition.guarded(), batches)
    rest = elements_of({"id": Int64(cursor_id), "ns": cache.name})
    return {"cursor": RawBSONDocument(document_of([Element(kinds.ARRAY, b"firstBatch", batch), *rest]))}


async def into_collection(call: Call, target: Namespace, result: Result, writes: Writes, seconds: float | None) -> None:
    """As the client. It fills a scratch collection, and ``$out`` replaces the target at once. Raises Failed."""
    scratch, batches = f"tmp.hotfield.{secrets.token_hex(8)}", Encoded(result)

    async def write(command: dict[str, Any], *more: Element) -> None:
        context = call.request.picked(_CONTEXT)
        if seconds and call.seconds > seconds:
            raise out_of_time()
        left = {"maxTimeMS": max(math.ceil((seconds - call.seconds) * 1000), 1)} if seconds else {}
        body = document_of([*elements_of({**command, **left, "$db": target.database}), *more, *context])
        reply = await writes.run(Message(message_frame(body, call.request.request_id)), call.link)
        if reply.number(b"code") == UNAUTHORIZED:
            raise Denied(reply, f"the right to write to all of the database {target.database!r} for into")
        if reply.number(b"ok") != 1:
            raise Failed(reply)
        for name in (b"writeErrors", b"writeConcernError"):
            if problem := reply.fields.get(name):
                details = problem.children()[0] if problem.kind == kinds.ARRAY else problem
                message = next((part.string() for part in details.children() if part.name == b"errmsg"), b"") or b""
                raise CommandError(
                    Code.OperationFailed, f"The result could not be written: {message.decode(errors='replace')}"
                )

    try:
        while not batches.exhausted:
            await write(
                {"insert": scratch}, Element(kinds.ARRAY, b"documents", await batches.next(call, _INSERT_DOCUMENTS))
            )
        concern = call.request.picked([b"writeConcern"])
        await write({"aggregate": scratch, "pipeline": [{"$out": target.collection}], "cursor": {}}, *concern)
    finally:
        await call.link.probe(elements_of({"drop": scratch, "$db": target.database}), call.request)
