"""One key-value cache: its subscription on a collection's mirror, and the wait until a lookup may read it."""

import asyncio
import contextlib
import functools
from concurrent.futures import Future
from typing import Any, cast

from pymongo.errors import PyMongoError

from ...cache.forward import Forward
from ...cache.keys.store import KeyValues
from ..catalog.registry import Resources
from ..catalog.sharing import Subscription
from ..mirror.mirror import State
from ..mirror.tally import Tally
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from .definition import KeyDefinition
from .gatherer import Gatherer

_POLL_SECONDS = 0.02


class KeyCache:
    def __init__(self, definition: KeyDefinition, resources: Resources, compiled: Future[None]) -> None:
        """It counts as loading until the kernels are ``compiled``."""
        self.definition = definition
        self.name = str(definition.namespace)
        self.tally = Tally()
        self.gatherer = Gatherer(resources.lookups)
        placement = resources.placement.pinned(definition.devices)
        follower = functools.partial(
            KeyValues, definition.key, definition.values, placement=placement, background=resources.background
        )
        self.subscription = Subscription(definition.mirrored(), (), follower)
        self._shared, self._compiled = resources.shared, compiled
        _, self._feed, self._freshness, _ = resources.sources[None]
        self._is_dropped = False
        self._shared.add(self.subscription)

    async def drop(self) -> None:
        self._is_dropped = True
        self._shared.remove(self.subscription)
        await self._shared.ended()

    @property
    def state(self) -> State:
        if self._is_dropped:
            return State.DROPPED
        return self.subscription.mirror.state if self._compiled.done() else State.LOADING

    @property
    def problem(self) -> str | None:
        return self.subscription.mirror.problem

    @property
    def over_budget(self) -> bool:
        return self.subscription.mirror.over_budget

    @property
    def store(self) -> KeyValues | None:
        return cast(KeyValues | None, self.subscription.follower)

    def usage(self) -> dict[str, Any]:
        return self._shared.usage(self.subscription)

    def lag(self) -> float:
        return self._feed.lag()

    async def settled(self) -> None:
        while self.state is State.LOADING:
            await asyncio.sleep(_POLL_SECONDS)

    async def current(self, link: Link, after: int) -> KeyValues:
        """Once it has every write that a lookup must see. The caller limits the time. Raises CommandError."""
        while True:
            await self.settled()
            if self.state is not State.READY:
                raise CommandError(Code.OperationFailed, f"The cache is {self.state}. {self.problem or ''}".strip())
            mirror = self.subscription.mirror
            with contextlib.suppress(Forward, PyMongoError):
                await self._freshness.await_current(mirror, self.definition.consistency, after, link.process)
                if not self._feed.sees_every_write and mirror.store and mirror.store.may_have_missed_deletions:
                    mirror.has_leftovers = True
                if mirror is self.subscription.mirror and self._freshness.is_whole(mirror) and (store := self.store):
                    return store
            await asyncio.sleep(_POLL_SECONDS)
