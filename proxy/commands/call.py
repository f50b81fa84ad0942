"""A request that is being answered, and the commands that the proxy sends mongod in its place."""

import time
from typing import NamedTuple

from ...cache.forward import Forward, Reason
from ..relay.link import Link
from ..wire.errors import CommandError
from ..wire.messages import Message
from .rights import Denied

# Faults of the command itself, the client's rights or the data: BadValue, FailedToParse, Unauthorized and their kin.
_LASTING_ERRORS = frozenset(
    {2, 9, 13, 14, 15, 16, 22, 52, 72, 115, 146, 166, 168, 171, 201, 224, 241, 291, 292, 323, 361, 10334, 40415}
)


class Failed(Exception):
    """mongod's error, for the client."""

    def __init__(self, reply: Message) -> None:
        self.reply = reply


class Call(NamedTuple):
    request: Message
    link: Link
    started: float

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    async def fetch(self, command: bytes) -> Message:
        """Raises Forward or Failed."""
        reply = await self.link.ask(command, instead_of=self.request)
        if not succeeded(reply):
            raise outcome_of(reply, "mongod refused the rewritten command")
        return reply

    def fail(self, error: Denied | Failed | CommandError) -> None:
        if isinstance(error, CommandError):
            self.link.fail(error, self.request)
        else:
            self.link.answer(error.reply_to(self.request) if isinstance(error, Denied) else error.reply.wire)


def succeeded(reply: Message) -> bool:
    return reply.command()[0] == b"cursor" or reply.number(b"ok") == 1


def outcome_of(error: Message, detail: str) -> Forward | Failed:
    """What becomes of a read when a command that the proxy sent for it fails.

    An error that any second try would meet too is asked for again, in the words of the client's own command. Every
    other goes to the client as it is: a second try could succeed, and hide it from the driver's own retry logic.
    """
    is_lasting = error.number(b"code") in _LASTING_ERRORS or (error.string(b"codeName") or b"").startswith(b"Location")
    return Forward(Reason.REFUSED, detail) if is_lasting else Failed(error)
