"""``kvCreate``, ``kvGet``, ``kvDrop``, and a key-value cache's status."""

import asyncio
from typing import Any

from ...cache.keys import store
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import elements_of, framed
from ..commands.arguments import Arguments
from ..commands.loading import await_load
from ..commands.rights import check_find, may_find, require_create_index
from ..feeds.freshness import WAIT_SECONDS
from ..mirror.definitions import Namespace
from ..mirror.mirror import State
from ..relay.link import Link
from ..wire.errors import Code, CommandError, out_of_time
from ..wire.messages import Message
from ..wire.shown import shown
from .definition import OPTIONS, KeyDefinition
from .key_cache import KeyCache
from .registry import KeyCaches

_OK = elements_of({"ok": 1.0})[0].encoded()


async def create(request: Message, link: Link, caches: KeyCaches) -> dict[str, Any]:
    arguments = Arguments(request, [*OPTIONS, "wait"])
    definition = KeyDefinition.of(arguments.namespace(), arguments.values)
    wait, seconds = arguments.flag("wait") is not False, arguments.time_limit()
    await require_create_index(request, link, definition.namespace)
    # A client that leaves must not stop this between storing the definition and starting the cache.
    cache, is_new = await asyncio.shield(caches.create(definition))
    readable = await may_find(request, link, definition.namespace)
    if wait:
        await await_load(cache, seconds, "cache", "kvDrop")
        if refusal := await _refusal(cache, readable):
            if is_new:
                await asyncio.shield(caches.drop(definition.namespace, only=cache))
            raise refusal
    reply = described(cache) if readable else {"ns": cache.name, "state": cache.state.value}
    return reply | caches.warning(definition.namespace)


async def _refusal(cache: KeyCache, readable: bool) -> CommandError | None:
    """It names a key only to a client to which the collection is ``readable``."""
    if cache.state is not State.READY or not cache.store:
        return CommandError(Code.ExceededMemoryLimit, f"The cache could not be loaded: {cache.problem}")
    key = await asyncio.to_thread(cache.store.a_duplicate)
    return _duplicate(cache, shown(key) if readable else "") if key else None


def _duplicate(cache: KeyCache, key: str) -> CommandError:
    held = f"{cache.definition.key!r}: {key}" if key else f"the same {cache.definition.key!r}"
    advice = "Leave only one, and keep it so with a unique index"
    return CommandError(Code.DuplicateKey, f"Several documents in {cache.name!r} have {held}. {advice}")


async def drop(request: Message, link: Link, caches: KeyCaches) -> dict[str, Any]:
    namespace = Arguments(request, []).namespace()
    await require_create_index(request, link, namespace)
    if not await asyncio.shield(caches.drop(namespace)):
        raise _missing(namespace)
    return {"ns": str(namespace)}


def _missing(namespace: Namespace) -> CommandError:
    return CommandError(Code.NamespaceNotFound, f"{str(namespace)!r} has no key-value cache. kvCreate makes one")


async def get(request: Message, link: Link, caches: KeyCaches) -> bytes:
    """The whole reply. With no logins, mongod hears nothing of it."""
    arguments = Arguments(request, ["keys"], raw=["keys"])
    namespace, keys = arguments.namespace(), arguments.element("keys", "an array", kinds.ARRAY).value
    seconds, after = arguments.time_limit(), arguments.after_cluster_time()
    await check_find(request, link, namespace)
    cache = await caches.find(namespace)
    if not cache:
        raise _missing(namespace)
    try:
        async with asyncio.timeout(seconds or WAIT_SECONDS):
            answer = await cache.look_up(keys, link, after)
    except TimeoutError as error:
        late = f"The cache is still loading, behind or busy after {WAIT_SECONDS} s. Try again, or give maxTimeMS"
        raise (out_of_time() if seconds else CommandError(Code.ExceededTimeLimit, late)) from error
    if not isinstance(answer, bytes):
        raise _error_for(answer, cache)
    cache.tally.served += 1
    return framed(b"".join((b"\x04values\0", answer, _OK, cache.subscription.mirror.source.times)))


def _error_for(refused: Exception, cache: KeyCache) -> CommandError:
    if isinstance(refused, store.Duplicate):
        return _duplicate(cache, shown(refused.key))
    if isinstance(refused, store.TooManyKeys):
        return CommandError(Code.BadValue, f"kvGet takes at most {store.MAX_KEYS:,} keys. Send them in several batches")
    if isinstance(refused, store.NotAKey):
        rule = "A key cannot be null, an array, a document, a regex or code with a scope"
        return CommandError(Code.TypeMismatch, f"keys[{refused.position}] is {shown(refused.value)}. {rule}")
    if isinstance(refused, store.ReplyTooLarge):
        advice = f"The first {refused.fitting:,} fit" if refused.fitting else "Read the first with find"
        size = f"about {refused.size:,} bytes, and a reply may have {store.MAX_REPLY_BYTES:,}"
        return CommandError(Code.BSONObjectTooLarge, f"The values come to {size}. Ask for fewer keys. {advice}")
    return CommandError(Code.BadValue, f"The command is not valid BSON: it has {refused}")


def described(cache: KeyCache) -> dict[str, Any]:
    values = cache.store
    holders, parts = (values.holders, values.trees.parts) if values else (None, ())
    return {
        "ns": cache.name,
        **cache.definition.options(),
        "state": cache.state.value,
        **({"problem": cache.problem} if cache.problem else {}),
        **{name: getattr(holders, name, 0) for name in ("keys", "duplicates", "skipped")},
        **cache.usage(),
        "valueBytes": values.records.nbytes if values else 0,
        "trees": [
            {"device": device.name, "keys": len(tree.numbers), "bytes": tree.nbytes, "compares": tree.compares}
            for device, _, tree in parts
        ],
        "lagMillis": round(cache.lag() * 1000),
        "loads": cache.subscription.loads,
        "restored": cache.subscription.is_restored,
        "auto": False,
        "served": cache.tally.served,
        "batches": cache.gatherer.batches,
    }
