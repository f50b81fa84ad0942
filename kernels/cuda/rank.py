"""One iteration of PageRank in its CUDA form. A block of threads takes a tile, and a few lanes share each list.

Sums are taken in a fixed order, so a ranking comes out the same every time.
"""

from numba import float64

from ..jit import Floats, signed, unsigned
from ..ranks.matrix import Lists
from ..ranks.step import MOVED, SUNK, TOTALS, Step
from .runtime import cuda, device_function, gpu_kernel
from .warps import BLOCK_THREADS

_EDGES_PER_LANE = 4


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
def _add_lists(sums: Floats, lists: Lists, tile: int, shares: Floats, base: int, totals: Floats, first: int) -> None:
    """For a whole block. The lanes of a list read neighbouring edges, so their reads coalesce."""
    (tiles, rows, offsets, sources), thread = lists, signed(cuda.threadIdx.x)
    start, last = signed(tiles[tile]), signed(tiles[tile + 1])
    while start < last:
        # Two to this power is the lanes for a list. It grows until the last list of the turn is short enough.
        shift = 0
        while 1 << shift < BLOCK_THREADS:
            end = min(start + (BLOCK_THREADS >> shift), last)
            if signed(offsets[end]) - signed(offsets[end - 1]) <= _EDGES_PER_LANE << shift:
                break
            shift += 1
        index, lanes, total = start + (thread >> shift), 1 << shift, 0.0
        if index < last:
            slot, end = signed(offsets[index]) + (thread & lanes - 1), signed(offsets[index + 1])
            while slot < end:
                total += shares[unsigned(base + signed(sources[unsigned(slot)]))]
                slot += lanes
        total = _summed(sums, total, lanes)
        if index < last and thread & lanes - 1 == 0:
            totals[first + signed(rows[index])] += total
        start += BLOCK_THREADS >> shift
    cuda.syncthreads()


@gpu_kernel
def rank_tiles(step: Step, count: int) -> None:
    (tiles, near, far), shares, following = step.rows, step.shares, step.following
    sums, thread, tile = cuda.shared.array(BLOCK_THREADS, float64), signed(cuda.threadIdx.x), signed(cuda.blockIdx.x)
    while tile < count:
        first, last = step.first + signed(tiles[tile]), step.first + signed(tiles[tile + 1])
        for row in range(first + thread, last, BLOCK_THREADS):
            following[row] = 0.0
        cuda.syncthreads()
        _add_lists(sums, near, tile, shares, first, following, first)
        _add_lists(sums, far, tile, shares, 0, following, first)
        moved = sunk = 0.0
        for row in range(first + thread, last, BLOCK_THREADS):
            score = step.damping * following[row] + step.teleported * step.is_source[row]
            degree = signed(step.degrees[row])
            following[row] = score / max(degree, 1)
            moved += abs(score - shares[row] * max(degree, 1))
            sunk += score if degree == 0 else 0.0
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
