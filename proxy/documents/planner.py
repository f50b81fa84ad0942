"""Reads of a document cache: the kinds of plan that may serve one, and the search that they share."""

import asyncio
import re
import threading
from collections.abc import Sequence

from ...cache.documents.snapshot import Snapshot
from ...cache.forward import Forward, Reason
from ...cache.queries import costs
from ...cache.queries.clauses import NOTHING, leaves
from ...cache.queries.scanner import EVERY_ROW
from ...kernels.overtime import Overtime
from ..catalog.catalog import Catalog
from ..commands.call import Call
from ..feeds.freshness import View
from ..mirror.documents import DocumentMirror
from ..plans.count import Count
from ..plans.covered import Covered
from ..plans.distinct import Distinct
from ..plans.facets import Facets
from ..plans.fetch import Fetch
from ..plans.forward import forwarding
from ..plans.groups import Groups
from ..plans.kind import DocumentPlan
from ..plans.lookup import Lookup
from ..plans.page import Page
from ..plans.query import Query
from ..reads.executor import Executor
from ..reads.needs import fields_read
from ..reads.plan import Asking, Forwarding, Plan, Read
from ..reads.request import SHORT_BYTES, parse
from .registry import DocumentCaches
from .verify import is_contradicted

BRIEF_COST = 1300  # For a search on the event loop, which spares it two changes of thread.
PLANS: Sequence[type[DocumentPlan]] = (Count, Covered, Distinct, Fetch, Page, Groups, Facets)
"""Of two that cost the same, the earlier runs."""

_NO_CACHED_CLAUSE = "no cached field narrows the filter, or gives the read its order or its groups"
_LEAST_LIMIT = 1000
_FEW_CLAUSES, _FEW_CANDIDATES, _FEW_BYTES = 12, 500, 1 << 20
_LONG_LIST_BYTES = 64 << 10
_BYTES_PER_CANDIDATE, _BYTES_PER_COMMAND_BYTE = 32, 30
_FILTERS_ONLY = (b"find\0", b"count")  # How those commands start.


class DocumentFinder:
    def __init__(self, caches: DocumentCaches, catalog: Catalog, executor: Executor) -> None:
        self._caches, self._catalog, self._executor = caches, catalog, executor

    def read_of(self, call: Call, command: bytes, collection: bytes | None) -> Read | None:
        mirror = self._caches.mirror_for(call.request, collection)
        return DocumentRead(call, command, mirror, self._catalog, self._executor) if mirror else None


