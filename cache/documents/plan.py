"""A filter to a plan: clauses that the cache can search and that every matching document satisfies.

What the cache cannot search counts as true, and is written None here. A plan that has lost a clause so is not
*whole*: its rows are candidates that mongod must check. An operator that is not listed forwards the query, since
it may not survive the rewrite.
"""

import contextlib
import math
import re
from collections.abc import Container
from typing import NamedTuple

from ..forward import Forward, Reason
from ..rawbson import kinds
from ..rawbson.elements import Element, document_of, elements
from .clauses import NUMBER_KINDS, AllOf, AnyOf, Bounded, Clause, EqualsAny, Matches, Not, fields_of, is_complete
from .collection import CollectionInfo

MAX_DEPTH = 20
MAX_SEARCHES = 64  # Each is a scan.

_TEXT_KINDS = frozenset({kinds.STRING, kinds.SYMBOL})
_KEY_KINDS = NUMBER_KINDS | {kinds.OBJECT_ID, kinds.DATE, kinds.BOOLEAN, kinds.BINARY}

_BOUND_KINDS = frozenset({kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.DATE})

_LOGICAL_OPERATORS = (b"$and", b"$or", b"$nor")
_BOUNDS = {b"$gt": (False, True), b"$gte": (False, False), b"$lt": (True, True), b"$lte": (True, False)}
_NEGATIONS = (b"$ne", b"$nin", b"$not")
_OTHER_OPERATORS = frozenset(
    {b"$exists", b"$type", b"$size", b"$mod"} | {b"$bitsAllClear", b"$bitsAllSet", b"$bitsAnyClear", b"$bitsAnySet"}
)
# The patterns from which mongod may take index bounds: an anchor, then a literal.
_LITERAL_PREFIX = re.compile(rb"(?:\^|\\A)(?:[^.\[(\\]|\\[^A-PR-Za-z0-9])")


class Plan(NamedTuple):
    clause: Clause
    indexed: bool  # An index narrows the filter for mongod.
    by_index: Clause | None = None  # Then this selects no more than the index does, if the cache can tell.

    @property
    def is_whole(self) -> bool:
        return is_complete(self.clause)


class _Part(NamedTuple):
    clause: Clause | None = None
    indexed: bool = False


def plan_filter(filter_: bytes, fields: Container[bytes], info: CollectionInfo) -> Plan:
    """Raises Forward."""
    planner = _Planner(fields, info)
    clause, indexed = planner.filter(filter_, depth=0)
    if clause is None:
        raise Forward(Reason.NO_CACHED_CLAUSE, "no regex, equality or range on a cached field narrows the filter")
    if planner.searches > MAX_SEARCHES and not indexed:
        raise Forward(Reason.OPERATOR, f"the filter needs more than {MAX_SEARCHES} searches")
    if not indexed or planner.searches > MAX_SEARCHES or planner.lost_an_indexed_clause:
        return Plan(clause, indexed)
    parts = clause.clauses if isinstance(clause, AllOf) else (clause,)
    by_index = tuple(part for part in parts if any(map(info.in_an_index, fields_of(part))))
    return Plan(clause, indexed, AllOf(by_index) if 0 < len(by_index) < len(parts) else None)


def check_unindexed(filter_: bytes, info: CollectionInfo) -> None:
    """Raise Forward if mongod could narrow a query by this filter and an index."""
    for condition in elements(filter_):
        try:
            indexed = _Planner((), info).filter(document_of([condition]), depth=0).indexed
        except Forward as forward:
            indexed = forward.reason is Reason.INDEXED
        if indexed:
            raise Forward(Reason.INDEXED, "mongod has an index for a later $match, which it may move forward")


def _all_of(parts: list[_Part], is_whole: bool = True) -> _Part:
    if len(parts) == 1 and is_whole:
        return parts[0]
    clauses: list[Clause] = []
    for clause, _ in parts:
        if isinstance(clause, AllOf):
            clauses += clause.clauses
            is_whole &= clause.is_whole
        elif clause:
            clauses.append(clause)
        else:
            is_whole = False
    alone = len(clauses) == 1 and is_whole
    clause = clauses[0] if alone else AllOf(tuple(clauses), is_whole) if clauses else None
    return _Part(clause, any(part.indexed for part in parts))


def _none_of(parts: list[_Part]) -> _Part:
    """Only rows that surely match a clause can be ruled out by it."""
    useful = [clause if not isinstance(clause, AllOf) or clause.is_whole else None for clause, _ in parts]
    return _all_of([_Part(clause and Not(clause)) for clause in useful])


def _any_of(parts: list[_Part]) -> _Part:
    if len(parts) == 1:
        return parts[0]
    clauses = [part.clause for part in parts if part.clause]
    clause = clauses[0] if len(clauses) == 1 else AnyOf(tuple(clauses))
    return _Part(clause if len(clauses) == len(parts) else None, all(part.indexed for part in parts))


def _affirmed(clause: Clause) -> Clause | None:
    """With every negation taken as true."""
    if isinstance(clause, AllOf | AnyOf):
        parts = [_Part(_affirmed(one)) for one in clause.clauses]
        return (_all_of(parts) if isinstance(clause, AllOf) else _any_of(parts)).clause
    return None if isinstance(clause, Not) else clause


def _unknown(name: bytes) -> Forward:
    return Forward(Reason.OPERATOR, f"{name[:40].decode(errors='replace')!r} is not served in this form")


