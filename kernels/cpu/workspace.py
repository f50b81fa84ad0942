"""A CPU device's workspace: the host's own arrays, and tasks cut into pieces for its threads."""

import functools
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..buckets import Lineage
from ..devices.workspace import Launch, Task
from ..jit import Floats, inlined, kernel, leaf, rebound
from ..memory import allocate

_PIECES_PER_THREAD = 8
_LEAST_GRAINS = 8  # In a piece. Fewer would not repay waking a thread.

body: Any = None


class CpuWorkspace:
    def __init__(self, pool: Executor, threads: int) -> None:
        self._pool = pool
        self._threads = threads

    def zeros(self, count: int, dtype: DTypeLike) -> NDArray[Any]:
        return allocate(count, np.dtype(dtype).type)

    def lend(self, arrays: Sequence[NDArray[Any]], lineage: Lineage | None = None) -> list[NDArray[Any]]:
        return list(arrays)

    def write(self, array: NDArray[Any], start: int, values: NDArray[Any]) -> None:
        array[start : start + len(values)] = values

    def read(self, array: NDArray[Any], start: int, stop: int) -> NDArray[Any]:
        return array[start:stop]

    def sums(self, array: Floats, rows: int, columns: int) -> Floats:
        totals: Floats = array[: rows * columns].reshape(-1, columns).sum(axis=0)
        return totals

    def clear(self, array: NDArray[Any], count: int) -> None:
        array[:count] = 0

    def run(self, task: Task, *launches: Launch) -> None:
        loop, grains = _loop_of(task), sum(launch.indices for launch in launches) // task.grain
        size = task.grain * max(grains // (self._threads * _PIECES_PER_THREAD), _LEAST_GRAINS)
        self._do(
            [
                functools.partial(loop, state, first, min(first + size, indices))
                for state, indices in launches
                for first in range(0, indices, size)
            ]
        )

    def _do(self, pieces: Sequence[Callable[[], object]]) -> None:
        """After each piece a thread goes to the back of the device's queue, so that scans get their turns."""
        if len(pieces) == 1:
            pieces[0]()
            return
        waiting, ends = deque(pieces), [Future[None]() for _ in pieces[: self._threads]]
        for end in ends:
            self._pool.submit(self._take_turn, waiting, end)
        for error in [end.exception() for end in ends]:
            if error:
                raise error

    def _take_turn(self, waiting: deque[Callable[[], object]], end: Future[None]) -> None:
        try:
            piece = waiting.popleft()
        except IndexError:
            end.set_result(None)
            return
        try:
            piece()
            self._pool.submit(self._take_turn, waiting, end)
        except Exception as error:
            waiting.clear()
            end.set_exception(error)


def _loop(state: Any, first: int, last: int) -> None:
    for index in range(first, last):
        body(state, index)


@functools.cache
def _loop_of(task: Task) -> Callable[[Any, int, int], None]:
    whole = inlined(rebound(task.body, task.suffix, {"program": task.program})) if task.program else task.body
    return (kernel if task.is_built_in else leaf)(rebound(_loop, task.suffix, {"body": whole}))
