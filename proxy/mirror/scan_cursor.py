"""One ``find`` of the proxy's own, read in batches of an even size."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

from ...cache.rawbson.elements import fields
from ..upstream.cursor import RawCursor, raw_cursor
from ..upstream.deployment import Deployment
from ..upstream.topology import Address
from .definitions import Namespace

DEFAULT_CURSORS = 4
BATCH_BYTES = 2 << 20  # A batch is copied on the event loop, so it is kept to about a millisecond's worth.
FIRST_BATCH_DOCUMENTS = 1000


class LoadCursors:
    """No more than ``count`` cursors of loads are at work in mongod at a time, over all caches."""

    def __init__(self, count: int) -> None:
        self.count, self.turn = count, asyncio.Semaphore(count)


class ScanCursor:
    def __init__(
        self,
        deployment: Deployment,
        namespace: Namespace,
        find: Mapping[str, Any],
        position: float,
        cursors: LoadCursors | None,
        note: Callable[[RawCursor, set[Address | None]], None],
    ) -> None:
        """``note`` sees each reply, and with the first, whichever members may have given it."""
        self.position = position  # The record id that it has reached, if mongod tells, and infinity at its end.
        self._deployment, self._database, self._find, self._note = deployment, namespace.database, find, note
        self._turn = cursors.turn if cursors else contextlib.nullcontext()
        self._count: int = find.get("batchSize", FIRST_BATCH_DOCUMENTS)
        self._density = 1.0  # Documents for each record id.
        self._cursor: RawCursor | None = None
        self._open = contextlib.AsyncExitStack()

    async def next(self, until: float) -> bytes:
        """A batch that passes a record id by little, if at all. Raises PyMongoError."""
        count = math.ceil(min(self._count, (until - self.position) * self._density))
        async with self._turn:
            if cursor := self._cursor:
                batch, primaries = await cursor.more(batchSize=count), set[Address | None]()
            else:
                cursor = self._cursor = await self._open.enter_async_context(
                    raw_cursor(self._deployment, self._database)
                )
                primary = self._deployment.primary()
                batch = await cursor.run({**self._find, "batchSize": count})
                primaries = {primary, self._deployment.primary()} - {None}
        self._note(cursor, primaries)
        self._count = max(1, min(4 * count, count * BATCH_BYTES // len(batch)))
        if not cursor.alive:
            self.position = math.inf
        elif token := cursor.state.get(b"postBatchResumeToken"):
            reached = fields(token.value)[b"$recordId"].number() or self.position
            self._density, self.position = count / max(reached - self.position, count), reached
        return batch

    async def aclose(self) -> None:
        await self._open.aclose()
