"""Cells: one value for each of some rows, each as its form and the place of its text or key.

These steps follow each row to its own value, which only the host can do. They take time in proportion to the rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.addresses import bytes_at
from ...kernels.buckets import PADDING, SEPARATOR, Bucket, Lineage, Values, copy_bytes
from ...kernels.fingerprints import fingerprint
from ...kernels.jit import Bytes, Flags, Int64s, UInt16s, UInt32s, kernel, leaf, signed
from ..documents.column import ADDRESS, FORM, LENGTH
from ..documents.encoding import LONGEST_NUMBER, write_key, write_value
from ..documents.forms import IS_KEPT, KIND_MASK, UNKNOWN, scalar_kind
from ..documents.paths import END, KIND, MISSING, START, locate_typed
from ..documents.rows import ID
from ..documents.snapshot import Snapshot
from ..rawbson import kinds
from ..rawbson.typed import TypedValues
from ..rawbson.walk import put_little_endian

RECORD_ID = b"$recordId"  # As a field, it is the order in which mongod stores the documents.

_ANY_BYTES = np.ones(256, np.int64)


class Cells(NamedTuple):
    table: Int64s  # The kind is UNKNOWN where the cache cannot give the value.
    owners: tuple[object, ...] = ()  # The arrays that it points into, besides a snapshot's.

    @property
    def kinds(self) -> Int64s:
        return self.table[:, FORM] & KIND_MASK

    def taken(self, which: Int64s | Flags) -> "Cells":
        return Cells(self.table[which], self.owners)

    def values(self) -> TypedValues:
        """As BSON, with null for what is missing. Raises ValueError if one is UNKNOWN: it has no address to read."""
        if UNKNOWN in self.kinds:
            raise ValueError("a value that the cache does not have cannot be written")
        return TypedValues(*_written(self.table))


def cells_of(snapshot: Snapshot, field: bytes, rows: UInt32s) -> Cells:
    if field == RECORD_ID:
        return cells_of_numbers(snapshot.rows.records.take(rows).astype(np.int64))
    if field == ID and field not in snapshot.columns:
        return cells_in(snapshot.rows.ids, locate_typed(*snapshot.rows.ids_of(rows)))
    table = np.empty((len(rows), 3), np.int64)
    if not snapshot.columns[field].cells(rows, table):
        is_lost = ~np.isin(table[:, FORM] & KIND_MASK, (MISSING, kinds.NULL)) & (table[:, ADDRESS] == 0)
        table[is_lost, FORM] = UNKNOWN
    return Cells(table)


def cells_in(data: Bytes, located: Int64s) -> Cells:
    """Of BSON values."""
    data = data.view()
    data.flags.writeable = False  # As a batch is, so that no kernel is compiled twice.
    table, keys = _encoded(data, located)
    return Cells(table, (data, keys))


def cells_of_numbers(numbers: Int64s) -> Cells:
    """They only sort, and 0 is UNKNOWN."""
    keys = np.zeros((len(numbers), 9), np.uint8)
    keys[:, 1:] = numbers.astype(">i8").view(np.uint8).reshape(-1, 8)
    table = np.empty((len(numbers), 3), np.int64)
    table[:, FORM], table[:, LENGTH] = np.where(numbers, kinds.INT64, UNKNOWN), 9
    table[:, ADDRESS] = keys.ctypes.data + 9 * np.arange(len(numbers))
    return Cells(table, (keys,))


def gathered(cells: Cells, rows: UInt32s, histogram: Int64s = _ANY_BYTES) -> tuple[Bucket, Bucket]:
    """The text and the keys, as buckets that any scan can read. The histogram must miss none of the text's bytes."""
    text, keys = (_gather(cells.table, rows, wants_text) for wants_text in (True, False))
    return _bucket(*text, histogram), _bucket(*keys, _ANY_BYTES)


def joined(columns: Sequence[Cells]) -> Bucket:
    """A value for each index, which is equal to another just when all its cells are. Its row is the index."""
    return _bucket(*_join(np.stack([cells.table for cells in columns])), _ANY_BYTES)


