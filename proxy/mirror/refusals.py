"""The parts of a collection's store that could not be loaded: why, what they need, and when to try each again."""

import asyncio
import contextlib
import math
import time
from collections.abc import Collection, Iterable

from pymongo.errors import PyMongoError

from ...cache.documents import sizing
from ...cache.documents.parts import Part
from . import room
from .room import Refusal, Room
from .source import Source
from .subscription import Subscription

_FAILED_RETRY_SECONDS = 5


class Refusals(dict[Part, Refusal]):
    def __init__(self, space: Room, source: Source) -> None:
        super().__init__()
        self.lost: set[Part] = set()  # Those that have run out of memory, until they are refused.
        self._room, self._source = space, source
        self._needs: dict[Part, int] = {}  # Bytes, as they were last estimated,
        self._rows_need = 0  # and those of the row table.
        self._room_alone: dict[Part, int] = {}  # What was free when a part was last tried.

    def shortage(self, parts: Iterable[Part], has_rows: bool) -> str:
        return self._room.shortage(self._needed(parts, has_rows))

    def lift(self, parts: Iterable[Part]) -> None:
        for part in parts:
            self.pop(part, None)

    def lift_lapsed(self) -> None:
        self.lift([part for part, refusal in self.items() if self._room.has_lapsed(refusal)])

    def forget(self, parts: Collection[Part]) -> None:
        """No cache asks for these any more."""
        self.lift(parts)
        for part in parts:
            self._needs.pop(part, None)
            self._room_alone.pop(part, None)

    def note_attempt(self, parts: Collection[Part]) -> None:
        """One that fails alone, or for the second time, gets no other try with the same room."""
        self._room_alone |= {part: self._room.free for part in parts if len(parts) == 1 or part in self._needs}

    def refuse_failed(self, parts: Collection[Part], problem: str) -> None:
        self.update(dict.fromkeys(parts, Refusal(problem, math.inf, time.monotonic() + _FAILED_RETRY_SECONDS)))

    async def lose_largest(self, parts: Collection[Part], subscriptions: list[Subscription]) -> None:
        await self._estimate(subscriptions)
        self.lost.add(max(parts, key=lambda part: self._needs.get(part, 0)))

    async def refuse_lost(self, subscriptions: list[Subscription], has_rows: bool) -> set[Part]:
        """Returns them, but for those that automatic caches have made room for."""
        await self._estimate(subscriptions)
        lost = {part for one in subscriptions for part in one.parts} & self.lost
        declared = {part for one in subscriptions if not one.is_auto for part in one.parts & lost}
        if declared and self._room.make(self._needed(declared, has_rows)):
            lost -= declared
            await asyncio.sleep(room.POLL_SECONDS)
        self.lost.clear()
        lost &= {part for one in subscriptions if one in one.mirror.subscriptions for part in one.parts}
        for part in lost:
            self[part] = self._room.refusal(self._needed([part], has_rows), self._room_alone.get(part, 0))
        return lost

    def _needed(self, parts: Iterable[Part], has_rows: bool) -> int:
        return sum(self._needs.get(part, 0) for part in parts) + self._rows_need * (not has_rows)

    async def _estimate(self, subscriptions: list[Subscription]) -> None:
        with contextlib.suppress(PyMongoError):
            documents = await self._source.estimated_count() or 0
            for one in subscriptions:
                sample, ngrams = await self._source.sample(one.definition.fields), one.mirror.definition.ngrams
                sizes = await asyncio.to_thread(sizing.estimate, sample, documents, one.columns, ngrams)
                self._rows_need = sizes.rows
                self._needs.update((name.encode(), size) for name, size in sizes.columns.items())
                if one.new_follower:
                    self._needs[one] = sizes.follower + sizes.documents * one.keeps_documents
