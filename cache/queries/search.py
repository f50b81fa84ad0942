"""A clause and a snapshot to rows: those that may match, and those of them that surely do.

Each step of a conjunction looks only at the rows that the steps before it have left. A clause that the cache cannot
search leaves all its rows in doubt.
"""

import threading
from collections.abc import Sequence

from ...kernels.rowsets import NONE, RowSet
from ..documents import encoding, forms
from ..documents.collation import Collation
from ..documents.snapshot import Snapshot
from ..forward import Forward, Reason
from ..placement import Placement
from ..rawbson import kinds
from . import costs, operands
from .candidates import Candidates
from .clauses import (
    AllOf,
    AnyOf,
    Bound,
    Clause,
    Computed,
    Doubted,
    EqualsAny,
    HasChars,
    HasKind,
    HasSize,
    InRange,
    Leaf,
    Matches,
    MayExhaust,
    Not,
    Unknown,
)
from .collated import equal_under
from .estimate import Estimator
from .matching import exhausting, matching, with_chars
from .ranks import NUMBERS, TEXT
from .scanner import EVERY_ROW, Scanner
from .values import FieldValues


class Search:
    """For one read, on one thread at a time. It blocks while devices scan."""

    def __init__(
        self,
        snapshot: Snapshot,
        placement: Placement,
        collation: Collation | None = None,
        stop: threading.Event | None = None,
        allowance: float | None = None,
    ) -> None:
        self.snapshot, self.collation = snapshot, collation
        self.scanner = Scanner(snapshot, placement, stop, allowance)
        self.refusal: Forward | None = None  # Of the first pattern that could not be searched.
        self._estimator = Estimator(snapshot.samples.spread)

    def candidates(
        self, clause: Clause, within: RowSet | None = None, limit: int = EVERY_ROW, wants_sure: bool = True
    ) -> Candidates:
        """Raises Forward if a device fails. It may if there are far more than ``limit``. Raises Overtime."""
        is_one_scan = isinstance(clause, Matches | EqualsAny | InRange) and within is None and not self.collation
        self.scanner.limit = limit if is_one_scan else EVERY_ROW
        try:
            return self._find(clause, within, self.collation, wants_sure)
        finally:
            self.scanner.limit = EVERY_ROW

    def values(self, field: bytes, within: RowSet | None, scan_cost: float = 0) -> FieldValues:
        return FieldValues(self.scanner, field, within, scan_cost)

    def _find(self, clause: Clause, within: RowSet | None, collation: Collation | None, wants_sure: bool) -> Candidates:
        if within is not None and not within:
            return Candidates()
        match clause:
            case AllOf(clauses):
                found = None
                for part in sorted(clauses, key=self._cost) if len(clauses) > 1 else clauses:
                    step = self._find(part, within if found is None else found.possible, collation, wants_sure)
                    found = step if found is None else found.narrowed_to(step)
                return Candidates.exactly(self.scanner.rows(within)) if found is None else found
            case AnyOf(clauses):
                found = Candidates()
                for part in clauses:
                    found = found.either(self._find(part, within, collation, wants_sure))
                return found
            case Not(inner):
                (possible, sure), rows = self._find(inner, within, collation, True), self.scanner.rows(within)
                return Candidates.exactly(rows - sure) if sure is possible else Candidates(rows - sure, rows - possible)
            case Doubted(inner):
                return Candidates(self._find(inner, within, collation, False).possible)
            case Computed(inner):
                return self._find(inner, within, collation, wants_sure)
        if isinstance(clause, Unknown) or not self.snapshot.has(clause.field):
            return Candidates(self.scanner.rows(within))
        if collation and (under := self._collated(clause, within, collation)) is not None:
            return under
        return self._leaf(clause, within, wants_sure)

    def _cost(self, clause: Clause) -> float:
        """Of taking it first: its scans, and the rows that it leaves for the next step."""
        left = self.snapshot.documents * self._estimator.share(clause).possible
        return costs.scan_cost(clause, self.snapshot, self._estimator) + left * costs.GATHERED_ROW

    def _collated(self, clause: Leaf, within: RowSet | None, collation: Collation) -> Candidates | None:
        """None if the collation has no bearing on the clause."""
        if isinstance(clause, InRange) and clause.bounds[0].value.kind in TEXT:
            return self._find(Doubted(Matches(clause.field, b"")), within, None, False)
        if not isinstance(clause, EqualsAny) or not (strings := [one for one in clause.values if one.kind in TEXT]):
            return None
        self.scanner.spend()
        others = EqualsAny(clause.field, tuple(one for one in clause.values if one.kind not in TEXT))
        found = self._find(AnyOf((others, equal_under(collation, clause.field, strings))), within, None, True)
        column = self.snapshot.columns.get(clause.field)
        has_symbols = kinds.SYMBOL in {*(column.value_kinds if column else ()), *(one.kind for one in strings)}
        return Candidates(found.possible) if has_symbols else found  # Not every plan collates those.

    def _leaf(self, clause: Leaf, within: RowSet | None, wants_sure: bool) -> Candidates:
        cost = 0 if within is None else costs.scan_cost(clause, self.snapshot, self._estimator)
        values = self.values(clause.field, within, cost)
        match clause:
            case HasKind(_, sure, maybe):
                return Candidates.exactly(values.of_kind(sure)).either(Candidates(values.of_kind(maybe)))
            case HasSize(_, least, most, maybe):
                sized = values.of_size(values.of_kind(forms.ARRAYS), least, most)
                return Candidates.exactly(sized).either(Candidates(values.of_kind(maybe)))
            case EqualsAny():
                return _equal(values, clause)
            case InRange(field, bounds) if len(bounds) > 1 and values.column and values.column.several:
                self.scanner.limit = EVERY_ROW  # Each bound alone may leave many.
                return self._find(AllOf(tuple(InRange(field, (one,)) for one in bounds)), within, None, True)
            case InRange(_, bounds):
                return _in_range(values, bounds)
            case HasChars(_, chars):
                return values.with_marked(Candidates.exactly(with_chars(values, chars)), [encoding.OPAQUE_TEXT])
            case MayExhaust():
                return Candidates.exactly(exhausting(values, clause))
        assert isinstance(clause, Matches)
        try:
            return matching(values, clause, wants_sure)
        except Forward as refusal:
            if refusal.reason is not Reason.PATTERN:
                raise
            self.refusal = self.refusal or refusal
            return Candidates(values.rows, NONE)


def _equal(values: FieldValues, clause: EqualsAny) -> Candidates:
    if not clause.values:
        return Candidates()
    text, keys = operands.encoded(clause.values)
    marks = [key for key in keys if len(key) == 1]
    rows = values.equal(True, text) | values.equal(False, [key for key in keys if len(key) > 1])
    has_number = any(value.kind in NUMBERS for value in clause.values)
    found = values.with_marked(Candidates.exactly(rows), [*marks, *([encoding.DECIMAL] if has_number else [])])
    return Candidates(found.possible) if encoding.DECIMAL in marks else found


def _in_range(values: FieldValues, bounds: Sequence[Bound]) -> Candidates:
    is_text, low, high = operands.value_range(bounds)
    marks = [encoding.OPAQUE_TEXT] if is_text else [encoding.DECIMAL] if bounds[0].value.kind in NUMBERS else []
    return values.with_marked(Candidates.exactly(values.between(is_text, low, high)), marks)
