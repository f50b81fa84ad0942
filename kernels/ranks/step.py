"""One iteration of PageRank over a tile, in its CPU form.

The only vector is each row's *share*: its score divided by its outgoing edges. No edge reads a sink's, so that is
its whole score.
"""

from typing import NamedTuple

from ..cpu.simd import prefetch
from ..devices.workspace import Task
from ..jit import Bytes, Floats, UInt32s, inlined, signed, unsigned
from .matrix import FAR_AHEAD, Rows

MOVED, SUNK, TOTALS = range(3)


class Step(NamedTuple):
    rows: Rows
    first: int
    degrees: UInt32s
    is_source: Bytes
    shares: Floats
    following: Floats
    damping: float
    teleported: float  # To each source.
    totals: Floats  # For each tile: how far its scores moved, and the sum of its sinks'.
    first_tile: int


@inlined
def _rank_tile(step: Step, tile: int) -> None:
    (tiles, near_offsets, near, far_offsets, far), shares = step.rows, step.shares
    moved = sunk = 0.0
    for index in range(signed(tiles[tile]), signed(tiles[tile + 1])):
        row, even, odd = step.first + index, 0.0, 0.0
        slot, end = signed(near_offsets[unsigned(index)]), signed(near_offsets[unsigned(index + 1)])
        while slot + 1 < end:
            even += shares[unsigned(row + near[unsigned(slot)])]
            odd += shares[unsigned(row + near[unsigned(slot + 1)])]
            slot += 2
        if slot < end:
            even += shares[unsigned(row + near[unsigned(slot)])]
        for slot in range(signed(far_offsets[unsigned(index)]), signed(far_offsets[unsigned(index + 1)])):
            prefetch(shares, signed(far[unsigned(slot + FAR_AHEAD)]))
            odd += shares[far[unsigned(slot)]]
        score, degree = (
            step.damping * (even + odd) + step.teleported * step.is_source[unsigned(row)],
            step.degrees[unsigned(row)],
        )
        step.following[unsigned(row)] = share = score / max(signed(degree), 1)
        moved += abs(share - shares[unsigned(row)]) * max(signed(degree), 1)
        sunk += score * (degree == 0)
    step.totals[TOTALS * (step.first_tile + tile) + MOVED] = moved
    step.totals[TOTALS * (step.first_tile + tile) + SUNK] = sunk


RANK = Task(_rank_tile, grain=1)
