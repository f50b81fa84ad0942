"""The stages of a pipeline, each as the one element that it holds, such as ``$limit: 20``."""

from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

from bson.raw_bson import RawBSONDocument

from ...cache.queries.ordering import SortKey
from ...cache.queries.terms import is_infallible
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements_of

MAX_SPECIFICATION_BYTES = 8192  # Of a sort, a projection or a later stage, which is read on the event loop.
DBREF_NAMES = (b"$ref", b"$id", b"$db")

_MOST_SORT_KEYS = 31  # mongod takes one more, which may be needed for ties.
_MOST_PARTS = 100


class Shaping(NamedTuple):
    """A stage that changes each document by itself."""

    stage: Element
    names: frozenset[
        bytes
    ]  # The top-level fields that it changes, or with ``keeps_names`` the only ones that it keeps.
    keeps_names: bool = False
    can_fail: bool = False
    converts: tuple[bytes, ...] = ()  # The fields that it turns into strings. It fails if one has no such form.

    def sources_of(self, names: Container[bytes]) -> frozenset[bytes]:
        """The top-level fields that it copies to these."""
        copies = (part.string() or b"" for part in self.stage.children() if _top(part.name) in names)
        return _tops(text[1:] for text in copies if text[:1] == b"$")

    def changes(self, path: bytes) -> bool:
        return (_top(path) in self.names) != self.keeps_names


def stages_in(pipeline: Element) -> tuple[Element, ...] | None:
    """None unless it is an array of stages."""
    parts = [stage.children() if stage.kind == kinds.DOCUMENT else [] for stage in pipeline.children()]
    is_usual = pipeline.kind == kinds.ARRAY and all(len(part) == 1 for part in parts)
    return tuple(part[0] for part in parts) if is_usual else None


def stages_of(*stages: Mapping[str, Any]) -> list[Element]:
    return [elements_of(stage)[0] for stage in stages]


def pipeline_of(stages: Iterable[Element], name: bytes = b"pipeline") -> Element:
    return Element(kinds.ARRAY, name, array_of(Element(kinds.DOCUMENT, b"", document_of([stage])) for stage in stages))


def match_of(filter_: bytes) -> Element:
    return Element(kinds.DOCUMENT, b"$match", filter_)


def literal(array: bytes) -> RawBSONDocument:
    return RawBSONDocument(document_of([Element(kinds.ARRAY, b"$literal", array)]))


def whole_number(option: Element | None, default: int = 0, most: int = 2**31 - 1) -> int:
    """Negative unless it is one that mongod surely takes as it stands."""
    number = option.number() if option else default
    return int(number) if number is not None and 0 <= number <= most and number == int(number) else -1


def is_path(path: bytes) -> bool:
    """Whether mongod surely takes it for a field, in a sort and in an expression."""
    first, *others = parts = path.split(b".")
    if not all(parts) or len(parts) > _MOST_PARTS or b"\0" in path or path.decode(errors="ignore").encode() != path:
        return False
    return first[:1] != b"$" and all(part[:1] != b"$" or part in DBREF_NAMES for part in others)


def sort_keys(sort: Element) -> tuple[SortKey, ...] | None:
    """None unless it is a plain sort by fields."""
    if sort.kind != kinds.DOCUMENT or len(sort.value) > MAX_SPECIFICATION_BYTES:
        return None
    keys = sort.children()
    if len(keys) > _MOST_SORT_KEYS or len({key.name for key in keys}) < len(keys):
        return None
    if not all(key.number() in (1, -1) and is_path(key.name) for key in keys):
        return None
    return tuple(SortKey(key.name, int(key.number() or 0)) for key in keys)


def flag_of(part: Element) -> bool | None:
    """Whether a projection includes a field. None if it computes it."""
    number = any(part.value) if part.kind == kinds.BOOLEAN else part.number()
    return None if number is None else bool(number)


def shaping_of(stage: Element) -> Shaping | None:
    """Each document gives one, except under ``$unwind``."""
    if len(stage.value) > MAX_SPECIFICATION_BYTES:
        return None
    parts = stage.children()
    named = {part.name: part.string() or b"" for part in parts}
    match stage.name:
        case b"$addFields" | b"$set":
            return _computing(Shaping(stage, _tops(named)), parts)
        case b"$unset":
            return Shaping(stage, _tops(named.values() or [stage.string() or b""]))
        case b"$lookup":
            return Shaping(stage, _tops([named.get(b"as", b"")]), can_fail=b"pipeline" in named)
        case b"$unwind":
            path = stage.string() or named.get(b"path", b"")
            return Shaping(stage, _tops([path[1:], named.get(b"includeArrayIndex", b"")]))
        case b"$project" if not any(part.kind == kinds.DECIMAL for part in parts):
            return _projection(stage, parts)
    return None


def _projection(stage: Element, parts: list[Element]) -> Shaping | None:
    flags = {part.name: flag_of(part) for part in parts}
    if all(flag is False or (name == b"_id" and flag and len(flags) > 1) for name, flag in flags.items()):
        return Shaping(stage, _tops(name for name, flag in flags.items() if not flag))
    kept = {name for name, flag in flags.items() if flag and b"." not in name}
    if kept <= {b"_id"} and any(part.kind == kinds.DOCUMENT and not part.has_operators() for part in parts):
        return None  # What is nested may exclude or include.
    kept |= {b"_id"} - _tops(flags)
    return _computing(Shaping(stage, frozenset(kept), keeps_names=True), parts)


def _computing(shaping: Shaping, parts: list[Element]) -> Shaping:
    converted = [_converted_by(part) for part in parts if not is_infallible(part)]
    return shaping._replace(can_fail=None in converted, converts=tuple(filter(None, converted)))


def _converted_by(expression: Element) -> bytes | None:
    calls = expression.children() if expression.kind == kinds.DOCUMENT else []
    path = (calls[0].string() or b"") if len(calls) == 1 and calls[0].name == b"$toString" else b""
    return path[1:] if path[:1] == b"$" and is_path(path[1:]) else None


def _top(path: bytes) -> bytes:
    return path.partition(b".")[0]


def _tops(paths: Iterable[bytes]) -> frozenset[bytes]:
    return frozenset(map(_top, paths))
