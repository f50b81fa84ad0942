"""Count: the sure rows are counted in the cache, and mongod counts the rest."""

from typing import Self

from ...cache.queries import costs
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements_of
from ..commands.batches import first_batch, with_batch
from ..reads import fetched
from ..reads.grouping import WITHOUT_ID
from ..reads.plan import Asking, Last
from ..reads.request import EMPTY, PAGING
from ..reads.rewrite import restricted, with_stages
from ..wire.messages import Message
from .kind import DocumentPlan
from .query import Query


class Count(DocumentPlan):
    """For ``count``, and a pipeline that ends in a count of all that it matches."""

    name = "count"
    detail = "mongod fetches only the candidates that the cache is not sure of"

    @classmethod
    def of(cls, query: Query) -> Self | None:
        request, grouping = query.request, query.request.grouping
        if not grouping or grouping.fields or not query.is_understood:
            return None
        if request.name == b"count":  # With no filter, mongod gives an estimate that it keeps.
            return cls(query) if request.filter != EMPTY and query.is_narrowed else None
        is_last = grouping.rest in ((), (WITHOUT_ID,)) and request.first_batch > 1
        return cls(query) if is_last and grouping.counters and query.can_only_count(query.pipeline) else None

    def cost(self) -> float:
        return self.query.counts.doubtful * costs.FETCH_BY_ID

    def steps(self) -> Asking[Last]:
        query = self.query
        counted, rest = len(query.found.sure), query.ids_of(query.found.doubtful)
        is_covered = bool(counted or not len(rest.starts)) and query.view.is_exact
        while query.view.has_comparable_ids and not fetched.fit_one_command(rest):
            first, rest = rest.cut(fetched.MAX_IDS, fetched.MAX_ID_BYTES)
            counted += self._count_in((yield self._command(first.array())))
        command = self._command(fetched.for_one_command(rest))
        return Last(command, lambda reply: self._stating(reply, counted + self._count_in(reply)), is_covered)

    def _command(self, ids: bytes) -> bytes:
        """Even with no ``_id``s, it has mongod check the command and the client's rights."""
        request, seconds = self.query.request, self.query.call.seconds
        if request.name == b"count":
            return restricted(request, ids, seconds, without=PAGING)
        assert request.grouping
        shaping = (one.stage for one in request.pipeline.shaping)
        return with_stages(request, ids, [*shaping, *request.grouping.stages], seconds)

    def _count_in(self, reply: Message) -> int:
        if self.query.request.name == b"count":
            return int(reply.number(b"n") or 0)
        return sum(int(group.children()[-1].number() or 0) for group in first_batch(reply))

    def _stating(self, reply: Message, matches: int) -> bytes:
        """mongod's reply with another count."""
        request, grouping = self.query.request, self.query.request.grouping
        count = max(matches - request.pipeline.skip, 0)
        count = min(count, request.pipeline.limit or count)
        if request.name == b"count":
            return document_of({**reply.fields, b"n": elements_of({"n": count})[0]}.values())
        assert grouping
        group = document_of([*([] if grouping.rest else [grouping.key]), *grouping.counted(count)])
        return with_batch(reply, b"firstBatch", array_of([Element(kinds.DOCUMENT, b"", group)] if count else []), 0)
