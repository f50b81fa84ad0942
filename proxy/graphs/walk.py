"""Graph walk: the plan for a pipeline whose ``$graphLookup`` runs over a cached edge collection."""

import asyncio
import contextlib
from collections.abc import Sequence

from pymongo.errors import PyMongoError

from ...cache.forward import Forward, Reason
from ...cache.graphs.reach import reaches
from ...cache.graphs.view import Direction, View
from ...cache.rawbson.elements import fields
from ..commands.call import Call
from ..feeds import freshness
from ..feeds.feed import MAX_LAG_SECONDS
from ..mirror.definitions import Definition, Namespace
from ..mirror.mirror import Mirror, State
from ..mirror.source import Source
from ..reads.plan import Forwarding, Last, Plan, Read, declined
from ..reads.request import parse
from ..upstream.deployment import Deployment
from ..wire.errors import CommandError
from .graph_cache import GraphCache, Restarted
from .registry import Graphs
from .stage import MAX_INPUTS, Input, Stage, inputs_in

_MAX_COMMAND_BYTES = 16 * 1024
_MAX_INPUT_BYTES = 1 << 20
_FOLLOWED_EDGE = 30.0  # What it costs mongod, with an index, in microseconds.
_USUAL_DEPTH = 20
_CHECKS = 3


class WalkFinder:
    def __init__(self, graphs: Graphs, deployment: Deployment) -> None:
        self._graphs, self._deployment = graphs, deployment

    def read_of(self, call: Call, command: bytes, collection: bytes | None) -> Read | None:
        if not self._graphs.caches or b"$graphLookup\0" not in command or command[5:15] != b"aggregate\0":
            return None
        if len(command) > _MAX_COMMAND_BYTES:
            raise Forward(Reason.OPTION, "the command is long")
        stage = Stage(parse(command))
        try:
            namespace = Namespace((call.request.database() or b"").decode(), (collection or b"").decode()).checked()
        except (UnicodeDecodeError, CommandError) as error:
            raise Forward(Reason.REFUSED, "the command names no ordinary collection") from error
        directions = {
            (stage.from_field, stage.to_field): Direction.IN,
            (stage.to_field, stage.from_field): Direction.OUT,
        }
        for cache in self._graphs.caches.values():
            for edges, mirror in zip(cache.definition.edges, cache.edge_mirrors, strict=True):
                if edges == (None, (namespace.database, stage.collection)) and cache.definition.ends in directions:
                    source = Source(self._deployment, Definition(namespace, ("_id",)))
                    return WalkRead(call, stage, cache, mirror, directions[cache.definition.ends], source)
        raise Forward(Reason.NO_CACHE, "no graph has the $graphLookup's collection and fields; graphCreate makes one")


class GraphWalk(Plan):
    name = "graphWalk"

    def __init__(self, graph: str, command: bytes) -> None:
        self.detail, self._command = f"the graph {graph!r} runs the $graphLookup", command

    def cost(self) -> float:
        return 0

    def steps(self) -> Last:
        return Last(self._command)


