"""A plan and a snapshot to rows: those that surely match, and those that only mongod can judge."""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from ...kernels import rowsets
from ...kernels.buckets import Bucket
from ...kernels.devices.interface import Search
from ...kernels.jit import UInt32s
from ...kernels.needles import Needles
from ...kernels.regex.compiler import compile_pattern
from ...kernels.regex.tree import UnsupportedPattern
from ...kernels.rowsets import NONE
from ..forward import Forward, Reason
from ..placement import Placement
from ..rawbson import kinds
from . import encoding, operands
from .clauses import AllOf, AnyOf, Bounded, Clause, EqualsAny, Matches, Not
from .column import Column
from .partition import Partition
from .store import Snapshot

EVERY_ROW = 1 << 28  # As a limit.
_FEW_ENOUGH = 32  # mongod checks this many candidates sooner than another scan could rule them out.
_SCANNED_PER_FETCH = 20_000  # Or, where a fetch could be avoided altogether, one for this many documents.
_HITS_PER_FETCH = 100  # A later step that finds more than this for each candidate costs more than it can save,
_QUICK_HITS = 25_000  # unless it finds no more than this in all.
_HITS_PER_CANDIDATE = 4  # A scan also reports dead rows, and a row for each matching element of an array.


class Candidates(NamedTuple):
    """Two sets of live rows with none in common. No other row matches."""

    sure: UInt32s = NONE
    doubtful: UInt32s = NONE

    @property
    def rows(self) -> UInt32s:
        return rowsets.union(self)

    @property
    def size(self) -> int:
        return len(self.sure) + len(self.doubtful)

    def doubted(self) -> "Candidates":
        return Candidates(NONE, self.rows)


def too_many(limit: int) -> Forward:
    return Forward(Reason.TOO_MANY_CANDIDATES, f"more than {limit:,} documents may match")


def find_candidates(
    snapshot: Snapshot,
    plan: Clause,
    placement: Placement,
    limit: int,
    stop: threading.Event | None = None,
    thorough: bool = False,
) -> tuple[Candidates, int]:
    """The candidates, and how many buckets were read. A ``thorough`` search works harder to leave no doubt.

    Blocks while devices scan. Raises Forward, among other times if there are more than ``limit``.
    """
    search = _Search(snapshot, placement, stop, thorough)
    found = search.candidates(plan, limit)
    if found.size > limit:
        raise too_many(limit)
    return found, search.buckets_read


