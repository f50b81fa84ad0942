"""Choosing a request's handler from a peek at its first name and value. Most requests have none."""

from .commands.cursors import COMMANDS as CURSOR_COMMANDS
from .commands.former_links import COMMANDS as FORMER_LINK_COMMANDS
from .feeds.writes import Writes
from .operation.dispatch import Dispatcher
from .reads.executor import Executor
from .reads.explain import explain
from .reads.request import COMMANDS as READS
from .relay import hello
from .relay.connection import Duty, Handler
from .relay.link import Link
from .wire.errors import CommandError
from .wire.messages import EXHAUST_ALLOWED, Message


class Router:
    def __init__(self, executor: Executor, dispatcher: Dispatcher, writes: Writes) -> None:
        self._executor = executor
        self._dispatcher = dispatcher
        self._writes = writes
        self._former_links = executor.cursors.former_links

    def route(self, request: Message, link: Link) -> Handler | bool:
        name, collection = request.command()
        if name in READS and not (name == b"aggregate" and self._writes.may_write(request, name)):
            work = self._executor.route(request, link, collection)
            return work if isinstance(work, bool) else Handler(work)
        if name in CURSOR_COMMANDS and self._executor.cursors.concerned_by(request):
            return Handler(self._executor.cursors.handle(request.verified(), link))
        if name in hello.COMMANDS:
            return Handler(hello.relay_hello(request.verified(), link), Duty.WATCH)
        if name in hello.LOGINS:
            return Handler(_log_in(request, link))
        if name == b"explain":
            return Handler(explain(request.verified(), link, self._executor))
        if name in self._dispatcher.handlers:
            writes = b"\x02into\0" in request.frame
            return Handler(self._dispatcher.run(request.verified(), link), Duty.WRITE if writes else Duty.READ)
        if self._writes.may_write(request, name):
            if self._writes.relay_watched(request, link):
                return True
            return Handler(self._writes.relay(request.verified(), link), Duty.WRITE)
        if name in FORMER_LINK_COMMANDS and self._former_links.are_needed and not request.flags:
            return Handler(self._former_links.handle(request, link))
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
