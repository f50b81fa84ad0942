"""The clauses of a filter: what a cache can search for, and the ways to combine that."""

from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ...kernels.regex.charset import Ranges
from ...kernels.regex.folding import Case
from ..rawbson.elements import Element


@dataclass(slots=True)
class Matches:
    field: bytes
    pattern: bytes
    options: bytes = b""
    case: Case = Case.KEPT
    blank: frozenset[int] = frozenset()  # The kinds of row that count as the empty string.


@dataclass(slots=True)
class MayExhaust:
    """The value is so long that PCRE could give up on the pattern."""

    field: bytes
    pattern: bytes
    options: bytes


@dataclass(slots=True)
class HasChars:
    field: bytes
    chars: Ranges


@dataclass(slots=True)
class EqualsAny:
    field: bytes
    values: tuple[Element, ...]


class Bound(NamedTuple):
    value: Element
    is_upper: bool
    is_strict: bool


@dataclass(slots=True)
class InRange:
    """The bounds' values are of one rank. Different elements of an array may satisfy them."""

    field: bytes
    bounds: tuple[Bound, ...]


@dataclass(slots=True)
class HasKind:
    """It is judged by the kind of the row's form alone."""

    field: bytes
    sure: frozenset[int]
    maybe: frozenset[int] = frozenset()


@dataclass(slots=True)
class HasSize:
    field: bytes
    least: int
    most: int
    maybe: frozenset[int]  # The kinds of row that could match some other way.


@dataclass(slots=True)
class Unknown:
    """Only mongod can judge it. It names a field if an index of that might serve it."""

    field: bytes = b""


@dataclass(slots=True)
class AllOf:
    clauses: tuple["Clause", ...]


@dataclass(slots=True)
class AnyOf:
    clauses: tuple["Clause", ...]


@dataclass(slots=True)
class Not:
    clause: "Clause"


@dataclass(slots=True)
class Doubted:
    """No other row matches, and only mongod can say which of these do."""

    clause: "Clause"


@dataclass(slots=True)
class Computed:
    """It stands for a test that was written otherwise, such as in ``$expr``. An index serves only ``indexable``."""

    clause: "Clause"
    indexable: "Clause | None" = None


Leaf = Matches | MayExhaust | HasChars | EqualsAny | InRange | HasKind | HasSize | Unknown
Clause = Leaf | AllOf | AnyOf | Not | Doubted | Computed

EVERYTHING, NOTHING = AllOf(()), AnyOf(())


def all_of(clauses: Iterable[Clause]) -> Clause:
    parts = [part for one in clauses for part in (one.clauses if isinstance(one, AllOf) else (one,))]
    return parts[0] if len(parts) == 1 else AllOf(tuple(parts))


def any_of(clauses: Iterable[Clause]) -> Clause:
    parts = [part for one in clauses for part in (one.clauses if isinstance(one, AnyOf) else (one,))]
    return parts[0] if len(parts) == 1 else AnyOf(tuple(parts))


def conjuncts(clause: Clause) -> tuple[Clause, ...]:
    return clause.clauses if isinstance(clause, AllOf) else (clause,)


def leaves(clause: Clause) -> Iterator[Leaf]:
    if isinstance(clause, AllOf | AnyOf):
        for part in clause.clauses:
            yield from leaves(part)
    elif isinstance(clause, Not | Doubted | Computed):
        yield from leaves(clause.clause)
    else:
        yield clause


def rules_out(clause: Clause, fields: Container[bytes]) -> bool:
    """Whether the values of these fields could show that a document does not match."""
    return _decides(clause, fields, False)


def _decides(clause: Clause, fields: Container[bytes], outcome: bool) -> bool:
    if isinstance(clause, AllOf | AnyOf):
        needs = all if isinstance(clause, AllOf) == outcome else any
        return needs(_decides(part, fields, outcome) for part in clause.clauses)
    if isinstance(clause, Not | Computed):
        return _decides(clause.clause, fields, outcome != isinstance(clause, Not))
    if isinstance(clause, Doubted):
        return not outcome and _decides(clause.clause, fields, outcome)
    return not isinstance(clause, Unknown) and clause.field in fields
