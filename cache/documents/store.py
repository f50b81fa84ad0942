"""One collection's columns and rows, and the snapshots that searches read."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...kernels.buckets import Bucket, Lineage
from ...kernels.jit import Bytes, Int64s, UInt32s
from ...kernels.memory import is_scarce
from ...kernels.rowsets import RowSet
from ..lazy import lazy
from ..placement import Placement
from ..rawbson.typed import TypedValues
from .column import Column, ColumnWriter
from .forms import UNKNOWN, outlines
from .partition import BucketLimits, Partition
from .paths import (
    DOCUMENT_INDEX,
    KIND,
    REPEATED,
    Path,
    locate_elements,
    locate_ids,
    locate_values,
    projects_whole_fields,
    record_ids,
)
from .rows import ID, Rows, RowTable
from .sample import Samples

# Spare room, as a fraction of an array. Growing by a sixteenth copies each byte 16 times in all, which
# steady writes can afford and a load cannot.
_LOADING_SPARE = 0.5
_SPARE = 1 / 16
_GARBAGE = 1 / 8  # Compaction starts when about this much of the store is dead.
_LEAST_GARBAGE_BYTES = 1 << 20
_RESAMPLE = 1 / 2  # New samples are drawn when this share of the documents has been written.


@dataclass(frozen=True)
class Snapshot:
    """The store at one moment. Later writes never change what it holds."""

    columns: Mapping[bytes, Column]
    rows: Rows
    documents: int
    nbytes: int
    samples: Samples
    rows_named: Callable[[TypedValues], UInt32s | None]  # By the row table's hash, while that is as it was.

    @lazy
    def living(self) -> RowSet:
        return RowSet(self.rows.living())

    @lazy
    def text_bytes(self) -> int:
        return sum(column.text_bytes for column in self.columns.values())

    def has(self, field: bytes) -> bool:
        """Whether it can be searched and sorted by. The rows hold ``_id``."""
        return field in self.columns or field == ID

    def named(self, ids: TypedValues, among: RowSet) -> RowSet:
        """Those of the rows that have one of ``ids``."""
        rows = self.rows_named(ids)
        return RowSet(self.rows.among(among.rows, ids)) if rows is None else among & RowSet.of(rows, self.rows.used)

    def buckets(self) -> list[Bucket]:
        return [bucket for column in self.columns.values() for bucket in (*column.text.buckets, *column.keys.buckets)]


class Batch(NamedTuple):
    """Documents that a store has just taken in."""

    data: Bytes
    documents: Int64s  # Located, as are the next.
    ids: Int64s
    rows: UInt32s
    forms: Mapping[bytes, Int64s]  # By column.
    spare: float  # For arrays that must grow.


class Follower(Protocol):
    """Another cache that is built on a store's rows and columns. The store's writer makes every call."""

    @property
    def nbytes(self) -> int:
        """Of its own."""

    @property
    def reads(self) -> Sequence[bytes]:
        """The columns that it takes values from."""

    def add(self, batch: Batch) -> None: ...

    def remove(self, ids: Sequence[bytes]) -> None: ...

    def finish_loading(self, spare: float) -> None: ...

    def publish(self, snapshot: Snapshot, killed: Sequence[UInt32s]) -> None:
        """Under the store's ``publishing`` lock."""

    def needs_compaction(self) -> bool: ...

    def compact(self, spare: float) -> bool:
        """Take one step, when all has been published. False if none was left."""


