"""All the caches of one proxy: creating and dropping them, and telling them of clients' writes."""

import asyncio
import functools
from concurrent.futures import ThreadPoolExecutor

from pymongo.errors import ConnectionFailure, PyMongoError

from ...cache.documents.partition import BucketLimits
from ...cache.documents.store import DocumentStore
from ...cache.placement import Placement
from ..relay.link import Link
from ..upstream.deployment import Deployment, summary
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from . import effects
from .definitions import STORED_IN, Consistency, Definition, Namespace, StoredDefinitions
from .feed import ReplicaSetFeed
from .mirror import Mirror
from .source import Source

MAX_CACHES = 1000
_WRITER_THREADS = 4
_MAX_WRITING_CURSORS = 10_000


class Catalog:
    def __init__(self, deployment: Deployment, placement: Placement, limits: BucketLimits) -> None:
        self.mirrors: dict[Namespace, Mirror] = {}
        self.placement = placement
        self.primary = deployment.primary
        self.feed = ReplicaSetFeed(deployment)
        self._deployment = deployment
        self._limits = limits
        self._stored = StoredDefinitions(deployment)
        self._by_name: dict[bytes | None, dict[bytes | None, Mirror]] = {}  # By collection, then database.
        self._defining = asyncio.Lock()
        self._writers = ThreadPoolExecutor(_WRITER_THREADS, thread_name_prefix="writer")
        self._writing_cursors: dict[float | None, None] = {}

    async def restore(self) -> None:
        """Start the stored caches. Raises PyMongoError."""
        if not self._deployment.uncacheable:
            for definition in await self._stored.read():
                self._start(definition)

    async def close(self) -> None:
        await asyncio.gather(*map(self._stop, list(self.mirrors.values())))
        await self.feed.close()
        self._writers.shutdown(cancel_futures=True)

    async def create(self, namespace: Namespace, fields: list[str], consistency: Consistency | None) -> Mirror:
        """Start a cache, or add ``fields`` to the one that exists. Raises CommandError."""
        if self._deployment.uncacheable:
            raise CommandError(Code.CommandNotSupported, f"Nothing can be cached: {self._deployment.uncacheable}")
        async with self._defining:
            definition = Definition.checked(namespace, fields, consistency or Consistency.SESSION)
            if mirror := self.mirrors.get(namespace):
                old = mirror.definition
                definition = Definition.checked(namespace, [*old.fields, *fields], consistency or old.consistency)
            elif len(self.mirrors) >= MAX_CACHES:
                raise CommandError(Code.BadValue, f"A proxy keeps at most {MAX_CACHES} caches. Drop one first")
            try:
                await Source(self._deployment, definition).describe()
                if not mirror or definition != mirror.definition:
                    await self._stored.save(definition)
            except PyMongoError as error:
                raise _upstream_error(error) from error
            if mirror and definition.fields == mirror.definition.fields:
                mirror.definition = definition
                return mirror
            if mirror:
                await self._stop(mirror)
            return self._start(definition)

    async def drop(self, namespace: Namespace) -> None:
        """Raises CommandError."""
        async with self._defining:
            if mirror := self.mirrors.get(namespace):
                await self._stop(mirror)  # First, so that its finds go on even if mongod is slow.
            try:
                was_stored = await self._stored.delete(namespace)
            except PyMongoError as error:
                raise _upstream_error(error) from error
            if not mirror and not was_stored:
                raise CommandError(Code.NamespaceNotFound, f"{str(namespace)!r} has no cache. cacheStatus lists them")

    def mirror_for(self, request: Message, collection: bytes | None) -> Mirror | None:
        """Reads the request's body only if some database has a cache of that name."""
        databases = self._by_name.get(collection)
        return databases.get(request.database()) if databases else None

    def may_write(self, request: Message, name: bytes) -> bool:
        if name == b"getMore" and self._writing_cursors:
            return request.number(name) in self._writing_cursors
        return effects.may_write(request, name)

    async def relay_write(self, request: Message, link: Link) -> None:
        """Caches are looked up when the reply is in, since one may have been made while the write ran."""
        reply = await link.call(request)
        name, collection = request.command()
        if name in effects.SINGLE_COLLECTION and collection:
            mirrors = [mirror] if (mirror := self.mirror_for(request, collection)) else []
        else:
            mirrors = list(self.mirrors.values())
            self._track_cursor(request, reply)
        if mirrors:
            await self.feed.note_write(request, reply, mirrors)
        link.answer(reply.frame)

    def _track_cursor(self, request: Message, reply: Message) -> None:
        """With ``batchSize: 0``, ``$out`` and ``$merge`` do their work in the first getMore."""
        self._writing_cursors.pop(request.number(b"getMore"), None)
        if request.command()[0] == b"aggregate" and (cursor := reply.fields.get(b"cursor")):
            self._writing_cursors.update(
                (c.number(), None) for c in cursor.children() if c.name == b"id" and c.number()
            )
            if len(self._writing_cursors) > _MAX_WRITING_CURSORS:
                del self._writing_cursors[next(iter(self._writing_cursors))]

    def _start(self, definition: Definition) -> Mirror:
        new_store = functools.partial(DocumentStore, definition.fields, self.placement, self._limits)
        mirror = Mirror(definition, Source(self._deployment, definition), self.feed, new_store, self._writers)
        database, collection = (name.encode() for name in definition.namespace)
        self.mirrors[definition.namespace] = self._by_name.setdefault(collection, {})[database] = mirror
        self.feed.add(mirror)
        return mirror

    async def _stop(self, mirror: Mirror) -> None:
        database, collection = (name.encode() for name in mirror.definition.namespace)
        del self.mirrors[mirror.definition.namespace], self._by_name[collection][database]
        self.feed.remove(mirror)
        await mirror.drop()


def _upstream_error(error: PyMongoError) -> CommandError:
    if isinstance(error, ConnectionFailure):
        return CommandError(Code.HostUnreachable, f"The proxy cannot reach mongod ({summary(error)}). Try again")
    return CommandError(
        Code.OperationFailed,
        f"mongod refused the proxy ({summary(error)}). The user in --upstream needs the role readAnyDatabase, "
        f"and readWrite on the database {STORED_IN.database}",
    )
