"""Fetch: mongod runs the client's own command over all the candidates, and no other document."""

import math
from typing import Self

import numpy as np

from ...cache.queries import costs
from ...cache.queries.order import BY_ID, Ties
from ...cache.queries.ordering import leading
from ...cache.rawbson.typed import TypedValues
from ..commands.batches import Batches
from ..reads import fetched
from ..reads.plan import Last, declined
from ..reads.rewrite import restricted
from ..wire.messages import Message
from .kind import DocumentPlan
from .query import Query
from .ranking import id_order, run_starts

_NEED_ONE_COMMAND = (b"sort", b"skip", b"limit", b"singleBatch", b"noCursorTimeout", b"let")


class Fetch(DocumentPlan):
    name = "fetch"
    detail = "mongod fetches only the candidates"

    @classmethod
    def of(cls, query: Query) -> Self | None:
        return cls(query) if query.is_narrowed else None

    def cost(self) -> float:
        possible = self.query.counts.possible
        return possible * costs.FETCH_BY_ID if possible <= fetched.MAX_IDS or self._can_stream() else math.inf

    def steps(self) -> Last:
        query = self.query
        if not self._keeps_order():
            raise declined("a fetch by _id would pick other documents than mongod's own order does")
        ids = query.ids_of(query.found.possible)
        if fetched.fit_one_command(ids) or not (self._can_stream() and query.view.has_comparable_ids):
            return Last(restricted(query.request, fetched.for_one_command(ids), query.call.seconds))
        return self._streamed(ids.taken(id_order(ids)).copied())

    def _can_stream(self) -> bool:
        """Whether the answer is just those of several fetches, one after another."""
        request = self.query.request
        is_plain = request.name == b"find" and request.first_batch >= 0
        is_strict = b"apiStrict" in request.options and any(request.options[b"apiStrict"].value)  # No collectionUUID.
        return is_plain and not is_strict and not any(name in request.options for name in _NEED_ONE_COMMAND)

    def _streamed(self, ids: TypedValues) -> Last:
        batches = fetched.Fetched(
            self.query.request, ids, self.query.info.collection_id, self.query.cursors.former_links
        )
        if batches.nbytes > self.query.cursors.room:
            raise declined("the proxy's cursors have no room for the candidates' _ids")

        def finish(reply: Message) -> Batches:
            batches.start(reply)
            return batches

        return Last(batches.next_command(self.query.call.seconds), finish)

    def _keeps_order(self) -> bool:
        """mongod finds the candidates in the order of their ``_id``s, and any sort of its own scatters ties."""
        query, pipeline, grouping = self.query, self.query.pipeline, self.query.request.grouping
        rows, has_pending = query.found.possible, len(query.view.pending.starts) > 0
        count = len(rows) + len(query.view.pending.starts)
        if count < 2 or (grouping and (not grouping.fields or not pipeline.has_window)):
            return True
        if pipeline.limit >= count and not (
            pipeline.skip or pipeline.rest_needs_order or b"hint" in query.request.options
        ):
            return True
        order = query.order
        if order.ties is Ties.FREE or (order.keys == (BY_ID,) and order.ties is Ties.SCAN):
            return True
        if has_pending or (order.ties is Ties.UNKNOWN and not order.sorted_by):
            return False
        keys = (*order.keys[: order.sorted_by], BY_ID) if order.sorted_by else order.keys
        lead = leading(query.search, rows, keys, count, query.view.has_records)
        if lead.unplaced or not lead.is_ordered:
            return False
        if order.sorted_by:
            return all(run_starts(query.snapshot, lead.rows, order))
        return query.view.has_comparable_ids and np.array_equal(
            id_order(query.snapshot.rows.ids_of(lead.rows)), np.arange(count)
        )
