"""What work costs, in microseconds. One is about the time that mongod takes to scan and match one short document."""

import re

from ..documents.column import Column
from ..documents.rows import ID
from ..documents.snapshot import Snapshot
from .clauses import Clause, EqualsAny, HasChars, InRange, Matches, Unknown, leaves
from .estimate import Estimator

# In mongod.
SCAN = 1.0
SCANNED_BYTE = 1 / 200  # Of the text that a pattern reads.
INDEX_KEY = 0.7
INDEXED_FETCH = 1.3
SORTED_DOCUMENT = 0.3
FETCH_BY_ID = 12.0

# In the cache.
COMMAND_BYTE = 0.6  # Of a long filter, to parse it and look up its values.
FOUND_ROW = 0.02
GATHERED_ROW = 0.1
TALLIED_ROW = 0.004
PATTERN_BYTE = 15.0  # To compile a plain one.
GATHERED_BYTE = 1 / 1500
_SERVED_PAGE = 2000.0
_GATHERING = 60.0
_BYTE = 1 / 10_000
_FILTERED_BYTE = 1 / 50_000  # Where the n-gram filter skips most of the text.
_ROW = 0.001
_OPERAND = 4.0
_EDGE_BUCKETS = 150_000 * 0.005  # A range reads every value of the buckets that its ends lie in.
_TRIGRAM = re.compile(rb"(?<![\\\[{])\w{3}")


def full_scan(snapshot: Snapshot) -> float:
    """The most that mongod could spend on a filter of the cached fields."""
    return snapshot.documents * SCAN + snapshot.text_bytes * SCANNED_BYTE


def text_cost(column: Column | None, matches: float, pattern: bytes = b"") -> float:
    """Of scanning a column for a pattern."""
    if not column:
        return 0
    is_filtered = _TRIGRAM.search(pattern) and column.text.filled.signed_size
    return column.text_bytes * (_FILTERED_BYTE if is_filtered else _BYTE) + matches * FOUND_ROW


def gather_cost(column: Column, snapshot: Snapshot, rows: int) -> float:
    return _GATHERING + rows * (GATHERED_ROW + GATHERED_BYTE * column.text_bytes / max(snapshot.documents, 1))


def scan_cost(clause: Clause, snapshot: Snapshot, estimator: Estimator) -> float:
    """Of searching whole columns for a clause."""
    cost, count = 0.0, snapshot.documents
    for leaf in leaves(clause):
        if isinstance(leaf, Unknown) or not (column := snapshot.columns.get(leaf.field)):
            cost += count * GATHERED_ROW * (leaf.field == ID)  # _id is gathered from the rows.
            continue
        if isinstance(leaf, Matches | HasChars):
            cost += text_cost(column, 0, leaf.pattern if isinstance(leaf, Matches) else b"")
        elif isinstance(leaf, InRange):
            cost += min(_EDGE_BUCKETS, count * 0.005)
        else:
            cost += len(leaf.values) * _OPERAND if isinstance(leaf, EqualsAny) else count * _ROW
        if isinstance(leaf, Matches | InRange | EqualsAny):
            cost += count * estimator.share(leaf).possible * FOUND_ROW / 2
    return cost


def typical_search(documents: int, fields: int, text_bytes: int) -> float:
    """Of a whole served read that finds a page of documents, where nothing more is known of it."""
    return _SERVED_PAGE + documents * fields * _ROW + text_bytes * (_BYTE + _FILTERED_BYTE) / 2
