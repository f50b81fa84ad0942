"""How a command that creates a graph or a key-value cache waits for it."""

import asyncio
from typing import Protocol

from ..mirror.mirror import State
from ..wire.errors import Code, CommandError


class Loads(Protocol):
    @property
    def state(self) -> State: ...

    @property
    def problem(self) -> str | None: ...

    @property
    def over_budget(self) -> bool: ...

    async def settled(self) -> None:
        """Until it is no longer loading."""


async def await_load(cache: Loads, seconds: float | None, noun: str, drop_command: str) -> None:
    """Returns if it is ready, or does not fit in memory. Otherwise raises CommandError."""
    try:
        async with asyncio.timeout(seconds):
            await cache.settled()
    except TimeoutError as error:
        raise CommandError(Code.MaxTimeMSExpired, f"The {noun} is still loading. Watch it with cacheStatus") from error
    if cache.state is State.DROPPED:
        raise CommandError(Code.OperationFailed, f"The {noun} was dropped while it loaded")
    if cache.state is not State.READY and not cache.over_budget:
        advice = f"It will keep trying, unless you run {drop_command}"
        raise CommandError(Code.OperationFailed, f"The {noun} could not be loaded: {cache.problem}. {advice}")
