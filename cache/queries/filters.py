"""A filter as clauses. It depends on no cache: whatever is not cached is left to mongod when the clauses are searched.

An operator that is not listed here forwards the read, since it may not survive the rewrite to a fetch by ``_id``.
"""

import contextlib
import math
from collections.abc import Iterable
from typing import NamedTuple

from ..documents import forms
from ..documents.paths import MISSING
from ..documents.rows import ID
from ..forward import Forward, Reason
from ..rawbson import kinds
from ..rawbson.elements import Element, elements
from . import expressions
from .clauses import (
    EVERYTHING,
    NOTHING,
    AllOf,
    AnyOf,
    Bound,
    Clause,
    Computed,
    Doubted,
    EqualsAny,
    HasKind,
    HasSize,
    InRange,
    Matches,
    Not,
    Unknown,
    all_of,
    any_of,
    conjuncts,
    leaves,
)
from .operands import BOUNDS, can_bound
from .ranks import ANY_ARRAY, NULLISH, NUMBERS, RANK, SEARCHABLE, TYPE_NAMES

MAX_DEPTH = 20
LOGICAL_OPERATORS = (b"$and", b"$or", b"$nor")

_MOST_LIST_BYTES = 1 << 20  # A longer $in is not read.
_MOST_ID_LIST_BYTES = 1024  # Nor is this, since mongod has the index for it.
_NEGATIONS = (b"$ne", b"$nin", b"$not")
_INDEXABLE = (b"$mod", b"$geoWithin")
_UNINDEXABLE = (b"$bitsAllClear", b"$bitsAllSet", b"$bitsAnyClear", b"$bitsAnySet")
_DBREF_NAMES = (b"$ref", b"$id", b"$db")

_UNKNOWN = frozenset({forms.UNKNOWN})
_ABSENT = frozenset({MISSING, forms.IN_EMPTY_ARRAY})
# Whether these equal null has changed between releases of MongoDB, or depends on an array's elements.
_PERHAPS_NULL = _UNKNOWN | {kinds.UNDEFINED, forms.NULLISH_ARRAY, forms.IN_EMPTY_ARRAY}
_MAY_HAVE_NUMERIC_NAMES = ANY_ARRAY - {forms.PLAIN_ARRAY} | _UNKNOWN | {kinds.DOCUMENT}


class Filter(NamedTuple):
    clause: Clause
    raises: Clause = NOTHING  # The rows on which mongod could fail, instead of saying whether they match.
    expressions: tuple[Element, ...] = ()  # Each ``$expr``, if there are such rows.


def parse_filter(filter_: bytes, is_collated: bool = False) -> Filter:
    """Raises Forward or MalformedBson."""
    parser = _Parser(is_collated)
    clause = parser.filter(filter_, depth=0)
    return Filter(clause, any_of(parser.raises), tuple(parser.expressions)) if parser.raises else Filter(clause)


def _unknown(name: bytes) -> Forward:
    return Forward(Reason.OPERATOR, f"{name[:40].decode(errors='replace')!r} is not served in this form")


def _deeper(depth: int) -> int:
    if depth > MAX_DEPTH:
        raise Forward(Reason.OPERATOR, f"the filter nests more than {MAX_DEPTH} deep")
    return depth + 1


def _conjunction(clauses: list[Clause]) -> Clause:
    """With the bounds on a field joined, so that two wide ones make a narrow range."""
    if len(clauses) == 1:
        return clauses[0]
    parts: dict[object, Clause] = {}
    for index, part in enumerate(conjuncts(all_of(clauses))):
        key = (part.field, RANK[part.bounds[0].value.kind]) if isinstance(part, InRange) else index
        if isinstance(earlier := parts.get(key), InRange) and isinstance(part, InRange):
            part = InRange(part.field, earlier.bounds + part.bounds)
        parts[key] = part
    return all_of(parts.values())


def _affirmed(clause: Clause) -> Clause:
    """What one element of an array satisfies, the array does too. That does not hold of lacking a value."""
    if isinstance(clause, AllOf | AnyOf):
        return (all_of if isinstance(clause, AllOf) else any_of)(map(_affirmed, clause.clauses))
    return (
        Unknown(next(leaves(clause), Unknown()).field)
        if isinstance(clause, Not | Computed | HasKind | HasSize)
        else clause
    )


