"""The ways in which mongod could run a query: what each would read, and the order in which it would find documents.

Where an index may or may not be usable, the ways with it and without it are both listed.
"""

import math
import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

from ..documents.collation import Collation
from ..documents.collection import WILDCARD, CollectionInfo, Index
from ..documents.paths import MISSING
from ..rawbson import kinds
from .cells import RECORD_ID
from .clauses import (
    AllOf,
    AnyOf,
    Bound,
    Clause,
    Computed,
    Doubted,
    EqualsAny,
    HasKind,
    InRange,
    Matches,
    Not,
    Unknown,
    conjuncts,
    leaves,
)
from .operands import value_range
from .ordering import SortKey
from .ranks import TEXT

_MOST_BRANCHES = 16
_ONE_VALUE_KINDS = frozenset({kinds.NULL, kinds.UNDEFINED, kinds.MIN_KEY, kinds.MAX_KEY})
# The patterns from which mongod may take index bounds: an anchor, then a literal.
_PREFIX = re.compile(rb"(?:\^|\\A)(?:[^.\[(\\]|\\[^A-PR-Za-z0-9])")
# And those whose bounds are surely right. For /^ab{0,1}/, an index changes mongod's answer.
_PLAIN_PREFIX = re.compile(rb"(?:\^|\\A)(?:[^\\^$.|?*+()\[\]{}]|\\[^\w]|\\Q[^\\]+\\E)+(?:\Z|[$.\[]|\\[bdsw])")


class Span(Enum):
    """How much of an index's keys a predicate leaves to be read."""

    POINT = auto()
    POINTS = auto()
    RANGE = auto()
    ALL = auto()


class Predicate(NamedTuple):
    field: bytes
    clause: Clause
    span: Span
    compares_text: bool = False
    is_certain: bool = True  # mongod can surely use an index for it.
    may_be_point: bool = False


class AccessPath(NamedTuple):
    index: Index | None  # type: ignore[assignment]  # None for a scan of the collection, or for several indexes.
    bounds: tuple[Predicate, ...] = ()  # They limit the keys that are read.
    filters: tuple[Predicate, ...] = ()  # These, with the bounds, limit the documents that are fetched.
    is_sorted: bool = False  # It finds documents in the order of the sort, if there is one.
    order: tuple[SortKey, ...] | None = None  # Then it is this one, ties and all, if that is known.
    branches: tuple[Sequence["AccessPath"], ...] = ()  # For each branch of an $or, the ways to run it.


def has_prefix(clause: Matches) -> bool:
    has_alternatives = b"|" in clause.pattern and b"\\" not in clause.pattern and b"[" not in clause.pattern
    return bool(_PREFIX.match(clause.pattern)) and b"i" not in clause.options and not has_alternatives


def index_dependent(clause: Clause, info: CollectionInfo) -> Iterator[tuple[bytes, bool]]:
    """The fields on which an index may change mongod's answer, and whether it could do so only for invalid UTF-8.

    Besides bounding a pattern, mongod may take a test that missing fields pass to an index that leaves them out.
    """
    for field in _computed_fields(clause) if not all(index.is_complete for index in info.indexes) else ():
        if any(index.covers(field) and not index.is_complete for index in info.indexes):
            yield field, False
    for leaf in leaves(clause):
        if isinstance(leaf, Matches) and has_prefix(leaf):
            is_plain = _PLAIN_PREFIX.match(leaf.pattern) and b"|" not in leaf.pattern and not leaf.options.strip(b"su")
            if any(index.covers(leaf.field) and not index.collation for index in info.indexes):
                yield leaf.field, bool(is_plain)


def _computed_fields(clause: Clause) -> Iterator[bytes]:
    match clause:
        case AllOf(clauses) | AnyOf(clauses):
            for part in clauses:
                yield from _computed_fields(part)
        case Computed(_, indexable) if indexable:
            yield from (leaf.field for leaf in leaves(indexable))
        case Not(inner) | Doubted(inner) | Computed(inner):
            yield from _computed_fields(inner)
        case Unknown(field):
            yield field


def access_paths(
    clause: Clause,
    sort: Sequence[SortKey],
    collation: Collation | None,
    indexes: Sequence[Index],
    is_hinted: bool = False,
) -> list[AccessPath]:
    """With a hint, mongod reads the one index whether or not it helps, or with none the collection."""
    if not is_hinted:
        fields = [leaf.field for leaf in leaves(clause)] + [key.field for key in sort[:1]]
        named = {WILDCARD, *(field.partition(b".")[0] for field in fields)}
        indexes = [index for index in indexes if index.keys[0][0].partition(b".")[0] in named]
    predicates = list(_predicates(clause)) if indexes else []
    paths, is_certain = [], False
    for index in (plain for one in indexes for plain in _as_plain(one, predicates)):
        if found := _through(index, predicates, sort, collation, is_hinted):
            paths.append(found[0])
            is_certain |= found[1]
    for choice in () if is_hinted or not indexes else _choices(clause):
        if path := _by_branches(choice, clause, collation, indexes, sort):
            paths.append(path)
    if not is_certain:
        natural = tuple(sort) if sort and sort[0].field == RECORD_ID else (SortKey(RECORD_ID, 1),)
        paths.append(AccessPath(None, is_sorted=not sort or natural == tuple(sort), order=natural))
    return paths


