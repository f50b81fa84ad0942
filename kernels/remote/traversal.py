"""A remote device's share of a traversal. One block's updates are fetched while it computes the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..buckets import Lineage
from ..graph.blocks import Block, Pull, Push
from ..jit import Floats, UInt32s
from .channel import SHELF, Channel, Handle
from .orders import Order

Resident = Callable[[Lineage, Any], Handle]
"""Sends a value once, and keeps it there for as long as its lineage lives."""


class _Updates(NamedTuple):
    channel: Channel
    handle: Handle

    def wait(self) -> None:
        self.channel.send(Order(self.handle, "wait"))

    def fetch(self) -> tuple[UInt32s, Floats]:
        found: tuple[UInt32s, Floats] = self.channel.send(Order(self.handle, "fetch"))
        return found


class RemoteTraversal:
    def __init__(self, channel: Channel, resident: Resident, vertices: int) -> None:
        self._channel, self._resident = channel, resident
        self._handle = channel.make("traverse", vertices)
        self._job: tuple[Push | Pull, Handle] | None = None  # The last, which is sent once for all its blocks.

    def start(self, block: Block, resident: bool, job: Push | Pull) -> _Updates:
        channel, orders = self._channel, []
        if not self._job or self._job[0] is not job:
            self._job = job, channel.handle()
            orders.append(Order(SHELF, "keep", (job,), [self._job[1]]))
        arguments = (self._resident(block.lineage, block) if resident else block, resident, self._job[1])
        channel.send(*orders, Order(self._handle, "start", arguments, [updates := channel.handle()]))
        return _Updates(channel, updates)
