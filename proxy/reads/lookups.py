"""The shortest path: a find of one value that projects cached fields, answered on the event loop.

mongod does not see such a find at all, so it must be of a shape that mongod surely accepts, from a client that
mongod lets read without logging in.
"""

import functools
from typing import NamedTuple

from ...cache.documents.lookup import rows_equal_to
from ...cache.forward import Forward
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements, elements_of, framed
from ..mirror.mirror import Mirror
from ..wire.messages import Message
from .covered import PAGING, Page, covered
from .query import Query

_MOST_DOCUMENTS = 1000
_MOST_BYTES = 1 << 20
_OWN_OPTIONS = frozenset({b"find", b"$db", b"projection", b"sort", b"maxTimeMS", *PAGING})
_MODES = ("primary", "primaryPreferred", "secondary", "secondaryPreferred", "nearest")
_ACCEPTED = frozenset(
    [
        *(elements_of({"$readPreference": {"mode": mode}})[0] for mode in _MODES),
        *(elements_of({"readConcern": level})[0] for level in ({}, {"level": "local"}, {"level": "majority"})),
        *elements_of({"apiVersion": "1", "apiStrict": True, "apiDeprecationErrors": True}),
        *elements_of({"apiStrict": False, "apiDeprecationErrors": False}),
    ]
)
_SESSION_START = b"\x1e\0\0\0\x05id\0\x10\0\0\0\x04"
_NO_CURSOR = Element(kinds.INT64, b"id", bytes(8)).encoded()
_OK = elements_of({"ok": 1.0})[0].encoded()


class Lookup(NamedTuple):
    field: bytes
    value: Element
    page: Page
    namespace: bytes  # As the element that a reply has.

    def reply(self, mirror: Mirror) -> bytes | None:
        """From a cache that is exact and up to date. None if the find needs more than this."""
        snapshot, page = mirror.ready_store().snapshot, self.page
        rows = rows_equal_to(snapshot, self.field, self.value, _MOST_DOCUMENTS)
        if rows is None or min(len(rows) - page.skip, page.limit or len(rows)) > page.first_batch:
            return None
        documents = page.listing.documents(snapshot, rows, page.skip, page.limit, _MOST_BYTES)
        if documents is None:
            return None
        cursor = framed(b"".join((b"\x04firstBatch\0", documents.array(), _NO_CURSOR, self.namespace)))
        return framed(b"".join((b"\x03cursor\0", cursor, _OK, mirror.source.times)))


def lookup_in(request: Message, mirror: Mirror) -> Lookup | None:
    if request.flags or request.sequences or b"\x03projection\0" not in request.frame:
        return None
    try:
        parts = list(elements(request.body))
        options = {part.name: part for part in parts}
        if len(options) < len(parts) or not (filter_ := options.pop(b"filter", None)) or filter_.kind != kinds.DOCUMENT:
            return None
        session = options.pop(b"lsid", None)
        if session and not (session.kind == kinds.DOCUMENT and session.value.startswith(_SESSION_START)):
            return None
        options.pop(b"$clusterTime", None)
        options.pop(b"comment", None)
        shape, conditions = _shape(tuple(options.values()), mirror.fields, mirror.name), filter_.children()
        if not shape or len(conditions) != 1:
            return None
        operands = conditions[0].children() if conditions[0].has_operators() else conditions
    except (Forward, kinds.MalformedBson):
        return None
    if len(operands) != 1 or operands[0].name != (b"$eq" if operands is not conditions else conditions[0].name):
        return None
    return Lookup(conditions[0].name, operands[0], *shape)


@functools.lru_cache(maxsize=1024)
def _shape(options: tuple[Element, ...], cached: frozenset[bytes], namespace: str) -> tuple[Page, bytes] | None:
    if not all(option.name in _OWN_OPTIONS or option in _ACCEPTED for option in options):
        return None
    names = {option.name for option in options}
    if names & {b"apiStrict", b"apiDeprecationErrors"} and b"apiVersion" not in names:
        return None
    page = covered(Query(document_of(options)), cached)
    return (page, elements_of({"ns": namespace})[0].encoded()) if isinstance(page, Page) else None