class DocumentRead(Read):
    mirror: DocumentMirror
    needs_primary = False
    _query: Query | None = None
    _view: View
    _limit = EVERY_ROW

    def __init__(
        self, call: Call, command: bytes, mirror: DocumentMirror, catalog: Catalog, executor: Executor
    ) -> None:
        super().__init__(call, command, mirror, mirror.tally)
        self._catalog, self._executor = catalog, executor

    def screen(self) -> None:
        command = self.command
        if len(command) <= SHORT_BYTES and command[5:10] in _FILTERS_ONLY and not self.mirror.mention.search(command):
            raise Forward(Reason.NO_CACHED_CLAUSE, _NO_CACHED_CLAUSE)
        store = self.mirror.ready_store()
        if len(command) > SHORT_BYTES and self._executor.chooser.min_scan:
            self._check_length(store.snapshot)
        if b"\x03projection\0" not in command:  # With one it may be a lookup, which beats any index.
            self.recall()
        self.request = parse(command)
        self.may_be_brief = len(command) <= SHORT_BYTES and bool(self._catalog.placement.brief_cpu)

    def instant_plan(self) -> Plan | None:
        if not self.request.is_valid or b"projection" not in self.request.options or self.call.request.flags:
            return None
        query, is_current = self._present_query(), self._catalog.freshness.is_current(self.mirror)
        plan = Lookup.of(query, self.mirror, self._catalog.placement) if is_current else None
        if plan:
            self.candidates, self.buckets = plan.documents, 1
        return plan

    def plans(self) -> tuple[Sequence[Plan], Forwarding]:
        query, chooser = self._present_query(), self._executor.chooser
        if not query.is_searched and (cost := costs.full_scan(query.snapshot)) < chooser.min_scan:
            return (), Forwarding(cost)
        forward = forwarding(query, self.history.measured_cost if self.history else 0)
        if not query.is_searched and forward.cost < chooser.margin(forward) and query.is_narrowed:
            return (), forward
        if not (plans := [plan for kind in PLANS if (plan := kind.of(query))]):
            raise Forward(Reason.NO_CACHED_CLAUSE, _NO_CACHED_CLAUSE)
        query.check()
        query.budget, query.cursors = chooser.allowance(forward), self._executor.cursors
        if not query.is_searched:
            self.search_cost = costs.scan_cost(query.clause, query.snapshot, query.estimator)
            fetches_all = all(isinstance(plan, Fetch) for plan in plans)
            self._limit = max(int(query.budget / costs.FETCH_BY_ID), _LEAST_LIMIT) if fetches_all else EVERY_ROW
        elif query.search.refusal and not forward.why:
            forward = forward._replace(why=query.search.refusal)
        return plans, forward

    def working_bytes(self) -> int:
        """A long command has not been planned yet, so any row may be a candidate."""
        if self.is_searched:
            return self.candidates * _BYTES_PER_CANDIDATE
        documents = self.mirror.ready_store().snapshot.documents
        candidates = self._query.counts.likely if self._query and self.costs else documents
        return int(candidates * _BYTES_PER_CANDIDATE + documents + len(self.command) * _BYTES_PER_COMMAND_BYTE)

    async def catch_up(self, patient: bool = False) -> None:
        freshness, (message, link, _), request = self._catalog.freshness, self.call, self.request
        async with self.time_limit():
            self._view = await freshness.view(self.mirror, link.address, request.after_cluster_time, patient)
        await freshness.check_secondary(message, link, self._view, request.may_read_majority)
        self.is_searched = self.is_brief = False

    async def catch_up_further(self) -> bool:
        """For assignments too, and for deletions, which until then leave every candidate in doubt."""
        if self._view.assigned:
            await self.catch_up(patient=True)
            return True
        if self._view.is_exact or not self.is_searched or (len(self.costs) < 3 and Fetch.name in self.costs):
            return False
        await self.catch_up(patient=True)
        return self._view.is_exact

    def search(self, stop: threading.Event | None) -> Asking[None]:
        view = self._view
        if not self._query or self._query.is_searched or not self._query.fits(view):
            self._query = self._new_query(view)
            self.plans()
        query = self._query
        query.find(view, self._catalog.placement, stop, self._limit)
        yield from query.check_errors()
        self._note_found(query)

    def search_briefly(self) -> bool:
        view, query = self._view, self._query
        if not query or not query.fits(view):
            query = self._new_query(view)
        if query.filter.raises != NOTHING or sum(1 for _ in leaves(query.clause)) > _FEW_CLAUSES:
            return False
        try:
            query.find(view, self._catalog.placement, allowance=BRIEF_COST)
        except (Overtime, Forward):
            return False
        self._query = query
        self._note_found(query)
        return True

    @property
    def has_brief_steps(self) -> bool:
        """If it was searched briefly, and what a plan may read of its candidates is little."""
        query, request = self._query, self.request
        if not query or not self.is_brief or query.collation or request.facets or self.candidates > _FEW_CANDIDATES:
            return False
        if request.grouping and request.grouping.fields:  # An array's groups are counted over its whole column.
            return False
        reads_values = query.is_order_needed or b"projection" in request.options
        columns = query.snapshot.columns.values() if reads_values else ()
        return self.candidates * sum(column.longest for column in columns) <= _FEW_BYTES

    def _note_found(self, query: Query) -> None:
        self.candidates, self.buckets = int(query.counts.possible), query.search.scanner.buckets_read

    def note_saved(self, cost: float) -> None:
        if (uses := self.mirror.uses) is not None and self._query:
            for field in fields_read(self.request, self._query.clause) & self.mirror.fields:
                uses[field] += cost

    async def is_contradicted(self) -> bool:
        async def searched() -> Query:
            view = await self._catalog.freshness.view(self.mirror, None, 0, patient=True)
            query = self._new_query(view)
            await asyncio.to_thread(query.find, view, self._catalog.placement)
            return query

        return await is_contradicted(self.mirror.source, searched)

    def _check_length(self, snapshot: Snapshot) -> None:
        """Raises Forward if just reading a long command would cost much of what serving it could save."""
        command, info = self.command, self.mirror.info
        if len(command) * costs.COMMAND_BYTE > costs.full_scan(snapshot) / 2:
            raise Forward(Reason.QUICK, "mongod scans the collection sooner than the proxy reads so long a command")
        for field in (index.keys[0][0] for index in info.indexes if index.is_complete) if info else ():
            listed = re.search(rb"\x03%b\x00(.{4})\x04\$in\x00" % re.escape(field), command[:SHORT_BYTES], re.DOTALL)
            if listed and int.from_bytes(listed[1], "little") > max(len(command) // 2, _LONG_LIST_BYTES):
                raise Forward(Reason.INDEXED, "mongod has an index for this long list")

    def recall(self) -> None:
        chooser = self._executor.chooser
        if not self.history and chooser.min_scan and len(self.command) <= SHORT_BYTES:
            self.history = chooser.timings.of(self.mirror.name, self.command)
            if self.history.is_quick:
                raise Forward(self.history.reason, "mongod has lately answered reads of this shape quickly")

    def _present_query(self) -> Query:
        if not self._query:
            snapshot, info = self.mirror.ready_store().snapshot, self.mirror.info
            if info is None:
                raise Forward(Reason.COLLECTION, "the collection does not exist")
            self._query = Query(self.call, self.request, snapshot, info, bool(self._executor.chooser.min_scan))
        return self._query

    def _new_query(self, view: View) -> Query:
        return Query(self.call, self.request, view.snapshot, view.info, tries_patterns=False)
