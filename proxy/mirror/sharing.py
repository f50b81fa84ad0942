"""One mirror for all the caches of a collection, so that a field which several hold is stored once.

A store's columns and followers are fixed when it loads, so each change of *claims* starts another mirror. The cache
that asked for the change goes there at once. The others serve from the old one until the new one is ready.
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
from ..upstream.deployment import Deployment
from ..waiting import cancel
from ..wire.errors import Code, CommandError
from .definitions import Definition, Namespace
from .documents import DocumentMirror
from .mirror import Workshop
from .source import Source

NO_USAGE: dict[str, Any] = {"bytes": 0, "sharedBytes": 0, "sharedFields": []}
_POLL_SECONDS = 0.05


@dataclass(eq=False)
class Claim:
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
        workshop: Workshop,
        placement: Placement,
        limits: BucketLimits,
    ) -> None:
        self.made_for: dict[DocumentMirror, list[Claim]] = {}
        self._deployment, self._feed, self._writes = deployment, feed, writes
        self._workshop, self._placement, self._limits = workshop, placement, limits
        self._claims: dict[Namespace, list[Claim]] = {}
        self._handovers: dict[Namespace, asyncio.Task[None]] = {}
        self._ending: set[asyncio.Future[Any]] = set()

    def check(self, claim: Claim, instead_of: Claim | None = None) -> None:
        """Raises CommandError if it could not be added."""
        others = [one for one in self._claims.get(claim.definition.namespace, ()) if one is not instead_of]
        if len({name for one in (claim, *others) for name in one.columns}) > MAX_COLUMNS:
            raise CommandError(Code.BadValue, f"All the caches of one collection hold at most {MAX_COLUMNS} fields")

    def add(self, claim: Claim, instead_of: Claim | None = None) -> None:
        namespace = claim.definition.namespace
        claims = [*(one for one in self._claims.get(namespace, ()) if one is not instead_of), claim]
        self._claims[namespace] = sorted(claims, key=lambda one: (bool(one.new_follower), not one.columns))
        claim.mirror = self._start(self._claims[namespace])
        self._renew(namespace, claim.mirror)

    def remove(self, *claims: Claim) -> None:
        for claim in claims:
            self._claims[claim.definition.namespace].remove(claim)
        for namespace in {claim.definition.namespace for claim in claims}:
            left = self._claims[namespace]
            fitting = (one.mirror for one in left if self.made_for[one.mirror] == left)
            self._renew(namespace, (next(fitting, None) or self._start(left)) if left else None)

    async def ended(self) -> None:
        """Until the mirrors that have been dropped are no longer at work."""
        if self._ending:
            await asyncio.wait(self._ending)

    async def close(self) -> None:
        self.remove(*(claim for claims in self._claims.values() for claim in claims))
        await self.ended()

    def usage(self, claim: Claim) -> dict[str, Any]:
        """For a status. Each column counts for the first cache that holds it, and the rest for the first of all."""
        store, follower = claim.mirror.store, claim.follower
        if not store or claim not in self._living(claim.mirror):
            return NO_USAGE
        claims = self._living(claim.mirror)
        sizes = {name.decode(): column.nbytes for name, column in store.snapshot.columns.items()}
        owners = {name: next((one for one in claims if name in one.columns), claims[0]) for name in sizes}
        own = sum(size for name, size in sizes.items() if owners[name] is claim)
        own += store.snapshot.nbytes - sum(sizes.values()) if claim is claims[0] else 0
        shared = [name for name in map(bytes.decode, follower.reads if follower else ()) if owners[name] is not claim]
        return {
            "bytes": own + (follower.nbytes if follower else 0),
            "sharedBytes": sum(sizes[name] for name in shared),
            "sharedFields": shared,
        }

    def _living(self, mirror: DocumentMirror) -> list[Claim]:
        present = self._claims.get(mirror.definition.namespace, ())
        return [claim for claim in self.made_for[mirror] if claim in present]

    def _start(self, claims: list[Claim]) -> DocumentMirror:
        first, columns = claims[0].definition, list(dict.fromkeys(name for one in claims for name in one.columns))
        followed = [one.definition.fields for one in claims]
        fields = tuple(dict.fromkeys(name for names in followed for name in names)) if all(followed) else ()

        def new_store() -> DocumentStore:
            store = DocumentStore(columns, self._placement.pinned(first.devices), self._limits, first.ngrams)
            store.followers = {one: one.new_follower(store) for one in self._living(mirror) if one.new_follower}
            return store

        source = Source(self._deployment, dataclasses.replace(first, fields=fields))
        mirror = DocumentMirror(first, source, self._feed, self._workshop, new_store)
        mirror.is_shared, mirror.make_room = len(claims) > 1, self._make_room
        mirror.needs_every_deletion = any(one.new_follower for one in claims)
        self.made_for[mirror] = list(claims)
        self._writes.add(mirror)
        return mirror

    def _renew(self, namespace: Namespace, newest: DocumentMirror | None) -> None:
        if handover := self._handovers.pop(namespace, None):
            cancel(handover)
        if self._hand_over(namespace, newest) and newest:
            self._handovers[namespace] = asyncio.create_task(self._hand_over_later(namespace, newest))
        if not self._claims[namespace]:
            del self._claims[namespace]

    async def _hand_over_later(self, namespace: Namespace, newest: DocumentMirror) -> None:
        while self._hand_over(namespace, newest):
            await newest.changed.wait(_POLL_SECONDS)
        del self._handovers[namespace]

    def _make_room(self, mirror: DocumentMirror) -> bool:
        """A newcomer that does not fit is refused. But there may be none, or a dropped cache may still take room."""
        claims = self._claims.get(namespace := mirror.definition.namespace, [])
        waiting = [claim for claim in claims if claim.mirror is not mirror]
        dropped = (one for claim in waiting for one in self.made_for[claim.mirror] if one not in claims)
        must = self.made_for.get(mirror) == claims and (waiting == claims or any(one.new_follower for one in dropped))
        if must:
            self._hand_over(namespace, mirror, at_once=True)
        return must

    def _hand_over(self, namespace: Namespace, newest: DocumentMirror | None, at_once: bool = False) -> bool:
        """Move the claims that can go, and drop the mirrors that they leave. Returns whether any must wait."""
        claims = self._claims[namespace]
        for claim in claims:
            if newest and claim.mirror is not newest and (newest.store or not claim.mirror.store or at_once):
                if not claim.new_follower:
                    newest.take_over_from(claim.mirror)
                claim.mirror = newest
        in_use = {newest, *(claim.mirror for claim in claims)}
        for mirror in [one for one in self.made_for if one.definition.namespace == namespace and one not in in_use]:
            del self.made_for[mirror]
            self._writes.remove(mirror)
            self._ending.add(ending := mirror.drop())
            ending.add_done_callback(self._ending.discard)
        return len(in_use) > 1
