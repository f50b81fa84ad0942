"""Facets: a ``$facet`` of pages and groups, each planned as it would be alone, over one search."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from ...cache.forward import Forward
from ...cache.queries.candidates import Candidates
from ...cache.queries.clauses import EVERYTHING, NOTHING, Clause
from ...cache.queries.filters import parse_filter
from ...cache.queries.order import order_of
from ...cache.rawbson.typed import TypedValues
from ..mirror.source import all_of
from ..reads.fetched import for_one_command
from ..reads.grouping import Facet
from ..reads.plan import Asking, Last
from ..reads.request import EMPTY
from ..reads.rewrite import among, with_stages
from ..reads.stages import match_of
from .groups import GroupsPart
from .kind import DocumentPlan
from .page import PagePart
from .parts import Part, facet_of
from .query import Counts, Query
from .ranking import Window


class _Branch(NamedTuple):
    name: bytes
    filter: bytes  # Its own, beside the pipeline's.
    clause: Clause
    part: Part


class Facets(DocumentPlan):
    name = "facets"
    detail = "the cache finds each facet's page or groups, and mongod fetches only what those need"

    def __init__(self, query: Query, branches: Sequence[_Branch]) -> None:
        super().__init__(query)
        self._branches = branches

    @classmethod
    def of(cls, query: Query) -> Self | None:
        request = query.request
        if not request.facets or not query.is_understood or request.first_batch < 1:
            return None
        branches = [branch for facet in request.facets if (branch := _branch(query, facet))]
        return (
            cls(query, branches)
            if len(branches) == len(request.facets) and query.can_only_count(query.pipeline)
            else None
        )

    def cost(self) -> float:
        counts, share = self.query.counts, self.query.estimator.share
        return sum(
            branch.part.cost_for(
                Counts(*(count * part for count, part in zip(counts, share(branch.clause), strict=True)))
            )
            for branch in self._branches
        )

    def steps(self) -> Asking[Last]:
        query, request = self.query, self.query.request
        gathering, answering, ids = {}, {}, TypedValues.of([])
        for at, (name, filter_, clause, part) in enumerate(self._branches):
            whole = request.filter if filter_ == EMPTY else all_of([request.filter, filter_])
            stages = yield from part.stages(self._found(clause), whole, f"part{at}")
            gathering[b"part%d" % at] = [match_of(among(filter_, for_one_command(stages.ids))), *stages.gather]
            answering[name], ids = stages.answer, ids.joined(stages.ids)
        pipeline = [facet_of(gathering), facet_of(answering), *request.pipeline.rest[1:]]
        return Last(with_stages(request, for_one_command(ids), pipeline, query.call.seconds))

    def _found(self, clause: Clause) -> Candidates:
        found = self.query.found
        return (
            found if clause == EVERYTHING else found.narrowed_to(self.query.search.candidates(clause, found.possible))
        )


def _branch(query: Query, facet: Facet) -> _Branch | None:
    name, pipeline, grouping = facet
    filters = pipeline.filters[len(query.pipeline.filters) :]
    filter_ = all_of(filters) if filters else EMPTY
    try:
        clause, raises, _ = parse_filter(filter_, bool(query.collation))
    except Forward:
        return None
    part: Part | None = GroupsPart.of(query, pipeline, grouping)
    if not part and pipeline.has_window and query.can_skip_shaping(pipeline):
        order = query.order if pipeline.sort == query.pipeline.sort else order_of(pipeline.sort, ())
        part = PagePart(query, pipeline, Window.of(order, pipeline))
    return _Branch(name, filter_, clause, part) if part and raises == NOTHING else None
