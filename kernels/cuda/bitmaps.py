"""The CUDA kernels for sets of rows, each of which is a bit for every row of a table."""

from ..jit import Flags, UInt32s, signed, unsigned
from .runtime import cuda, gpu_kernel
from .warps import has_bit, lane, lowest, ones, reserved, set_bit, votes

BOTH, EITHER, FIRST_ONLY, SECOND_ONLY = range(4)
EVERY_ROW = 1 << 32  # As a share of a sample.


@gpu_kernel
def mark_rows(bits: UInt32s, rows: UInt32s) -> None:
    index = signed(cuda.grid(1))
    while index < len(rows):
        set_bit(bits, signed(rows[unsigned(index)]))
        index += cuda.gridsize(1)


@gpu_kernel
def look_up_rows(bits: UInt32s, rows: UInt32s, out: Flags) -> None:
    index = signed(cuda.grid(1))
    while index < len(rows):
        out[unsigned(index)] = has_bit(bits, signed(rows[unsigned(index)]))
        index += cuda.gridsize(1)


@gpu_kernel
def combine(first: UInt32s, more: UInt32s, second: UInt32s, operation: int, out: UInt32s, count: UInt32s) -> None:
    """The first operand is ``first`` with all the sets that lie end to end in ``more``. ``out`` may be ``first``."""
    index, found = signed(cuda.grid(1)), 0
    while index < len(out):
        one, other, at = signed(first[unsigned(index)]), signed(second[unsigned(index)]), index
        while at < len(more):
            one |= signed(more[unsigned(at)])
            at += len(out)
        if operation == EITHER:
            one |= other
        else:
            one = (~one if operation == SECOND_ONLY else one) & (~other if operation == FIRST_ONLY else other)
        out[unsigned(index)] = one
        index, found = index + cuda.gridsize(1), found + ones(one)
    reserved(count, 0, found)


@gpu_kernel
def list_rows(bits: UInt32s, share: int, out: UInt32s) -> None:
    """Those whose 32-bit hash is below ``share``, in no order. ``out[0]`` counts them, even if they do not fit."""
    index = signed(cuda.grid(1))
    while index - lane() < len(bits):
        chosen = left = signed(bits[unsigned(index)]) if index < len(bits) else 0
        while left:
            mixed = (32 * index + lowest(left)) * 0x9E3779B1 & 0xFFFFFFFF
            chosen ^= left & -left if (mixed ^ mixed >> 15) * 0x2C1B3C6D & 0xFFFFFFFF >= share else 0
            left &= left - 1
        place = reserved(out, 0, ones(chosen))[0] + 1 if votes(chosen != 0) else 0
        while chosen and place < len(out):
            out[unsigned(place)] = 32 * index + lowest(chosen)
            chosen, place = chosen & chosen - 1, place + 1
        index += cuda.gridsize(1)
