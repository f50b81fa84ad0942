"""Graphs and key-value caches, whose definitions are fixed once they exist, but for the consistency."""

from abc import abstractmethod
from typing import ClassVar, Protocol, TypeVar

from ..mirror.definitions import Namespace
from ..wire.errors import Code, CommandError
from .registry import Defines, Registry, is_alike


class _Fixed(Protocol):
    @property
    def definition(self) -> Defines: ...

    async def drop(self) -> None: ...


_Definition = TypeVar("_Definition", bound=Defines)
_Cache = TypeVar("_Cache", bound=_Fixed)


class FixedRegistry(Registry[_Definition, _Cache]):
    NOUN: ClassVar[str]
    DROP_COMMAND: ClassVar[str]
    MOST: ClassVar[int]

    async def create(self, definition: _Definition) -> tuple[_Cache, bool]:
        """The cache, and whether it is new. Raises CommandError."""
        self._check(definition)
        self._check_pins(definition.devices)

        async def decide(cache: _Cache | None) -> _Definition:
            if cache and not is_alike(cache.definition, definition):
                problem = f"The {self.NOUN} {str(definition.namespace)!r} has another definition"
                raise CommandError(Code.NamespaceExists, f"{problem}. Run {self.DROP_COMMAND} first")
            if not cache and len(self.caches) >= self.MOST:
                raise CommandError(Code.BadValue, f"A proxy keeps at most {self.MOST} {self.NOUN}s. Drop one first")
            await self._check_collections(definition)
            return definition

        cache, earlier = await self._create(definition.namespace, decide)
        return cache, not earlier

    async def _run(self, definition: _Definition) -> None:
        cache = self.caches.get(definition.namespace)
        if cache and is_alike(cache.definition, definition):
            self._renew(cache, definition)
            return
        if cache:
            await self._stop(definition.namespace)
        self.caches[definition.namespace] = self._start(definition)

    async def _stop(self, namespace: Namespace) -> None:
        await self.caches.pop(namespace).drop()

    @abstractmethod
    async def _check_collections(self, definition: _Definition) -> None:
        """That they can be followed."""

    @abstractmethod
    def _start(self, definition: _Definition) -> _Cache: ...

    @abstractmethod
    def _renew(self, cache: _Cache, definition: _Definition) -> None:
        """Give it the new consistency. If it is suspended, it tries again."""
