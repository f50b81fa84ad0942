"""Deciding, before any pattern is compiled, whether mongod would answer a read sooner by itself.

Costs are in the time that mongod takes to scan one short document, under a microsecond.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

from ...cache.documents.clauses import Clause, fields_of
from ...cache.documents.collection import CollectionInfo
from ...cache.documents.plan import Plan, plan_filter
from ...cache.documents.sample import Sample
from ...cache.documents.search import EVERY_ROW
from ...cache.documents.store import Snapshot
from ...cache.documents.trial import MOST_HITS, Untried, hits
from ...cache.forward import Forward, Reason
from .covered import Page
from .shapes import Shape

MIN_SCAN = 2000
_FETCH_COST = 12
_TEXT_BYTES_PER_UNIT = 200
_FEW_CANDIDATES = 1000
_EARLY_STOP_SCANS = 3  # A search that only finds that mongod is faster costs about this many ``min_scan``s.
_WIDE_INDEX_SCANS = 4
_ENOUGH_HITS = 8
_FIRST_STAGE = 32
_SHARE_SAMPLE = 512
_SAMPLING_SECONDS = 0.0006  # No further stage starts after this, since the event loop waits.


class Choice(NamedTuple):
    clause: Clause
    fetch_limit: int  # Beyond this many candidates, mongod is faster on its own.
    search_limit: int  # The same, where they need no fetch.
    info: CollectionInfo  # What it was made for.


class Planner:
    def __init__(self, min_scan: int) -> None:
        """With a ``min_scan`` of 0 no sample is tried, and only a search can show that mongod is faster."""
        self._min_scan = min_scan

    def choose(self, shape: Shape, filter_: bytes, snapshot: Snapshot, info: CollectionInfo) -> Choice:
        """Raises Forward."""
        query, own, _ = shape
        query.check_against(info)
        plan = plan_filter(filter_, snapshot.columns, info)
        scanned = self._reach_of_index(plan, snapshot) if plan.indexed else snapshot.documents
        stops_early = query.wanted and (not query.sort or info.leads_an_index(query.sort[0]))
        # With m matches, mongod then reads about scanned * wanted / m documents.
        most = math.isqrt(scanned * query.wanted) if stops_early else EVERY_ROW
        few = min(_FEW_CANDIDATES, max(scanned // 5, 100)) if self._min_scan else _FEW_CANDIDATES
        fetch_limit = search_limit = max(min(scanned // _FETCH_COST, most), few)
        if own and plan.is_whole:
            returns_all = isinstance(own, Page) and not own.limit
            search_limit = max(scanned // 4 if returns_all else most, fetch_limit)
        if self._min_scan:
            cost = _cost_per_document(plan.clause, snapshot)
            if scanned * cost < self._min_scan:
                raise Forward(Reason.QUICK, "mongod scans so small a collection sooner. --min-scan 0 would serve it")
            if stops_early and plan.is_whole:
                sample = snapshot.samples.spread if query.sort or plan.indexed else snapshot.samples.head
                _check_early_stop(plan.clause, sample, query.wanted, _EARLY_STOP_SCANS * self._min_scan / cost)
            else:
                _check_share(plan.clause, snapshot, search_limit)
        return Choice(plan.clause, fetch_limit, search_limit, info)

    def _reach_of_index(self, plan: Plan, snapshot: Snapshot) -> int:
        """How many documents mongod would still read. Raises Forward unless the sample shows that to be many."""
        if plan.by_index and self._min_scan:
            sample = snapshot.samples.spread
            for count, found in _stages(plan.by_index, sample, sample.size, MOST_HITS):
                reach = snapshot.documents * found // count
                if found >= _ENOUGH_HITS and reach >= _WIDE_INDEX_SCANS * self._min_scan:
                    return reach
        raise Forward(Reason.INDEXED, "mongod has an index for this filter")


def _cost_per_document(clause: Clause, snapshot: Snapshot) -> float:
    text = sum(snapshot.columns[field].text_bytes for field in set(fields_of(clause)))
    return 1 + text / _TEXT_BYTES_PER_UNIT / max(snapshot.documents, 1)


def _check_early_stop(clause: Clause, sample: Sample, wanted: int, most_scanned: float) -> None:
    enough = min(wanted, _ENOUGH_HITS)
    for count, found in _stages(clause, sample, int(most_scanned * enough / wanted), enough):
        if found >= enough:
            raise Forward(Reason.QUICK, f"{found} or more of {count} sampled documents match: mongod soon has enough")


def _check_share(clause: Clause, snapshot: Snapshot, limit: int) -> None:
    share = limit / max(snapshot.documents, 1)
    for count, found in _stages(clause, snapshot.samples.spread, _SHARE_SAMPLE if share < 1 else 0, MOST_HITS):
        expected = share * count
        if found >= max(expected + 2.5 * math.sqrt(expected), _ENOUGH_HITS):  # By more than chance would give.
            raise Forward(Reason.TOO_MANY_CANDIDATES, f"{found} or more of {count} sampled documents may match")
        if not found or (found < expected and count > _FIRST_STAGE):
            return


def _stages(clause: Clause, sample: Sample, most: int, enough: int) -> Iterator[tuple[int, int]]:
    """Ever more of the sample's first ``most`` documents: how many, and how many of them are candidates."""
    deadline, count, most = time.thread_time() + _SAMPLING_SECONDS, 0, min(most, sample.size)
    try:
        while count < most and (not count or time.thread_time() < deadline):
            count = min(max(4 * count, _FIRST_STAGE), most)
            yield count, hits(sample, clause, count, enough)
    except Untried:
        return
