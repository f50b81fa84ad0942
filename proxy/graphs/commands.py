"""The commands that query a graph: read the options, wait for the graph, traverse it, and send the result."""

import asyncio
import contextlib
import functools
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import numpy as np

from ...cache.graphs import queries
from ...cache.graphs.queries import Answer, Heuristic, Mode, Wanted
from ...cache.graphs.results import Columns, Holds, Result, TooLarge
from ...cache.graphs.view import Direction, UnknownVertex, View
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import array_of
from ...cache.rawbson.typed import TypedValues
from ...kernels.graph.rounds import NEVER
from ...kernels.graph.route import Metric
from ...kernels.jit import UInt32s
from ..commands.arguments import Arguments
from ..commands.rights import check_find
from ..feeds.writes import Writes
from ..mirror.definitions import Namespace
from ..reads.covered import FIRST_BATCH_DOCUMENTS
from ..reads.cursors import Cursors
from ..reads.fetch import Call
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from . import attributes, lifecycle, output
from .graph_cache import GraphCache, Restarted
from .registry import Graphs

WAIT_SECONDS = 10  # For a graph that is loading or behind, unless maxTimeMS gives longer.
ENUMERATION_SECONDS = 60  # The default maxTimeMS of a list of paths, during which the graph cannot change.
MAX_HOPS = 1000
_COMMON = ("limit", "output", "batchSize", "cursor")
_RAW = ("source", "target", "sources", "ids", "filter")

_Result = TypeVar("_Result")


class _Query:
    """One command. Every method raises CommandError."""

    def __init__(self, call: Call, arguments: Arguments, cache: GraphCache, room: int) -> None:
        self.call, self.arguments, self.cache = call, arguments, cache
        self.seconds = arguments.time_limit()
        self.is_stats, self.into = self._output()
        self.limit = arguments.whole("limit") or NEVER
        self.room = room
        self.wanted = Wanted(self.limit, None if self.is_stats else room)
        self._after = arguments.after_cluster_time()

    def _output(self) -> tuple[bool, Namespace | None]:
        given = self.arguments.values.get("output", "cursor")
        if given in ("cursor", "stats"):
            return given == "stats", None
        if not isinstance(given, dict) or list(given) != ["into"] or not isinstance(given["into"], str):
            raise CommandError(Code.BadValue, 'output must be "cursor", "stats" or {into: "collection"}')
        target = Namespace(self.cache.definition.namespace.database, given["into"]).checked()
        if target in self.cache.definition.guarded():
            raise CommandError(Code.IllegalOperation, f"into would replace {str(target)!r}, which the graph is made of")
        return False, target

    def direction(self) -> Direction:
        direction = self.arguments.choice("direction", Direction) or Direction.OUT
        return direction if self.cache.definition.directed else Direction.BOTH

    def vertex_ids(self, *options: str) -> bytes:
        """A BSON array of the options' values."""
        return array_of(self.arguments.element(option, "a vertex id") for option in options)

    def vertices_home(self, need: str) -> Namespace:
        if self.cache.definition.vertices is None:
            raise CommandError(Code.BadValue, f"{need} needs a graph that was created with vertices and attributes")
        return self.cache.definition.vertices

    async def read(self, work: Callable[[View], _Result]) -> _Result:
        while True:
            try:
                async with asyncio.timeout(None if self.seconds else WAIT_SECONDS):
                    await self.cache.catch_up(self.call.link, self._after)
            except TimeoutError as error:
                raise CommandError(
                    Code.ExceededTimeLimit,
                    f"The graph is still loading, behind or busy after {WAIT_SECONDS} s. Try again, or give maxTimeMS",
                ) from error
            with contextlib.suppress(Restarted):
                return await self.cache.read(work)


async def _bfs(query: _Query) -> Answer:
    ids, direction, depth = query.vertex_ids("source"), query.direction(), query.arguments.whole("maxDepth", NEVER)
    return await query.read(lambda view: queries.bfs(view, int(view.numbers(ids)[0]), direction, depth, query.wanted))


async def _sssp(query: _Query) -> Answer:
    ids, direction = query.vertex_ids("source"), query.direction()

    def work(view: View) -> Answer:
        lifecycle.check_weights(query.cache, list(view.edges))
        return queries.sssp(view, int(view.numbers(ids)[0]), direction, query.wanted)

    return await query.read(work)


