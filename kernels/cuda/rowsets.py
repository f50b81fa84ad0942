"""Large sets of rows that stay on the GPU which found them. Only counts, samples and small results come back."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from ..devices.interface import Marks
from ..jit import Flags, UInt32s
from ..rowsets import NONE, RowSet
from . import bitmaps, searching
from .memory import GpuArray, empty
from .streams import Stream

_Result = TypeVar("_Result")


class Runner(Protocol):
    def __call__(self, work: Callable[..., _Result], *arguments: Any) -> _Result:
        """On the thread that has the stream. Raises DeviceFailed or MemoryError."""


class Sets:
    """One GPU's work on sets. Each method is for ``run``, and leaves nothing that it returns unfinished."""

    def __init__(self, stream: Stream, run: Runner, sent: WeakKeyDictionary[RowSet, GpuArray]) -> None:
        """``sent`` keeps the sets that came from elsewhere, such as a snapshot's living rows."""
        self.run, self._stream, self._sent = run, stream, sent

    def bits_of(self, rows: RowSet, table_size: int) -> GpuArray:
        stream, words = self._stream, searching.words_for(table_size)
        if isinstance(rows, GpuRows) and rows.sets._stream is stream:
            return rows.bits
        if (bits := self._sent.get(rows)) and bits.count == words:
            return bits
        if isinstance(rows, GpuRows):
            stream.copy(bits := stream.array(words, np.uint32), rows.bits, rows.sets._stream.context)
        elif len(rows) < words:
            self._mark(bits := stream.zeros(words, np.uint32), rows.rows)
        else:
            packed = np.packbits(rows.flags(table_size), bitorder="little")
            bits = stream.sent(np.concatenate([packed, np.zeros(4 * words - len(packed), np.uint8)]).view(np.uint32))
        self._sent[rows] = bits
        return bits

    def united(self, marks: Sequence["GpuMarks"], listed: UInt32s, within: RowSet) -> RowSet:
        """The first of the marks is this GPU's, and becomes the result."""
        stream, (_, bits, _, table_size) = self._stream, marks[0]
        more = stream.array(bits.count * (len(marks) - 1), np.uint32)
        for number, other in enumerate(marks[1:]):
            stream.copy(more.part(number * bits.count), other.bits, other.sets._stream.context)
        self._mark(bits, listed)
        return self._combine(bits, more, within, bitmaps.BOTH, bits, table_size)

    def combined(self, rows: "GpuRows", other: RowSet, operation: int) -> RowSet:
        out = self._stream.array(rows.bits.count, np.uint32)
        return self._combine(rows.bits, empty(np.uint32), other, operation, out, rows.table_size)

    def listed(self, bits: GpuArray, room: int, share: int = bitmaps.EVERY_ROW) -> UInt32s:
        stream = self._stream
        stream.clear((out := stream.array(1 + room, np.uint32)).part(0, 1))
        stream.launch(bitmaps.list_rows, bits.count, bits, share, out)
        (found,) = stream.fetch(out)
        return np.sort(found[1 : 1 + int(found[0])])

    def flags(self, bits: GpuArray, table_size: int) -> Flags:
        (words,) = self._stream.fetch(bits)
        return np.unpackbits(words.view(np.uint8), count=table_size, bitorder="little").view(np.bool_)

    def holds(self, bits: GpuArray, rows: UInt32s) -> Flags:
        stream, out = self._stream, self._stream.array(len(rows), np.bool_)
        stream.launch(bitmaps.look_up_rows, len(rows), bits, stream.given(rows.astype(np.uint32)), out)
        return stream.fetch(out)[0]

    def _mark(self, bits: GpuArray, rows: UInt32s) -> None:
        if len(rows):
            self._stream.launch(bitmaps.mark_rows, len(rows), bits, self._stream.given(rows))

    def _combine(
        self, first: GpuArray, more: GpuArray, second: RowSet, operation: int, out: GpuArray, table_size: int
    ) -> RowSet:
        stream = self._stream
        operand, counter = self.bits_of(second, table_size), stream.given(np.zeros(1, np.uint32))
        stream.launch(bitmaps.combine, out.count, first, more, operand, operation, out, counter)
        count = int(stream.fetch(counter)[0][0])
        return GpuRows(self, out, count, table_size) if count else NONE


class GpuMarks(NamedTuple):
    sets: Sets
    bits: GpuArray
    hits: int
    table_size: int

    def united(self, others: Sequence[Marks], listed: UInt32s, within: RowSet) -> RowSet:
        return self.sets.run(self.sets.united, cast(list[GpuMarks], [self, *others]), listed, within)


class GpuRows(RowSet):
    """Anything but its length may wait for the GPU, and raise DeviceFailed or MemoryError."""

    def __init__(self, sets: Sets, bits: GpuArray, count: int, table_size: int) -> None:
        self.sets, self.bits, self.table_size = sets, bits, table_size
        self._count, self._rows, self._flags = count, None, None

    @property
    def is_distant(self) -> bool:
        return self._count > searching.FEW_ROWS and self._rows is None

    @property
    def rows(self) -> UInt32s:
        if self._rows is None:
            if self._count < self.bits.count:
                self._rows = self.sets.run(self.sets.listed, self.bits, self._count)
            else:
                self._rows = np.flatnonzero(self.flags(self.table_size)).astype(np.uint32)
        return self._rows

    def sampled(self, step: int) -> UInt32s:
        if not self.is_distant or step == 1:
            return self.rows[::step]
        return self.sets.run(self.sets.listed, self.bits, self._count // step * 5 // 4, bitmaps.EVERY_ROW // step)

    def flags(self, table_size: int) -> Flags:
        return self.sets.run(self.sets.flags, self.bits, table_size)

    def holds(self, rows: UInt32s) -> Flags:
        return self.sets.run(self.sets.holds, self.bits, rows) if len(rows) else np.zeros(0, np.bool_)

    def __and__(self, other: RowSet) -> RowSet:
        if self is other or not other:
            return other
        if not isinstance(other, GpuRows) and len(other) <= searching.FEW_ROWS:
            return RowSet(other.rows[self.holds(other.rows)])
        return self._with(other, bitmaps.BOTH)

    def __or__(self, other: RowSet) -> RowSet:
        return self if self is other or not other else self._with(other, bitmaps.EITHER)

    def __sub__(self, other: RowSet) -> RowSet:
        return NONE if self is other else self._with(other, bitmaps.FIRST_ONLY) if other else self

    def __rsub__(self, other: RowSet) -> RowSet:
        return self._with(other, bitmaps.SECOND_ONLY) if other else other

    __rand__, __ror__ = __and__, __or__  # Python tries these first when the set on the left is a plain one.

    def _with(self, other: RowSet, operation: int) -> RowSet:
        return self.sets.run(self.sets.combined, self, other, operation)
