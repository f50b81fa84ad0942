"""The row table: from a row to its document's ``_id``, and back.

A row is one version of a document. Changing the document kills its row and takes a new one, so a tombstone
is a single write here, however many values in however many buckets carry the row. It records *when* the row
died, so that a scan that began earlier still counts the row as alive. It also keeps the document's *record id*, by
which mongod orders a scan of the collection and the documents that tie in an index.

A write may name ``_id`` 1 as 1.0, so integers, doubles and documents are compared by value. Other ``_id``s are
compared by their bytes. That is mongod's equality too, unless they are *ambiguous*: symbols, NaN, or what is or holds
a decimal or code with a scope. Those and all documents are *odd*, and leave it to mongod to count and to sort.
"""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...kernels.buckets import Values, copy_bytes
from ...kernels.jit import Bytes, Flags, Int64s, UInt32s, kernel, leaf, signed
from ...kernels.memory import allocate, charged, resized
from ..rawbson import kinds
from ..rawbson.digest import holds, is_nan
from ..rawbson.identity import SEED, slot_of
from ..rawbson.typed import TypedValues, copy_values, typed_end
from ..saved import Tree
from .encoding import encode
from .forms import UNKNOWN
from .paths import END, KIND, START, locate_typed

ID = b"_id"
ALIVE = 0xFFFFFFFF
_SLOTS_PER_ROW = 1.4
_NUMBERS = ("live", "dead", "version", "seed", "idTypes")


class Rows(NamedTuple):
    """The table as of one version."""

    ids: Bytes
    starts: NDArray[Any]  # These two have 32 bits for as long as that is enough.
    records: NDArray[Any]  # 0 where it is not known.
    died: UInt32s  # The first version without the row.
    version: int
    used: int  # No row from here on exists.
    free: UInt32s  # Nor do these, whatever ``died`` comes to say of them.
    has_odd_ids: bool
    id_types: int  # A bit for each kind of ``_id`` that it has ever had.

    @property
    def id_row_kinds(self) -> frozenset[int]:
        return frozenset(kind for kind in range(UNKNOWN + 1) if self.id_types >> kind & 1)

    def alive(self, rows: UInt32s) -> Flags:
        return self.died.take(rows) > self.version

    def living(self) -> Flags:
        alive = self.died[: self.used] > self.version
        alive[self.free] = False
        return alive

    def ids_of(self, rows: UInt32s) -> TypedValues:
        return TypedValues(self.ids, self.starts.take(rows).astype(np.int64))

    def id_kinds(self, rows: UInt32s) -> Bytes:
        """As a column's forms would have them."""
        return np.minimum(self.ids.take(self.starts.take(rows)), UNKNOWN)

    def id_values(self, rows: UInt32s) -> tuple[Values, Values]:
        """The text and the keys that a column of these rows' ``_id``s would hold."""
        data = self.ids.view()
        data.flags.writeable = False  # As a batch is, so that no kernel is compiled twice.
        return encode(data, locate_typed(*self.ids_of(rows)), rows)

    def among(self, rows: UInt32s, ids: TypedValues) -> UInt32s:
        """Those of ``rows`` that have one of ``ids``."""
        return rows[places_among(self.ids_of(rows), ids) >= 0]


