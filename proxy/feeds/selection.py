"""Learning which documents a write to a standalone mongod touches: from the request, a read, and the reply."""

import re
from collections.abc import Set

from bson import Int64

from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements_of, fields
from ..mirror.source import ids_in
from ..relay.link import Link
from ..waiting import here_if
from ..wire.errors import Code
from ..wire.messages import Message
from . import effects
from .effects import Effect, Statement

MAX_SELECTED = 100_000  # Reading back more is about as slow as a reload.
_MAX_SELECTED_FOR_ONE = 1000  # For each statement that changes only one of the documents that it selects.
_MAX_FILTER_BYTES = 8 << 20
INLINE_BYTES = 16 * 1024
# Filters that may select other documents when they run a second time.
_UNREPEATABLE = re.compile(rb"\$(?:where|function|rand|sampleRate)\x00|\$\$NOW")


class Selection:
    """The ``_id``s of one write. ``complete`` turns false if it may change a cached value of any other."""

    def __init__(self, request: Message, cached: Set[bytes]) -> None:
        self._request = request
        try:
            statements = list(effects.statements(request, cached))
        except kinds.MalformedBson:
            statements = [Statement(Effect.CHANGES)]
        kinds_of_effect = {statement.effect for statement in statements}
        self._changes = Effect.CHANGES in kinds_of_effect
        self.ids: set[bytes] = set()
        self.complete = True
        self._unnamed: list[Statement] = []
        # Those that spare cached fields count too: one can bring a document into a later one's filter.
        for statement in () if kinds_of_effect == {Effect.SPARES} else statements:
            if statement.id:
                self.ids.add(statement.id)
            elif statement.filter:
                self._unnamed.append(statement)
            else:
                self.complete = False
        # findAndModify returns its document, with the _id unless a projection takes it away.
        self._reported = request.command()[0] in effects.FIND_AND_MODIFY and b"fields" not in request.fields
        self._unread = bool(self._unnamed) and not self._reported
        self._idle = False  # The reply shows that it wrote nothing.

    @classmethod
    async def of(cls, request: Message, cached: Set[bytes]) -> "Selection":
        return await here_if(len(request.frame) <= INLINE_BYTES, cls, request, cached)

    @property
    def named(self) -> bool:
        """Whether the request alone tells every ``_id``."""
        return self.complete and not self._unnamed

    @property
    def exclusive(self) -> bool:
        """Whether its read holds only if no other write overlaps it."""
        return self._changes and bool(self._unnamed) and not self._reported

    @property
    def deletes_by_filter(self) -> bool:
        return not self._changes and bool(self._unnamed) and not self._reported

    def may_miss_deletions(self, alone: bool) -> bool:
        """After ``finish``. Unless it ran ``alone``, another write may have added to what it selects."""
        return self.deletes_by_filter and not self._idle and (self._unread or not alone)

    async def read_ahead(self, link: Link) -> None:
        """Run the filters just before the write, as the client, so that it can make mongod do nothing new."""
        if not self._unread:
            return
        by_options: dict[tuple[Element, ...], list[bytes]] = {}
        for statement in self._unnamed:
            by_options.setdefault(statement.options, []).append(statement.filter or b"")
        limit = min(MAX_SELECTED, sum(MAX_SELECTED if s.many else _MAX_SELECTED_FOR_ONE for s in self._unnamed))
        for options, filters in by_options.items():
            if not await self._read(link, filters, options, limit):
                return
        self._unread = False

    async def _read(self, link: Link, filters: list[bytes], options: tuple[Element, ...], limit: int) -> bool:
        request = self._request
        branches = array_of(Element(kinds.DOCUMENT, b"", filter_) for filter_ in filters)
        filter_ = filters[0] if len(filters) == 1 else document_of([Element(kinds.ARRAY, b"$or", branches)])
        if len(filter_) > _MAX_FILTER_BYTES or _UNREPEATABLE.search(filter_):
            return False
        collection = request.fields[request.command()[0]]
        variables = request.picked((b"let", b"maxTimeMS"))
        if any(_UNREPEATABLE.search(variable.value) for variable in variables):
            return False
        find = [collection._replace(name=b"find"), Element(kinds.DOCUMENT, b"filter", filter_), *variables]
        bounds = elements_of({"projection": {"_id": 1}, "limit": limit + 1, "batchSize": limit + 2})
        reply = await link.probe([*find, *options, *bounds], request)
        if reply.command()[0] != b"cursor":
            return False
        cursor = fields(reply.fields[b"cursor"].value)
        if cursor[b"id"].value != bytes(8):
            ids = elements_of({"cursors": [Int64(cursor[b"id"].number() or 0)]})
            await link.probe([collection._replace(name=b"killCursors"), *ids], request)
            return False
        batch = cursor[b"firstBatch"].value
        found = await here_if(len(batch) <= INLINE_BYTES, ids_in, batch)
        if len(found) <= limit:
            self.ids.update(found)
        return len(found) <= limit

    def finish(self, reply: Message) -> None:
        """Add the ``_id``s that only the reply knows."""
        if not self._unnamed:
            return
        succeeded = reply.number(b"ok") == 1 and effects.reports_results(self._request)
        if succeeded and reply.number(b"n") == 0 and b"writeErrors" not in reply.fields:
            self._idle = True
            return
        if self._unread and (self._changes or any(statement.many for statement in self._unnamed)):
            self.complete = False  # A single delete is let go: it leaves only a false candidate.
        if not succeeded and (self._reported or any(statement.upsert for statement in self._unnamed)):
            self.complete &= reply.number(b"code") == Code.DuplicateKey  # Then nothing was written.
        parts = reply.fields
        holders = parts[b"upserted"].children() if b"upserted" in parts else []
        holders += [parts[name] for name in (b"lastErrorObject", b"value") if name in parts]
        for holder in holders:
            wanted = b"upserted" if holder.name == b"lastErrorObject" else b"_id"
            self.ids.update(child.typed_value() for child in holder.children() if child.name == wanted)
