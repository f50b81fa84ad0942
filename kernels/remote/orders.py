"""Calls of methods on objects that stay in another process, several to a message."""

import io
import pickle
import pkgutil
from collections.abc import Sequence
from typing import Any, NamedTuple

ROOT = 0


class Ref(NamedTuple):
    """An object that the other process keeps."""

    number: int


class Order(NamedTuple):
    target: Any  # It travels as a Ref, as may any of the arguments.
    method: str
    arguments: tuple[Any, ...] = ()
    kept: Sequence[Any] = ()  # Where the result stays, or with several each of its items.


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A compiled function travels by name, so that the other process uses its own, and what it has on disk."""
        if plain := getattr(value, "__dict__", {}).get("py_func"):
            return pkgutil.resolve_name, (f"{plain.__module__}:{plain.__qualname__}",)
        return NotImplemented


def packed(value: Any) -> bytes:
    _Pickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


class Keeper:
    """The far end. Messages may run at once, and the sender orders those that depend on each other by waiting."""

    def __init__(self, root: object) -> None:
        self._objects: dict[int, Any] = {ROOT: root}

    def carry_out(self, message: bytes) -> bytes:
        """Returns the last order's result, unless that is kept."""
        freed, orders = pickle.loads(message)
        for number in freed:
            self._objects.pop(number, None)
        result = None
        for target, method, arguments, kept in orders:
            result = getattr(self._objects[target.number], method)(*self._resolved(arguments))
            if kept:
                self._objects.update(zip((ref.number for ref in kept), result if kept[1:] else [result], strict=True))
                result = None
        return packed(result)

    def _resolved(self, value: Any) -> Any:
        if isinstance(value, Ref):
            return self._objects[value.number]
        if isinstance(value, tuple):
            return getattr(type(value), "_make", tuple)(map(self._resolved, value))
        return value
