"""The shortest path: a find of one value that projects cached fields, answered on the event loop.

mongod does not see such a find at all, so it must be of a shape that mongod surely accepts, from a client that
mongod lets read without logging in.
"""

import functools
from typing import NamedTuple

from ...cache.documents.lookup import rows_equal_to
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, elements, elements_of, framed
from ..mirror.documents import DocumentMirror
from .covered import Page
from .shapes import Shape

_MOST_DOCUMENTS = 1000
_MOST_BYTES = 1 << 18
_NO_CURSOR = Element(kinds.INT64, b"id", bytes(8)).encoded()
_OK = elements_of({"ok": 1.0})[0].encoded()


class Lookup(NamedTuple):
    field: bytes
    value: Element
    page: Page

    def reply(self, mirror: DocumentMirror) -> bytes | None:
        """From a cache that is exact and up to date. None if the find needs more than this."""
        snapshot, page = mirror.ready_store().snapshot, self.page
        rows = rows_equal_to(snapshot, self.field, self.value, _MOST_DOCUMENTS)
        if rows is None or min(len(rows) - page.skip, page.limit or len(rows)) > page.first_batch:
            return None
        documents = page.listing.documents(snapshot, rows, page.skip, page.limit, _MOST_BYTES)
        if documents is None:
            return None
        cursor = framed(b"".join((b"\x04firstBatch\0", documents.array(), _NO_CURSOR, _namespace(mirror.name))))
        return framed(b"".join((b"\x03cursor\0", cursor, _OK, mirror.source.times)))


def lookup_in(shape: Shape, filter_: bytes) -> Lookup | None:
    """Raises MalformedBson."""
    if not shape.is_valid or not isinstance(shape.own, Page) or len(conditions := list(elements(filter_))) != 1:
        return None
    (condition,) = conditions
    if not condition.has_operators():
        return Lookup(condition.name, condition, shape.own)
    operator, *others = condition.children()
    return Lookup(condition.name, operator, shape.own) if operator.name == b"$eq" and not others else None


@functools.lru_cache(maxsize=1024)
def _namespace(name: str) -> bytes:
    return elements_of({"ns": name})[0].encoded()