def _is_null(field: bytes) -> Clause:
    return HasKind(field, NULLISH - _PERHAPS_NULL, _PERHAPS_NULL)


def _has_operators(value: Element) -> bool:
    """A DBRef is a value, though its names start with $."""
    return value.has_operators() and value.value[5:10] != b"$ref\0" and value.value[5:9] != b"$id\0"


class _Parser:
    def __init__(self, is_collated: bool) -> None:
        self._is_collated = is_collated
        self.raises: list[Clause] = []
        self.expressions: list[Element] = []

    def filter(self, document: bytes, depth: int, prefix: bytes = b"") -> Clause:
        """Inside ``$elemMatch``, ``prefix`` is the array's path."""
        depth = _deeper(depth)
        return _conjunction([self._condition(one, depth, prefix) for one in elements(document)])

    def _condition(self, element: Element, depth: int, prefix: bytes) -> Clause:
        name = element.name
        if name[:1] == b"$" and not (prefix and name in _DBREF_NAMES):
            return self._top_level_operator(element, depth, prefix)
        if prefix and name[:1].isdigit():  # It would index the element, where in a path it indexes the array.
            return Unknown()
        if element.kind in SEARCHABLE:
            return EqualsAny(prefix + name, (element,))
        if _has_operators(element):
            return self._operators(prefix + name, element.children(), depth)
        return _one_of(prefix + name, [element])

    def _top_level_operator(self, element: Element, depth: int, prefix: bytes) -> Clause:
        if element.name == b"$comment":
            return EVERYTHING
        if element.name == b"$expr" and not prefix:
            self.expressions.append(element)
            return expressions.clause_of(element, self._is_collated, self.raises)
        operands = element.children() if element.kind == kinds.ARRAY and element.name in LOGICAL_OPERATORS else []
        if not operands or any(operand.kind != kinds.DOCUMENT for operand in operands):
            raise _unknown(element.name)
        parts = [self.filter(operand.value, depth, prefix) for operand in operands]
        if element.name == b"$and":
            return _conjunction(parts)
        return any_of(parts) if element.name == b"$or" else Not(AnyOf(tuple(parts)))

    def _operators(self, field: bytes, operators: list[Element], depth: int) -> Clause:
        named = {operator.name: operator for operator in operators}
        parts = []
        for operator in operators:
            if named[operator.name] is not operator:
                raise _unknown(operator.name)
            if operator.name == b"$regex":
                parts.append(_regex(field, operator, named.get(b"$options")))
            elif operator.name in _NEGATIONS:
                parts.append(self._negation(field, operator, depth))
            elif operator.name != b"$options":
                parts.append(self._operator(field, operator, depth))
        return _conjunction(parts) if parts else Unknown()

    def _negation(self, field: bytes, operator: Element, depth: int) -> Clause:
        with contextlib.suppress(Forward):  # It is left to mongod, and must not stop the rest from being served.
            if operator.name == b"$ne":
                return Not(_equality(field, [operator]))
            if operator.name == b"$nin":
                return Not(self._operator(field, operator._replace(name=b"$in"), depth))
            if operator.has_operators():
                return Not(self._operators(field, operator.children(), _deeper(depth)))
            return Not(_one_of(field, [operator]))
        return Unknown(field)

    def _operator(self, field: bytes, operator: Element, depth: int) -> Clause:
        name = operator.name
        if name == b"$eq":
            return _equality(field, [operator])
        if name == b"$in" and operator.kind == kinds.ARRAY:
            is_long = len(operator.value) > (_MOST_ID_LIST_BYTES if field == ID else _MOST_LIST_BYTES)
            return Unknown(field) if is_long else _one_of(field, operator.children())
        if name in BOUNDS:
            return _bounded(field, Bound(operator, *BOUNDS[name]))
        if name == b"$all" and operator.kind == kinds.ARRAY:
            return all_of(_one_of(field, [value]) for value in operator.children()) if operator.children() else NOTHING
        if name == b"$exists":
            return _exists(field, operator)
        if name == b"$type":
            return _has_type(field, operator.children() if operator.kind == kinds.ARRAY else [operator])
        if name == b"$size":
            size = operator.number()
            is_usual = size is not None and 0 <= size < 2**31
            return HasSize(field, int(size or 0), int(size or 0), _UNKNOWN) if is_usual else Unknown()
        if name == b"$elemMatch" and operator.kind == kinds.DOCUMENT:
            return Doubted(_affirmed(self._element_match(field, operator, depth)))
        if name in _INDEXABLE or name in _UNINDEXABLE:
            return Unknown(field if name in _INDEXABLE else b"")
        raise _unknown(name)

    def _element_match(self, field: bytes, operator: Element, depth: int) -> Clause:
        inner = operator.children()
        if not _has_operators(operator) or inner[0].name in LOGICAL_OPERATORS:
            return self.filter(operator.value, depth, field + b".")
        if any(one.name == operator.name for one in inner):  # A column does not open arrays within arrays.
            return Unknown(field)
        return self._operators(field, inner, _deeper(depth))


