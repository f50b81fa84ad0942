"""A result that takes one fetch by ``_id`` after another, since its ``_id``s do not fit in one command."""

from collections.abc import Sequence

from bson import Int64

from ...cache.rawbson.elements import Element, elements_of, fields
from ...cache.rawbson.typed import TypedValues
from ..commands.call import Call, Failed, succeeded
from ..commands.former_links import FormerLinks
from ..relay.link import in_place_of
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from .plan import declined
from .request import EMPTY, Request
from .rewrite import restricted

MAX_IDS = 200_000  # In one command.
MAX_ID_BYTES = 8 << 20

_COLLECTION_REPLACED = 361
_GET_MORE_CONTEXT = (b"lsid", b"comment")


def fit_one_command(ids: TypedValues) -> bool:
    return len(ids.starts) < 2 or not len(ids.cut(MAX_IDS, MAX_ID_BYTES)[1].starts)


def for_one_command(ids: TypedValues) -> bytes:
    """As a BSON array. Raises Forward."""
    if not fit_one_command(ids):
        raise declined("the candidates' _ids do not fit in one command")
    return ids.array()


def next_ids(ids: TypedValues) -> tuple[bytes, TypedValues | None]:
    """An array for one of several commands, and the rest. It may be made on the event loop, and so is short."""
    first, rest = ids.cut(MAX_IDS // 10, MAX_ID_BYTES // 10)
    return first.array(), rest if len(rest.starts) else None


class Fetched:
    """Each fetch names the collection's UUID, so that a drop or a rename ends in an error, not a short result."""

    def __init__(
        self, request: Request, ids: TypedValues, collection_id: bytes | None, former_links: FormerLinks | None = None
    ) -> None:
        """The ``ids`` are in order. It needs ``former_links`` if it outlasts the request."""
        self._request, self._former_links = request, former_links
        self._ids: TypedValues | None = ids
        self._pinned = elements_of({"collectionUUID": collection_id} if collection_id else {})
        self._cursor_id = 0  # mongod's, for the present fetch.
        self._first_batch: bytes | None = None
        self._seconds = 0.0
        self.nbytes = ids.data.nbytes + ids.starts.nbytes

    @property
    def exhausted(self) -> bool:
        return not self._cursor_id and self._ids is None

    def next_command(self, seconds_spent: float, adding: Sequence[Element] = ()) -> bytes:
        assert self._ids is not None
        ids, self._ids = next_ids(self._ids)
        return restricted(self._request, ids, self._seconds + seconds_spent, [*adding, *self._pinned])

    def start(self, reply: Message) -> None:
        """With mongod's reply to the first command."""
        self._first_batch = self._batch_of(reply)

    async def next(self, call: Call, count: int | None) -> bytes:
        batch, self._first_batch = self._first_batch or EMPTY, None
        size = elements_of({"batchSize": count or 2**31 - 1})
        while batch == EMPTY and count != 0 and not self.exhausted:  # Some drivers take an empty batch for the end.
            if self._cursor_id:
                collection = self._request.options[b"find"]._replace(name=b"collection")
                more = elements_of({"getMore": Int64(self._cursor_id)})
                reply = await self._as_client(call, [*more, collection, *size])
            else:
                reply = await call.link.ask(self.next_command(call.seconds, size), instead_of=call.request)
            batch = self._batch_of(reply)
        self._seconds += call.seconds
        return batch

    async def close(self, call: Call) -> None:
        if self._cursor_id:
            collection = self._request.options[b"find"]._replace(name=b"killCursors")
            await self._as_client(call, [collection, *elements_of({"cursors": [Int64(self._cursor_id)]})])

    async def _as_client(self, call: Call, command: Sequence[Element]) -> Message:
        context = [*call.request.picked(_GET_MORE_CONTEXT), self._request.options[b"$db"]]
        request = await in_place_of(call.request, [*command, *context])
        return await (self._former_links.call(request, call.link) if self._former_links else call.link.call(request))

    def _batch_of(self, reply: Message) -> bytes:
        if not succeeded(reply):
            if reply.number(b"code") == _COLLECTION_REPLACED:
                raise CommandError(Code.QueryPlanKilled, "collection dropped or renamed while the cursor was open")
            raise Failed(reply)
        cursor = fields(reply.fields[b"cursor"].value)
        self._cursor_id = int(cursor[b"id"].number() or 0)
        return (cursor.get(b"firstBatch") or cursor[b"nextBatch"]).value
