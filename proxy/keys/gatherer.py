"""Concurrent lookups as one batch. None waits for company: a batch is whatever came while the last one ran."""

import asyncio
from collections import deque
from concurrent.futures import Executor
from typing import NamedTuple

from ...cache.keys.store import Answer, KeyValues

_INLINE_BYTES = 4096  # Of keys. So few take less time than waking a thread.
_INLINE_REQUESTS = 16
_BATCH_BYTES = 1 << 20


class _Request(NamedTuple):
    store: KeyValues
    keys: bytes
    answer: asyncio.Future[Answer]


class Gatherer:
    def __init__(self, threads: Executor) -> None:
        self.batches = 0
        self._threads = threads
        self._waiting: deque[_Request] = deque()
        self._running: asyncio.Task[None] | None = None

    async def look_up(self, store: KeyValues, keys: bytes) -> Answer:
        self._waiting.append(request := _Request(store, keys, asyncio.get_running_loop().create_future()))
        self._running = self._running or asyncio.create_task(self._run())
        return await request.answer

    async def _run(self) -> None:
        while self._waiting:
            batch = [self._waiting.popleft()]
            store, size = batch[0].store, len(batch[0].keys)
            while (
                self._waiting and self._waiting[0].store is store and size + len(self._waiting[0].keys) < _BATCH_BYTES
            ):
                batch.append(self._waiting.popleft())
                size += len(batch[-1].keys)
            self.batches += 1
            try:
                answers = await self._answers(store, [request.keys for request in batch], size)
                for request, answer in zip(batch, answers, strict=True):
                    if not request.answer.done():  # Its client may have left.
                        request.answer.set_result(answer)
            except Exception as error:
                for request in batch:
                    if not request.answer.done():
                        request.answer.set_exception(error)
        self._running = None

    async def _answers(self, store: KeyValues, keys: list[bytes], size: int) -> list[Answer]:
        is_small = size <= _INLINE_BYTES and len(keys) <= _INLINE_REQUESTS
        if is_small and (answers := store.look_up(keys, quickly=True)):
            return answers
        return await asyncio.get_running_loop().run_in_executor(self._threads, store.look_up, keys) or []