async def _neighbors(query: _Query) -> Answer:
    arguments, direction = query.arguments, query.direction()
    ids, depth = (
        arguments.element("sources", "an array of vertex ids", kinds.ARRAY).value,
        arguments.whole("maxDepth", 1),
    )

    def reach(view: View, wanted: Wanted) -> Answer:
        sources = view.numbers(ids)
        return queries.neighbors(
            view, sources[np.sort(np.unique(sources, return_index=True)[1])], direction, depth, wanted
        )

    if not arguments.has("filter"):
        return await query.read(lambda view: reach(view, query.wanted))
    filter_, home = arguments.element("filter", "a document", kinds.DOCUMENT).value, query.vertices_home("filter")
    traits = query.cache.mirrors[-1].traits

    def judge(view: View) -> tuple[View, Result, UInt32s, UInt32s]:
        result, reached = reach(view, Wanted(room=query.room)).result, np.zeros(view.vertices, np.bool_)
        assert result and view.attributes
        reached[result.columns[1][2]] = True
        return (
            view,
            result,
            *view.attributes.judge(
                np.flatnonzero(reached).astype(np.uint32), filter_, bool(traits and traits.collated), view.stop
            ),
        )

    view, result, sure, doubtful = await query.read(judge)
    confirmed = await attributes.matching(query.call, home, view.graph.vertices, doubtful, filter_)

    def keep() -> Result:
        passes = np.zeros(len(view.graph.vertices), np.bool_)
        passes[sure] = passes[confirmed] = True
        return result.taken(np.flatnonzero(passes[result.columns[1][2]])[: query.limit])

    kept = await asyncio.to_thread(keep)
    return Answer(kept, kept.size, {})


async def _vertices(query: _Query) -> Answer:
    arguments, definition = query.arguments, query.cache.definition
    ids = arguments.element("ids", "an array of vertex ids", kinds.ARRAY).value if arguments.has("ids") else None
    fields = [] if query.is_stats else [name.encode() for name in definition.attributes]

    def work(view: View) -> tuple[View, UInt32s, UInt32s, TypedValues | None]:
        vertices = (view.all_vertices() if ids is None else view.numbers(ids))[: query.limit]
        if not fields or not view.attributes:
            return view, vertices, vertices[:0], TypedValues.of([])
        owners = np.unique(vertices[view.attributes.has_documents(vertices)])
        return view, vertices, owners, view.attributes.documents_of(owners, fields, query.room)

    view, vertices, owners, documents = await query.read(work)
    if documents is None:
        home = query.vertices_home("graphVertices")
        owners, documents = await attributes.fetched(
            query.call, home, view.graph.vertices, owners, definition.attributes
        )

    def join(documents: TypedValues) -> Result:
        starts = np.full(len(view.graph.vertices), -1)
        starts[owners] = documents.starts
        columns: Columns = [(b"vertex", Holds.VERTEX, vertices), (b"", Holds.FIELDS, starts[vertices])]
        return Result(columns, view.graph.vertices.ids(), documents=documents.data)

    return Answer(await asyncio.to_thread(join, documents), len(vertices), {})


async def _path(query: _Query) -> Answer:
    arguments, ids, direction = query.arguments, query.vertex_ids("source", "target"), query.direction()
    mode, hops = arguments.choice("mode", Mode) or Mode.SHORTEST, arguments.whole("maxDepth", NEVER)
    heuristic = _heuristic(query) if arguments.has("heuristic") else None
    if mode is Mode.SHORTEST and arguments.has("maxDepth"):
        raise CommandError(Code.BadValue, 'The mode "shortest" takes no maxDepth. "allShortest" counts hops')
    if mode is not Mode.SHORTEST and heuristic:
        raise CommandError(Code.BadValue, 'Only the mode "shortest" takes a heuristic')
    if mode in (Mode.ALL, Mode.ALL_SIMPLE) and hops > MAX_HOPS:
        raise CommandError(Code.BadValue, f'The mode "{mode}" needs a maxDepth of at most {MAX_HOPS:,}')

    def work(view: View) -> Answer:
        lifecycle.check_weights(query.cache, list(view.edges))
        source, target = view.numbers(ids).tolist()
        if mode is Mode.SHORTEST:
            return queries.cheapest(view, source, target, direction, heuristic)
        return queries.paths(view, source, target, direction, mode, hops, query.wanted)

    async with asyncio.timeout(None if query.seconds or mode is Mode.SHORTEST else ENUMERATION_SECONDS):
        return await query.read(work)


