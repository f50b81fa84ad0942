"""Groups, for ``distinct``: the values of the sure rows, merged with those that mongod finds in the rest."""

from typing import Self

import numpy as np

from ...cache.documents.forms import KEPT, UNKNOWN
from ...cache.documents.paths import locate_typed
from ...cache.documents.rows import ID
from ...cache.forward import Forward, Reason
from ...cache.queries import costs
from ...cache.queries.cells import cells_in
from ...cache.queries.clauses import leaves
from ...cache.queries.comparing import in_order, starts_of_runs
from ...cache.queries.groups import Spread, count_by
from ...cache.queries.ranks import RANK, TEXT
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of
from ...cache.rawbson.typed import TypedValues
from ..commands.batches import MAX_REPLY_BYTES
from ..reads.plan import Asking, Last, declined
from ..reads.request import EMPTY
from ..reads.rewrite import restricted
from .groups import COUNTED_ROW, Groups, has_columns
from .kind import DocumentPlan
from .query import Query

_RANKS = np.array([RANK.get(kind, 0) for kind in range(256)])
_KEPT_RANKS = [RANK[kind] for kind in KEPT]


class Distinct(DocumentPlan):
    name, detail = Groups.name, Groups.detail

    def __init__(self, query: Query, field: bytes) -> None:
        super().__init__(query)
        self._field = field

    @classmethod
    def of(cls, query: Query) -> Self | None:
        if query.request.name != b"distinct" or not query.request.grouping:
            return None
        (field,), indexes = query.request.grouping.fields, query.info.indexes
        if any(len(index.keys) > 1 and index.keys[0][0] == ID for index in indexes):
            raise Forward(Reason.INDEXED, "distinct takes no hint, and mongod might fetch by another index than _id's")
        needed = {field, *(leaf.field for leaf in leaves(query.clause))}
        is_usable = any(map(query.info.leads_an_index, needed))
        if is_usable and any(all(map(index.covers, needed)) for index in indexes):
            raise Forward(Reason.INDEXED, "mongod may take the values from an index, where missing is null")
        if not query.is_understood or not has_columns(query, [field]):
            return None
        return None if query.collation and query.snapshot.columns[field].value_kinds & TEXT else cls(query, field)

    def cost(self) -> float:
        counts = self.query.counts
        return counts.sure * COUNTED_ROW + counts.doubtful * costs.FETCH_BY_ID

    def steps(self) -> Asking[Last]:
        query = self.query
        (keys,), _, left = count_by(query.search, query.found.sure, [self._field], Spread.DISTINCT)
        values, ids = keys.values(), query.id_array(query.found.doubtful, left)
        if len(left) * costs.FETCH_BY_ID > query.budget:
            raise declined("there are too many documents whose values only mongod can give")
        if ids != EMPTY:
            reply = yield restricted(query.request, ids, query.call.seconds)
            more = reply.fields[b"values"].children()
            if query.collation and any(value.kind in TEXT for value in more):
                raise declined("the cache cannot order strings under a collation")
            values = values.joined(TypedValues.of([value.typed_value() for value in more]))
        merged = Element(kinds.ARRAY, b"values", _as_sorted_set(values).array())
        if len(merged.value) > MAX_REPLY_BYTES // 2:
            raise declined("the values might not fit in one reply")
        command = restricted(query.request, EMPTY, query.call.seconds)
        return Last(command, lambda reply: document_of({**reply.fields, b"values": merged}.values()), is_covered=True)


def _as_sorted_set(values: TypedValues) -> TypedValues:
    """Those that the cache cannot compare all came from mongod, and so are in order among themselves."""
    cells, ranks = cells_in(values.data, locate_typed(*values)), _RANKS[values.data[values.starts]]
    known, others = np.flatnonzero(cells.kinds != UNKNOWN), np.flatnonzero(cells.kinds == UNKNOWN)
    if np.isin(ranks[others], _KEPT_RANKS).any():
        raise declined("the cache cannot order some of the values")
    known = known[in_order([cells.taken(known)], [1], len(known))]
    kept = np.concatenate([known[starts_of_runs([cells.taken(known)], len(known))], others])
    return values.taken(kept[np.argsort(ranks[kept], kind="stable")])
