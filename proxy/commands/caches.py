"""``cacheCreate``, ``cacheDrop`` and ``cacheStatus``."""

import asyncio
from typing import Any

from ..catalog import Catalog
from ..graphs import lifecycle
from ..keys import commands as kv
from ..mirror.definitions import Consistency, Namespace, pins_in
from ..mirror.mirror import State
from ..mirror.sharing import Subscription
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
    subscription, earlier = await asyncio.shield(
        catalog.documents.create(namespace, fields, consistency, ngrams, devices)
    )
    if wait:
        subscription = await _settled(catalog, namespace, seconds)
        if subscription.mirror.state is State.SUSPENDED:
            failure = f"The cache could not be loaded: {subscription.mirror.problem}"
            if not subscription.mirror.over_budget:
                raise CommandError(Code.OperationFailed, f"{failure}. It will keep trying, unless you run cacheDrop")
            if subscription is not earlier:
                await asyncio.shield(catalog.documents.revert(subscription, earlier))
            raise CommandError(Code.ExceededMemoryLimit, failure)
    described = _described(subscription, catalog)
    if await may_find(request, link, namespace):
        return described
    return {name: described[name] for name in ("ns", "fields", "consistency", "state")}  # Not how much it holds.


async def _settled(catalog: Catalog, namespace: Namespace, seconds: float | None) -> Subscription:
    try:
        async with asyncio.timeout(seconds):
            while (
                subscription := catalog.documents.caches.get(namespace)
            ) and subscription.mirror.state is State.LOADING:
                await subscription.mirror.changed.wait()
    except TimeoutError as error:
        raise CommandError(Code.MaxTimeMSExpired, "The cache is still loading. Watch it with cacheStatus") from error
    if subscription is None:
        raise CommandError(Code.OperationFailed, "The cache was dropped while it loaded")
    return subscription


async def drop(request: Message, link: Link, catalog: Catalog) -> Reply:
    namespace = Arguments(request, []).namespace()
    await require_create_index(request, link, namespace)
    await asyncio.shield(catalog.documents.drop(namespace))
    return {"ns": str(namespace)}


async def status(request: Message, link: Link, catalog: Catalog) -> Reply:
    """Tells of only the caches that the client may read."""
    Arguments(request, [])
    subscriptions, graphs = sorted(catalog.documents.caches.items()), sorted(catalog.graphs.caches.items())
    keys = sorted(catalog.keys.caches.items())
    visible = [subscription for namespace, subscription in subscriptions if await may_find(request, link, namespace)]
    buckets = (
        bucket
        for subscription in visible
        if subscription.mirror.store
        for bucket in subscription.mirror.store.snapshot.buckets()
    )
    return {
        "caches": [_described(subscription, catalog) for subscription in visible],
        "graphs": [
            await lifecycle.described(graph)
            for _, graph in graphs
            if await may_find(request, link, *graph.definition.guarded())
        ],
        "kv": [kv.described(cache) for namespace, cache in keys if await may_find(request, link, namespace)],
        "devices": [usage._asdict() for usage in catalog.placement.usage(buckets)],
        "maxMemory": catalog.budget.limit,
    }


def _described(subscription: Subscription, catalog: Catalog) -> Reply:
    mirror = subscription.mirror
    snapshot = mirror.store.snapshot if mirror.store else None
    return {
        "ns": mirror.name,
        **subscription.definition.options(),
        "state": mirror.state.value,
        **({"problem": mirror.problem} if mirror.problem else {}),
        "documents": snapshot.documents if snapshot else mirror.loaded,
        "bytes": catalog.shared.usage(subscription)["bytes"],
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
