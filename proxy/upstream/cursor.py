"""A cursor of the proxy's own whose batches stay raw BSON."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from typing import Any

from bson import Int64
from bson.codec_options import CodecOptions
from bson.raw_bson import RawBSONDocument
from pymongo.errors import PyMongoError

from ...cache.rawbson.elements import Element, fields
from .deployment import Deployment, Driver, LoginRefused, is_refused_login, summary

_RAW = CodecOptions(document_class=RawBSONDocument)


class RawCursor:
    def __init__(self, driver: Driver, database: str) -> None:
        self._driver = driver
        self._database = driver.client[database]
        self._session = driver.client.start_session(causal_consistency=False)
        self._opening: asyncio.Task[bytes] | None = None  # It outlives a cancelled caller, for the id in its reply.
        self._id = 0
        self._collection = ""
        self.reply: dict[bytes, Element] = {}  # The last one,
        self.state: dict[bytes, Element] = {}  # and its ``cursor`` field.

    @property
    def alive(self) -> bool:
        return self._id != 0

    async def run(self, command: Mapping[str, Any]) -> bytes:
        """The first batch, as a BSON array. A limit of 0 overrides the server's defaultMaxTimeMS."""
        opening = self._opening = asyncio.create_task(self._batch({**command, "maxTimeMS": 0}))
        await asyncio.wait([opening])
        self._opening = None
        return opening.result()

    async def more(self, **options: int) -> bytes:
        return await self._batch({"getMore": Int64(self._id), "collection": self._collection, **options})

    async def all(self, command: Mapping[str, Any]) -> list[bytes]:
        batches = [await self.run(command)]
        while self.alive:
            batches.append(await self.more())
        return batches

    async def _batch(self, command: dict[str, Any]) -> bytes:
        try:
            reply = await self._database.command(command, session=self._session, codec_options=_RAW)
        except PyMongoError as error:
            if not is_refused_login(error):
                raise
            self._driver.is_refused = True
            raise LoginRefused(summary(error)) from error
        self.reply = fields(bytes(reply.raw))
        self.state = fields(self.reply[b"cursor"].value)
        self._id = int(self.state[b"id"].number() or 0)
        self._collection = (self.state[b"ns"].string() or b"").decode().partition(".")[2]
        return (self.state.get(b"firstBatch") or self.state[b"nextBatch"]).value

    async def close(self) -> None:
        """mongod would keep the cursor as long as its session, which the driver goes on to use for other commands."""
        async with self._session:
            with contextlib.suppress(PyMongoError):
                if self._opening:
                    await self._opening
                if self.alive:
                    await self._database.command({"killCursors": self._collection, "cursors": [Int64(self._id)]})


@contextlib.asynccontextmanager
async def raw_cursor(deployment: Deployment, database: str) -> AsyncIterator[RawCursor]:
    driver = deployment.own
    cursor = RawCursor(driver, database)
    driver.cursors += 1
    try:
        yield cursor
    finally:
        driver.cursors -= 1
        driver.clean_up(cursor.close())
