"""What a column's buckets forget about a row's value: its BSON type, or the shape of its array, and where it stood.

A *form* is a kind, how many documents along the path exist, and the field's rank among the cached ones. The kind is
the value's type byte, MISSING, or one of those below.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.jit import Bytes, Int64s, kernel, leaf
from ..rawbson import kinds
from ..rawbson.walk import element_at, little_endian
from .encoding import is_whole
from .paths import END, MISSING, START, Path, child

KIND_MASK = 0x1F
DEPTH_SHIFT, DEPTH_MASK = 5, 7
RANK_SHIFT = 8
MAX_COLUMNS = 255  # In one store, so that a rank fits in a byte.

# The path ends at an array. In a plain one, every element is kept and none is null.
PLAIN_ARRAY = kinds.ARRAY
MIXED_ARRAY = 20  # It has other elements too, such as documents.
NULLISH_ARRAY = 21  # It has a null or an undefined.
# The path passes through an array.
IN_EACH_ELEMENT = 22  # Each element is a document, with one value that is kept and is not null.
IN_EMPTY_ARRAY = 23
UNKNOWN = KIND_MASK  # Only mongod can say what is there.

# The kinds of value that a column can give back byte for byte.
KEPT = frozenset(
    {kinds.STRING, kinds.SYMBOL, kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.NULL}
    | {kinds.OBJECT_ID, kinds.DATE, kinds.BOOLEAN, kinds.BINARY}
)
ARRAYS = frozenset({PLAIN_ARRAY, MIXED_ARRAY, NULLISH_ARRAY})
ALL_KINDS = frozenset({*range(IN_EMPTY_ARRAY + 1), UNKNOWN})
IS_KEPT = np.isin(np.arange(256), list(KEPT))


class Outline(NamedTuple):
    """One path in each document of a batch."""

    forms: Int64s
    sizes: Int64s  # Of the arrays.


def outlines(batch: Bytes, documents: Int64s, paths: Sequence[Path], has_whole_fields: bool) -> list[Outline]:
    """Unless the batch ``has_whole_fields``, a projection may have taken elements out of the arrays on a path."""
    if not paths:
        return []
    forms, sizes, positions = zip(*(_outline(batch, documents, path, has_whole_fields) for path in paths), strict=True)
    if len(paths) > 1:
        forms = tuple(forms | np.argsort(np.argsort(positions, axis=0), axis=0) << RANK_SHIFT)
    return list(map(Outline, forms, sizes))


@kernel
def _outline(batch: Bytes, documents: Int64s, path: Path, has_whole_fields: bool) -> tuple[Int64s, Int64s, Int64s]:
    """Forms with no rank, sizes, and where each value starts, or else the innermost document on the way to it."""
    count, last = len(documents), len(path.positions) - 1
    forms, sizes, positions = np.empty(count, np.int64), np.zeros(count, np.int64), np.empty(count, np.int64)
    for index in range(count):
        forms[index], positions[index] = UNKNOWN, documents[index, START]
        id_leads = little_endian(batch, documents[index, START] + 5, 4) == 0x64695F
        if not (path.is_exact and last <= DEPTH_MASK and id_leads):
            continue
        kind, start, end, depth, holder = _descend(batch, documents[index, START], documents[index, END], path, 0)
        positions[index] = holder if kind == MISSING else start
        if kind != kinds.ARRAY:
            kind = scalar_kind(batch, kind, start, end)
        elif depth == last:
            kind, sizes[index] = _array_kind(batch, start, end)
        else:
            kind = _kind_through(batch, start, end, path, depth + 1) if has_whole_fields else UNKNOWN
        forms[index] = kind | depth << DEPTH_SHIFT
    return forms, sizes, positions


@leaf
def _descend(batch: Bytes, start: int, end: int, path: Path, part: int) -> tuple[int, int, int, int, int]:
    """Follow a path from one of its parts to its end or an array. Also returns the part and document reached."""
    last = len(path.positions) - 1
    while True:
        kind, value, after = child(batch, start, end, path, part)
        if part == last or kind != kinds.DOCUMENT:
            return kind if part == last or kind == kinds.ARRAY else MISSING, value, after, part, start
        start, end, part = value, after, part + 1


@leaf
def scalar_kind(batch: Bytes, kind: int, start: int, end: int) -> int:
    """UNKNOWN where a key would not give back the very bytes. All zeros share a key, and so do all NaNs."""
    if kind == kinds.DOUBLE:
        bits = little_endian(batch, start, 8)
        return kind if bits == 0 or 0 < bits & 0x7FFFFFFFFFFFFFFF <= 0x7FF0000000000000 else UNKNOWN
    if kind == kinds.BOOLEAN:
        return kind if batch[start] <= 1 else UNKNOWN
    return kind if kind <= kinds.DECIMAL and (not IS_KEPT[kind] or is_whole(batch, kind, start, end)) else UNKNOWN


@leaf
def _is_plain(batch: Bytes, kind: int, start: int, end: int) -> bool:
    return kind != kinds.NULL and bool(IS_KEPT[scalar_kind(batch, kind, start, end)])


@leaf
def _array_kind(batch: Bytes, at: int, end: int) -> tuple[int, int]:
    """And its size."""
    found, size, at = PLAIN_ARRAY, 0, at + 4
    while at < end - 1:
        kind, start, at = element_at(batch, at, end - 1)
        if not _is_plain(batch, kind, start, at):
            found = max(found, NULLISH_ARRAY if kind in (kinds.NULL, kinds.UNDEFINED) else MIXED_ARRAY)
        size += 1
    return found, size


@leaf
def _kind_through(batch: Bytes, at: int, end: int, path: Path, part: int) -> int:
    found, at = IN_EMPTY_ARRAY, at + 4
    while at < end - 1:
        kind, start, at = element_at(batch, at, end - 1)
        if kind != kinds.DOCUMENT:
            return UNKNOWN
        kind, value, after, _, _ = _descend(batch, start, at, path, part)
        if not _is_plain(batch, kind, value, after):
            return UNKNOWN
        found = IN_EACH_ELEMENT
    return found
