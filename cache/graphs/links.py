"""Which documents have which values at two paths, for a ``$graphLookup`` that must tell documents apart.

Each path has a *side*: a row's values lie together as *entries*, and the entries of one value form a chain, latest
first. Entries are only ever added, so a walk takes no lock and ignores those that are newer than its snapshot.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...kernels.atomics import publish
from ...kernels.jit import Bytes, Flags, Int64s, UInt32s, kernel, signed
from ...kernels.memory import allocate, charged, reaching, resized
from ...kernels.rowsets import RowSet
from ..documents.parts import Batch
from ..documents.paths import DOCUMENT_INDEX, KIND, REPEATED, Path, locate_one_each, locate_values
from ..documents.snapshot import Snapshot
from ..documents.store import DocumentStore
from ..rawbson import kinds
from ..saved import Tree
from .vertices import VertexTable

# Values with a meaning of their own. Those of the table follow.
NULL = 0
VAGUE = 1  # Only mongod can say whether a null finds this document.
ODD = 2  # A document, an array or a pattern, which only mongod can look for. It is the table's NOWHERE.
_SPARE = 1 / 16
_GARBAGE, _LEAST_GARBAGE = 1 / 2, 1 << 16


class Side(NamedTuple):
    firsts: UInt32s  # By row, as is the next.
    counts: UInt32s
    values: UInt32s  # By entry, as are the next two. Entry 0 ends every chain.
    rows: UInt32s
    earlier: UInt32s
    latest: UInt32s  # By value.
    used: int  # Entries.

    @classmethod
    def empty(cls) -> Self:
        return cls._make([*(allocate(1, np.uint32) for _ in range(6)), 1])

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self[:6])

    def with_entries(self, rows: UInt32s, owners: UInt32s, values: UInt32s, spare: float) -> "Side":
        """For new ``rows``. The entries of one row come together. Call this only on the latest side."""
        side, used = self, self.used + len(values)
        if used > len(self.values):  # Earlier readers must not be led to entries past the end of their arrays.
            grown = (resized(one, self.used, int(used * (1 + spare))) for one in (self.values, self.rows, self.earlier))
            side = Side(
                self.firsts, self.counts, next(grown), next(grown), next(grown), charged(self.latest), self.used
            )
        firsts, counts, latest = reaching(side.firsts, rows), reaching(side.counts, rows), reaching(side.latest, values)
        side, counts[rows] = side._replace(firsts=firsts, counts=counts, latest=latest), 0
        _add(side, owners, values)
        return side._replace(used=used)

    def living(self, is_alive: Flags) -> tuple[UInt32s, UInt32s]:
        """The rows and values of some rows' entries."""
        rows, values = self.rows[1 : self.used], self.values[1 : self.used]
        return rows[is_kept := is_alive[rows]], values[is_kept]


class Linked(NamedTuple):
    """The links as of one snapshot."""

    sides: tuple[Side, Side]
    table: VertexTable
    snapshot: Snapshot
    has_repeats: bool  # Some document has had two fields of one name on a path.
    judged: dict[bytes, tuple[RowSet, RowSet]]  # The latest restriction, with the rows that surely and maybe pass.