class DocumentStore:
    """For one writer at a time, on any thread. No change shows in ``snapshot`` until ``publish``."""

    def __init__(
        self,
        fields: Sequence[str],
        placement: Placement,
        limits: BucketLimits,
        ngrams: bool = False,
        has_record_ids: bool = False,
    ) -> None:
        """If it ``has_record_ids``, each document that is put in ends with one."""
        self.followers: dict[object, Follower] = {}  # Add them before any document.
        self.publishing = threading.Lock()  # While a reader holds it, the snapshot's columns have all their cells.
        self.may_have_missed_deletions = False  # If an _id was not given as mongod spells it.
        self._columns = {field.encode(): ColumnWriter(Path.parse(field), limits, len(fields) > 1) for field in fields}
        self._ngrams, self._has_record_ids = ngrams, has_record_ids
        self._has_whole_fields = projects_whole_fields(fields)
        self._rows = RowTable()
        self._placement = placement
        self._limits = limits
        self._spare = _LOADING_SPARE
        self._unpublished = False
        self._compacted_size = 0  # Of the values, when none were dead.
        self._samples = Samples.of({}, self._rows.publish())
        self._unsampled = 0  # Documents written since.
        self.snapshot = self._snapshot()

    @property
    def documents(self) -> int:
        return self.snapshot.documents

    @property
    def nbytes(self) -> int:
        return self.snapshot.nbytes + sum(follower.nbytes for follower in self.followers.values())

    def put(self, batch: bytes) -> int:
        """Add or replace the documents in a BSON array, and return their number.

        Raises MalformedBson or OverBudget, after which the store must be dropped.
        """
        self._unpublished = True
        if is_scarce():
            self._spare = _SPARE
        data = np.frombuffer(batch, np.uint8)
        documents = locate_elements(data)
        ids = locate_ids(data, documents)
        records = record_ids(data, documents) if self._has_record_ids else np.zeros(len(documents), np.int64)
        rows = self._rows.add(data, ids, records, self._spare)
        columns = list(self._columns.values())
        located = [locate_values(data, documents, column.path) for column in columns]
        # One repeated name casts doubt on all of a document's columns, since it may have hidden another field.
        repeated = np.concatenate([ids[:0], *(values[values[:, KIND] == REPEATED] for values in located)])
        outlined = outlines(data, documents, [column.path for column in columns], self._has_whole_fields)
        for column, values, outline in zip(columns, located, outlined, strict=True):
            outline.forms[repeated[:, DOCUMENT_INDEX]] = UNKNOWN
            column.fit(self._rows.capacity)
            marked = np.concatenate([values, repeated]) if len(repeated) else values
            column.put(data, marked, rows, outline, self._rows.alive, self._spare)
        forms = {name: outline.forms for name, outline in zip(self._columns, outlined, strict=True)}
        for follower in self.followers.values():
            follower.add(Batch(data, documents, ids, rows, forms, self._spare))
        self._unsampled += len(documents)
        return len(documents)

    def replace(self, ids: Sequence[bytes], batches: Iterable[bytes]) -> None:
        """Put in what was read back for ``ids``. Those that the batches lack are deleted."""
        self._unpublished = True
        live = self._rows.live
        self.may_have_missed_deletions |= self._rows.remove(ids)
        self._unsampled += live - self._rows.live
        for follower in self.followers.values():
            follower.remove(ids)
        for batch in batches:
            self.put(batch)

    def finish_loading(self) -> None:
        """Give back the room that made loading fast, a bucket at a time."""
        self._spare = _SPARE
        self._rows.trim(_SPARE)
        for column in self._columns.values():
            column.fit(self._rows.capacity)
        for parts, index in self._partitions():
            for position in range(len(parts[index].buckets)):
                parts[index] = parts[index].trimmed(position, _SPARE)
        for follower in self.followers.values():
            follower.finish_loading(_SPARE)
        self._compacted_size = self._size()

    def publish(self) -> None:
        # Only now, so that a load signs no bucket that it will split.
        for column in self._columns.values() if self._ngrams else ():
            column.parts[0] = column.parts[0].with_signatures()
        before, killed = set(self.snapshot.buckets()), self._rows.killed
        self._placement.load(b for column in self._columns.values() for b in column.buckets() if b not in before)
        with self.publishing:
            self.snapshot = self._snapshot()
            for follower in self.followers.values():
                follower.publish(self.snapshot, killed)
        self._unpublished = False

    def needs_compaction(self) -> bool:
        """Dead rows are counted. Dead bytes are not, so growth while there are dead rows stands in for them."""
        rows, size = self._rows, self._size()
        many = rows.dead > max(rows.live * _GARBAGE, self._limits.values / 128)
        grown = size - self._compacted_size > max(2 * _GARBAGE * size, _LEAST_GARBAGE_BYTES)
        return many or (grown and rows.dead > 0) or any(one.needs_compaction() for one in self.followers.values())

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
        for column in self._columns.values():
            column.detach()
        self._compacted_size = self._size()
        self.publish()
        while self._unpublished or any(follower.compact(self._spare) for follower in self.followers.values()):
            yield True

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
        return ((column.parts, index) for column in self._columns.values() for index in range(len(column.parts)))

    def _size(self) -> int:
        return sum(bucket.size for column in self._columns.values() for bucket in column.buckets())

    def _snapshot(self) -> Snapshot:
        rows, columns = self._rows.publish(), {name: column.publish() for name, column in self._columns.items()}
        if self._unsampled > self._rows.live * _RESAMPLE:
            self._samples, self._unsampled = Samples.of(columns, rows), 0
        nbytes = self._rows.nbytes + sum(column.nbytes for column in columns.values())
        rows_named = functools.partial(self._rows.rows_named, changes=self._rows.changes)
        return Snapshot(columns, rows, self._rows.live, nbytes, self._samples, rows_named)
