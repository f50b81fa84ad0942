"""What a store builds on its rows: columns and followers. Each is a *part*, which can come and go by itself."""

from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from ...kernels.buckets import Bucket, Lineage
from ...kernels.jit import Bytes, Flags, Int64s, UInt32s
from ...kernels.memory import allocate
from ..saved import Tree
from .column import ColumnWriter
from .forms import RANK_SHIFT
from .partition import Partition
from .snapshot import Snapshot

Part = Hashable
"""A column's name, or the key that a follower was given."""


class Batch(NamedTuple):
    """Documents that a store has just taken in."""

    data: Bytes
    documents: Int64s  # Located, as are the next.
    ids: Int64s
    rows: UInt32s
    forms: Mapping[bytes, Int64s]  # By column.
    spare: float  # For arrays that must grow.


class Follower(Protocol):
    """Another cache that is built on a store's rows and columns. The store's writer makes every call."""

    saves_state: bool  # Otherwise the rows and columns are enough to restore it.

    @property
    def nbytes(self) -> int:
        """Of its own."""

    @property
    def reads(self) -> Sequence[bytes]:
        """The columns that it takes values from."""

    def add(self, batch: Batch) -> None: ...

    def remove(self, ids: Sequence[bytes]) -> None: ...

    def finish_loading(self, spare: float) -> None: ...

    def publish(self, snapshot: Snapshot, killed: Sequence[UInt32s]) -> None:
        """Under the store's ``publishing`` lock, as is the next."""

    def recycle(self, snapshot: Snapshot, kept: UInt32s | None) -> None:
        """Dead rows may now be reused. With ``kept``, row ``i`` was ``kept[i]``. ``publish`` follows."""

    def retire(self) -> None:
        """The store has let it go, and no longer keeps the columns for it."""

    def needs_compaction(self) -> bool: ...

    def compact(self, spare: float) -> bool:
        """Take one step, when all has been published. False if none was left."""

    def saved(self) -> Tree:
        """If it ``saves_state``. The tree names what it ``reads``."""

    def restore(self, saved: Sequence[Tree], snapshot: Snapshot) -> bool:
        """In place of a load, from what any followers saved. False if that is not enough."""


@dataclass
class Parts:
    """Other threads read the two mappings, so a change replaces them."""

    columns: dict[bytes, ColumnWriter] = field(default_factory=dict)
    followers: dict[Part, Follower] = field(default_factory=dict)

    def names(self) -> frozenset[Part]:
        return frozenset([*self.columns, *self.followers])

    def sizes(self) -> dict[Part, int]:
        columns: dict[Part, int] = {name: column.nbytes for name, column in self.columns.items()}
        return columns | {key: follower.nbytes for key, follower in self.followers.items()}

    def drop(self, parts: Container[Part]) -> list[Follower]:
        """Returns the followers among them."""
        dropped = [follower for key, follower in self.followers.items() if key in parts]
        self.columns = {name: column for name, column in self.columns.items() if name not in parts}
        self.followers = {key: follower for key, follower in self.followers.items() if key not in parts}
        return dropped

    def buckets(self) -> Iterator[Bucket]:
        return (bucket for column in self.columns.values() for bucket in column.buckets())

    def each_bucket(self) -> Iterator[tuple[bytes, list[Partition], int, int]]:
        """Where each of the present buckets is when its turn comes. One that has been split by then is left out."""
        waiting = {bucket.lineage for bucket in self.buckets()}
        while found := self._first_of(waiting):
            yield found

    def _first_of(self, waiting: set[Lineage]) -> tuple[bytes, list[Partition], int, int] | None:
        for name, column in self.columns.items():
            for index, partition in enumerate(column.parts):
                for position, bucket in enumerate(partition.buckets):
                    if bucket.lineage in waiting:
                        waiting.remove(bucket.lineage)
                        return name, column.parts, index, position
        return None


class Filling(Parts):
    """Parts that are being added to a store in use. They get each new row at once, and each older one from a scan.

    The store's other columns keep their values, but need new ranks among the larger set of fields.
    """

    def __init__(self, columns: dict[bytes, ColumnWriter], living: Flags, has_record_ids: bool) -> None:
        """If it ``has_record_ids``, the scan gives those to the rows too."""
        super().__init__(columns)
        self.has_record_ids = has_record_ids
        self._old, self._waiting = living, living.copy()
        self.strays: list[bytes] = []  # The _ids of documents that the scan brought, and that had no row.
        self._ranks: dict[bytes, Bytes] = {}

    def waits_for(self, rows: Int64s | UInt32s) -> Flags:
        is_waiting: Flags = (rows >= 0) & (rows < len(self._waiting))
        is_waiting[is_waiting] = self._waiting[rows[is_waiting]]
        return is_waiting

    def waiting(self) -> UInt32s:
        return np.flatnonzero(self._waiting).astype(np.uint32)

    def note_filled(self, rows: UInt32s, forms: Mapping[bytes, Int64s]) -> None:
        self._waiting[rows] = False
        for name in forms.keys() - self.columns.keys() if self.columns else ():
            if name not in self._ranks:
                self._ranks[name] = allocate(len(self._old), np.uint8)
            self._ranks[name][rows] = forms[name] >> RANK_SHIFT

    def rerank(self, columns: Mapping[bytes, ColumnWriter]) -> None:
        """All or none. Raises OverBudget."""
        names, filled = columns.keys() & self._ranks.keys() if self.columns else (), self._old & ~self._waiting
        for name in names:
            columns[name].detach()
        for name in names:
            columns[name].rerank(self._ranks[name], filled)
