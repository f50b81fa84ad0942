"""All the key-value caches of one proxy: creating, storing and dropping them."""

import functools
from concurrent.futures import Future, ThreadPoolExecutor

from ...cache.keys.warmup import warm_up
from ..catalog.fixed import FixedRegistry
from ..catalog.registry import Resources
from ..mirror.definitions import Namespace
from ..mirror.source import Source
from .definition import KeyDefinition
from .key_cache import KeyCache


class KeyCaches(FixedRegistry[KeyDefinition, KeyCache]):
    NOUN, DROP_COMMAND, MOST = "key-value cache", "kvDrop", 1000

    def __init__(self, resources: Resources) -> None:
        super().__init__(resources, "kv", KeyDefinition.of)

    @functools.cached_property
    def _compiled(self) -> Future[None]:
        """Begun with the first such cache, and outside the memory budget."""
        return ThreadPoolExecutor(1, "compiler").submit(warm_up, self._resources.placement, self._resources.background)

    async def drop(self, namespace: Namespace, only: KeyCache | None = None) -> bool:
        """False if there is no such cache."""
        async with self._defining:
            return only in (None, self.caches.get(namespace)) and await self._undefine(namespace)

    def _check(self, definition: KeyDefinition) -> None:
        self._upstream.check(definition.consistency)

    async def _check_collections(self, definition: KeyDefinition) -> None:
        info = await Source(self._upstream.deployment, definition.mirrored()).describe()
        self._upstream.freshness.check_deletions(str(definition.namespace), info)

    def _start(self, definition: KeyDefinition) -> KeyCache:
        return KeyCache(definition, self._resources, self._compiled)

    def _renew(self, cache: KeyCache, definition: KeyDefinition) -> None:
        cache.definition = definition
        cache.subscription.mirror.retry(cache.subscription)
