"""Queues of work for a GPU: copies through pinned memory, and launches."""

import contextlib
import ctypes
import functools
import struct
import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..buckets import Lineage
from ..devices.interface import DeviceError
from .driver import api, call
from .memory import GpuArray, Pool
from .runtime import compiled
from .warps import BLOCK_THREADS

STAGE_BYTES = 2 << 20  # A stream has two stages. The host fills one while the other is sent.
_SCRATCH_BYTES = 256 << 10
_BLOCKS_PER_MULTIPROCESSOR = 8
_ALIGNMENT = 256
_URGENT = -100  # The driver takes this as the highest priority that it has.
_FLOAT, _INTEGER = struct.Struct("d"), struct.Struct("q")


class Context:
    """What all the streams of a GPU share."""

    def __init__(self, ordinal: int) -> None:
        call(api.cuInit, 0)
        device = call(api.cuDeviceGet, ordinal)
        self.handle = call(api.cuDevicePrimaryCtxRetain, device)
        self.enter = functools.partial(call, api.cuCtxSetCurrent, self.handle)
        multiprocessors = api.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT
        self.most_blocks = call(api.cuDeviceGetAttribute, multiprocessors, device) * _BLOCKS_PER_MULTIPROCESSOR
        self.pool = Pool(self.enter)
        self.functions: dict[tuple[Any, ...], Any] = {}  # By kernel and the types of its arguments.
        weakref.finalize(self, setattr, self.pool, "is_closing", True)


