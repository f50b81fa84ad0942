"""The far side of a remote device: a real one, and its copies of buckets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..buckets import Bucket, Lineage, Values
from ..devices.interface import Device, Search, Traversal
from ..devices.workspace import Workspace
from ..jit import Bytes, Int64s, UInt32s
from ..rowsets import RowSet
from ..signatures import TILE_VALUES

_SPARE = 1 / 16


class Copy:
    """A bucket that grows. It works out its own fingerprints and signatures, so only the values travel."""

    def __init__(self, device: Device) -> None:
        self._device, self._bucket = device, Bucket.empty()

    def append(self, values: Values, signed: bool) -> None:
        bucket = self._bucket.appended(values, np.arange(len(values.rows)), _SPARE)
        self._bucket = bucket.with_signatures() if signed else bucket
        self._device.load([self._bucket])

    def first(self, count: int) -> Bucket:
        """As an earlier snapshot has it."""
        bucket = self._bucket
        if count == bucket.count:
            return bucket
        signatures = bucket.signatures._replace(tiles=min(bucket.signatures.tiles, count // TILE_VALUES))
        return replace(bucket, count=count, size=int(bucket.values.offsets[count]), signatures=signatures)


class Shelf:
    def __init__(self, device: Device) -> None:
        self._device = device

    def keep(self, value: Any) -> Any:
        return value

    def new_copy(self) -> Copy:
        return Copy(self._device)

    def scan(self, copies: Sequence[tuple[Copy, int]], search: Search, limit: int) -> UInt32s:
        parts = self._device.scan([copy.first(count) for copy, count in copies], search, limit)
        return np.concatenate([np.zeros(0, np.uint32), *(part.result() for part in parts)])

    def tally(self, copies: Sequence[tuple[Copy, int]], members: Bytes, limit: int) -> Int64s:
        """``members`` has a bit for each row."""
        flags = np.unpackbits(members).view(np.bool_)
        parts = self._device.tally([copy.first(count) for copy, count in copies], RowSet(flags), len(flags), limit)
        return np.concatenate([np.zeros((0, 3), np.int64), *(part.result() for part in parts)])

    def traverse(self, vertices: int) -> Traversal:
        return self._device.traverse(vertices)

    def workspace(self) -> Workspace:
        return self._device.workspace()

    def lend(self, space: Workspace, loan: tuple[list[NDArray[Any]], Lineage | None]) -> Any:
        """One array, or a list of any other number, as an order's results are kept."""
        lent = space.lend(*loan)
        return lent[0] if len(lent) == 1 else lent
