"""The near end of a line to a ``Keeper``."""

import contextlib
import itertools
import pickle
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

from .orders import ROOT, Order, Ref, packed

SHELF = Ref(ROOT)


class Handle:
    """Stands for a far object, which is freed with the first message after this is dropped."""

    def __init__(self, number: int) -> None:
        self._number = number

    def __reduce__(self) -> tuple[type[Ref], tuple[int]]:
        return Ref, (self._number,)


class Channel:
    """Safe from any thread."""

    def __init__(self, exchange: Callable[[bytes], bytes]) -> None:
        self.traffic = 0  # Bytes, both ways.
        self._exchange = exchange
        self._numbers = itertools.count(ROOT + 1)
        self._freed: deque[int] = deque()

    def handle(self) -> Handle:
        handle = Handle(number := next(self._numbers))
        weakref.finalize(handle, self._freed.append, number).atexit = False
        return handle

    def message(self, *orders: Order) -> bytes:
        freed: list[int] = []
        with contextlib.suppress(IndexError):
            while True:
                freed.append(self._freed.popleft())
        return packed((freed, orders))

    def send(self, *orders: Order) -> Any:
        """Blocks until they are done."""
        reply = self._exchange(message := self.message(*orders))
        self.traffic += len(message) + len(reply)
        return pickle.loads(reply)

    def make(self, method: str, *arguments: Any) -> Handle:
        """Call a method of the shelf, and leave its result there."""
        self.send(Order(SHELF, method, arguments, [handle := self.handle()]))
        return handle
