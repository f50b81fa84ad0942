"""A CPU device's workspace: the host's own arrays, and tasks cut into pieces for its threads."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..buckets import Lineage
from ..devices.workspace import Launch, Task
from ..jit import Floats, Int64s, inlined, kernel, leaf, rebound
from ..memory import allocate
from .crew import Crew, claim, new_counters

_PIECES_PER_THREAD = 64
_LEAST_GRAINS = 8  # For each thread. Fewer would not repay waking it.

body: Any = None


class CpuWorkspace:
    def __init__(self, crew: Crew) -> None:
        self._crew = crew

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
        size = task.grain * max(grains // (self._crew.threads * _PIECES_PER_THREAD), 1)
        counted = [(new_counters(), launch) for launch in launches]

        def work() -> None:
            for counters, launch in counted:
                loop(counters, size, *launch)

        self._crew.together(work, -(-grains // _LEAST_GRAINS))


def _loop(counters: Int64s, size: int, state: Any, indices: int) -> None:
    while True:
        first, last = claim(counters, size, indices)
        if first == last:
            return
        for index in range(first, last):
            body(state, index)


@functools.cache
def _loop_of(task: Task) -> Callable[[Int64s, int, Any, int], None]:
    whole = inlined(rebound(task.body, task.suffix, {"program": task.program})) if task.program else task.body
    return (kernel if task.is_built_in else leaf)(rebound(_loop, task.suffix, {"body": whole}))
