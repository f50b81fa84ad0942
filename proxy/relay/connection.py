"""One client: its requests in order, each relayed or given to a handler.

Reading from the client stops while requests are waiting, and reading from mongod stops while the client is
not taking replies, so a connection holds a bounded amount of memory.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple, cast

from ...cache.rawbson.kinds import MalformedBson
from ..upstream.deployment import Address, Deployment
from ..wire.frames import Framer, ProtocolError
from ..wire.messages import MORE_TO_COME, OP_MSG, OP_QUERY, Message, opcode_of
from .hello import relay_legacy_query
from .link import Link

log = logging.getLogger(__name__)


class Handler(NamedTuple):
    work: Coroutine[Any, Any, None]
    outlives_client: bool = False  # A write's outcome must be learnt even if no one waits for it.


Route = Callable[[Message, Link], Handler | None]
"""Chooses the handler for a request, or None to relay it."""


class Connection(asyncio.Protocol):
    def __init__(
        self, deployment: Deployment, route: Route, advertised: str | None, everyone: set["Connection"]
    ) -> None:
        self._deployment = deployment
        self._route = route
        self._advertised = advertised
        self._everyone = everyone
        self._framer = Framer()
        self._waiting: deque[bytes] = deque()
        self._task: asyncio.Task[None] | None = None
        self._outlives_client = False
        self._reading = True
        self._slow = False
        self._client_gone = False
        self._closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._client = cast(asyncio.Transport, transport)
        self.peer = str(Address(*(transport.get_extra_info("peername") or ("?", 0))[:2]))
        advertised = self._advertised or str(Address(*transport.get_extra_info("sockname")[:2]))
        self.link = Link(self._client, advertised, self._advance)
        self._everyone.add(self)
        self._start(Handler(self._connect(), outlives_client=True))

    async def _connect(self) -> None:
        self.link.address = await self._deployment.connect(self.link)

    def data_received(self, data: bytes) -> None:
        try:
            self._waiting += self._framer.feed(data)
        except ProtocolError as error:
            self._refuse(error)
        self._advance()

    def pause_writing(self) -> None:
        self._slow = True
        self.link.hold_replies(True)

    def resume_writing(self) -> None:
        self._slow = False
        self.link.hold_replies(False)
        self._advance()

    def connection_lost(self, error: Exception | None) -> None:
        self._client_gone = True
        self.resume_writing()

    def close(self) -> None:
        self._closed = True
        self._waiting.clear()
        self._everyone.discard(self)
        self._client.close()
        self.link.close()
        if self._task:
            self._task.cancel()

    def _advance(self) -> None:
        """Start what requests can start. Those that a client sent before it left still run, as in mongod."""
        link, waiting = self.link, self._waiting
        while waiting and not (self._task or link.relaying or link.congested or link.lost or self._slow):
            try:
                self._dispatch(waiting.popleft())
            except (ProtocolError, MalformedBson) as error:
                self._refuse(error)
        if self._closed:
            return
        if link.lost:
            if not self._task or not self._outlives_client:
                self.close()
        elif self._client_gone:
            if not waiting and not (self._task and self._outlives_client):
                self.close()
        elif self._reading == bool(waiting) and not self._client.is_closing():
            self._reading = not waiting
            (self._client.resume_reading if self._reading else self._client.pause_reading)()

    def _dispatch(self, frame: bytes) -> None:
        link, opcode = self.link, opcode_of(frame)
        if opcode == OP_MSG:
            request = Message(frame)
            link.muted = bool(request.flags & MORE_TO_COME)
            if handler := self._route(request, link):
                self._start(handler)
            elif link.muted:
                link.send(request.frame)
            else:
                link.relay(request.frame)
        elif opcode == OP_QUERY:
            link.muted = False
            self._start(Handler(relay_legacy_query(frame, link)))
        else:
            raise ProtocolError(f"the unsupported opcode {opcode}")

    def _start(self, handler: Handler) -> None:
        self._outlives_client = handler.outlives_client
        self._task = asyncio.get_running_loop().create_task(handler.work)
        self._task.add_done_callback(self._finished)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._task = None
        error = None if task.cancelled() else task.exception()
        if isinstance(error, ProtocolError | MalformedBson):
            self._refuse(error)
        elif isinstance(error, OSError):
            log.info("Closing the connection from %s: %s", self.peer, error)
        elif error:
            log.error("Closing the connection from %s after a fault", self.peer, exc_info=error)
        if error or self._closed:
            self.close()
        self._advance()

    def _refuse(self, error: Exception) -> None:
        log.warning("Closing the connection from %s, which sent bad data: %s", self.peer, error)
        self.close()
