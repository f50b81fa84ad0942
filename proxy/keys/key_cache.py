"""One key-value cache: its subscription on a collection's mirror, and the wait until a lookup may read it."""

import asyncio
import contextlib
import functools
from concurrent.futures import Future
from typing import Any, cast

from pymongo.errors import PyMongoError

from ...cache.forward import Forward
from ...cache.keys.store import Answer, KeyValues, Retired
from ..catalog.registry import Resources
from ..mirror.mirror import State
from ..mirror.subscription import Subscription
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
        self.subscription = Subscription(definition.mirrored(), (), follower, keeps_documents=True)
        self._shared, self._compiled = resources.shared, compiled
        _, self._feed, self._freshness, _ = resources.sources[None]
        self._shared.add(self.subscription)

    async def drop(self) -> None:
        self._shared.remove(self.subscription)
        await self._shared.ended(self.definition.namespace)

    @property
    def state(self) -> State:
        state = self.subscription.state
        return state if self._compiled.done() or state is State.DROPPED else State.LOADING

    @property
    def problem(self) -> str | None:
        return self.subscription.problem

    @property
    def over_budget(self) -> bool:
        return self.subscription.over_budget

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

    async def look_up(self, keys: bytes, link: Link, after: int) -> Answer:
        """The caller limits the time. Raises CommandError."""
        while isinstance(answer := await self.gatherer.look_up(await self._current(link, after), keys), Retired):
            await asyncio.sleep(_POLL_SECONDS)
        return answer

    async def _current(self, link: Link, after: int) -> KeyValues:
        """Once it has every write that a lookup must see."""
        while True:
            await self.settled()
            if self.state is not State.READY:
                raise CommandError(Code.OperationFailed, f"The cache is {self.state}. {self.problem or ''}".strip())
            mirror = self.subscription.mirror
            with contextlib.suppress(Forward, PyMongoError):
                await self._freshness.await_current(mirror, self.definition.consistency, after, link.process)
                if self._freshness.is_whole(mirror) and (store := self.store):
                    return store
            await asyncio.sleep(_POLL_SECONDS)
