"""All the caches of one proxy, and their feeds."""

import asyncio
import contextlib
import os
from collections.abc import Container, Mapping
from concurrent.futures import ThreadPoolExecutor

from pymongo.errors import PyMongoError

from ...cache.documents.partition import BucketLimits
from ...cache.placement import Placement
from ...kernels.buckets import Bucket
from ...kernels.memory import Budget
from ..commands.working_memory import WorkingMemory
from ..feeds.feed import Feed
from ..feeds.freshness import Freshness
from ..feeds.replica_set import ReplicaSetFeed
from ..feeds.standalone import StandaloneFeed
from ..feeds.writes import Writes
from ..mirror.folder import StateFolder
from ..mirror.mirror import Mirror, State, Writers
from ..mirror.room import Room
from ..mirror.scan_cursor import LoadCursors
from ..mirror.stored import all_stored
from ..upstream.deployment import Deployment
from ..waiting import cancel
from .kinds import Automatic, Command, Kind
from .registry import Followed, Resources
from .sharing import SharedMirrors

SYNC_SECONDS = 1  # How often it looks for the definitions that other proxies have stored.
_WRITER_THREADS = 4
_LEAST_QUERY_THREADS = 8


class Catalog:
    def __init__(
        self,
        deployment: Deployment,
        others: Mapping[str, Deployment],
        placement: Placement,
        limits: BucketLimits,
        budget: Budget,
        folder: StateFolder | None,
        load_cursors: int,
    ) -> None:
        """``others`` are replica sets that a graph may take edges from."""
        self.deployment = deployment
        self.placement = placement
        self.budget = budget
        self.folder = folder
        self.feed: Feed = (
            ReplicaSetFeed(deployment, folder.discard_all if folder else lambda: None)
            if deployment.replica_set
            else StandaloneFeed(deployment)
        )
        self.writes = Writes(self.feed, followed=not deployment.unfit)
        self.freshness = Freshness(deployment, self.feed)
        sources: dict[str | None, Followed] = {None: Followed(deployment, self.feed, self.freshness, self.writes)}
        for name, other in others.items():
            feed = ReplicaSetFeed(other)
            sources[name] = Followed(other, feed, Freshness(other, feed), feed)
        writer_threads = ThreadPoolExecutor(_WRITER_THREADS, "writer", budget.govern_this_thread)
        writers = Writers(writer_threads, Room(budget), LoadCursors(load_cursors), folder)
        count = max(os.cpu_count() or 1, _LEAST_QUERY_THREADS)
        threads, lookups = (ThreadPoolExecutor(count, name, budget.govern_this_thread) for name in ("query", "lookup"))
        background = ThreadPoolExecutor(1, "background", budget.govern_this_thread)
        self.shared = SharedMirrors(deployment, self.feed, self.writes, writers, placement, limits)
        self.resources = Resources(
            sources, self.shared, writers, placement, limits, threads, lookups, background, WorkingMemory(budget)
        )
        self.kinds: dict[str, Kind] = {}
        self.commands: dict[bytes, Command] = {}
        self.automatic: Automatic | None = None
        self.has_kernels = False
        self.started = asyncio.Event()  # The stored caches have begun to load, or cannot just now.
        self._syncing: asyncio.Task[None] | None = None

    def register(self, kind: Kind) -> None:
        self.kinds[kind.name] = kind
        self.commands |= kind.commands

    async def restore(self) -> None:
        """Log in, start the stored caches, and on a replica set keep up with them. Raises PyMongoError."""
        await self.deployment.check()
        await self._sync()
        if self.automatic:
            self.automatic.restore()
        if self.deployment.replica_set and not self.deployment.unfit and not self._syncing:
            self._syncing = asyncio.create_task(self._sync_forever())

    async def close(self) -> None:
        if self._syncing:
            cancel(self._syncing)
            await asyncio.wait([self._syncing])
        if self.automatic:
            await self.automatic.close()
        if self.folder:
            await self.folder.close()  # First, so that what follows is not taken for dropping the caches.
        await asyncio.gather(*(kind.registry.close() for kind in self.kinds.values()))
        await self.shared.close()
        await asyncio.gather(*(source.feed.close() for source in self.resources.sources.values()))
        self.resources.threads.shutdown(cancel_futures=True)
        self.resources.lookups.shutdown(cancel_futures=True)
        self.resources.background.shutdown(wait=False, cancel_futures=True)
        self.resources.writers.threads.shutdown(cancel_futures=True)

    @property
    def problem(self) -> str | None:
        """Why no cache can answer just now."""
        if not self.has_kernels:
            return "the kernels are being compiled, and the stored caches will load after that"
        return self.deployment.uncacheable or self.feed.problem

    def note_started(self, is_complete: bool) -> None:
        """It ``is_complete`` if every stored definition has been read."""
        self.started.set()
        if self.folder:
            self.folder.open(is_complete)

    def loading(self) -> list[Mirror]:
        unshared = (mirror for kind in self.kinds.values() for mirror in kind.registry.unshared_mirrors())
        filling = [mirror for mirror in self.shared.mirrors.values() if mirror.store and mirror.store.coming]
        return [*filling, *(one for one in (*self.shared.mirrors.values(), *unshared) if one.state is State.LOADING)]

    def buckets(self, of: Container[str] | None = None) -> list[Bucket]:
        """Of all collections, or of those with these names."""
        stores = (mirror.store for mirror in self.shared.mirrors.values() if of is None or mirror.name in of)
        return [bucket for store in stores if store for bucket in store.snapshot.buckets()]

    async def _sync(self) -> None:
        for kind in self.kinds.values():
            await kind.registry.sync()

    async def _sync_forever(self) -> None:
        synced = None
        while True:
            await asyncio.sleep(SYNC_SECONDS)
            with contextlib.suppress(PyMongoError):
                running = [cache.definition for kind in self.kinds.values() for cache in kind.registry.caches.values()]
                if (state := (await all_stored(self.deployment), running)) != synced:
                    await self._sync()
                    synced = state
