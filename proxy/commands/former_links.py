"""Keeping mongod's cursors within reach after an election.

A cursor outlives a step-down, but a driver then asks for it at a port that leads to another member. So a few of the
links that drivers let go of are kept, still logged in, and a ``getMore`` that finds no cursor is tried on those of
the same users. mongod itself then checks the session and the rights, as for any ``getMore``.
"""

import asyncio
import contextlib
import time
from collections import defaultdict

import bson

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements_of, fields
from ...cache.rawbson.kinds import MalformedBson
from ..relay.link import Link
from ..upstream.topology import Address
from ..waiting import Signal
from ..wire.frames import ProtocolError
from ..wire.messages import Message, message_frame
from .rights import Denied, users_of

COMMANDS = frozenset({b"getMore", b"killCursors"})
KEEP_SECONDS = 600  # After the last use. mongod keeps an idle cursor as long.
_LINKS_EACH = 8  # For one member and one user.
_WAIT_SECONDS = 2  # For a driver to let go of a link, or for one to be free.
_TAIL_WAIT_MS = 200
_CURSOR_NOT_FOUND = 43
_NO_REQUEST = Message(message_frame(bson.encode({"ping": 1}), 1))


class FormerLinks:
    def __init__(self) -> None:
        self._links: defaultdict[bytes, dict[Link, bool]] = defaultdict(dict)  # By users, and whether each is free.
        self._changed = Signal()
        self._expiry: asyncio.TimerHandle | None = None
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def are_needed(self) -> bool:
        return self._expiry is not None

    def expect(self) -> None:
        if self._expiry:
            self._expiry.cancel()
        self._expiry = asyncio.get_running_loop().call_later(KEEP_SECONDS, self.close)

    def inherit(self, link: Link) -> None:
        self.expect()
        self._tasks.add(task := asyncio.create_task(self._keep(link)))
        task.add_done_callback(self._tasks.discard)

    def links(self) -> list[Link]:
        return [link for links in self._links.values() for link in links]

    def close(self) -> None:
        if self._expiry:
            self._expiry.cancel()
        for task in self._tasks:
            task.cancel()
        for link in self.links():
            link.close()
        self._links.clear()
        self._expiry = None

    async def handle(self, request: Message, link: Link) -> None:
        """One of COMMANDS, as for the next."""
        link.answer((await self.call(request, link)).wire)

    async def call(self, request: Message, link: Link) -> Message:
        """The reply of the member that has the cursor."""
        reply = await link.call(request)
        if self.are_needed and _found_no_cursor(reply):
            with contextlib.suppress(Denied):
                reply = await self._elsewhere(request, link) or reply
        return reply

    async def _keep(self, link: Link) -> None:
        with contextlib.ExitStack() as unless_kept, contextlib.suppress(OSError, Denied, ProtocolError, MalformedBson):
            unless_kept.callback(link.close)
            users = await users_of(_NO_REQUEST, link)
            links = self._links[users] = {one: is_free for one, is_free in self._links[users].items() if not one.lost}
            if sum(one.address == link.address for one in links) < _LINKS_EACH:
                links[link] = True
                unless_kept.pop_all()
                self._changed.send()

    async def _elsewhere(self, request: Message, link: Link) -> Message | None:
        users = await users_of(request, link)
        deadline = time.monotonic() + _WAIT_SECONDS * (request.command()[0] == b"getMore")
        tried: set[Address | None] = {link.address}
        while True:
            links = self._links.get(users, {})
            untried = [one for one in links if one.address not in tried and not one.lost]
            if former := next(filter(links.get, untried), None):
                tried.add(former.address)
                with contextlib.suppress(OSError):
                    if not _found_no_cursor(reply := await self._ask(users, former, request)):
                        self.expect()
                        return reply
            elif not untried and (len(tried) > 1 or time.monotonic() >= deadline):
                return None
            else:
                await self._changed.wait(_WAIT_SECONDS)

    async def _ask(self, users: bytes, former: Link, request: Message) -> Message:
        self._links[users][former] = False
        try:
            reply = await former.call(_with_short_wait(request))
            if b"cursor" in reply.fields and b"postBatchResumeToken" in fields(reply.fields[b"cursor"].value):
                await _end_change_stream(former, request)
            return reply
        except BaseException:
            former.abandon()  # Its reply may still come.
            raise
        finally:
            if former in self._links.get(users, {}):
                self._links[users][former] = True
            self._changed.send()


def _found_no_cursor(reply: Message) -> bool:
    if unknown := reply.fields.get(b"cursorsNotFound"):
        return bool(unknown.children()) and not reply.fields[b"cursorsKilled"].children()
    return reply.number(b"code") == _CURSOR_NOT_FOUND


def _with_short_wait(request: Message) -> Message:
    """A tailable cursor must not keep a link from the others."""
    if request.command()[0] != b"getMore" or (request.number(b"maxTimeMS") or 0) <= _TAIL_WAIT_MS:
        return request
    (wait,) = elements_of({"maxTimeMS": _TAIL_WAIT_MS})
    return Message(request.with_body(document_of({**request.fields, wait.name: wait}.values())))


async def _end_change_stream(former: Link, get_more: Message) -> None:
    """Its driver resumes it on the right member."""
    ids = Element(kinds.ARRAY, b"cursors", array_of([get_more.fields[b"getMore"]]))
    collection = get_more.fields[b"collection"]._replace(name=b"killCursors")
    await former.probe([collection, ids, *get_more.picked([b"lsid"])], get_more)
