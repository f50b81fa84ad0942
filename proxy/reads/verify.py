"""``--verify``: repeating a sample of served reads on mongod, to see whether a cache is wrong."""

import asyncio
import logging
import random

from bson import json_util
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument
from pymongo.errors import PyMongoError

from ...cache.forward import Forward
from ..waiting import cancel
from ..wire.errors import CommandError
from .plan import Read

log = logging.getLogger(__name__)


class Verifier:
    """Runs one check at a time, in the background, and skips samples that come meanwhile."""

    def __init__(self, fraction: float, log_queries: bool) -> None:
        self._fraction = fraction
        self._log_queries = log_queries
        self._task: asyncio.Task[None] | None = None

    def sample(self, read: Read) -> None:
        if random.random() < self._fraction and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._check(read))

    def close(self) -> None:
        if self._task:
            cancel(self._task)

    async def _check(self, read: Read) -> None:
        try:
            is_wrong = await read.is_contradicted()
        except (Forward, CommandError, PyMongoError, TimeoutError):
            return
        read.tally.verified += 1
        if is_wrong:
            read.tally.mismatches += 1
            described = self._described(read.request.filter)
            log.error("Cache %r and mongod disagree about which documents match%s", read.mirror.name, described)
            read.mirror.reload("verification failed")

    def _described(self, filter_: bytes) -> str:
        if not self._log_queries:
            return ". --log-queries would show the filter"
        try:
            return f" for {json_util.dumps(RawBSONDocument(filter_))[:2000]}"
        except BSONError:
            return f" for the BSON {filter_[:1000].hex()}"
