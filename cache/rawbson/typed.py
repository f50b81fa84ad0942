"""Lists of BSON values, each kept as its type byte and its value, which tells its own length."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...kernels.buckets import Values, copy_bytes
from ...kernels.jit import Bytes, Int64s, kernel, leaf, signed
from .elements import elements, framed
from .walk import value_end

_NAME_BYTES = 11  # Room for any index as an element's name.


class TypedValues(NamedTuple):
    data: Bytes
    starts: Int64s

    @classmethod
    def of(cls, values: Sequence[bytes]) -> Self:
        packed = Values.pack(values)
        return cls(packed.data, packed.offsets[:-1].astype(np.int64))

    @classmethod
    def located(cls, batch: Bytes, located: Int64s) -> Self:
        """Copies of values in a batch, each given as its document, its kind, its start and its end."""
        return cls(*_gathered(batch, located))

    def size(self) -> int:
        return _size(self.data, self.starts)

    def array(self) -> bytes:
        return framed(_elements(self.data, self.starts).tobytes())

    def listed(self) -> list[bytes]:
        return [element.typed_value() for element in elements(self.array())]

    def cut(self, count: int, most_bytes: int) -> tuple["TypedValues", "TypedValues"]:
        """The first ``count``, or as many as fit in an array of ``most_bytes`` but at least one, and the rest."""
        count = _fitting(self.data, self.starts[:count], most_bytes)
        return TypedValues(self.data, self.starts[:count]), TypedValues(self.data, self.starts[count:])

    def taken(self, order: Int64s) -> "TypedValues":
        return TypedValues(self.data, self.starts[order])

    def copied(self) -> "TypedValues":
        """It holds nothing else."""
        return self.joined(TypedValues.of([]))

    def joined(self, more: "TypedValues") -> "TypedValues":
        """A copy of both lists that holds nothing else."""
        data = np.empty(self.size() + more.size(), np.uint8)
        starts = np.empty(len(self.starts) + len(more.starts), np.int64)
        copy_values(*more, data, copy_values(*self, data, 0, starts), starts[len(self.starts) :])
        return TypedValues(data, starts)


@kernel
def _gathered(batch: Bytes, located: Int64s) -> tuple[Bytes, Int64s]:
    starts, at = np.empty(len(located), np.int64), 0
    for index in range(len(located)):
        starts[index], at = at, at + 1 + located[index, 3] - located[index, 2]
    data = np.empty(at, np.uint8)
    for index in range(len(located)):
        data[starts[index]] = located[index, 1]
        copy_bytes(batch, located[index, 2], data, starts[index] + 1, located[index, 3] - located[index, 2])
    return data, starts


@leaf
def typed_end(data: Bytes, start: int) -> int:
    return value_end(data, signed(data[start]), start + 1, len(data))


@kernel
def copy_values(data: Bytes, starts: Int64s, to_data: Bytes, at: int, to_starts: Int64s) -> int:
    """Lay the values end to end from ``at``, and return where they end."""
    for index in range(len(starts)):
        length = typed_end(data, starts[index]) - starts[index]
        copy_bytes(data, starts[index], to_data, at, length)
        to_starts[index] = at
        at += length
    return at


@kernel
def _size(data: Bytes, starts: Int64s) -> int:
    size = 0
    for start in starts:
        size += typed_end(data, start) - start
    return size


@kernel
def _fitting(data: Bytes, starts: Int64s, most_bytes: int) -> int:
    for index in range(len(starts)):
        most_bytes -= typed_end(data, starts[index]) - starts[index] + _NAME_BYTES
        if most_bytes < 0:
            return max(index, 1)
    return len(starts)


@kernel
def _elements(data: Bytes, starts: Int64s) -> Bytes:
    out = np.empty(_size(data, starts) + _NAME_BYTES * len(starts), np.uint8)
    at = 0
    for index in range(len(starts)):
        out[at], length = data[starts[index]], typed_end(data, starts[index]) - starts[index] - 1
        at = put_index(index, out, at + 1)
        copy_bytes(data, starts[index] + 1, out, at, length)
        at += length
    return out[:at]


@leaf
def put_index(index: int, out: Bytes, at: int) -> int:
    """Write an array element's name, and return where it ends."""
    digits, power = 1, 10
    while index >= power:
        digits, power = digits + 1, power * 10
    for place in range(digits - 1, -1, -1):
        out[at + place] = ord("0") + index % 10
        index //= 10
    out[at + digits] = 0
    return at + digits + 1