def _choices(clause: Clause) -> Iterator[AnyOf]:
    """Those that every match satisfies."""
    for part in conjuncts(clause):
        if isinstance(part, AnyOf):
            yield part
        elif isinstance(part, Doubted):
            yield from _choices(part.clause)


def _as_plain(index: Index, predicates: Sequence[Predicate]) -> list[Index]:
    """A wildcard index serves as an index of any one field."""
    if not index.keys[0][0].endswith(WILDCARD):
        return [index]
    fields = dict.fromkeys(one.field for one in predicates if index.covers(one.field))
    return [index._replace(keys=((field, 1),)) for field in fields]


def _predicates(clause: Clause, is_certain: bool = True) -> Iterator[Predicate]:
    """Those that every match satisfies."""
    match clause:
        case EqualsAny(field, values):
            span = Span.POINT if len(values) == 1 else Span.POINTS
            yield Predicate(field, clause, span, any(value.kind in TEXT for value in values), is_certain)
        case AllOf(clauses):
            for part in clauses:
                yield from _predicates(part, is_certain)
        case InRange(field, bounds):
            is_text, low, high = value_range(bounds)
            yield Predicate(
                field,
                clause,
                Span.RANGE,
                is_text,
                is_certain,
                may_be_point=low == high or any(map(_is_at_an_end, bounds)),
            )
        case Matches(field):
            yield Predicate(field, clause, Span.RANGE if has_prefix(clause) else Span.ALL, False, is_certain)
        case HasKind(field, sure):
            span = Span.POINTS if MISSING in sure else Span.ALL
            yield Predicate(field, clause, span, False, is_certain, may_be_point=sure <= _ONE_VALUE_KINDS)
        case Doubted(inner):
            yield from _predicates(inner, is_certain)
        case Computed(_, indexable) if indexable:
            yield from _predicates(indexable, is_certain=False)
        case Unknown(field) if field:
            yield Predicate(field, clause, Span.RANGE, False, is_certain=False, may_be_point=True)
        case Not(AnyOf(clauses)) if len({leaf.field for leaf in leaves(clause)}) > 1:
            for part in clauses:  # MongoDB 8.0 may take a $nor apart.
                yield from _predicates(Not(part), is_certain=False)
        case AnyOf() | Not():
            yield from _on_one_field(clause, is_certain)


def _is_at_an_end(bound: Bound) -> bool:
    """Of its type's values, so that the range may hold only one."""
    kind, _, value = bound.value
    if kind in (kinds.OBJECT_ID, kinds.DATE):
        return len(set(value[:7])) == 1 and value[0] in (0, 0xFF)
    return kind == kinds.BOOLEAN or bound.value.string() == b"" or not math.isfinite(bound.value.number() or 0)


def _on_one_field(clause: AnyOf | Not, is_certain: bool) -> Iterator[Predicate]:
    """Such as ``$in`` with null or a pattern, and ``$ne``."""
    inner = [list(_predicates(one)) for one in (clause.clauses if isinstance(clause, AnyOf) else (clause.clause,))]
    parts = [part for some in inner for part in some]
    if parts and all(inner) and len({part.field for part in parts}) == 1:
        spans = {part.span for part in parts}
        if isinstance(clause, Not) and any(isinstance(part.clause, Matches) for part in parts):
            return
        span = (
            Span.ALL
            if Span.ALL in spans
            else Span.RANGE
            if isinstance(clause, Not) or Span.RANGE in spans
            else Span.POINTS
        )
        is_certain &= all(part.is_certain for part in parts) and not isinstance(clause, Not)
        may_be_point = all(part.may_be_point for part in parts) if isinstance(clause, AnyOf) else span is Span.ALL
        compares_text = any(part.compares_text for part in parts)
        yield Predicate(parts[0].field, clause, span, compares_text, is_certain, may_be_point)


