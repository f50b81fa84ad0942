"""Documents written straight from the columns, byte for byte as mongod would project them."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...kernels.addresses import bytes_at
from ...kernels.buckets import Values, copy_bytes
from ...kernels.jit import Bytes, Int64s, UInt32s, kernel, leaf, signed
from ..documents.column import ADDRESS, FORM, LENGTH
from ..documents.encoding import write_value
from ..documents.forms import DEPTH_MASK, DEPTH_SHIFT, KIND_MASK, RANK_SHIFT
from ..documents.paths import MISSING
from ..documents.snapshot import Snapshot
from ..rawbson import kinds
from ..rawbson.typed import TypedValues, typed_end
from ..rawbson.walk import put_little_endian

_ID_NAME = 0x64695F
_FRAME_BYTES = 16  # More than a document or an element needs beside its name and value.


class Listing:
    """A projection of ``_id`` and cached fields, none within another."""

    def __init__(self, fields: Sequence[bytes], with_id: bool) -> None:
        self.fields, self._with_id = fields, with_id
        paths = [field.split(b".") for field in fields]
        self._names = Values.pack(part for path in paths for part in path)
        self._first_parts = np.cumsum([0, *map(len, paths)])
        shared = [_shared_parts(one, other) for one in paths for other in paths]
        self._shared = np.array(shared, np.int64).reshape(len(paths), len(paths))

    def documents(self, snapshot: Snapshot, rows: UInt32s, most_bytes: int) -> TypedValues | None:
        """In the order of the rows. None if the cache cannot give them all, or they might pass ``most_bytes``."""
        cells = _cells(snapshot, self.fields, rows)
        if cells is None:
            return None
        layout = (self._names.data, self._names.offsets, self._first_parts, self._shared)
        ids = snapshot.rows.ids_of(rows)
        data, starts = _write(ids.data, ids.starts, self._with_id, cells, *layout, most_bytes)
        return TypedValues(data, starts) if len(starts) == len(rows) else None


def _shared_parts(one: list[bytes], other: list[bytes]) -> int:
    return sum(itertools.takewhile(bool, map(bytes.__eq__, one, other)))


def _cells(snapshot: Snapshot, fields: Sequence[bytes], rows: UInt32s) -> Int64s | None:
    cells = np.empty((len(fields), len(rows), 3), np.int64)
    for index, field in enumerate(fields):
        if not snapshot.columns[field].cells(rows, cells[index]):
            return None
    return cells


@kernel
def _write(
    ids: Bytes,
    id_starts: Int64s,
    with_id: bool,
    cells: Int64s,
    names: Bytes,
    name_offsets: UInt32s,
    first_parts: Int64s,
    shared: Int64s,
    most_bytes: int,
) -> tuple[Bytes, Int64s]:
    """``shared`` tells how many leading parts two fields have in common. Returns no document if they do not fit."""
    count, fields = len(id_starts), len(cells)
    size = count * (len(names) + _FRAME_BYTES * len(name_offsets))
    for index in range(count):
        size += typed_end(ids, id_starts[index]) - id_starts[index]
        for field in range(fields):
            size += cells[field, index, LENGTH]
    if size > most_bytes:
        size = count = 0
    out, starts = np.empty(size, np.uint8), np.empty(count, np.int64)
    order, opened = np.empty(fields, np.int64), np.empty(DEPTH_MASK + 1, np.int64)  # Where each open document starts.
    at = 0
    for index in range(count):
        starts[index], out[at] = at, kinds.DOCUMENT
        opened[0], at = at + 1, at + 5
        if with_id:
            start, end = id_starts[index] + 1, typed_end(ids, id_starts[index])
            out[at] = ids[start - 1]
            copy_bytes(ids, start, out, put_little_endian(_ID_NAME, 4, out, at + 1), end - start)
            at += 5 + end - start
        _sort_by_rank(cells, index, order)
        depth = previous = 0
        for place in range(fields):
            field = signed(order[place])
            form, first = cells[field, index, FORM], first_parts[field]
            while depth > min(shared[previous, field], form >> DEPTH_SHIFT & DEPTH_MASK):
                at, depth = _close(out, opened[depth], at), depth - 1
            while depth < form >> DEPTH_SHIFT & DEPTH_MASK:
                at, depth = _open(kinds.DOCUMENT, names, name_offsets, first + depth, out, at), depth + 1
                opened[depth], at = at, at + 4
            if form & KIND_MASK != MISSING:
                at = _open(form & KIND_MASK, names, name_offsets, first + depth, out, at)
                value = bytes_at(cells[field, index, ADDRESS], cells[field, index, LENGTH])
                at = write_value(form & KIND_MASK, value, out, at)
            previous = field
        for level in range(depth, -1, -1):
            at = _close(out, opened[level], at)
    return out[:at], starts


@leaf
def _sort_by_rank(cells: Int64s, index: int, order: Int64s) -> None:
    for field in range(len(order)):
        at = field
        while at and cells[order[at - 1], index, FORM] >> RANK_SHIFT > cells[field, index, FORM] >> RANK_SHIFT:
            order[at], at = order[at - 1], at - 1
        order[at] = field


@leaf
def _open(kind: int, names: Bytes, offsets: UInt32s, part: int, out: Bytes, at: int) -> int:
    length = signed(offsets[part + 1]) - signed(offsets[part])
    out[at] = kind
    copy_bytes(names, signed(offsets[part]), out, at + 1, length - 1)
    out[at + length] = 0
    return at + length + 1


@leaf
def _close(out: Bytes, start: int, at: int) -> int:
    out[at] = 0
    put_little_endian(at + 1 - start, 4, out, start)
    return at + 1
