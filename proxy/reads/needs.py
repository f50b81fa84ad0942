"""The fields that a cache should hold to serve a read."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ...cache.documents.paths import Path
from ...cache.documents.rows import ID
from ...cache.forward import Forward
from ...cache.queries.clauses import (
    EVERYTHING,
    AllOf,
    AnyOf,
    Clause,
    Computed,
    Doubted,
    HasKind,
    Matches,
    Not,
    Unknown,
    conjuncts,
    leaves,
)
from ...cache.queries.filters import parse_filter
from ...cache.rawbson.kinds import MalformedBson
from ..mirror.definitions import Namespace
from .request import Request


class Needs(NamedTuple):
    """They are empty if no cache would help."""

    least: frozenset[str] = frozenset()  # Without these it is forwarded.
    fields: frozenset[str] = frozenset()  # With all these, mongod reads only the documents of the reply.
    searched: frozenset[str] = frozenset()  # Those that a pattern reads.
    collection: str | None = None  # Theirs, for a $graphLookup. Its graph is then among the fields.

    def target(self, namespace: Namespace) -> Namespace:
        """Given that of the read."""
        return namespace._replace(collection=self.collection or namespace.collection)


def needs_of(request: Request) -> Needs:
    try:
        clause = parse_filter(request.filter).clause
        if any(getattr(part, "field", None) == ID and not isinstance(part, Matches) for part in conjuncts(clause)):
            return Needs()
        facets = [parse_filter(one).clause for facet in request.facets for one in facet.pipeline.filters]
        ordered = _grouped(request) | (_sorted_by(request) if clause == EVERYTHING else set())
        if not (least := _names({*_narrowing(clause), *ordered})):
            return Needs()
    except (Forward, MalformedBson, ValueError):
        return Needs()
    searched = {leaf.field for leaf in leaves(clause) if isinstance(leaf, Matches)}
    return Needs(least, least | cacheable(fields_read(request, clause, *facets) - {ID}), cacheable(searched))


def fields_read(request: Request, *clauses: Clause) -> set[bytes]:
    """Those that it filters, sorts or groups by."""
    filtered = {leaf.field for clause in clauses for leaf in leaves(clause) if not isinstance(leaf, Unknown)}
    return filtered | _sorted_by(request) | _grouped(request)


def _grouped(request: Request) -> set[bytes]:
    groupings = [request.grouping, *(facet.grouping for facet in request.facets)]
    return {field for grouping in groupings if grouping for field in grouping.fields}


def _sorted_by(request: Request) -> set[bytes]:
    pipelines = [request.pipeline, *(facet.pipeline for facet in request.facets)]
    return {key.field for pipeline in pipelines for key in pipeline.sort} - {ID}


def _names(fields: Iterable[bytes]) -> frozenset[str]:
    """Raises ValueError if one cannot be cached."""
    return frozenset(name for field in fields if Path.parse(name := field.decode()))


def cacheable(fields: Iterable[bytes]) -> frozenset[str]:
    names = frozenset[str]()
    for field in fields:
        try:
            names |= _names([field])
        except ValueError:
            continue
    return names


def _narrowing(clause: Clause) -> Iterator[bytes]:
    """Every branch of a choice, but of a conjunction only its regexes, if it has any."""
    if isinstance(clause, AllOf | AnyOf):
        regexes = [part for part in clause.clauses if isinstance(part, Matches)] if isinstance(clause, AllOf) else []
        for part in regexes or clause.clauses:
            yield from _narrowing(part)
    elif isinstance(clause, Doubted | Computed):
        yield from _narrowing(clause.clause)
    elif not isinstance(clause, Not | HasKind | Unknown):  # These seldom narrow.
        yield clause.field
