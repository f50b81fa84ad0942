"""A GPU's copies of buckets, brought up to date by sending only what was appended."""

import itertools
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..buckets import Bucket, Lineage
from .runtime import cuda

_STAGE_BYTES = 4 << 20


@dataclass
class Copy:
    arrays: list[Any]  # Device arrays: data, offsets, rows, signatures.
    used: list[int]  # How many elements of each have been sent.
    arrived: Any  # An event that follows the last transfer.
    width: int = 0  # Of the signatures.
    tiles: int = 0


class ResidentBuckets:
    """Use from the GPU's own thread. Transfers have their own stream, so they overlap running kernels."""

    def __init__(self) -> None:
        self.bytes_sent = 0
        self._stream = cuda.stream()
        self._copies: WeakKeyDictionary[Lineage, Copy] = WeakKeyDictionary()
        # Only pinned memory is copied asynchronously. The host fills one stage while the other is sent.
        stages = [(cuda.pinned_array(_STAGE_BYTES, np.uint8), cuda.event()) for _ in range(2)]
        self._stages = itertools.cycle(stages)

    def updated(self, bucket: Bucket) -> Copy:
        """The copy of ``bucket``, or of a longer one of its lineage. Wait for ``arrived`` before reading."""
        signatures = bucket.signatures
        hosts: list[NDArray[Any]] = [*bucket.values, signatures.words]
        copy = self._copies.get(bucket.lineage)
        if copy is None:
            arrays = [cuda.device_array(max(host.size, 1), host.dtype) for host in hosts]
            copy = self._copies[bucket.lineage] = Copy(arrays, [0, 0, 0, 0], cuda.event())
        if bucket.count > copy.used[2] or signatures.tiles > copy.tiles:
            ends = [bucket.size, bucket.count + 1, bucket.count]
            additions = [host[used:end] for host, used, end in zip(hosts, copy.used, ends, strict=False)]
            if signatures.tiles > copy.tiles:
                if signatures.width != copy.width:  # They were made afresh.
                    copy.width, copy.tiles, copy.used[3] = signatures.width, 0, 0
                additions.append(signatures.by_tile(copy.tiles))  # So that they too only grow at the end.
                copy.tiles = signatures.tiles
            for index, (host, used, added) in enumerate(zip(hosts, list(copy.used), additions, strict=False)):
                if len(added):
                    if len(copy.arrays[index]) < host.size:
                        copy.arrays[index] = self._grown(copy.arrays[index], used, host)
                    self._send(added, copy.arrays[index], used)
                    copy.used[index] += len(added)
            copy.arrived.record(self._stream)
        return copy

    def release(self, lineage: Lineage) -> None:
        self._stream.synchronize()
        self._copies.pop(lineage, None)

    def _grown(self, old: Any, used: int, host: NDArray[Any]) -> Any:
        new = cuda.device_array(host.size, host.dtype)
        if used:
            new[:used].copy_to_device(old[:used], stream=self._stream)
            self._stream.synchronize()  # The old array is freed on return.
        return new

    def _send(self, host: NDArray[Any], target: Any, at: int) -> None:
        step = _STAGE_BYTES // host.itemsize
        for start in range(0, len(host), step):
            part = host[start : start + step]
            stage, emptied = next(self._stages)
            emptied.synchronize()
            staged = stage[: part.nbytes].view(host.dtype)
            staged[:] = part
            target[at + start : at + start + len(part)].copy_to_device(staged, stream=self._stream)
            emptied.record(self._stream)
        self.bytes_sent += host.nbytes
