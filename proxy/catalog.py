"""All the caches of one proxy, their feeds, and creating and dropping document caches."""

import asyncio
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from ..cache.documents.partition import BucketLimits
from ..cache.documents.store import DocumentStore
from ..cache.placement import Placement
from ..kernels.memory import Budget
from .feeds.feed import Feed
from .feeds.replica_set import ReplicaSetFeed
from .feeds.standalone import StandaloneFeed
from .feeds.writes import Writes
from .graphs.graph_cache import Followed, Tools
from .graphs.registry import Graphs
from .mirror.definitions import Consistency, Definition, Namespace, StoredDefinitions, upstream_errors
from .mirror.documents import DocumentMirror
from .mirror.mirror import Mirror, State, Workshop
from .mirror.source import Source
from .upstream.deployment import Deployment
from .wire.errors import Code, CommandError
from .wire.messages import Message

MAX_CACHES = 1000
_WRITER_THREADS = 4
_LEAST_GRAPH_THREADS = 8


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
        self.mirrors: dict[Namespace, DocumentMirror] = {}
        self.deployment = deployment
        self.placement = placement
        self.budget = budget
        self.feed: Feed = ReplicaSetFeed(deployment) if deployment.replica_set else StandaloneFeed(deployment)
        self.writes = Writes(self.feed, followed=not deployment.uncacheable)
        self._limits = limits
        self._stored = StoredDefinitions(deployment, "documents")
        self._by_name: dict[bytes | None, dict[bytes | None, DocumentMirror]] = {}  # By collection, then database.
        self._defining = asyncio.Lock()
        self._workshop = Workshop(ThreadPoolExecutor(_WRITER_THREADS, "writer", budget.govern_this_thread), budget)
        self._sources: dict[str | None, Followed] = {None: Followed(deployment, self.feed, self.writes)}
        for name, other in others.items():
            feed = ReplicaSetFeed(other)
            self._sources[name] = Followed(other, feed, feed)
        threads = ThreadPoolExecutor(max(os.cpu_count() or 1, _LEAST_GRAPH_THREADS), "graph", budget.govern_this_thread)
        reordering = ThreadPoolExecutor(1, "reordering", budget.govern_this_thread)
        self.graphs = Graphs(Tools(self._sources, self._workshop, placement, limits, threads, reordering))

    async def restore(self) -> None:
        """Start the stored caches. Raises PyMongoError."""
        if not self.deployment.uncacheable:
            for definition in await self._stored.read(Definition.of):
                self._start(definition)
            await self.graphs.restore()

    async def close(self) -> None:
        await asyncio.gather(self.graphs.close(), *map(self._stop, list(self.mirrors.values())))
        await asyncio.gather(*(source.feed.close() for source in self._sources.values()))
        self._workshop.writers.shutdown(cancel_futures=True)

    def loading(self) -> list[Mirror]:
        mirrors = [
            *self.mirrors.values(),
            *(mirror for graph in self.graphs.caches.values() for mirror in graph.mirrors),
        ]
        return [mirror for mirror in mirrors if mirror.state is State.LOADING]

    async def create(
        self,
        namespace: Namespace,
        fields: list[str],
        consistency: Consistency | None = None,
        ngrams: bool | None = None,
    ) -> DocumentMirror:
        """Start a cache, or add ``fields`` to the one that exists. Raises CommandError."""
        if self.deployment.uncacheable:
            raise CommandError(Code.CommandNotSupported, f"Nothing can be cached: {self.deployment.uncacheable}")
        if consistency is Consistency.STRICT and not self.feed.sees_every_write:
            raise CommandError(Code.BadValue, "strict needs a replica set. On a standalone mongod, use session")
        async with self._defining:
            mirror = self.mirrors.get(namespace)
            if not mirror and len(self.mirrors) >= MAX_CACHES:
                raise CommandError(Code.BadValue, f"A proxy keeps at most {MAX_CACHES} caches. Drop one first")
            old = mirror.definition if mirror else Definition(namespace, ())
            ngrams = old.ngrams if ngrams is None else ngrams
            definition = Definition.checked(namespace, [*old.fields, *fields], consistency or old.consistency, ngrams)
            with upstream_errors():
                await Source(self.deployment, definition).describe()
                if not mirror or definition != mirror.definition:
                    await self._stored.save(namespace, definition.options())
            if mirror and (definition.fields, definition.ngrams) == (old.fields, old.ngrams):
                mirror.definition = definition
                if mirror.state is State.SUSPENDED:
                    mirror.reload("it was asked for again")
                return mirror
            return await self._replace(mirror, definition)

    async def revert(self, refused: DocumentMirror, earlier: Definition | None) -> None:
        """Undo the ``create`` that made a mirror, unless another has come since. Raises CommandError."""
        namespace = refused.definition.namespace
        async with self._defining:
            if self.mirrors.get(namespace) is refused:
                with upstream_errors():
                    await (
                        self._stored.save(namespace, earlier.options()) if earlier else self._stored.delete(namespace)
                    )
                await (self._replace(refused, earlier) if earlier else self._stop(refused))

    async def drop(self, namespace: Namespace) -> None:
        """Raises CommandError."""
        async with self._defining:
            if mirror := self.mirrors.get(namespace):
                await self._stop(mirror)  # First, so that its finds go on even if mongod is slow.
            with upstream_errors():
                was_stored = await self._stored.delete(namespace)
            if not mirror and not was_stored:
                raise CommandError(Code.NamespaceNotFound, f"{str(namespace)!r} has no cache. cacheStatus lists them")

    def mirror_for(self, request: Message, collection: bytes | None) -> DocumentMirror | None:
        databases = self._by_name.get(collection)
        return databases.get(request.database()) if databases else None

    async def _replace(self, old: DocumentMirror | None, definition: Definition) -> DocumentMirror:
        """With no moment between the two at which the collection has no cache."""
        if old:
            self._forget(old)
        mirror = self._start(definition)
        if old:
            await old.drop()
        return mirror

    def _start(self, definition: Definition) -> DocumentMirror:
        def new_store() -> DocumentStore:
            return DocumentStore(definition.fields, self.placement, self._limits, definition.ngrams)

        mirror = DocumentMirror(definition, Source(self.deployment, definition), self.feed, self._workshop, new_store)
        database, collection = (name.encode() for name in definition.namespace)
        self.mirrors[definition.namespace] = self._by_name.setdefault(collection, {})[database] = mirror
        self.writes.add(mirror)
        return mirror

    async def _stop(self, mirror: DocumentMirror) -> None:
        self._forget(mirror)
        await mirror.drop()

    def _forget(self, mirror: DocumentMirror) -> None:
        database, collection = (name.encode() for name in mirror.definition.namespace)
        del self.mirrors[mirror.definition.namespace], self._by_name[collection][database]
        if not self._by_name[collection]:
            del self._by_name[collection]
        self.writes.remove(mirror)
