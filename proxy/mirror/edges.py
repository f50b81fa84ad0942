"""The mirror behind one edge collection of a graph."""

import asyncio
from collections.abc import Callable

from ...cache.graphs.edges import EdgeStore
from ...cache.saved import Tree
from . import room
from .definitions import Definition
from .mirror import Mirror, Origin, Store, Writers
from .source import Source

_LOADING_BYTES_PER_EDGE = 85


class EdgeMirror(Mirror):
    store: EdgeStore | None
    is_auto = False  # Then no other cache gives way to it.

    def __init__(
        self,
        definition: Definition,
        source: Source,
        origin: Origin,
        writers: Writers,
        saved_as: str,
        new_store: Callable[[], EdgeStore],
        on_irregular: Callable[[], None],
    ) -> None:
        """``on_irregular`` is called while some document is not one edge."""
        super().__init__(definition, source, origin, writers, saved_as)
        self.needs_every_deletion = True
        self._make_store, self._on_irregular = new_store, on_irregular

    async def _new_store(self) -> EdgeStore:
        return self._make_store()

    async def _restore(self, saved: Tree, is_same_member: bool) -> EdgeStore:
        store = self._make_store()
        await self.write(store.restore, saved)
        return store

    def _note_published(self, store: Store) -> None:
        if isinstance(store, EdgeStore) and not store.is_plain:
            self._on_irregular()

    async def _await_room(self) -> None:
        space, needs = self._writers.room, self.expected * _LOADING_BYTES_PER_EDGE
        if not self.is_auto and space.make(needs):
            await asyncio.sleep(room.POLL_SECONDS)
            return
        self._suspend(space.shortage(needs), over_budget=True)
        await asyncio.sleep(room.POLL_SECONDS)  # For the abandoned store to go.
        refusal = space.refusal(0, space.free)
        while not space.has_lapsed(refusal):
            await asyncio.sleep(room.POLL_SECONDS)
