"""``--verify``: repeating a sample of served finds on mongod, to see whether a cache missed a document.

A write between the two runs also makes a difference, so a document counts as missed only if it matches both
before and after each of several fresh searches that leave it out.
"""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable

from bson import json_util
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument
from pymongo.errors import PyMongoError

from ...cache.forward import Forward
from ...cache.rawbson.elements import elements
from ..feeds.feed import MAX_LAG_SECONDS
from ..mirror.mirror import Mirror
from ..waiting import cancel

_CONFIRMATIONS = 2
_MAX_SUSPECTS = 100

log = logging.getLogger(__name__)

Search = Callable[[], Awaitable[bytes]]
"""Searches the cache again, and gives the candidates' ``_id``s as a BSON array."""


class Verifier:
    """Runs one check at a time, in the background, and skips samples that come meanwhile."""

    def __init__(self, fraction: float, log_queries: bool) -> None:
        self._fraction = fraction
        self._log_queries = log_queries
        self._task: asyncio.Task[None] | None = None

    def offer(self, mirror: Mirror, filter_: bytes, candidates: bytes, search: Search) -> None:
        if random.random() < self._fraction and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._check(mirror, filter_, candidates, search))

    def close(self) -> None:
        if self._task:
            cancel(self._task)

    async def _check(self, mirror: Mirror, filter_: bytes, candidates: bytes, search: Search) -> None:
        try:
            missed = await asyncio.to_thread(_absent, await mirror.source.matching(filter_), candidates)
            for _ in range(_CONFIRMATIONS):
                if missed:
                    await asyncio.sleep(MAX_LAG_SECONDS)
                    missed = await asyncio.to_thread(_absent, missed[:_MAX_SUSPECTS], await search())
                    missed = await mirror.source.matching(filter_, among=missed)
        except (Forward, PyMongoError):
            return
        mirror.verified += 1
        if missed:
            mirror.mismatches += 1
            log.error("Cache %r missed documents that mongod finds%s", mirror.name, self._described(filter_))
            mirror.reload("verification failed")

    def _described(self, filter_: bytes) -> str:
        if not self._log_queries:
            return ". --log-queries would show the filter"
        try:
            return f" for {json_util.dumps(RawBSONDocument(filter_))[:2000]}"
        except BSONError:
            return f" for the BSON {filter_[:1000].hex()}"


def _absent(ids: list[bytes], candidates: bytes) -> list[bytes]:
    present = {element.typed_value() for element in elements(candidates)}
    return [id_ for id_ in ids if id_ not in present]
