"""``cacheCreate``, ``cacheDrop`` and ``cacheStatus``."""

import asyncio
from typing import Any

from ..catalog import Catalog
from ..graphs import lifecycle
from ..keys import commands as kv
from ..mirror.definitions import Consistency, Namespace, pins_in
from ..mirror.mirror import State
from ..mirror.sharing import Claim
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from .arguments import Arguments
from .rights import may_find, require_create_index

Reply = dict[str, Any]


async def create(request: Message, link: Link, catalog: Catalog) -> Reply:
    arguments = Arguments(request, ["fields", "consistency", "ngrams", "devices", "wait"])
    namespace, fields = arguments.namespace(), arguments.strings("fields")
    consistency, wait = arguments.choice("consistency", Consistency), arguments.flag("wait") is not False
    ngrams, seconds = arguments.flag("ngrams"), arguments.time_limit()
    devices = pins_in(arguments.values) if arguments.has("devices") else None
    await require_create_index(request, link, namespace)
    # A client that leaves must not stop this between storing the definition and starting the cache.
    claim, earlier = await asyncio.shield(catalog.documents.create(namespace, fields, consistency, ngrams, devices))
    if wait:
        claim = await _settled(catalog, namespace, seconds)
        if claim.mirror.state is State.SUSPENDED:
            failure = f"The cache could not be loaded: {claim.mirror.problem}"
            if not claim.mirror.over_budget:
                raise CommandError(Code.OperationFailed, f"{failure}. It will keep trying, unless you run cacheDrop")
            if claim is not earlier:
                await asyncio.shield(catalog.documents.revert(claim, earlier))
            raise CommandError(Code.ExceededMemoryLimit, failure)
    described = _described(claim, catalog)
    if await may_find(request, link, namespace):
        return described
    return {name: described[name] for name in ("ns", "fields", "consistency", "state")}  # Not how much it holds.


async def _settled(catalog: Catalog, namespace: Namespace, seconds: float | None) -> Claim:
    try:
        async with asyncio.timeout(seconds):
            while (claim := catalog.documents.caches.get(namespace)) and claim.mirror.state is State.LOADING:
                await claim.mirror.changed.wait()
    except TimeoutError as error:
        raise CommandError(Code.MaxTimeMSExpired, "The cache is still loading. Watch it with cacheStatus") from error
    if claim is None:
        raise CommandError(Code.OperationFailed, "The cache was dropped while it loaded")
    return claim


async def drop(request: Message, link: Link, catalog: Catalog) -> Reply:
    namespace = Arguments(request, []).namespace()
    await require_create_index(request, link, namespace)
    await asyncio.shield(catalog.documents.drop(namespace))
    return {"ns": str(namespace)}


async def status(request: Message, link: Link, catalog: Catalog) -> Reply:
    """Tells of only the caches that the client may read."""
    Arguments(request, [])
    claims, graphs = sorted(catalog.documents.caches.items()), sorted(catalog.graphs.caches.items())
    keys = sorted(catalog.keys.caches.items())
    visible = [claim for namespace, claim in claims if await may_find(request, link, namespace)]
    buckets = (bucket for claim in visible if claim.mirror.store for bucket in claim.mirror.store.snapshot.buckets())
    return {
        "caches": [_described(claim, catalog) for claim in visible],
        "graphs": [
            await lifecycle.described(graph)
            for _, graph in graphs
            if await may_find(request, link, *graph.definition.guarded())
        ],
        "kv": [kv.described(cache) for namespace, cache in keys if await may_find(request, link, namespace)],
        "devices": [usage._asdict() for usage in catalog.placement.usage(buckets)],
        "maxMemory": catalog.budget.limit,
    }


def _described(claim: Claim, catalog: Catalog) -> Reply:
    mirror = claim.mirror
    snapshot = mirror.store.snapshot if mirror.store else None
    return {
        "ns": mirror.name,
        **claim.definition.options(),
        "state": mirror.state.value,
        **({"problem": mirror.problem} if mirror.problem else {}),
        "documents": snapshot.documents if snapshot else mirror.loaded,
        "bytes": catalog.shared.usage(claim)["bytes"],
        "ngramBytes": sum(bucket.signatures.words.nbytes for bucket in snapshot.buckets()) if snapshot else 0,
        "buckets": sum(bucket.count > 0 for bucket in snapshot.buckets()) if snapshot else 0,
        "lagMillis": round(catalog.feed.lag() * 1000) if snapshot else 0,
        "loads": mirror.loads,
        "served": mirror.served,
        "forwarded": mirror.forwarded.total(),
        "forwardedBy": {reason.value: count for reason, count in mirror.forwarded.items()},
        "verified": mirror.verified,
        "mismatches": mirror.mismatches,
    }