def _through(
    index: Index, predicates: Sequence[Predicate], sort: Sequence[SortKey], collation: Collation | None, is_hinted: bool
) -> tuple[AccessPath, bool] | None:
    """The path, and whether mongod surely considers it."""
    keys = index.keys
    collates_alike = (index.collation and index.collation[:2]) == (collation and collation[:2])
    usable = [
        [one for one in predicates if _bears_on(one, field) and (collates_alike or not one.compares_text)]
        for field, _ in keys
    ]
    if index.collation:  # Its keys are not the strings, so they say nothing of a pattern.
        usable = [
            [one._replace(span=Span.ALL) if isinstance(one.clause, Matches) else one for one in some] for some in usable
        ]
    if not (usable[0] or is_hinted or (sort and sort[0].field == keys[0][0])):
        return None
    is_sorted, order = _order_of(index, usable, sort, collates_alike)
    if not (usable[0] or is_hinted or is_sorted):
        return None
    if collates_alike and index.collation != collation:  # Some option differs, or is only spelt out in one.
        order = None
    bounds: list[Predicate] = []
    for some in usable:
        bounds += (one for one in some if one.span is not Span.ALL)
        if not any(one.span in (Span.POINT, Span.POINTS) for one in some):
            break
    filters = (one for some in usable for one in some if one.span is not Span.ALL or not index.collation)
    is_plain = index.is_complete and not index.collation and all(direction for _, direction in keys)
    is_certain = is_hinted or (is_plain and (any(one.is_certain for one in usable[0]) or (is_sorted and bool(sort))))
    return AccessPath(index, tuple(bounds), tuple(filters), is_sorted, order), is_certain


def _bears_on(predicate: Predicate, field: bytes) -> bool:
    """What is not understood may test the fields within its own."""
    is_within = isinstance(predicate.clause, Unknown) and field.startswith(predicate.field + b".")
    return predicate.field == field or is_within


def _order_of(
    index: Index, usable: Sequence[Sequence[Predicate]], sort: Sequence[SortKey], collates_alike: bool
) -> tuple[bool, tuple[SortKey, ...] | None]:
    """Whether a scan of the index gives the sort, and the whole order of that scan."""
    varying, merged, tops, is_unsure = list[SortKey](), 0, list[bytes](), False
    for (field, direction), some in zip(index.keys, usable, strict=True):
        spans, top = {one.span for one in some}, field.partition(b".")[0]
        # Several points may be one to mongod, or be cut down to one. It then scans forward for either direction.
        may_lose_direction = Span.POINTS in spans and any(key.field == field for key in sort)
        if Span.POINT in spans or may_lose_direction or any(one.may_be_point for one in some):
            is_unsure |= Span.POINT not in spans or top in tops  # Two fields within one array cannot both be bounded.
        else:
            is_merged = Span.POINTS in spans and merged == len(varying) and bool(sort) and sort[0].field != field
            varying.append(SortKey(field, direction))
            merged += is_merged  # mongod scans each of its values apart, and merges them.
        tops.append(top)
    fixed = {field for field, _ in index.keys} - {key.field for key in varying}
    wanted = [key for key in sort if key.field not in fixed]
    given = varying[merged : merged + len(wanted)]
    turn = math.prod(keys[0].direction for keys in (wanted, given) if wanted and given)
    if [SortKey(field, direction * turn) for field, direction in given] != wanted:
        return False, None
    has_text = {
        field
        for (field, _), some in zip(index.keys, usable, strict=True)
        if not any(_rules_out_text(one) for one in some)
    }
    surely_has_text = {
        field
        for (field, _), some in zip(index.keys, usable, strict=True)
        if all(one.compares_text or isinstance(one.clause, Matches) for one in some)
    }
    if not collates_alike and any(key.field in surely_has_text for key in wanted):
        return False, None
    is_foreign = not collates_alike and any(key.field in has_text for key in varying)
    if merged or is_unsure or is_foreign or (sort and not wanted) or not all(key.direction for key in varying):
        return True, None
    later = (SortKey(field, direction * turn) for field, direction in varying[len(wanted) :])
    return True, (*sort, *later, SortKey(RECORD_ID, turn))


def _rules_out_text(predicate: Predicate) -> bool:
    return isinstance(predicate.clause, EqualsAny | InRange) and not predicate.compares_text


def _by_branches(
    choice: AnyOf, whole: Clause, collation: Collation | None, indexes: Sequence[Index], sort: Sequence[SortKey]
) -> AccessPath | None:
    """An index for each branch of an ``$or``, which may use the clauses beside it too."""
    if not choice.clauses or (
        next(_on_one_field(choice, True), None) and all(isinstance(one, EqualsAny | HasKind) for one in choice.clauses)
    ):
        return None
    beside = [part for part in conjuncts(whole) if next(_choices(part), None) is None]
    branches: list[list[AccessPath]] = []
    for branch in choice.clauses:
        tested = {leaf.field for leaf in leaves(branch)}
        if not any(index.covers(field) for index in indexes for field in tested):
            return None
        if len(branches) < _MOST_BRANCHES:
            paths = access_paths(AllOf((*conjuncts(branch), *beside)), sort, collation, indexes)
            branches.append(
                [
                    path
                    for path in paths
                    if path.branches
                    or any(one.field in tested for one in path.filters)
                    or (path.index and path.index.collation)
                ]
            )
    is_sorted = all(any(path.is_sorted for path in paths) for paths in branches)
    return AccessPath(None, is_sorted=is_sorted, branches=tuple(branches)) if all(branches) else None
