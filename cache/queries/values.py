"""One field's values over some rows, and the searches of them that the kernels run.

Where the rows are few, their values are gathered into a bucket of their own, and the same kernels scan that
instead of the column.
"""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from ...kernels.buckets import Bucket
from ...kernels.devices.interface import Search
from ...kernels.jit import Bytes, UInt32s
from ...kernels.needles import Needles
from ...kernels.regex.program import Program
from ...kernels.rowsets import NO_ROWS, NONE, RowSet
from ..documents import encoding
from ..documents.column import LENGTH
from ..documents.forms import ALL_KINDS, KIND_MASK, UNKNOWN
from ..documents.partition import Partition
from ..lazy import lazy
from ..placement import Placement
from ..scans import Hits
from . import costs
from .candidates import Candidates, too_many
from .cells import cells_of, gathered
from .scanner import Scanner

_HITS_PER_CANDIDATE = 4  # A scan also reports dead rows, and a row for each matching element of an array.
_MOST_GATHERED_BYTES = 1 << 30


class FieldValues:
    """The field is cached, or is ``_id``. With no rows to stay ``within``, all living ones count."""

    def __init__(self, scanner: Scanner, field: bytes, within: RowSet | None, scan_cost: float = 0) -> None:
        """It gathers the values if that costs less than a scan."""
        self.scanner, self.field, self.within = scanner, field, within
        self._snapshot, self._scan_cost = scanner.snapshot, scan_cost
        self.column = self._snapshot.columns.get(field)

    @property
    def rows(self) -> RowSet:
        return self.scanner.rows(self.within)

    def among(self, rows: RowSet) -> "FieldValues":
        """For a further search of the text."""
        return FieldValues(self.scanner, self.field, rows, costs.text_cost(self.column, len(rows)))

    @lazy
    def _gathered(self) -> tuple[Partition, Partition, RowSet] | None:
        """The text, the keys, and the rows whose values are in neither."""
        column = self.column
        if column and (
            self.within is None
            or self.within.is_distant
            or costs.gather_cost(column, self._snapshot, len(self.within)) > self._scan_cost
        ):
            return None
        self.scanner.spend(len(self.rows) * costs.GATHERED_ROW)
        rows = self.rows.rows
        cells = cells_of(self._snapshot, self.field, rows)
        unknown, size = rows[cells.kinds == UNKNOWN], int(cells.table[:, LENGTH].sum())
        if column and (len(unknown) or size > _MOST_GATHERED_BYTES):
            return None
        self.scanner.spend(size * costs.GATHERED_BYTE)
        buckets = gathered(cells, rows, column.histogram) if column else gathered(cells, rows)
        return Partition(buckets=buckets[:1]), Partition(buckets=buckets[1:]), RowSet(unknown)

    def partition(self, is_text: bool) -> Partition:
        if self._gathered:
            return self._gathered[0] if is_text else self._gathered[1]
        assert self.column
        return self.column.text if is_text else self.column.keys

    @property
    def placement(self) -> Placement:
        return self.scanner.placement.on_host() if self._gathered else self.scanner.placement

    # By the rows' forms.

    @property
    def row_kinds(self) -> frozenset[int]:
        """At least those that occur."""
        return self.column.row_kinds if self.column else self._snapshot.rows.id_row_kinds

    def of_kind(self, wanted: frozenset[int]) -> RowSet:
        if self.row_kinds.isdisjoint(wanted):
            return NONE
        if self.row_kinds <= wanted:
            return self.rows
        is_wanted, used = _table_of(wanted & self.row_kinds), self._snapshot.rows.used
        if not self.column:
            return RowSet(self.rows.rows[is_wanted.take(self._snapshot.rows.id_kinds(self.rows.rows))])
        if len(self.rows) * 16 < used and not self.rows.is_distant:
            return RowSet(self.rows.rows[is_wanted.take(self.column.forms.take(self.rows.rows) & KIND_MASK)])
        found, flags = self.column.forms[:used] & KIND_MASK, np.zeros(used, np.bool_)
        for kind in wanted & self.row_kinds:  # A few passes that are vectorized beat one that is not.
            flags |= found == kind
        return self.rows & RowSet(flags)

    def of_size(self, arrays: RowSet, least: int, most: int) -> RowSet:
        if not arrays or not self.column:
            return NONE
        sizes = self.column.places.take(arrays.rows)
        return RowSet(arrays.rows[(sizes >= least) & (sizes <= min(most, 2**32 - 1))])

    # By their values.

    def equal(self, is_text: bool, values: Sequence[bytes]) -> RowSet:
        if len(values) != 1:
            buckets = self.partition(is_text).holding(values) if values else []
            return self._scan(buckets, Needles.of(values)) if buckets else NONE
        return self.between(is_text, values[0], values[0])

    def between(self, is_text: bool, low: bytes, high: bytes) -> RowSet:
        if low > high:
            return NONE
        inner, outer = self.partition(is_text).between(low, high)
        return self._scan(outer, Needles.of([low]) if low == high else Needles.between(low, high), inner)

    def matching(self, program: Program | None) -> RowSet:
        """With no program, any text matches."""
        text = self.partition(is_text=True)
        return (
            self._scan(text.starting_with(program.prefixes), program) if program else self._scan([], None, text.buckets)
        )

    def longer_than(self, length: int) -> RowSet:
        if self.column and self.column.longest <= length:
            return NONE
        hits = [NO_ROWS]
        for bucket in self.partition(is_text=True).buckets:
            self.scanner.spend(bucket.count * costs.TALLIED_ROW)
            _, offsets, rows = bucket.values
            hits.append(rows[: bucket.count][np.diff(offsets[: bucket.count + 1]) > length + 1])
        return self._rows_of(np.concatenate(hits))

    def has_any_byte(self, wanted: Bytes) -> bool:
        """False only if none of its text has."""
        return not self.column or bool(self.column.histogram.take(wanted).any())

    def with_marked(self, found: Candidates, marks: Iterable[bytes]) -> Candidates:
        """Add the rows that may match by a value which is kept as only one of ``marks``."""
        if self._gathered:
            return found.doubting(self._gathered[2])
        assert self.column
        marked = self.equal(False, sorted(self.column.marks.intersection(marks)))
        found = Candidates(found.possible | marked, found.sure) if marked else found
        found = found.doubting(self.equal(False, sorted(self.column.marks & {encoding.AMBIGUOUS})))
        return found if self.column.path.is_exact else Candidates(found.possible)

    def _scan(self, buckets: Sequence[Bucket], search: Search | None, whole: Sequence[Bucket] = ()) -> RowSet:
        """All the values of the ``whole`` buckets match."""
        scanner, most_hits = self.scanner, self.scanner.limit * _HITS_PER_CANDIDATE
        scanner.buckets_read += len(buckets) + len(whole)
        if whole and search is not None and scanner.allowance is None and self.placement.gpus:
            buckets, whole = [*buckets, *whole], ()  # Testing those rows there costs less than sending them.
        hits = scanner.scan(self.placement, buckets, search, most_hits) if buckets and search else Hits(NO_ROWS)
        if (count := hits.size + sum(bucket.count for bucket in whole)) > most_hits:
            raise too_many(scanner.limit)
        scanner.spend(count * costs.FOUND_ROW)
        listed = (
            np.concatenate([hits.listed, *(one.values.rows[: one.count] for one in whole)]) if whole else hits.listed
        )
        return hits.marked[0].united(hits.marked[1:], listed, self.rows) if hits.marked else self._rows_of(listed)

    def _rows_of(self, hits: UInt32s) -> RowSet:
        table = self._snapshot.rows
        if not len(hits):
            return NONE
        if self.within is None and len(hits) * 64 < table.used:
            return RowSet.of(hits[table.alive(hits)], table.used)
        return RowSet.of(hits, table.used) if self._gathered else RowSet.of(hits, table.used) & self.rows


@functools.lru_cache(maxsize=256)
def _table_of(kinds: frozenset[int]) -> np.ndarray:
    return np.isin(np.arange(max(ALL_KINDS) + 1), list(kinds))
