"""A remote device's workspace. Orders gather until one has a result, and then go in one message."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import DTypeLike, NDArray

from ..buckets import Lineage
from ..devices.workspace import Array, Launch, Task
from .channel import SHELF, Channel
from .orders import Order
from .traversal import Resident


class RemoteWorkspace:
    def __init__(self, channel: Channel, resident: Resident) -> None:
        self._channel, self._resident = channel, resident
        self._handle = channel.handle()
        self._orders = [Order(SHELF, "workspace", kept=[self._handle])]

    def zeros(self, count: int, dtype: DTypeLike) -> Array:
        self._orders.append(Order(self._handle, "zeros", (count, dtype), [array := self._channel.handle()]))
        return array

    def lend(self, arrays: Sequence[NDArray[Any]], lineage: Lineage | None = None) -> list[Array]:
        lent = [self._channel.handle() for _ in arrays]
        loan = self._resident(lineage, (list(arrays), lineage)) if lineage else (list(arrays), None)
        self._orders.append(Order(SHELF, "lend", (self._handle, loan), lent))
        return list(lent)

    def write(self, array: Array, start: int, values: NDArray[Any]) -> None:
        self._orders.append(Order(self._handle, "write", (array, start, values.copy())))

    def read(self, array: Array, start: int, stop: int) -> NDArray[Any]:
        return self._ask("read", array, start, stop)

    def sums(self, array: Array, rows: int, columns: int) -> NDArray[Any]:
        return self._ask("sums", array, rows, columns)

    def _ask(self, method: str, *arguments: Any) -> NDArray[Any]:
        orders, self._orders = self._orders, []
        values: NDArray[Any] = self._channel.send(*orders, Order(self._handle, method, arguments))
        return values

    def clear(self, array: Array, count: int) -> None:
        self._orders.append(Order(self._handle, "clear", (array, count)))

    def run(self, task: Task, *launches: Launch) -> None:
        self._orders.append(Order(self._handle, "run", (task, *launches)))
