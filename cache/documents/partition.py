"""Buckets that divide values by hash. The hash of a value is its leading bytes, so it keeps their order.

Bucket ``i`` owns the hashes from ``lows[i]`` to ``lows[i + 1]``, *both* included. A split cuts at the median,
wherever that lies, so values that share a long start divide evenly, and even equal values can be divided.
"""

import bisect
import os
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...kernels.buckets import Bucket, BucketList, Lineage, Values, data_room
from ...kernels.jit import Flags, Int64s, UInt32s, kernel, leaf, signed
from ...kernels.memory import same_budget
from ...kernels.needles import rank
from ...kernels.signatures import Signatures
from ..lazy import lazy
from ..saved import Tree

HASH_BYTES = 128
_MEDIAN_SAMPLE = 255
BUCKET_THREADS = min(os.cpu_count() or 1, 8)  # For work on each bucket of a store that is not serving yet.

Alive = Callable[[UInt32s], Flags]

_rank = leaf(rank)


class BucketLimits(NamedTuple):
    """A bucket splits past either. They bound what equality reads, and what one write may have to copy."""

    values: int = 128 * 1024
    bytes: int = 16 << 20


@dataclass(frozen=True)
class Partition:
    lows: tuple[bytes, ...] = (b"",)
    buckets: tuple[Bucket, ...] = field(default_factory=lambda: (Bucket.empty(),))

    def holding(self, values: Iterable[bytes]) -> list[Bucket]:
        """The buckets that may hold one of ``values``."""
        return self._between([(value[:HASH_BYTES],) * 2 for value in values])

    def holding_one(self, value: bytes) -> tuple[Bucket, ...]:
        return self.buckets[slice(*self._span(value[:HASH_BYTES], value[:HASH_BYTES]))]

    @lazy
    def filled(self) -> BucketList:
        return BucketList(bucket for bucket in self.buckets if bucket.count)

    def starting_with(self, prefixes: Collection[bytes]) -> Sequence[Bucket]:
        """The buckets that may hold text that starts with one of ``prefixes``."""
        if b"" in prefixes:
            return self.filled
        return self._between((prefix[:HASH_BYTES], prefix[:HASH_BYTES] + b"\xff") for prefix in prefixes)

    def between(self, low: bytes, high: bytes) -> tuple[list[Bucket], list[Bucket]]:
        """The buckets that hold only values from ``low`` to ``high``, and those that may hold some."""
        inner, outer = list[Bucket](), list[Bucket]()
        for index in range(*self._span(low[:HASH_BYTES], high[:HASH_BYTES])):
            top = self.lows[index + 1] if index + 1 < len(self.lows) else None
            is_inner = top is not None and low <= self.lows[index] and top <= high and len(top) < HASH_BYTES
            if self.buckets[index].count:
                (inner if is_inner else outer).append(self.buckets[index])
        return inner, outer

    def _span(self, low: bytes, high: bytes) -> tuple[int, int]:
        return max(bisect.bisect_left(self.lows, low) - 1, 0), bisect.bisect(self.lows, high)

    def _between(self, ranges: Iterable[tuple[bytes, ...]]) -> list[Bucket]:
        chosen: set[int] = set()
        for low, high in ranges:
            chosen.update(range(*self._span(low, high)))
        return [self.buckets[index] for index in sorted(chosen) if self.buckets[index].count]

    def appended(self, values: Values, alive: Alive, limits: BucketLimits, spare: float) -> "Partition":
        if len(values.rows) == 0:
            return self
        homes = _ranks(values, len(values.rows), Values.pack(self.lows[1:]))
        order = np.argsort(homes, kind="stable")
        ends = np.cumsum(np.bincount(homes, minlength=len(self.buckets))).tolist()
        owners: list[tuple[bytes, Bucket]] = []
        for low, bucket, start, end in zip(self.lows, self.buckets, [0, *ends], ends, strict=False):
            if start < end:
                bucket = bucket.appended(values, order[start:end], spare)
                if not _fits(bucket, limits):
                    owners += _split(low, _purged(bucket, alive, spare), limits, spare)
                    continue
            owners.append((low, bucket))
        return _of(owners)

    def purged(self, index: int, alive: Alive, spare: float) -> "Partition":
        """Without the dead values of one bucket."""
        owners = list(zip(self.lows, self.buckets, strict=True))
        owners[index] = (self.lows[index], _purged(self.buckets[index], alive, spare))
        return _of(owners)

    def with_signatures(self) -> "Partition":
        return Partition(self.lows, tuple(bucket.with_signatures() for bucket in self.buckets))

    def with_bucket(self, index: int, bucket: Bucket) -> "Partition":
        """In place of one that has the same values."""
        return Partition(self.lows, (*self.buckets[:index], bucket, *self.buckets[index + 1 :]))

    def renumbered(self, numbers: UInt32s) -> "Partition":
        return Partition(self.lows, tuple(bucket.renumbered(numbers) for bucket in self.buckets))

    def saved(self) -> list[Tree]:
        return [{"low": low, **_saved(bucket)} for low, bucket in zip(self.lows, self.buckets, strict=True)]

    @classmethod
    def restored(cls, saved: Sequence[Tree]) -> "Partition":
        """Its buckets have no spare room, and may be mapped."""
        with ThreadPoolExecutor(BUCKET_THREADS, "reader", same_budget()) as threads:
            buckets = tuple(threads.map(_restored, saved))
        return cls(tuple(one["low"] for one in saved), buckets)


