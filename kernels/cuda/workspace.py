"""A GPU's workspace. It has a stream of its own, and only reading waits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..buckets import Lineage
from ..devices.workspace import Launch, Task
from ..jit import Floats
from ..keys.packed import GROUP
from ..keys.tree import DESCEND
from ..ranks.step import RANK
from . import keys, rank
from .memory import GpuArray
from .streams import Streams
from .tasks import kernel_of
from .warps import BLOCK_THREADS

_OWN_KERNELS = {RANK: (rank.rank_tiles, BLOCK_THREADS), DESCEND: (keys.find_keys, GROUP)}  # With threads for an index.


class CudaWorkspace:
    def __init__(self, streams: Streams) -> None:
        self._streams, self._stream = streams, streams.lent_to(self)

    def zeros(self, count: int, dtype: DTypeLike) -> GpuArray:
        return self._stream.zeros(count, dtype)

    def lend(self, arrays: Sequence[NDArray[Any]], lineage: Lineage | None = None) -> list[GpuArray]:
        return self._streams.arrays(self._stream, arrays, lineage)

    def write(self, array: GpuArray, start: int, values: NDArray[Any]) -> None:
        self._stream.send(array.part(start), values)

    def read(self, array: GpuArray, start: int, stop: int) -> NDArray[Any]:
        return self._stream.fetch(array.part(start, stop))[0] if stop > start else np.zeros(0, array.dtype)

    def sums(self, array: GpuArray, rows: int, columns: int) -> Floats:
        out = self._stream.given(np.zeros(columns))
        self._stream.launch(rank.sum_columns, BLOCK_THREADS, array, rows, out)
        return self._stream.fetch(out)[0]

    def clear(self, array: GpuArray, count: int) -> None:
        self._stream.clear(array.part(0, count))

    def run(self, task: Task, *launches: Launch) -> None:
        kernel, threads = _OWN_KERNELS.get(task) or (kernel_of(task), 1)
        for launch in launches:
            if launch.indices:
                self._stream.launch(kernel, launch.indices * threads, *launch)
