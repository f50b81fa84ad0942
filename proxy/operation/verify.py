"""``--verify``: repeating a sample of served reads on mongod, to see whether a cache is wrong about a document.

A write between the two runs also makes a difference, so a document counts only if mongod contradicts the cache
both before and after each of several fresh searches.
"""

import asyncio
import itertools
import logging
import random
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple

from bson import json_util
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument
from pymongo.errors import PyMongoError

from ...cache.forward import Forward
from ..feeds.feed import MAX_LAG_SECONDS
from ..mirror.documents import DocumentMirror
from ..waiting import cancel

_CONFIRMATIONS = 2
_MAX_SUSPECTS = 100

log = logging.getLogger(__name__)


class Prediction(NamedTuple):
    """A search's result, as ``_id``s."""

    possible: set[bytes]
    sure: set[bytes]

    def contradicted_by(self, matching: Iterable[bytes]) -> set[bytes]:
        found = set(matching)
        return (found - self.possible) | (self.sure - found)


Search = Callable[[], Awaitable[Prediction]]


class Verifier:
    """Runs one check at a time, in the background, and skips samples that come meanwhile."""

    def __init__(self, fraction: float, log_queries: bool) -> None:
        self._fraction = fraction
        self._log_queries = log_queries
        self._task: asyncio.Task[None] | None = None

    def wants_one(self) -> bool:
        return random.random() < self._fraction and (self._task is None or self._task.done())

    def check(self, mirror: DocumentMirror, filter_: bytes, search: Search) -> None:
        self._task = asyncio.create_task(self._check(mirror, filter_, search))

    def close(self) -> None:
        if self._task:
            cancel(self._task)

    async def _check(self, mirror: DocumentMirror, filter_: bytes, search: Search) -> None:
        try:
            prediction = await search()
            wrong = await asyncio.to_thread(prediction.contradicted_by, await mirror.source.matching(filter_))
            for _ in range(_CONFIRMATIONS):
                if suspects := list(itertools.islice(wrong, _MAX_SUSPECTS)):
                    await asyncio.sleep(MAX_LAG_SECONDS)
                    before = await mirror.source.matching(filter_, among=suspects)
                    prediction, after = await search(), await mirror.source.matching(filter_, among=suspects)
                    wrong = prediction.contradicted_by(before).intersection(suspects, prediction.contradicted_by(after))
        except (Forward, PyMongoError):
            return
        mirror.verified += 1
        if wrong:
            mirror.mismatches += 1
            log.error(
                "Cache %r and mongod disagree about which documents match%s", mirror.name, self._described(filter_)
            )
            mirror.reload("verification failed")

    def _described(self, filter_: bytes) -> str:
        if not self._log_queries:
            return ". --log-queries would show the filter"
        try:
            return f" for {json_util.dumps(RawBSONDocument(filter_))[:2000]}"
        except BSONError:
            return f" for the BSON {filter_[:1000].hex()}"
