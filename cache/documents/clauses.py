"""The clauses of a plan: what a cache can search for, and the ways to combine that."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..rawbson import kinds
from ..rawbson.elements import Element

NUMBER_KINDS = frozenset({kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.DECIMAL})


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
        return any(value.kind in NUMBER_KINDS for value in self.values)


@dataclass(frozen=True)
class Bounded:
    """To one side of a number or date."""

    field: bytes
    bound: Element
    is_upper: bool
    is_strict: bool


@dataclass(frozen=True)
class AllOf:
    clauses: tuple["Clause", ...]
    is_whole: bool = True  # If not, it has lost a clause that only mongod can judge.


@dataclass(frozen=True)
class AnyOf:
    clauses: tuple["Clause", ...]


@dataclass(frozen=True)
class Not:
    clause: "Clause"


Clause = Matches | EqualsAny | Bounded | AllOf | AnyOf | Not


def fields_of(clause: Clause) -> Iterator[bytes]:
    if isinstance(clause, Matches | EqualsAny | Bounded):
        yield clause.field
    else:
        for part in [clause.clause] if isinstance(clause, Not) else clause.clauses:
            yield from fields_of(part)


def is_complete(clause: Clause) -> bool:
    """Whether no part of it has lost a clause."""
    if isinstance(clause, AllOf | AnyOf):
        return (isinstance(clause, AnyOf) or clause.is_whole) and all(map(is_complete, clause.clauses))
    return not isinstance(clause, Not) or is_complete(clause.clause)
