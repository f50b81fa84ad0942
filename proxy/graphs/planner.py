"""Graph walk: the plan for a pipeline with ``$graphLookup`` stages over collections that graphs are made of."""

import contextlib
import random
from collections.abc import Callable, Sequence

import numpy as np
from pymongo.errors import PyMongoError

from ...cache.documents.collection import CollectionInfo
from ...cache.forward import Forward, Reason
from ...cache.rawbson.elements import Element
from ...cache.rawbson.typed import TypedValues
from ..commands.batches import MAX_REPLY_BYTES, Batches, Held
from ..commands.call import Call
from ..mirror.definitions import Definition, Namespace
from ..mirror.source import Source
from ..reads.executor import Executor
from ..reads.plan import Forwarding, Last, Plan, Read
from ..reads.request import SHORT_BYTES, Request, parse
from ..reads.series import Commands
from ..upstream.deployment import Deployment
from ..waiting import here_if
from ..wire.errors import CommandError
from ..wire.messages import Message
from .copying import applied
from .fetcher import Fetcher
from .lookup import FEW_INPUTS, Lookup
from .registry import Graphs
from .stage import Stage, lookups_in
from .walk import Walk

_MAX_COMMAND_BYTES = 1 << 20
_MOST_LOOKUPS = 8
_INLINE_BYTES = 1 << 20
_COPIED_BYTES = 4 << 20


class WalkFinder:
    def __init__(self, graphs: Graphs, deployment: Deployment, executor: Executor) -> None:
        self._graphs, self.deployment, self.executor = graphs, deployment, executor

    def read_of(self, call: Call, command: bytes, collection: bytes | None) -> Read | None:
        if command[5:15] != b"aggregate\0" or b"$graphLookup\0" not in command:
            return None
        if len(command) > _MAX_COMMAND_BYTES:
            raise Forward(Reason.OPTION, "the command is long")
        request = parse(command)
        try:
            own = Namespace((call.request.database() or b"").decode(), (collection or b"").decode()).checked()
        except (UnicodeDecodeError, CommandError) as error:
            raise Forward(Reason.REFUSED, "the command names no ordinary collection") from error
        fetcher = Fetcher(call)
        walks = [self._first_walk(fetcher, request, request.stages, own.database)]
        with contextlib.suppress(Forward):
            while len(walks) < _MOST_LOOKUPS:
                walks.append(self._first_walk(fetcher, request, walks[-1].lookup.later.stages, own.database))
        return WalkRead(fetcher, walks, own, self)

    def _first_walk(self, fetcher: Fetcher, request: Request, stages: Sequence[Element], database: str) -> Walk:
        """mongod is left any ``$graphLookup`` before it. Raises Forward, with what is wrong with the first of those."""
        reasons = []
        for at in lookups_in(stages)[:_MOST_LOOKUPS]:
            try:
                stage = Stage(request, stages, at)
            except Forward as forward:
                reasons.append(forward)
                continue
            lookup = stage.lookup
            if found := self._graphs.over(Namespace(database, lookup.collection), lookup.to_field, lookup.from_field):
                return Walk(fetcher, stage, *found)
            why = "no graph has the $graphLookup's collection and fields; graphCreate makes one"
            reasons.append(Forward(Reason.NO_CACHE, why))
        raise (
            reasons[0]
            if reasons
            else Forward(Reason.OPERATOR, "the $graphLookup is not a stage of the pipeline itself")
        )


class GraphWalk(Plan):
    name = "graphWalk"

    def __init__(self, walks: Sequence[Walk], last: Last | None = None) -> None:
        self.detail = f"the $graphLookup runs on {', and the next on '.join(walk.detail for walk in walks)}"
        self._last = last and last._replace(is_covered=all(walk.is_covered for walk in walks))

    def cost(self) -> float:
        return 0

    def steps(self) -> Last:
        assert self._last
        return self._last