class RowTable:
    """For one writer. Changes belong to the next version, which ``publish`` returns."""

    def __init__(self) -> None:
        self.live = 0
        self.dead = 0
        self.killed: list[UInt32s] = []  # Since the last version.
        self._ids = allocate(0, np.uint8)
        self._id_bytes = 0
        self._starts: NDArray[Any] = allocate(0, np.uint32)
        self._records: NDArray[Any] = allocate(0, np.uint32)
        self._died = allocate(0, np.uint32)
        self._free = allocate(0, np.uint32)  # Rows below ``_count`` that no bucket carries any more.
        self._count = 0
        self._slots = allocate(1, np.uint32)  # Open addressing: a row plus one. Dead rows keep their slots.
        self._version = 1
        self._has_odd_ids = self._has_ambiguous_ids = False
        self._id_types = 0
        self._lock = threading.Lock()
        self._seed = SEED
        self.changes = 0

    @classmethod
    def restored(cls, saved: Tree) -> Self:
        """What the arrays say of later versions is undone."""
        table, capacity = cls(), saved["capacity"]
        table._ids, table._id_bytes = saved["ids"].read(saved["idCapacity"]), saved["ids"].size
        table._starts, table._records, table._died = (
            saved[one].read(capacity) for one in ("starts", "records", "died")
        )
        table._free, table._slots, table._count = saved["free"].read(), saved["slots"].read(), saved["died"].size
        table.live, table.dead, table._version, table._seed, table._id_types = (int(saved[one]) for one in _NUMBERS)
        table._has_odd_ids, table._has_ambiguous_ids = saved["hasOddIds"], saved["hasAmbiguousIds"]
        np.putmask(table._died, table._died > table._version, np.uint32(ALIVE))
        table._died[table._free] = table._starts[table._free] = 0
        return table

    def saved(self) -> Tree:
        """When all has been published. Only the slots are copied, since later writes spoil nothing else."""
        numbers, count = (self.live, self.dead, self._version, self._seed, self._id_types), self._count
        return {
            "ids": self._ids[: self._id_bytes],
            "starts": self._starts[:count],
            "records": self._records[:count],
            "died": self._died[:count],
            "free": self._free,
            "slots": self._slots.copy(),
            "capacity": self.capacity,
            "idCapacity": len(self._ids),
            "hasOddIds": self._has_odd_ids,
            "hasAmbiguousIds": self._has_ambiguous_ids,
            **dict(zip(_NUMBERS, numbers, strict=True)),
        }

    @property
    def capacity(self) -> int:
        return len(self._starts)

    @property
    def nbytes(self) -> int:
        arrays = (self._ids, self._starts, self._records, self._died, self._free, self._slots)
        return sum(array.nbytes for array in arrays)

    def rows_named(self, ids: TypedValues, changes: int) -> UInt32s | None:
        """For any thread: the living rows with these ``_id``s. None unless the table has had just so many changes."""
        if not self._lock.acquire(blocking=False):
            return None
        try:
            rows = _living_rows(*ids, self._next(), self._slots, self._seed) if changes == self.changes else None
        finally:
            self._lock.release()
        return None if rows is None else rows[rows >= 0].astype(np.uint32)

    def add(self, batch: Bytes, located: Int64s, records: Int64s, spare: float) -> UInt32s:
        """Give each located ``_id`` a new row, killing the one that it had."""
        self._begin_change()
        reused, self._free = self._free[: len(located)], self._free[len(located) :]
        count = self._count + len(located) - len(reused)
        id_bytes = self._id_bytes + int((located[:, END] - located[:, START] + 1).sum())
        if id_bytes > len(self._ids):
            self._ids = resized(self._ids, self._id_bytes, int(id_bytes * (1 + spare)))
        if count > len(self._starts):
            self._resize(int(count * (1 + spare)))
        rows = np.concatenate([reused, np.arange(self._count, count, dtype=np.uint32)])
        self._starts = _wide_enough(self._starts, id_bytes)
        self.set_records(rows, records)
        _store_ids(batch, located, rows, self._ids, self._id_bytes, self._starts)
        self._note(*self._next().ids_of(rows))
        self._id_types |= int(np.bitwise_or.reduce(1 << np.minimum(located[:, KIND], UNKNOWN)))
        self._died[rows] = ALIVE
        self._count, self._id_bytes = count, id_bytes
        self.live += len(rows)
        self._count_killed(_link(rows, self._next(), self._slots, self._seed))
        return rows

    def set_records(self, rows: UInt32s, records: Int64s) -> None:
        self._records = _wide_enough(self._records, records.max(initial=0))
        self._records[rows] = records

    def rows_of(self, batch: Bytes, located: Int64s) -> Int64s:
        """The living row of each located ``_id``, or -1."""
        return _living_rows(*TypedValues.located(batch, located), self._next(), self._slots, self._seed)

    def remove(self, ids: Sequence[bytes]) -> bool:
        """Returns whether one of them had no row, and yet could name a document that has."""
        self._begin_change()
        packed = TypedValues.of(ids)
        self._note(*packed)
        rows = _living_rows(*packed, self._next(), self._slots, self._seed)
        killed = np.unique(rows[rows >= 0]).astype(np.uint32)
        self._died[killed] = self._version + 1
        self._count_killed(killed)
        return self._has_ambiguous_ids and bool((rows < 0).any())

    def publish(self) -> Rows:
        if self.killed:  # So versions never outnumber dead rows, and 32 bits are enough.
            self._version += 1
            self.killed = []
        return self._next()._replace(version=self._version)

    def reserve(self, capacity: int) -> None:
        if capacity > self.capacity:
            self._resize(capacity)

    def trim(self, spare: float) -> None:
        self._begin_change()
        self._ids = resized(self._ids, self._id_bytes, int(self._id_bytes * (1 + spare)))
        if not self._count * (1 + spare / 2) <= self.capacity <= self._count * (1 + 1.1 * spare):
            self._resize(int(self._count * (1 + spare)))

    def alive(self, rows: UInt32s) -> Flags:
        """As of the next version."""
        return self._next().alive(rows)

    def recycle(self, version: int, spare: float, least_unused: int) -> UInt32s | None:
        """Free the rows that were dead in ``version``. No bucket may carry them, and all must be published.

        If most of the table is then unused, it shrinks, and this returns the number that each row had before.
        The arrays are replaced, not changed, since running scans may still hold buckets with those rows.
        """
        self._begin_change()
        old = self._next()
        kept = np.flatnonzero(old.died[: old.used] > version).astype(np.uint32)
        kept_ids, self.dead = old.ids_of(kept), len(kept) - self.live
        if shrinks := self.capacity - len(kept) > max(len(kept), least_unused):
            rows, self._count = np.arange(len(kept), dtype=np.uint32), len(kept)
            capacity, id_capacity = int(len(kept) * (1 + spare)), int(kept_ids.size() * (1 + spare))
        else:
            rows, capacity, id_capacity = kept, self.capacity, len(self._ids)
        self._ids, moved = allocate(id_capacity, np.uint8), np.empty(len(kept), np.int64)
        self._starts, self._records, self._died = (
            allocate(capacity, array.dtype.type) for array in (old.starts, old.records, old.died)
        )
        self._id_bytes = copy_values(*kept_ids, self._ids, 0, moved)
        self._starts[rows], self._records[rows] = moved, old.records[kept]
        self._died[rows] = np.where(old.died[kept] == ALIVE, np.uint32(ALIVE), np.uint32(1))
        self._free, self._version = np.flatnonzero(self._died[: self._count] == 0).astype(np.uint32), 1
        self._rehash()
        return kept if shrinks else None

    def _next(self) -> Rows:
        arrays, id_kinds = (self._ids, self._starts, self._records, self._died), (self._has_odd_ids, self._id_types)
        return Rows(*arrays, self._version + 1, self._count, self._free, *id_kinds)

    def _begin_change(self) -> None:
        with self._lock:
            self.changes += 1

    def _note(self, ids: Bytes, starts: Int64s) -> None:
        if any_odd(ids, starts):
            self._has_odd_ids = True
            self._has_ambiguous_ids |= _any_ambiguous(ids, starts)

    def _count_killed(self, killed: UInt32s) -> None:
        self.live -= len(killed)
        self.dead += len(killed)
        self.killed += [killed] if len(killed) else []

    def _resize(self, capacity: int) -> None:
        self._starts = resized(self._starts, self._count, capacity)
        self._records = resized(self._records, self._count, capacity)
        self._died = resized(self._died, self._count, capacity)
        self._rehash()

    def _rehash(self) -> None:
        self._slots = allocate(int(len(self._starts) * _SLOTS_PER_ROW) + 1, np.uint32)
        _link(np.flatnonzero(self._died == ALIVE).astype(np.uint32), self._next(), self._slots, self._seed)


