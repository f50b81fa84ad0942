"""The cursors that the proxy keeps. As in mongod, one belongs to the users, session and API version that opened it.

Any other ``getMore``, like one for an id that is not here, goes to mongod, which knows no such cursor.
"""

import asyncio
import math
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from bson import Decimal128

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of
from ..mirror.definitions import Namespace
from ..relay.link import Link
from ..wire.errors import CommandError
from ..wire.messages import Message
from .batches import Batches, with_batch
from .call import Call, Failed
from .former_links import FormerLinks
from .rights import Denied, require_find, users_of
from .working_memory import WorkingMemory

COMMANDS = frozenset({b"getMore", b"killCursors", b"endSessions", b"killSessions"})
MAX_CURSORS = 10_000
MAX_CURSOR_BYTES = 512 << 20  # For all together.
IDLE_SECONDS = 600
SESSION_IDLE_SECONDS = 3600  # mongod keeps a session's cursor for as long as the session.
_MAX_COMMAND_BYTES = 16 * 1024  # A longer list of ids is not read, and its cursors are left to expire.
_CONTEXT = (b"lsid", b"apiVersion", b"apiStrict", b"apiDeprecationErrors")
_GET_MORE_OPTIONS = frozenset(
    {*_CONTEXT, b"getMore", b"collection", b"batchSize", b"comment", b"$db", b"$clusterTime", b"$readPreference"}
)


class _Owner(NamedTuple):
    namespace: bytes
    users: bytes

    @classmethod
    async def of(cls, request: Message, link: Link, collection: bytes | None) -> Self:
        """On admin, a graph is written with its database."""
        database, name = request.database() or b"", collection or b""
        return cls(name if database == b"admin" else b"%b.%b" % (database, name), await users_of(request, link))


@dataclass
class _Cursor:
    batches: Batches
    guarded: Sequence[Namespace]  # Each getMore needs the right to find in these.
    owner: _Owner
    context: list[Element | None]
    expiry: asyncio.TimerHandle | None = None


class Cursors:
    def __init__(self, memory: WorkingMemory) -> None:
        self.former_links = FormerLinks()  # For those of mongod's cursors that an election has left behind.
        self._memory = memory
        self._open: dict[int, _Cursor] = {}
        self._bytes = 0

    @property
    def room(self) -> int:
        """How many bytes another cursor may hold."""
        return min(max(MAX_CURSOR_BYTES - self._bytes, 0), self._memory.free) if len(self._open) < MAX_CURSORS else 0

    async def open(self, call: Call, namespace: Namespace, guarded: Sequence[Namespace], batches: Batches) -> int:
        """The id of a cursor over what remains, or 0. Raises Denied."""
        if batches.exhausted:
            return 0
        request, cursor_id = call.request, secrets.randbits(62) | 1 << 62
        owner = _Owner(str(namespace).encode(), await users_of(request, call.link))
        self._keep(cursor_id, _Cursor(batches, guarded, owner, list(map(request.fields.get, _CONTEXT))))
        return cursor_id

    def concerned_by(self, request: Message) -> bool:
        """Whether one of COMMANDS needs ``handle``."""
        if not self._open or len(request.frame) > _MAX_COMMAND_BYTES:
            return False
        try:
            return bool(self._named_by(request))
        except (kinds.MalformedBson, KeyError):
            return False

    async def handle(self, request: Message, link: Link) -> None:
        call, name = Call(request, link, time.perf_counter()), request.command()[0]
        try:
            await (self._get_more if name == b"getMore" else self._kill if name == b"killCursors" else self._end)(call)
        except (Denied, Failed, CommandError) as error:
            call.fail(error)

    def _named_by(self, request: Message) -> list[int]:
        name, parts = request.command()[0], request.fields
        if name in (b"getMore", b"killCursors"):
            ids = map(_number, [parts[name]] if name == b"getMore" else parts[b"cursors"].children())
            return [id_ for id_ in ids if id_ in self._open]
        sessions = {session.value for session in parts[name].children()}
        return [
            id_ for id_, cursor in self._open.items() if (session := cursor.context[0]) and session.value in sessions
        ]

    async def _get_more(self, call: Call) -> None:
        request, link, _ = call
        cursor_id, count = _number(request.fields[b"getMore"]), _batch_size(request.fields.get(b"batchSize"))
        owner, cursor = await _Owner.of(request, link, request.string(b"collection")), self._open.get(cursor_id)
        usual = count >= 0 and request.fields.keys() <= _GET_MORE_OPTIONS
        if (
            not cursor
            or not usual
            or (cursor.owner, cursor.context) != (owner, list(map(request.fields.get, _CONTEXT)))
        ):
            link.relay(request)
            return
        self._forget(cursor_id)  # While it is in use, and for good if this fails or the client leaves.
        allowed, *_ = [await require_find(request, link, namespace) for namespace in cursor.guarded]
        batch = await cursor.batches.next(call, count or None)
        if not cursor.batches.exhausted:
            self._keep(cursor_id, cursor)
        left = 0 if cursor.batches.exhausted else cursor_id
        await link.reply(with_batch(allowed, b"nextBatch", batch, left, owner.namespace.decode()), request)

    async def _kill(self, call: Call) -> None:
        request, link, _ = call
        owner = await _Owner.of(request, link, request.command()[1])
        reply, killed = await link.call(request), []
        parts = dict(reply.fields)
        for id_ in parts[b"cursorsNotFound"].children() if b"cursorsNotFound" in parts else ():
            if (cursor := self._open.get(_number(id_))) and cursor.owner == owner:
                self._forget(_number(id_))
                await cursor.batches.close(call)
                killed.append(id_)
        if killed:
            unknown = [id_ for id_ in parts[b"cursorsNotFound"].children() if id_ not in killed]
            killed += parts[b"cursorsKilled"].children()
            for name, ids in ((b"cursorsKilled", killed), (b"cursorsNotFound", unknown)):
                parts[name] = Element(kinds.ARRAY, name, array_of(ids))
        await link.reply(document_of(parts.values()), request)

    async def _end(self, call: Call) -> None:
        """mongod itself ends any cursor that it keeps for one of these."""
        users = await users_of(call.request, call.link)
        for cursor_id in self._named_by(call.request):
            if self._open[cursor_id].owner.users == users:
                self._forget(cursor_id)
        call.link.relay(call.request)

    def _keep(self, cursor_id: int, cursor: _Cursor) -> None:
        seconds = SESSION_IDLE_SECONDS if cursor.context[0] else IDLE_SECONDS
        cursor.expiry = asyncio.get_running_loop().call_later(seconds, self._forget, cursor_id)
        self._open[cursor_id] = cursor
        self._bytes += cursor.batches.nbytes
        self._memory.add(cursor.batches.nbytes)

    def _forget(self, cursor_id: int) -> None:
        cursor = self._open.pop(cursor_id)
        if cursor.expiry:
            cursor.expiry.cancel()
        self._bytes -= cursor.batches.nbytes
        self._memory.add(-cursor.batches.nbytes)


def _number(id_: Element) -> int:
    return int.from_bytes(id_.value, "little") if id_.kind == kinds.INT64 else 0


def _batch_size(option: Element | None) -> int:
    """Negative if mongod would refuse it."""
    if option is None or option.kind == kinds.NULL:
        return 0
    decimal = Decimal128.from_bid(option.value).to_decimal() if option.kind == kinds.DECIMAL else None
    number = option.number() if decimal is None else math.nan if decimal.is_nan() else float(decimal)
    return int(min(number, 2**31 - 1)) if number is not None and number >= 0 else -1