class _Search:
    """A step that cannot narrow, or finds far more than its limit, raises Forward."""

    def __init__(self, snapshot: Snapshot, placement: Placement, stop: threading.Event | None, thorough: bool) -> None:
        self._snapshot = snapshot
        self._placement = placement
        self._stop = stop
        self._thorough = thorough
        self._few = min(_FEW_ENOUGH, snapshot.documents // _SCANNED_PER_FETCH) if thorough else _FEW_ENOUGH
        self.buckets_read = 0

    def candidates(self, clause: Clause, limit: int) -> Candidates:
        match clause:
            case Matches():
                return self._matching(clause, limit)
            case EqualsAny():
                return self._equal(clause, limit)
            case Bounded():
                return self._within([clause], limit)
            case AnyOf(clauses):
                return _either([self.candidates(one, limit) for one in clauses])
            case AllOf(clauses, is_whole):
                found = self._all_of(clauses, limit)
                return found if is_whole else found.doubted()
            case Not():
                return self._all_of([clause], limit)

    def _all_of(self, clauses: Iterable[Clause], limit: int) -> Candidates:
        """Any one step that narrows is enough. The rows that it leaves are in doubt unless every step is taken."""
        steps, negated = self._steps(clauses)
        found, refusals, taken = None, [], 0
        for index, step in enumerate([*steps, *negated]):
            if found is not None and found.size <= self._few:
                break
            negates = index >= len(steps)
            try:
                if found is not None:
                    part = step(max(found.size * _HITS_PER_FETCH, _QUICK_HITS))
                else:
                    part = step(EVERY_ROW if negates or (self._thorough and len(steps) + len(negated) > 1) else limit)
            except Forward as refusal:
                refusals.append(refusal)
                continue
            taken += 1
            if negates:
                found = _except(Candidates(self._snapshot.rows.living()) if found is None else found, part)
            else:
                found = part if found is None else _both(found, part)
        if found is None:
            raise refusals[0]
        return found if taken == len(steps) + len(negated) else found.doubted()

    def _steps(self, clauses: Iterable[Clause]) -> tuple[list[Callable[[int], Candidates]], ...]:
        """Those that select, the cheapest and narrowest first, and those that rule out.

        Bounds on a field make one range unless it holds arrays.
        """
        steps: list[Callable[[int], Candidates]] = []
        negated: list[Callable[[int], Candidates]] = []
        ranges: dict[object, list[Bounded]] = {}
        for clause in sorted(clauses, key=lambda clause: not isinstance(clause, EqualsAny)):
            if isinstance(clause, Not):
                negated.append(partial(self.candidates, clause.clause))
            elif not isinstance(clause, Bounded):
                steps.append(partial(self.candidates, clause))
            elif self._snapshot.columns[clause.field].several:
                ranges[clause] = [clause]
            else:
                ranges.setdefault((clause.field, clause.bound.kind == kinds.DATE), []).append(clause)
        return steps + [partial(self._within, bounds) for bounds in ranges.values()], negated

    def _within(self, bounds: list[Bounded], limit: int) -> Candidates:
        column, (low, high) = self._snapshot.columns[bounds[0].field], operands.key_range(bounds)
        if low < high:
            rows = self._scan(column.keys.between(low, high), Needles.between(low, high), limit)
        else:
            rows = self._look_up(column.keys, [low] if low == high else [], limit)
        return self._with_marked(column, rows, [encoding.DECIMAL] if low[0] == encoding.NUMBER else [], limit)

    def _matching(self, clause: Matches, limit: int) -> Candidates:
        try:
            compiled = compile_pattern(clause.pattern.decode(), clause.options.decode())
        except UnicodeDecodeError as error:
            raise Forward(Reason.PATTERN, "the pattern is not UTF-8") from error
        except UnsupportedPattern as error:
            raise Forward(Reason.PATTERN, f"the pattern has {error}") from error
        if not compiled.programs:
            raise Forward(Reason.PATTERN, "the cache can rule out no text for this pattern")
        column, rows, refusals = self._snapshot.columns[clause.field], None, []
        for program in compiled.programs:
            try:
                found = self._scan(column.text.starting_with(program.prefixes), program, limit)
            except Forward as refusal:
                refusals.append(refusal)
                continue
            rows = found if rows is None else rowsets.common(rows, found)
            if len(rows) <= _FEW_ENOUGH:
                break
        if rows is None:
            raise refusals[0]
        marked = self._with_marked(column, rows, [encoding.OPAQUE_TEXT, encoding.STORED_REGEX], limit)
        return marked if not len(rows) or compiled.is_exact(column.longest) else marked.doubted()

    def _equal(self, clause: EqualsAny, limit: int) -> Candidates:
        column, (text, keys) = self._snapshot.columns[clause.field], operands.encoded(clause.values)
        marks = [key for key in keys if len(key) == 1]
        keys = [key for key in keys if len(key) > 1]
        rows = rowsets.union([self._look_up(column.text, text, limit), self._look_up(column.keys, keys, limit)])
        found = self._with_marked(column, rows, [*marks, *([encoding.DECIMAL] if clause.has_number else [])], limit)
        return found.doubted() if encoding.DECIMAL in marks else found

    def _with_marked(self, column: Column, rows: UInt32s, marks: list[bytes], limit: int) -> Candidates:
        """``rows`` have a value that matches. Those with one of ``marks`` may have."""
        ambiguous = self._look_up(column.keys, column.marks & {encoding.AMBIGUOUS}, limit)
        marked = self._look_up(column.keys, column.marks.intersection(marks), limit)
        sure = rowsets.without(rows, ambiguous)
        found = Candidates(sure, rowsets.union([ambiguous, rowsets.without(marked, sure)]))
        return found if column.path.is_exact else found.doubted()

    def _look_up(self, partition: Partition, values: Iterable[bytes], limit: int) -> UInt32s:
        buckets = partition.holding(values)
        return self._scan(buckets, Needles.of(values), limit) if buckets else NONE

    def _scan(self, buckets: list[Bucket], search: Search, limit: int) -> UInt32s:
        most_hits = limit * _HITS_PER_CANDIDATE
        hits = self._placement.scan(buckets, search, most_hits, self._stop)
        self.buckets_read += len(buckets)
        if len(hits) > most_hits:
            raise too_many(limit)
        return rowsets.distinct(hits[self._snapshot.rows.alive(hits)])


def _either(parts: list[Candidates]) -> Candidates:
    sure = rowsets.union(part.sure for part in parts)
    return Candidates(sure, rowsets.without(rowsets.union(part.doubtful for part in parts), sure))


def _both(one: Candidates, other: Candidates) -> Candidates:
    doubtful = [rowsets.common(one.doubtful, other.sure), *(rowsets.common(rows, other.doubtful) for rows in one)]
    return Candidates(rowsets.common(one.sure, other.sure), rowsets.union(doubtful))


def _except(found: Candidates, negated: Candidates) -> Candidates:
    sure, doubtful = (rowsets.without(rows, negated.sure) for rows in found)
    doubted = rowsets.common(sure, negated.doubtful)
    return Candidates(rowsets.without(sure, doubted), rowsets.union([doubtful, doubted]))
