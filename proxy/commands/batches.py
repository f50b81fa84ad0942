"""What a cursor that the proxy keeps reads from, and the replies that carry its batches."""

from typing import Protocol

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of, fields
from ...cache.rawbson.typed import TypedValues
from ..waiting import here_if
from ..wire.messages import Message
from .call import Call

FIRST_BATCH_DOCUMENTS = 101
BATCH_BYTES = 4 << 20  # A reply is copied on the event loop.
MAX_REPLY_BYTES = 16 * 1024 * 1023
_INLINE_BYTES = 1 << 20  # Batches of a longer result are copied off the event loop.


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
        self._most_bytes = MAX_REPLY_BYTES if single_batch else BATCH_BYTES
        self.nbytes = documents.data.nbytes + documents.starts.nbytes

    @property
    def exhausted(self) -> bool:
        return not len(self._documents.starts)

    async def next(self, call: Call, count: int | None) -> bytes:
        return await here_if(self.nbytes <= _INLINE_BYTES, self._cut, count)

    def _cut(self, count: int | None) -> bytes:
        batch, self._documents = self._documents.cut(
            len(self._documents.starts) if count is None else count, self._most_bytes
        )
        return batch.array()

    async def close(self, call: Call) -> None:
        pass


def first_batch(reply: Message) -> list[Element]:
    return fields(reply.fields[b"cursor"].value)[b"firstBatch"].children()


def with_batch(reply: Message, name: bytes, batch: bytes, cursor_id: int, namespace: str | None = None) -> bytes:
    """A reply of mongod's that has a cursor, with another batch and id, and perhaps another namespace."""
    cursor = reply.fields[b"cursor"]
    parts = [Element(kinds.ARRAY, name, batch), Element(kinds.INT64, b"id", cursor_id.to_bytes(8, "little"))]
    rest = elements_of({"ns": namespace}) if namespace else cursor.children()[2:]
    return document_of({**reply.fields, b"cursor": cursor._replace(value=document_of([*parts, *rest]))}.values())
