"""What a column's buckets forget about a value, and a reply must keep: its BSON type and where it stood.

A *form* is the type byte, how many documents along the path exist, and the field's rank among the cached ones.
"""

from collections.abc import Sequence

import numpy as np

from ...kernels.jit import Bytes, Int64s, kernel, leaf
from ..rawbson import kinds
from ..rawbson.walk import little_endian
from .encoding import is_whole
from .paths import END, MISSING, START, Path, child

KIND_MASK = 0x1F
DEPTH_SHIFT, DEPTH_MASK = 5, 7
RANK_SHIFT = 8
MAX_COLUMNS = 255  # In one store, so that a rank fits in a byte.

UNKEPT = KIND_MASK  # Only mongod can give this value: an array, a document, a decimal and so on.

_KEPT = np.isin(
    np.arange(256),
    [
        *(kinds.STRING, kinds.SYMBOL, kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.NULL),
        *(kinds.OBJECT_ID, kinds.DATE, kinds.BOOLEAN, kinds.BINARY),
    ],
)


def forms_of(batch: Bytes, documents: Int64s, paths: Sequence[Path]) -> list[Int64s]:
    """For each path, the form in each document."""
    if not paths:
        return []
    forms, positions = zip(*(_outline(batch, documents, path) for path in paths), strict=True)
    if len(paths) == 1:
        return list(forms)
    ranks = np.argsort(np.argsort(positions, axis=0), axis=0)
    return list(forms | ranks << RANK_SHIFT)


@kernel
def _outline(batch: Bytes, documents: Int64s, path: Path) -> tuple[Int64s, Int64s]:
    """Forms with no rank, and where each value starts, or else the innermost document on the way to it."""
    forms, positions = np.empty(len(documents), np.int64), np.empty(len(documents), np.int64)
    last = len(path.positions) - 1
    for index in range(len(documents)):
        start, end, depth = documents[index, START], documents[index, END], 0
        usual = path.is_exact and last <= DEPTH_MASK and little_endian(batch, start + 5, 4) == 0x64695F  # _id leads.
        kind = kinds.DOCUMENT if usual else kinds.ARRAY
        while kind == kinds.DOCUMENT:
            positions[index] = start
            kind, start, end = child(batch, start, end, path, depth)
            if depth == last:
                break
            depth += kind == kinds.DOCUMENT
            kind = kind if kind in (kinds.DOCUMENT, kinds.ARRAY) else MISSING
        if kind != MISSING:
            positions[index] = start
            kind = kind if _survives(batch, kind, start, end) else UNKEPT
        forms[index] = kind | depth << DEPTH_SHIFT
    return forms, positions


@leaf
def _survives(batch: Bytes, kind: int, start: int, end: int) -> bool:
    """Whether a value's key gives back its very bytes. All zeros share a key, and so do all NaNs."""
    if kind == kinds.DOUBLE:
        bits = little_endian(batch, start, 8)
        return bits == 0 or 0 < bits & 0x7FFFFFFFFFFFFFFF <= 0x7FF0000000000000
    return bool(batch[start] <= 1 if kind == kinds.BOOLEAN else _KEPT[kind] and is_whole(batch, kind, start, end))
