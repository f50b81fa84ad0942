"""The row table: from a row to its document's ``_id``, and back.

A row is one version of a document. Changing the document kills its row and takes a new one, so a tombstone
is a single write here, however many values in however many buckets carry the row. It records *when* the row
died, so that a scan that began earlier still counts the row as alive.

An ``_id`` is kept as its type byte and its BSON value, which tells its own length.
"""

import secrets
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.buckets import Values, copy_bytes
from ...kernels.jit import Bytes, Flags, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ...kernels.memory import allocate, resized
from ..rawbson.elements import framed
from ..rawbson.walk import same_bytes, value_end
from .paths import END, KIND, START

ALIVE = 0xFFFFFFFF
_SLOTS_PER_ROW = 1.4
_SEED = secrets.randbits(62)  # So that chosen _ids cannot be made to collide.


class Rows(NamedTuple):
    """The table as of one version."""

    ids: Bytes
    starts: Int64s
    died: UInt32s  # The first version without the row.
    version: int

    def alive(self, rows: UInt32s) -> Flags:
        return self.died[rows] > self.version

    def id_array(self, rows: UInt32s, more: Sequence[bytes], most_bytes: int) -> bytes | None:
        """A BSON array of the ``_id``s of ``rows``, and then ``more``. None if it might pass ``most_bytes``."""
        starts = self.starts[rows]
        if _array_size(self.ids, starts) + sum(map(len, more)) > most_bytes:
            return None
        return framed(_array_elements(self.ids, starts, 0).tobytes() + _listed(more, len(rows)))


def id_array(ids: Sequence[bytes]) -> bytes:
    return framed(_listed(ids, 0))


def _listed(ids: Sequence[bytes], first_index: int) -> bytes:
    if not ids:
        return b""
    packed = Values.pack(ids)
    return _array_elements(packed.data, packed.offsets[:-1].astype(np.int64), first_index).tobytes()


class RowTable:
    """For one writer. Changes belong to the next version, which ``publish`` returns."""

    def __init__(self) -> None:
        self.live = 0
        self.dead = 0
        self._ids = allocate(0, np.uint8)
        self._id_bytes = 0
        self._starts = allocate(0, np.int64)
        self._died = allocate(0, np.uint32)
        self._free = allocate(0, np.uint32)  # Rows below ``_count`` that no bucket carries any more.
        self._count = 0
        self._slots = allocate(1, np.uint32)  # Open addressing: a row plus one. Dead rows keep their slots.
        self._version = 1
        self._killed = False

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self._ids, self._starts, self._died, self._free, self._slots))

    def add(self, batch: Bytes, located: Int64s, spare: float) -> UInt32s:
        """Give each located ``_id`` a new row, killing the one that it had."""
        reused, self._free = self._free[: len(located)], self._free[len(located) :]
        count = self._count + len(located) - len(reused)
        id_bytes = self._id_bytes + int((located[:, END] - located[:, START] + 1).sum())
        if id_bytes > len(self._ids):
            self._ids = resized(self._ids, self._id_bytes, int(id_bytes * (1 + spare)))
        if count > len(self._starts):
            self._resize(int(count * (1 + spare)))
        rows = np.concatenate([reused, np.arange(self._count, count, dtype=np.uint32)])
        _store_ids(batch, located, rows, self._ids, self._id_bytes, self._starts)
        self._died[rows] = ALIVE
        self._count, self._id_bytes = count, id_bytes
        self.live += len(rows)
        self._count_killed(_link(rows, self._next(), self._slots, _SEED))
        return rows

    def remove(self, ids: Sequence[bytes]) -> None:
        self._count_killed(_kill(Values.pack(ids), self._next(), self._slots, _SEED))

    def publish(self) -> Rows:
        if self._killed:  # So versions never outnumber dead rows, and 32 bits are enough.
            self._version += 1
            self._killed = False
        return Rows(self._ids, self._starts, self._died, self._version)

    def trim(self, spare: float) -> None:
        self._ids = resized(self._ids, self._id_bytes, int(self._id_bytes * (1 + spare)))
        self._resize(int(self._count * (1 + spare)))

    def alive(self, rows: UInt32s) -> Flags:
        """As of the next version."""
        return self._next().alive(rows)

    def recycle(self, version: int) -> None:
        """Free the rows that were dead in ``version``. No bucket may carry them, and all must be published.

        The arrays are replaced, not changed, since running scans may still hold buckets with those rows.
        """
        died = self._died[: self._count]
        kept = np.flatnonzero(died > version).astype(np.uint32)
        self._free = np.flatnonzero(died <= version).astype(np.uint32)
        self.dead = len(kept) - self.live
        self._died = allocate(len(self._died), np.uint32)
        self._died[kept] = np.where(died[kept] == ALIVE, np.uint32(ALIVE), np.uint32(1))
        self._version = 1
        ids, starts = allocate(len(self._ids), np.uint8), allocate(len(self._starts), np.int64)
        self._id_bytes = _move_ids(kept, self._ids, self._starts, ids, starts)
        self._ids, self._starts = ids, starts
        self._rehash()

    def _next(self) -> Rows:
        return Rows(self._ids, self._starts, self._died, self._version + 1)

    def _count_killed(self, killed: int) -> None:
        self.live -= killed
        self.dead += killed
        self._killed |= killed > 0

    def _resize(self, capacity: int) -> None:
        self._starts = resized(self._starts, self._count, capacity)
        self._died = resized(self._died, self._count, capacity)
        self._rehash()

    def _rehash(self) -> None:
        self._slots = allocate(int(len(self._starts) * _SLOTS_PER_ROW) + 1, np.uint32)
        _link(np.flatnonzero(self._died == ALIVE).astype(np.uint32), self._next(), self._slots, _SEED)


