"""A filter to a plan: clauses that the cache can search and that every matching document satisfies.

mongod runs the whole filter again on the candidates, so whatever the cache cannot search counts as true,
written None here. An operator that is not listed forwards the query, since it may not survive the rewrite.
"""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from ..forward import Forward, Reason
from ..rawbson import kinds
from ..rawbson.elements import Element, document_of, elements
from .traits import Traits

MAX_DEPTH = 20
MAX_SEARCHES = 64  # Each is a scan.

_TEXT_KINDS = frozenset({kinds.STRING, kinds.SYMBOL})
_NUMBER_KINDS = frozenset({kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.DECIMAL})
_KEY_KINDS = _NUMBER_KINDS | {kinds.OBJECT_ID, kinds.DATE, kinds.BOOLEAN, kinds.BINARY}

_BOUND_KINDS = frozenset({kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.DATE})

_LOGICAL_OPERATORS = (b"$and", b"$or", b"$nor")
_BOUNDS = {b"$gt": False, b"$gte": False, b"$lt": True, b"$lte": True}
_OTHER_OPERATORS = frozenset(
    {b"$ne", b"$nin", b"$not", b"$exists", b"$type", b"$size", b"$mod", b"$options"}
    | {b"$bitsAllClear", b"$bitsAllSet", b"$bitsAnyClear", b"$bitsAnySet"}
)
# The patterns from which mongod may take index bounds: an anchor, then a literal.
_LITERAL_PREFIX = re.compile(rb"(?:\^|\\A)(?:[^.\[(\\]|\\[^A-PR-Za-z0-9])")


@dataclass(frozen=True)
class Matches:
    field: bytes
    pattern: bytes
    options: bytes


@dataclass(frozen=True)
class EqualsAny:
    field: bytes
    values: tuple[Element, ...]

    @property
    def has_number(self) -> bool:
        return any(value.kind in _NUMBER_KINDS for value in self.values)


@dataclass(frozen=True)
class Bounded:
    """At or past a number or date. The bound itself is included, which at worst adds candidates."""

    field: bytes
    bound: Element
    is_upper: bool


@dataclass(frozen=True)
class AllOf:
    clauses: tuple["Clause", ...]


@dataclass(frozen=True)
class AnyOf:
    clauses: tuple["Clause", ...]


Clause = Matches | EqualsAny | Bounded | AllOf | AnyOf


class _Part(NamedTuple):
    clause: Clause | None = None
    indexed: bool = False  # An index narrows this part for mongod.


def plan_filter(filter_: bytes, fields: Container[bytes], traits: Traits) -> Clause:
    """Raises Forward."""
    planner = _Planner(fields, traits)
    clause, indexed = planner.filter(filter_, depth=0)
    if clause is None:
        raise Forward(Reason.NO_CACHED_CLAUSE, "no regex, equality or range on a cached field narrows the filter")
    if indexed:
        raise Forward(Reason.INDEXED, "mongod has an index for this filter")
    if planner.searches > MAX_SEARCHES:
        raise Forward(Reason.OPERATOR, f"the filter needs more than {MAX_SEARCHES} searches")
    return clause


def check_unindexed(filter_: bytes, traits: Traits) -> None:
    """Raise Forward if mongod could narrow a query by this filter and an index."""
    for condition in elements(filter_):
        try:
            indexed = _Planner((), traits).filter(document_of([condition]), depth=0).indexed
        except Forward as forward:
            indexed = forward.reason is Reason.INDEXED
        if indexed:
            raise Forward(Reason.INDEXED, "mongod has an index for a later $match, which it may move forward")


def _all_of(parts: list[_Part]) -> _Part:
    found = [part.clause for part in parts if part.clause]
    clauses = [one for clause in found for one in (clause.clauses if isinstance(clause, AllOf) else [clause])]
    clause = AllOf(tuple(clauses)) if len(clauses) > 1 else next(iter(clauses), None)
    return _Part(clause, any(part.indexed for part in parts))


def _any_of(parts: list[_Part]) -> _Part:
    clauses = [part.clause for part in parts if part.clause]
    clause = clauses[0] if len(clauses) == 1 else AnyOf(tuple(clauses))
    return _Part(clause if len(clauses) == len(parts) else None, all(part.indexed for part in parts))


def _unknown(name: bytes) -> Forward:
    return Forward(Reason.OPERATOR, f"{name[:40].decode(errors='replace')!r} is not served in this form")


def _has_operators(element: Element) -> bool:
    return element.kind == kinds.DOCUMENT and element.value[5:6] == b"$" and len(element.value) > 6


def _deeper(depth: int) -> int:
    if depth > MAX_DEPTH:
        raise Forward(Reason.OPERATOR, f"the filter nests more than {MAX_DEPTH} deep")
    return depth + 1


