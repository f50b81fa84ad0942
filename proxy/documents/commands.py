"""``cacheCreate``, ``cacheDrop``, ``cacheAdvise``, and a document cache's status."""

import asyncio

from ...cache.documents.paths import MISSING
from ..catalog.catalog import Catalog
from ..catalog.kinds import Reply
from ..catalog.sharing import Subscription
from ..commands.arguments import Arguments
from ..commands.rights import may_find, require_create_index
from ..mirror.definitions import Consistency, Namespace, pins_in
from ..mirror.mirror import State
from ..reads.advice import Adviser, SlowShape
from ..relay.link import Link
from ..wire.errors import Code, CommandError
from ..wire.messages import Message
from .registry import DocumentCaches


async def create(request: Message, link: Link, caches: DocumentCaches, catalog: Catalog) -> Reply:
    arguments = Arguments(request, ["fields", "consistency", "ngrams", "devices", "wait"])
    namespace, fields = arguments.namespace(), arguments.strings("fields")
    consistency, wait = arguments.choice("consistency", Consistency), arguments.flag("wait") is not False
    ngrams, seconds = arguments.flag("ngrams"), arguments.time_limit()
    devices = pins_in(arguments.values) if arguments.has("devices") else None
    await require_create_index(request, link, namespace)
    # A client that leaves must not stop this between storing the definition and starting the cache.
    subscription, earlier = await asyncio.shield(caches.create(namespace, fields, consistency, ngrams, devices))
    if wait:
        subscription = await _settled(caches, namespace, seconds)
        if subscription.mirror.state is State.SUSPENDED:
            failure = f"The cache could not be loaded: {subscription.mirror.problem}"
            if not subscription.mirror.over_budget:
                raise CommandError(Code.OperationFailed, f"{failure}. It will keep trying, unless you run cacheDrop")
            if subscription is not earlier:
                await asyncio.shield(caches.revert(subscription, earlier))
            raise CommandError(Code.ExceededMemoryLimit, failure)
    described = _described(subscription, catalog)
    if await may_find(request, link, namespace):
        return described | caches.warning(namespace, *_hints(subscription))
    return {name: described[name] for name in ("ns", "fields", "consistency", "state")}  # Not how much it holds.


def _hints(subscription: Subscription) -> list[str]:
    """In case of a misspelt name."""
    mirror = subscription.mirror
    if not mirror.store:
        return []
    if not mirror.info:
        return [f"{mirror.name!r} does not exist yet"]
    columns, fields = mirror.store.snapshot.columns, subscription.definition.fields
    absent = [name for name in fields if name.encode() in columns and columns[name.encode()].row_kinds == {MISSING}]
    return [f"No document has {' or '.join(map(repr, absent))} yet"] if absent else []


async def _settled(caches: DocumentCaches, namespace: Namespace, seconds: float | None) -> Subscription:
    try:
        async with asyncio.timeout(seconds):
            while (subscription := caches.caches.get(namespace)) and subscription.mirror.state is State.LOADING:
                await subscription.mirror.changed.wait()
    except TimeoutError as error:
        raise CommandError(Code.MaxTimeMSExpired, "The cache is still loading. Watch it with cacheStatus") from error
    if subscription is None:
        raise CommandError(Code.OperationFailed, "The cache was dropped while it loaded")
    return subscription


async def drop(request: Message, link: Link, caches: DocumentCaches) -> Reply:
    namespace = Arguments(request, []).namespace()
    await require_create_index(request, link, namespace)
    await asyncio.shield(caches.drop(namespace))
    return {"ns": str(namespace)}


async def advise(request: Message, link: Link, caches: DocumentCaches, adviser: Adviser) -> Reply:
    """Tells of only the collections that the client may read."""
    Arguments(request, [])
    shapes = sorted(adviser.shapes.values(), key=lambda shape: -shape.seconds)
    allowed = {name for name in {shape.namespace for shape in shapes} if await may_find(request, link, name)}
    return {"shapes": [_advice(shape, caches) for shape in shapes if shape.namespace in allowed]}


def _advice(shape: SlowShape, caches: DocumentCaches) -> Reply:
    cache = caches.caches.get(shape.namespace)
    lacking = [field for field in shape.fields if not cache or field not in cache.definition.fields]
    return {
        "ns": str(shape.namespace),
        "command": shape.command,
        "filter": shape.filter,
        "reason": shape.reason.value,
        "count": shape.count,
        "totalMillis": round(shape.seconds * 1000),
        "fix": {"cacheCreate": shape.namespace.collection, "fields": lacking} if lacking else None,
    }


async def readable(request: Message, link: Link, caches: DocumentCaches, catalog: Catalog) -> list[Reply]:
    subscriptions = sorted(caches.caches.items())
    return [_described(one, catalog) for namespace, one in subscriptions if await may_find(request, link, namespace)]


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
        "lagMillis": round(catalog.feed.lag(mirror) * 1000) if snapshot else 0,
        "loads": mirror.loads,
        **mirror.tally.described(),
    }
