"""Key-value caches as a kind of cache."""

import functools

from ..catalog.catalog import Catalog
from ..catalog.kinds import Command, Kind, Reply, usual_figures
from ..commands.rights import may_find
from ..relay.link import Link
from ..wire.messages import Message
from . import commands
from .registry import KeyCaches


def register(catalog: Catalog) -> None:
    keys = KeyCaches(catalog.resources)

    async def described(request: Message, link: Link) -> list[Reply]:
        caches = sorted(keys.caches.items())
        return [commands.described(cache) for namespace, cache in caches if await may_find(request, link, namespace)]

    handlers: dict[bytes, Command] = {
        b"kvCreate": functools.partial(commands.create, caches=keys),
        b"kvGet": functools.partial(commands.get, caches=keys),
        b"kvDrop": functools.partial(commands.drop, caches=keys),
    }
    catalog.register(Kind("kv", keys, handlers, described, lambda: usual_figures("kv", list(keys.caches.values()))))
