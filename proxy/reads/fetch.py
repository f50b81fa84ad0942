"""Running a read on mongod, as its client, over only the documents in a list of ``_id``s."""

import time
from typing import NamedTuple

from ...cache.forward import Forward, Reason
from ...cache.rawbson.elements import elements_of
from ..relay.link import Link
from ..wire.messages import Message
from .covered import PAGING
from .query import Query
from .searcher import Found

# Time limits and interruptions, after which the original command must not be tried.
_FINAL_ERRORS = frozenset({50, 237, 262, 11601})
_ANY_ONE = elements_of({"limit": 1, "singleBatch": True})


class Call(NamedTuple):
    """A request that is being answered."""

    request: Message
    link: Link
    started: float

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    async def fetch(self, command: bytes) -> Message:
        """If it fails, forward: the client is owed the error of its own command."""
        reply = await self.link.ask(command, instead_of=self.request)
        if not succeeded(reply) and reply.number(b"code") not in _FINAL_ERRORS:
            raise Forward(Reason.REFUSED, "mongod refused the fetch by _id")
        return reply


def succeeded(reply: Message) -> bool:
    return reply.command()[0] == b"cursor" or reply.number(b"ok") == 1


def command_for(query: Query, found: Found, ids: bytes, seconds_spent: float) -> bytes:
    """Where the cache has the answer, this still has mongod check the command and the client's rights."""
    if found.counted is not None:
        return query.restricted_to(ids, seconds_spent, without=PAGING)
    if found.documents:
        return query.restricted_to(ids, seconds_spent, without=PAGING, adding=_ANY_ONE)
    return query.restricted_to(ids, seconds_spent)