@leaf
def _id_end(ids: Bytes, start: int) -> int:
    return value_end(ids, signed(ids[start]), start + 1, len(ids))


@leaf
def _slot_of(data: Bytes, start: int, table: Rows, slots: UInt32s, seed: int) -> int:
    """The slot that holds the ``_id`` at ``start``, or the empty one where it would go."""
    end = _id_end(data, start)
    digest = seed
    for position in range(start, end):
        digest = (digest ^ signed(data[unsigned(position)])) * 0x2545F4914F6CDD1D
        digest ^= digest >> 29
    slot = (digest & 0x7FFFFFFFFFFFFFFF) % len(slots)
    while slots[slot]:
        other = table.starts[signed(slots[slot]) - 1]
        if same_bytes(data, start, end, table.ids, other, _id_end(table.ids, other)):
            break
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return slot


@leaf
def _kill_slot(table: Rows, slots: UInt32s, slot: int) -> int:
    row = signed(slots[slot]) - 1
    if row < 0 or table.died[row] != ALIVE:
        return 0
    table.died[row] = table.version
    return 1


@kernel
def _link(rows: UInt32s, table: Rows, slots: UInt32s, seed: int) -> int:
    """Point each row's ``_id`` at it. Returns how many earlier rows this killed."""
    killed = 0
    for row in rows:
        slot = _slot_of(table.ids, table.starts[row], table, slots, seed)
        killed += _kill_slot(table, slots, slot)
        slots[slot] = row + 1
    return killed


@kernel
def _kill(ids: Values, table: Rows, slots: UInt32s, seed: int) -> int:
    killed = 0
    for index in range(len(ids.rows)):
        killed += _kill_slot(table, slots, _slot_of(ids.data, signed(ids.offsets[index]), table, slots, seed))
    return killed


@kernel
def _store_ids(batch: Bytes, located: Int64s, rows: UInt32s, ids: Bytes, at: int, starts: Int64s) -> None:
    for index in range(len(rows)):
        length = located[index, END] - located[index, START]
        starts[rows[index]] = at
        ids[at] = located[index, KIND]
        copy_bytes(batch, located[index, START], ids, at + 1, length)
        at += 1 + length


@kernel
def _move_ids(rows: UInt32s, ids: Bytes, starts: Int64s, to_ids: Bytes, to_starts: Int64s) -> int:
    at = 0
    for row in rows:
        length = _id_end(ids, starts[row]) - starts[row]
        copy_bytes(ids, starts[row], to_ids, at, length)
        to_starts[row] = at
        at += length
    return at


@kernel
def _array_size(ids: Bytes, starts: Int64s) -> int:
    """With room for any index as an element's name."""
    size = 0
    for start in starts:
        size += _id_end(ids, start) - start + 11
    return size


@kernel
def _array_elements(ids: Bytes, starts: Int64s, index: int) -> Bytes:
    out = np.empty(_array_size(ids, starts), np.uint8)
    at = 0
    for start in starts:
        out[at] = ids[start]
        digits = 1
        while index >= 10**digits:
            digits += 1
        for digit in range(digits):
            out[at + digits - digit] = ord("0") + index // 10**digit % 10
        out[at + digits + 1] = 0
        length = _id_end(ids, start) - start - 1
        copy_bytes(ids, start + 1, out, at + digits + 2, length)
        at += digits + 2 + length
        index += 1
    return out[:at]
