"""The commands that look up vertices and follow edges: from each one's options to its answer."""

import asyncio
import math

import numpy as np

from ...cache.graphs import queries
from ...cache.graphs.queries import Answer, Heuristic, Mode, Wanted
from ...cache.graphs.results import Columns, Holds, Result
from ...cache.graphs.view import View
from ...cache.rawbson import kinds
from ...cache.rawbson.typed import TypedValues
from ...kernels.graph.rounds import NEVER
from ...kernels.graph.route import Metric
from ...kernels.jit import UInt32s
from ..wire.errors import Code, CommandError
from . import attributes, lifecycle
from .filters import VertexFilter
from .query import ENUMERATION_SECONDS, GraphQuery, Queries

MAX_HOPS = 1000


async def _bfs(query: GraphQuery) -> Answer:
    ids, direction, depth = query.vertex_ids("source"), query.direction(), query.arguments.whole("maxDepth", NEVER)
    return await query.read(
        lambda view: queries.bfs(view, int(view.numbers(ids)[0]), direction, depth, query.wanted), may_be_brief=True
    )


async def _sssp(query: GraphQuery) -> Answer:
    ids, direction = query.vertex_ids("source"), query.direction()

    def work(view: View) -> Answer:
        lifecycle.check_weights(query.cache, list(view.edges))
        return queries.sssp(view, int(view.numbers(ids)[0]), direction, query.wanted)

    return await query.read(work, may_be_brief=True)


async def _neighbors(query: GraphQuery) -> Answer:
    arguments, direction = query.arguments, query.direction()
    ids, depth = query.sources(), arguments.whole("maxDepth", 1)

    def reach(view: View, wanted: Wanted) -> Answer:
        return queries.neighbors(view, view.distinct(ids), direction, depth, wanted)

    if not arguments.has("filter"):
        return await query.read(lambda view: reach(view, query.wanted), may_be_brief=True)
    chooser = VertexFilter(query)

    def work(view: View) -> Result:
        result, reached = (
            reach(view, Wanted(room=query.room, hold=query.wanted.hold)).result,
            np.zeros(view.vertices, np.bool_),
        )
        assert result
        reached[result.column(b"vertex")] = True
        chooser.judge(view, np.flatnonzero(reached).astype(np.uint32))
        return result

    kept = await chooser.applied(await query.read(work))
    return Answer(kept, kept.size, {})


async def _vertices(query: GraphQuery) -> Answer:
    arguments, definition = query.arguments, query.cache.definition
    ids = arguments.element("ids", "an array of vertex ids", kinds.ARRAY).value if arguments.has("ids") else None
    fields = [] if query.is_stats else [name.encode() for name in definition.attributes]

    def chosen(view: View) -> UInt32s:
        return (view.all_vertices() if ids is None else view.numbers(ids))[: query.limit]

    def bare(view: View) -> Result:
        return Result([(b"vertex", Holds.VERTEX, chosen(view))], view.graph.vertices.ids())

    if not fields:
        result = await query.read(bare, may_be_brief=True)
        return Answer(result, result.size, {})

    def work(view: View) -> tuple[View, UInt32s, UInt32s, TypedValues | None]:
        vertices = chosen(view)
        if not view.attributes:
            return view, vertices, vertices[:0], TypedValues.of([])
        owners = np.unique(vertices[view.attributes.has_documents(vertices)])
        return view, vertices, owners, view.attributes.documents_of(owners, fields, query.room)

    view, vertices, owners, documents = await query.read(work)
    if documents is None:
        home, query.asks_mongod = query.vertices_home("graphVertices"), True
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
        return await query.read(work, may_be_brief=mode is Mode.SHORTEST and not heuristic)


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


QUERIES: Queries = {
    b"graphVertices": (_vertices, ["ids"]),
    b"graphNeighbors": (_neighbors, ["sources", "maxDepth", "filter", "direction"]),
    b"graphBfs": (_bfs, ["source", "maxDepth", "direction"]),
    b"graphSssp": (_sssp, ["source", "direction"]),
    b"graphPath": (_path, ["source", "target", "mode", "maxDepth", "heuristic", "direction"]),
}