class Links:
    """A follower of a document store."""

    saves_state = True
    reads: Sequence[bytes] = ()

    def __init__(self, fields: tuple[str, str], store: DocumentStore) -> None:
        self._definition, self._paths = {"links": list(fields)}, [Path.parse(field) for field in fields]
        self._sides, self._table, self._has_repeats = [Side.empty(), Side.empty()], VertexTable(), False
        self._dead = 0  # Entries.
        self.publish(store.snapshot, [])

    @property
    def nbytes(self) -> int:
        return self._table.nbytes + sum(side.nbytes for side in self._sides)

    def add(self, batch: Batch) -> None:
        for index, path in enumerate(self._paths):
            located = locate_values(batch.data, batch.documents, path)
            self._has_repeats |= REPEATED in located[:, KIND]
            owners, values = located[:, DOCUMENT_INDEX], numbers_in(self._table, batch.data, located, adding=True)
            vague = owners[located[:, KIND] == kinds.UNDEFINED]
            if len(path.positions) > 1:  # Some element of an array on the way may lack the field.
                holders = locate_one_each(batch.data, batch.documents, path.before(len(path.positions) - 1))
                vague = np.union1d(vague, np.flatnonzero(holders[:, KIND] == kinds.ARRAY))
            if len(vague):
                owners, values = np.append(owners, vague), np.append(values, np.full(len(vague), VAGUE, np.uint32))
                owners, values = owners[order := owners.argsort(kind="stable")], values[order]
            self._sides[index] = self._sides[index].with_entries(batch.rows, batch.rows[owners], values, batch.spare)

    def remove(self, ids: Sequence[bytes]) -> None:
        """A walk asks the row table which rows are alive."""

    def finish_loading(self, spare: float) -> None:
        self._table.trim()
        for index, side in enumerate(self._sides):
            values, rows, earlier = (resized(one, side.used, int(side.used * (1 + spare))) for one in side[2:5])
            self._sides[index] = side._replace(values=values, rows=rows, earlier=earlier, latest=charged(side.latest))

    def publish(self, snapshot: Snapshot, killed: Sequence[UInt32s]) -> None:
        self._dead += sum(int(side.counts[rows].sum()) for side in self._sides for rows in killed)
        self.linked = Linked((self._sides[0], self._sides[1]), self._table, snapshot, self._has_repeats, {})

    def recycle(self, snapshot: Snapshot, kept: UInt32s | None) -> None:
        is_alive = np.zeros(len(self.linked.snapshot.rows.died), np.bool_)
        numbers = np.arange(len(is_alive), dtype=np.uint32)
        if kept is None:
            is_alive[: snapshot.rows.used] = snapshot.rows.living()
        else:
            is_alive[kept], numbers[kept] = snapshot.rows.living(), np.arange(len(kept))
        entries = (side.living(is_alive) for side in self._sides)
        self._rebuild([(numbers[rows], values) for rows, values in entries], snapshot)

    def retire(self) -> None:
        """Its last snapshot stays as it is."""

    def needs_compaction(self) -> bool:
        """One large array that changes often leaves many dead entries, and few dead rows."""
        return self._dead > max(_GARBAGE * sum(side.used for side in self._sides), _LEAST_GARBAGE)

    def compact(self, spare: float) -> bool:
        return False

    def saved(self) -> Tree:
        sides = [{"rows": side.rows[1 : side.used], "values": side.values[1 : side.used]} for side in self._sides]
        tree = {"sides": sides, "table": self._table.saved(), "hasRepeats": self._has_repeats}
        return {"definition": self._definition, "reads": [], **tree}

    def restore(self, saved: Sequence[Tree], snapshot: Snapshot) -> bool:
        if own := next((one for one in saved if one["definition"] == self._definition), None):
            self._table.restore(own["table"])
            self._has_repeats = own["hasRepeats"]
            self._rebuild([(side["rows"].read(), side["values"].read()) for side in own["sides"]], snapshot)
        return own is not None

    def _rebuild(self, entries: list[tuple[UInt32s, UInt32s]], snapshot: Snapshot) -> None:
        """The table only grows, so it is made again too when most of its values have gone."""
        is_used = np.zeros(len(self._table) + ODD, np.bool_)
        for _, values in entries:
            is_used[values] = True
        if 2 * len(used := np.flatnonzero(is_used[ODD + 1 :]) + 1) < len(self._table):
            numbers, table = np.arange(len(is_used), dtype=np.uint32), VertexTable()
            numbers[used + ODD] = table.numbers_of(self._table.ids().taken(used)) + ODD
            self._table, entries = table, [(rows, numbers[values]) for rows, values in entries]
        every_row = np.arange(snapshot.rows.used, dtype=np.uint32)
        self._sides, self._dead = [Side.empty().with_entries(every_row, *its, _SPARE) for its in entries], 0


def numbers_in(table: VertexTable, data: Bytes, located: Int64s, adding: bool) -> UInt32s:
    numbers = table.numbers(data, located, adding) + np.uint32(ODD)
    numbers[located[:, KIND] == kinds.NULL] = NULL
    return numbers


@kernel
def _add(side: Side, owners: UInt32s, values: UInt32s) -> None:
    for index in range(len(values)):
        entry, row, value = side.used + index, owners[index], signed(values[index])
        if not side.counts[row]:
            side.firsts[row] = entry
        side.counts[row] += 1
        side.values[entry], side.rows[entry], side.earlier[entry] = value, row, side.latest[value]
        publish(side.latest, value, signed(side.latest[value]), entry)
