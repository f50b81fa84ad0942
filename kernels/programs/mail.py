"""Messages: a linked list for each vertex, drawn from an arena that is emptied all at once."""

from typing import NamedTuple

from ..atomics import fetch_add, publish
from ..jit import Floats, Int64s, UInt32s, inlined, signed, unsigned

GRAIN = 1024  # Vertices that stay on one CPU thread, and so can share a cursor.
RUN = 64  # Slots that such a thread takes at once.


class Mail(NamedTuple):
    """``links`` has the head of each list, and then each message's successor. A message is its place there."""

    links: UInt32s
    addressees: UInt32s  # Plus one. Kept only for messages to other devices.
    words: Floats
    room: int


@inlined
def take_slot(counters: Int64s, counter: int, cursors: Int64s, place: int) -> int:
    """For the vertex at a place. An arena's counter goes on past its end, and so tells how much room is needed."""
    slot = signed(cursors[unsigned(place // GRAIN)])
    if slot % RUN == 0:
        slot = signed(fetch_add(counters, counter, RUN))
    cursors[unsigned(place // GRAIN)] = slot + 1
    return slot


@inlined
def insert(links: UInt32s, head: int, message: int) -> None:
    """Of the threads that lose a race, half move down the list, so a crowd spreads out as in a binary tree."""
    at, expected, coin = head, signed(links[unsigned(head)]), message
    while True:
        links[unsigned(message)] = expected
        found = signed(publish(links, at, expected, message))
        if found == expected:
            return
        expected, coin = found, (coin * 48271 + 1) % 2147483647
        if found and coin & 1024:
            at, expected = found, signed(links[unsigned(found)])
