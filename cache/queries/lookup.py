"""The search for one value, done on the calling thread in some microseconds or not at all."""

import numpy as np

from ...kernels import rowsets
from ...kernels.buckets import SEPARATOR, copy_bytes
from ...kernels.cpu.lookup import scan_equal
from ...kernels.jit import Bytes, UInt16s, UInt32s, kernel
from ..documents import encoding
from ..documents.snapshot import Snapshot
from ..rawbson import kinds
from ..rawbson.elements import Element
from . import operands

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
    buckets, died, version = partition.holding_one(needle), snapshot.rows.died, snapshot.rows.version
    if len(buckets) > _MOST_BUCKETS:
        return None
    ended, rows = np.frombuffer(b"%b%c" % (needle, SEPARATOR), np.uint8), rowsets.NO_ROWS
    for bucket in buckets:
        is_whole, rows = _with_equal(rows, *bucket.values, bucket.prints, bucket.count, ended, died, version, limit)
        if not is_whole:
            return None
    return rowsets.distinct(rows)


@kernel
def _with_equal(
    found: UInt32s,
    data: Bytes,
    offsets: UInt32s,
    rows: UInt32s,
    prints: UInt16s,
    count: int,
    ended: Bytes,
    died: UInt32s,
    version: int,
    limit: int,
) -> tuple[bool, UInt32s]:
    """Add a bucket's living rows that have a value, given with its separator. False if that passes ``limit``."""
    needle, ends = np.empty(len(ended), np.uint8), np.zeros(2, np.uint32)
    copy_bytes(ended, 0, needle, 0, len(ended))
    ends[1] = len(ended)
    hits = scan_equal(data, offsets, rows, prints, 0, count, needle, ends, 2 * limit)
    out, size = np.empty(len(found) + len(hits), np.uint32), 0
    for part in (found, hits):
        for row in part:
            out[size] = row
            size += died[row] > version
    return len(hits) <= 2 * limit and size <= limit, out[:size]