def _saved(bucket: Bucket) -> Tree:
    (data, offsets, rows), count = bucket.values, bucket.count
    return {
        "data": data[: data_room(bucket.size, 0)],
        "offsets": offsets[: count + 1],
        "rows": rows[:count],
        "fingerprints": bucket.prints[:count],
        "histogram": bucket.histogram,
        "signatures": bucket.signatures.words,
        "tiles": bucket.signatures.tiles,
    }


def _restored(saved: Tree) -> Bucket:
    values = Values(saved["data"].mapped(bulk=True), saved["offsets"].mapped(), saved["rows"].mapped())
    signatures = Signatures(saved["signatures"].mapped(bulk=True), saved["tiles"])
    sizes = len(values.rows), int(values.offsets[-1])
    return Bucket(Lineage(), values, saved["fingerprints"].mapped(), *sizes, saved["histogram"].read(), signatures)


def _of(owners: list[tuple[bytes, Bucket]]) -> Partition:
    """An empty bucket leaves its range to a neighbour."""
    filled = [(low, bucket) for low, bucket in owners if bucket.count]
    if not filled:
        return Partition()
    return Partition((b"", *(low for low, _ in filled[1:])), tuple(bucket for _, bucket in filled))


def _fits(bucket: Bucket, limits: BucketLimits) -> bool:
    return bucket.count <= 1 or (bucket.count <= limits.values and bucket.size <= limits.bytes)


def _purged(bucket: Bucket, alive: Alive, spare: float) -> Bucket:
    kept = np.flatnonzero(alive(bucket.values.rows[: bucket.count]))
    return bucket if len(kept) == bucket.count else Bucket.empty().appended(bucket.values, kept, spare)


def _split(low: bytes, bucket: Bucket, limits: BucketLimits, spare: float) -> list[tuple[bytes, Bucket]]:
    """Halve until each part fits. A purged bucket that is nearly full splits too, or it would soon be back."""
    if _fits(bucket, BucketLimits(limits.values * 3 // 4, limits.bytes * 3 // 4)):
        return [(low, bucket)]
    sample = range(0, bucket.count, bucket.count // _MEDIAN_SAMPLE + 1)
    median = sorted(bucket.values.value(index)[:HASH_BYTES] for index in sample)[len(sample) // 2]
    sides = _ranks(bucket.values, bucket.count, Values.pack([median, median + b"\0"]))  # Below, equal, above.
    left = sides == 0
    left[np.flatnonzero(sides == 1)[: max(0, bucket.count // 2 - int(left.sum()))]] = True
    return [
        owner
        for bound, side in ((low, left), (median, ~left))
        for owner in _split(bound, Bucket.empty().appended(bucket.values, np.flatnonzero(side), spare), limits, spare)
    ]


@kernel
def _ranks(values: Values, count: int, bounds: Values) -> Int64s:
    """For each value, how many of the sorted ``bounds`` are at or below its hash."""
    ranks = np.empty(count, np.int64)
    for index in range(count):
        start = signed(values.offsets[index])
        length = min(signed(values.offsets[index + 1]) - start - 1, HASH_BYTES)
        ranks[index] = _rank(values.data, start, length, bounds.data, bounds.offsets)[0]
    return ranks
