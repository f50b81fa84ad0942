"""A column: one field's values in buckets, and for each row the way back to its value.

A row's *place* is a bucket's tag and an index in that bucket. Places are rewritten when buckets split or are
purged, under the eyes of older snapshots, so a place counts only if the bucket has that very row there. A row
whose value is an array has no one place, and keeps the array's size there instead.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...kernels import buckets
from ...kernels.addresses import bytes_at, uint32s_at
from ...kernels.buckets import Bucket, Lineage
from ...kernels.jit import Bytes, Flags, Int64s, UInt32s, kernel, signed
from ...kernels.memory import allocate, charged, resized
from ..rawbson import kinds
from ..rawbson.walk import same_bytes
from ..saved import Tree
from .encoding import encode, write_value
from .forms import IS_KEPT, KIND_MASK, UNKNOWN, Outline, scalar_kind
from .partition import Alive, BucketLimits, Partition
from .paths import DOCUMENT_INDEX, END, KIND, MISSING, START, Path, locate_one_each

# The columns of a cell: one row's value, as it lies in a bucket.
FORM, ADDRESS, LENGTH = range(3)

_INDEX_BITS = (BucketLimits().values - 1).bit_length()
_LONGEST_FRAME = 32  # More than BSON adds to a value as a bucket keeps it.
_SEEN = ("marks", "rowKinds", "valueKinds")


@dataclass(frozen=True)
class Column:
    path: Path
    text: Partition
    keys: Partition
    # These five cover every value that the column has ever had.
    several: bool  # Some document has more than one.
    longest: int  # Of the text, in bytes.
    marks: frozenset[bytes]  # The keys that stand in for values.
    row_kinds: frozenset[int]  # Of the forms.
    value_kinds: frozenset[int]  # The BSON types of the values, in arrays too.
    forms: NDArray[Any]
    places: UInt32s
    directory: Int64s  # By tag: the bucket's addresses.

    @functools.cached_property
    def text_bytes(self) -> int:
        return sum(bucket.size for bucket in self.text.buckets)

    @functools.cached_property
    def histogram(self) -> Int64s:
        """How often each byte occurs in the text, dead values and all."""
        counts: Int64s = np.sum([bucket.histogram for bucket in self.text.buckets], axis=0)
        return counts

    @property
    def nbytes(self) -> int:
        filled = (*self.text.buckets, *self.keys.buckets)
        return self.forms.nbytes + self.places.nbytes + sum(bucket.nbytes for bucket in filled)

    def cells(self, rows: UInt32s, out: Int64s) -> bool:
        """Fill ``out`` with a cell for each row. False if it cannot give back some value, whose address is then 0."""
        rows = np.ascontiguousarray(rows)  # Or the kernel would be compiled again for a strided array.
        return _find_cells(rows, self.forms, self.places, self.directory, out)

    def differs(self, rows: UInt32s, batch: Bytes, documents: Int64s) -> Flags:
        """For each row, whether its document in a batch has another value. Arrays and documents are not compared."""
        cells = np.empty((len(rows), 3), np.int64)
        self.cells(rows, cells)
        return _differ(cells, batch, locate_one_each(batch, documents, self.path))


class ColumnWriter:
    def __init__(self, path: Path, limits: BucketLimits, ranked: bool) -> None:
        """A form needs a second byte only if it is ``ranked`` among other columns."""
        self.path = path
        self.parts = [Partition(), Partition()]  # Text and keys.
        self._limits = limits
        self._several, self._longest, self._marks = False, 0, frozenset[bytes]()
        self._row_kinds = self._value_kinds = frozenset[int]()
        self._forms = allocate(0, np.uint16 if ranked else np.uint8)
        self._places = allocate(0, np.uint32)
        self._placed: dict[Lineage, tuple[int, int]] = {}  # A bucket's tag, and how many of its values have places.

    @classmethod
    def restored(cls, saved: Tree, path: Path, limits: BucketLimits, capacity: int) -> Self:
        """``publish`` records the places anew."""
        column = cls(path, limits, ranked=False)
        column.parts = [Partition.restored(saved[name]) for name in ("text", "keys")]
        column._several, column._longest = saved["several"], int(saved["longest"])
        column._marks, column._row_kinds, column._value_kinds = (frozenset(saved[name]) for name in _SEEN)
        column._forms, column._places = saved["forms"].read(capacity), saved["sizes"].read(capacity)
        return column

    def saved(self) -> Tree:
        seen = dict(zip(_SEEN, (sorted(self._marks), sorted(self._row_kinds), sorted(self._value_kinds)), strict=True))
        arrays = {"forms": self._forms, "sizes": self._places, "text": self.parts[0].saved()}
        return {**arrays, "keys": self.parts[1].saved(), "several": self._several, "longest": self._longest, **seen}

    @property
    def nbytes(self) -> int:
        return self._forms.nbytes + self._places.nbytes + sum(bucket.nbytes for bucket in self.buckets())

    def buckets(self) -> Iterator[Bucket]:
        return (bucket for part in self.parts for bucket in part.buckets)

    def fit(self, capacity: int) -> None:
        """Have room for as many rows as the row table."""
        if capacity != len(self._forms):
            kept = min(capacity, len(self._forms))
            self._forms, self._places = resized(self._forms, kept, capacity), resized(self._places, kept, capacity)

    def detach(self) -> None:
        """Before forms and sizes are changed that running searches may still read."""
        self._forms, self._places = charged(self._forms), charged(self._places)

    def renumber(self, kept: UInt32s, capacity: int) -> None:
        """Row ``i`` is the one that was ``kept[i]``. No bucket may carry any other."""
        numbers = np.zeros(len(self._forms), np.uint32)
        numbers[kept] = np.arange(len(kept))
        self.parts = [part.renumbered(numbers) for part in self.parts]
        self._forms = resized(self._forms[kept], len(kept), capacity)
        self._places = resized(self._places[kept], len(kept), capacity)

    def is_unknown(self, rows: UInt32s) -> Flags:
        is_unknown: Flags = self._forms[rows].astype(np.int64) & KIND_MASK == UNKNOWN
        return is_unknown

    def make_room_for_ranks(self) -> None:
        if self._forms.dtype != np.uint16:
            self._forms, self._places = charged(self._forms.astype(np.uint16)), charged(self._places)

    def rerank(self, ranks: Bytes, chosen: Flags) -> None:
        """After ``detach``."""
        np.copyto(self._forms.view(np.uint8)[1::2][: len(ranks)], ranks, where=chosen)

    def put(self, batch: Bytes, located: Int64s, rows: UInt32s, outline: Outline, alive: Alive, spare: float) -> None:
        self._forms[rows], self._places[rows] = outline
        self._row_kinds |= _distinct(outline.forms & KIND_MASK)
        self._value_kinds |= _distinct(located[:, KIND])
        self._several |= bool((located[1:, DOCUMENT_INDEX] == located[:-1, DOCUMENT_INDEX]).any())
        text, keys = encode(batch, located, rows)
        self._longest = max(self._longest, int(np.diff(text.offsets).max(initial=1)) - 1)
        marks = keys.data[keys.offsets[:-1][np.diff(keys.offsets) == 2]]
        self._marks |= {bytes([tag]) for tag in set(marks.tolist())}
        for index, values in enumerate((text, keys)):
            self.parts[index] = self.parts[index].appended(values, alive, self._limits, spare)

    def publish(self) -> Column:
        filled = [bucket for bucket in self.buckets() if bucket.count]
        placed = {bucket.lineage: self._placed[bucket.lineage] for bucket in filled if bucket.lineage in self._placed}
        taken = {tag for tag, _ in placed.values()}
        free = (tag for tag in itertools.count() if tag not in taken)
        directory = np.zeros((max([len(filled) - 1, *taken]) + 1, buckets.ADDRESS_COLUMNS), np.int64)
        for bucket in filled:
            tag, done = placed.get(bucket.lineage) or (next(free), 0)
            if done < bucket.count:
                _record_places(bucket.values.rows, done, bucket.count, tag, self._forms, self._places)
            placed[bucket.lineage], directory[tag] = (tag, bucket.count), bucket.addresses
        self._placed = placed
        (text, keys), seen = self.parts, (self._several, self._longest, self._marks, self._row_kinds, self._value_kinds)
        return Column(self.path, text, keys, *seen, self._forms, self._places, directory)


def _distinct(small_numbers: Int64s) -> set[int]:
    return set(np.flatnonzero(np.bincount(small_numbers)).tolist())


@kernel
def _record_places(rows: UInt32s, first: int, last: int, tag: int, forms: NDArray[Any], places: UInt32s) -> None:
    for index in range(first, last):
        if IS_KEPT[forms[rows[index]] & KIND_MASK]:
            places[rows[index]] = tag << _INDEX_BITS | index


@kernel
def _find_cells(rows: UInt32s, forms: NDArray[Any], places: UInt32s, directory: Int64s, cells: Int64s) -> bool:
    has_all = True
    for at in range(len(rows)):
        cells[at, FORM] = forms[rows[at]]
        kind, place = cells[at, FORM] & KIND_MASK, signed(places[rows[at]])
        cells[at, ADDRESS] = cells[at, LENGTH] = 0
        if kind in (MISSING, kinds.NULL):
            continue
        tag, index = place >> _INDEX_BITS, place & (1 << _INDEX_BITS) - 1
        is_placed = IS_KEPT[kind] and tag < len(directory) and index < directory[tag, buckets.COUNT]
        if not is_placed or uint32s_at(directory[tag, buckets.ROWS], index + 1)[index] != rows[at]:
            has_all = False
            continue
        offsets = uint32s_at(directory[tag, buckets.OFFSETS], index + 2)
        cells[at, ADDRESS] = directory[tag, buckets.DATA] + signed(offsets[index])
        cells[at, LENGTH] = signed(offsets[index + 1]) - signed(offsets[index]) - 1
    return has_all


@kernel
def _differ(cells: Int64s, batch: Bytes, located: Int64s) -> Flags:
    differ, value = np.zeros(len(cells), np.bool_), np.empty(_LONGEST_FRAME, np.uint8)
    for at in range(len(cells)):
        start, end = located[at, START], located[at, END]
        old, new = cells[at, FORM] & KIND_MASK, scalar_kind(batch, located[at, KIND], start, end)
        differ[at] = old != new and old != UNKNOWN and (IS_KEPT[old] or IS_KEPT[new])
        if old == new and IS_KEPT[old] and old != kinds.NULL:
            if cells[at, LENGTH] + _LONGEST_FRAME > len(value):
                value = np.empty(2 * cells[at, LENGTH] + _LONGEST_FRAME, np.uint8)
            length = cells[at, ADDRESS] and write_value(old, bytes_at(cells[at, ADDRESS], cells[at, LENGTH]), value, 0)
            differ[at] = not same_bytes(value, 0, length, batch, start, end)
    return differ
