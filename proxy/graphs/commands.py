"""The commands that query a graph: from each one's options to its traversal, and from that to a reply."""

import asyncio
import functools
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np

from ...cache.graphs import queries
from ...cache.graphs.queries import Answer, Heuristic, Mode, Wanted
from ...cache.graphs.results import Columns, Holds, Result, TooLarge
from ...cache.graphs.view import UnknownVertex, View
from ...cache.rawbson import kinds
from ...cache.rawbson.typed import TypedValues
from ...kernels.graph.rounds import NEVER
from ...kernels.graph.route import Metric
from ...kernels.jit import UInt32s
from ..commands.arguments import Arguments
from ..commands.rights import check_find
from ..feeds.writes import Writes
from ..reads.covered import FIRST_BATCH_DOCUMENTS
from ..reads.cursors import Cursors
from ..reads.fetch import Call
from ..relay.link import Link
from ..wire.errors import Code, CommandError, out_of_time
from ..wire.messages import Message
from . import attributes, lifecycle, output
from .query import GraphQuery
from .registry import Graphs

ENUMERATION_SECONDS = 60  # The default maxTimeMS of a list of paths, during which the graph cannot change.
MAX_HOPS = 1000
_COMMON = ("limit", "output", "batchSize", "cursor")
_RAW = ("source", "target", "sources", "ids", "filter")


async def _bfs(query: GraphQuery) -> Answer:
    ids, direction, depth = query.vertex_ids("source"), query.direction(), query.arguments.whole("maxDepth", NEVER)
    return await query.read(lambda view: queries.bfs(view, int(view.numbers(ids)[0]), direction, depth, query.wanted))


async def _sssp(query: GraphQuery) -> Answer:
    ids, direction = query.vertex_ids("source"), query.direction()

    def work(view: View) -> Answer:
        lifecycle.check_weights(query.cache, list(view.edges))
        return queries.sssp(view, int(view.numbers(ids)[0]), direction, query.wanted)

    return await query.read(work)


async def _neighbors(query: GraphQuery) -> Answer:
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


async def _vertices(query: GraphQuery) -> Answer:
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


async def _path(query: GraphQuery) -> Answer:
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


def _heuristic(query: GraphQuery) -> Heuristic:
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


_QUERIES: dict[bytes, tuple[Callable[[GraphQuery], Awaitable[Answer]], list[str]]] = {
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
            GraphQuery(call, arguments, cache, max(self._cursors.room, 1 << 20)),
            arguments.batch_size(FIRST_BATCH_DOCUMENTS),
        )
        try:
            async with asyncio.timeout(query.seconds):
                result, size, figures = await run(query)
        except TimeoutError as error:
            raise out_of_time() from error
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
