"""A query's result as columns, and its documents written from those by compiled code."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.buckets import Values, copy_bytes
from ...kernels.jit import Bytes, Int64s, UInt32s, kernel, leaf, signed
from ..rawbson import kinds
from ..rawbson.typed import TypedValues, put_index, typed_end
from ..rawbson.walk import put_little_endian

MAX_DOCUMENT_BYTES = 16 * 1024 * 1023
_VERTEX, _INTEGER, _DOUBLE, _PATH, _FIELDS = range(5)
_ELEMENT_BYTES = 16  # More than an element needs beside its name and any id.


class Holds(IntEnum):
    VERTEX = _VERTEX
    INTEGER = _INTEGER
    DOUBLE = _DOUBLE
    PATH = _PATH  # Where the path ends in ``steps``. It starts where the one before ends.
    FIELDS = _FIELDS  # Where a typed document starts in ``documents``, or -1. Its fields become the result's.


Columns = Sequence[tuple[bytes, Holds, NDArray[Any]]]


class TooLarge(Exception):
    """A result is. The message says what to do."""


class Result(NamedTuple):
    columns: Columns
    ids: TypedValues  # Of the vertices, by number.
    steps: UInt32s = np.zeros(0, np.uint32)
    documents: Bytes = np.zeros(0, np.uint8)

    @property
    def size(self) -> int:
        return len(self.columns[0][2])

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for _, _, values in self.columns) + self.steps.nbytes + self.documents.nbytes

    def column(self, name: bytes) -> NDArray[Any]:
        return next(values for known, _, values in self.columns if known == name)

    def taken(self, chosen: slice | NDArray[Any]) -> "Result":
        """Only a first part, if it has paths."""
        return self._replace(columns=[(name, holds, values[chosen]) for name, holds, values in self.columns])

    def encoded(self, first: int, count: int, most_bytes: int) -> TypedValues:
        """From the ``first`` document on, ``count`` or as many as fit, but at least one. Raises TooLarge."""
        last = min(first + count, first + most_bytes // _ELEMENT_BYTES, self.size)
        cells, step = np.empty((len(self.columns), last - first), np.int64), 0
        for index, (_, holds, values) in enumerate(self.columns):
            cells[index] = values[first:last].view(np.int64) if holds is Holds.DOUBLE else values[first:last]
            step = int(values[first - 1]) if holds is Holds.PATH and first else step
        names = Values.pack(name for name, _, _ in self.columns)
        layout = (np.array([holds for _, holds, _ in self.columns], np.int64), names.data, names.offsets)
        data, starts = _write(cells, layout, self.ids, self.steps, step, self.documents, most_bytes)
        if len(starts) == 1 and len(data) > MAX_DOCUMENT_BYTES:
            raise TooLarge("One document of the result is over 16 MB, which no reply can hold")
        return TypedValues(data, starts)


@leaf
def _id_size(ids: TypedValues, vertex: int) -> int:
    return typed_end(ids.data, ids.starts[vertex]) - signed(ids.starts[vertex])


@leaf
def _put_id(ids: TypedValues, vertex: int, out: Bytes, tag: int, at: int) -> int:
    """Its type goes at ``tag``, before the name, and its value at ``at``."""
    out[tag] = ids.data[ids.starts[vertex]]
    copy_bytes(ids.data, ids.starts[vertex] + 1, out, at, _id_size(ids, vertex) - 1)
    return at + _id_size(ids, vertex) - 1


@leaf
def _fitting(
    cells: Int64s, holds: Int64s, names: int, ids: TypedValues, steps: UInt32s, step: int, documents: Bytes, most: int
) -> tuple[int, int]:
    """How many documents to write, and a bound on their size."""
    total = 0
    for index in range(cells.shape[1]):
        size = names + _ELEMENT_BYTES * (len(holds) + 1)
        for column in range(len(holds)):
            cell = cells[column, index]
            if holds[column] == _VERTEX:
                size += _id_size(ids, cell)
            elif holds[column] == _FIELDS and cell >= 0:
                size += typed_end(documents, cell) - cell
            elif holds[column] == _PATH:
                for place in range(step, cell):
                    size += _id_size(ids, signed(steps[place])) + _ELEMENT_BYTES
                step = cell
        if index and total + size > most:
            return index, total
        total += size
    return cells.shape[1], total


@kernel
def _write(
    cells: Int64s,
    layout: tuple[Int64s, Bytes, UInt32s],
    ids: TypedValues,
    steps: UInt32s,
    step: int,
    documents: Bytes,
    most_bytes: int,
) -> tuple[Bytes, Int64s]:
    holds, names, offsets = layout
    count, size = _fitting(cells, holds, len(names), ids, steps, step, documents, most_bytes)
    out, starts, at = np.empty(size, np.uint8), np.empty(count, np.int64), 0
    for index in range(count):
        starts[index], out[at] = at, kinds.DOCUMENT
        at += 5
        for column in range(len(holds)):
            cell, tag, length = cells[column, index], at, signed(offsets[column + 1]) - signed(offsets[column]) - 1
            if holds[column] == _FIELDS:
                length = typed_end(documents, cell) - cell - 6 if cell >= 0 else 0
                copy_bytes(documents, cell + 5, out, at, length)
                at += length
                continue
            copy_bytes(names, signed(offsets[column]), out, at + 1, length)
            at = put_little_endian(0, 1, out, at + 1 + length)
            if holds[column] == _VERTEX:
                at = _put_id(ids, cell, out, tag, at)
            elif holds[column] == _PATH:
                out[tag], array, at = kinds.ARRAY, at, at + 4
                for place in range(step, cell):
                    at = _put_id(ids, signed(steps[place]), out, at, put_index(place - step, out, at + 1))
                at, step = put_little_endian(0, 1, out, at), cell
                put_little_endian(at - array, 4, out, array)
            else:
                out[tag] = kinds.INT32 if holds[column] == _INTEGER else kinds.DOUBLE
                at = put_little_endian(cell, 4 if holds[column] == _INTEGER else 8, out, at)
        at = put_little_endian(0, 1, out, at)
        put_little_endian(at - starts[index] - 1, 4, out, starts[index] + 1)
    return out[:at], starts
