"""A result that takes one command after another, each sent as the client and read to its end."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence

from bson import Int64

from ...cache.rawbson.elements import Element, elements_of, fields, framed, spans
from ..commands.call import Call, Failed, succeeded
from ..commands.former_links import FormerLinks
from ..relay.link import in_place_of
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from .request import EMPTY

_COLLECTION_REPLACED = 361
_GET_MORE_CONTEXT = (b"lsid", b"comment")
_ALL = 2**31 - 1


class Series(ABC):
    nbytes: int

    def __init__(self, former_links: FormerLinks | None) -> None:
        """It needs ``former_links`` if it outlasts the request."""
        self._former_links = former_links
        self._cursor_id, self._namespace = 0, ""  # mongod's, for the present command.
        self._first_batch: bytes | None = None
        self._seconds = 0.0

    @property
    @abstractmethod
    def has_commands(self) -> bool: ...

    @abstractmethod
    def _take(self, seconds_spent: float, batch_size: int) -> bytes:
        """The next command."""

    @property
    def exhausted(self) -> bool:
        return not self._cursor_id and not self.has_commands

    def start(self, reply: Message) -> None:
        """With mongod's reply to the first command."""
        self._first_batch = self._batch_of(reply)

    async def next(self, call: Call, count: int | None) -> bytes:
        batch, self._first_batch = self._first_batch or EMPTY, None
        while batch == EMPTY and count != 0 and not self.exhausted:  # Some drivers take an empty batch for the end.
            if self._cursor_id:
                more = {"getMore": Int64(self._cursor_id), "collection": self._collection, "batchSize": count or _ALL}
                reply = await self._as_client(call, elements_of(more))
            else:
                reply = await call.link.ask(self._take(call.seconds, count or _ALL), instead_of=call.request)
            batch = self._batch_of(reply)
        self._seconds += call.seconds
        return batch

    async def close(self, call: Call) -> None:
        if self._cursor_id:
            await self._as_client(
                call, elements_of({"killCursors": self._collection, "cursors": [Int64(self._cursor_id)]})
            )

    @property
    def _collection(self) -> str:
        return self._namespace.partition(".")[2]

    async def _as_client(self, call: Call, command: Sequence[Element]) -> Message:
        database = elements_of({"$db": self._namespace.partition(".")[0]})
        request = await in_place_of(call.request, [*command, *call.request.picked(_GET_MORE_CONTEXT), *database])
        return await (self._former_links.call(request, call.link) if self._former_links else call.link.call(request))

    def _batch_of(self, reply: Message) -> bytes:
        if not succeeded(reply):
            if reply.number(b"code") == _COLLECTION_REPLACED:
                raise CommandError(Code.QueryPlanKilled, "collection dropped or renamed while the cursor was open")
            raise Failed(reply)
        cursor = fields(reply.fields[b"cursor"].value)
        self._cursor_id, self._namespace = int(cursor[b"id"].number() or 0), (cursor[b"ns"].string() or b"").decode()
        return (cursor.get(b"firstBatch") or cursor[b"nextBatch"]).value


class Commands(Series):
    """Of aggregates that are all known at the start."""

    def __init__(self, commands: Sequence[bytes], former_links: FormerLinks | None = None) -> None:
        super().__init__(former_links)
        self._commands, self.nbytes, self.is_single = deque(commands), sum(map(len, commands)), len(commands) == 1

    @property
    def has_commands(self) -> bool:
        return bool(self._commands)

    def take_first(self) -> bytes:
        """As it is, for ``start``."""
        return self._commands.popleft()

    def _take(self, seconds_spent: float, batch_size: int) -> bytes:
        command = self._commands.popleft()
        kept = [command[at:end] for name, at, _, end in spans(command) if name != b"cursor"]
        return framed(b"".join([*kept, elements_of({"cursor": {"batchSize": batch_size}})[0].encoded()]))
