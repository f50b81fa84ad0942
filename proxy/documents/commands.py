"""``cacheCreate``, ``cacheDrop``, and a document cache's status."""

import asyncio
from collections.abc import Iterable, Sequence

from ...cache.documents.paths import MISSING
from ..catalog.catalog import Catalog
from ..catalog.kinds import Reply
from ..commands.arguments import Arguments
from ..commands.rights import may_find, require_create_index
from ..mirror.definitions import Consistency, Namespace, pins_in
from ..mirror.mirror import State
from ..mirror.subscription import Subscription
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
        if subscription.state is State.SUSPENDED:
            failure = f"The cache could not be loaded: {subscription.problem}"
            if not subscription.over_budget:
                raise CommandError(Code.OperationFailed, f"{failure}. It will keep trying, unless you run cacheDrop")
            if subscription is not earlier:
                await asyncio.shield(caches.revert(subscription, earlier))
            raise CommandError(Code.ExceededMemoryLimit, failure)
    described = _described(caches.subscriptions(namespace) or [subscription], catalog)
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
            while (subscription := caches.caches.get(namespace)) and subscription.state is State.LOADING:
                await subscription.mirror.changed.wait()
    except TimeoutError as error:
        raise CommandError(Code.MaxTimeMSExpired, "The cache is still loading. Watch it with cacheStatus") from error
    if subscription is None:
        raise CommandError(Code.OperationFailed, "The cache was dropped while it loaded")
    return subscription


async def drop(request: Message, link: Link, caches: DocumentCaches) -> Reply:
    arguments = Arguments(request, ["fields"])
    namespace, fields = arguments.namespace(), arguments.strings("fields") if arguments.has("fields") else None
    if fields == []:
        raise CommandError(Code.BadValue, "fields is empty. Leave it out to drop the whole cache")
    await require_create_index(request, link, namespace)
    await asyncio.shield(caches.drop_fields(namespace, fields) if fields else caches.drop(namespace))
    return {"ns": str(namespace), **({"fields": _fields(caches.subscriptions(namespace))} if fields else {})}


async def readable(request: Message, link: Link, caches: DocumentCaches, catalog: Catalog) -> list[Reply]:
    allowed = [namespace for namespace in caches.namespaces() if await may_find(request, link, namespace)]
    return [_described(found, catalog) for namespace in allowed if (found := caches.subscriptions(namespace))]


def _fields(subscriptions: Iterable[Subscription]) -> list[str]:
    return list(dict.fromkeys(name for one in subscriptions for name in one.columns))


def _described(subscriptions: Sequence[Subscription], catalog: Catalog) -> Reply:
    first, mirror = subscriptions[0], subscriptions[0].mirror
    snapshot = mirror.store.snapshot if mirror.store else None
    auto_fields = [name for name in _fields(subscriptions) if first.is_auto or name not in first.columns]
    return {
        "ns": mirror.name,
        **first.definition.options(),
        "fields": _fields(subscriptions),
        "auto": first.is_auto,
        **({"autoFields": auto_fields} if auto_fields else {}),
        "state": first.state.value,
        **({"problem": first.problem} if first.problem else {}),
        "documents": snapshot.documents if snapshot else mirror.loaded,
        "bytes": sum(catalog.shared.usage(one)["bytes"] for one in subscriptions),
        "ngramBytes": sum(bucket.signatures.words.nbytes for bucket in snapshot.buckets()) if snapshot else 0,
        "buckets": sum(bucket.count > 0 for bucket in snapshot.buckets()) if snapshot else 0,
        "lagMillis": round(catalog.feed.lag(mirror) * 1000) if snapshot else 0,
        "loads": first.loads,
        "restored": first.is_restored and bool(snapshot),
        **mirror.tally.described(),
    }
