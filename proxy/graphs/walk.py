"""Graph walk: the plan for a pipeline whose ``$graphLookup`` runs over a collection that a graph is made of."""

import asyncio
from collections.abc import Sequence

from pymongo.errors import PyMongoError

from ...cache.documents.collection import CollectionInfo
from ...cache.forward import Forward, Reason
from ...cache.graphs.edge_map import EDGE
from ...cache.graphs.found import Starts, outputs
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of
from ..commands.batches import Batches
from ..commands.call import Call
from ..feeds import freshness
from ..feeds.feed import MAX_LAG_SECONDS
from ..mirror.definitions import Definition, Namespace
from ..mirror.documents import DocumentMirror
from ..mirror.mirror import State
from ..mirror.source import Source
from ..reads.executor import Executor
from ..reads.plan import Forwarding, Last, Plan, Read, declined
from ..reads.request import EMPTY, parse
from ..reads.rewrite import changed
from ..reads.series import Commands
from ..upstream.deployment import Deployment
from ..wire.errors import CommandError
from ..wire.messages import Message
from .graph_cache import GraphCache
from .registry import Graphs
from .stage import FEW_INPUTS, Stage
from .walkers import MOST_BYTES, EdgeWalker, LinkWalker, Walker, whole_result

_MAX_COMMAND_BYTES = 1 << 20
_FOLLOWED_EDGE = 30.0  # What it costs mongod, with an index, in microseconds.
_USUAL_DEPTH = 20
_CHECKS = 3
_INLINE_BYTES = 64 << 10


class WalkFinder:
    def __init__(self, graphs: Graphs, deployment: Deployment, executor: Executor) -> None:
        self._graphs, self._deployment, self._executor = graphs, deployment, executor

    def read_of(self, call: Call, command: bytes, collection: bytes | None) -> Read | None:
        if command[5:15] != b"aggregate\0" or b"$graphLookup\0" not in command:
            return None
        if len(command) > _MAX_COMMAND_BYTES:
            raise Forward(Reason.OPTION, "the command is long")
        stage = Stage(parse(command))
        try:
            namespace = Namespace((call.request.database() or b"").decode(), (collection or b"").decode()).checked()
        except (UnicodeDecodeError, CommandError) as error:
            raise Forward(Reason.REFUSED, "the command names no ordinary collection") from error
        if not (
            found := self._graphs.over(
                Namespace(namespace.database, stage.collection), stage.to_field, stage.from_field
            )
        ):
            raise Forward(
                Reason.NO_CACHE, "no graph has the $graphLookup's collection and fields; graphCreate makes one"
            )
        return WalkRead(call, stage, *found, Definition(namespace, ("_id",)), self._deployment, self._executor)


class GraphWalk(Plan):
    name = "graphWalk"

    def __init__(self, detail: str, commands: Commands | None, is_covered: bool) -> None:
        self.detail, self._commands, self._is_covered = detail, commands, is_covered

    def cost(self) -> float:
        return 0

    def steps(self) -> Last:
        commands = self._commands
        assert commands
        first = commands.take_first()

        def finish(reply: Message) -> Batches:
            commands.start(reply)
            return commands

        return Last(first, None if commands.exhausted else finish, self._is_covered)


