"""One iteration of PageRank over a tile, in its CPU form.

The only vector is each row's *share*: its score divided by its outgoing edges. No edge reads a sink's, so that is
its whole score.
"""

from typing import Any, NamedTuple

from ..cpu.simd import prefetch
from ..devices.workspace import Task
from ..jit import Bytes, Floats, UInt32s, inlined, signed, unsigned
from .matrix import FAR_AHEAD, Rows

MOVED, SUNK, TOTALS = range(3)
_CACHED_ROWS = 1 << 19  # The shares of so many stay in the processor's cache, and prefetching them only costs.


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
def _sum(shares: Floats, base: int, places: Any, offsets: UInt32s, index: int, looks_ahead: bool) -> float:
    """In four parts, so that no addition waits for the one before."""
    slot, end = signed(offsets[unsigned(index)]), signed(offsets[unsigned(index + 1)])
    first = second = third = fourth = 0.0
    while slot + 3 < end:
        for ahead in range(FAR_AHEAD - 4, FAR_AHEAD if looks_ahead else 0):
            prefetch(shares, signed(places[unsigned(slot + ahead)]))
        first += shares[unsigned(base + places[unsigned(slot)])]
        second += shares[unsigned(base + places[unsigned(slot + 1)])]
        third += shares[unsigned(base + places[unsigned(slot + 2)])]
        fourth += shares[unsigned(base + places[unsigned(slot + 3)])]
        slot += 4
    while slot < end:
        if looks_ahead:
            prefetch(shares, signed(places[unsigned(slot + FAR_AHEAD - 4)]))
        first += shares[unsigned(base + places[unsigned(slot)])]
        slot += 1
    return first + second + (third + fourth)


@inlined
def _rank_tile(step: Step, tile: int) -> None:
    (tiles, near_offsets, near, far_offsets, far), shares = step.rows, step.shares
    moved, sunk, is_large = 0.0, 0.0, len(shares) > _CACHED_ROWS
    for index in range(signed(tiles[tile]), signed(tiles[tile + 1])):
        row = step.first + index
        total = _sum(shares, row, near, near_offsets, index, False)
        if is_large:
            total += _sum(shares, 0, far, far_offsets, index, True)
        else:
            total += _sum(shares, 0, far, far_offsets, index, False)
        score, degree = (
            step.damping * total + step.teleported * step.is_source[unsigned(row)],
            step.degrees[unsigned(row)],
        )
        step.following[unsigned(row)] = share = score / max(signed(degree), 1)
        moved += abs(share - shares[unsigned(row)]) * max(signed(degree), 1)
        sunk += score * (degree == 0)
    step.totals[TOTALS * (step.first_tile + tile) + MOVED] = moved
    step.totals[TOTALS * (step.first_tile + tile) + SUNK] = sunk


RANK = Task(_rank_tile, grain=1)
