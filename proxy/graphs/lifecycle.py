"""``graphCreate``, ``graphDrop``, and a graph's status."""

import asyncio
import contextlib
from typing import Any

from ...cache.documents.paths import MISSING
from ...cache.graphs.edge_map import BAD_WEIGHT, EDGE
from ...cache.graphs.edges import MAX_WEIGHT, EdgeStore
from ..commands.arguments import Arguments
from ..commands.loading import await_load
from ..commands.rights import may_find, require_create_index
from ..mirror.mirror import State
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from ..wire.shown import shown
from .definition import OPTIONS, GraphDefinition
from .graph_cache import GraphCache
from .registry import Graphs


async def create(request: Message, link: Link, graphs: Graphs) -> dict[str, Any]:
    arguments = Arguments(request, [*OPTIONS, "wait"])
    definition = GraphDefinition.of(arguments.namespace(), arguments.values)
    wait, seconds = arguments.flag("wait") is not False, arguments.time_limit()
    for namespace in definition.guarded():
        await require_create_index(request, link, namespace)
    # A client that leaves must not stop this between storing the definition and starting the graph.
    cache, is_new = await asyncio.shield(graphs.create(definition))
    readable = await may_find(request, link, *definition.guarded())
    if wait:
        await await_load(cache, seconds, "graph", "graphDrop")
        try:
            if cache.state is not State.READY:
                raise CommandError(Code.ExceededMemoryLimit, f"The graph could not be loaded: {cache.problem}")
            check_weights(cache, cache.edge_stores, readable)
        except CommandError:
            if is_new:
                await asyncio.shield(graphs.drop(definition))
            raise
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(cache.links_settled(), seconds)
    reply = await described(cache) if readable else {"ns": cache.name, "state": cache.state.value}
    return reply | graphs.warning(definition.namespace)


async def drop(request: Message, link: Link, graphs: Graphs) -> dict[str, Any]:
    definition = await graphs.defined(Arguments(request, []).namespace())
    for namespace in definition.guarded():
        await require_create_index(request, link, namespace)
    await asyncio.shield(graphs.drop(definition))
    return {"ns": str(definition.namespace)}


async def described(cache: GraphCache) -> dict[str, Any]:
    maps = [store.map for store in cache.edge_stores]
    edges = sum(int(one.tallies[EDGE]) for one in maps)
    return {
        "ns": cache.name,
        "definition": cache.definition.options(),
        "state": cache.state.value,
        **({"problem": cache.problem} if cache.problem else {}),
        **(
            {"linkProblem": problems[0]}
            if (problems := [one.problem for one in cache.links.values() if one.problem])
            else {}
        ),
        "edges": edges,
        "skipped": sum(one.documents for one in maps) - edges,
        "badWeights": sum(int(one.tallies[BAD_WEIGHT]) for one in maps),
        **cache.usage(),
        "edgeBytes": sum(one.edge_bytes for one in maps),
        "rankBytes": cache.rankings.nbytes,
        "reordered": cache.rankings.is_reordered,
        "lagMillis": round(cache.lag() * 1000),
        "loads": max(part.loads for part in cache.parts),
        "restored": all(part.is_restored for part in cache.parts),
        "auto": cache.is_auto,
        "rebuilds": sum(store.rebuilds for store in cache.edge_stores),
        **cache.tally.described(),
        "vertices": await cache.count_vertices(),
    }


def check_weights(cache: GraphCache, stores: list[EdgeStore], readable: bool = True) -> None:
    """Raises CommandError. It names an edge only to a client to which the graph is ``readable``."""
    for store, collection in zip(stores, cache.definition.edges, strict=False):
        if count := int(store.map.tallies[BAD_WEIGHT]):
            field, example = cache.definition.weight, ""
            for id_, weight in list(store.bad_weights.values())[: int(readable)]:
                has = f"no {field!r}" if weight.kind == MISSING else f"{field!r}: {shown(weight)}"
                example = f" The one with _id {shown(id_)} has {has}."
            many = "1 edge has a bad weight" if count == 1 else f"{count:,} edges have bad weights"
            advice = f"Each {field!r} must be a number. {{$not: {{$gte: 0, $lte: {MAX_WEIGHT}}}}} finds the bad ones"
            raise CommandError(Code.BadValue, f"In {str(collection)!r}, {many}.{example} {advice}")
