"""The CUDA count of a bucket's values: a thread for each, and an open hash table that they fill together.

A slot is two numbers: the first index of a value plus one, and its count. ``out[0]`` counts the distinct values of
all buckets, and each follows as its bucket's number, its index and its count.
"""

from ..jit import Bytes, UInt32s, signed
from .runtime import cuda, device_function, gpu_kernel


@device_function
def _same(data: Bytes, offsets: UInt32s, index: int, start: int, length: int) -> bool:
    other = signed(offsets[index])
    differing = signed(offsets[index + 1]) - other - length
    for at in range(0 if differing else length):  # With no early exit, the loads overlap.
        differing |= signed(data[start + at] ^ data[other + at])
    return differing == 0


@gpu_kernel
def count_values(data: Bytes, offsets: UInt32s, rows: UInt32s, members: Bytes, slots: UInt32s) -> None:
    """``members`` has a bit for each row. ``slots`` is empty, and has more of them than there are values."""
    size = len(slots) // 2
    for index in range(cuda.grid(1), len(rows), cuda.gridsize(1)):
        row = signed(rows[index])
        if not signed(members[row >> 3]) >> (row & 7) & 1:
            continue
        start, digest = signed(offsets[index]), 0
        length = signed(offsets[index + 1]) - start
        for at in range(start, start + length):
            digest = (digest ^ signed(data[at])) * 0x01000193 & 0x7FFFFFFF
        slot = digest % size
        while True:
            holder = signed(slots[2 * slot]) or signed(cuda.atomic.cas(slots, 2 * slot, 0, index + 1))
            if holder == 0 or _same(data, offsets, holder - 1, start, length):
                break
            slot = slot + 1 if slot + 1 < size else 0
        if index + 1 < holder:
            cuda.atomic.min(slots, 2 * slot, index + 1)
        cuda.atomic.add(slots, 2 * slot + 1, 1)


@gpu_kernel
def collect_counts(slots: UInt32s, bucket: int, out: UInt32s) -> None:
    """It leaves the slots empty for the next bucket."""
    for slot in range(cuda.grid(1), len(slots) // 2, cuda.gridsize(1)):
        if slots[2 * slot]:
            at = 1 + 3 * signed(cuda.atomic.add(out, 0, 1))
            if at < len(out):
                out[at], out[at + 1], out[at + 2] = bucket, signed(slots[2 * slot]) - 1, slots[2 * slot + 1]
            slots[2 * slot] = slots[2 * slot + 1] = 0