class _Planner:
    def __init__(self, fields: Container[bytes], traits: Traits) -> None:
        self._fields = fields
        self._traits = traits
        self.searches = 0

    def filter(self, document: bytes, depth: int, prefix: bytes = b"") -> _Part:
        """Inside ``$elemMatch``, ``prefix`` is the array's path."""
        return _all_of([self._condition(element, _deeper(depth), prefix) for element in elements(document)])

    def _condition(self, element: Element, depth: int, prefix: bytes) -> _Part:
        name = element.name
        if name in _LOGICAL_OPERATORS:
            operands = element.children() if element.kind == kinds.ARRAY else []
            if not operands or any(operand.kind != kinds.DOCUMENT for operand in operands):
                raise _unknown(name)
            parts = [self.filter(operand.value, depth, prefix) for operand in operands]
            return _all_of(parts) if name == b"$and" else _any_of(parts) if name == b"$or" else _Part()
        if name == b"$comment":
            return _Part()
        if name.startswith(b"$"):
            raise _unknown(name)
        if prefix and name[:1].isdigit():  # It would index the element, where in a path it indexes the array.
            return _Part()
        if _has_operators(element):
            return self._operators(prefix + name, element.children(), depth)
        return self._one_of(prefix + name, [element])

    def _operators(self, field: bytes, operators: list[Element], depth: int) -> _Part:
        named = {operator.name: operator for operator in operators}
        parts = []
        for operator in operators:
            if named[operator.name] is not operator:
                raise _unknown(operator.name)
            if operator.name == b"$regex":
                parts.append(self._regex_operator(field, operator, named.get(b"$options")))
            elif operator.name not in _OTHER_OPERATORS:
                parts.append(self._operator(field, operator, depth))
        return _all_of(parts)

    def _operator(self, field: bytes, operator: Element, depth: int) -> _Part:
        name, indexed = operator.name, self._traits.leads_an_index(field)
        if name == b"$eq":
            return self._equality(field, [operator])
        if name == b"$in" and operator.kind == kinds.ARRAY:
            # A long list of _ids is common, and need not be read to know that it is indexed.
            return (
                _Part(None, True) if indexed and field not in self._fields else self._one_of(field, operator.children())
            )
        if name == b"$all" and operator.kind == kinds.ARRAY:
            return _all_of([self._one_of(field, [value]) for value in operator.children()])
        if name in _BOUNDS and operator.kind in _BOUND_KINDS:
            return self._search(Bounded(field, operator, _BOUNDS[name]), indexed)
        if name in _BOUNDS or name == b"$geoWithin":
            return _Part(None, indexed)
        if name == b"$elemMatch" and operator.kind == kinds.DOCUMENT:
            # Whatever one element satisfies together, the array's elements satisfy between them.
            inner = operator.children()
            if _has_operators(operator) and inner[0].name not in _LOGICAL_OPERATORS:
                if any(part.name == name for part in inner):  # A column does not open arrays within arrays.
                    return _Part(None, indexed)
                return self._operators(field, inner, _deeper(depth))
            return self.filter(operator.value, depth, field + b".")
        raise _unknown(name)

    def _regex_operator(self, field: bytes, regex: Element, options: Element | None) -> _Part:
        pattern, flags = regex.value.split(b"\0")[:2] if regex.kind == kinds.REGEX else (regex.string(), b"")
        more_flags = options.string() if options else b""
        if pattern is None or flags is None or more_flags is None:
            raise _unknown(regex.name)
        return self._regex(field, pattern, flags + more_flags)

    def _one_of(self, field: bytes, values: list[Element]) -> _Part:
        """``$in``, or a bare value. In both a regex is a pattern, where under ``$eq`` it is a value."""
        regexes = [value.value.split(b"\0") for value in values if value.kind == kinds.REGEX]
        parts = [self._regex(field, pattern, options) for pattern, options, _ in regexes]
        if len(regexes) < len(values) or not values:
            parts.append(self._equality(field, [value for value in values if value.kind != kinds.REGEX]))
        return _any_of(parts)

    def _regex(self, field: bytes, pattern: bytes, options: bytes) -> _Part:
        has_alternatives = b"|" in pattern and b"\\" not in pattern and b"[" not in pattern
        has_prefix = _LITERAL_PREFIX.match(pattern) and b"i" not in options and not has_alternatives
        if has_prefix and self._traits.in_an_index(field):
            # Forward wherever it stands: index bounds can change mongod's answer, as for /^ab{0,1}/.
            raise Forward(Reason.INDEXED, "mongod has an index for a prefix pattern in this filter")
        return self._search(Matches(field, pattern, options), indexed=False)

    def _equality(self, field: bytes, values: list[Element]) -> _Part:
        indexed = self._traits.leads_an_index(field)
        searchable = _KEY_KINDS if self._traits.collated else _KEY_KINDS | _TEXT_KINDS
        if all(value.kind in searchable for value in values):
            return self._search(EqualsAny(field, tuple(values)), indexed)
        return _Part(None, indexed)

    def _search(self, clause: Matches | EqualsAny | Bounded, indexed: bool) -> _Part:
        cached = clause.field in self._fields
        self.searches += cached
        return _Part(clause if cached else None, indexed)