def _bucket(values: Values, prints: UInt16s, histogram: Int64s) -> Bucket:
    return Bucket(Lineage(), values, prints, len(prints), int(values.offsets[len(prints)]), histogram)


@kernel
def _encoded(data: Bytes, located: Int64s) -> tuple[Int64s, Bytes]:
    size = 0
    for index in range(len(located)):
        is_binary = located[index, KIND] == kinds.BINARY
        size += 2 + (located[index, END] - located[index, START] if is_binary else max(LONGEST_NUMBER, 12))
    table, keys, at = np.zeros((len(located), 3), np.int64), np.empty(size, np.uint8), 0
    for index in range(len(located)):
        start, end = located[index, START], located[index, END]
        kind = scalar_kind(data, located[index, KIND], start, end)
        table[index, FORM] = kind if kind == MISSING or IS_KEPT[kind] else UNKNOWN
        if kind in (kinds.STRING, kinds.SYMBOL):
            table[index, ADDRESS], table[index, LENGTH] = signed(data.ctypes.data) + start + 4, end - start - 5
        elif IS_KEPT[kind] and kind != kinds.NULL:
            length = write_key(data, kind, start, end, keys, at) - at
            table[index, ADDRESS], table[index, LENGTH] = signed(keys.ctypes.data) + at, length
            at += length
    return table, keys


@kernel
def _written(table: Int64s) -> tuple[Bytes, Int64s]:
    size = 0
    for index in range(len(table)):
        size += table[index, LENGTH] + 6
    out, starts, at = np.empty(size, np.uint8), np.empty(len(table), np.int64), 0
    for index in range(len(table)):
        kind = table[index, FORM] & KIND_MASK or kinds.NULL
        starts[index], out[at] = at, kind
        at = write_value(kind, bytes_at(table[index, ADDRESS], table[index, LENGTH]), out, at + 1)
    return out[:at], starts


@leaf
def _is_wanted(table: Int64s, index: int, wants_text: bool) -> bool:
    return (
        bool(table[index, ADDRESS]) and (table[index, FORM] & KIND_MASK in (kinds.STRING, kinds.SYMBOL)) == wants_text
    )


@kernel
def _room(count: int, size: int) -> tuple[Values, UInt16s]:
    values = Values(np.zeros(size + PADDING, np.uint8), np.zeros(count + 1, np.uint32), np.empty(count, np.uint32))
    return values, np.empty(count, np.uint16)


@leaf
def _close(values: Values, prints: UInt16s, count: int, end: int, row: int) -> None:
    values.data[end], values.rows[count], values.offsets[count + 1] = SEPARATOR, row, end + 1
    prints[count] = fingerprint(values.data, signed(values.offsets[count]), end)


@kernel
def _gather(table: Int64s, rows: UInt32s, wants_text: bool) -> tuple[Values, UInt16s]:
    count = size = 0
    for index in range(len(table)):
        if _is_wanted(table, index, wants_text):
            count, size = count + 1, size + table[index, LENGTH] + 1
    (values, prints), count = _room(count, size), 0
    for index in range(len(table)):
        if _is_wanted(table, index, wants_text):
            at, length = signed(values.offsets[count]), table[index, LENGTH]
            copy_bytes(bytes_at(table[index, ADDRESS], length), 0, values.data, at, length)
            _close(values, prints, count, at + length, signed(rows[index]))
            count += 1
    return values, prints


@kernel
def _join(tables: Int64s) -> tuple[Values, UInt16s]:
    count = size = tables.shape[1]
    for table in tables:
        for index in range(count):
            size += table[index, LENGTH] + 4
    values, prints = _room(count, size)
    for index in range(count):
        at = signed(values.offsets[index])
        for column in range(len(tables)):
            kind, length = tables[column, index, FORM] & KIND_MASK, tables[column, index, LENGTH]
            sort = 1 if kind in (kinds.STRING, kinds.SYMBOL) else 2 if kind == kinds.NULL else 0
            at = put_little_endian(length << 2 | sort, 4, values.data, at)
            copy_bytes(bytes_at(tables[column, index, ADDRESS], length), 0, values.data, at, length)
            at += length
        _close(values, prints, index, at, index)
    return values, prints
