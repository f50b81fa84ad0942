"""Giving mongod a moment with a read before planning it.

A find that stops at its first match is quick if its pattern is common, and then planning would take longer than
mongod does. Nothing but planning tells that in advance, so mongod gets a time limit in case the pattern is rare.
"""

from ...cache.forward import Forward, Reason
from ...cache.rawbson.elements import document_of, elements_of, framed
from ..wire.errors import Code
from ..wire.messages import Message
from .plan import Read

PASSED = Forward(Reason.QUICK, "mongod has lately found the first match of such patterns quickly")
_TIME_LIMIT = document_of(elements_of({"maxTimeMS": 5}))[4:-1]  # mongod's clock adds up to 20 ms.


def is_worth_trial(read: Read) -> bool:
    """A time limit would also cut short the later batches of a cursor."""
    request = read.request
    is_favoured = read.history is not None and read.history.favours_trial
    return is_favoured and request.leaves_no_cursor and b"maxTimeMS" not in request.options


async def trial(read: Read) -> Message | None:
    """mongod's reply, unless its time ran out."""
    request, link, _ = read.call
    reply = await link.ask(framed(read.command[4:-1] + _TIME_LIMIT), instead_of=request)
    if reply.command()[0] == b"cursor" or reply.number(b"code") != Code.MaxTimeMSExpired:
        return reply
    if read.history:
        read.history.note_failed_trial()
    return None
