"""``cacheCreate``, ``cacheDrop`` and ``cacheStatus``."""

import asyncio
import contextlib
from typing import Any

from ..catalog import Catalog
from ..graphs import lifecycle
from ..mirror.definitions import Consistency, Namespace
from ..mirror.documents import DocumentMirror
from ..mirror.mirror import State
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from .arguments import Arguments
from .rights import Denied, require_create_index, require_find

Reply = dict[str, Any]


async def create(request: Message, link: Link, catalog: Catalog) -> Reply:
    arguments = Arguments(request, ["fields", "consistency", "ngrams", "wait"])
    namespace, fields = arguments.namespace(), arguments.strings("fields")
    consistency, wait = arguments.choice("consistency", Consistency), arguments.flag("wait") is not False
    ngrams, seconds = arguments.flag("ngrams"), arguments.time_limit()
    await require_create_index(request, link, namespace)
    earlier = catalog.mirrors.get(namespace)
    # A client that leaves must not stop this between storing the definition and starting the cache.
    mirror = await asyncio.shield(catalog.create(namespace, fields, consistency, ngrams))
    if wait:
        mirror = await _settled(catalog, namespace, seconds)
        if mirror.state is State.SUSPENDED:
            failure = f"The cache could not be loaded: {mirror.problem}"
            if not mirror.over_budget:
                raise CommandError(Code.OperationFailed, f"{failure}. It will keep trying, unless you run cacheDrop")
            if mirror is not earlier:
                await asyncio.shield(catalog.revert(mirror, earlier.definition if earlier else None))
            raise CommandError(Code.ExceededMemoryLimit, failure)
    described = _described(mirror, catalog)
    try:
        await require_find(request, link, namespace)
    except Denied:  # Then it may not learn how much the collection holds.
        return {name: described[name] for name in ("ns", "fields", "consistency", "state")}
    return described


async def _settled(catalog: Catalog, namespace: Namespace, seconds: float | None) -> DocumentMirror:
    try:
        async with asyncio.timeout(seconds):
            while (mirror := catalog.mirrors.get(namespace)) and mirror.state is State.LOADING:
                await mirror.changed.wait()
    except TimeoutError as error:
        raise CommandError(Code.MaxTimeMSExpired, "The cache is still loading. Watch it with cacheStatus") from error
    if mirror is None:
        raise CommandError(Code.OperationFailed, "The cache was dropped while it loaded")
    return mirror


async def drop(request: Message, link: Link, catalog: Catalog) -> Reply:
    namespace = Arguments(request, []).namespace()
    await require_create_index(request, link, namespace)
    await asyncio.shield(catalog.drop(namespace))
    return {"ns": str(namespace)}


async def status(request: Message, link: Link, catalog: Catalog) -> Reply:
    """Tells of only the caches that the client may read."""
    Arguments(request, [])
    visible = []
    for namespace, mirror in sorted(catalog.mirrors.items()):
        with contextlib.suppress(Denied):
            await require_find(request, link, namespace)
            visible.append(mirror)
    graphs = [
        graph for _, graph in sorted(catalog.graphs.caches.items()) if await lifecycle.may_read(request, link, graph)
    ]
    buckets = (bucket for mirror in visible if mirror.store for bucket in mirror.store.snapshot.buckets())
    return {
        "caches": [_described(mirror, catalog) for mirror in visible],
        "graphs": [await lifecycle.described(graph) for graph in graphs],
        "kv": [],
        "devices": [usage._asdict() for usage in catalog.placement.usage(buckets)],
        "maxMemory": catalog.budget.limit,
    }


def _described(mirror: DocumentMirror, catalog: Catalog) -> Reply:
    snapshot = mirror.store.snapshot if mirror.store else None
    return {
        "ns": mirror.name,
        "fields": list(mirror.definition.fields),
        "consistency": mirror.definition.consistency.value,
        "ngrams": mirror.definition.ngrams,
        "state": mirror.state.value,
        **({"problem": mirror.problem} if mirror.problem else {}),
        "documents": snapshot.documents if snapshot else mirror.loaded,
        "bytes": snapshot.nbytes if snapshot else 0,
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
