"""Which documents have which values at two paths, for a ``$graphLookup`` that must tell documents apart.

Each path has a *side*: a row's values lie together as *entries*, and the entries of one value form a chain, latest
first. Entries are only ever added, so a walk takes no lock and ignores those that are newer than its snapshot.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ...kernels.atomics import publish
from ...kernels.jit import Bytes, Flags, Int32s, Int64s, UInt32s, kernel, signed, unsigned
from ...kernels.memory import allocate, charged, reaching, resized
from ...kernels.rowsets import RowSet
from ..documents.parts import Batch
from ..documents.paths import DOCUMENT_INDEX, KIND, REPEATED, Path, locate_one_each, locate_values
from ..documents.snapshot import Snapshot
from ..documents.store import DocumentStore
from ..forward import Forward, Reason
from ..rawbson import kinds
from ..saved import Tree
from .found import Found, Starts
from .vertices import VertexTable

# Values with a meaning of their own. Those of the table follow.
_NULL = 0
_VAGUE = 1  # Only mongod can say whether a null finds this document.
_ODD = 2  # A document, an array or a pattern, which only mongod can look for. It is the table's NOWHERE.
_SPARE = 1 / 16
_GARBAGE, _LEAST_GARBAGE = 1 / 2, 1 << 16
_WORK_BETWEEN_CHECKS = 1 << 20
_DONE, _PAUSED, _FULL, _UNSURE = range(4)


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

    def walk(
        self,
        to_side: int,
        starts: Starts,
        most_depth: int,
        allowed: Flags | None,
        most: int | None,
        check: Callable[[], None],
    ) -> Found:
        """The rows that each input finds among the ``allowed``. With no ``most``, only counts. Raises Forward."""
        if self.has_repeats:
            raise Forward(Reason.COLLECTION, "some document has two fields with one name")
        to, from_, table = self.sides[to_side], self.sides[1 - to_side], self.snapshot.rows
        numbers, ends = (
            _numbers(self.table, starts.data, starts.values, adding=False),
            np.zeros(starts.inputs, np.int64),
        )
        values = len(self.table) + _ODD + 1
        numbers[(numbers == _ODD) & starts.is_scalar] = values - 1  # No document of the snapshot has this one.
        marks = np.zeros(values, np.uint32), np.zeros(table.used, np.uint32), np.empty(values, np.uint32)
        chosen = np.zeros(0, np.bool_) if allowed is None else allowed
        rows, depths = np.empty(4096 * bool(most), np.uint32), np.empty(4096 * bool(most), np.int32)
        graph, state = (to, from_, table.died, table.version, chosen), np.zeros(2, np.int64)
        while (outcome := _walk(graph, numbers, starts.ends, most_depth, marks, rows, depths, ends, state)) != _DONE:
            check()
            if outcome == _UNSURE:
                raise Forward(Reason.OPERATOR, "the $graphLookup meets a document, a pattern or a doubtful null")
            if outcome == _FULL:
                if len(rows) > (most or 0):
                    raise Forward(Reason.TOO_MANY_CANDIDATES, "the $graphLookup finds too many documents")
                rows, depths = np.resize(rows, 4 * len(rows)), np.resize(depths, 4 * len(rows))
        total = int(ends[-1]) if len(ends) else 0
        return Found(ends, rows[:total], depths[:total])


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
            owners, values = located[:, DOCUMENT_INDEX], _numbers(self._table, batch.data, located, adding=True)
            vague = owners[located[:, KIND] == kinds.UNDEFINED]
            if len(path.positions) > 1:  # Some element of an array on the way may lack the field.
                holders = locate_one_each(batch.data, batch.documents, path.before(len(path.positions) - 1))
                vague = np.union1d(vague, np.flatnonzero(holders[:, KIND] == kinds.ARRAY))
            if len(vague):
                owners, values = np.append(owners, vague), np.append(values, np.full(len(vague), _VAGUE, np.uint32))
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
        is_used = np.zeros(len(self._table) + _ODD, np.bool_)
        for _, values in entries:
            is_used[values] = True
        if 2 * len(used := np.flatnonzero(is_used[_ODD + 1 :]) + 1) < len(self._table):
            numbers, table = np.arange(len(is_used), dtype=np.uint32), VertexTable()
            numbers[used + _ODD] = table.numbers_of(self._table.ids().taken(used)) + _ODD
            self._table, entries = table, [(rows, numbers[values]) for rows, values in entries]
        every_row = np.arange(snapshot.rows.used, dtype=np.uint32)
        self._sides, self._dead = [Side.empty().with_entries(every_row, *its, _SPARE) for its in entries], 0


def _numbers(table: VertexTable, data: Bytes, located: Int64s, adding: bool) -> UInt32s:
    numbers = table.numbers(data, located, adding) + np.uint32(_ODD)
    numbers[located[:, KIND] == kinds.NULL] = _NULL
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


@kernel
def _walk(
    graph: tuple[Side, Side, UInt32s, int, Flags],
    starts: UInt32s,
    start_ends: Int64s,
    most_depth: int,
    marks: tuple[UInt32s, UInt32s, UInt32s],
    rows: UInt32s,
    depths: Int32s,
    ends: Int64s,
    state: Int64s,
) -> int:
    """``state`` is the next input, and the last mark. Each try at an input has a new mark, so none is ever cleared."""
    to, from_, died, version, allowed = graph
    value_marks, row_marks, queue = marks
    work = 0
    while state[0] < len(ends):
        if work > _WORK_BETWEEN_CHECKS:
            return _PAUSED
        state[1] += 1
        index, mark, head, tail, depth = state[0], state[1], 0, 0, 0
        found = ends[index - 1] if index else 0
        for value in starts[start_ends[index - 1] if index else 0 : start_ends[index]]:
            if value_marks[value] != mark:
                value_marks[value], queue[tail] = mark, value
                tail += 1
        level_end = tail
        while head < tail:
            if head == level_end:
                depth, level_end = depth + 1, tail
            value = queue[unsigned(head)]
            head += 1
            if value == _ODD or (value == _NULL and len(to.latest) > _VAGUE and to.latest[_VAGUE]):
                return _UNSURE
            entry = to.latest[value] if value < len(to.latest) else np.uint32(0)
            while entry:
                row, is_known, entry = to.rows[entry], entry < to.used, to.earlier[entry]
                work += 1
                if (
                    not is_known
                    or row_marks[row] == mark
                    or died[row] <= version
                    or (len(allowed) and not allowed[row])
                ):
                    continue
                row_marks[row] = mark
                if len(rows):
                    if found == len(rows):
                        return _FULL
                    rows[found], depths[found] = row, depth
                found += 1
                first = signed(from_.firsts[row])
                for place in range(first, first + signed(from_.counts[row]) if depth < most_depth else first):
                    onward = from_.values[unsigned(place)]
                    if value_marks[onward] != mark and onward != _VAGUE:
                        value_marks[onward], queue[unsigned(tail)] = mark, onward
                        tail += 1
        ends[index], state[0] = found, index + 1
    return _DONE
