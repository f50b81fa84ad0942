"""Covered: a find of only ``_id`` and cached fields, whose documents the cache writes itself."""

import functools
import itertools
import math
from typing import Self

from ...cache.documents.rows import ID
from ...cache.queries import costs
from ...cache.queries.listing import Listing
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import elements, elements_of
from ..commands.batches import Batches, Held, first_batch
from ..reads.plan import Last, declined
from ..reads.request import PAGING
from ..reads.rewrite import restricted
from ..reads.stages import MAX_SPECIFICATION_BYTES, flag_of
from ..wire.messages import Message
from .kind import DocumentPlan
from .query import Query
from .ranking import Window, rows_in

_MOST_DOUBTS = 2000  # With more, one of them would probably match.
_ORDERED_ROW, _WRITTEN_DOCUMENT = 0.02, 4.0
_ONLY_IN_MONGOD = (b"showRecordId", b"noCursorTimeout", b"allowDiskUse")
_ANY_ONE = elements_of({"limit": 1, "singleBatch": True})


class Covered(DocumentPlan):
    """mongod still checks the command and the client's rights, and that no doubtful candidate matches."""

    name = "covered"
    detail = "mongod fetches only the candidates that the cache is not sure of"

    @classmethod
    def of(cls, query: Query) -> Self | None:
        return (
            cls(query)
            if listing_of(query) and query.is_understood and (query.is_narrowed or query.pipeline.limit)
            else None
        )

    def cost(self) -> float:
        counts, pipeline = self.query.counts, self.query.pipeline
        if counts.doubtful > _MOST_DOUBTS or (
            self.query.is_searched and not (self.query.view.is_exact and counts.sure)
        ):
            return math.inf
        written = min(pipeline.limit or counts.sure, counts.sure)
        return counts.sure * _ORDERED_ROW + written * _WRITTEN_DOCUMENT + counts.doubtful * costs.FETCH_BY_ID

    def steps(self) -> Last:
        query, request, listing = self.query, self.query.request, listing_of(self.query)
        window = Window.of(query.order, query.pipeline)
        rows = rows_in(query.search, query.found.sure, window, query.view.has_records)
        if not listing or (documents := listing.documents(query.snapshot, rows, query.cursors.room)) is None:
            raise declined("the cache cannot give all the documents, or has no room for them")

        def finish(reply: Message) -> Batches:
            if first_batch(reply):
                raise declined("a document that the cache is not sure of matches")
            return Held(documents, request.is_single_batch)

        ids = query.id_array(query.found.doubtful)
        return Last(restricted(request, ids, query.call.seconds, _ANY_ONE, without=PAGING), finish, is_covered=True)


def listing_of(query: Query) -> Listing | None:
    """If the request is a find that projects and sorts by nothing but ``_id`` and cached fields."""
    request, projection = query.request, query.request.options.get(b"projection")
    if not projection or projection.kind != kinds.DOCUMENT or len(projection.value) > MAX_SPECIFICATION_BYTES:
        return None
    if request.first_batch < 0 or any(name in request.options for name in _ONLY_IN_MONGOD):
        return None
    if not query.can_skip_sort(query.pipeline) or not all(query.snapshot.has(key.field) for key in query.pipeline.sort):
        return None
    listing = _listing(projection.value)
    return listing if listing and all(field in query.snapshot.columns for field in listing.fields) else None


@functools.lru_cache(maxsize=256)
def _listing(projection: bytes) -> Listing | None:
    parts = list(elements(projection))
    flags = {part.name: flag_of(part) for part in parts}
    if not flags or len(flags) < len(parts):
        return None
    with_id = flags.pop(ID, True)
    if with_id is None or not (flags or with_id) or not all(flags.values()):
        return None
    if any(inner.startswith(outer + b".") for outer, inner in itertools.permutations([*flags, ID], 2)):
        return None
    return Listing(list(flags), with_id)
