"""What the kinds of cache share: each runs as its stored definition says, whichever proxy stored that."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from ...cache.documents.partition import BucketLimits
from ...cache.placement import Placement
from ..commands.working_memory import WorkingMemory
from ..feeds.feed import Feed
from ..feeds.freshness import Freshness
from ..feeds.writes import Writes
from ..mirror.definitions import STORED_IN, Consistency, Namespace
from ..mirror.mirror import Mirror, Writers
from ..mirror.stored import StoredDefinitions, upstream_errors
from ..upstream.deployment import Deployment
from ..wire.errors import Code, CommandError
from .sharing import SharedMirrors


class Followed(NamedTuple):
    """A deployment, and how its caches are kept fresh."""

    deployment: Deployment
    feed: Feed
    freshness: Freshness
    registry: Feed | Writes  # Where a mirror is added.

    def check(self, consistency: Consistency) -> None:
        """Raises CommandError."""
        if self.deployment.uncacheable:
            raise CommandError(Code.CommandNotSupported, f"Nothing can be cached: {self.deployment.uncacheable}")
        if consistency is Consistency.STRICT and not self.feed.sees_every_write:
            raise CommandError(Code.BadValue, "strict needs a replica set. On a standalone mongod, use session")


class Resources(NamedTuple):
    """What the caches of one proxy share."""

    sources: Mapping[str | None, Followed]  # None names the upstream.
    shared: SharedMirrors
    writers: Writers
    placement: Placement
    limits: BucketLimits
    threads: Executor  # For queries.
    lookups: Executor  # For keys, which must not wait behind long analyses.
    background: Executor
    memory: WorkingMemory


class Defines(Protocol):
    @property
    def namespace(self) -> Namespace: ...

    @property
    def devices(self) -> Sequence[str]: ...

    def options(self) -> dict[str, Any]: ...


class _Runs(Protocol):
    @property
    def definition(self) -> Defines: ...


_Definition = TypeVar("_Definition", bound=Defines)
_Cache = TypeVar("_Cache", bound=_Runs)


def is_alike(one: Defines, other: Defines) -> bool:
    """Whether they differ only in consistency, which can change with no load."""
    return {**one.options(), "consistency": None} == {**other.options(), "consistency": None}


class Registry(ABC, Generic[_Definition, _Cache]):
    def __init__(
        self, resources: Resources, kind: str, decode: Callable[[Namespace, Mapping[str, Any]], _Definition]
    ) -> None:
        self.caches: dict[Namespace, _Cache] = {}
        self._resources, self._decode = resources, decode
        self._upstream = resources.sources[None]
        self._stored = StoredDefinitions(self._upstream.deployment, kind)
        self._defining = asyncio.Lock()

    def unshared_mirrors(self) -> list[Mirror]:
        """Those of its caches that are not among the shared ones."""
        return []

    async def close(self) -> None:
        """Stop whatever its caches run besides the shared mirrors."""
        return

    async def sync(self) -> None:
        """Start, change and stop caches to match what is stored. Raises PyMongoError."""
        async with self._defining:
            await self._sync(None)

    async def find(self, namespace: Namespace) -> _Cache | None:
        """Another proxy may have just created it. Raises CommandError, as do the rest."""
        if namespace not in self.caches:
            async with self._defining:
                with upstream_errors():
                    await self._sync(namespace)
        return self.caches.get(namespace)

    def warning(self, namespace: Namespace, *others: str) -> dict[str, str]:
        """For the reply to a command that creates a cache."""
        unstored = f"The cache ends with this proxy, whose user may not write to {STORED_IN}"
        warnings = others if self._stored.is_stored(namespace) else (unstored, *others)
        return {"warning": ". ".join(warnings)} if warnings else {}

    async def _sync(self, only: Namespace | None) -> None:
        if self._upstream.deployment.uncacheable:
            return
        stored = {one.namespace: one for one in await self._stored.read(self._decode, only)}
        for namespace in [name for name in self.caches if name not in stored and only in (None, name)]:
            await self._stop(namespace)
        for namespace, definition in stored.items():
            if namespace not in self.caches or self.caches[namespace].definition != definition:
                try:
                    self._check(definition)
                except CommandError as error:
                    self._stored.warn_of(str(namespace), error)
                else:
                    await self._run(definition)

    async def _create(
        self, namespace: Namespace, decide: Callable[[_Cache | None], Awaitable[_Definition]]
    ) -> tuple[_Cache, _Cache | None]:
        """Store and run what ``decide`` makes of the cache that has the name. Returns the new one and that."""
        async with self._defining:
            with upstream_errors():
                await self._sync(namespace)
                definition = await decide(earlier := self.caches.get(namespace))
                if not earlier:
                    if await self._stored.reserve(namespace, definition.options()):
                        await self._run(definition)
                        return self.caches[namespace], None
                    await self._sync(namespace)
                    definition = await decide(earlier := self.caches.get(namespace))
            return await self._define(definition), earlier

    async def _define(self, definition: _Definition) -> _Cache:
        """Under the lock."""
        cache = self.caches.get(definition.namespace)
        if not cache or cache.definition != definition:
            with upstream_errors():
                await self._stored.save(definition.namespace, definition.options())
        await self._run(definition)
        return self.caches[definition.namespace]

    async def _undefine(self, namespace: Namespace) -> bool:
        """Under the lock. False if there was no such cache."""
        if was_running := namespace in self.caches:
            await self._stop(namespace)  # First, so that finds go on even if mongod is slow.
        with upstream_errors():
            return await self._stored.delete(namespace) or was_running

    def _check_pins(self, names: Sequence[str]) -> None:
        known = [device.name for device in self._resources.placement.devices]
        for name in set(names) - set(known):
            raise CommandError(Code.BadValue, f"There is no device {name[:40]!r}. devices may name {', '.join(known)}")

    @abstractmethod
    def _check(self, definition: _Definition) -> None:
        """That this proxy can run it."""

    @abstractmethod
    async def _run(self, definition: _Definition) -> None:
        """Start the cache, or bring the one of that name into line. A suspended one tries again."""

    @abstractmethod
    async def _stop(self, namespace: Namespace) -> None: ...
