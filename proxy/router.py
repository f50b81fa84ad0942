"""Choosing a request's handler from a peek at its first name and value. Most requests have none."""

from .catalog import Catalog
from .commands.own import OwnCommands
from .graphs.lookups import GraphLookups
from .reads.cursors import COMMANDS as CURSOR_COMMANDS
from .reads.explain import explain
from .reads.query import COMMANDS as READS
from .reads.serving import Reads
from .relay import hello
from .relay.connection import Duty, Handler
from .relay.link import Link
from .wire.errors import CommandError
from .wire.messages import EXHAUST_ALLOWED, Message


class Router:
    def __init__(self, catalog: Catalog, reads: Reads, own: OwnCommands, lookups: GraphLookups) -> None:
        self._catalog = catalog
        self._reads = reads
        self._own = own
        self._lookups = lookups
        self._writes = catalog.writes

    def route(self, request: Message, link: Link) -> Handler | bool:
        name, collection = request.command()
        if name in READS and not (name == b"aggregate" and self._writes.may_write(request, name)):
            if name == b"aggregate" and (lookup := self._lookups.route(request, link)):
                return Handler(lookup)
            work = self._reads.route(request, link, self._catalog.documents.mirror_for(request, collection))
            return work if isinstance(work, bool) else Handler(work)
        if name in CURSOR_COMMANDS and self._reads.cursors.concerned_by(request):
            return Handler(self._reads.cursors.handle(request.verified(), link))
        if name in hello.COMMANDS:
            return Handler(hello.relay_hello(request.verified(), link), Duty.WATCH)
        if name in hello.LOGINS:
            return Handler(_log_in(request, link))
        if name == b"explain":
            return Handler(explain(request.verified(), link, self._catalog, self._reads, self._lookups))
        if name in self._own.handlers:
            writes = b"\x02into\0" in request.frame
            return Handler(self._own.run(request.verified(), link), Duty.WRITE if writes else Duty.READ)
        if self._writes.may_write(request, name):
            if self._writes.watch_relayed(request, link):
                return False
            return Handler(self._writes.relay(request.verified(), link), Duty.WRITE)
        return Handler(_relay_series(request, link)) if request.flags & EXHAUST_ALLOWED else False


async def _log_in(request: Message, link: Link) -> None:
    try:
        hello.check_login(request)
    except CommandError as error:
        link.fail(error, request)
    else:
        link.note_login()
        link.relay(request)


async def _relay_series(request: Message, link: Link) -> None:
    async for reply in link.replies(request.wire):
        link.answer(reply.wire)