class Stream:
    """For one thread at a time. Only ``fetch`` and ``wait`` wait. It keeps every array that queued work uses."""

    def __init__(self, context: Context, for_search: bool = False) -> None:
        """Kernels ``for_search`` get the GPU before any others that are waiting."""
        self.context, self._for_search = context, for_search
        self._scratch = self.array(_SCRATCH_BYTES, np.uint8)
        context.enter()
        priority = _URGENT if for_search else 0
        self._handle = self._owned(
            api.cuStreamDestroy, api.cuStreamCreateWithPriority, api.CUstream_flags.CU_STREAM_NON_BLOCKING, priority
        )
        self._pinned = int(self._owned(api.cuMemFreeHost, api.cuMemHostAlloc, 2 * STAGE_BYTES, 0))
        self._stages = np.ctypeslib.as_array((ctypes.c_uint8 * (2 * STAGE_BYTES)).from_address(self._pinned))
        untimed = api.CUevent_flags.CU_EVENT_DISABLE_TIMING
        self._mark, *self._emptied = (self._owned(api.cuEventDestroy, api.cuEventCreate, untimed) for _ in range(3))
        self._stage = self._staged = self._scratched = 0
        self._held: list[object] = []

    def _owned(self, destroy: Any, create: Any, *arguments: Any) -> Any:
        made = call(create, *arguments)
        weakref.finalize(self, self.context.pool.chores.append, functools.partial(destroy, made)).atexit = False
        return made

    def array(self, count: int, dtype: DTypeLike) -> GpuArray:
        return self.context.pool.array(count, dtype, self._for_search)

    def zeros(self, count: int, dtype: DTypeLike) -> GpuArray:
        self.clear(array := self.array(count, dtype))
        return array

    def sent(self, values: NDArray[Any]) -> GpuArray:
        self.send(array := self.array(values.size, values.dtype), values)
        return array

    def given(self, values: NDArray[Any]) -> GpuArray:
        """The same, but it lasts only until the next wait, and so seldom needs memory of its own."""
        if self._scratched + values.nbytes > _SCRATCH_BYTES:
            return self.sent(values)
        self.send(array := GpuArray(self._scratch.address + self._scratched, values.size, values.dtype), values)
        self._scratched += _aligned(values.nbytes)
        return array

    def keep(self, value: object) -> None:
        """Until the queued work is done, which may reach it by address."""
        self._held.append(value)

    def clear(self, array: GpuArray) -> None:
        if array.count:
            self._queue(array, api.cuMemsetD8Async, array.address, 0, array.nbytes)

    def send(self, target: GpuArray, values: NDArray[Any]) -> None:
        """To the start of ``target``. The caller may change ``values`` at once."""
        data = np.ascontiguousarray(values, target.dtype).reshape(-1).view(np.uint8)
        assert len(data) <= target.nbytes
        for start in range(0, len(data), STAGE_BYTES):
            piece = data[start : start + STAGE_BYTES]
            at = self._stage_room(len(piece))
            self._stages[at : at + len(piece)] = piece
            self._queue(target, api.cuMemcpyHtoDAsync, target.address + start, self._pinned + at, len(piece))

    def copy(self, target: GpuArray, source: GpuArray, home: Context | None = None) -> None:
        """``home`` is the source's, if that is another GPU's. No other stream may still be writing the source."""
        if source.count and home in (None, self.context):
            self._queue((target, source), api.cuMemcpyDtoDAsync, target.address, source.address, source.nbytes)
        elif source.count and home:
            ends = (target.address, self.context.handle, source.address, home.handle)
            self._queue((target, source), api.cuMemcpyPeerAsync, *ends, source.nbytes)

    def fetch(self, *arrays: GpuArray) -> list[NDArray[Any]]:
        """With one wait for them all."""
        results, size = [np.empty(array.count, array.dtype) for array in arrays], sum(one.nbytes for one in arrays)
        first = at = self._stage_room(size) if size <= STAGE_BYTES else -1
        for array, result in zip(arrays, results, strict=True):
            if array.count:
                target = result.ctypes.data if first < 0 else self._pinned + at
                self._queue(array, api.cuMemcpyDtoHAsync, target, array.address, array.nbytes)
                at += array.nbytes
        self.wait()
        for result in results if first >= 0 else ():
            result.view(np.uint8)[:] = self._stages[first : first + result.nbytes]
            first += result.nbytes
        return results

    def launch(self, kernel: Any, threads: int, *arguments: Any, shared_bytes: int = 0) -> None:
        """The kernel must stride over its work, since a grid is never larger than what fills the GPU."""
        context, words, types = self.context, list[int](), [kernel]
        _flatten(arguments, words, types)
        if (function := context.functions.get(key := tuple(types))) is None:
            context.enter()
            function = context.functions[key] = call(api.cuKernelGetFunction, compiled(kernel, _examples(arguments)))
        table = np.empty((2, len(words)), np.int64)  # The driver wants a pointer to each word.
        address = table.ctypes.data
        table[0], table[1] = words, np.arange(address, address + 8 * len(words), 8)
        shape = (min(max(-(-threads // BLOCK_THREADS), 1), context.most_blocks), 1, 1, BLOCK_THREADS, 1, 1)
        self._held.append(arguments)
        context.enter()
        call(api.cuLaunchKernel, function, *shape, shared_bytes, self._handle, address + 8 * len(words), 0)

    def follow(self, other: "Stream") -> None:
        """What is queued here from now on runs after all that the other has now."""
        self.context.enter()
        call(api.cuEventRecord, other._mark, other._handle)
        call(api.cuStreamWaitEvent, self._handle, other._mark, 0)

    @property
    def is_busy(self) -> bool:
        return bool(self._held)

    def wait(self) -> None:
        self.context.enter()
        call(api.cuStreamSynchronize, self._handle)
        self._held.clear()
        self._staged = self._scratched = 0

    def _queue(self, used: object, function: Any, *arguments: Any) -> None:
        self._held.append(used)
        self.context.enter()
        call(function, *arguments, self._handle)

    def _stage_room(self, size: int) -> int:
        if self._staged + size > STAGE_BYTES:
            self._queue(None, api.cuEventRecord, self._emptied[self._stage])
            self._stage, self._staged = 1 - self._stage, 0
            call(api.cuEventSynchronize, self._emptied[self._stage])
        self._staged += _aligned(size)
        return self._stage * STAGE_BYTES + self._staged - _aligned(size)


class Streams:
    """A stream for each computation, so that none waits for another. They share the arrays that are resident."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.resident: WeakKeyDictionary[Lineage, list[GpuArray]] = WeakKeyDictionary()
        self._idle = deque[Stream]()

    def lent_to(self, borrower: object) -> Stream:
        """For as long as that lives."""
        try:
            stream = self._idle.pop()
        except IndexError:
            stream = Stream(self.context)
        weakref.finalize(borrower, self._take_back, stream).atexit = False
        return stream

    def _take_back(self, stream: Stream) -> None:
        """This may be on any thread, so the pool's waits for work that was given up."""
        if stream.is_busy:
            self.context.pool.chores.append(functools.partial(self._settle, stream))
        else:
            self._idle.append(stream)

    def _settle(self, stream: Stream) -> None:
        with contextlib.suppress(DeviceError):
            stream.wait()
            self._idle.append(stream)

    def arrays(self, stream: Stream, hosts: Sequence[NDArray[Any]], lineage: Lineage | None) -> list[GpuArray]:
        """Copies that no one may change. With a ``lineage`` they stay for as long as it lives."""
        if lineage and (kept := self.resident.get(lineage)):
            return kept
        sent = [stream.sent(host) for host in hosts]
        if lineage:
            stream.wait()  # Other streams may use them at once.
            self.resident[lineage] = sent
        return sent


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def _flatten(values: tuple[Any, ...], words: list[int], types: list[Any]) -> None:
    """Into Numba's calling convention. An array is two null pointers, its size, item size, data, shape and stride."""
    for value in values:
        if type(value) is GpuArray:
            step = value.dtype.itemsize
            words += (0, 0, value.count, step, value.address, value.count, step)
            types.append(value.dtype)
        elif isinstance(value, tuple):
            types += (type(value), len(value))
            _flatten(value, words, types)
        else:
            words.append(_INTEGER.unpack(_FLOAT.pack(value))[0] if isinstance(value, float) else int(value))
            types.append(type(_examples(value)).__name__)


def _examples(value: Any) -> Any:
    if isinstance(value, GpuArray):
        return np.empty(1, value.dtype)
    if isinstance(value, tuple):
        return getattr(type(value), "_make", tuple)(map(_examples, value))
    return 0.0 if isinstance(value, float) else False if isinstance(value, bool | np.bool_) else 0
