"""All the document caches of one proxy: creating, storing and dropping them."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Sequence

from ..catalog.registry import Registry, Resources, is_alike
from ..mirror.definitions import Consistency, Definition, Namespace
from ..mirror.documents import DocumentMirror
from ..mirror.source import Source
from ..mirror.stored import upstream_errors
from ..mirror.subscription import Subscription
from ..wire.errors import Code, CommandError
from ..wire.messages import Message

MAX_CACHES = 1000


class DocumentCaches(Registry[Definition, Subscription]):
    """A collection's cache has the fields that were declared, and those that ``--auto-cache`` has added."""

    def __init__(self, resources: Resources) -> None:
        super().__init__(resources, "documents", Definition.of)
        self.auto: dict[Namespace, Subscription] = {}
        self.deployment, self.shared = self._upstream.deployment, resources.shared
        self._by_name: dict[bytes | None, dict[bytes | None, DocumentMirror]] = {}  # By collection, then database.

    def mirror_for(self, request: Message, collection: bytes | None) -> DocumentMirror | None:
        databases = self._by_name.get(collection)
        return databases.get(request.database()) if databases else None

    def subscriptions(self, namespace: Namespace) -> list[Subscription]:
        """The declared one first."""
        return [caches[namespace] for caches in (self.caches, self.auto) if namespace in caches]

    def namespaces(self) -> list[Namespace]:
        return sorted({*self.caches, *self.auto})

    def fields_of(self, namespace: Namespace) -> frozenset[str]:
        return frozenset(name for one in self.subscriptions(namespace) for name in one.columns)

    def served_fields(self, namespace: Namespace) -> frozenset[str]:
        mirror = self.shared.mirrors.get(namespace)
        return (
            frozenset(name.decode() for name in mirror.fields & mirror.held) if mirror and mirror.store else frozenset()
        )

    async def create(
        self,
        namespace: Namespace,
        fields: list[str],
        consistency: Consistency | None = None,
        ngrams: bool | None = None,
        devices: tuple[str, ...] | None = None,
    ) -> tuple[Subscription, Subscription | None]:
        """Start a cache, or add ``fields`` to the one that exists. Returns it and that. Raises CommandError."""
        self._check_pins(devices or ())

        async def decide(earlier: Subscription | None) -> Definition:
            if not earlier and len(self.caches) >= MAX_CACHES:
                raise CommandError(Code.BadValue, f"A proxy keeps at most {MAX_CACHES} caches. Drop one first")
            old = earlier.definition if earlier else Definition(namespace, ())
            definition = Definition.checked(
                namespace,
                [*old.fields, *fields],
                consistency or old.consistency,
                old.ngrams if ngrams is None else ngrams,
                old.devices if devices is None else devices,
            )
            self._upstream.check(definition.consistency)
            self._check(definition)
            await Source(self._upstream.deployment, definition).describe()
            return definition

        return await self._create(namespace, decide)

    async def revert(self, refused: Subscription, earlier: Subscription | None) -> None:
        """Undo a ``create``, unless another has come since. Raises CommandError, as do the rest."""
        async with self._defining:
            if self.caches.get(refused.definition.namespace) is refused:
                await (self._define(earlier.definition) if earlier else self._undefine(refused.definition.namespace))

    async def drop(self, namespace: Namespace) -> None:
        async with self._defining:
            was_auto = namespace in self.auto
            self.set_auto(namespace, [])
            if not await self._undefine(namespace) and not was_auto:
                raise _missing(namespace)
            await self.shared.ended(namespace)

    async def drop_fields(self, namespace: Namespace, fields: Collection[str]) -> None:
        """With its last field, the cache goes."""
        async with self._defining:
            with upstream_errors():
                await self._sync(namespace)
            if not (cached := self.fields_of(namespace)):
                raise _missing(namespace)
            for name in set(fields) - cached:
                problem = f"The cache of {str(namespace)!r} has no field {name[:200]!r}. It has {sorted(cached)}"
                raise CommandError(Code.BadValue, problem)
            if auto := self.auto.get(namespace):
                self.set_auto(namespace, [name for name in auto.columns if name not in fields])
            if declared := self.caches.get(namespace):
                left = tuple(name for name in declared.columns if name not in fields)
                narrowed = dataclasses.replace(declared.definition, fields=left)
                await (self._define(narrowed) if left else self._undefine(namespace))
            await self.shared.ended(namespace)

    def set_auto(self, namespace: Namespace, fields: Sequence[str]) -> None:
        old = self.auto.get(namespace)
        if fields:
            self._upstream.check(Consistency.SESSION)
            if not old and len(self.auto) >= MAX_CACHES:
                raise CommandError(Code.BadValue, f"A proxy makes at most {MAX_CACHES} caches by itself")
            definition = Definition.checked(namespace, fields, Consistency.SESSION)
            self.shared.check(subscription := Subscription(definition, definition.fields, is_auto=True), old)
            self.shared.add(subscription, instead_of=old)
            self.auto[namespace] = subscription
            subscription.mirror.uses = subscription.mirror.uses or defaultdict(float)
        elif old:
            old.mirror.uses = None
            self.shared.remove(self.auto.pop(namespace))
        self._list(namespace)

    def _check(self, definition: Definition) -> None:
        self.shared.check(Subscription(definition, definition.fields), self.caches.get(definition.namespace))

    async def _run(self, definition: Definition) -> None:
        old, subscription = self.caches.get(definition.namespace), Subscription(definition, definition.fields)
        if old and is_alike(old.definition, definition):
            old.definition = definition
            old.mirror.retry(old)
            return
        self.shared.add(subscription, instead_of=old)
        self.caches[definition.namespace] = subscription
        self._list(definition.namespace)
        await self.shared.ended(definition.namespace)

    async def _stop(self, namespace: Namespace) -> None:
        self.shared.remove(self.caches.pop(namespace))
        self._list(namespace)
        await self.shared.ended(namespace)

    def _list(self, namespace: Namespace) -> None:
        database, collection = (name.encode() for name in namespace)
        databases = self._by_name.pop(collection, {})
        databases.pop(database, None)
        if self.subscriptions(namespace):
            databases[database] = self.shared.mirrors[namespace]
        if databases:
            self._by_name[collection] = databases


def _missing(namespace: Namespace) -> CommandError:
    return CommandError(Code.NamespaceNotFound, f"{str(namespace)!r} has no cache. cacheStatus lists them")
