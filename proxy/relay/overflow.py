"""A connection past the limit: its handshake is answered with an error that the driver will show."""

import asyncio
from typing import cast

import bson

from ..wire import messages
from ..wire.errors import Code, CommandError
from ..wire.frames import HEADER

_PATIENCE_SECONDS = 1


class Overflow(asyncio.Protocol):
    def __init__(self, limit: int) -> None:
        message = f"The proxy has its limit of {limit:,} connections. Close some, or raise --max-connections"
        self._error = bson.encode(CommandError(Code.OperationFailed, message).reply())
        self._answered = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._client = cast(asyncio.Transport, transport)
        asyncio.get_running_loop().call_later(_PATIENCE_SECONDS, self._client.abort)

    def data_received(self, data: bytes) -> None:
        if len(data) >= HEADER.size and not self._answered:
            self._answered = True
            _, request_id, _, opcode = HEADER.unpack_from(data)
            reply = messages.legacy_reply if opcode == messages.OP_QUERY else messages.reply_frame
            self._client.write(reply(self._error, request_id))
        self._client.close()
