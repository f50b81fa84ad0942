"""Groups: the cache counts the sure rows by their values, and mongod adds its own groups of the rest."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ...cache.documents.paths import MISSING
from ...cache.queries import costs
from ...cache.queries import groups as counting
from ...cache.queries.candidates import Candidates
from ...cache.queries.groups import Spread, count_by
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements
from ...kernels.rowsets import NONE
from ..reads.grouping import Grouping
from ..reads.pipeline import Pipeline, normalized
from ..reads.plan import Asking, Last, declined
from ..reads.stages import literal, stages_of
from .kind import DocumentPlan
from .parts import Part, Stages, as_whole_pipeline
from .query import Counts, Query

COUNTED_ROW = 0.02

_OVERHEAD = 200
_GROUP = 5.0  # Writing it, and mongod's reading it.
_MOST_GROUP_BYTES = 6 << 20


class GroupsPart(Part):
    def __init__(self, query: Query, pipeline: Pipeline, grouping: Grouping) -> None:
        self._query, self._pipeline, self._grouping = query, pipeline, grouping

    @classmethod
    def of(cls, query: Query, pipeline: Pipeline, grouping: Grouping | None) -> Self | None:
        if not grouping or pipeline.has_window or not query.can_only_count(pipeline):
            return None
        if not has_columns(query, grouping.fields):
            return None
        # How mongod groups these depends on where in a pipeline it does so.
        odd = {kinds.UNDEFINED, kinds.SYMBOL} if query.collation else {kinds.UNDEFINED}
        has_odd = any(query.snapshot.columns[field].value_kinds & odd for field in grouping.fields)
        return None if has_odd else cls(query, pipeline, grouping)

    def cost_for(self, counts: Counts) -> float:
        return _OVERHEAD + counts.sure * COUNTED_ROW * len(self._grouping.fields) + counts.doubtful * costs.FETCH_BY_ID

    def stages(self, found: Candidates, filter_: bytes, name: str) -> Asking[Stages]:
        query, grouping = self._query, self._grouping
        lacking = NONE
        if grouping.key.kind == kinds.DOCUMENT and len(grouping.fields) == 1 and grouping.spread is Spread.NONE:
            lacking = query.search.values(grouping.fields[0], found.sure).of_kind(
                frozenset({MISSING})
            )  # Versions differ.
        groups = count_by(query.search, found.sure - lacking, grouping.fields, grouping.spread, grouping.array_depth)
        ids = query.ids_of(found.doubtful, groups.left, lacking)
        groups = self._that_could_lead(groups, len(ids.starts))
        if len(ids.starts) * costs.FETCH_BY_ID + len(groups.counts) * _GROUP > query.budget:
            raise declined("there are too many groups, or too many documents that only mongod can group")
        answer = stages_of(
            {"$replaceWith": {"group": {"$concatArrays": [literal(self._written(groups)), f"${name}"]}}},
            {"$unwind": "$group"},
            {"$replaceWith": "$group"},
        )
        if len(ids.starts) or query.collation:
            sums = {counter.name.decode(): {"$sum": f"${counter.name.decode()}"} for counter in grouping.counters}
            answer += stages_of({"$group": {"_id": "$_id", **sums}})
        yield from ()
        return Stages(
            ids, [*(one.stage for one in self._pipeline.shaping), *grouping.stages], [*answer, *grouping.rest]
        )

    def _that_could_lead(self, groups: counting.Groups, unknown: int) -> counting.Groups:
        """If the pipeline goes on to take the largest groups. Each of the ``unknown`` documents may add to any."""
        grouping, later = self._grouping, normalized(self._grouping.rest)
        wanted, counters = later.skip + later.limit, [(counter.name, -1) for counter in grouping.counters]
        if later.filters or not later.limit or not later.sort or later.sort[0] not in counters or later.can_fail:
            return groups
        if self._query.collation or (unknown and grouping.spread is not Spread.NONE) or len(groups.counts) <= wanted:
            return groups
        least = np.partition(groups.counts, -wanted)[-wanted] - unknown
        return groups.taken(np.flatnonzero(groups.counts >= least))

    def _written(self, groups: counting.Groups) -> bytes:
        grouping, key = self._grouping, self._grouping.key
        columns = [cells.values() for cells in groups.keys]
        if sum(values.size() for values in columns) + 32 * len(groups.counts) > _MOST_GROUP_BYTES:
            raise declined("the groups do not fit in one command")
        keys: Sequence[Element] = [key] * len(groups.counts)
        if key.kind == kinds.DOCUMENT:
            parts = [
                [
                    value._replace(name=part.name) if kind != MISSING else None
                    for value, kind in zip(elements(values.array()), cells.kinds.tolist(), strict=True)
                ]
                for part, values, cells in zip(key.children(), columns, groups.keys, strict=True)
            ]
            keys = [key._replace(value=document_of(filter(None, row))) for row in zip(*parts, strict=True)]
        elif columns:
            keys = [Element(kind, key.name, value) for kind, _, value in elements(columns[0].array())]
        written = (
            document_of([one, *grouping.counted(n)]) for one, n in zip(keys, groups.counts.tolist(), strict=True)
        )
        return array_of(Element(kinds.DOCUMENT, b"", group) for group in written)


class Groups(DocumentPlan):
    name = "groups"
    detail = "the cache counts the groups, and mongod fetches only the candidates that it is not sure of"

    def __init__(self, query: Query, part: GroupsPart) -> None:
        super().__init__(query)
        self._part = part

    @classmethod
    def of(cls, query: Query) -> Self | None:
        grouping = query.request.grouping
        if query.request.name != b"aggregate" or not grouping or not query.is_understood:
            return None
        if not grouping.counters and not query.is_narrowed and any(map(query.info.leads_an_index, grouping.fields)):
            return None  # mongod skips from each value in the index to the next.
        part = GroupsPart.of(query, query.pipeline, grouping)
        return cls(query, part) if part else None

    def cost(self) -> float:
        return self._part.cost_for(self.query.counts)

    def steps(self) -> Asking[Last]:
        return as_whole_pipeline(self.query, self._part, is_covered=bool(self.query.found.sure))


def has_columns(query: Query, fields: Sequence[bytes]) -> bool:
    columns = query.snapshot.columns
    return all(field in columns and columns[field].path.is_exact for field in fields)