class WalkRead(Read):
    """Its search is part of catching up, since a graph is read in turns with its writer."""

    def __init__(
        self, call: Call, stage: Stage, cache: GraphCache, mirror: Mirror, direction: Direction, source: Source
    ) -> None:
        """``source`` is the pipeline's own collection."""
        super().__init__(call, stage.request.command, mirror, cache.tally)
        self._stage, self._cache, self._direction, self._source = stage, cache, direction, source
        self._inputs: Sequence[Input] = ()
        self._rewritten = b""

    def screen(self) -> None:
        self.request = self._stage.request
        if self.call.request.flags or b"collation" in self.request.options or b"hint" in self.request.options:
            raise Forward(Reason.OPTION, "the command has a collation, a hint or unusual flags")

    def plans(self) -> tuple[Sequence[Plan], Forwarding]:
        stage, cache, store, info = self._stage, self._cache, self.mirror.store, self.mirror.info
        if cache.state is not State.READY or not store or not info:
            raise Forward(Reason.NOT_READY, f"the graph is {cache.state}, or its collection does not exist")
        forward = Forwarding(store.documents)
        if info.leads_an_index(stage.to_field.encode()):
            degree = store.documents / max(len(cache.graph.vertices), 1)
            edges = sum(degree ** (depth + 1) for depth in range(min(stage.most_depth, _USUAL_DEPTH) + 1))
            why = Forward(Reason.QUICK, "mongod follows so few edges sooner. --min-scan 0 would serve it")
            forward = Forwarding(min(edges, store.documents / 10) * _FOLLOWED_EDGE, why)
        return [GraphWalk(cache.name, self._rewritten)], forward

    def working_bytes(self) -> int:
        return self._cache.working_bytes

    async def catch_up(self) -> None:
        stage, call = self._stage, self.call
        reply = await call.fetch(stage.first_command(self.request, call.request))
        batch = fields(reply.fields[b"cursor"].value)[b"firstBatch"]
        if len(batch.value) > _MAX_INPUT_BYTES or len(batch.children()) > MAX_INPUTS:
            raise declined(f"the $graphLookup has over {MAX_INPUTS} inputs, or a megabyte")

        def work(view: View) -> bytes:
            self._inputs = inputs = inputs_in(batch)
            starts = [one.starts for one in inputs]
            found, counted = reaches(view, starts, self._direction, stage.most_depth, stage.only_counts)
            return stage.second_command(self.request, inputs, found, counted, call.seconds)

        try:
            async with asyncio.timeout(freshness.CATCH_UP_SECONDS):
                await self._check_collection()
                await self._cache.catch_up(call.link, self.request.after_cluster_time)
        except (TimeoutError, CommandError, PyMongoError) as error:
            raise Forward(Reason.BEHIND, "the graph has not yet seen a write that this pipeline must") from error
        try:
            async with self.time_limit():
                self._rewritten = await self._cache.read(work, only=self.mirror)
        except Restarted as error:
            raise Forward(Reason.NOT_READY, "the graph is loading again") from error

    async def is_contradicted(self) -> bool:
        """It compares how many edges the first input reaches, several times while mongod's count stays the same."""
        stage, starts = self._stage, self._inputs[0].starts if self._inputs else None
        if not starts:
            raise declined("there is nothing to check")
        for attempt in range(_CHECKS):
            before = await self.mirror.source.count_of(stage.counting_stages(starts))
            await asyncio.sleep(MAX_LAG_SECONDS * bool(attempt))
            async with asyncio.timeout(freshness.WAIT_SECONDS):
                await self._cache.catch_up(self.call.link, 0)
            counted = None
            with contextlib.suppress(Restarted):
                counted = await self._cache.read(lambda view: self._count_edges(view, starts), only=self.mirror)
            if counted in (None, before) or await self.mirror.source.count_of(stage.counting_stages(starts)) != before:
                return False
        return True

    def _count_edges(self, view: View, starts: bytes) -> int:
        (reach,), is_counted = reaches(view, [starts], self._direction, self._stage.most_depth, True)
        if not is_counted:
            raise declined("some documents are no edges, so mongod would count otherwise")
        return reach.edges

    async def _check_collection(self) -> None:
        """The stage compares under the default collation of the pipeline's collection."""
        try:
            info = await self._source.describe()
        except CommandError as error:
            raise Forward(Reason.COLLECTION, "the pipeline is not on an ordinary collection") from error
        if info is None or info.collation:
            raise Forward(Reason.COLLECTION, "the pipeline's collection has a collation, or does not exist")
        pipeline = self.request.pipeline
        if pipeline.rest_needs_order and info.leads_an_index_within(pipeline.later_fields):
            raise Forward(Reason.INDEXED, "mongod may take a later $match or $sort to an index, and so to its order")
