"""A few documents' values, for the planner to try a plan on. Of a long value only the start is kept."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from ...kernels.jit import Int64s, UInt32s
from .column import Column
from .partition import Partition
from .rows import Rows

_HEAD_DOCUMENTS = 4096
_SPREAD_DOCUMENTS = 512
_MOST_VALUES = 16_384  # Of one column, as are the bytes.
_MOST_BYTES = 600_000
_VALUE_BYTES = 512


class SampledColumn(NamedTuple):
    lines: bytes  # The text, each value between two newlines, in the order of the documents.
    starts: list[int]  # Where each document's lines start, and the end.
    keys: list[bytes]  # Sorted.
    owners: Int64s  # Of the keys.


class Sample:
    def __init__(self, columns: Mapping[bytes, Column], rows: UInt32s, used: int) -> None:
        numbers = np.full(used, -1, np.int16)
        numbers[rows] = np.arange(len(rows))
        self.size = len(rows)
        self.columns = {}
        for name, column in columns.items():
            text, keys = self._drawn(column.text, numbers), self._drawn(column.keys, numbers)
            lines = [b""] * len(rows)
            for value, owner in text:
                lines[owner] += value.replace(b"\n", b" ") + b"\n"
            keys.sort()
            self.columns[name] = SampledColumn(
                b"\n" + b"".join(lines),
                np.cumsum([1, *map(len, lines)]).tolist(),
                [key for key, _ in keys],
                np.array([owner for _, owner in keys], np.int64),
            )

    def _drawn(self, partition: Partition, numbers: np.ndarray) -> list[tuple[bytes, int]]:
        """Values, each with its document's number. The sample shrinks to as many documents as fit."""
        found = []
        for bucket in partition.buckets:
            owners = numbers[bucket.values.rows[: bucket.count]]
            indices = np.flatnonzero((owners >= 0) & (owners < self.size))
            found.append((bucket.values, indices, owners[indices]))
        owners = np.concatenate([owners for _, _, owners in found])
        sizes = np.concatenate([values.offsets[indices + 1] - values.offsets[indices] for values, indices, _ in found])
        for weights, most in ((None, _MOST_VALUES), (np.minimum(sizes, _VALUE_BYTES), _MOST_BYTES)):
            totals = np.cumsum(np.bincount(owners, weights, minlength=self.size))
            self.size = min(self.size, int(np.searchsorted(totals, most, "right")))
        return [
            (values.value(index)[:_VALUE_BYTES], owner)
            for values, indices, owners in found
            for index, owner in zip(
                indices[owners < self.size].tolist(), owners[owners < self.size].tolist(), strict=True
            )
        ]


class Samples(NamedTuple):
    head: Sample  # The documents that were loaded first, which are those that mongod's scan reads first.
    spread: Sample  # Drawn from all, in no order.

    @classmethod
    def of(cls, columns: Mapping[bytes, Column], rows: Rows) -> Self:
        living = rows.living()
        spread = np.random.default_rng(0).choice(living, min(len(living), _SPREAD_DOCUMENTS), replace=False)
        return cls(Sample(columns, living[:_HEAD_DOCUMENTS], rows.used), Sample(columns, spread, rows.used))
