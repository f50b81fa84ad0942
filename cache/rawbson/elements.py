"""One level of a document as elements, and elements as a document. For commands, not for bulk data."""

import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import bson

from . import kinds
from .kinds import FIXED_SIZES, PREFIXED_SIZES, MalformedBson

_INT32 = struct.Struct("<i")
_NUMBERS = {kinds.INT32: _INT32, kinds.INT64: struct.Struct("<q"), kinds.DOUBLE: struct.Struct("<d")}
_new = tuple.__new__  # A named tuple's own constructor would be a third of the time to read an element.

Span = tuple[bytes, int, int, int]
"""An element's name, where it starts, and where its value starts and ends."""


class Element(NamedTuple):
    kind: int
    name: bytes
    value: bytes

    def encoded(self) -> bytes:
        return b"%c%b\0%b" % self

    def typed_value(self) -> bytes:
        """The type byte and the value: the form in which an ``_id`` is kept."""
        return b"%c%b" % (self.kind, self.value)

    def string(self) -> bytes | None:
        return self.value[4:-1] if self.kind == kinds.STRING else None

    def number(self) -> float | None:
        layout = _NUMBERS.get(self.kind)
        return layout.unpack(self.value)[0] if layout else None

    def timestamp(self) -> int | None:
        """Seconds in the high 32 bits, so that timestamps compare as integers."""
        return int.from_bytes(self.value, "little") if self.kind == kinds.TIMESTAMP else None

    def has_operators(self) -> bool:
        """Whether a filter would read it as ``{$operator: ...}``, and not as a value."""
        return self.kind == kinds.DOCUMENT and self.value[5:6] == b"$" and len(self.value) > 6

    def children(self) -> list["Element"]:
        """The elements of a document or array. Other values have none."""
        return list(elements(self.value)) if self.kind in (kinds.DOCUMENT, kinds.ARRAY) else []


def elements(document: bytes) -> Iterator[Element]:
    """Raises MalformedBson on reaching the fault."""
    at, last = 4, _last_of(document)
    while at < last:
        kind = document[at]
        start = document.index(0, at + 1) + 1
        end = _end_of(document, kind, start)
        yield _new(Element, (kind, document[at + 1 : start - 1], document[start:end]))
        at = end


def spans(document: bytes) -> list[Span]:
    """Raises MalformedBson, as do the next two."""
    return list(spans_within(document, 0, _last_of(document) + 1))


def spans_within(data: bytes, start: int, end: int) -> Iterator[Span]:
    """Of the document that lies there, with no copy of its values."""
    at = start + 4
    while at < end - 1:
        value = data.index(0, at + 1) + 1
        if (after := _end_of(data, data[at], value)) >= end:
            raise MalformedBson("a value that runs past the end of its document")
        yield data[at + 1 : value - 1], at, value, after
        at = after


def element_within(data: bytes, start: int, end: int, name: bytes) -> Element | None:
    found = (span for span in spans_within(data, start, end) if span[0] == name)
    return next((Element(data[at], name, data[value:after]) for _, at, value, after in found), None)


def _last_of(document: bytes) -> int:
    last = len(document) - 1
    if last < 4 or document[last] or _INT32.unpack_from(document)[0] != len(document):
        raise MalformedBson("a document of the wrong length")
    return last


def _end_of(document: bytes, kind: int, start: int) -> int:
    end = size = len(document)
    if kind in PREFIXED_SIZES and start + 4 <= size:
        extra, least = PREFIXED_SIZES[kind]
        length: int = _INT32.unpack_from(document, start)[0]
        end = start + length + extra if length >= least else size
    elif kind in FIXED_SIZES:
        end = start + FIXED_SIZES[kind]
    elif kind == kinds.REGEX and (options := document.find(0, start) + 1) and options < size:
        end = document.index(0, options) + 1
    if end >= size:
        raise MalformedBson(f"a value of type {kind:#04x} that cannot be read, or runs past the end of its document")
    return end


def fields(document: bytes) -> dict[bytes, Element]:
    """Elements by name. Of two with one name the first counts, as in mongod."""
    found: dict[bytes, Element] = {}
    for element in elements(document):
        found.setdefault(element.name, element)
    return found


def framed(content: bytes) -> bytes:
    """Encoded elements as a document."""
    return b"".join((_INT32.pack(len(content) + 5), content, b"\0"))


def document_of(parts: Iterable[Element]) -> bytes:
    return framed(b"".join([b"%c%b\0%b" % part for part in parts]))


def array_of(parts: Iterable[Element]) -> bytes:
    return framed(b"".join([b"%c%d\0%b" % (part.kind, index, part.value) for index, part in enumerate(parts)]))


def elements_of(values: Mapping[str, Any]) -> list[Element]:
    return list(elements(bson.encode(values)))
