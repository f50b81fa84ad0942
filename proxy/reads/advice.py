"""The shapes of slow forwarded reads, and the cache that would serve each. No query value is kept."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...cache.documents.paths import Path
from ...cache.documents.rows import ID
from ...cache.forward import Forward, Reason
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
)
from ...cache.queries.filters import parse_filter
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, elements
from ..mirror.definitions import Namespace
from ..wire.errors import CommandError
from ..wire.messages import Message
from .request import Request, parse

SLOW_SECONDS = 0.05
_MAX_SHAPES = 200  # Then the one that has cost least makes way.
_MAX_COMMAND_BYTES = 16 * 1024
_MAX_SHAPE_CHARS = 1000
_CURABLE = (Reason.NO_CACHE, Reason.NO_CACHED_CLAUSE)


@dataclass
class SlowShape:
    namespace: Namespace
    command: str
    filter: str
    reason: Reason
    fields: list[str]  # Caching these would serve it.
    count: int = 0
    seconds: float = 0


class Adviser:
    def __init__(self) -> None:
        self.shapes: dict[tuple[Namespace, str, str, Reason], SlowShape] = {}

    def note(self, request: Message, reason: Reason, seconds: float) -> None:
        if seconds < SLOW_SECONDS or len(request.frame) > _MAX_COMMAND_BYTES:
            return
        try:
            name, collection = request.command()
            namespace = Namespace((request.database() or b"").decode(), (collection or b"").decode()).checked()
            read = parse(request.body)
            key = (namespace, name.decode(), json.dumps(_filter_shape(read.filter))[:_MAX_SHAPE_CHARS], reason)
        except (Forward, CommandError, ValueError, RecursionError):
            return
        if key not in self.shapes:
            if len(self.shapes) >= _MAX_SHAPES:
                del self.shapes[min(self.shapes, key=lambda known: self.shapes[known].seconds)]
            self.shapes[key] = SlowShape(*key, _fields_to_cache(read) if reason in _CURABLE else [])
        self.shapes[key].count += 1
        self.shapes[key].seconds += seconds


def _filter_shape(filter_: bytes) -> dict[str, Any]:
    return {element.name.decode(errors="replace"): _value_shape(element) for element in elements(filter_)}


def _value_shape(element: Element) -> Any:
    """A document that is compared whole is a value, and so are its names."""
    if element.name in (b"$and", b"$or", b"$nor"):
        return [_filter_shape(operand.value) for operand in element.children() if operand.kind == kinds.DOCUMENT]
    is_field = not element.name.startswith(b"$")
    children = element.children() if is_field and element.kind == kinds.DOCUMENT else []
    has_operators = children and all(child.name.startswith(b"$") for child in children)
    if has_operators or (element.name in (b"$elemMatch", b"$not") and element.kind == kinds.DOCUMENT):
        return _filter_shape(element.value)
    return {"$regex": "?"} if is_field and element.kind == kinds.REGEX else "?"


def _fields_to_cache(request: Request) -> list[str]:
    try:
        clause = parse_filter(request.filter).clause
    except (Forward, kinds.MalformedBson):
        return []
    if any(getattr(part, "field", None) == ID and not isinstance(part, Matches) for part in conjuncts(clause)):
        return []
    groupings = [request.grouping, *(facet.grouping for facet in request.facets)]
    grouped = [field for grouping in groupings if grouping for field in grouping.fields]
    sorted_by = [key.field for key in request.pipeline.sort if key.field != ID] if clause == EVERYTHING else []
    try:
        return sorted(
            {field.decode() for field in (*_needed(clause), *grouped, *sorted_by) if Path.parse(field.decode())}
        )
    except ValueError:
        return []


def _needed(clause: Clause) -> Iterator[bytes]:
    """Every branch of a choice, but of a conjunction only its regexes, if it has any: an index serves the rest."""
    if isinstance(clause, AllOf | AnyOf):
        regexes = [part for part in clause.clauses if isinstance(part, Matches)] if isinstance(clause, AllOf) else []
        for part in regexes or clause.clauses:
            yield from _needed(part)
    elif isinstance(clause, Doubted | Computed):
        yield from _needed(clause.clause)
    elif not isinstance(clause, Not | HasKind | Unknown):  # These seldom narrow.
        yield clause.field
