"""One iteration of PageRank in its CUDA form. A block of threads takes a tile, and a few lanes share each row."""

from numba import float64

from ..jit import signed
from ..ranks.step import MOVED, TOTALS, Step
from .runtime import cuda, gpu_kernel

_MOST_THREADS = 256


@gpu_kernel
def rank_tiles(step: Step, count: int) -> None:
    """A block's threads must be a power of two. Lanes read neighbouring edges, so their reads coalesce."""
    (tiles, near_offsets, near, far_offsets, far), shares = step.rows, step.shares
    sums = cuda.shared.array(_MOST_THREADS, float64)
    thread, threads = signed(cuda.threadIdx.x), signed(cuda.blockDim.x)
    for tile in range(cuda.blockIdx.x, count, cuda.gridDim.x):
        first, last = signed(tiles[tile]), signed(tiles[tile + 1])
        edges = signed(near_offsets[last]) - signed(near_offsets[first])
        edges += signed(far_offsets[last]) - signed(far_offsets[first])
        shift = 0  # Two to this power is the lanes for a row. A hub has a tile to itself, and gets them all.
        while 1 << shift < threads and (last - first) << shift + 2 <= edges:
            shift += 1
        lane, moved, sunk = thread & (1 << shift) - 1, 0.0, 0.0
        for start in range(first, last, threads >> shift):
            index, total = start + (thread >> shift), 0.0
            row = step.first + index
            if index < last:
                for slot in range(signed(near_offsets[index]) + lane, signed(near_offsets[index + 1]), 1 << shift):
                    total += shares[row + signed(near[slot])]
                for slot in range(signed(far_offsets[index]) + lane, signed(far_offsets[index + 1]), 1 << shift):
                    total += shares[far[slot]]
            sums[thread] = total
            cuda.syncthreads()
            if index < last and lane == 0:
                for other in range(1, 1 << shift):
                    total += sums[thread + other]
                score, degree = step.damping * total + step.teleported * step.is_source[row], signed(step.degrees[row])
                step.following[row] = score / max(degree, 1)
                moved += abs(score - shares[row] * max(degree, 1))
                sunk += score if degree == 0 else 0.0
            cuda.syncthreads()
        for which in range(TOTALS):
            sums[thread] = moved if which == MOVED else sunk
            half = threads >> 1
            while half:
                cuda.syncthreads()
                if thread < half:
                    sums[thread] += sums[thread + half]
                half >>= 1
            if thread == 0:
                step.totals[TOTALS * (step.first_tile + tile) + which] = sums[0]
            cuda.syncthreads()
