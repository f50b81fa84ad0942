"""What the stages after a ``$graphLookup`` read, of its inputs and of what it finds. In doubt, they read everything."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of
from ..reads.stages import DBREF_NAMES, flag_of

JOINS = (b"$lookup", b"$graphLookup")
_MOST_DEPTH = 50
_COMPUTING = (b"$group", b"$sortByCount", b"$replaceWith", b"$replaceRoot", b"$count")  # They pass on nothing else.
# Operators that give some elements of an array as they are. It is their first operand, or their ``input``.
_PICKING, _PICKING_BY = (b"$slice", b"$reverseArray", b"$arrayElemAt", b"$first", b"$last"), (b"$filter", b"$sortArray")
_LOOPS = (b"$map", b"$reduce")


class Later(NamedTuple):
    stages: tuple[Element, ...]  # If they take only the result's size, they take the result to be that number.
    inputs: frozenset[bytes] | None  # Top-level fields. None for all, as with the next.
    found: frozenset[bytes] | None  # Paths in the documents that are found.
    only_counts: bool
    shows_order: bool  # A projection keeps the result or paths in it, and with them their order among other fields.
    # Fields that are set and may be shown, and that nothing reads whole before. mongod may drop an input's first, which
    # moves the field to the end. Whether it does depends on its version.
    unsteady: frozenset[bytes]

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
            reader.needs_root = True
        only_counts = reader.found == set() and not reader.needs_array
        inputs, found = (None if one is None else frozenset(one) for one in (reader.inputs, reader.found))
        shown = reader.written if inputs is None else reader.written & reader.shown
        unsteady = frozenset(() if reader.needs_root else shown - reader.kept)
        stages = tuple(counting if only_counts else stages)
        return cls(stages, inputs, found, only_counts, reader.shows_order, unsteady)


def restores_field(stages: Sequence[Element], name: bytes) -> bool:
    """Whether one may be removed and set again. Its place then depends on how mongod held the document."""
    reader = _Reader(name)
    for stage in itertools.takewhile(lambda one: one.name not in _COMPUTING, stages):
        reader.stage(stage)
    return reader.restores_field


def reads_result(stage: Element, name: bytes) -> bool:
    reader = _Reader(name)
    return reader.stage(stage) != stage or reader.found != set() or reader.needs_array


class _Reader:
    """Each method that is given a part of a stage returns it with the result in place of its ``$size``.

    That is used only if nothing needs the array. Variables that are ``bound`` stand for a document that was found.
    """

    def __init__(self, name: bytes) -> None:
        self.inputs: set[bytes] | None = {b"_id", name}
        self.found: set[bytes] | None = set()
        self.written, self.shown, self.kept = {name}, set[bytes](), set[bytes]()  # Top-level fields.
        self.needs_array = self.shows_order = self.restores_field = self.has_ended = False
        self.needs_root = False  # The whole document is surely read, and not only for want of knowing better.
        self._name, self._holders = name, {name}  # The top-level fields that now hold found documents.
        self._removed = set[bytes]()
        (self._result,) = elements_of({"": f"${name.decode()}"})

    def read(self, path: bytes) -> None:
        """The empty path is the whole document."""
        top, _, rest = path.partition(b".")
        self.inputs = None if self.inputs is None or not path or top.startswith(b"$") else self.inputs | {top}
        self.kept |= {path} - self.written
        if top in self._holders or (self._holders and not top):
            self._read_found(rest)

    def _read_found(self, path: bytes) -> None:
        is_whole = not path or any(part.isdigit() or part.startswith(b"$") for part in path.split(b"."))
        self.found = None if self.found is None or is_whole else self.found | {path}

    def stage(self, stage: Element) -> Element:
        parts = stage.children()
        if stage.name in _COMPUTING:
            stage, self.has_ended = self._expression(stage), True
        elif stage.name == b"$match":
            stage = self._filter(stage, 0)
        elif stage.name in (b"$project", b"$addFields", b"$set") and stage.kind == kinds.DOCUMENT:
            stage = self._shaping(stage)
        elif stage.name in JOINS and stage.kind == kinds.DOCUMENT:
            stage = stage._replace(value=document_of([self._option_of_join(part) for part in parts]))
            self._set([part.string() or b"" for part in parts if part.name == b"as"])
        elif stage.name == b"$unset":
            self._remove([part.string() or b"" for part in parts or [stage]])
        elif stage.name == b"$unwind":
            self._unwind({part.name: part for part in parts} or {b"path": stage})
        elif stage.name == b"$sort":
            for part in parts:
                self.read(part.name)
        elif stage.name not in (b"$limit", b"$skip", b"$sample"):
            self.read(b"")
            self.has_ended = True
        return stage

    def _option_of_join(self, option: Element) -> Element:
        """The others speak of the other collection."""
        if option.name == b"localField":
            self.read(option.string() or b"")
        return self._expression(option) if option.name in (b"let", b"startWith") else option

    def _set(self, paths: Sequence[bytes]) -> None:
        """What is set within a field depends on that field's shape."""
        self._show([path for path in paths if b"." in path])
        self.written.update(paths)
        self._holders.difference_update(paths)
        self.restores_field |= any((path + b".").startswith(gone + b".") for path in paths for gone in self._removed)

    def _remove(self, paths: Sequence[bytes]) -> None:
        self._removed.update(paths)
        self._holders.difference_update(paths)

    def _show(self, paths: Sequence[bytes]) -> None:
        for path in paths:
            self.read(path)
            self.shown.add(top := path.partition(b".")[0])
            self.shows_order |= top in self._holders

    def _unwind(self, options: dict[bytes, Element]) -> None:
        path = (options[b"path"].string() or b"")[1:] if b"path" in options else b""
        if path in self._holders:
            self.needs_array = True
        else:
            self.read(path)
        if b"includeArrayIndex" in options:
            self._set([options[b"includeArrayIndex"].string() or b""])

    def _shaping(self, stage: Element) -> Element:
        flags: dict[bytes, bool | None] = {}  # By path. None if it is computed.
        is_projection, new_holders = stage.name == b"$project", set[bytes]()

        def walk(holder: Element, prefix: bytes) -> Element:
            parts = []
            for part in holder.children():
                path = prefix + part.name
                if _is_nested(part) and path.count(b".") < _MOST_DEPTH:
                    parts.append(walk(part, path + b"."))
                    continue
                flags[path] = flag_of(part) if is_projection else None
                if not is_projection and b"." not in path and self._picks(part, frozenset(), 0):
                    new_holders.add(path)
                else:
                    parts.append(self._expression(part))
                if part.kind == kinds.DECIMAL or _is_nested(part):  # It too may include or exclude.
                    self.read(path)
                    self.read(b"")
            return holder._replace(value=document_of(parts))

        stage = walk(stage, b"")
        self._show([path for path, flag in flags.items() if flag])
        self._set([path for path, flag in flags.items() if flag is None])
        self._remove([path for path, flag in flags.items() if flag is False])
        self._holders |= new_holders
        if is_projection and any(
            flag is not False for path, flag in flags.items() if path != b"_id" or len(flags) == 1
        ):
            self.has_ended = True
            if b"_id" not in flags:
                self.read(b"_id")
            # To keep a path within a field is to remove that field wherever it is a plain value.
            self._removed = {path.partition(b".")[0] for path in flags if b"." in path} - self._holders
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
        if (text := value.string()) is not None:
            self._reference(text, bound)
        if value.kind not in (kinds.DOCUMENT, kinds.ARRAY):
            return value
        parts = value.children()
        names = [part.name for part in parts]
        if depth > _MOST_DEPTH or {b"$getField", b"CURRENT"} & set(names) or _rebinds_current(value):
            self.read(b"")
            return value
        if value.kind == kinds.DOCUMENT and names in ([b"$literal"], [b"$const"]):
            return value
        if names == [b"$size"] and len(operands := _operands(parts[0])) == 1:
            if self._name in self._holders and operands[0].string() == self._result.string():
                return self._result._replace(name=value.name)
            if self._picks(operands[0], bound, depth):
                return value
        if value.name == b"sortBy":
            for name in names:
                self.read(name)
        options = dict(zip(names, parts, strict=True))
        if value.name in _LOOPS and b"input" in options and self._picks(options[b"input"], bound, depth):
            bound, parts = bound | _variable(options), [part for part in parts if part.name != b"input"]
        return value._replace(value=document_of([self._expression(part, bound, depth + 1) for part in parts]))

    def _picks(self, value: Element, bound: frozenset[bytes], depth: int) -> bool:
        """Whether it gives found documents as they are. Only then is it read, for what it chooses them by."""
        if (text := value.string()) is not None:
            is_holder = text[:1] == b"$" and text[1:] in self._holders
            self.needs_array |= is_holder
            return is_holder
        calls = value.children() if value.kind == kinds.DOCUMENT else []
        if len(calls) != 1 or depth > _MOST_DEPTH or _rebinds_current(value):
            return False
        (call,), array, options = calls, None, {}
        if call.name in _PICKING and (operands := _operands(call)):
            array, options = operands[0], {part.name: part for part in operands[1:]}
        elif call.name in _PICKING_BY:
            options = {part.name: part for part in call.children()}
            array = options.pop(b"input", None)
        if not array or not self._picks(array, bound, depth + 1):
            return False
        if order := options.pop(b"sortBy", None):
            for path in [key.name for key in order.children()] or [b""]:
                self._read_found(path)
        for option in options.values():
            self._expression(option, bound | _variable(options), depth + 1)
        return True

    def _reference(self, text: bytes, bound: frozenset[bytes]) -> None:
        variable, _, path = text[2:].partition(b".") if text.startswith(b"$$") else (None, b"", text[1:])
        if variable in bound:
            self._read_found(path)
        elif variable in (b"ROOT", b"CURRENT") or (variable is None and text.startswith(b"$")):
            self.read(path)
            self.needs_root |= not path


def _is_nested(part: Element) -> bool:
    """Whether a projection takes it for fields within a field, and not for an expression."""
    inner = part.children() if part.kind == kinds.DOCUMENT else []
    return bool(inner) and (not part.has_operators() or inner[0].name in DBREF_NAMES)


def _operands(call: Element) -> list[Element]:
    return call.children() if call.kind == kinds.ARRAY else [call]


def _variable(options: dict[bytes, Element]) -> set[bytes]:
    """The one that stands for each element in turn."""
    return {(options[b"as"].string() or b"") if b"as" in options else b"this"}


def _rebinds_current(value: Element) -> bool:
    return b"\0\0\0CURRENT\0" in value.value
