"""What a ``$graphLookup`` starts from and finds, for all its inputs at once, and the documents that it gives."""

import functools
from typing import NamedTuple, Self

import numpy as np

from ...kernels.buckets import copy_bytes
from ...kernels.jit import Bytes, Flags, Int32s, Int64s, UInt32s, kernel, leaf, signed
from ..documents.paths import (
    DOCUMENT_INDEX,
    END,
    KIND,
    MISSING,
    REPEATED,
    START,
    Path,
    child,
    locate_elements,
    locate_one_each,
    locate_typed,
    locate_values,
)
from ..documents.scalars import SCALAR
from ..forward import Forward, Reason
from ..rawbson import kinds
from ..rawbson.typed import TypedValues, put_index
from ..rawbson.walk import little_endian, put_little_endian

_DOCUMENT, _STARTS = Path.parse("d"), Path.parse("s")
_NO_DOCUMENTS = TypedValues.of([])
_path_of = functools.lru_cache(maxsize=64)(Path.parse)
_DECIMAL_WORK = 1000
_SPARSE = 16  # With so many numbers for each item, a search is quicker than a table of them all.
_ELEMENT_BYTES = 20  # More than an element needs beside its name and any document.


class Starts(NamedTuple):
    data: Bytes
    documents: Int64s  # The inputs, located.
    values: Int64s  # Their start values, likewise.
    ends: Int64s  # For each input, where its values end.

    @classmethod
    def of(cls, pairs: bytes) -> Self:
        """From a BSON array that has each input as ``d``, and its ``startWith`` as ``s``."""
        data = np.frombuffer(pairs, np.uint8)
        located = locate_elements(data)
        values = locate_values(data, located, _STARTS)
        ends = np.cumsum(np.bincount(values[:, DOCUMENT_INDEX], minlength=len(located)))
        return cls(data, locate_one_each(data, located, _DOCUMENT), values, ends)

    @property
    def inputs(self) -> int:
        return len(self.ends)

    @property
    def work(self) -> int:
        """To look its values up, in edges."""
        return len(self.data) // 2 + _DECIMAL_WORK * int(np.count_nonzero(self.values[:, KIND] == kinds.DECIMAL))

    @property
    def is_scalar(self) -> Flags:
        is_scalar: Flags = SCALAR[self.values[:, KIND]]
        return is_scalar

    def any_input_has(self, field: str) -> bool:
        return bool((locate_one_each(self.data, self.documents, _path_of(field))[:, KIND] != MISSING).any())

    def first_array(self) -> bytes:
        """The first input's values, as a BSON array."""
        return TypedValues.located(self.data, self.values[: self.ends[0]]).array()


class Found(NamedTuple):
    ends: Int64s  # For each input, where its items end.
    items: UInt32s  # Rows, vertices or documents. They and their depths are left out if only counts are wanted.
    depths: Int32s

    def as_documents(self, items: UInt32s) -> "Found":
        """Given the item that each of some documents belongs to. An item may have any number of them."""
        order = np.argsort(items, kind="stable").astype(np.uint32)
        if (size := int(max(self.items.max(initial=0), items.max(initial=0))) + 1) > _SPARSE * len(self.items):
            firsts, lasts = (items[order].searchsorted(self.items, side) for side in ("left", "right"))
            counts = lasts - firsts
        else:
            tally = np.bincount(items, minlength=size)
            counts, firsts = tally[self.items], (np.cumsum(tally) - tally)[self.items]
        totals = np.concatenate([[0], np.cumsum(counts)])
        places = np.repeat(firsts - totals[:-1], counts) + np.arange(totals[-1])
        return Found(totals[self.ends], order[places], np.repeat(self.depths, counts))


def outputs(
    starts: Starts, found: Found, name: str, documents: TypedValues | None, depth_field: str | None, most_bytes: int
) -> TypedValues | None:
    """Each input with what it found as ``name``, or with no ``documents`` how many. None if that is too long.

    Raises Forward.
    """
    _refuse_repeats(starts.data, starts.documents, name)
    if documents and depth_field:
        _refuse_repeats(documents.data.view(), locate_typed(*documents), depth_field)
    listed = documents or _NO_DOCUMENTS
    sizes = _sizes(*listed) + _ELEMENT_BYTES * 2 + len((depth_field or "").encode())
    size = len(starts.data) + starts.inputs * (_ELEMENT_BYTES + len(name.encode()))
    if (size := size + (int(sizes[found.items].sum()) if documents else 0)) > most_bytes:
        return None
    names = _path_of(name), _path_of(depth_field or name)
    out, places = np.empty(size, np.uint8), np.empty(starts.inputs, np.int64)
    end = _write(starts.data, starts.documents, found, listed, names, bool(documents), bool(depth_field), out, places)
    return TypedValues(out[:end], places)


def _refuse_repeats(data: Bytes, documents: Int64s, field: str) -> None:
    data.flags.writeable = False  # As a batch is, so that no kernel is compiled twice.
    if REPEATED in locate_values(data, documents, _path_of(field))[:, KIND]:
        raise Forward(Reason.OPERATOR, "the $graphLookup replaces a field that some document has twice")


@kernel
def _sizes(data: Bytes, starts: Int64s) -> Int64s:
    sizes = np.empty(len(starts), np.int64)
    for index in range(len(starts)):
        sizes[index] = little_endian(data, starts[index] + 1, 4)
    return sizes


@leaf
def _open_field(data: Bytes, start: int, end: int, kind: int, name: Path, out: Bytes, at: int) -> tuple[int, int]:
    """Copy a document up to the value of a field, which is added if it is missing.

    Returns where that value goes, and where the rest of the document starts.
    """
    found, value, after = child(data, start, end, name, 0)
    length = signed(name.offsets[1]) - 1
    cut = end - 1 if found == MISSING else value - length - 2
    copy_bytes(data, start, out, at, cut - start)
    at += cut - start
    out[at] = kind
    copy_bytes(name.names, 0, out, at + 1, length)
    return put_little_endian(0, 1, out, at + 1 + length), end - 1 if found == MISSING else after


@leaf
def _close(data: Bytes, rest: int, end: int, out: Bytes, opened: int, at: int) -> int:
    copy_bytes(data, rest, out, at, end - rest)
    put_little_endian(at + end - rest - opened, 4, out, opened)
    return at + end - rest


@kernel
def _write(
    data: Bytes,
    inputs: Int64s,
    found: Found,
    documents: TypedValues,
    names: tuple[Path, Path],
    lists: bool,
    has_depths: bool,
    out: Bytes,
    places: Int64s,
) -> int:
    at = first = 0
    for index in range(len(inputs)):
        places[index], out[at], last = at, kinds.DOCUMENT, found.ends[index]
        kind = kinds.ARRAY if lists else kinds.INT32
        array, rest = _open_field(data, inputs[index, START], inputs[index, END], kind, names[0], out, at + 1)
        at = put_little_endian(last - first, 4, out, array)
        if lists:
            for place in range(first, last):
                start = documents.starts[found.items[place]] + 1
                end, out[at] = start + little_endian(documents.data, start, 4), kinds.DOCUMENT
                at = opened = put_index(place - first, out, at + 1)
                if has_depths:
                    at, start = _open_field(documents.data, start, end, kinds.INT64, names[1], out, opened)
                    at = put_little_endian(found.depths[place], 8, out, at)
                at = _close(documents.data, start, end, out, opened, at)
            at = put_little_endian(0, 1, out, at)
            put_little_endian(at - array, 4, out, array)
        at, first = _close(data, rest, inputs[index, END], out, places[index] + 1, at), last
    return at