class WalkRead(Read):
    """Its search is part of catching up, since it needs mongod's answers and turns with the graph's writer."""

    def __init__(self, fetcher: Fetcher, walks: Sequence[Walk], own: Namespace, finder: WalkFinder) -> None:
        """Each walk is among the later stages of the one before. ``own`` is the pipeline's collection."""
        super().__init__(fetcher.call, walks[0].stage.request.command, walks[0].mirror, walks[0].cache.tally)
        names = (name for walk in walks for name in (*walk.stage.joined, walk.lookup.collection))
        self.namespaces = list(dict.fromkeys([own, *(Namespace(own.database, name) for name in names)]))
        self._walks, self._finder, self._executor = walks, finder, finder.executor
        self._fetcher, self._plan = fetcher, GraphWalk([])

    def screen(self) -> None:
        self.request = self._walks[0].stage.request
        if self.call.request.flags or b"collation" in self.request.options or b"hint" in self.request.options:
            raise Forward(Reason.OPTION, "the command has a collation, a hint or unusual flags")
        if self.request.first_batch < 0:
            raise Forward(Reason.OPTION, "the command has unusual options for its cursor")

    def recall(self) -> None:
        """A shape has no values, but the way that a walk goes and how far make another kind of read."""
        chooser = self._executor.chooser
        if chooser.min_scan and len(self.command) <= SHORT_BYTES:
            ways = [(walk.mirror.name, walk.lookup.to_field, walk.lookup.most_depth) for walk in self._walks]
            self.history = chooser.timings.of(repr(ways), self.command)
            if self.history.is_quick:
                raise Forward(self.history.reason, "pipelines of this shape have lately been quick work for mongod")

    def remember(self) -> None:
        if self.history:
            self.history.note_spared(sum(walk.least_saved() for walk in self._walks))

    def plans(self) -> tuple[Sequence[Plan], Forwarding]:
        min_scan, (first, *others) = self._executor.chooser.min_scan, self._walks
        inputs = first.inputs or first.stage.expected_inputs()
        cost, why, _ = first.forwarding(inputs, min_scan)
        for walk in others:
            with contextlib.suppress(Forward):
                cost += walk.forwarding(inputs, min_scan).cost
        measured = self.history.measured_cost if self.history and not first.detail else 0
        return [self._plan], Forwarding(max(cost, measured), why)

    @property
    def has_brief_steps(self) -> bool:
        return True

    def working_bytes(self) -> int:
        return max(walk.cache.working_bytes for walk in self._walks)

    def note_saved(self, cost: float) -> None:
        for walk in self._walks:
            walk.note_saved(cost / len(self._walks))
        for tally in {id(walk.cache): walk.cache.tally for walk in self._walks}.values():
            tally.served += tally is not self.tally

    async def catch_up(self) -> None:
        call, (walk, *others), own = self.call, self._walks, self.namespaces[0]
        is_own = own == walk.mirror.definition.namespace  # Then the mirror knows it, and is asked again once current.
        self._check_collection(walk.mirror.info if is_own else await self._describe(own))
        command = walk.stage.first_command([], call.request, call.seconds)
        if walk.stage.may_be_narrowed:
            command = await self._executor.narrowed(call, command, own.collection.encode(), self._finder)
        outputs, self._walks = await walk.run(await self._fetcher.result([command]), self.time_limit), [walk]
        if is_own:
            self._check_collection(walk.mirror.info)
        try:
            for walk in others:
                outputs = await self._run_next(walk, outputs)
                self._walks.append(walk)
        except Forward as forward:  # mongod runs that walk's stage among the later ones,
            if forward.reason is Reason.OPERATOR:  # but what it finds for a doubtful null depends on earlier inputs.
                raise
        self._plan = GraphWalk(self._walks, await self._last_step(command, outputs))
        self.candidates = sum(walk.found for walk in self._walks)

    async def _last_step(self, first_command: bytes, outputs: TypedValues) -> Last:
        """If the proxy holds the result, mongod is at most asked for the rest of the reply."""
        stage, cursors, held = self._walks[-1].stage, self._executor.cursors, None
        result = await _finished(stage.lookup, outputs)
        if result and _longest(result) < MAX_REPLY_BYTES and result.data.nbytes < cursors.room:
            held = whole = Held(result, single_batch=False)
            if reply := self._fetcher.reply_since(max(walk.read_until for walk in self._walks)):
                return Last(first_command, lambda _: whole, known_reply=reply)
            outputs = TypedValues.of([])
        commands = await _commands(stage, outputs, lambda source: stage.last_command(source, self.call.seconds))
        series = Commands(commands, cursors.former_links)
        if not series.is_single and series.nbytes > cursors.room:
            raise Forward(Reason.MEMORY, "open cursors leave no room for what the $graphLookup finds")

        def finish(reply: Message) -> Batches:
            series.start(reply)
            return held or series

        return Last(series.take_first(), finish if held or not series.is_single else None)

    async def _run_next(self, walk: Walk, outputs: TypedValues) -> TypedValues:
        call, last = self.call, self._walks[-1]
        inputs = max(last.inputs, last.found * walk.stage.unwinds)
        if walk.forwarding(inputs, min_scan := self._executor.chooser.min_scan).cost < min_scan:
            raise Forward(Reason.QUICK, "mongod follows so few edges sooner")
        await self._executor.authorize(WalkRead(self._fetcher, [walk], self.namespaces[0], self._finder))
        commands = await _commands(
            last.stage, outputs, lambda one: walk.stage.first_command(one, call.request, call.seconds)
        )
        return await walk.run(await self._fetcher.result(commands), self.time_limit)

    async def is_contradicted(self) -> bool:
        walk = random.choice(self._walks)
        is_wrong = await walk.is_contradicted()
        self.mirror = walk.mirror
        return is_wrong

    async def _describe(self, own: Namespace) -> CollectionInfo | None:
        try:
            return await Source(self._finder.deployment, Definition(own, ("_id",))).describe()
        except (CommandError, PyMongoError) as error:
            raise Forward(Reason.COLLECTION, "the pipeline is not known to be on an ordinary collection") from error

    def _check_collection(self, info: CollectionInfo | None) -> None:
        """The stage compares under the default collation of the pipeline's collection."""
        if info is None or info.collation:
            raise Forward(Reason.COLLECTION, "the pipeline's collection has a collation, or does not exist")
        pipeline = self.request.pipeline
        if pipeline.rest_needs_order and info.leads_an_index_within(pipeline.later_fields):
            raise Forward(Reason.INDEXED, "mongod may take a later $match or $sort to an index, and so to its order")


async def _finished(lookup: Lookup, outputs: TypedValues) -> TypedValues | None:
    """The pipeline's result, if mongod is not needed for the later stages."""
    if not lookup.later.stages:
        return outputs
    size, is_few = len(outputs.data), len(outputs.starts) <= FEW_INPUTS
    if not is_few or size > _COPIED_BYTES or not lookup.copyings:
        return None
    return await here_if(size <= SHORT_BYTES, applied, lookup.copyings, outputs)


def _longest(outputs: TypedValues) -> int:
    """Or more."""
    size = len(outputs.data)
    return size if size < MAX_REPLY_BYTES else int(np.diff(outputs.starts, append=size).max(initial=0))


async def _commands(stage: Stage, outputs: TypedValues, command_of: Callable[[list[Element]], bytes]) -> list[bytes]:
    """One for each part of a stage's documents. Long ones are made off the event loop."""
    return await here_if(len(outputs.data) <= _INLINE_BYTES, list, map(command_of, stage.sources(outputs)))
