"""A client's own connection to mongod. Logins, sessions and transactions therefore pass straight through.

One request is under way at a time, as in mongod. Its reply is either *relayed*, streaming to the client as
it arrives, or *collected* for the handler that is waiting for it.
"""

import asyncio
import logging
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from typing import cast

import bson

from ...cache.rawbson.elements import Element, document_of
from ..upstream.topology import Address
from ..wire import compression
from ..wire.errors import CommandError
from ..wire.frames import INT32, Framer, ProtocolError, declared_length
from ..wire.messages import MORE_TO_COME, Message, message_frame, opcode_of, reply_frame
from .advertised import Advertised

# What a command of the proxy's own takes over from the client's request.
_CONTEXT = (b"$db", b"$readPreference", b"apiVersion", b"apiStrict", b"apiDeprecationErrors")

_SHORT_REPLY_BYTES = 64 << 10

log = logging.getLogger(__name__)


class Link(asyncio.Protocol):
    def __init__(
        self, client: asyncio.Transport, advertised: Callable[[], Advertised], on_change: Callable[[], None]
    ) -> None:
        """``on_change`` is called when ``relaying``, ``congested`` or ``lost`` may let the connection move on."""
        self.advertised = advertised
        self.address: Address | None = None  # mongod's.
        self.connection_id: int | None = None  # mongod's name for this connection, from the handshake.
        self.process: bson.ObjectId | None = None  # And for its own process.
        self.logged_in = False  # The client has tried to, at least.
        self.unguarded = False  # mongod let it read without logging in.
        self.readable: set[str] = set()  # Collections that mongod let it read when it last tried.
        self.reached: dict[bool, int] = {}  # A cluster time that a secondary has applied, and seen a majority have.
        self.muted = False  # The client wants no reply to its present request.
        self.congested = False  # mongod is not taking requests as fast as they come.
        self.relaying = False
        # Called once, with the next relayed reply, before the proxy reads any other request. Of a long reply, it gets
        # only the last bytes.
        self.after_relay: Callable[[bytes], None] | None = None
        # Called instead if that reply never comes. While it is set, the link outlives its client.
        self.if_unanswered: Callable[[], None] | None = None
        self.lost = False
        self._client = client
        self._on_change = on_change
        self._transport: asyncio.Transport | None = None
        self._remaining = 0  # Bytes of the relayed reply still to come, once its length is known.
        self._start = b""  # Its first bytes, until then.
        self._is_short, self._passed = False, b""  # A short reply is kept until it is whole.
        self._framer = Framer()
        self._collected: deque[bytes] = deque()
        self._arrival: asyncio.Future[None] | None = None

    # For the connection.

    def relay(self, request: Message) -> None:
        self.relaying = not self.muted
        self._send(request.wire)

    def relay_part(self, data: bytes) -> None:
        """Of a request that is passed on as it arrives."""
        self.muted, self.relaying = False, True
        self._send(data)

    def hold_replies(self, hold: bool) -> None:
        if self._transport and not self._transport.is_closing():
            (self._transport.pause_reading if hold else self._transport.resume_reading)()

    def close(self) -> None:
        if unanswered := self.if_unanswered:
            self.after_relay = self.if_unanswered = None
            unanswered()
        if self._transport:
            self._transport.close()

    def abandon(self) -> None:
        """As if mongod had closed it, whatever is still to be sent or to come."""
        self.lost = True
        if self._transport:
            self._transport.abort()

    # For handlers.

    def note_login(self) -> None:
        self.logged_in, self.unguarded = True, False
        self.readable.clear()

    async def exchange(self, frame: bytes) -> bytes:
        self._send(frame)
        return await self._next_frame()

    async def call(self, request: Message) -> Message:
        """mongod's reply to a client's request, even if the client did not ask for one."""
        self._send(request.with_flags(0) if request.flags & MORE_TO_COME else request.wire)
        return await self._next_message()

    async def ask(self, body: bytes, instead_of: Message) -> Message:
        """Run another command in place of a client's request. The reply can stand as the answer to it.

        mongod compresses its reply if the request was compressed.
        """
        self._send(await _compressed_like(instead_of, message_frame(body, instead_of.request_id)))
        return await self._next_message()

    async def probe(self, command: Sequence[Element], request: Message) -> Message:
        """Run a command of the proxy's own, as the client, in the request's database unless it names one."""
        return await self.call(await in_place_of(request, command))

    async def replies(self, frame: bytes) -> AsyncIterator[Message]:
        """The replies to a request that mongod may answer with a series."""
        self._send(frame)
        while not self.muted:
            reply = await self._next_message()
            yield reply
            if not reply.flags & MORE_TO_COME:
                return

    def answer(self, frame: bytes) -> None:
        if not self.muted and not self._client.is_closing():
            self._client.write(frame)

    async def reply(self, body: bytes, request: Message) -> None:
        """Answer with a body of the proxy's own, compressed if the request was."""
        self.answer(await _compressed_like(request, reply_frame(body, request.request_id)))

    def fail(self, error: CommandError, request: Message) -> None:
        self.answer(reply_frame(bson.encode(error.reply()), request.request_id))

    def _send(self, frame: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(frame)

    async def _next_message(self) -> Message:
        frame = await self._next_frame()
        if opcode_of(frame) == compression.OP_COMPRESSED:
            return Message(await compression.inflate(frame), frame)
        return Message(frame)

    async def _next_frame(self) -> bytes:
        while not self._collected:
            if self.lost:
                raise ConnectionResetError("mongod closed the connection")
            self._arrival = asyncio.get_running_loop().create_future()
            await self._arrival
        return self._collected.popleft()

    # For the event loop.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        try:
            if self.relaying:
                self._pass_on(data)
            elif frames := self._framer.feed(data):
                self._collected += frames
                self._wake()
        except ProtocolError as error:
            log.warning("Closing a connection: mongod sent %s", error)
            self.close()

    def _pass_on(self, data: bytes) -> None:
        if not self._remaining:
            data, self._start = self._start + data, b""
            if len(data) < INT32.size:
                self._start = data
                return
            self._remaining = declared_length(data)
            self._is_short = self._remaining <= _SHORT_REPLY_BYTES
        self._remaining -= len(data)
        if self._remaining < 0:
            raise ProtocolError("more than was asked for")
        self.answer(data)
        if self._is_short:
            data, self._passed = (b"", self._passed + data) if self._remaining else (self._passed + data, b"")
        if not self._remaining:
            self.relaying = False
            if after := self.after_relay:
                self.after_relay = self.if_unanswered = None
                after(data)
            self._on_change()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self._on_change()

    def connection_lost(self, error: Exception | None) -> None:
        self.lost = True
        self._wake()
        self._on_change()

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)


async def in_place_of(request: Message, command: Sequence[Element]) -> Message:
    named = {element.name for element in command}
    context = [request.fields[name] for name in _CONTEXT if name in request.fields and name not in named]
    frame = message_frame(document_of([*command, *context]), request.request_id)
    return Message(frame, await _compressed_like(request, frame))


async def _compressed_like(request: Message, frame: bytes) -> bytes:
    if request.wire is request.frame:
        return frame
    return await compression.deflate(frame, compression.compressor_of(request.wire))
