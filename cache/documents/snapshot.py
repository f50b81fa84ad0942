"""What a search reads: a store at one moment."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ...kernels.buckets import Bucket
from ...kernels.jit import UInt32s
from ...kernels.rowsets import RowSet
from ..lazy import lazy
from ..rawbson.typed import TypedValues
from .column import Column
from .rows import ID, Rows
from .sample import Samples


@dataclass(frozen=True)
class Snapshot:
    """The store at one moment. Later writes never change what it holds."""

    columns: Mapping[bytes, Column]
    rows: Rows
    documents: int
    nbytes: int
    has_record_ids: bool
    samples: Samples
    rows_named: Callable[[TypedValues], UInt32s | None]  # By the row table's hash, while that is as it was.

    @lazy
    def living(self) -> RowSet:
        return RowSet(self.rows.living())

    @lazy
    def text_bytes(self) -> int:
        return sum(column.text_bytes for column in self.columns.values())

    def has(self, field: bytes) -> bool:
        """Whether it can be searched and sorted by. The rows hold ``_id``."""
        return field in self.columns or field == ID

    def named(self, ids: TypedValues, among: RowSet) -> RowSet:
        """Those of the rows that have one of ``ids``."""
        rows = self.rows_named(ids)
        return RowSet(self.rows.among(among.rows, ids)) if rows is None else among & RowSet.of(rows, self.rows.used)

    def buckets(self) -> list[Bucket]:
        return [bucket for column in self.columns.values() for bucket in (*column.text.buckets, *column.keys.buckets)]