def _wide_enough(numbers: NDArray[Any], number: int) -> NDArray[Any]:
    return numbers if number <= np.iinfo(numbers.dtype).max else charged(numbers.astype(np.int64))


def places_among(ids: TypedValues, others: TypedValues) -> Int64s:
    """For each ``_id``, where it is among the others, or -1."""
    return _places(*ids, *others, SEED)


def any_odd(data: Bytes, starts: Int64s) -> bool:
    return len(starts) > 0 and (kinds.DOCUMENT in data.take(starts) or _any_ambiguous(data, starts))


@kernel
def _any_ambiguous(data: Bytes, starts: Int64s) -> bool:
    for start in starts:
        kind, end = signed(data[start]), typed_end(data, start)
        if kind == kinds.SYMBOL or is_nan(data, kind, start + 1):
            return True
        if holds(data, kind, start + 1, end, kinds.DECIMAL) or holds(data, kind, start + 1, end, kinds.CODE_WITH_SCOPE):
            return True
    return False


@kernel
def _places(data: Bytes, starts: Int64s, ids: Bytes, id_starts: Int64s, seed: int) -> Int64s:
    slots = np.zeros(8 * len(id_starts) + 1, np.uint32)
    for index in range(len(id_starts)):
        slots[slot_of(ids, id_starts[index], ids, id_starts, slots, seed)] = index + 1
    places = np.empty(len(starts), np.int64)
    for index in range(len(starts)):
        places[index] = signed(slots[slot_of(data, starts[index], ids, id_starts, slots, seed)]) - 1
    return places


@leaf
def _living_row(table: Rows, slots: UInt32s, slot: int) -> int:
    """Or -1."""
    row = signed(slots[slot]) - 1
    return row if row >= 0 and table.died[row] == ALIVE else -1


@kernel
def _link(rows: UInt32s, table: Rows, slots: UInt32s, seed: int) -> UInt32s:
    """Point each row's ``_id`` at it. Returns the earlier rows that this killed."""
    killed, count = np.empty(len(rows), np.uint32), 0
    for row in rows:
        slot = slot_of(table.ids, signed(table.starts[row]), table.ids, table.starts, slots, seed)
        earlier, slots[slot] = _living_row(table, slots, slot), row + 1
        if earlier >= 0:
            table.died[earlier], killed[count] = table.version, earlier
            count += 1
    return killed[:count]


@kernel
def _living_rows(ids: Bytes, starts: Int64s, table: Rows, slots: UInt32s, seed: int) -> Int64s:
    rows = np.empty(len(starts), np.int64)
    for index in range(len(starts)):
        rows[index] = _living_row(table, slots, slot_of(ids, starts[index], table.ids, table.starts, slots, seed))
    return rows


@kernel
def _store_ids(batch: Bytes, located: Int64s, rows: UInt32s, ids: Bytes, at: int, starts: NDArray[Any]) -> None:
    for index in range(len(rows)):
        length = located[index, END] - located[index, START]
        starts[rows[index]] = at
        ids[at] = located[index, KIND]
        copy_bytes(batch, located[index, START], ids, at + 1, length)
        at += 1 + length
