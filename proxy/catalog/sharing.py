"""Which caches subscribe to each collection's one mirror, and what each of them is said to hold."""

import asyncio
from typing import Any

from ...cache.documents.forms import MAX_COLUMNS
from ...cache.documents.partition import BucketLimits
from ...cache.placement import Placement
from ..feeds.feed import Feed
from ..feeds.writes import Writes
from ..mirror.definitions import Namespace
from ..mirror.documents import DocumentMirror
from ..mirror.mirror import Writers
from ..mirror.subscription import Subscription
from ..upstream.deployment import Deployment
from ..wire.errors import Code, CommandError

NO_USAGE: dict[str, Any] = {"bytes": 0, "sharedBytes": 0, "sharedFields": []}
_RELEASE_SECONDS = 2  # A mirror that waits for mongod frees a dropped cache's memory later.
_POLL_SECONDS = 0.01


class SharedMirrors:
    def __init__(
        self,
        deployment: Deployment,
        feed: Feed,
        writes: Writes,
        writers: Writers,
        placement: Placement,
        limits: BucketLimits,
    ) -> None:
        self.mirrors: dict[Namespace, DocumentMirror] = {}
        self._deployment, self._feed, self._writes = deployment, feed, writes
        self._writers, self._placement, self._limits = writers, placement, limits
        self._ending: set[asyncio.Future[Any]] = set()

    def check(self, subscription: Subscription, instead_of: Subscription | None = None) -> None:
        """Raises CommandError if it could not be added."""
        others = self._others(subscription.definition.namespace, instead_of)
        if len({name for one in (subscription, *others) for name in one.columns}) > MAX_COLUMNS:
            raise CommandError(Code.BadValue, f"All the caches of one collection hold at most {MAX_COLUMNS} fields")

    def add(self, subscription: Subscription, instead_of: Subscription | None = None) -> None:
        namespace = subscription.definition.namespace
        if instead_of:
            subscription.take_over_from(instead_of)
        if namespace not in self.mirrors:
            self.mirrors[namespace] = DocumentMirror(
                subscription.definition, self._deployment, self._feed, self._writers, self._placement, self._limits
            )
            self._writes.add(self.mirrors[namespace])
        self.mirrors[namespace].subscribe([*self._others(namespace, instead_of), subscription])

    def remove(self, subscription: Subscription) -> None:
        if others := self._others(subscription.definition.namespace, subscription):
            subscription.mirror.subscribe(others)
        else:
            self._drop(subscription.mirror)

    async def ended(self, namespace: Namespace | None = None) -> None:
        """Until dropped mirrors are no longer at work, and what was dropped from a collection's has been freed."""
        if self._ending:
            await asyncio.wait(self._ending)
        for _ in range(int(_RELEASE_SECONDS / _POLL_SECONDS)):
            if not (namespace in self.mirrors and self.mirrors[namespace].has_unwanted):
                return
            await asyncio.sleep(_POLL_SECONDS)

    async def close(self) -> None:
        for mirror in list(self.mirrors.values()):
            self._drop(mirror)
        await self.ended()

    def usage(self, subscription: Subscription) -> dict[str, Any]:
        """For a status. A column counts for the first cache that names it or reads it, and the rows for the first."""
        store, follower, subscriptions = (
            subscription.mirror.store,
            subscription.follower,
            subscription.mirror.subscriptions,
        )
        if not store or subscription not in subscriptions:
            return NO_USAGE
        snapshot, owners = store.snapshot, dict[object, Subscription]()
        for one in reversed(subscriptions):
            owners |= dict.fromkeys([*one.parts, *(one.follower.reads if one.follower else ())], one)
        sizes = {name: column.nbytes for name, column in snapshot.columns.items()}
        owned = sum(size for name, size in sizes.items() if owners.get(name) is subscription)
        owned += snapshot.nbytes - sum(sizes.values()) if subscription is subscriptions[0] else 0
        shared = [name for name in (follower.reads if follower else ()) if owners[name] is not subscription]
        return {
            "bytes": owned + (follower.nbytes if follower else 0),
            "sharedBytes": sum(sizes.get(name, 0) for name in shared),
            "sharedFields": [name.decode() for name in shared],
        }

    def _others(self, namespace: Namespace, subscription: Subscription | None) -> list[Subscription]:
        mirror = self.mirrors.get(namespace)
        return [one for one in mirror.subscriptions if one is not subscription] if mirror else []

    def _drop(self, mirror: DocumentMirror) -> None:
        del self.mirrors[mirror.definition.namespace]
        self._writes.remove(mirror)
        self._ending.add(ending := mirror.drop())
        ending.add_done_callback(self._ending.discard)
