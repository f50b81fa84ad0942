"""All the graphs of one proxy: creating, storing and dropping them."""

import asyncio
import dataclasses
import functools
import logging
from concurrent.futures import Future, ThreadPoolExecutor

from ...cache.graphs.warmup import warm_up
from ..mirror.definitions import Consistency, Namespace, StoredDefinitions, upstream_errors
from ..mirror.mirror import State
from ..mirror.source import Source
from ..wire.errors import Code, CommandError
from .definition import GraphDefinition
from .graph_cache import GraphCache, Tools

MAX_GRAPHS = 200

log = logging.getLogger(__name__)


class Graphs:
    def __init__(self, tools: Tools) -> None:
        self.caches: dict[Namespace, GraphCache] = {}
        self._tools = tools
        self._stored = StoredDefinitions(tools.sources[None].deployment, "graph")
        self._defining = asyncio.Lock()

    @functools.cached_property
    def _compiled(self) -> Future[None]:
        """Begun with the first graph, so that a proxy with none starts no slower. It is outside the memory budget."""
        return ThreadPoolExecutor(1, "compiler").submit(warm_up, self._tools.placement, self._tools.workshop.writers)

    async def restore(self) -> None:
        """Raises PyMongoError."""
        for definition in await self._stored.read(GraphDefinition.of):
            try:
                self._check_sources(definition)
            except CommandError as error:
                log.warning("Skipping the graph %r: %s", str(definition.namespace), error)
            else:
                self.caches[definition.namespace] = GraphCache(definition, self._tools, self._compiled)

    async def close(self) -> None:
        await asyncio.gather(*(cache.drop() for cache in self.caches.values()))
        self._tools.threads.shutdown(cancel_futures=True)
        self._tools.reordering.shutdown(wait=False, cancel_futures=True)

    def named(self, namespace: Namespace) -> GraphCache:
        """Raises CommandError, as do the rest."""
        if namespace not in self.caches:
            raise CommandError(Code.NamespaceNotFound, f"There is no graph {str(namespace)!r}. cacheStatus lists them")
        return self.caches[namespace]

    async def defined(self, namespace: Namespace) -> GraphDefinition:
        """Also one that is stored but was skipped."""
        with upstream_errors():
            stored = [] if namespace in self.caches else await self._stored.read(GraphDefinition.of)
        return next((one for one in stored if one.namespace == namespace), None) or self.named(namespace).definition

    async def create(self, definition: GraphDefinition) -> tuple[GraphCache, bool]:
        """The graph, and whether it is new. Only the consistency of one that exists can change."""
        self._check_sources(definition)
        async with self._defining:
            cache = self.caches.get(definition.namespace)
            if cache and dataclasses.replace(cache.definition, consistency=definition.consistency) != definition:
                raise CommandError(
                    Code.NamespaceExists, f"The graph {cache.name!r} has another definition. Run graphDrop first"
                )
            if not cache and len(self.caches) >= MAX_GRAPHS:
                raise CommandError(Code.BadValue, f"A proxy keeps at most {MAX_GRAPHS} graphs. Drop one first")
            with upstream_errors():
                for source, mirrored in definition.mirrored():
                    deployment, feed, _ = self._tools.sources[source]
                    if (traits := await Source(deployment, mirrored).describe()) and (
                        problem := feed.blind_spot(traits)
                    ):
                        raise CommandError(Code.IllegalOperation, f"{str(mirrored.namespace)!r} {problem}")
                if not cache or cache.definition != definition:
                    await self._stored.save(definition.namespace, definition.options())
            if not cache:
                self.caches[definition.namespace] = GraphCache(definition, self._tools, self._compiled)
                return self.caches[definition.namespace], True
            cache.definition = definition
            for mirror, (_, mirrored) in zip(cache.mirrors, definition.mirrored(), strict=True):
                mirror.definition = mirrored
                if mirror.state is State.SUSPENDED:
                    mirror.reload("it was asked for again")
            return cache, False

    async def drop(self, definition: GraphDefinition) -> None:
        async with self._defining:
            cache = self.caches.get(definition.namespace)
            if cache and cache.definition != definition:
                raise CommandError(Code.OperationFailed, "The graph was defined anew meanwhile. Try again")
            if cache:
                await self.caches.pop(definition.namespace).drop()
            with upstream_errors():
                await self._stored.delete(definition.namespace)

    def _check_sources(self, definition: GraphDefinition) -> None:
        for source, _ in definition.mirrored():
            if source not in self._tools.sources:
                known = ", ".join(sorted(filter(None, self._tools.sources))) or "none"
                raise CommandError(
                    Code.BadValue, f"An edge collection's source must be one that --source names (now: {known})"
                )
            deployment, feed, _ = self._tools.sources[source]
            if deployment.uncacheable:
                raise CommandError(Code.CommandNotSupported, f"Nothing can be cached: {deployment.uncacheable}")
            if definition.consistency is Consistency.STRICT and not feed.sees_every_write:
                raise CommandError(Code.BadValue, "strict needs a replica set. On a standalone mongod, use session")
