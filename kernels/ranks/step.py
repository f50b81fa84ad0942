"""One iteration of PageRank over a tile, in its CPU form.

The only vector is each row's *share*: its score divided by its outgoing edges. No edge reads a sink's, so that is
its whole score.
"""

from typing import Any, NamedTuple

from ..cpu.simd import prefetch
from ..devices.workspace import Task
from ..jit import Bytes, Floats, UInt32s, inlined, signed, summing, unsigned
from .matrix import AHEAD, LONG, Lists, Rows, length_of

MOVED, SUNK, TOTALS = range(3)
_CACHED_ROWS = 1 << 19  # The shares of so many stay in the processor's cache, and prefetching them only costs.
_STREAM_AHEAD = 512  # Edges. The processor does not see one stream in four short ones.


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
def _four_sums(
    shares: Floats, base: int, sources: Any, start: int, length: int, looks_ahead: bool
) -> tuple[float, float, float, float]:
    """Of four stretches in a row. No addition waits for the one before."""
    first = second = third = fourth = 0.0
    for slot in range(start, start + length):
        prefetch(sources, start + 4 * (slot - start) + _STREAM_AHEAD)
        for part in range(4 if looks_ahead else 0):
            prefetch(shares, signed(sources[unsigned(start + 4 * (slot - start) + part + AHEAD)]))
        first += shares[unsigned(base + sources[unsigned(slot)])]
        second += shares[unsigned(base + sources[unsigned(slot + length)])]
        third += shares[unsigned(base + sources[unsigned(slot + 2 * length)])]
        fourth += shares[unsigned(base + sources[unsigned(slot + 3 * length)])]
    return first, second, third, fourth


@inlined
def _add_lists(lists: Lists, tile: int, shares: Floats, base: int, totals: Floats, looks_ahead: bool) -> None:
    """Four at a time where they are equally long, and otherwise each in quarters."""
    (tiles, rows, offsets, sources), index = lists, signed(lists.tiles[tile])
    last = signed(tiles[tile + 1])
    while index < last:
        start, length = signed(offsets[unsigned(index)]), length_of(offsets, index)
        if length < LONG and index + 4 <= last and offsets[unsigned(index + 4)] == start + 4 * length:
            first, second, third, fourth = _four_sums(shares, base, sources, start, length, looks_ahead)
            totals[rows[unsigned(index)]] += first
            totals[rows[unsigned(index + 1)]] += second
            totals[rows[unsigned(index + 2)]] += third
            totals[rows[unsigned(index + 3)]] += fourth
            index += 4
        else:
            first, second, third, fourth = _four_sums(shares, base, sources, start, length >> 2, looks_ahead)
            for slot in range(start + (length & ~3), start + length):
                first += shares[unsigned(base + sources[unsigned(slot)])]
            totals[rows[unsigned(index)]] += first + second + (third + fourth)
            index += 1


@summing
def _to_shares(
    totals: Floats, before: Floats, degrees: UInt32s, is_source: Bytes, damping: float, teleported: float
) -> tuple[float, float]:
    """In place. Returns how far the scores moved, and the sum of the sinks'."""
    moved = sunk = 0.0
    for row in range(len(totals)):
        score = damping * totals[row] + (teleported if is_source[row] else 0.0)
        divisor = max(float(degrees[row]), 1.0)
        totals[row] = share = score / divisor
        moved += abs(share - before[row]) * divisor
        sunk += 0.0 if degrees[row] else score
    return moved, sunk


@inlined
def _rank_tile(step: Step, tile: int) -> None:
    (tiles, near, far), shares = step.rows, step.shares
    first, last = step.first + signed(tiles[tile]), step.first + signed(tiles[tile + 1])
    totals = step.following[first:last]
    for row in range(len(totals)):
        totals[row] = 0.0
    _add_lists(near, tile, shares, first, totals, False)
    if len(shares) > _CACHED_ROWS:
        _add_lists(far, tile, shares, 0, totals, True)
    else:
        _add_lists(far, tile, shares, 0, totals, False)
    given = step.degrees[first:last], step.is_source[first:last], step.damping, step.teleported
    at = TOTALS * (step.first_tile + tile)
    step.totals[at + MOVED], step.totals[at + SUNK] = _to_shares(totals, shares[first:last], *given)


RANK = Task(_rank_tile, grain=1)
