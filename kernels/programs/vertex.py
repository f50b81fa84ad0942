"""What a vertex program can do in a superstep. ``vertex`` is always the one that the program was called for.

A superstep changes nothing that it reads: new values, edges and messages all show in the next one. That is why it
needs no locks, and why it can be run again if an arena was too small.
"""

from typing import NamedTuple

from ..jit import Bytes, Floats, Int64s, UInt16s, UInt32s, inlined, signed, unsigned
from .mail import Mail, insert, take_slot

vertex_program = inlined
NONE = -1  # After the last edge or message.
MAX_COLUMNS = 12

# The counters of a superstep. One for each column follows, set if any vertex changed it.
MESSAGES, ADDED, STRAYED, AWAKE, CHANGED = range(5)
# What a vertex has asked for. A bit for each column follows.
STAYS, REMOVED, GREW, SET = 1, 2, 4, 8
# An edge's mark.
PRESENT, LEAVING, GONE = range(3)


class Edges(NamedTuple):
    """Those that the program began with never move. Those that it adds are numbered after them, in linked lists."""

    offsets: UInt32s
    targets: UInt32s
    weights: Floats
    is_weighted: bool
    original: int
    marks: Bytes
    degrees: UInt32s


class Added(NamedTuple):
    latest: UInt32s  # By vertex. This and the next two hold a slot plus one, or 0.
    coming: UInt32s  # The same, with those of this superstep.
    earlier: UInt32s
    targets: UInt32s
    weights: Floats
    room: int
    cursors: Int64s


class Step(NamedTuple):
    """One device's part. But for ``values``, arrays by vertex have only its own, from ``first`` on."""

    first: int
    owned: int
    vertices: int
    width: int  # Of a message.
    wakes_all: bool
    values: Floats
    new_values: Floats
    asked: UInt16s
    awake: Bytes
    counters: Int64s
    cursors: Int64s
    inbox: Mail
    outbox: Mail
    edges: Edges
    added: Added


@inlined
def value(step: Step, column: int, anyone: int) -> float:
    return float(step.values[unsigned(column * step.vertices + anyone)])


@inlined
def set_value(step: Step, column: int, vertex: int, number: float) -> None:
    step.new_values[unsigned(column * step.owned + vertex - step.first)] = number
    step.asked[unsigned(vertex - step.first)] |= SET << column


@inlined
def stay_awake(step: Step, vertex: int) -> None:
    """Run in the next superstep even with no message."""
    step.asked[unsigned(vertex - step.first)] |= STAYS


@inlined
def send(step: Step, vertex: int, anyone: int, words: tuple[float, ...]) -> None:
    if not 0 <= anyone < step.vertices or len(words) != step.width:
        step.counters[STRAYED] = 1
        return
    slot, outbox = take_slot(step.counters, MESSAGES, step.cursors, vertex - step.first), step.outbox
    if slot < outbox.room:
        for index in range(len(words)):
            outbox.words[unsigned(slot * len(words) + index)] = words[index]
        if 0 <= anyone - step.first < step.owned:
            insert(outbox.links, anyone - step.first, step.owned + slot)
        else:
            outbox.addressees[unsigned(slot)] = anyone + 1


@inlined
def first_message(step: Step, vertex: int) -> int:
    """They come in no particular order."""
    return next_message(step, vertex - step.first)


@inlined
def next_message(step: Step, message: int) -> int:
    return signed(step.inbox.links[unsigned(message)]) or NONE


@inlined
def word(step: Step, message: int, index: int) -> float:
    return float(step.inbox.words[unsigned((message - step.owned) * step.width + index)])


@inlined
def degree(step: Step, vertex: int) -> int:
    return signed(step.edges.degrees[unsigned(vertex - step.first)])


@inlined
def _original_from(step: Step, place: int, edge: int) -> int:
    end = signed(step.edges.offsets[unsigned(place + 1)])
    while edge < end:
        if step.edges.marks[unsigned(edge)] != GONE:
            return edge
        edge += 1
    return _added_from(step, signed(step.added.latest[unsigned(place)]))


@inlined
def _added_from(step: Step, link: int) -> int:
    while link and step.edges.marks[unsigned(step.edges.original + link - 1)] == GONE:
        link = signed(step.added.earlier[unsigned(link - 1)])
    return step.edges.original + link - 1 if link else NONE


@inlined
def first_edge(step: Step, vertex: int) -> int:
    return _original_from(step, vertex - step.first, signed(step.edges.offsets[unsigned(vertex - step.first)]))


@inlined
def next_edge(step: Step, vertex: int, edge: int) -> int:
    if edge < step.edges.original:
        return _original_from(step, vertex - step.first, edge + 1)
    return _added_from(step, signed(step.added.earlier[unsigned(edge - step.edges.original)]))


@inlined
def target(step: Step, edge: int) -> int:
    if edge < step.edges.original:
        return signed(step.edges.targets[unsigned(edge)])
    return signed(step.added.targets[unsigned(edge - step.edges.original)])


@inlined
def weight(step: Step, edge: int) -> float:
    if edge < step.edges.original:
        return float(step.edges.weights[unsigned(edge)]) if step.edges.is_weighted else 1.0
    return float(step.added.weights[unsigned(edge - step.edges.original)])


@inlined
def remove_edge(step: Step, vertex: int, edge: int) -> None:
    step.edges.marks[unsigned(edge)] = LEAVING
    step.asked[unsigned(vertex - step.first)] |= REMOVED


@inlined
def add_edge(step: Step, vertex: int, anyone: int, edge_weight: float) -> None:
    if not 0 <= anyone < step.vertices:
        step.counters[STRAYED] = 1
        return
    added, place = step.added, vertex - step.first
    slot = take_slot(step.counters, ADDED, added.cursors, place)
    if slot < added.room:
        added.targets[slot], added.weights[slot], added.earlier[slot] = anyone, edge_weight, added.coming[place]
        added.coming[place] = slot + 1
        step.asked[place] |= GREW
