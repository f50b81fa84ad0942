"""An attribute that is worked out when it is first read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

_Value = TypeVar("_Value")


class lazy(Generic[_Value]):
    """It takes no lock. Before Python 3.12, ``functools.cached_property`` has one for all instances together, so that
    a slow read on one thread would hold up every other, and the event loop.
    """

    def __init__(self, compute: Callable[[Any], _Value]) -> None:
        self._compute, self._name = compute, compute.__name__

    def __get__(self, instance: object, owner: type) -> _Value:
        value = instance.__dict__[self._name] = self._compute(instance)
        return value
