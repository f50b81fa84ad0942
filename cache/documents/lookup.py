"""The search for one value, done on the calling thread in some microseconds or not at all."""

import numpy as np

from ...kernels import rowsets
from ...kernels.buckets import SEPARATOR
from ...kernels.cpu.lookup import scan_equal
from ...kernels.jit import UInt32s
from ..rawbson import kinds
from ..rawbson.elements import Element
from . import encoding, operands
from .store import Snapshot

_MOST_BUCKETS = 4
_KINDS = frozenset(
    {kinds.STRING, kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.OBJECT_ID, kinds.DATE, kinds.BOOLEAN, kinds.BINARY}
)


def rows_equal_to(snapshot: Snapshot, field: bytes, value: Element, limit: int) -> UInt32s | None:
    """Just the rows that match, or None if there are more than ``limit`` or any is in doubt.

    ``value`` is short enough to be kept whole.
    """
    column = snapshot.columns.get(field)
    if not column or value.kind not in _KINDS or not column.path.is_exact or encoding.AMBIGUOUS in column.marks:
        return None
    if value.kind == kinds.STRING:
        partition, needle = column.text, value.value[4:-1]
        if value.value[-1] or not (needle.isascii() or operands.encoded([value])[0]):
            return None
    else:
        partition, needle = column.keys, encoding.key_of(value.kind, np.frombuffer(value.value, np.uint8)).tobytes()
        if (needle[0] == encoding.NUMBER and encoding.DECIMAL in column.marks) or (
            value.kind == kinds.BOOLEAN and value.value[0] > 1
        ):
            return None
    buckets = partition.holding([needle])
    if len(buckets) > _MOST_BUCKETS:
        return None
    needles = np.frombuffer(bytearray(b"%b%c" % (needle, SEPARATOR)), np.uint8)
    offsets, found = np.array([0, len(needles)], np.uint32), []
    for bucket in buckets:
        hits = scan_equal(*bucket.values, bucket.prints, 0, bucket.count, needles, offsets, 2 * limit)
        if len(hits) > 2 * limit:
            return None
        hits = hits[snapshot.rows.alive(hits)]
        found.append(rowsets.distinct(hits) if len(hits) > 1 else hits)
    rows = rowsets.union(found)
    return rows if len(rows) <= limit else None