def _regex(field: bytes, regex: Element, options: Element | None) -> Clause:
    pattern, flags = regex.value.split(b"\0")[:2] if regex.kind == kinds.REGEX else (regex.string(), b"")
    more_flags = options.string() if options else b""
    if pattern is None or flags is None or more_flags is None:
        raise _unknown(regex.name)
    return Matches(field, pattern, flags + more_flags)


def _one_of(field: bytes, values: list[Element]) -> Clause:
    """``$in``, or a bare value. In both a regex is a pattern, where under ``$eq`` it is a value."""
    parts = [_regex(field, value, None) for value in values if value.kind == kinds.REGEX]
    if len(parts) < len(values) or not values:
        parts.append(_equality(field, [value for value in values if value.kind != kinds.REGEX]))
    return any_of(parts)


def _equality(field: bytes, values: list[Element]) -> Clause:
    searched = tuple(value for value in values if value.kind in SEARCHABLE)
    parts: list[Clause] = [EqualsAny(field, searched)] if searched or not values else []
    for kind, value in {value[::2] for value in values if value.kind not in SEARCHABLE}:
        if kind == kinds.ARRAY and len(value) == 5:  # The empty array, which may also be an element of another.
            parts.append(Computed(HasSize(field, 0, 0, _UNKNOWN | forms.ARRAYS - {forms.PLAIN_ARRAY}), Unknown(field)))
        elif kind == kinds.NULL:
            parts.append(_is_null(field))
        else:
            return Unknown(field)
    return any_of(parts)


def _bounded(field: bytes, bound: Bound) -> Clause:
    if bound.value.kind == kinds.NULL and not bound.is_strict:
        return Computed(_is_null(field), Unknown(field))
    return InRange(field, (bound,)) if can_bound(bound.value) else Unknown(field)


def _exists(field: bytes, wanted: Element) -> Clause:
    number = any(wanted.value) if wanted.kind == kinds.BOOLEAN else wanted.number()
    if number is None or math.isnan(number):
        return Unknown(field)
    array, _, last = field.rpartition(b".")
    if array and last.isdigit() and len(last) < 10 and last == b"%d" % int(last):  # How drivers ask for a least size.
        is_long = HasSize(array, int(last) + 1, 2**32, _MAY_HAVE_NUMERIC_NAMES)
        return Computed(is_long if number else Not(is_long), Unknown(field))
    return HasKind(field, forms.ALL_KINDS - _ABSENT - _UNKNOWN if number else _ABSENT, _UNKNOWN)


def _has_type(field: bytes, names: Iterable[Element]) -> Clause:
    wanted: set[int] = set()
    for name in names:
        kind = TYPE_NAMES.get(name.string() or b"") or name.number()
        if name.string() != b"number" and kind not in TYPE_NAMES.values():
            return Unknown(field)
        wanted |= {int(kind)} if kind else NUMBERS
    # An array has its elements' types too, of which its form tells only this much.
    maybe = {forms.UNKNOWN, forms.NULLISH_ARRAY, *([forms.MIXED_ARRAY] if wanted != {kinds.NULL} else [])}
    maybe |= {forms.PLAIN_ARRAY, forms.IN_EACH_ELEMENT} if wanted & forms.KEPT - {kinds.NULL} else set()
    sure = frozenset(wanted | forms.ARRAYS if kinds.ARRAY in wanted else wanted)
    return HasKind(field, sure, frozenset(maybe) - sure)
