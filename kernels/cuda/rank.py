"""One iteration of PageRank in its CUDA form. A block of threads takes a tile, and a few lanes share each row.

Sums are taken in a fixed order, so a ranking comes out the same every time.
"""

from typing import Any

from numba import float64

from ..jit import Floats, UInt32s, signed, unsigned
from ..ranks.step import MOVED, SUNK, TOTALS, Step
from .runtime import cuda, device_function, gpu_kernel
from .warps import BLOCK_THREADS


@device_function
def _summed(sums: Floats, value: float, lanes: int) -> float:
    """For a whole block. The first of each run of so many threads, a power of two, gets the run's total."""
    thread, half = signed(cuda.threadIdx.x), lanes >> 1
    while half:
        sums[thread] = value
        cuda.syncthreads()
        value += sums[thread + half] if thread & lanes - 1 < half else 0.0
        cuda.syncthreads()
        half >>= 1
    return value


@device_function
def _gathered(shares: Floats, base: int, places: Any, offsets: UInt32s, index: int, lanes: int) -> float:
    """One lane's part of a row. Lanes read neighbouring edges, so their reads coalesce."""
    slot, total = signed(offsets[unsigned(index)]) + (signed(cuda.threadIdx.x) & lanes - 1), 0.0
    end = signed(offsets[unsigned(index + 1)])
    while slot < end:
        total += shares[unsigned(base + signed(places[unsigned(slot)]))]
        slot += lanes
    return total


@gpu_kernel
def rank_tiles(step: Step, count: int) -> None:
    (tiles, near_offsets, near, far_offsets, far), shares = step.rows, step.shares
    sums, thread, tile = cuda.shared.array(BLOCK_THREADS, float64), signed(cuda.threadIdx.x), signed(cuda.blockIdx.x)
    while tile < count:
        start, last = signed(tiles[tile]), signed(tiles[tile + 1])
        edges = signed(near_offsets[last]) - signed(near_offsets[start])
        edges += signed(far_offsets[last]) - signed(far_offsets[start])
        shift = 0  # Two to this power is the lanes for a row. A hub has a tile to itself, and gets them all.
        while 1 << shift < BLOCK_THREADS and (last - start) << shift + 2 <= edges:
            shift += 1
        lanes, moved, sunk = 1 << shift, 0.0, 0.0
        while start < last:
            index, total = start + (thread >> shift), 0.0
            row = step.first + index
            if index < last:
                total = _gathered(shares, row, near, near_offsets, index, lanes)
                total += _gathered(shares, 0, far, far_offsets, index, lanes)
            total = _summed(sums, total, lanes)
            if index < last and thread & lanes - 1 == 0:
                score, degree = step.damping * total + step.teleported * step.is_source[row], signed(step.degrees[row])
                step.following[row] = score / max(degree, 1)
                moved += abs(score - shares[row] * max(degree, 1))
                sunk += score if degree == 0 else 0.0
            start += BLOCK_THREADS >> shift
        moved, sunk = _summed(sums, moved, BLOCK_THREADS), _summed(sums, sunk, BLOCK_THREADS)
        if thread == 0:
            at = TOTALS * (step.first_tile + tile)
            step.totals[at + MOVED], step.totals[at + SUNK] = moved, sunk
        tile += cuda.gridDim.x


@gpu_kernel
def sum_columns(table: Floats, rows: int, out: Floats) -> None:
    """For one block."""
    sums = cuda.shared.array(BLOCK_THREADS, float64)
    for column in range(len(out)):
        total = 0.0
        for row in range(cuda.threadIdx.x, rows, BLOCK_THREADS):
            total += table[row * len(out) + column]
        total = _summed(sums, total, BLOCK_THREADS)
        if cuda.threadIdx.x == 0:
            out[column] = total
