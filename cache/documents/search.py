"""A plan and a snapshot to candidates: rows that include every document that matches."""

import threading
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from bson import Decimal128, Int64

from ...kernels.buckets import Bucket
from ...kernels.devices.interface import Search
from ...kernels.jit import UInt32s
from ...kernels.needles import Needles
from ...kernels.regex.compiler import compile_pattern
from ...kernels.regex.tree import UnsupportedPattern
from ..forward import Forward, Reason
from ..placement import Placement
from ..rawbson import kinds
from ..rawbson.elements import Element, array_of, elements_of
from . import encoding
from .partition import Partition
from .paths import locate_elements
from .plan import AllOf, AnyOf, Bounded, Clause, EqualsAny, Matches
from .store import Snapshot

_FEW_ENOUGH = 32  # mongod checks this many candidates sooner than another scan could rule them out.
_HITS_PER_CANDIDATE = 4  # A scan also reports dead rows, and a row for each matching element of an array.


class Candidates(NamedTuple):
    rows: UInt32s
    buckets: int  # How many were read.


def find_candidates(
    snapshot: Snapshot, plan: Clause, placement: Placement, limit: int, stop: threading.Event | None = None
) -> Candidates:
    """Blocks while devices scan. Raises Forward, among other times if there are more than ``limit``."""
    search = _Search(snapshot, placement, limit, stop)
    rows = search.rows(plan)
    if len(rows) > limit:
        raise search.too_many()
    return Candidates(rows, search.buckets_read)


class _Search:
    """Every set of rows here is sorted, distinct and alive. A step that cannot narrow raises Forward."""

    def __init__(self, snapshot: Snapshot, placement: Placement, limit: int, stop: threading.Event | None) -> None:
        self._stop = stop
        self._snapshot = snapshot
        self._placement = placement
        self._limit = limit
        self.buckets_read = 0

    def too_many(self) -> Forward:
        return Forward(Reason.TOO_MANY_CANDIDATES, f"more than {self._limit:,} documents may match")

    def rows(self, clause: Clause) -> UInt32s:
        match clause:
            case Matches():
                return self._matching(clause)
            case EqualsAny():
                return self._equal(clause)
            case AnyOf(clauses):
                return _union(map(self.rows, clauses))
            case Bounded():
                return self._within([clause])
            case AllOf(clauses):
                return _intersection(self._steps(clauses))

    def _steps(self, clauses: Iterable[Clause]) -> list[Callable[[], UInt32s]]:
        """The cheapest and narrowest first. Bounds on a field make one range unless it holds arrays."""
        steps: list[Callable[[], UInt32s]] = []
        ranges: dict[object, list[Bounded]] = {}
        for clause in sorted(clauses, key=lambda clause: not isinstance(clause, EqualsAny)):
            if not isinstance(clause, Bounded):
                steps.append(partial(self.rows, clause))
            elif self._snapshot.columns[clause.field].several:
                ranges[clause] = [clause]
            else:
                ranges.setdefault((clause.field, clause.bound.kind == kinds.DATE), []).append(clause)
        return steps + [partial(self._within, bounds) for bounds in ranges.values()]

    def _within(self, bounds: list[Bounded]) -> UInt32s:
        """The bounds are on one field, and all numbers or all dates."""
        encoded = list(zip(_encoded(bound.bound for bound in bounds)[1], bounds, strict=True))
        tag, keys = encoded[0][0][:1], self._snapshot.columns[bounds[0].field].keys
        low = max([tag, *(key for key, bound in encoded if not bound.is_upper)])
        high = min([tag + b"\xff" * 16, *(key for key, bound in encoded if bound.is_upper)])
        inside = self._scan(keys.between(low, high), Needles.between(low, high)) if low < high else None
        others = ([low] if low == high else []) + ([encoding.DECIMAL] if tag[0] == encoding.NUMBER else [])
        return _union(rows for rows in (inside, self._look_up(keys, others)) if rows is not None)

    def _matching(self, clause: Matches) -> UInt32s:
        try:
            programs = compile_pattern(clause.pattern.decode(), clause.options.decode()).programs
        except UnicodeDecodeError as error:
            raise Forward(Reason.PATTERN, "the pattern is not UTF-8") from error
        except UnsupportedPattern as error:
            raise Forward(Reason.PATTERN, f"the pattern has {error}") from error
        if not programs:
            raise Forward(Reason.PATTERN, "the cache can rule out no text for this pattern")
        text, keys, _ = self._snapshot.columns[clause.field]
        scans = (partial(self._scan, text.starting_with(program.prefixes), program) for program in programs)
        return _union([_intersection(scans), self._look_up(keys, [encoding.OPAQUE_TEXT, encoding.STORED_REGEX])])

    def _equal(self, clause: EqualsAny) -> UInt32s:
        text, keys = _encoded(twin for value in clause.values for twin in _twins(value))
        column = self._snapshot.columns[clause.field]
        decimals = [encoding.DECIMAL] if clause.has_number else []
        return _union([self._look_up(column.text, text), self._look_up(column.keys, keys + decimals)])

    def _look_up(self, partition: Partition, values: list[bytes]) -> UInt32s:
        buckets = partition.holding(values)
        return self._scan(buckets, Needles.of(values)) if buckets else np.zeros(0, np.uint32)

    def _scan(self, buckets: list[Bucket], search: Search) -> UInt32s:
        most_hits = self._limit * _HITS_PER_CANDIDATE
        hits = self._placement.scan(buckets, search, most_hits, self._stop)
        self.buckets_read += len(buckets)
        if len(hits) > most_hits:
            raise self.too_many()
        return _union([hits[self._snapshot.rows.alive(hits)]])


def _encoded(values: Iterable[Element]) -> list[list[bytes]]:
    """As text and as keys, by the very code that fills the buckets."""
    data = np.frombuffer(array_of(values), np.uint8)
    located = locate_elements(data)
    packed = encoding.encode(data, located, np.zeros(len(located), np.uint32))
    return [[part.value(index) for index in range(len(part.rows))] for part in packed]


def _union(parts: Iterable[UInt32s]) -> UInt32s:
    rows = np.sort(np.concatenate(list(parts)))
    return np.concatenate([rows[:1], rows[1:][rows[1:] != rows[:-1]]])


def _intersection(steps: Iterable[Callable[[], UInt32s]]) -> UInt32s:
    """Any one step that narrows is enough."""
    rows, refusals = None, []
    for step in steps:
        try:
            found = step()
        except Forward as refusal:
            refusals.append(refusal)
            continue
        rows = found if rows is None else np.intersect1d(rows, found, assume_unique=True)
        if len(rows) <= _FEW_ENOUGH:
            break
    if rows is None:
        raise refusals[0]
    return rows


def _twins(value: Element) -> list[Element]:
    """A value, or for a decimal the double and the integer that it may equal."""
    if value.kind != kinds.DECIMAL:
        return [value]
    number = Decimal128.from_bid(value.value).to_decimal()
    if number.is_nan():
        return elements_of({"double": float("nan")})
    whole = {"integer": Int64(number)} if -(2**63) <= number < 2**63 else {}
    return elements_of({"double": float(number), **whole})
