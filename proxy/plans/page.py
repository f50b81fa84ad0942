"""Page: the cache finds which documents are on the page, and mongod fetches only those.

A write may come between the two. So the fetch takes a document only if it still matches and still has its place in
the sort, and a page that comes back short is not used.
"""

import itertools
import math
from typing import Any, Self

import bson
import numpy as np

from ...cache.queries import costs
from ...cache.queries.candidates import Candidates
from ...cache.rawbson.elements import array_of, elements_of
from ...cache.rawbson.typed import TypedValues
from ..commands.batches import Batches, Held, first_batch, with_batch
from ..mirror.source import all_of
from ..reads.pipeline import Pipeline
from ..reads.plan import Asking, Last, declined
from ..reads.request import EMPTY, PAGING
from ..reads.rewrite import restricted
from ..reads.stages import literal, stages_of
from ..wire.messages import Message
from . import ranking
from .kind import DocumentPlan
from .parts import Part, Stages, as_whole_pipeline
from .query import Counts, Query
from .ranking import MAX_PAGE, Window, id_order, page_of, ranking_cost

_OVERHEAD = 100
_GROUPING = (b"$group", b"$sortByCount")
_MOST_VALUE_BYTES = 1 << 20


class PagePart(Part):
    def __init__(self, query: Query, pipeline: Pipeline, window: Window) -> None:
        self._query, self._pipeline, self.window = query, pipeline, window

    def cost_for(self, counts: Counts) -> float:
        query, size = self._query, self.window.size(counts.possible)
        if size > MAX_PAGE or (query.is_searched and not query.view.has_comparable_ids):
            return math.inf
        return _OVERHEAD + ranking_cost(query, counts, self.window) + size * costs.FETCH_BY_ID

    def stages(self, found: Candidates, filter_: bytes, name: str) -> Asking[Stages]:
        page = yield from page_of(self._query, found, filter_, self.window)
        placed = {"place": {"$indexOfArray": [literal(page.ids.array()), "$_id"]}, "document": "$$ROOT"}
        gather = stages_of({"$match": _still_in_place(page)}, {"$replaceWith": placed}, {"$sort": {"place": 1}})
        is_whole = {"$eq": [{"$size": f"${name}"}, len(page.ids.starts)]}
        answer = stages_of(
            {"$match": {"$expr": {"$divide": [1, {"$toInt": is_whole}]}}},  # It fails, and the read is forwarded.
            {"$unwind": f"${name}"},
            {"$replaceWith": f"${name}.document"},
        )
        return Stages(page.ids, gather, [*answer, *(one.stage for one in self._pipeline.shaping), *self._pipeline.rest])


class Page(DocumentPlan):
    name = "page"
    detail = "the cache finds the page, and mongod fetches only that"

    @classmethod
    def of(cls, query: Query) -> Self | None:
        request, pipeline = query.request, query.pipeline
        if request.name not in (b"find", b"aggregate") or not query.is_understood:
            return None
        if request.first_batch < (request.name == b"aggregate") or b"noCursorTimeout" in request.options:
            return None
        if b"projection" in request.options and b".$\0" in request.options[b"projection"].value and pipeline.sort:
            return None  # mongod allows no $expr beside it.
        if pipeline.sorts_in_memory and not query.can_skip_shaping(pipeline):
            return None
        if _is_grouped_as_read(pipeline):
            return None
        has_help = (
            query.is_narrowed or pipeline.skip or (pipeline.sort and pipeline.sort[0].field in query.snapshot.columns)
        )
        return cls(query) if query.is_order_needed and has_help else None

    def __init__(self, query: Query) -> None:
        super().__init__(query)
        self._part = PagePart(query, query.pipeline, Window.of(query.order, query.pipeline))

    def cost(self) -> float:
        return self._part.cost_for(self.query.counts)

    def steps(self) -> Asking[Last]:
        query, request = self.query, self.query.request
        if request.name == b"aggregate":
            return (yield from as_whole_pipeline(query, self._part, is_covered=False))
        page = yield from page_of(query, query.found, request.filter, self._part.window)
        places = np.argsort(id_order(page.ids)).tolist()
        guard = bson.encode(_still_in_place(page))
        guarded = request if guard == EMPTY else request._replace(filter=all_of([request.filter, guard]))
        at_once = elements_of({"batchSize": len(places) + 1, "singleBatch": True})
        command = restricted(guarded, page.ids.array(), query.call.seconds, at_once, without=(b"sort", *PAGING))
        return Last(command, lambda reply: self._in_order(reply, places))

    def _in_order(self, reply: Message, places: list[int]) -> bytes | Batches:
        """``places`` tells where each document of the page is in the reply."""
        documents, request = first_batch(reply), self.query.request
        if len(documents) != len(places):
            raise declined("the page changed while it was read, or does not fit in one reply")
        if len(places) <= request.first_batch:
            return with_batch(reply, b"firstBatch", array_of(documents[place] for place in places), 0)
        if len(reply.frame) > self.query.cursors.room:
            raise declined("the proxy's cursors have no room for the page")
        return Held(TypedValues.of([documents[place].typed_value() for place in places]), request.is_single_batch)


def _is_grouped_as_read(pipeline: Pipeline) -> bool:
    """mongod has two engines for a ``$group``, which differ over undefined. One can run as the documents are read,
    but not after an ``$unwind``, nor after the ``$facet`` that fetches a page.
    """
    names = itertools.takewhile(lambda name: name != b"$unwind", (stage.name for stage in pipeline.rest))
    return any(name in _GROUPING for name in names)


def _still_in_place(page: ranking.Page) -> dict[str, Any]:
    """A filter. mongod hashes a constant array, so finding an ``_id`` in one takes no search."""
    if sum(map(len, page.values.values())) > _MOST_VALUE_BYTES:
        raise declined("the page's sort values are too long")
    place = {"$indexOfArray": [literal(page.ids.array()), "$_id"]}
    tests = [
        {"$eq": [{"$ifNull": [f"${field.decode()}", None]}, {"$arrayElemAt": [literal(values), place]}]}
        for field, values in page.values.items()
    ]
    return {"$expr": {"$and": tests}} if tests else {}
