"""A cursor of the proxy's own whose batches stay raw BSON."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from typing import Any

from bson import Int64
from pymongo.asynchronous.client_session import AsyncClientSession
from pymongo.errors import PyMongoError

from ...cache.rawbson.elements import Element, fields
from .deployment import Deployment

_KILL_SECONDS = 1


class RawCursor:
    def __init__(self, deployment: Deployment, database: str, session: AsyncClientSession) -> None:
        self._deployment = deployment
        self._database = database
        self._session = session
        self._id = 0
        self._collection = ""
        self.reply: dict[bytes, Element] = {}  # The last one,
        self.state: dict[bytes, Element] = {}  # and its ``cursor`` field.

    @property
    def alive(self) -> bool:
        return self._id != 0

    async def run(self, command: Mapping[str, Any]) -> bytes:
        """A batch, as a BSON array."""
        self.reply = fields(await self._deployment.command(self._database, command, self._session))
        self.state = fields(self.reply[b"cursor"].value)
        self._id = int(self.state[b"id"].number() or 0)
        self._collection = (self.state[b"ns"].string() or b"").decode().partition(".")[2]
        return (self.state.get(b"firstBatch") or self.state[b"nextBatch"]).value

    async def more(self, **options: int) -> bytes:
        return await self.run({"getMore": Int64(self._id), "collection": self._collection, **options})

    async def kill(self) -> None:
        """mongod times out a cursor that this fails to kill."""
        if self.alive:
            with contextlib.suppress(PyMongoError, TimeoutError):
                async with asyncio.timeout(_KILL_SECONDS):
                    await self._deployment.command(
                        self._database, {"killCursors": self._collection, "cursors": [Int64(self._id)]}
                    )


@contextlib.asynccontextmanager
async def raw_cursor(deployment: Deployment, database: str) -> AsyncIterator[RawCursor]:
    async with deployment.client.start_session(causal_consistency=False) as session:
        cursor = RawCursor(deployment, database, session)
        try:
            yield cursor
        finally:
            await cursor.kill()
