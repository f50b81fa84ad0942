"""What the stages after a ``$graphLookup`` read, of its inputs and of what it finds. In doubt, they read everything."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of
from ..reads.stages import flag_of

_MOST_DEPTH = 50
_COMPUTING = (b"$group", b"$sortByCount", b"$replaceWith", b"$replaceRoot", b"$count")  # They pass on nothing else.


class Later(NamedTuple):
    stages: tuple[Element, ...]  # If they take only the result's size, they take the result to be that number.
    inputs: frozenset[bytes] | None  # Top-level fields. None for all, as with the next.
    found: frozenset[bytes] | None  # Paths in the documents that are found.
    only_counts: bool
    shows_order: bool  # A projection keeps the result or paths in it, and with them their order among other fields.
    is_sized: bool  # Some expression takes the size of the result.

    @classmethod
    def of(cls, stages: Sequence[Element], name: bytes) -> Self:
        """``name`` is the field that holds the result."""
        reader, counting = _Reader(name), list(stages)
        for at, stage in enumerate(stages):
            counting[at] = reader.stage(stage)
            if reader.has_ended:
                break
        else:
            reader.read(b"")
        only_counts = reader.found == set() and not reader.needs_array
        inputs, found = (None if one is None else frozenset(one) for one in (reader.inputs, reader.found))
        return cls(
            tuple(counting if only_counts else stages),
            inputs,
            found,
            only_counts,
            reader.shows_order,
            reader.is_sized,
        )


def reads_result(stage: Element, name: bytes) -> bool:
    reader = _Reader(name)
    return reader.stage(stage) != stage or reader.found != set() or reader.needs_array


class _Reader:
    """Each method that is given a part of a stage returns it with the result in place of its ``$size``."""

    def __init__(self, name: bytes) -> None:
        self.inputs: set[bytes] | None = {b"_id", name}
        self.found: set[bytes] | None = set()
        self.needs_array = self.is_sized = self.shows_order = self.has_ended = False
        self._name, self._is_there = name, True  # Until a stage removes or replaces the result.
        (self._result,) = elements_of({"": f"${name.decode()}"})

    def read(self, path: bytes) -> None:
        """The empty path is the whole document."""
        top, _, rest = path.partition(b".")
        self.inputs = None if self.inputs is None or not path or top.startswith(b"$") else self.inputs | {top}
        if self._is_there and top in (self._name, b""):
            is_whole = not rest or any(part.isdigit() or part.startswith(b"$") for part in rest.split(b"."))
            self.found = None if self.found is None or is_whole else self.found | {rest}

    def stage(self, stage: Element) -> Element:
        parts = stage.children()
        if stage.name in _COMPUTING:
            stage, self.has_ended = self._expression(stage), True
        elif stage.name == b"$match":
            stage = self._filter(stage, 0)
        elif stage.name in (b"$project", b"$addFields", b"$set") and stage.kind == kinds.DOCUMENT:
            stage = self._shaping(stage)
        elif stage.name == b"$unset":
            self._is_there &= self._name not in [part.string() for part in parts or [stage]]
        elif stage.name == b"$unwind":
            self._unwind({part.name: part for part in parts} or {b"path": stage})
        elif stage.name == b"$sort":
            for part in parts:
                self.read(part.name)
        elif stage.name not in (b"$limit", b"$skip"):
            self.read(b"")
            self.has_ended = True
        return stage

    def _unwind(self, options: dict[bytes, Element]) -> None:
        path = (options[b"path"].string() or b"")[1:] if b"path" in options else b""
        if path == self._name:
            self.needs_array = True
        else:
            self.read(path)
        if b"includeArrayIndex" in options:
            self.read(options[b"includeArrayIndex"].string() or b"")

    def _shaping(self, stage: Element) -> Element:
        flags: dict[bytes, bool | None] = {}  # By path. None if it is computed.

        def walk(holder: Element, prefix: bytes) -> Element:
            parts = []
            for part in holder.children():
                path, is_nested = prefix + part.name, part.kind == kinds.DOCUMENT and not part.has_operators()
                if is_nested and part.children() and path.count(b".") < _MOST_DEPTH:
                    parts.append(walk(part, path + b"."))
                else:
                    flags[path] = flag_of(part) if stage.name == b"$project" else None
                    parts.append(self._expression(part))
                    if part.kind == kinds.DECIMAL:  # It is a flag too.
                        self.read(b"")
            return holder._replace(value=document_of(parts))

        stage = walk(stage, b"")
        for path, flag in flags.items():
            if flag or (flag is None and b"." in path):  # What it sets within a field depends on that field's shape.
                self.read(path)
                self.shows_order |= path.partition(b".")[0] == self._name
        if stage.name == b"$project" and any(
            flag is not False for path, flag in flags.items() if path != b"_id" or len(flags) == 1
        ):
            self.has_ended = True
            if b"_id" not in flags:
                self.read(b"_id")
        elif self._name in flags and not flags[self._name]:
            self._is_there = False
        return stage

    def _filter(self, filter_: Element, depth: int) -> Element:
        if filter_.kind != kinds.DOCUMENT or depth > _MOST_DEPTH:
            self.read(b"")
            return filter_
        parts = []
        for part in filter_.children():
            if part.name in (b"$and", b"$or", b"$nor") and part.kind == kinds.ARRAY:
                part = part._replace(value=document_of([self._filter(one, depth + 1) for one in part.children()]))
            elif part.name == b"$expr":
                part = self._expression(part)
            elif part.name != b"$comment":
                self.read(b"" if part.name.startswith(b"$") else part.name)
            parts.append(part)
        return filter_._replace(value=document_of(parts))

    def _expression(self, value: Element, bound: frozenset[bytes] = frozenset(), depth: int = 0) -> Element:
        """The ``bound`` variables stand for a document that was found."""
        if (text := value.string()) is not None:
            self._reference(text, bound)
        if value.kind not in (kinds.DOCUMENT, kinds.ARRAY):
            return value
        parts = value.children()
        names = [part.name for part in parts]
        if depth > _MOST_DEPTH or {b"$getField", b"CURRENT"} & set(names) or b"\0\0\0CURRENT\0" in value.value:
            self.read(b"")
            return value
        if value.kind == kinds.DOCUMENT and names in ([b"$literal"], [b"$const"]):
            return value
        if names == [b"$size"] and self._is_result(parts[0], may_be_listed=True):
            self.is_sized = True
            return self._result._replace(name=value.name)
        if value.name == b"sortBy":
            for name in names:
                self.read(name)
        options = dict(zip(names, parts, strict=True))
        if value.name == b"$map" and b"input" in options and self._is_result(options[b"input"], may_be_listed=False):
            self.needs_array = True
            bound |= {(options[b"as"].string() or b"") if b"as" in options else b"this"}
            parts = [part for part in parts if part.name != b"input"]  # With an array, no stage is rewritten.
        return value._replace(value=document_of([self._expression(part, bound, depth + 1) for part in parts]))

    def _is_result(self, operand: Element, may_be_listed: bool) -> bool:
        operands = operand.children() if may_be_listed and operand.kind == kinds.ARRAY else [operand]
        return self._is_there and [one.string() for one in operands] == [self._result.string()]

    def _reference(self, text: bytes, bound: frozenset[bytes]) -> None:
        variable, dot, path = text[2:].partition(b".") if text.startswith(b"$$") else (None, b"", text[1:])
        if variable in bound:
            self.read(self._name + dot + path)
        elif variable in (b"ROOT", b"CURRENT") or (variable is None and text.startswith(b"$")):
            self.read(path)