class WalkRead(Read):
    """Its search is part of catching up, since it needs mongod's answers and turns with the graph's writer."""

    def __init__(
        self,
        call: Call,
        stage: Stage,
        cache: GraphCache,
        index: int,
        own: Definition,
        deployment: Deployment,
        executor: Executor,
    ) -> None:
        """``index`` is that of the edge collection, and ``own`` stands for the pipeline's."""
        super().__init__(call, stage.request.command, cache.edge_mirrors[index], cache.tally)
        self.namespaces = [own.namespace, self.mirror.definition.namespace]
        self._stage, self._cache, self._index, self._executor = stage, cache, index, executor
        self._source = Source(deployment, own)
        self._first_starts = b""
        self._plan = GraphWalk("", None, False)

    def screen(self) -> None:
        self.request = self._stage.request
        if self.call.request.flags or b"collation" in self.request.options or b"hint" in self.request.options:
            raise Forward(Reason.OPTION, "the command has a collation, a hint or unusual flags")
        if self.request.first_batch < 0:
            raise Forward(Reason.OPTION, "the command has unusual options for its cursor")

    def plans(self) -> tuple[Sequence[Plan], Forwarding]:
        stage, cache, store, info = (
            self._stage,
            self._cache,
            self._cache.edge_mirrors[self._index].store,
            self.mirror.info,
        )
        if cache.state is not State.READY or not store or not info:
            raise Forward(Reason.NOT_READY, f"the graph is {cache.state}, or its collection does not exist")
        if store.documents < self._executor.chooser.min_scan:
            return (), Forwarding(store.documents)
        forward = Forwarding(store.documents * stage.expected_inputs())
        if info.leads_an_index(stage.to_field.encode()):
            degree = int(store.map.tallies[EDGE]) / max(len(cache.graph.vertices), 1)
            edges = sum(degree ** (depth + 1) for depth in range(min(stage.most_depth, _USUAL_DEPTH) + 1))
            why = Forward(Reason.QUICK, "mongod follows so few edges sooner. --min-scan 0 would serve it")
            cost = min(edges, store.documents / 10) * _FOLLOWED_EDGE * stage.expected_inputs()
            forward = Forwarding(cost, why)
        return [self._plan], forward

    @property
    def has_brief_steps(self) -> bool:
        return True

    def working_bytes(self) -> int:
        return self._cache.working_bytes

    def note_saved(self, cost: float) -> None:
        self._cache.saved_cost = (self._cache.saved_cost or 0) + cost
        if isinstance(self.mirror, DocumentMirror) and (uses := self.mirror.uses) is not None:
            for field in self._stage.fields_read() & self.mirror.fields:
                uses[field] += cost

    async def catch_up(self) -> None:
        stage, call, later = self._stage, self.call, self._stage.later
        is_own = len(set(self.namespaces)) == 1  # Then the mirror knows it, and is asked again once it has caught up.
        self._check_collection(self.mirror.info if is_own else await self._describe())
        inputs = await whole_result(call, Commands([stage.first_command(call.request, call.seconds)]))
        starts = Starts.of(inputs) if len(inputs) <= _INLINE_BYTES else await asyncio.to_thread(Starts.of, inputs)
        if stage.may_stop_early and starts.inputs > FEW_INPUTS:
            raise declined(f"the $graphLookup has over {FEW_INPUTS} inputs, and mongod may need only the first")
        if not stage.keeps_its_place and await asyncio.to_thread(starts.any_input_has, stage.name):
            raise Forward(Reason.OPERATOR, "the $graphLookup replaces a field of which later stages read only a part")
        walker, documents = await self._walker(freshness.CATCH_UP_SECONDS, self.request.after_cluster_time), None
        if is_own:
            self._check_collection(self.mirror.info)
        found = await walker.walk(starts, later.only_counts)
        if not later.only_counts:
            documents, items = await walker.documents(found)

        def commands() -> list[bytes]:
            listed = found if documents is None else found.as_documents(items)
            if not (written := outputs(starts, listed, stage.name, documents, stage.depth_field, MOST_BYTES)):
                raise declined("what the $graphLookup finds is too large to hold")
            self._first_starts = starts.first_array() if starts.inputs else b""
            self.candidates = int(listed.ends[-1]) if starts.inputs else 0
            return [changed(self.request, call.seconds, [pipeline]) for pipeline in stage.pipelines(written)]

        is_brief = documents is None and len(inputs) <= _INLINE_BYTES
        series = Commands(
            commands() if is_brief else await asyncio.to_thread(commands), self._executor.cursors.former_links
        )
        if not series.is_single and series.nbytes > self._executor.cursors.room:
            raise Forward(Reason.MEMORY, "open cursors leave no room for what the $graphLookup finds")
        detail = f"the $graphLookup runs on {walker.detail}, in the graph {self._cache.name!r}"
        self._plan = GraphWalk(detail, series, is_covered=not walker.fetched)

    async def _walker(self, seconds: float, after: int) -> Walker:
        cache, stage = self._cache, self._stage
        to_end = int(cache.definition.ends[0] != stage.to_field)
        try:
            async with asyncio.timeout(seconds):
                if stage.restriction == EMPTY and not cache.has_links(self._index):
                    await (walker := EdgeWalker(self.call, stage, cache, self._index, to_end)).catch_up(after)
                    if (store := cache.edge_mirrors[self._index].store) and store.is_plain:
                        return walker
                await (linking := LinkWalker(self.call, stage, cache, self._index, to_end)).catch_up(after)
        except (TimeoutError, CommandError, PyMongoError) as error:
            raise Forward(
                Reason.BEHIND, "the graph is loading, or has not seen a write that this pipeline must"
            ) from error
        self.mirror = cache.links[self._index].mirror  # It is the one to load again, should verification fail.
        return linking

    async def is_contradicted(self) -> bool:
        """It compares how many documents the first input finds, several times while mongod's count stays the same."""
        stage, source = self._stage, self.mirror.source
        if not self._first_starts:
            raise declined("there is nothing to check")
        pair = document_of([Element(kinds.DOCUMENT, b"d", EMPTY), Element(kinds.ARRAY, b"s", self._first_starts)])
        starts, counting = (
            Starts.of(array_of([Element(kinds.DOCUMENT, b"", pair)])),
            stage.counting_stages(self._first_starts),
        )
        for attempt in range(_CHECKS):
            before = await source.count_of(counting)
            await asyncio.sleep(MAX_LAG_SECONDS * bool(attempt))
            walker = await self._walker(freshness.WAIT_SECONDS, 0)
            walker.may_fetch = False  # The client's link has gone on to other requests.
            if (await walker.walk(starts, only_counts=True)).ends[0] == before or await source.count_of(
                counting
            ) != before:
                return False
        return True

    async def _describe(self) -> CollectionInfo | None:
        try:
            return await self._source.describe()
        except (CommandError, PyMongoError) as error:
            raise Forward(Reason.COLLECTION, "the pipeline is not known to be on an ordinary collection") from error

    def _check_collection(self, info: CollectionInfo | None) -> None:
        """The stage compares under the default collation of the pipeline's collection."""
        if info is None or info.collation:
            raise Forward(Reason.COLLECTION, "the pipeline's collection has a collation, or does not exist")
        pipeline = self.request.pipeline
        if pipeline.rest_needs_order and info.leads_an_index_within(pipeline.later_fields):
            raise Forward(Reason.INDEXED, "mongod may take a later $match or $sort to an index, and so to its order")
