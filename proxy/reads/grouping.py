"""The stages that count documents by their values, and those that split a pipeline into facets."""

import struct
from typing import NamedTuple

from ...cache.queries.groups import Spread
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of
from .pipeline import Pipeline, normalized
from .stages import MAX_SPECIFICATION_BYTES, is_path, stages_in, stages_of

WITHOUT_ID, _BY_COUNT = stages_of({"$project": {"_id": 0}}, {"$sort": {"count": -1}})

_MOST_FACETS = 32
_NO_KEY, _ONE, _SUM_OF_ONES, _COUNT = elements_of({"_id": None, "a": 1, "b": {"$sum": 1}, "c": {"$count": {}}})
_CONSTANTS = frozenset({kinds.NULL, kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.BOOLEAN, kinds.STRING})
_LAYOUTS = {kinds.INT32: struct.Struct("<i"), kinds.INT64: struct.Struct("<q"), kinds.DOUBLE: struct.Struct("<d")}


class Grouping(NamedTuple):
    """With no fields, it counts all documents together."""

    fields: tuple[bytes, ...] = ()
    spread: Spread = Spread.NONE
    array_depth: int = 0  # The parts in the path that is unwound.
    key: Element = _NO_KEY  # As written: a constant, a field, or a document of fields.
    counters: tuple[Element, ...] = ()  # Each one's name, and the 1 that it adds.
    stages: tuple[Element, ...] = ()  # They make mongod give these groups.
    rest: tuple[Element, ...] = ()

    def counted(self, count: int) -> list[Element]:
        return [Element(kind, name, _LAYOUTS[kind].pack(count)) for kind, name, _ in self.counters]


class Facet(NamedTuple):
    name: bytes
    pipeline: Pipeline  # It includes what comes before the $facet.
    grouping: Grouping | None


def grouping_of(pipeline: Pipeline) -> Grouping | None:
    """Of the stages that its rest starts with."""
    stages = pipeline.rest
    unwind, stages = (stages[:1], stages[1:]) if stages and stages[0].name == b"$unwind" else ((), stages)
    group, *rest = (*_as_group(stages[0]), *stages[1:]) if stages else (None,)
    if not group or (group.name, group.kind) != (b"$group", kinds.DOCUMENT) or pipeline.can_fail:
        return None
    parts = group.children() if len(group.value) <= MAX_SPECIFICATION_BYTES else []
    keys, counters = [part for part in parts if part.name == b"_id"], [_counter(p) for p in parts if p.name != b"_id"]
    fields = _fields_in(keys[0]) if len(keys) == 1 else None
    if fields is None or None in counters or any(map(pipeline.changes, fields)):
        return None
    grouping = Grouping(fields, key=keys[0], counters=tuple(filter(None, counters)), stages=(*unwind, group))
    return _unwound(grouping._replace(rest=tuple(rest)), *unwind)


def facets_of(pipeline: Pipeline) -> tuple[Facet, ...]:
    """Of the ``$facet`` that its rest starts with, if that takes all that the filters match."""
    facet = pipeline.rest[0] if pipeline.rest else None
    if not facet or (facet.name, facet.kind) != (b"$facet", kinds.DOCUMENT) or pipeline.has_window or pipeline.can_fail:
        return ()
    branches = facet.children() if len(facet.value) <= 4 * MAX_SPECIFICATION_BYTES else []
    facets = []
    for branch in branches[:_MOST_FACETS]:
        if stages := stages_in(branch):
            inner = normalized(stages, pipeline)
            facets.append(Facet(branch.name, inner, grouping_of(inner)))
    return tuple(facets) if len(facets) == len(branches) else ()


def _as_group(stage: Element) -> tuple[Element, ...]:
    """As mongod itself spells it out."""
    text = stage.string() or b""
    if stage.name == b"$count" and is_path(text) and b"." not in text and text != b"_id":
        return _group(_NO_KEY, text), WITHOUT_ID
    if stage.name == b"$sortByCount" and text.startswith(b"$"):
        return _group(stage._replace(name=b"_id"), b"count"), _BY_COUNT
    return (stage,)


def _group(key: Element, counter: bytes) -> Element:
    return Element(kinds.DOCUMENT, b"$group", document_of([key, _SUM_OF_ONES._replace(name=counter)]))


def _counter(part: Element) -> Element | None:
    if not is_path(part.name):
        return None
    if (part.kind, part.value) == (_COUNT.kind, _COUNT.value):
        return _ONE._replace(name=part.name)
    inner = part.children() if part.kind == kinds.DOCUMENT else []
    return inner[0]._replace(name=part.name) if [(i.name, i.number()) for i in inner] == [(b"$sum", 1)] else None


def _fields_in(key: Element) -> tuple[bytes, ...] | None:
    parts = key.children() if key.kind == kinds.DOCUMENT and not key.has_operators() else [key]
    paths = [part.string() or b"" for part in parts]
    if paths and all(path[:1] == b"$" and is_path(path[1:]) for path in paths):
        return tuple(path[1:] for path in paths)
    return () if key.kind in _CONSTANTS and paths[0][:1] != b"$" else None


def _unwound(grouping: Grouping, unwind: Element | None = None) -> Grouping | None:
    if not unwind:
        return grouping
    options = {part.name: part for part in unwind.children()}
    path = (options.pop(b"path", unwind).string() or b"")[1:]
    preserves = options.pop(b"preserveNullAndEmptyArrays", None)
    keeps_all = bool(preserves and any(preserves.value))
    if options or len(grouping.fields) != 1 or (keeps_all and grouping.key.kind == kinds.DOCUMENT):
        return None
    if grouping.fields[0] == path:
        return grouping._replace(spread=Spread.UNWIND_ALL if keeps_all else Spread.UNWIND)
    if grouping.fields[0].startswith(path + b".") and not keeps_all:
        return grouping._replace(spread=Spread.UNWIND_PARENT, array_depth=path.count(b".") + 1)
    return None
