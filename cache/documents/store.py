"""One collection's columns and rows, and the snapshots that searches read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.buckets import Bucket, Lineage
from ...kernels.memory import is_scarce
from ..placement import Placement
from .encoding import encode
from .partition import BucketLimits, Partition
from .paths import DOCUMENT_INDEX, Path, locate_elements, locate_ids, locate_values
from .rows import Rows, RowTable

# Spare room, as a fraction of an array. Growing by a sixteenth copies each byte 16 times in all, which
# steady writes can afford and a load cannot.
_LOADING_SPARE = 0.5
_SPARE = 1 / 16
_GARBAGE = 1 / 8  # Compaction starts when about this much of the store is dead.
_LEAST_GARBAGE_BYTES = 1 << 20


class Column(NamedTuple):
    text: Partition
    keys: Partition
    several: bool  # Some document has, or once had, more than one value.


@dataclass(frozen=True)
class Snapshot:
    """The store at one moment. Later writes never change what it holds."""

    columns: Mapping[bytes, Column]
    rows: Rows
    documents: int
    nbytes: int

    def buckets(self) -> list[Bucket]:
        return [bucket for text, keys, _ in self.columns.values() for part in (text, keys) for bucket in part.buckets]


class DocumentStore:
    """For one writer at a time, on any thread. No change shows in ``snapshot`` until ``publish``."""

    def __init__(self, fields: Sequence[str], placement: Placement, limits: BucketLimits, ngrams: bool = False) -> None:
        self._paths = {field.encode(): Path.parse(field) for field in fields}
        self._parts = {name: [Partition(), Partition()] for name in self._paths}
        self._several: set[bytes] = set()
        self._ngrams = ngrams
        self._rows = RowTable()
        self._placement = placement
        self._limits = limits
        self._spare = _LOADING_SPARE
        self._unpublished = False
        self._compacted_size = 0  # Of the values, when none were dead.
        self.snapshot = self._snapshot()

    def put(self, batch: bytes) -> int:
        """Add or replace the documents in a BSON array, and return their number.

        Raises MalformedBson or OverBudget, after which the store must be dropped.
        """
        self._unpublished = True
        if is_scarce():
            self._spare = _SPARE
        data = np.frombuffer(batch, np.uint8)
        documents = locate_elements(data)
        rows = self._rows.add(data, locate_ids(data, documents), self._spare)
        for name, path in self._paths.items():
            parts, located = self._parts[name], locate_values(data, documents, path)
            if (located[1:, DOCUMENT_INDEX] == located[:-1, DOCUMENT_INDEX]).any():
                self._several.add(name)
            for index, values in enumerate(encode(data, located, rows)):
                parts[index] = parts[index].appended(values, self._rows.alive, self._limits, self._spare)
        return len(documents)

    def replace(self, ids: Sequence[bytes], batches: Iterable[bytes]) -> None:
        """Put in what was read back for ``ids``. Those that the batches lack are deleted."""
        self._unpublished = True
        self._rows.remove(ids)
        for batch in batches:
            self.put(batch)

    def finish_loading(self) -> None:
        """Give back the room that made loading fast, a bucket at a time."""
        self._spare = _SPARE
        self._rows.trim(_SPARE)
        for parts, index in self._partitions():
            for position in range(len(parts[index].buckets)):
                parts[index] = parts[index].trimmed(position, _SPARE)
        self._compacted_size = self._size()

    def publish(self) -> None:
        for parts in self._parts.values() if self._ngrams else ():
            parts[0] = parts[0].with_signatures()  # Only now, so that a load signs no bucket that it will split.
        before = set(self.snapshot.buckets())
        self.snapshot = self._snapshot()
        self._unpublished = False
        self._placement.load(bucket for bucket in self.snapshot.buckets() if bucket not in before)

    def needs_compaction(self) -> bool:
        """Dead rows are counted. Dead bytes are not, so growth while there are dead rows stands in for them."""
        rows, size = self._rows, self._size()
        many = rows.dead > max(rows.live * _GARBAGE, self._limits.values / 128)
        grown = size - self._compacted_size > max(2 * _GARBAGE * size, _LEAST_GARBAGE_BYTES)
        return many or (grown and rows.dead > 0)

    def compaction(self) -> Iterator[bool]:
        """Drop dead values a bucket at each step, then free their rows. Writes may come between steps."""
        while self._unpublished:
            yield True
        version = self.snapshot.rows.version
        # A bucket made after this point comes from a split or a purge, so it has no row that is dead now.
        waiting = {bucket.lineage for bucket in self.snapshot.buckets()}
        while self._unpublished or self._purge_one(waiting):
            yield True
        self._rows.recycle(version)
        self._compacted_size = self._size()
        self.publish()

    def _purge_one(self, waiting: set[Lineage]) -> bool:
        for parts, index in self._partitions():
            for position, bucket in enumerate(parts[index].buckets):
                if bucket.lineage in waiting:
                    waiting.remove(bucket.lineage)
                    parts[index] = parts[index].purged(position, self._rows.alive, self._spare)
                    self.publish()
                    return True
        return False

    def _partitions(self) -> Iterator[tuple[list[Partition], int]]:
        return ((parts, index) for parts in self._parts.values() for index in range(len(parts)))

    def _buckets(self) -> Iterator[Bucket]:
        return (bucket for parts, index in self._partitions() for bucket in parts[index].buckets)

    def _size(self) -> int:
        return sum(bucket.size for bucket in self._buckets())

    def _snapshot(self) -> Snapshot:
        columns = {name: Column(text, keys, name in self._several) for name, (text, keys) in self._parts.items()}
        nbytes = self._rows.nbytes + sum(bucket.nbytes for bucket in self._buckets())
        return Snapshot(columns, self._rows.publish(), self._rows.live, nbytes)
