"""All the key-value caches of one proxy: creating, storing and dropping them."""

import functools
from concurrent.futures import Future, ThreadPoolExecutor

from ...cache.keys.warmup import warm_up
from ..mirror.definitions import Namespace, upstream_errors
from ..mirror.registry import Registry, Tools, is_alike
from ..mirror.source import Source
from ..wire.errors import Code, CommandError
from .definition import KeyDefinition
from .key_cache import KeyCache

MAX_KEY_CACHES = 1000


class KeyCaches(Registry[KeyDefinition, KeyCache]):
    def __init__(self, tools: Tools) -> None:
        super().__init__(tools, "kv", KeyDefinition.of)

    @functools.cached_property
    def _compiled(self) -> Future[None]:
        """Begun with the first such cache, and outside the memory budget."""
        return ThreadPoolExecutor(1, "compiler").submit(warm_up, self._tools.placement, self._tools.background)

    async def create(self, definition: KeyDefinition) -> tuple[KeyCache, bool]:
        """The cache, and whether it is new. Only the consistency of one that exists can change."""
        self._check(definition)
        self._check_pins(definition.devices)
        async with self._defining:
            with upstream_errors():
                await self._sync(definition.namespace)
                cache = self.caches.get(definition.namespace)
                if cache and not is_alike(cache.definition, definition):
                    raise CommandError(
                        Code.NamespaceExists, f"{cache.name!r} has another key-value cache. Run kvDrop first"
                    )
                if not cache and len(self.caches) >= MAX_KEY_CACHES:
                    raise CommandError(
                        Code.BadValue, f"A proxy keeps at most {MAX_KEY_CACHES} key-value caches. Drop one first"
                    )
                traits = await Source(self._upstream.deployment, definition.mirrored()).describe()
            self._upstream.feed.check_deletions(str(definition.namespace), traits)
            return await self._define(definition), not cache

    async def drop(self, namespace: Namespace, only: KeyCache | None = None) -> bool:
        """False if there is no such cache."""
        async with self._defining:
            return only in (None, self.caches.get(namespace)) and await self._undefine(namespace)

    def _check(self, definition: KeyDefinition) -> None:
        self._upstream.check(definition.consistency)

    async def _run(self, definition: KeyDefinition) -> None:
        cache = self.caches.get(definition.namespace)
        if cache and is_alike(cache.definition, definition):
            cache.definition = definition
            cache.claim.mirror.try_again()
            return
        if cache:
            await self._stop(definition.namespace)
        self.caches[definition.namespace] = KeyCache(definition, self._tools, self._compiled)

    async def _stop(self, namespace: Namespace) -> None:
        await self.caches.pop(namespace).drop()
