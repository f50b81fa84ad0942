"""Lookup: a covered find of one value, answered on the event loop.

mongod does not see it at all, so it must be of a shape that mongod surely accepts, from a client that mongod lets
read without logging in, and the cache must be exact and up to date.
"""

import functools
from typing import Self

from ...cache.forward import Forward
from ...cache.placement import Placement
from ...cache.queries.lookup import rows_equal_to
from ...cache.queries.search import Search
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, elements, elements_of, framed
from ...kernels.rowsets import RowSet
from ..mirror.documents import DocumentMirror
from ..reads.plan import Last, Plan
from ..reads.request import EMPTY
from ..reads.rewrite import restricted
from .covered import listing_of
from .query import Query
from .ranking import Window, rows_in

_MOST_DOCUMENTS = 1000
_MOST_BYTES = 1 << 18
_COST = 20
_NO_CURSOR = Element(kinds.INT64, b"id", bytes(8)).encoded()
_OK = elements_of({"ok": 1.0})[0].encoded()


class Lookup(Plan):
    name = "lookup"
    detail = "the cache answers by itself, and mongod is not asked"

    def __init__(self, query: Query, reply: bytes, documents: int) -> None:
        self._query, self.reply, self.documents = query, reply, documents

    @classmethod
    def of(cls, query: Query, mirror: DocumentMirror, placement: Placement) -> Self | None:
        request, snapshot, pipeline = query.request, query.snapshot, query.pipeline
        if query.collation or not (listing := listing_of(query)) or not (equality := _equality_in(request.filter)):
            return None
        rows = matches = rows_equal_to(snapshot, *equality, _MOST_DOCUMENTS)
        if rows is None or min(len(rows) - pipeline.skip, pipeline.limit or len(rows)) > request.first_batch:
            return None
        if len(rows) > 1 or pipeline.skip:
            try:
                window = Window.of(query.order, pipeline)
                has_records = mirror.source.has_records_of(query.call.link.address)
                rows = rows_in(Search(snapshot, placement), RowSet(rows), window, has_records)
            except Forward:
                return None
        if matches is None or (documents := listing.documents(snapshot, rows, _MOST_BYTES)) is None:
            return None
        cursor = framed(b"".join((b"\x04firstBatch\0", documents.array(), _NO_CURSOR, _namespace(mirror.name))))
        return cls(query, framed(b"".join((b"\x03cursor\0", cursor, _OK, mirror.source.times))), len(matches))

    def cost(self) -> float:
        return _COST

    def steps(self) -> Last:
        """Only ``explain`` needs a command."""
        return Last(restricted(self._query.request, EMPTY, 0), is_covered=True)


def _equality_in(filter_: bytes) -> tuple[bytes, Element] | None:
    """Raises MalformedBson."""
    if len(conditions := list(elements(filter_))) != 1:
        return None
    (condition,) = conditions
    if not condition.has_operators():
        return condition.name, condition
    operator, *others = condition.children()
    return (condition.name, operator) if operator.name == b"$eq" and not others else None


@functools.lru_cache(maxsize=1024)
def _namespace(name: str) -> bytes:
    return elements_of({"ns": name})[0].encoded()
