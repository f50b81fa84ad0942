"""``graphCreate``, ``graphDrop``, and a graph's status."""

import asyncio
import contextlib
from typing import Any

from bson import json_util
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument

from ...cache.documents.paths import MISSING
from ...cache.graphs.edge_map import BAD_WEIGHT, EDGE
from ...cache.graphs.edges import MAX_WEIGHT, EdgeStore
from ...cache.rawbson.elements import Element, document_of
from ..commands.arguments import Arguments
from ..commands.rights import Denied, require_create_index, require_find
from ..mirror.mirror import State
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from .definition import OPTIONS, GraphDefinition
from .graph_cache import GraphCache
from .registry import Graphs

_SHOWN_CHARS = 200


async def create(request: Message, link: Link, graphs: Graphs) -> dict[str, Any]:
    arguments = Arguments(request, [*OPTIONS, "wait"])
    definition = GraphDefinition.of(arguments.namespace(), arguments.values)
    wait, seconds = arguments.flag("wait") is not False, arguments.time_limit()
    for namespace in definition.guarded():
        await require_create_index(request, link, namespace)
    # A client that leaves must not stop this between storing the definition and starting the graph.
    cache, is_new = await asyncio.shield(graphs.create(definition))
    readable = await may_read(request, link, cache)
    if wait:
        try:
            async with asyncio.timeout(seconds):
                await cache.settled()
        except TimeoutError as error:
            raise CommandError(
                Code.MaxTimeMSExpired, "The graph is still loading. Watch it with cacheStatus"
            ) from error
        if cache.state is not State.READY and not any(mirror.over_budget for mirror in cache.mirrors):
            advice = (
                "It will keep trying, unless you run graphDrop" if cache.state is State.SUSPENDED else "It was dropped"
            )
            raise CommandError(Code.OperationFailed, f"The graph could not be loaded: {cache.problem}. {advice}")
        try:
            if cache.state is not State.READY:
                raise CommandError(Code.ExceededMemoryLimit, f"The graph could not be loaded: {cache.problem}")
            check_weights(cache, cache.edge_stores, readable)
        except CommandError:
            if is_new:
                await asyncio.shield(graphs.drop(definition))
            raise
    return await described(cache) if readable else {"ns": cache.name, "state": cache.state.value}


async def drop(request: Message, link: Link, graphs: Graphs) -> dict[str, Any]:
    definition = await graphs.defined(Arguments(request, []).namespace())
    for namespace in definition.guarded():
        await require_create_index(request, link, namespace)
    await asyncio.shield(graphs.drop(definition))
    return {"ns": str(definition.namespace)}


async def may_read(request: Message, link: Link, cache: GraphCache) -> bool:
    with contextlib.suppress(Denied):
        for namespace in cache.definition.guarded():
            await require_find(request, link, namespace)
        return True
    return False


async def described(cache: GraphCache) -> dict[str, Any]:
    maps = [store.map for store in cache.edge_stores]
    edges = sum(int(one.tallies[EDGE]) for one in maps)
    return {
        "ns": cache.name,
        "definition": cache.definition.options(),
        "state": cache.state.value,
        **({"problem": cache.problem} if cache.problem else {}),
        "edges": edges,
        "skipped": sum(one.documents for one in maps) - edges,
        "badWeights": sum(int(one.tallies[BAD_WEIGHT]) for one in maps),
        "bytes": cache.nbytes,
        "edgeBytes": sum(one.edge_bytes for one in maps),
        "rankBytes": cache.rankings.nbytes,
        "reordered": cache.rankings.is_reordered,
        "lagMillis": round(cache.lag() * 1000),
        "loads": max(mirror.loads for mirror in cache.mirrors),
        "rebuilds": sum(store.rebuilds for store in cache.edge_stores),
        "served": cache.served,
        "forwarded": cache.forwarded,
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


def shown(value: Element) -> str:
    if len(value.value) > 10 * _SHOWN_CHARS:
        return f"(a value of {len(value.value):,} bytes)"
    try:
        text = json_util.dumps(RawBSONDocument(document_of([value._replace(name=b"v")]))["v"], ensure_ascii=False)
    except (BSONError, RecursionError):
        text = f"(BSON type {value.kind}: {value.value[:_SHOWN_CHARS].hex()})"
    return text if len(text) <= _SHOWN_CHARS else f"{text[:_SHOWN_CHARS]}..."
