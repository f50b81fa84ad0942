"""All the caches of one proxy: creating and dropping them, and telling their feed of clients' writes."""

import asyncio
import functools
from concurrent.futures import ThreadPoolExecutor

from pymongo.errors import ConnectionFailure, PyMongoError

from ..cache.documents.partition import BucketLimits
from ..cache.documents.store import DocumentStore
from ..cache.placement import Placement
from ..cache.rawbson.kinds import MalformedBson
from ..kernels.memory import Budget
from .feeds import effects
from .feeds.feed import Feed
from .feeds.replica_set import ReplicaSetFeed
from .feeds.standalone import StandaloneFeed
from .mirror.definitions import STORED_IN, Consistency, Definition, Namespace, StoredDefinitions
from .mirror.mirror import Mirror, State, Workshop
from .mirror.source import Source
from .relay.link import Link
from .upstream.deployment import Deployment, summary
from .wire.errors import Code, CommandError
from .wire.messages import Message

MAX_CACHES = 1000
_WRITER_THREADS = 4
_MAX_WRITING_CURSORS = 10_000
PRIVILEGES = f"the role readAnyDatabase, and readWrite on the database {STORED_IN.database}"


class Catalog:
    def __init__(self, deployment: Deployment, placement: Placement, limits: BucketLimits, budget: Budget) -> None:
        self.mirrors: dict[Namespace, Mirror] = {}
        self.deployment = deployment
        self.placement = placement
        self.budget = budget
        self.feed: Feed = ReplicaSetFeed(deployment) if deployment.replica_set else StandaloneFeed(deployment)
        self._stored = StoredDefinitions(deployment)
        self._by_name: dict[bytes | None, dict[bytes | None, Mirror]] = {}  # By collection, then database.
        self._defining = asyncio.Lock()
        self._workshop = Workshop(
            lambda definition: DocumentStore(definition.fields, placement, limits, definition.ngrams),
            ThreadPoolExecutor(_WRITER_THREADS, "writer", initializer=budget.govern_this_thread),
            budget,
        )
        self._writing_cursors: dict[int | None, None] = {}

    async def restore(self) -> None:
        """Start the stored caches. Raises PyMongoError."""
        if not self.deployment.uncacheable:
            for definition in await self._stored.read():
                self._start(definition)

    async def close(self) -> None:
        await asyncio.gather(*map(self._stop, list(self.mirrors.values())))
        await self.feed.close()
        self._workshop.writers.shutdown(cancel_futures=True)

    async def create(
        self,
        namespace: Namespace,
        fields: list[str],
        consistency: Consistency | None = None,
        ngrams: bool | None = None,
    ) -> Mirror:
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
            try:
                await Source(self.deployment, definition).describe()
                if not mirror or definition != mirror.definition:
                    await self._stored.save(definition)
            except PyMongoError as error:
                raise _upstream_error(error) from error
            if mirror and (definition.fields, definition.ngrams) == (old.fields, old.ngrams):
                mirror.definition = definition
                if mirror.state is State.SUSPENDED:
                    mirror.reload("it was asked for again")
                return mirror
            return await self._replace(mirror, definition)

    async def revert(self, refused: Mirror, earlier: Definition | None) -> None:
        """Undo the ``create`` that made a mirror, unless another has come since. Raises CommandError."""
        namespace = refused.definition.namespace
        async with self._defining:
            if self.mirrors.get(namespace) is refused:
                try:
                    await (self._stored.save(earlier) if earlier else self._stored.delete(namespace))
                except PyMongoError as error:
                    raise _upstream_error(error) from error
                await (self._replace(refused, earlier) if earlier else self._stop(refused))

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
        databases = self._by_name.get(collection)
        return databases.get(request.database()) if databases else None

    def may_write(self, request: Message, name: bytes) -> bool:
        if self.deployment.uncacheable:
            return False
        try:
            if name == b"getMore" and self._writing_cursors:
                return request.number(name) in self._writing_cursors
            return effects.may_write(request, name)
        except MalformedBson:
            return True

    def watch_relayed(self, request: Message, link: Link) -> bool:
        """Whether a write can simply be relayed. If not, it needs ``relay_write``."""
        return self.feed.watch_relayed(request, link, functools.partial(self._affected_by, request))

    async def relay_write(self, request: Message, link: Link) -> None:
        reply = await self.feed.write(request, link, functools.partial(self._affected_by, request))
        self._track_cursor(request, reply)
        link.answer(reply.wire)

    def _affected_by(self, request: Message) -> list[Mirror]:
        try:
            targets = effects.targets(request) if self.mirrors else []
        except MalformedBson:
            targets = [(None, None)]
        found: dict[Mirror, None] = {}
        for database, collection in targets:
            for databases in self._by_name.values() if collection is None else [self._by_name.get(collection, {})]:
                for name, mirror in databases.items():
                    if database in (None, name):
                        found[mirror] = None
        return list(found)

    def _track_cursor(self, request: Message, reply: Message) -> None:
        """With ``batchSize: 0``, ``$out`` and ``$merge`` do their work in the first getMore."""
        name = request.command()[0]
        if name == b"getMore" and not effects.was_refused(reply):
            self._writing_cursors.pop(int(request.number(name) or 0), None)
        if name in (b"aggregate", b"getMore") and (cursor := reply.fields.get(b"cursor")):
            ids = (int(child.number() or 0) for child in cursor.children() if child.name == b"id")
            self._writing_cursors.update(dict.fromkeys(filter(None, ids)))
            if len(self._writing_cursors) > _MAX_WRITING_CURSORS:
                del self._writing_cursors[next(iter(self._writing_cursors))]

    async def _replace(self, old: Mirror | None, definition: Definition) -> Mirror:
        """With no moment between the two at which the collection has no cache."""
        if old:
            self._forget(old)
        mirror = self._start(definition)
        if old:
            await old.drop()
        return mirror

    def _start(self, definition: Definition) -> Mirror:
        mirror = Mirror(definition, Source(self.deployment, definition), self.feed, self._workshop)
        database, collection = (name.encode() for name in definition.namespace)
        self.mirrors[definition.namespace] = self._by_name.setdefault(collection, {})[database] = mirror
        self.feed.add(mirror)
        return mirror

    async def _stop(self, mirror: Mirror) -> None:
        self._forget(mirror)
        await mirror.drop()

    def _forget(self, mirror: Mirror) -> None:
        database, collection = (name.encode() for name in mirror.definition.namespace)
        del self.mirrors[mirror.definition.namespace], self._by_name[collection][database]
        if not self._by_name[collection]:
            del self._by_name[collection]
        self.feed.remove(mirror)


def _upstream_error(error: PyMongoError) -> CommandError:
    if isinstance(error, ConnectionFailure):
        return CommandError(Code.HostUnreachable, f"The proxy cannot reach mongod ({summary(error)}). Try again")
    message = f"mongod refused the proxy ({summary(error)}). The user in --upstream needs {PRIVILEGES}"
    return CommandError(Code.OperationFailed, message)
