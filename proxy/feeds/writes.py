"""Clients' writes: which requests may be one, and which caches each may touch."""

import functools

from ...cache.rawbson.kinds import MalformedBson
from ..mirror.mirror import Mirror
from ..relay.link import Link
from ..wire.messages import Message
from . import effects
from .feed import Feed

_MAX_WRITING_CURSORS = 10_000


class Writes:
    def __init__(self, feed: Feed, followed: bool) -> None:
        """They are not ``followed`` where nothing can be cached."""
        self._feed = feed
        self._followed = followed
        self._mirrors: dict[bytes | None, dict[Mirror, bytes]] = {}  # By collection, each with its database.
        self._writing_cursors: dict[int | None, None] = {}

    def add(self, mirror: Mirror) -> None:
        database, collection = (name.encode() for name in mirror.definition.namespace)
        self._mirrors.setdefault(collection, {})[mirror] = database
        self._feed.add(mirror)

    def remove(self, mirror: Mirror) -> None:
        collection = mirror.definition.namespace.collection.encode()
        del self._mirrors[collection][mirror]
        if not self._mirrors[collection]:
            del self._mirrors[collection]
        self._feed.remove(mirror)

    def may_write(self, request: Message, name: bytes) -> bool:
        if not self._followed:
            return False
        try:
            if name == b"getMore" and self._writing_cursors:
                return request.number(name) in self._writing_cursors
            return effects.may_write(request, name)
        except MalformedBson:
            return True

    def relay_watched(self, request: Message, link: Link) -> bool:
        """Whether it could simply be relayed. If not, it needs ``relay``."""
        return self._feed.relay_watched(request, link, functools.partial(self._affected_by, request))

    async def relay(self, request: Message, link: Link) -> None:
        link.answer((await self.run(request, link)).wire)

    async def run(self, request: Message, link: Link) -> Message:
        reply = await self._feed.write(request, link, functools.partial(self._affected_by, request))
        self._track_cursor(request, reply)
        return reply

    def _affected_by(self, request: Message) -> list[Mirror]:
        try:
            targets = effects.targets(request) if self._mirrors else []
        except MalformedBson:
            targets = [(None, None)]
        found: dict[Mirror, None] = {}
        for database, collection in targets:
            for mirrors in self._mirrors.values() if collection is None else [self._mirrors.get(collection, {})]:
                for mirror, name in mirrors.items():
                    if database in (None, name):
                        found[mirror] = None
        return list(found)

    def _track_cursor(self, request: Message, reply: Message) -> None:
        """With ``batchSize: 0``, ``$out`` and ``$merge`` do their work in the first getMore."""
        name = request.command()[0]
        if name == b"getMore" and not effects.was_refused(reply):
            self._writing_cursors.pop(int(request.number(name) or 0), None)
        if name in (b"aggregate", b"getMore") and (cursor := reply.fields.get(b"cursor")):
            ids = (int(child.number() or 0) for child in cursor.children() if child.name == b"id")
            self._writing_cursors.update(dict.fromkeys(filter(None, ids)))
            if len(self._writing_cursors) > _MAX_WRITING_CURSORS:
                del self._writing_cursors[next(iter(self._writing_cursors))]
