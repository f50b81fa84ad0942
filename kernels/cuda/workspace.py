"""A GPU's workspace. Everything queues on the kernels' stream, and only ``read`` waits."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..buckets import Lineage
from ..devices.workspace import Array, Launch, Task
from ..keys.packed import GROUP
from ..keys.tree import DESCEND
from ..ranks.step import RANK
from . import keys, rank
from .runtime import cuda
from .tasks import kernel_of, zero
from .traversal import Gpu

_Result = TypeVar("_Result")


class CudaWorkspace:
    def __init__(self, gpu: Gpu) -> None:
        self._gpu = gpu
        _, self._block_threads, self._stream = gpu.grid(1)

    def zeros(self, count: int, dtype: DTypeLike) -> Array:
        array = self._on_gpu(lambda: cuda.device_array(max(count, 1), dtype, stream=self._stream))
        self.clear(array, count)
        return array

    def lend(self, arrays: Sequence[NDArray[Any]], lineage: Lineage | None = None) -> list[Array]:
        def send() -> list[Array]:
            kept = self._gpu.blocks.get(lineage) if lineage else None
            padded = (array if len(array) else np.zeros(1, array.dtype) for array in arrays)
            sent = kept or [cuda.to_device(array, stream=self._stream) for array in padded]
            if lineage:
                self._gpu.blocks[lineage] = sent
            return sent

        return self._on_gpu(send)

    def write(self, array: Array, start: int, values: NDArray[Any]) -> None:
        if len(values):
            dense = np.ascontiguousarray(values, array.dtype)
            self._on_gpu(lambda: array[start : start + len(dense)].copy_to_device(dense, stream=self._stream))

    def read(self, array: Array, start: int, stop: int) -> NDArray[Any]:
        def fetch() -> NDArray[Any]:
            host: NDArray[Any] = array[start:stop].copy_to_host(stream=self._stream)
            self._stream.synchronize()
            return host

        return self._on_gpu(fetch) if stop > start else np.zeros(0, array.dtype)

    def clear(self, array: Array, count: int) -> None:
        if count:
            self._on_gpu(lambda: zero[self._gpu.grid(count)](array, count))

    def run(self, task: Task, *launches: Launch) -> None:
        for launch in launches:
            if launch.indices:
                self._on_gpu(self._launch, task, launch)

    def _launch(self, task: Task, launch: Launch) -> None:
        if task == RANK:
            rank.rank_tiles[self._gpu.grid(launch.indices * self._block_threads)](*launch)
        elif task == DESCEND:
            keys.find_keys[self._gpu.grid(launch.indices * GROUP)](*launch)
        else:
            kernel_of(task)[self._gpu.grid(launch.indices)](*launch)

    def _on_gpu(self, work: Callable[..., _Result], *arguments: Any) -> _Result:
        return self._gpu.thread.submit(work, *arguments).result()
