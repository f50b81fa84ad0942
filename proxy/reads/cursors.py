"""The proxy's own cursors. As in mongod, one belongs to the users and the session that opened it.

A ``getMore`` from anyone else, or for an id that is not here, goes to mongod, which knows no such cursor.
"""

import asyncio
import secrets
import time
from dataclasses import dataclass
from typing import NamedTuple

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of
from ..commands.rights import Denied, require_find, users_of
from ..mirror.definitions import Namespace
from ..relay.link import Link
from ..wire.errors import CommandError
from ..wire.messages import Message
from .batches import Batches, Failed
from .covered import whole_number, with_batch
from .fetch import Call

MAX_CURSORS = 10_000
MAX_CURSOR_BYTES = 512 << 20  # For all together.
IDLE_SECONDS = 600


class _Owner(NamedTuple):
    database: bytes | None
    collection: bytes | None
    users: bytes


@dataclass
class _Cursor:
    batches: Batches
    namespace: Namespace
    owner: _Owner
    session: Element | None
    expiry: asyncio.TimerHandle


class Cursors:
    def __init__(self) -> None:
        self._open: dict[int, _Cursor] = {}
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._open)

    @property
    def room(self) -> int:
        """How many bytes another cursor may hold."""
        return max(MAX_CURSOR_BYTES - self._bytes, 0) if len(self._open) < MAX_CURSORS else 0

    async def open(self, call: Call, namespace: Namespace, batches: Batches) -> int:
        """The id of a cursor over what remains, or 0."""
        if batches.exhausted:
            return 0
        request, cursor_id = call.request, secrets.randbits(62) | 1 << 62
        owner = _Owner(request.database(), request.command()[1], await users_of(request, call.link))
        self._keep(cursor_id, batches, namespace, owner, request.fields.get(b"lsid"))
        return cursor_id

    def is_named_by(self, request: Message) -> bool:
        """Whether a ``getMore`` or ``killCursors`` is of concern here."""
        return bool(self._open) and any(_number(id_) in self._open for id_ in _ids_in(request))

    async def get_more(self, request: Message, link: Link) -> None:
        call, cursor_id = Call(request, link, time.perf_counter()), _number(request.fields[b"getMore"])
        owner = _Owner(request.database(), request.string(b"collection"), await users_of(request, link))
        cursor, count = self._open.get(cursor_id), whole_number(request.fields.get(b"batchSize"))
        if not cursor or (cursor.owner, cursor.session) != (owner, request.fields.get(b"lsid")) or count < 0:
            link.relay(request)
            return
        self._forget(cursor_id)  # While it is in use, and for good if this fails or the client leaves.
        try:
            allowed = await require_find(request, link, cursor.namespace)
            batch = await cursor.batches.next(call, count or None)
        except Denied as denial:
            link.answer(denial.reply_to(request))
        except Failed as failure:
            link.answer(failure.reply.wire)
        except CommandError as error:
            link.fail(error, request)
        else:
            if not cursor.batches.exhausted:
                self._keep(cursor_id, cursor.batches, cursor.namespace, owner, cursor.session)
            await link.reply(
                with_batch(allowed, b"nextBatch", batch, 0 if cursor.batches.exhausted else cursor_id), request
            )

    async def kill(self, request: Message, link: Link) -> None:
        owner = _Owner(request.database(), request.command()[1], await users_of(request, link))
        reply, killed = await link.call(request), []
        parts = dict(reply.fields)
        for id_ in parts[b"cursorsNotFound"].children() if b"cursorsNotFound" in parts else ():
            if (cursor := self._open.get(_number(id_))) and cursor.owner == owner:
                self._forget(_number(id_))
                await cursor.batches.close(Call(request, link, time.perf_counter()))
                killed.append(id_)
        if killed:
            unknown = [id_ for id_ in parts[b"cursorsNotFound"].children() if id_ not in killed]
            killed += parts[b"cursorsKilled"].children()
            for name, ids in ((b"cursorsKilled", killed), (b"cursorsNotFound", unknown)):
                parts[name] = Element(kinds.ARRAY, name, array_of(ids))
        await link.reply(document_of(parts.values()), request)

    def _keep(
        self, cursor_id: int, batches: Batches, namespace: Namespace, owner: _Owner, session: Element | None
    ) -> None:
        expiry = asyncio.get_running_loop().call_later(IDLE_SECONDS, self._forget, cursor_id)
        self._open[cursor_id] = _Cursor(batches, namespace, owner, session, expiry)
        self._bytes += batches.nbytes

    def _forget(self, cursor_id: int) -> None:
        cursor = self._open.pop(cursor_id)
        cursor.expiry.cancel()
        self._bytes -= cursor.batches.nbytes


def _ids_in(request: Message) -> list[Element]:
    try:
        parts = request.fields
        return [parts[b"getMore"]] if request.command()[0] == b"getMore" else parts[b"cursors"].children()
    except (kinds.MalformedBson, KeyError):
        return []


def _number(id_: Element) -> int:
    return int.from_bytes(id_.value, "little") if id_.kind == kinds.INT64 else 0
