"""The SIMD literal filter: find the values that hold a required window, and run the DFA on those alone.

Four positions of a window, the rarest in this bucket, are tested 64 bytes at a time. Each test is a range
with an optional case bit, so ``abc``, ``[aA][bB][cC]`` and ``[a-c]{3}`` cost the same.
"""

import numpy as np

from ..buckets import SEPARATOR, Values, value_at
from ..jit import Bytes, Floats, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ..regex.literals import MAX_WINDOW
from ..regex.program import CASE_BIT, Windows
from .dfa import walk
from .simd import WIDTH, Probe, lowest_bit, passing

PROBES = 4
GAVE_UP = -1

# Costs, in the time that one pass of the filter spends on one byte.
INTERLEAVED_STEP_COST = 7
SINGLE_STEP_COST = 25
_HIT_COST = 150


@kernel
def choose(windows: Windows, histogram: Int64s) -> tuple[float, Int64s]:
    """The cheapest requirement for bytes with this histogram, and its cost for each byte.

    A row of the result is a window and the positions to probe. Windows that cannot occur are left out.
    """
    below = np.zeros((2, 257))  # The share of bytes under each value, as they are and with the case bit.
    total = 0
    for byte in range(256):
        below[0, byte + 1] += histogram[byte]
        below[1, (byte | CASE_BIT) + 1] += histogram[byte]
        total += histogram[byte]
    for byte in range(256):
        for folded in range(2):
            below[folded, byte + 1] = below[folded, byte] + below[folded, byte + 1] / max(total, 1)

    walk_cost = SINGLE_STEP_COST * total / max(histogram[SEPARATOR], 1)
    picks = np.zeros((len(windows.lengths), 1 + PROBES), np.int64)
    shares = np.zeros(MAX_WINDOW)
    best_cost, best_first, best_end, end = np.inf, 0, 0, 0
    for group in range(len(windows.groups) - 1):
        cost, first = 0.0, end
        for window in range(windows.groups[group], windows.groups[group + 1]):
            length, chance = windows.lengths[window], 1.0
            for position in range(length):
                _, bit, low, span = _probe(windows.probes[window], position)
                shares[position] = below[min(bit, 1), low + span + 1] - below[min(bit, 1), low]
                chance *= shares[position]
            if chance > 0:
                picks[end, 0] = window
                cost += 1 + _HIT_COST * _pick_rarest(shares, length, picks[end, 1:]) + walk_cost * chance
                end += 1
        if cost < best_cost:
            best_cost, best_first, best_end = cost, first, end
    return best_cost, picks[best_first:best_end]


@leaf
def _pick_rarest(shares: Floats, length: int, positions: Int64s) -> float:
    """Fill ``positions``, and return how often all of them would pass by chance."""
    chance = 1.0
    for pick in range(PROBES):
        rarest = 0
        for position in range(length):
            if shares[position] < shares[rarest]:
                rarest = position
        positions[pick] = rarest
        chance *= min(shares[rarest], 1.0)
        shares[rarest] = 2.0
    return chance


@leaf
def _probe(probes: Bytes, position: int) -> Probe:
    return position, signed(probes[position, 0]), signed(probes[position, 1]), signed(probes[position, 2])


@leaf
def _next_hits(data: Bytes, position: int, end: int, probes: tuple[Probe, ...]) -> tuple[int, int]:
    """The hot loop, on its own so that the probes stay in registers."""
    while position < end:
        hits = passing(data, position, probes)
        if hits:
            return position, hits
        position += WIDTH
    return position, 0


@leaf
def scan_window(
    values: Values,
    first: int,
    last: int,
    table: UInt32s,
    windows: Windows,
    pick: Int64s,
    out: UInt32s,
    found: int,
) -> int:
    """Append the rows of the matching values that hold one window. Returns the new length of ``out``.

    Returns GAVE_UP when hits are so dense that the interleaved DFA would be faster.
    """
    data, offsets = values.data, values.offsets
    length, allowed, tests = windows.lengths[pick[0]], windows.allowed[pick[0]], windows.probes[pick[0]]
    probes = (_probe(tests, pick[1]), _probe(tests, pick[2]), _probe(tests, pick[3]), _probe(tests, pick[4]))
    start, end = signed(offsets[first]), signed(offsets[last]) - length
    budget = INTERLEAVED_STEP_COST * max(end - start, 4096)
    position = start
    while budget > 0:
        position, hits = _next_hits(data, position, end, probes)  # Reads into the bucket's padding.
        if not hits:
            return found
        following = position + WIDTH
        while hits:
            at = position + lowest_bit(hits)
            hits &= hits - 1
            budget -= _HIT_COST
            matched = 0
            while matched < length and allowed[data[unsigned(at + matched)]] >> matched & 1:
                matched += 1
            if matched == length and at < end:
                first = value_at(offsets, first, last, at)
                matches, steps = walk(values, first, table)
                if matches:
                    out[found] = values.rows[first]
                    found += 1
                budget -= SINGLE_STEP_COST * steps
                following = signed(offsets[first + 1])
                break
        position = following
    return GAVE_UP
