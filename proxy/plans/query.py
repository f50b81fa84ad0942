"""A request as it bears on one document cache: its clauses, mongod's ways to run it, and what a search finds."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cache.documents import encoding
from ...cache.documents.collation import Collation
from ...cache.documents.collection import WILDCARD, CollectionInfo, Index
from ...cache.documents.forms import UNKNOWN
from ...cache.documents.paths import MISSING
from ...cache.documents.rows import ID
from ...cache.documents.snapshot import Snapshot
from ...cache.forward import Forward, Reason
from ...cache.lazy import lazy
from ...cache.placement import Placement
from ...cache.queries.assignments import Assignment, may_add_matches, touching
from ...cache.queries.candidates import Candidates
from ...cache.queries.clauses import EVERYTHING, NOTHING, Clause, Unknown, leaves, rules_out
from ...cache.queries.costs import FETCH_BY_ID
from ...cache.queries.estimate import Estimator, Share
from ...cache.queries.filters import Filter, parse_filter
from ...cache.queries.indexes import AccessPath, access_paths, index_dependent
from ...cache.queries.order import Order, Ties, order_of, stable_order
from ...cache.queries.ranks import ANY_ARRAY, NUMBERS, TEXT
from ...cache.queries.scanner import EVERY_ROW
from ...cache.queries.search import Search
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements_of
from ...cache.rawbson.typed import TypedValues
from ...kernels.rowsets import NONE, RowSet
from ..commands.call import Call
from ..commands.cursors import Cursors
from ..feeds.freshness import View
from ..reads.fetched import for_one_command
from ..reads.pipeline import Pipeline
from ..reads.plan import Asking, declined
from ..reads.request import Request
from ..reads.rewrite import among, probe
from ..reads.stages import sort_keys

MAX_SEARCHES = 64  # Each is a scan.

_WHOLE_SAMPLE, _SHARE_SAMPLE = 4096, 512  # How many documents a pattern is tried on.
_WAIT_COST = 20_000  # About that of waiting for a write to reach the cache.
_UNAPPLIED = "an update that has not reached the cache may change the answer"
_COLLATED = TEXT | {kinds.DOCUMENT}
_HAVE_TEXT_FORM = NUMBERS | {kinds.STRING, kinds.NULL, MISSING, kinds.OBJECT_ID, kinds.BOOLEAN}
_FORWARD_SCAN = elements_of({"": {"$natural": 1}})[0].value
_SKIP_ALL = elements_of({"skip": 2**31 - 1, "singleBatch": True})


class Counts(NamedTuple):
    """Of documents. They are estimates until the search has run."""

    possible: float
    likely: float
    sure: float

    @property
    def doubtful(self) -> float:
        return self.possible - self.sure


class Query:
    """Each part is worked out when it is first needed, and may raise Forward."""

    view: View  # These three are set by ``find``.
    search: Search
    found: Candidates  # Without the pending documents.
    cursors: Cursors  # It is set before any plan runs.

    def __init__(
        self, call: Call, request: Request, snapshot: Snapshot, info: CollectionInfo, tries_patterns: bool
    ) -> None:
        self.call, self.request, self.pipeline = call, request, request.pipeline
        self.snapshot, self.info = snapshot, info
        self.collation: Collation | None = request.collation if b"collation" in request.options else info.collation
        self.is_searched = False
        self.budget = 0.0  # What forwarding would cost.
        self._tries_patterns = tries_patterns

    @lazy
    def filter(self) -> Filter:
        return parse_filter(self.request.filter, bool(self.collation))

    @property
    def clause(self) -> Clause:
        return self.filter.clause

    @lazy
    def is_narrowed(self) -> bool:
        """Whether the cache can rule out any document."""
        return rules_out(self.clause, self.snapshot.columns)

    @property
    def is_understood(self) -> bool:
        """Whether the cache could be sure of any."""
        return self.is_narrowed or self.clause == EVERYTHING

    @lazy
    def paths(self) -> list[AccessPath]:
        return self.paths_for(self.pipeline)

    def paths_for(self, pipeline: Pipeline) -> list[AccessPath]:
        sort, is_hinted = () if pipeline.sorts_in_memory else pipeline.sort, b"hint" in self.request.options
        return access_paths(
            self.clause, sort, self.collation, self._hinted() if is_hinted else self.info.indexes, is_hinted
        )

    @lazy
    def order(self) -> Order:
        """The one in which the client must get the documents."""
        pipeline = self.pipeline
        if not self.is_order_needed:
            return order_of(pipeline.sort, ())
        order = order_of(pipeline.sort, () if pipeline.sorts_in_memory else self.paths)
        if order.ties is not Ties.FREE or pipeline.limit or not pipeline.rest_needs_order:
            return order
        return stable_order(pipeline.sort, order_of((), self.paths_for(pipeline._replace(sort=()))))

    @property
    def is_order_needed(self) -> bool:
        """Otherwise ties, and the documents of a read with no sort, may come in any order."""
        return self.pipeline.has_window or self.pipeline.rest_needs_order or b"hint" in self.request.options

    @property
    def _wants_sure(self) -> bool:
        """Otherwise mongod fetches every candidate anyway."""
        request = self.request
        return bool(request.grouping or request.facets or self.is_order_needed or b"projection" in request.options)

    @property
    def only_scans(self) -> bool:
        """Whether mongod has no index to use."""
        return all(not path.index and not path.branches for path in self.paths)

    @lazy
    def stops_early(self) -> bool:
        return (
            bool(self.pipeline.limit)
            and any(path.is_sorted for path in self.paths)
            and not self.pipeline.sorts_in_memory
        )

    @lazy
    def estimator(self) -> Estimator:
        samples, request = self.snapshot.samples, self.request
        if self.stops_early:
            return Estimator(samples.head if self.only_scans else samples.spread, _WHOLE_SAMPLE * self._tries_patterns)
        fetches_all = not (self.pipeline.limit or request.grouping or request.facets)
        return Estimator(samples.spread, _SHARE_SAMPLE * (fetches_all and self._tries_patterns))

    @lazy
    def counts(self) -> Counts:
        (possible, likely, sure), documents = self.estimator.share(self.clause), self.snapshot.documents
        return Counts(possible * documents, likely * documents, sure * documents)

    def _counts_of(self, found: Candidates, share: Share) -> Counts:
        possible, sure = len(found.possible) + len(self.view.pending.starts), len(found.sure)
        if not (self.view.is_exact and self._wants_sure) and share.possible <= share.sure:
            return Counts(possible, possible, sure)
        odds = (share.likely - share.sure) / (share.possible - share.sure) if share.possible > share.sure else 0.5
        return Counts(possible, sure + (possible - sure) * odds, sure)

    def can_skip_shaping(self, pipeline: Pipeline) -> bool:
        """Whether the stages surely do not fail on the documents that a plan would keep from them."""
        converted = {field for one in pipeline.shaping for field in one.converts}
        if converted - {ID} and self.is_searched and len(self.view.pending.starts):
            return False
        columns, id_kinds = self.snapshot.columns, self.snapshot.rows.id_row_kinds
        found = (id_kinds if field == ID else field in columns and columns[field].row_kinds for field in converted)
        return all(row_kinds and row_kinds <= _HAVE_TEXT_FORM for row_kinds in found)

    def can_only_count(self, pipeline: Pipeline) -> bool:
        return self.can_skip_shaping(pipeline) and self.can_skip_sort(pipeline)

    def can_skip_sort(self, pipeline: Pipeline) -> bool:
        """mongod refuses to sort a document by two arrays, even if all that follows is a count."""
        return sum(self._may_be_array(key.field) for key in pipeline.sort if key.field != ID) < 2

    def _may_be_array(self, field: bytes) -> bool:
        column = self.snapshot.columns.get(field)
        return not column or not column.row_kinds.isdisjoint({*ANY_ARRAY, UNKNOWN})

    def check(self) -> None:
        """Raises Forward if no plan could give mongod's answer, or search quickly."""
        request, info, snapshot = self.request, self.info, self.snapshot
        if (
            sum(not isinstance(leaf, Unknown) and snapshot.has(leaf.field) for leaf in leaves(self.clause))
            > MAX_SEARCHES
        ):
            raise Forward(Reason.OPERATOR, f"the filter needs more than {MAX_SEARCHES} searches")
        if info.capped and not self.pipeline.sort and request.name in (b"find", b"aggregate"):
            raise Forward(Reason.COLLECTION, "a capped collection promises the order of insertion")
        is_recollated = b"collation" in request.options and (self.collation or info.collation)
        if is_recollated and not snapshot.rows.id_row_kinds.isdisjoint(_COLLATED):
            raise Forward(Reason.OPTION, "under this collation, mongod has no index to fetch such _ids by")
        for field, is_plain in index_dependent(self.clause, info):
            if not is_plain or (field in snapshot.columns and encoding.OPAQUE_TEXT in snapshot.columns[field].marks):
                raise Forward(Reason.INDEXED, "mongod has an index that may change what this filter matches")
        for field in (key.field for key in self.pipeline.sort if b"." in key.field and self._may_be_array(key.field)):
            covering = [index for index in info.indexes if index.covers(field)]
            if not all(index.is_complete for index in covering):
                raise Forward(Reason.INDEXED, "mongod has a sparse index that may change where an array is sorted")
            if covering and self.collation and self.pipeline.rest:  # 8.0 can crash on this sort, before a $group.
                raise Forward(Reason.INDEXED, "under a collation, mongod may need its index to sort through an array")
        if info.leads_an_index_within(self.pipeline.later_fields):
            raise Forward(Reason.INDEXED, "mongod has an index for a later $match or $sort, which it may move forward")

    def fits(self, view: View) -> bool:
        """Whether what it has worked out holds for a later view."""
        return view.info is self.info and view.snapshot.columns.keys() == self.snapshot.columns.keys()

    def find(
        self,
        view: View,
        placement: Placement,
        stop: threading.Event | None = None,
        limit: int = EVERY_ROW,
        allowance: float | None = None,
    ) -> None:
        """Search the view. It may give up if there are far more than ``limit`` candidates. Raises Overtime."""
        self.snapshot, self.search = view.snapshot, Search(view.snapshot, placement, self.collation, stop, allowance)
        is_touched = bool(view.assigned) and self._is_touched_by(view.assigned)
        self.view = view = view._replace(is_exact=False) if is_touched else view
        possible, sure = found = self.search.candidates(self.clause, limit=limit, wants_sure=self._wants_sure)
        self.search.scanner.allowance = None
        if is_touched and self.request.grouping and len(possible) * FETCH_BY_ID > _WAIT_COST:
            raise declined(_UNAPPLIED)
        if self.search.refusal and len(possible) == view.snapshot.documents:
            raise self.search.refusal
        if (
            self.collation
            and not _COLLATED.isdisjoint(view.pending.data[view.pending.starts].tolist())
            and not self.info.collation
        ):
            raise Forward(Reason.OPTION, "under this collation, mongod has no index to fetch such _ids by")
        if len(view.pending.starts) and (stale := view.snapshot.named(view.pending, possible)):
            found = (
                Candidates.exactly(possible - stale) if sure is possible else Candidates(possible - stale, sure - stale)
            )
        self.found, self.is_searched = found if view.is_exact else Candidates(found.possible), True
        self.counts = self._counts_of(self.found, self.estimator.share(self.clause))

    def _is_touched_by(self, assigned: Sequence[Assignment]) -> bool:
        """Whether they leave its candidates in doubt. Raises Forward if they may do more, so that it must wait."""
        request, pipeline = self.request, self.pipeline
        orders_by = (field for index in self.info.indexes if self.is_order_needed for field, _ in index.keys)
        relied_on = {*orders_by, *(key.field for key in pipeline.sort)}
        relied_on |= {field for one in pipeline.shaping for field in one.converts}
        relied_on |= {leaf.field for leaf in leaves(self.filter.raises)}
        if request.facets or WILDCARD in relied_on or touching(assigned, relied_on):
            raise declined(_UNAPPLIED)
        if may_add_matches(self.search, self.clause, assigned):
            raise declined(_UNAPPLIED)
        read = [*(leaf.field for leaf in leaves(self.clause)), *(request.grouping.fields if request.grouping else ())]
        return b"projection" in request.options or bool(touching(assigned, read))

    def check_errors(self) -> Asking[None]:
        """If an ``$expr`` fails on any document, the read is forwarded: only mongod knows whether it would run it."""
        if self.filter.raises == NOTHING:
            return
        risky = self.search.candidates(self.filter.raises).possible
        if len(risky) * FETCH_BY_ID > self.budget:
            raise self.search.refusal or declined("mongod could fail on many of the documents, so it must see them")
        if risky or len(self.view.pending.starts):
            each = document_of([Element(kinds.ARRAY, b"$expr", array_of(self.filter.expressions))])
            yield probe(self.request, among(each, self.id_array(risky)), _SKIP_ALL, self.call.seconds)

    def ids_of(self, *rows: RowSet) -> TypedValues:
        """With those of the pending documents."""
        listed = rows[0].rows if len(rows) == 1 else np.concatenate([some.rows for some in (NONE, *rows)])
        ids, pending = self.snapshot.rows.ids_of(listed), self.view.pending
        return ids.joined(pending) if len(pending.starts) else ids

    def id_array(self, *rows: RowSet) -> bytes:
        """The same, for one command. Raises Forward."""
        return for_one_command(self.ids_of(*rows))

    def _hinted(self) -> list[Index]:
        hint = self.request.options[b"hint"]
        if (hint.kind, hint.value) == (kinds.DOCUMENT, _FORWARD_SCAN):
            return []
        named = [one for one in self.info.indexes if one.name == hint.string() or one.keys == sort_keys(hint)]
        if len(named) != 1 or not named[0].is_complete or not all(direction for _, direction in named[0].keys):
            raise Forward(Reason.OPTION, "the hint names no index that surely has every document")
        return named
