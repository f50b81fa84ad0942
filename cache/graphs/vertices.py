"""Vertex ids and their numbers. Ids are one vertex when mongod finds them equal, as it does 1 and 1.0."""

import threading
from contextlib import AbstractContextManager

import numpy as np

from ...kernels.buckets import copy_bytes
from ...kernels.graph.adjacency import NOWHERE
from ...kernels.jit import Bytes, Int64s, UInt32s, kernel, signed
from ...kernels.memory import allocate, resized
from ...kernels.overtime import held_at_once
from ..documents.paths import END, KIND, START, locate_typed
from ..documents.scalars import NAN, SCALAR, without_decimals
from ..rawbson import kinds
from ..rawbson.identity import SEED, slot_of
from ..rawbson.typed import TypedValues
from ..rawbson.walk import little_endian, put_little_endian
from ..saved import Tree

_SLOTS_PER_VERTEX = 1.4


class VertexTable:
    """Safe from any thread. It only grows, and an id is kept as it was first spelt."""

    def __init__(self) -> None:
        self._data, self._starts = allocate(1, np.uint8), allocate(1, np.int64)
        self._data[NOWHERE] = kinds.NULL
        self._slots = allocate(2, np.uint32)
        self._sizes = np.ones(2, np.int64)  # Vertices, and bytes of their ids.
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return int(self._sizes[0])

    @property
    def nbytes(self) -> int:
        return self._data.nbytes + self._starts.nbytes + self._slots.nbytes

    def unless_busy(self) -> AbstractContextManager[None]:
        """Within it, no method waits for another thread. Raises Overtime."""
        return held_at_once(self._lock)

    def ids(self) -> TypedValues:
        """By number."""
        with self._lock:
            return TypedValues(self._data, self._starts[: len(self)])

    def numbers(self, batch: Bytes, located: Int64s, adding: bool = False) -> UInt32s:
        """NOWHERE for a value that is no scalar, or unless ``adding`` is not known."""
        longest, has_decimals = _survey(located)
        if has_decimals:
            batch = without_decimals(batch, located := located.copy(), located[:, KIND] == kinds.DECIMAL)
        numbers, spelling, done = np.zeros(len(located), np.uint32), np.empty(longest + 1, np.uint8), 0
        with self._lock:
            while (done := _number(batch, located, done, adding, spelling, *self._arrays(), numbers)) < len(located):
                self._resize(1 / 2 if len(located) > len(self) // 64 else 1 / 16, len(spelling))
        return numbers

    def numbers_of(self, ids: TypedValues) -> UInt32s:
        """It adds those that are not known."""
        data = ids.data.view()
        data.flags.writeable = False  # As a batch is, so that no kernel is compiled twice.
        return self.numbers(data, locate_typed(*ids), adding=True)

    def saved(self) -> Tree:
        with self._lock:
            return {"data": self._data[: self._sizes[1]], "starts": self._starts[: len(self)]}

    def restore(self, saved: Tree) -> UInt32s:
        """Add saved ids to any that it has. Returns the number that each saved one has now."""
        ids = TypedValues(saved["data"].read(), saved["starts"].read())
        with self._lock:
            self._resize(0, len(ids.data), len(ids.starts))
        numbers = self.numbers_of(ids)
        self.trim()
        return numbers

    def trim(self) -> None:
        with self._lock:
            self._resize(1 / 16, 0)

    def _arrays(self) -> tuple[Bytes, Int64s, UInt32s, Int64s, int]:
        return self._data, self._starts, self._slots, self._sizes, SEED

    def _resize(self, spare: float, more_bytes: int, more: int = 16) -> None:
        count, size = self._sizes.tolist()
        data = resized(self._data, size, int(size * (1 + spare)) + more_bytes)
        starts = resized(self._starts, count, int(count * (1 + spare)) + more)
        slots = allocate(int(len(starts) * _SLOTS_PER_VERTEX), np.uint32)
        _link(data, starts[:count], slots, SEED)
        self._data, self._starts, self._slots = data, starts, slots


@kernel
def _survey(located: Int64s) -> tuple[int, bool]:
    """The size of the longest value, and whether any is a decimal. No other spelling of one is longer."""
    longest, has_decimals = 0, False
    for index in range(len(located)):
        longest = max(longest, located[index, END] - located[index, START])
        has_decimals |= located[index, KIND] == kinds.DECIMAL
    return longest, has_decimals


@kernel
def _link(data: Bytes, starts: Int64s, slots: UInt32s, seed: int) -> None:
    for number in range(1, len(starts)):
        slots[slot_of(data, starts[number], data, starts, slots, seed)] = number + 1


@kernel
def _number(
    batch: Bytes,
    located: Int64s,
    first: int,
    adding: bool,
    spelling: Bytes,
    data: Bytes,
    starts: Int64s,
    slots: UInt32s,
    sizes: Int64s,
    seed: int,
    numbers: UInt32s,
) -> int:
    """Returns how far it got before the table was full."""
    for index in range(first, len(located)):
        kind, start, size = located[index, KIND], located[index, START], located[index, END] - located[index, START] + 1
        if not SCALAR[kind]:
            continue
        spelling[0] = kinds.STRING if kind == kinds.SYMBOL else kind
        copy_bytes(batch, start, spelling, 1, size - 1)
        if kind == kinds.DOUBLE and np.isnan(np.int64(little_endian(batch, start, 8)).view(np.float64)):
            put_little_endian(NAN, 8, spelling, 1)
        slot = slot_of(spelling, 0, data, starts, slots, seed)
        if adding and not slots[slot]:
            if sizes[0] == len(starts) or sizes[1] + size > len(data):
                return index
            copy_bytes(spelling, 0, data, sizes[1], size)
            starts[sizes[0]], slots[slot] = sizes[1], sizes[0] + 1
            sizes[0], sizes[1] = sizes[0] + 1, sizes[1] + size
        numbers[index] = max(signed(slots[slot]) - 1, NOWHERE)
    return len(located)
