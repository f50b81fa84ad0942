"""All the document caches of one proxy: creating, storing and dropping them."""

from ..catalog.registry import Registry, Resources, is_alike
from ..catalog.sharing import Subscription
from ..mirror.definitions import Consistency, Definition, Namespace
from ..mirror.documents import DocumentMirror
from ..mirror.source import Source
from ..wire.errors import Code, CommandError
from ..wire.messages import Message

MAX_CACHES = 1000


class DocumentCaches(Registry[Definition, Subscription]):
    def __init__(self, resources: Resources) -> None:
        super().__init__(resources, "documents", Definition.of)
        self._by_name: dict[bytes | None, dict[bytes | None, Subscription]] = {}  # By collection, then database.

    def mirror_for(self, request: Message, collection: bytes | None) -> DocumentMirror | None:
        databases = self._by_name.get(collection)
        subscription = databases.get(request.database()) if databases else None
        return subscription.mirror if subscription else None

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
        """Undo a ``create``, unless another has come since. Raises CommandError, as does ``drop``."""
        async with self._defining:
            if self.caches.get(refused.definition.namespace) is refused:
                await (self._define(earlier.definition) if earlier else self._undefine(refused.definition.namespace))

    async def drop(self, namespace: Namespace) -> None:
        async with self._defining:
            if not await self._undefine(namespace):
                raise CommandError(Code.NamespaceNotFound, f"{str(namespace)!r} has no cache. cacheStatus lists them")

    def _check(self, definition: Definition) -> None:
        self._resources.shared.check(Subscription(definition, definition.fields), self.caches.get(definition.namespace))

    async def _run(self, definition: Definition) -> None:
        old, subscription = self.caches.get(definition.namespace), Subscription(definition, definition.fields)
        if old and is_alike(old.definition, definition):
            old.definition = old.mirror.definition = definition
            old.mirror.try_again()
            return
        database, collection = (name.encode() for name in definition.namespace)
        self._resources.shared.add(subscription, instead_of=old)
        self.caches[definition.namespace] = self._by_name.setdefault(collection, {})[database] = subscription
        await self._resources.shared.ended()

    async def _stop(self, namespace: Namespace) -> None:
        database, collection = (name.encode() for name in namespace)
        del self._by_name[collection][database]
        if not self._by_name[collection]:
            del self._by_name[collection]
        self._resources.shared.remove(self.caches.pop(namespace))
        await self._resources.shared.ended()
