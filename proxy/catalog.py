"""All the caches of one proxy, and their feeds."""

import asyncio
import contextlib
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from pymongo.errors import PyMongoError

from ..cache.documents.partition import BucketLimits
from ..cache.placement import Placement
from ..kernels.buckets import Bucket
from ..kernels.memory import Budget
from .feeds.feed import Feed
from .feeds.replica_set import ReplicaSetFeed
from .feeds.standalone import StandaloneFeed
from .feeds.writes import Writes
from .graphs.registry import Graphs
from .keys.registry import KeyCaches
from .mirror.mirror import Mirror, State, Writers
from .mirror.registry import Followed, Resources
from .mirror.sharing import SharedMirrors
from .reads.registry import DocumentCaches
from .upstream.deployment import Deployment
from .waiting import cancel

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
    ) -> None:
        """``others`` are replica sets that a graph may take edges from."""
        self.deployment = deployment
        self.placement = placement
        self.budget = budget
        self.feed: Feed = ReplicaSetFeed(deployment) if deployment.replica_set else StandaloneFeed(deployment)
        self.writes = Writes(self.feed, followed=not deployment.uncacheable)
        sources: dict[str | None, Followed] = {None: Followed(deployment, self.feed, self.writes)}
        for name, other in others.items():
            feed = ReplicaSetFeed(other)
            sources[name] = Followed(other, feed, feed)
        writers = Writers(ThreadPoolExecutor(_WRITER_THREADS, "writer", budget.govern_this_thread), budget)
        count = max(os.cpu_count() or 1, _LEAST_QUERY_THREADS)
        threads, lookups = (ThreadPoolExecutor(count, name, budget.govern_this_thread) for name in ("query", "lookup"))
        background = ThreadPoolExecutor(1, "background", budget.govern_this_thread)
        self.shared = SharedMirrors(deployment, self.feed, self.writes, writers, placement, limits)
        self._resources = resources = Resources(
            sources, self.shared, writers, placement, limits, threads, lookups, background
        )
        self.documents, self.graphs, self.keys = DocumentCaches(resources), Graphs(resources), KeyCaches(resources)
        self._syncing: asyncio.Task[None] | None = None

    async def restore(self) -> None:
        """Start the stored caches, and on a replica set keep up with them. Raises PyMongoError."""
        await self._sync()
        if self.deployment.replica_set:
            self._syncing = asyncio.create_task(self._sync_forever())

    async def close(self) -> None:
        if self._syncing:
            cancel(self._syncing)
            await asyncio.wait([self._syncing])
        await asyncio.gather(*(graph.drop() for graph in self.graphs.caches.values()))
        await self.shared.close()
        await asyncio.gather(*(source.feed.close() for source in self._resources.sources.values()))
        self._resources.threads.shutdown(cancel_futures=True)
        self._resources.lookups.shutdown(cancel_futures=True)
        self._resources.background.shutdown(wait=False, cancel_futures=True)
        self._resources.writers.threads.shutdown(cancel_futures=True)

    def loading(self) -> list[Mirror]:
        mirrors = [*self.shared.made_for, *(one for graph in self.graphs.caches.values() for one in graph.edge_mirrors)]
        return [mirror for mirror in mirrors if mirror.state is State.LOADING]

    def buckets(self) -> list[Bucket]:
        return [bucket for mirror in self.shared.made_for if mirror.store for bucket in mirror.store.snapshot.buckets()]

    async def _sync(self) -> None:
        for registry in (self.documents, self.graphs, self.keys):
            await registry.sync()

    async def _sync_forever(self) -> None:
        while True:
            await asyncio.sleep(SYNC_SECONDS)
            with contextlib.suppress(PyMongoError):
                await self._sync()
