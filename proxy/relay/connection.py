"""One client: its requests in order, each relayed or given to a handler.

Reading from the client stops while requests are waiting, and reading from mongod stops while the client is
not taking replies, so a connection holds a bounded amount of memory.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, cast

from ...cache.rawbson.kinds import MalformedBson
from ..upstream.topology import Address
from ..waiting import cancel
from ..wire import compression
from ..wire.frames import Framer, ProtocolError
from ..wire.messages import MORE_TO_COME, OP_MSG, OP_QUERY, Message, long_read_bytes, opcode_of
from .advertised import Advertised
from .hello import relay_legacy_query
from .link import Link

MAX_ARRIVING_BYTES = 2 << 30  # In the unfinished requests of all clients together.
_LONG_START_BYTES = 1024
_REPLACE_SECONDS = 30  # After an election, for a client that does not replace its connections by itself.

_Arrived = bytes | list[bytes] | tuple[bytes, bytes]
"""A frame, the parts of a long one, or an inflated frame and its original."""

log = logging.getLogger(__name__)


class Duty(Enum):
    """What becomes of a handler when its connection is no longer wanted."""

    WATCH = auto()  # It may wait for ever, so draining ends it.
    READ = auto()  # It ends when the client leaves.
    WRITE = auto()  # It runs on: a write's outcome must be learnt even if no one waits for it.


class Handler(NamedTuple):
    work: Coroutine[Any, Any, None]
    duty: Duty = Duty.READ


Route = Callable[[Message, Link], Handler | bool]
"""Chooses the handler for a request. Or it returns True if it has dealt with it, and False to have it relayed."""


class Heir(Protocol):
    """It takes over the links to a member that their port no longer leads to, for the sake of cursors there."""

    def expect(self) -> None: ...

    def inherit(self, link: Link) -> None: ...

    def links(self) -> Iterable[Link]: ...


@dataclass
class Clients:
    """What all connections share."""

    route: Route
    heir: Heir
    open: set["Connection"] = field(default_factory=set)
    displaced: set["Connection"] = field(default_factory=set)  # Their ports lead to other members now.
    arriving_bytes: int = 0
    draining: bool = False


class Port(Protocol):
    """The listening port that a client came in by."""

    member: Address | None  # The one that it leads to.

    async def connect(self, link: Link) -> Address: ...

    def advertised(self, local_host: str) -> Advertised: ...


class Connection(asyncio.Protocol):
    def __init__(self, clients: Clients, port: Port) -> None:
        self.port = port
        self._clients = clients
        self._framer = Framer()
        self._waiting: deque[_Arrived] = deque()
        self._task: asyncio.Task[None] | None = None
        self._duty = Duty.READ
        self._reading = True
        self._slow = False
        self._client_gone = False
        self._closed = False
        self._requests = self._greetings = 0
        self._replace_by = 0.0
        self._passing = 0  # Bytes still to come of a request that is passed on as it arrives.
        self._is_displaced = self._is_link_inherited = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._client = cast(asyncio.Transport, transport)
        self._peer = Address(*(transport.get_extra_info("peername") or ("?", 0))[:2])
        local_host = (transport.get_extra_info("sockname") or ("?",))[0]
        self.link = Link(self._client, lambda: self.port.advertised(local_host), self.advance)
        self._clients.open.add(self)
        self._start(Handler(self._connect(), Duty.WRITE))

    async def _connect(self) -> None:
        self.link.address = await self.port.connect(self.link)
        self.note_trade()

    def note_trade(self) -> None:
        """Its port may lead to another member now. If so, only a driver's monitor is closed at once."""
        if not self._is_displaced:
            self._replace_by = time.monotonic() + _REPLACE_SECONDS
        self._is_displaced = self.link.address not in (None, self.port.member)
        self._clients.displaced.discard(self)
        if self._is_displaced and not self._closed:
            self._clients.displaced.add(self)
            self._clients.heir.expect()
            self.advance()

    def data_received(self, data: bytes) -> None:
        clients, framer = self._clients, self._framer
        held = framer.held
        if self._passing or (len(data) > _LONG_START_BYTES and not held):
            data = self._pass_on(data)
        try:
            try:
                parts, data = framer.take_long(data)
                self._waiting += [parts] if parts else []
                self._waiting += framer.feed(data)
            finally:
                clients.arriving_bytes += framer.held - held
            if framer.held > len(data) and clients.arriving_bytes > MAX_ARRIVING_BYTES:
                raise ProtocolError(f"a long request while {MAX_ARRIVING_BYTES:,} bytes of others are arriving")
        except ProtocolError as error:
            self._refuse(error)
        self.advance()

    def _pass_on(self, data: bytes) -> bytes:
        """Relay a very long read as it arrives, since gathering it would hold up other clients. Returns the rest."""
        link = self.link
        if not (self._passing or self._waiting or self._task or link.relaying or self._clients.draining):
            self._passing = long_read_bytes(data)
            self._requests += self._passing > 0
        part, rest = data[: self._passing], data[self._passing :]
        if part:
            self._passing -= len(part)
            link.relay_part(part)
        return rest

    def pause_writing(self) -> None:
        self._slow = True
        self.link.hold_replies(True)

    def resume_writing(self) -> None:
        self._slow = False
        self.link.hold_replies(False)
        self.advance()

    def connection_lost(self, error: Exception | None) -> None:
        self._client_gone = True
        self._clients.arriving_bytes -= self._framer.held
        self._framer = Framer()
        self.resume_writing()

    def close(self) -> None:
        link, was_closed, self._closed = self.link, self._closed, True
        self._waiting.clear()
        self._clients.open.discard(self)
        self._clients.displaced.discard(self)
        self._client.close()
        if self._is_link_inherited:
            return
        is_idle = not (was_closed or self._task or link.relaying or link.lost or self._clients.draining)
        if self._is_displaced and is_idle and self._requests > self._greetings:
            self._is_link_inherited = True
            self._clients.heir.inherit(link)
        else:
            link.close()
        if self._task:
            cancel(self._task)

    def advance(self) -> None:
        """Start what requests can start. Those that a client sent before it left still run, as in mongod."""
        link, waiting = self.link, self._waiting
        while waiting and not (self._task or link.relaying or link.congested or link.lost or self._slow):
            try:
                self._dispatch(waiting.popleft())
            except (ProtocolError, MalformedBson) as error:
                self._refuse(error)
        if self._closed:
            return
        if self._is_finished():
            self.close()
        elif self._reading == bool(waiting or (self._passing and link.congested)) and not self._client.is_closing():
            self._reading = not self._reading
            (self._client.resume_reading if self._reading else self._client.pause_reading)()

    def _is_finished(self) -> bool:
        duty = self._duty if self._task else None
        if self.link.lost:
            return duty is not Duty.WRITE
        if self._client_gone:
            return duty is Duty.WATCH or not (duty is Duty.WRITE or self._waiting or self.link.if_unanswered)
        if self._is_displaced and duty is Duty.WATCH and self._requests == self._greetings > 1:
            return True  # In the midst of a hello, or the driver would connect again and notice nothing.
        if self._clients.draining or (self._is_displaced and time.monotonic() > self._replace_by):
            busy = self._waiting or self._framer.held or self.link.relaying or self._slow
            return duty in (None, Duty.WATCH) and not busy
        return False

    def _dispatch(self, arrived: _Arrived) -> None:
        if isinstance(arrived, list):
            self._start(Handler(self._join(arrived), Duty.WRITE))
            return
        frame, wire = arrived if isinstance(arrived, tuple) else (arrived, arrived)
        link, opcode = self.link, opcode_of(frame)
        self._requests += opcode != compression.OP_COMPRESSED
        if opcode == OP_MSG:
            request = Message(frame, wire)
            link.muted = bool(request.flags & MORE_TO_COME)
            handler = self._clients.route(request, link)
            if handler is False:
                link.relay(request)
            elif handler is not True:
                self._start(handler)
        elif opcode == OP_QUERY:
            link.muted = False
            self._start(Handler(relay_legacy_query(frame, link), Duty.WATCH))
        elif opcode != compression.OP_COMPRESSED or frame is not wire:
            raise ProtocolError(f"the unsupported opcode {opcode}")
        elif compression.is_small(frame):
            self._dispatch((compression.inflated(frame), frame))
        else:
            self._start(Handler(self._inflate(frame), Duty.WRITE))

    async def _join(self, parts: list[bytes]) -> None:
        self._waiting.appendleft(await asyncio.to_thread(b"".join, parts))

    async def _inflate(self, frame: bytes) -> None:
        self._waiting.appendleft((await compression.inflate(frame), frame))

    def _start(self, handler: Handler) -> None:
        self._duty = handler.duty
        self._greetings += handler.duty is Duty.WATCH
        self._task = asyncio.get_running_loop().create_task(handler.work)
        self._task.add_done_callback(self._finished)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._task = None
        error = None if task.cancelled() else task.exception()
        if isinstance(error, ProtocolError | MalformedBson):
            self._refuse(error)
        elif isinstance(error, OSError):
            log.info("Closing the connection from %s: %s", self._peer, str(error) or "mongod did not answer in time")
        elif error:
            log.error("Closing the connection from %s after a fault", self._peer, exc_info=error)
        if error or self._closed:
            self.close()
        self.advance()

    def _refuse(self, error: Exception) -> None:
        log.warning("Closing the connection from %s, which sent %s", self._peer, error)
        self.close()
