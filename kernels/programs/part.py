"""One device's vertices during a vertex program: their arrays, and the arenas that grow when a superstep needs more."""

from typing import Any

import numpy as np

from ..devices.interface import Device
from ..devices.workspace import Array, Launch
from ..graph.blocks import Block
from ..jit import Floats, Int64s, UInt32s
from .mail import GRAIN, RUN, Mail
from .superstep import COMMIT, DELIVER, UNDO, computing
from .vertex import ADDED, CHANGED, MESSAGES, STRAYED, Added, Edges, Step

_MOST_NEEDED = 1 << 30  # So that a link fits in 32 bits.


class Part:
    def __init__(self, device: Device, block: Block, columns: int, width: int) -> None:
        self.sources, self.reruns = block.sources, 0
        self._space = space = device.workspace()
        self._counters = np.zeros(CHANGED + columns, np.int64)  # As the last superstep left them.
        self._needed = np.zeros(CHANGED, np.int64)  # As the last attempt at one did.
        owned, vertices, original = len(block.sources), len(block.destinations), len(block.targets)
        self._grains = owned // GRAIN + 1
        room = owned + RUN * self._grains  # For a message from each.
        degrees, marks = space.zeros(owned, np.uint32), space.zeros(original, np.uint8)
        space.write(degrees, 0, np.diff(block.offsets))
        offsets, targets, weights = space.lend([block.offsets, block.targets, block.weights])
        lists = (space.zeros(size, np.uint32) for size in (owned, owned, 0, 0))
        self._step = Step(
            *(block.sources.start, owned, vertices, width, False),
            *(space.zeros(columns * vertices, np.float64), space.zeros(columns * owned, np.float64)),
            *(space.zeros(owned, np.uint16), space.zeros(owned, np.uint8)),
            *(space.zeros(len(self._counters), np.int64), space.zeros(self._grains, np.int64)),
            *(self._mail(owned, vertices, width, room), self._mail(owned, vertices, width, room)),
            Edges(offsets, targets, weights, len(block.weights) > 0, original, marks, degrees),
            Added._make((*lists, space.zeros(0, np.float64), 0, space.zeros(self._grains, np.int64))),
        )

    def write_values(self, column: int, first: int, values: Floats) -> None:
        self._space.write(self._step.values, column * self._step.vertices + first, values)

    def own_values(self, column: int) -> Floats:
        start = column * self._step.vertices + self._step.first
        return self._space.read(self._step.values, start, start + self._step.owned)

    def compute(self, program: Any, wakes_all: bool) -> bool:
        """False if an arena was too small. Then ``grow``, and compute again."""
        space, step = self._space, self._step._replace(wakes_all=wakes_all)
        added = int(self._counters[ADDED])
        space.write(step.counters, 0, np.where(np.arange(len(self._counters)) == ADDED, added, 0))
        for cursors in (step.cursors, step.added.cursors):
            space.clear(cursors, self._grains)
        space.run(computing(program), Launch(step, step.owned))
        self._needed = space.read(step.counters, 0, CHANGED).copy()
        return bool(self._needed[MESSAGES] <= step.outbox.room and self._needed[ADDED] <= step.added.room)

    @property
    def has_strayed(self) -> bool:
        return bool(self._needed[STRAYED])

    def grow(self) -> None:
        space, step, self.reruns = self._space, self._step, self.reruns + 1
        space.run(UNDO, Launch(step, step.owned))
        room = step.outbox.room if self._needed[MESSAGES] <= step.outbox.room else _roomy(self._needed[MESSAGES])
        step = step._replace(outbox=self._mail(step.owned, step.vertices, step.width, room))
        if self._needed[ADDED] > step.added.room:
            added, used, room = step.added, int(self._counters[ADDED]), _roomy(self._needed[ADDED])
            earlier, targets, weights = (self._resized(array, used, room) for array in added[2:5])
            marks = self._resized(step.edges.marks, step.edges.original + used, step.edges.original + room)
            added = added._replace(earlier=earlier, targets=targets, weights=weights, room=room)
            step = step._replace(added=added, edges=step.edges._replace(marks=marks))
        self._step = step

    def commit(self) -> Int64s:
        """Returns the counters. The outbox becomes the inbox."""
        space, step = self._space, self._step
        space.run(COMMIT, Launch(step, step.owned))
        self._counters = space.read(step.counters, 0, len(self._counters)).copy()
        self._step = step._replace(inbox=step.outbox, outbox=step.inbox)
        return self._counters

    def outgoing(self) -> tuple[UInt32s, Floats]:
        """After ``commit``: the messages for other devices, as addressees plus one and a row of words each."""
        space, inbox, used = self._space, self._step.inbox, int(self._counters[MESSAGES])
        addressees = space.read(inbox.addressees, 0, used)
        chosen = np.flatnonzero(addressees)
        found = (
            addressees[chosen],
            space.read(inbox.words, 0, used * self._step.width).reshape(used, self._step.width)[chosen],
        )
        space.clear(inbox.addressees, used)
        return found

    def receive(self, addressees: UInt32s, words: Floats) -> None:
        space, step, used = self._space, self._step, int(self._counters[MESSAGES])
        inbox = step.inbox
        if used + len(addressees) > inbox.room:
            room = _roomy(used + len(addressees))
            links = self._resized(inbox.links, step.owned + used, step.owned + room)
            words_kept = self._resized(inbox.words, used * step.width, room * step.width)
            inbox = Mail(links, space.zeros(room, np.uint32), words_kept, room)
            self._step = step._replace(inbox=inbox)
        space.write(inbox.addressees, used, addressees)
        space.write(inbox.words, used * step.width, words.ravel())
        space.run(DELIVER, Launch((inbox, step.first, step.owned, used), len(addressees)))
        space.clear(inbox.addressees, used + len(addressees))

    def _mail(self, owned: int, vertices: int, width: int, room: int) -> Mail:
        sizes = (owned + room, np.uint32), (room * (owned < vertices), np.uint32), (room * width, np.float64)
        return Mail._make((*(self._space.zeros(*size) for size in sizes), room))

    def _resized(self, array: Array, used: int, count: int) -> Array:
        kept = self._space.read(array, 0, used)
        longer = self._space.zeros(count, kept.dtype)
        self._space.write(longer, 0, kept)
        return longer


def _roomy(needed: int) -> int:
    if needed > _MOST_NEEDED:
        raise MemoryError(f"an arena holds at most {_MOST_NEEDED:,} messages or edges")
    return int(needed) * 3 // 2
