"""One ``$graphLookup`` on one graph: what it would cost mongod, its search, and the check of that against mongod."""

import asyncio
import contextlib
import math

from pymongo.errors import PyMongoError

from ...cache.forward import Forward, Reason
from ...cache.graphs.found import Starts, outputs
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of
from ...cache.rawbson.typed import TypedValues
from ...kernels.graph.adjacency import usual_length
from ..feeds import freshness
from ..feeds.feed import MAX_LAG_SECONDS
from ..mirror.documents import DocumentMirror
from ..mirror.mirror import Mirror, State
from ..reads.plan import Forwarding, declined
from ..reads.request import EMPTY
from ..waiting import here_if
from ..wire.errors import CommandError
from .fetcher import MOST_BYTES, Fetcher
from .graph_cache import GraphCache
from .lookup import FEW_INPUTS
from .stage import Stage
from .walkers import FEW_FOUND, INLINE_BYTES, EdgeWalker, LinkWalker, TimeLimit, Walker

# In microseconds. What a document costs mongod, with an index, at the least and usually. What listing it costs here.
_LEAST_COST, _USUAL_COST, _LISTING_COST = 6.0, 30.0, 3.5
_USUAL_DEPTH = 20
_CHECKS = 3


class Walk:
    """Its methods raise Forward, Failed or TimeoutError."""

    detail = ""
    is_covered = False

    def __init__(self, fetcher: Fetcher, stage: Stage, cache: GraphCache, index: int) -> None:
        """``index`` is that of the edge collection."""
        self.stage, self.lookup, self.cache = stage, stage.lookup, cache
        self.mirror: Mirror = cache.edge_mirrors[index]  # The one to load again, should verification fail.
        self.inputs = self.found = self.read_until = 0  # Once it has run. The last is a cluster time.
        self._fetcher, self._index, self._to_end = fetcher, index, int(cache.definition.ends[0] != self.lookup.to_field)
        self._first_starts = b""

    def forwarding(self, inputs: int, min_scan: int) -> Forwarding:
        """What mongod would take. Until the walk has run, that is a guess from how far the graph's lists branch."""
        lookup, mirror = self.lookup, self.cache.edge_mirrors[self._index]
        if self.cache.state is not State.READY or not (store := mirror.store) or not mirror.info:
            raise Forward(Reason.NOT_READY, f"the graph is {self.cache.state}, or its collection does not exist")
        if store.documents < min_scan:
            return Forwarding(store.documents)
        if not mirror.info.leads_an_index(lookup.to_field.encode()):
            return Forwarding(store.documents * inputs)
        why = Forward(Reason.QUICK, "mongod follows so few edges sooner. --min-scan 0 would serve it")
        if self.detail:
            return Forwarding(self.found * _USUAL_COST, why)
        branching = usual_length((store.map.out, store.map.into)[self._to_end])
        edges = sum(branching ** (depth + 1) for depth in range(min(lookup.most_depth, _USUAL_DEPTH) + 1))
        return Forwarding(min(edges, store.documents / 10) * _USUAL_COST * inputs, why)

    def least_saved(self) -> float:
        """Once it has run."""
        if not (info := self.mirror.info) or not info.leads_an_index(self.lookup.to_field.encode()):
            return math.inf
        return self.found * (_LEAST_COST - _LISTING_COST * (not self.lookup.later.only_counts))

    async def run(self, inputs: bytes, time_limit: TimeLimit) -> TypedValues:
        """From the result of the stage's first commands to the documents that the stage gives."""
        lookup, is_short = self.lookup, len(inputs) <= INLINE_BYTES

        def read() -> Starts:
            starts = Starts.of(inputs)
            if lookup.may_stop_early and starts.inputs > FEW_INPUTS:
                raise declined(f"the $graphLookup has over {FEW_INPUTS} inputs, and mongod may need only the first")
            if any(map(starts.any_input_has, lookup.unsteady_fields)):
                raise Forward(Reason.OPERATOR, "a stage replaces a field, and only mongod knows where that stands")
            return starts

        starts, documents = await here_if(is_short, read), None
        walker = await self._walker(freshness.CATCH_UP_SECONDS, self.stage.request.after_cluster_time, time_limit)
        found = await walker.walk(starts, lookup.later.only_counts)
        self.read_until = max(self.mirror.changed_at, self.mirror.source.operation_time)
        if not lookup.later.only_counts:
            documents, items = await walker.documents(found)
            is_short &= len(found.items) <= FEW_FOUND and len(documents.data) * starts.inputs <= INLINE_BYTES

        def write() -> TypedValues:
            listed = found if documents is None else found.as_documents(items)
            if not (written := outputs(starts, listed, lookup.name, documents, lookup.depth_field, MOST_BYTES)):
                raise declined("what the $graphLookup finds is too large to hold")
            if starts.inputs:
                self._first_starts, self.inputs, self.found = starts.first_array(), starts.inputs, int(listed.ends[-1])
            return written

        written = await here_if(is_short, write)
        self.detail, self.is_covered = f"{walker.detail}, in the graph {self.cache.name!r}", not walker.fetched
        return written

    def note_saved(self, cost: float) -> None:
        self.cache.saved_cost = (self.cache.saved_cost or 0) + cost
        if isinstance(self.mirror, DocumentMirror) and (uses := self.mirror.uses) is not None:
            for field in self.lookup.fields_read() & self.mirror.fields:
                uses[field] += cost

    async def is_contradicted(self) -> bool:
        """It compares how many documents the first input finds, several times while mongod's count stays the same."""
        if not self._first_starts:
            raise declined("there is nothing to check")
        pair = document_of([Element(kinds.DOCUMENT, b"d", EMPTY), Element(kinds.ARRAY, b"s", self._first_starts)])
        starts = Starts.of(array_of([Element(kinds.DOCUMENT, b"", pair)]))
        source, counting = self.mirror.source, self.lookup.counting_stages(self._first_starts)
        for attempt in range(_CHECKS):
            before = await source.count_of(counting)
            await asyncio.sleep(MAX_LAG_SECONDS * bool(attempt))
            walker = await self._walker(freshness.WAIT_SECONDS, 0, contextlib.nullcontext)
            walker.may_fetch = False  # The client's link has gone on to other requests.
            found = await walker.walk(starts, only_counts=True)
            if found.ends[0] == before or await source.count_of(counting) != before:
                return False
        return True

    async def _walker(self, seconds: float, after: int, time_limit: TimeLimit) -> Walker:
        cache, index = self.cache, self._index
        parts = self._fetcher, self.stage, cache, index, self._to_end, time_limit
        try:
            async with asyncio.timeout(seconds):
                if self.lookup.restriction == EMPTY and not cache.has_links(index):
                    await (walker := EdgeWalker(*parts)).catch_up(after)
                    if (store := cache.edge_mirrors[index].store) and store.is_plain:
                        return walker
                await (linking := LinkWalker(*parts)).catch_up(after)
        except (TimeoutError, CommandError, PyMongoError) as error:
            raise Forward(
                Reason.BEHIND, "the graph is loading, or has not seen a write that this pipeline must"
            ) from error
        self.mirror = cache.links[index].mirror
        return linking
