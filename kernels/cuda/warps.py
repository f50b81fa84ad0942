"""What the kernels share. All the lanes of a warp must call ``votes``, ``from_lane`` and their users together.

Loops are written with ``while``, since a ``range`` with a variable step starts with a 64-bit division.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ..jit import UInt32s, signed, unsigned
from .runtime import cuda, device_function

LANES = 32
BLOCK_THREADS = 256
ALL_LANES = 0xFFFFFFFF

small = cast(Callable[[Any], int], np.int32)


@device_function
def lane() -> int:
    return signed(cuda.threadIdx.x) & LANES - 1


@device_function
def warp() -> int:
    """Its number in the grid."""
    return signed(cuda.grid(1)) >> 5


@device_function
def warps() -> int:
    return signed(cuda.gridsize(1)) >> 5


@device_function
def votes(is_for: bool) -> int:
    """A bit for each lane."""
    return signed(cuda.ballot_sync(ALL_LANES, is_for)) & ALL_LANES


@device_function
def from_lane(value: int, source: int) -> int:
    """It takes one shuffle if the value is ``small``, and otherwise two."""
    return signed(cuda.shfl_sync(ALL_LANES, value, source))


@device_function
def from_lane_before(value: int, distance: int) -> int:
    """The first lanes get their own."""
    return signed(cuda.shfl_up_sync(ALL_LANES, value, distance))


@device_function
def running_sum(value: int) -> int:
    """Of this lane and those before it."""
    distance = 1
    while distance < LANES:
        earlier = from_lane_before(value, distance)
        value += earlier if lane() >= distance else 0
        distance *= 2
    return value


@device_function
def running_count(count: int) -> int:
    """The same for a number below 128, by a vote on each of its bits."""
    total, lanes = 0, (2 << lane()) - 1
    for bit in range(7):
        total += ones(votes(count >> bit & 1 == 1) & lanes) << bit
    return total


@device_function
def reserved(counters: Any, counter: int, amount: int) -> tuple[int, int]:
    """Add every lane's amount with one atomic operation. Where this lane's share starts, and where the warp's ends."""
    through, before = running_sum(amount), 0
    if lane() == LANES - 1:
        before = signed(cuda.atomic.add(counters, counter, through))
    before = from_lane(before, LANES - 1)
    return before + through - amount, before + from_lane(through, LANES - 1)


@device_function
def ones(bits: int) -> int:
    return signed(cuda.popc(signed(bits)))


@device_function
def lowest(bits: int) -> int:
    return signed(cuda.ffs(signed(bits))) - 1


@device_function
def has_bit(bits: UInt32s, index: int) -> bool:
    """False past the end."""
    return index >> 5 < len(bits) and signed(bits[unsigned(index >> 5)]) >> (index & 31) & 1 == 1


@device_function
def set_bit(bits: UInt32s, index: int) -> bool:
    """Whether it was clear."""
    return signed(cuda.atomic.or_(bits, unsigned(index >> 5), 1 << (index & 31))) >> (index & 31) & 1 == 0


@device_function
def last_at_most(ascending: Any, low: int, high: int, value: int) -> int:
    """Its index in ``[low, high)``, or ``low`` if there is none."""
    while high - low > 1:
        middle = (low + high) >> 1
        if signed(ascending[unsigned(middle)]) <= value:
            low = middle
        else:
            high = middle
    return low