def _heuristic(query: _Query) -> Heuristic:
    given, cached = query.arguments.values["heuristic"], query.cache.definition.attributes
    metrics = {metric.name.lower(): metric for metric in Metric}
    query.vertices_home("heuristic")
    if not isinstance(given, dict) or not {"x", "y"} <= given.keys() <= {"x", "y", "metric", "scale"}:
        raise CommandError(Code.BadValue, 'Write heuristic as {x: "lon", y: "lat"}, and if you wish metric and scale')
    if given["x"] not in cached or given["y"] not in cached:
        raise CommandError(Code.BadValue, f"A heuristic's x and y must be among the attributes: {', '.join(cached)}")
    if given.get("metric", "euclidean") not in list(metrics):
        raise CommandError(Code.BadValue, f"A heuristic's metric must be one of {', '.join(metrics)}")
    scale = given.get("scale")
    if scale is not None and not (isinstance(scale, int | float) and 0 <= scale < math.inf):
        raise CommandError(Code.BadValue, "A heuristic's scale must be a finite number that is not negative")
    fields = (given["x"].encode(), given["y"].encode())
    return Heuristic(fields, metrics[given.get("metric", "euclidean")], None if scale is None else float(scale))


_QUERIES: dict[bytes, tuple[Callable[[_Query], Awaitable[Answer]], list[str]]] = {
    b"graphVertices": (_vertices, ["ids"]),
    b"graphNeighbors": (_neighbors, ["sources", "maxDepth", "filter", "direction"]),
    b"graphBfs": (_bfs, ["source", "maxDepth", "direction"]),
    b"graphSssp": (_sssp, ["source", "direction"]),
    b"graphPath": (_path, ["source", "target", "mode", "maxDepth", "heuristic", "direction"]),
}


class GraphCommands:
    def __init__(self, graphs: Graphs, cursors: Cursors, writes: Writes) -> None:
        self._graphs, self._cursors, self._writes = graphs, cursors, writes
        self.handlers: dict[bytes, Callable[[Message, Link], Awaitable[dict[str, Any]]]] = {
            b"graphCreate": functools.partial(lifecycle.create, graphs=graphs),
            b"graphDrop": functools.partial(lifecycle.drop, graphs=graphs),
            **dict.fromkeys(_QUERIES, self._query),
        }

    async def _query(self, request: Message, link: Link) -> dict[str, Any]:
        call, (run, options) = Call(request, link, time.perf_counter()), _QUERIES[request.command()[0]]
        arguments = Arguments(request, [*options, *_COMMON], raw=_RAW)
        cache = self._graphs.named(arguments.namespace())
        for namespace in cache.definition.guarded():
            await check_find(request, link, namespace)
        query, first_batch = (
            _Query(call, arguments, cache, max(self._cursors.room, 1 << 20)),
            arguments.batch_size(FIRST_BATCH_DOCUMENTS),
        )
        try:
            async with asyncio.timeout(query.seconds):
                result, size, figures = await run(query)
        except TimeoutError as error:
            raise CommandError(Code.MaxTimeMSExpired, "operation exceeded time limit") from error
        except UnknownVertex as error:
            raise CommandError(
                Code.NoSuchKey, f"The graph {cache.name!r} has no vertex {lifecycle.shown(error.id)}"
            ) from None
        except TooLarge as error:
            raise CommandError(Code.ExceededMemoryLimit, str(error)) from None
        except kinds.MalformedBson as error:
            raise CommandError(Code.BadValue, f"The command is not valid BSON: it has {error}") from None
        cache.served += 1
        if result and query.into:
            await output.into_collection(call, query.into, result, self._writes, query.seconds)
        elif result and not query.is_stats:
            return await output.as_cursor(call, cache, result, self._cursors, first_batch)
        return {"count": size, "millis": round(call.seconds * 1000, 3), **figures}
