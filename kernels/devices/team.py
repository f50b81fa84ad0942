"""Several devices at work on one computation."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

from ..memory import same_budget
from .interface import Device, blaming

_Result = TypeVar("_Result")


class Team:
    def __init__(self, devices: Sequence[Device]) -> None:
        self.devices = list(devices)
        self._threads = ThreadPoolExecutor(len(devices), "team", same_budget())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown()

    def each(self, work: Callable[..., _Result], *arguments: Iterable[Any]) -> list[_Result]:
        """Like ``map``, all at once, with an argument for each device. Raises DeviceFailed or MemoryError."""
        if len(self.devices) == 1:
            return [_blamed(work, *given) for given in zip(self.devices, *arguments, strict=False)]
        running = [self._threads.submit(_blamed, work, *given) for given in zip(self.devices, *arguments, strict=False)]
        return [future.result() for future in running]


def _blamed(work: Callable[..., _Result], device: Device, *arguments: Any) -> _Result:
    with blaming(device):
        return work(*arguments)
