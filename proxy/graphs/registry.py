"""All the graphs of one proxy: creating, storing and dropping them."""

import asyncio
import functools
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from ...cache.graphs.warmup import warm_up
from ..catalog.fixed import FixedRegistry
from ..catalog.registry import Resources, is_alike
from ..mirror.definitions import Namespace
from ..mirror.mirror import Mirror, State
from ..mirror.source import Source
from ..mirror.stored import upstream_errors
from ..mirror.subscription import Subscription
from ..wire.errors import Code, CommandError
from .definition import EdgeCollection, GraphDefinition
from .graph_cache import GraphCache


class Graphs(FixedRegistry[GraphDefinition, GraphCache]):
    NOUN, DROP_COMMAND, MOST = "graph", "graphDrop", 200

    def __init__(self, resources: Resources) -> None:
        super().__init__(resources, "graph", GraphDefinition.of)
        self.auto: dict[Namespace, GraphCache] = {}  # Those of --auto-cache, which are not stored.
        self._dropping: set[asyncio.Task[None]] = set()

    def all(self) -> list[GraphCache]:
        return [*self.caches.values(), *(one for name, one in self.auto.items() if name not in self.caches)]

    def set_auto(self, edges: Namespace, definitions: Sequence[GraphDefinition]) -> None:
        """The automatic graphs over one collection. Raises CommandError."""
        for cache in list(self.auto.values()):
            if cache.definition.edges == ((None, edges),) and cache.definition not in definitions:
                self._dropping.add(dropping := asyncio.create_task(self.auto.pop(cache.definition.namespace).drop()))
                dropping.add_done_callback(self._dropping.discard)
        for definition in definitions:
            if definition.namespace not in self.auto:
                self._check(definition)
                self.auto[definition.namespace] = GraphCache(definition, self._resources, self._compiled, is_auto=True)

    @functools.cached_property
    def _compiled(self) -> Future[None]:
        """Begun with the first graph, so that a proxy with none starts no slower. It is outside the memory budget."""
        return ThreadPoolExecutor(1, "compiler").submit(
            warm_up, self._resources.placement, self._resources.writers.threads
        )

    def unshared_mirrors(self) -> list[Mirror]:
        return [mirror for graph in self.all() for mirror in graph.edge_mirrors]

    async def close(self) -> None:
        await asyncio.gather(*(graph.drop() for graph in (*self.caches.values(), *self.auto.values())), *self._dropping)

    def over(self, collection: Namespace, *ends: str) -> tuple[GraphCache, int] | None:
        """A graph that has these ends, either way round, in an upstream collection. And that collection's index."""
        for cache in sorted(self.all(), key=lambda one: one.state is not State.READY):
            if cache.definition.ends in (ends, ends[::-1]) and (None, collection) in cache.definition.edges:
                return cache, cache.definition.edges.index(EdgeCollection(None, collection))
        return None

    async def named(self, namespace: Namespace) -> GraphCache:
        """Raises CommandError, as do the rest."""
        if cache := await self.find(namespace) or self.auto.get(namespace):
            return cache
        raise CommandError(Code.NamespaceNotFound, f"There is no graph {str(namespace)!r}. cacheStatus lists them")

    async def defined(self, namespace: Namespace) -> GraphDefinition:
        """Also one that is stored but was skipped."""
        with upstream_errors():
            stored = [] if namespace in self.caches else await self._stored.read(GraphDefinition.of, namespace)
        return stored[0] if stored else (await self.named(namespace)).definition

    async def drop(self, definition: GraphDefinition) -> None:
        if (auto := self.auto.get(definition.namespace)) and definition.namespace not in self.caches:
            del self.auto[definition.namespace]
            await auto.drop()
            return
        async with self._defining:
            with upstream_errors():
                await self._sync(definition.namespace)
            cache = self.caches.get(definition.namespace)
            if cache and not is_alike(cache.definition, definition):
                raise CommandError(Code.OperationFailed, "The graph was defined anew meanwhile. Try again")
            await self._undefine(definition.namespace)

    def _check(self, definition: GraphDefinition) -> None:
        for source, _ in definition.mirrored():
            if source not in self._resources.sources:
                known = ", ".join(sorted(filter(None, self._resources.sources))) or "none"
                raise CommandError(
                    Code.BadValue, f"An edge collection's source must be one that --source names (now: {known})"
                )
            self._resources.sources[source].check(definition.consistency)
        if definition.vertices:
            self._resources.shared.check(Subscription(definition.mirrored()[-1][1], definition.attributes))

    async def _check_collections(self, definition: GraphDefinition) -> None:
        for source, mirrored in definition.mirrored():
            deployment, _, freshness, _ = self._resources.sources[source]
            freshness.check_deletions(str(mirrored.namespace), await Source(deployment, mirrored).describe())

    def _start(self, definition: GraphDefinition) -> GraphCache:
        return GraphCache(definition, self._resources, self._compiled)

    def _renew(self, cache: GraphCache, definition: GraphDefinition) -> None:
        cache.definition = definition
        cache.try_again()
