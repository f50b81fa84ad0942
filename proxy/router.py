"""Choosing a request's handler from a peek at its first name and value. Most requests have none."""

from .commands import caches
from .commands.explain import explain
from .commands.find import Finder
from .mirror.catalog import Catalog
from .relay import hello
from .relay.connection import Handler
from .relay.link import Link
from .wire.messages import EXHAUST_ALLOWED, Message

_LOGINS = frozenset({b"authenticate", b"saslStart", b"saslContinue"})


class Router:
    def __init__(self, catalog: Catalog, finder: Finder) -> None:
        self._catalog = catalog
        self._finder = finder

    def route(self, request: Message, link: Link) -> Handler | None:
        name, collection = request.command()
        if name == b"find":
            mirror = self._catalog.mirror_for(request, collection)
            work = self._finder.route(request, link, mirror) if mirror else None
            return Handler(work) if work else None
        if name in hello.COMMANDS:
            request.verify_checksum()
            return Handler(hello.relay_hello(request, link))
        if name == b"explain":
            request.verify_checksum()
            return Handler(explain(request, link, self._catalog, self._finder))
        if name in caches.COMMANDS:
            request.verify_checksum()
            return Handler(caches.run(request, link, self._catalog))
        if name in _LOGINS:
            link.note_login()
        if self._catalog.may_write(request, name):
            return Handler(self._catalog.relay_write(request, link), outlives_client=True)
        return Handler(_relay_series(request, link)) if request.flags & EXHAUST_ALLOWED else None


async def _relay_series(request: Message, link: Link) -> None:
    async for reply in link.replies(request.frame):
        link.answer(reply.frame)
