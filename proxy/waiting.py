"""Waiting: for something to change, before trying again, for work, and for a task to end."""

import asyncio
import time
from collections.abc import Callable
from typing import Any, TypeVar

_CANCEL_AGAIN_SECONDS = 0.2

_Result = TypeVar("_Result")


async def here_if(is_brief: bool, work: Callable[..., _Result], *arguments: object) -> _Result:
    """Otherwise on a thread, which costs more than brief work does."""
    return work(*arguments) if is_brief else await asyncio.to_thread(work, *arguments)


def cancel(task: asyncio.Task[Any]) -> None:
    """Cancel until it ends. On Python 3.11 PyMongo loses a cancellation that comes just as a reply does."""
    if task.cancel():
        task.get_loop().call_later(_CANCEL_AGAIN_SECONDS, cancel, task)


def stop_if_cancelled() -> None:
    """Call before an act that a cancelled task must not perform, in case the cancellation was lost."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


class Signal:
    """Wakes whoever is waiting now. Waiters check their own condition in a loop."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def send(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self, seconds: float | None = None) -> bool:
        """False if the time ran out."""
        try:
            async with asyncio.timeout(seconds):
                return await self._event.wait()
        except TimeoutError:
            return False


class Backoff:
    """Pauses that double, and start short again after a long spell without one."""

    def __init__(self, first: float, longest: float) -> None:
        self._first = self._pause = first
        self._longest = longest
        self._ended = time.monotonic()

    async def wait(self) -> None:
        if time.monotonic() - self._ended > 10 * self._longest:
            self._pause = self._first
        await asyncio.sleep(self._pause)
        self._pause = min(2 * self._pause, self._longest)
        self._ended = time.monotonic()