def _deeper(depth: int) -> int:
    if depth > MAX_DEPTH:
        raise Forward(Reason.OPERATOR, f"the filter nests more than {MAX_DEPTH} deep")
    return depth + 1


class _Planner:
    def __init__(self, fields: Container[bytes], info: CollectionInfo) -> None:
        self._fields = fields
        self._info = info
        self.searches = 0
        self.lost_an_indexed_clause = False

    def filter(self, document: bytes, depth: int, prefix: bytes = b"") -> _Part:
        """Inside ``$elemMatch``, ``prefix`` is the array's path."""
        conditions = [element for element in elements(document) if element.name != b"$comment"]
        return _all_of([self._condition(element, _deeper(depth), prefix) for element in conditions])

    def _condition(self, element: Element, depth: int, prefix: bytes) -> _Part:
        name = element.name
        if name in _LOGICAL_OPERATORS:
            operands = element.children() if element.kind == kinds.ARRAY else []
            if not operands or any(operand.kind != kinds.DOCUMENT for operand in operands):
                raise _unknown(name)
            parts = [self.filter(operand.value, depth, prefix) for operand in operands]
            part = _all_of(parts) if name == b"$and" else _any_of(parts) if name == b"$or" else _none_of(parts)
            self.lost_an_indexed_clause |= name != b"$and" and any(part.indexed for part in parts)
            return part
        if name.startswith(b"$"):
            raise _unknown(name)
        if prefix and name[:1].isdigit():  # It would index the element, where in a path it indexes the array.
            return _Part()
        field = prefix + name
        part = (
            self._operators(field, element.children(), depth)
            if element.has_operators()
            else self._one_of(field, [element])
        )
        if self._info.in_an_index(field) and not (part.clause and is_complete(part.clause)):
            self.lost_an_indexed_clause = True
        return part

    def _operators(self, field: bytes, operators: list[Element], depth: int) -> _Part:
        named = {operator.name: operator for operator in operators}
        parts = []
        for operator in operators:
            if named[operator.name] is not operator:
                raise _unknown(operator.name)
            if operator.name == b"$regex":
                parts.append(self._regex_operator(field, operator, named.get(b"$options")))
            elif operator.name in _NEGATIONS:
                parts.append(self._negation(field, operator, depth))
            elif operator.name != b"$options":
                parts.append(_Part() if operator.name in _OTHER_OPERATORS else self._operator(field, operator, depth))
        return _all_of(parts)

    def _negation(self, field: bytes, operator: Element, depth: int) -> _Part:
        if field not in self._fields or self.searches >= MAX_SEARCHES // 2:
            return _Part()
        searches = self.searches
        with contextlib.suppress(Forward):
            if operator.name == b"$ne":
                part = self._equality(field, [operator])
            elif operator.name == b"$nin":
                part = self._one_of(field, operator.children())
            elif operator.has_operators():
                part = self._operators(field, operator.children(), _deeper(depth))
            else:
                part = self._one_of(field, [operator])
            if self.searches <= MAX_SEARCHES // 2:
                return _none_of([part])
        self.searches = searches  # It is left to mongod, and must not stop the rest from being served.
        return _Part()

    def _operator(self, field: bytes, operator: Element, depth: int) -> _Part:
        name, indexed = operator.name, self._info.leads_an_index(field)
        if name == b"$eq":
            return self._equality(field, [operator])
        if name == b"$in" and operator.kind == kinds.ARRAY:
            # A long list of _ids is common, and need not be read to know that it is indexed.
            return (
                _Part(None, True) if indexed and field not in self._fields else self._one_of(field, operator.children())
            )
        if name == b"$all" and operator.kind == kinds.ARRAY:
            return _all_of([self._one_of(field, [value]) for value in operator.children()])
        if name in _BOUNDS and operator.kind in _BOUND_KINDS and not math.isnan(operator.number() or 0):
            return self._search(Bounded(field, operator, *_BOUNDS[name]), indexed)
        if name in _BOUNDS or name == b"$geoWithin":
            return _Part(None, indexed)
        if name == b"$elemMatch" and operator.kind == kinds.DOCUMENT:
            # Whatever one element satisfies together, the array's elements satisfy between them. That does not
            # hold for a negation, which one element may satisfy while another fails it.
            inner = operator.children()
            if not operator.has_operators() or inner[0].name in _LOGICAL_OPERATORS:
                part = self.filter(operator.value, depth, field + b".")
            elif any(one.name == name for one in inner):  # A column does not open arrays within arrays.
                part = _Part(None, indexed)
            else:
                part = self._operators(field, inner, _deeper(depth))
            return _all_of([_Part(part.clause and _affirmed(part.clause), part.indexed)], is_whole=False)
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
        if has_prefix and self._info.in_an_index(field):
            # Forward wherever it stands: index bounds can change mongod's answer, as for /^ab{0,1}/.
            raise Forward(Reason.INDEXED, "mongod has an index for a prefix pattern in this filter")
        return self._search(Matches(field, pattern, options), indexed=False)

    def _equality(self, field: bytes, values: list[Element]) -> _Part:
        indexed = self._info.leads_an_index(field)
        searchable = _KEY_KINDS if self._info.collated else _KEY_KINDS | _TEXT_KINDS
        if all(value.kind in searchable for value in values):
            return self._search(EqualsAny(field, tuple(values)), indexed)
        return _Part(None, indexed)

    def _search(self, clause: Matches | EqualsAny | Bounded, indexed: bool) -> _Part:
        cached = clause.field in self._fields
        self.searches += cached
        return _Part(clause if cached else None, indexed)
