"""Forwarding: what the read would cost mongod by itself, along the cheapest of its access paths."""

import math
from collections.abc import Iterable

from ...cache.forward import Forward, Reason
from ...cache.queries import costs
from ...cache.queries.clauses import EqualsAny, HasKind, Matches, Not, Unknown, leaves
from ...cache.queries.indexes import AccessPath, Predicate, Span
from ...cache.rawbson import kinds
from ..reads.plan import Forwarding
from .query import Query

_SELECTIVE = 0.1  # An index that leaves no more than this share of the documents.
_GROUPED_DOCUMENT = 0.4


def forwarding(query: Query, measured_cost: float) -> Forwarding:
    """``measured_cost`` is what mongod lately took over reads of this shape, if that was long."""
    pipeline, request, matches = query.pipeline, query.request, query.counts.likely
    stop = _share_before_limit(query) if query.stops_early else 1
    sorting = matches * costs.SORTED_DOCUMENT * bool(pipeline.sort)
    cost, share = min(
        (cost * stop if path.is_sorted else cost + sorting, share)
        for path in query.paths
        for cost, share in [_reading(query, path)]
    )
    if not pipeline.limit:
        cost += (
            matches * _GROUPED_DOCUMENT * (len(request.facets) or bool(request.grouping and request.grouping.fields))
        )
    if share < 1 and (share <= stop or share <= _SELECTIVE):
        why = Forward(Reason.INDEXED, "mongod has an index for this filter")
        return Forwarding(max(cost, measured_cost), why, share <= _SELECTIVE)
    if stop < 1:
        return Forwarding(cost, Forward(Reason.QUICK, "so many documents match that mongod soon has enough"))
    return Forwarding(cost)


def _share_before_limit(query: Query) -> float:
    """Of what mongod would read with no limit. Rows lie roughly in the order in which it scans their documents."""
    share = min((query.pipeline.skip + query.pipeline.limit) / max(query.counts.likely, 1), 1)
    if not (query.is_searched and query.only_scans and share < 1 and (rows := query.found.possible)):
        return share
    return float(rows.rows[int(share * len(rows))] / query.snapshot.rows.used)


def _reading(query: Query, path: AccessPath) -> tuple[float, float]:
    """The cost of all of a path, and the share of the collection that its bounds leave."""
    documents = query.snapshot.documents
    if path.branches:
        best = [min(_reading(query, one) for one in paths) for paths in path.branches]
        return sum(cost for cost, _ in best), min(sum(share for _, share in best), 1)
    searched = list(leaves(query.clause))
    patterns = {leaf.field for leaf in searched if isinstance(leaf, Matches)}
    text_bytes = {field: column.text_bytes for field in patterns if (column := query.snapshot.columns.get(field))}
    if not path.index:
        return documents * costs.SCAN + sum(text_bytes.values()) * costs.SCANNED_BYTE, 1
    in_index = {one.field for one in path.filters}
    keys, fetches = _share(query, path.bounds), _share(query, path.filters)
    points = {one.field for one in path.bounds if one.span is Span.POINT}
    if path.index.is_unique and all(field in points for field, _ in path.index.keys):
        keys = fetches = 0
    only_counts = query.request.grouping and not query.request.grouping.fields
    cost = keys * documents * costs.INDEX_KEY
    if not only_counts or any(leaf.field not in in_index for leaf in searched):
        cost += fetches * documents * costs.INDEXED_FETCH
    cost += (
        sum(size * (keys if field in in_index else fetches) for field, size in text_bytes.items()) * costs.SCANNED_BYTE
    )
    return cost, keys


def _share(query: Query, predicates: Iterable[Predicate]) -> float:
    return math.prod(_share_of(query, one) for one in predicates)


def _share_of(query: Query, predicate: Predicate) -> float:
    """What the cache cannot estimate is taken to be rare, unless it is of a kind that seldom is."""
    clause = predicate.clause
    if query.snapshot.has(predicate.field) and not isinstance(clause, Unknown):
        return query.estimator.share(clause).likely
    is_flag = isinstance(clause, EqualsAny) and any(value.kind == kinds.BOOLEAN for value in clause.values)
    has_kinds = any(isinstance(leaf, HasKind) for leaf in leaves(clause))
    return 0.5 if is_flag or has_kinds or isinstance(clause, Not) or predicate.span is Span.ALL else 0
