"""One mirror for all the caches of a collection, so that a field which several hold is stored once.

A store's columns and followers are fixed when it loads, so each change of *subscriptions* starts another mirror.
The cache that asked for the change goes there at once. The others serve from the old one until the new one is ready.
"""

import asyncio
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ...cache.documents.forms import MAX_COLUMNS
from ...cache.documents.partition import BucketLimits
from ...cache.documents.store import DocumentStore, Follower
from ...cache.placement import Placement
from ..feeds.feed import Feed
from ..feeds.writes import Writes
from ..mirror.definitions import Definition, Namespace
from ..mirror.documents import DocumentMirror
from ..mirror.mirror import Writers
from ..mirror.source import Source
from ..upstream.deployment import Deployment
from ..waiting import cancel
from ..wire.errors import Code, CommandError

NO_USAGE: dict[str, Any] = {"bytes": 0, "sharedBytes": 0, "sharedFields": []}
_POLL_SECONDS = 0.05


@dataclass(eq=False)
class Subscription:
    """One cache's part in a collection's mirror. Only a document cache has no follower."""

    definition: Definition  # Its fields are those to follow.
    columns: tuple[str, ...]
    new_follower: Callable[[DocumentStore], Follower] | None = None
    mirror: DocumentMirror = field(init=False)

    @property
    def follower(self) -> Follower | None:
        return self.mirror.store.followers.get(self) if self.mirror.store else None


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
        self.made_for: dict[DocumentMirror, list[Subscription]] = {}
        self._deployment, self._feed, self._writes = deployment, feed, writes
        self._writers, self._placement, self._limits = writers, placement, limits
        self._subscriptions: dict[Namespace, list[Subscription]] = {}
        self._handovers: dict[Namespace, asyncio.Task[None]] = {}
        self._ending: set[asyncio.Future[Any]] = set()

    def check(self, subscription: Subscription, instead_of: Subscription | None = None) -> None:
        """Raises CommandError if it could not be added."""
        others = [
            one for one in self._subscriptions.get(subscription.definition.namespace, ()) if one is not instead_of
        ]
        if len({name for one in (subscription, *others) for name in one.columns}) > MAX_COLUMNS:
            raise CommandError(Code.BadValue, f"All the caches of one collection hold at most {MAX_COLUMNS} fields")

    def add(self, subscription: Subscription, instead_of: Subscription | None = None) -> None:
        namespace = subscription.definition.namespace
        subscriptions = [
            *(one for one in self._subscriptions.get(namespace, ()) if one is not instead_of),
            subscription,
        ]
        self._subscriptions[namespace] = sorted(
            subscriptions, key=lambda one: (bool(one.new_follower), not one.columns)
        )
        subscription.mirror = self._start(self._subscriptions[namespace])
        self._renew(namespace, subscription.mirror)

    def remove(self, *subscriptions: Subscription) -> None:
        for subscription in subscriptions:
            self._subscriptions[subscription.definition.namespace].remove(subscription)
        for namespace in {subscription.definition.namespace for subscription in subscriptions}:
            left = self._subscriptions[namespace]
            fitting = (one.mirror for one in left if self.made_for[one.mirror] == left)
            self._renew(namespace, (next(fitting, None) or self._start(left)) if left else None)

    async def ended(self) -> None:
        """Until the mirrors that have been dropped are no longer at work."""
        if self._ending:
            await asyncio.wait(self._ending)

    async def close(self) -> None:
        self.remove(*(subscription for subscriptions in self._subscriptions.values() for subscription in subscriptions))
        await self.ended()

    def usage(self, subscription: Subscription) -> dict[str, Any]:
        """For a status. Each column counts for the first cache that holds it, and the rest for the first of all."""
        store, follower = subscription.mirror.store, subscription.follower
        if not store or subscription not in self._living(subscription.mirror):
            return NO_USAGE
        subscriptions = self._living(subscription.mirror)
        sizes = {name.decode(): column.nbytes for name, column in store.snapshot.columns.items()}
        owners = {name: next((one for one in subscriptions if name in one.columns), subscriptions[0]) for name in sizes}
        owned = sum(size for name, size in sizes.items() if owners[name] is subscription)
        owned += store.snapshot.nbytes - sum(sizes.values()) if subscription is subscriptions[0] else 0
        shared = [
            name for name in map(bytes.decode, follower.reads if follower else ()) if owners[name] is not subscription
        ]
        return {
            "bytes": owned + (follower.nbytes if follower else 0),
            "sharedBytes": sum(sizes[name] for name in shared),
            "sharedFields": shared,
        }

    def _living(self, mirror: DocumentMirror) -> list[Subscription]:
        present = self._subscriptions.get(mirror.definition.namespace, ())
        return [subscription for subscription in self.made_for[mirror] if subscription in present]

    def _start(self, subscriptions: list[Subscription]) -> DocumentMirror:
        first, columns = (
            subscriptions[0].definition,
            list(dict.fromkeys(name for one in subscriptions for name in one.columns)),
        )
        followed = [one.definition.fields for one in subscriptions]
        fields = tuple(dict.fromkeys(name for names in followed for name in names)) if all(followed) else ()

        def new_store() -> DocumentStore:
            placement = self._placement.pinned(first.devices)
            store = DocumentStore(columns, placement, self._limits, first.ngrams, source.with_record_ids)
            store.followers = {one: one.new_follower(store) for one in self._living(mirror) if one.new_follower}
            return store

        # Only a document cache needs record ids, and whole documents must be kept as they are.
        with_record_ids = bool(fields) and not subscriptions[0].new_follower
        source = Source(self._deployment, dataclasses.replace(first, fields=fields), with_record_ids)
        mirror = DocumentMirror(first, source, self._feed, self._writers, new_store)
        mirror.is_shared, mirror.make_room = len(subscriptions) > 1, self._make_room
        mirror.needs_every_deletion = any(one.new_follower for one in subscriptions)
        self.made_for[mirror] = list(subscriptions)
        self._writes.add(mirror)
        return mirror

    def _renew(self, namespace: Namespace, newest: DocumentMirror | None) -> None:
        if handover := self._handovers.pop(namespace, None):
            cancel(handover)
        if self._hand_over(namespace, newest) and newest:
            self._handovers[namespace] = asyncio.create_task(self._hand_over_later(namespace, newest))
        if not self._subscriptions[namespace]:
            del self._subscriptions[namespace]

    async def _hand_over_later(self, namespace: Namespace, newest: DocumentMirror) -> None:
        while self._hand_over(namespace, newest):
            await newest.changed.wait(_POLL_SECONDS)
        del self._handovers[namespace]

    def _make_room(self, mirror: DocumentMirror) -> bool:
        """A newcomer that does not fit is refused. But there may be none, or a dropped cache may still take room."""
        subscriptions = self._subscriptions.get(namespace := mirror.definition.namespace, [])
        waiting = [subscription for subscription in subscriptions if subscription.mirror is not mirror]
        dropped = (
            one for subscription in waiting for one in self.made_for[subscription.mirror] if one not in subscriptions
        )
        must = self.made_for.get(mirror) == subscriptions and (
            waiting == subscriptions or any(one.new_follower for one in dropped)
        )
        if must:
            self._hand_over(namespace, mirror, at_once=True)
        return must

    def _hand_over(self, namespace: Namespace, newest: DocumentMirror | None, at_once: bool = False) -> bool:
        """Move the subscriptions that can go, and drop the mirrors that they leave. Returns whether any must wait."""
        subscriptions = self._subscriptions[namespace]
        for subscription in subscriptions:
            if (
                newest
                and subscription.mirror is not newest
                and (newest.store or not subscription.mirror.store or at_once)
            ):
                if not subscription.new_follower:
                    newest.take_over_from(subscription.mirror)
                subscription.mirror = newest
        in_use = {newest, *(subscription.mirror for subscription in subscriptions)}
        for mirror in [one for one in self.made_for if one.definition.namespace == namespace and one not in in_use]:
            del self.made_for[mirror]
            self._writes.remove(mirror)
            self._ending.add(ending := mirror.drop())
            ending.add_done_callback(self._ending.discard)
        return len(in_use) > 1
