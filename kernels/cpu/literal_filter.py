"""The SIMD literal filter: find the values that hold a required window, and run the DFA on those alone.

Four positions of a window, the rarest in this bucket, are tested 64 bytes at a time. Each test is a range
with an optional case bit, so ``abc``, ``[aA][bB][cC]`` and ``[a-c]{3}`` cost the same.

Three or more windows share one pass instead. They are dealt into eight groups, and table look-ups by each half
of a byte tell which groups could start at each position. The idea is from Hyperscan's Teddy.
"""

import numpy as np

from ..buckets import SEPARATOR, Values, value_at
from ..jit import Bytes, Flags, Floats, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ..regex.literals import MAX_WINDOW
from ..regex.program import Windows
from ..signatures import CASE_BIT
from .dfa import walk
from .simd import PLACES, WIDTH, Probe, can_shuffle, equalling, in_groups, lowest_bit, passing, prefetch

PROBES = 4
GAVE_UP = -1

# Costs, in the time that one pass of the filter spends on one byte.
INTERLEAVED_STEP_COST = 7
SINGLE_STEP_COST = 25
_HIT_COST = 150
_SHARED_PASS_COST = 2.2
_GROUPS = 8
_BYTES_AHEAD, _VALUES_AHEAD = 1024, 12


@kernel
def choose(windows: Windows, histogram: Int64s) -> tuple[float, Int64s, bool]:
    """The cheapest requirement for bytes with this histogram, its cost for each byte, and whether to share a pass.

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
    best_cost, best_first, best_end, best_shared, end = np.inf, 0, 0, False, 0
    for group in range(len(windows.groups) - 1):
        cost, shared_cost, first = 0.0, _SHARED_PASS_COST if can_shuffle() else np.inf, end
        for window in range(windows.groups[group], windows.groups[group + 1]):
            length, chance, start_chance = windows.lengths[window], 1.0, 1.0
            for position in range(length):
                _, bit, low, span = _probe(windows.probes[window], position)
                shares[position] = below[min(bit, 1), low + span + 1] - below[min(bit, 1), low]
                chance *= shares[position]
                start_chance *= shares[position] if position < PLACES else 1.0
            if chance > 0:
                picks[end, 0] = window
                cost += 1 + _HIT_COST * _pick_rarest(shares, length, picks[end, 1:]) + walk_cost * chance
                shared_cost += 2 * _HIT_COST * start_chance + walk_cost * chance
                end += 1
        if min(cost, shared_cost) < best_cost:
            best_cost, best_first, best_end, best_shared = min(cost, shared_cost), first, end, shared_cost < cost
    return best_cost, picks[best_first:best_end], best_shared


@kernel
def group_tables(windows: Windows, picks: Int64s) -> Bytes:
    """The tables of ``in_groups``. Pick ``p`` is in group ``p % 8``."""
    tables = np.zeros((PLACES, 2, 32), np.uint8)
    for pick in range(len(picks)):
        window, group = picks[pick, 0], 1 << pick % _GROUPS
        for byte in range(256):
            for place in range(PLACES):
                if place >= windows.lengths[window] or windows.allowed[window, byte] >> place & 1:
                    for copy in (0, 16):
                        tables[place, 0, copy + (byte & 15)] |= group
                        tables[place, 1, copy + (byte >> 4)] |= group
    return tables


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
def _probes(windows: Windows, pick: Int64s) -> tuple[Probe, ...]:
    tests = windows.probes[pick[0]]
    return _probe(tests, pick[1]), _probe(tests, pick[2]), _probe(tests, pick[3]), _probe(tests, pick[4])


@leaf
def _next_hits(data: Bytes, position: int, end: int, probes: tuple[Probe, ...]) -> tuple[int, int]:
    """The hot loop, on its own so that the probes stay in registers. There are enough for three."""
    rarest, last = probes[:3], probes[3:]
    if probes[0][3] | probes[1][3] | probes[2][3] | probes[3][3] == 0:
        ignored = probes[0][1] | probes[1][1] | probes[2][1] | probes[3][1]
        while position < end:
            prefetch(data, position + _BYTES_AHEAD)
            hits = equalling(data, position, rarest, ignored)
            if hits and (hits := hits & equalling(data, position, last, ignored)):
                return position, hits
            position += WIDTH
    while position < end:
        prefetch(data, position + _BYTES_AHEAD)
        hits = passing(data, position, rarest)
        if hits and (hits := hits & passing(data, position, last)):
            return position, hits
        position += WIDTH
    return position, 0


@leaf
def _next_shared_hits(data: Bytes, position: int, end: int, tables: Bytes) -> tuple[int, int]:
    while position < end:
        prefetch(data, position + _BYTES_AHEAD)
        hits = in_groups(data, position, tables)
        if hits:
            return position, hits
        position += WIDTH
    return position, 0


@leaf
def _occurs(data: Bytes, at: int, windows: Windows, window: int) -> bool:
    matched = 0
    while matched < windows.lengths[window] and windows.allowed[window, data[unsigned(at + matched)]] >> matched & 1:
        matched += 1
    return bool(matched == windows.lengths[window])


@leaf
def _one_occurs(data: Bytes, at: int, windows: Windows, picks: Int64s, tables: Bytes) -> bool:
    if len(picks) == 1:
        return _occurs(data, at, windows, picks[0, 0])
    groups = 0xFF
    for place in range(PLACES):
        byte = data[unsigned(at + place)]
        groups &= signed(tables[place, 0, byte & 15] & tables[place, 1, byte >> 4])
    while groups:
        for pick in range(lowest_bit(groups), len(picks), _GROUPS):
            if _occurs(data, at, windows, picks[pick, 0]):
                return True
        groups &= groups - 1
    return False


@leaf
def scan_windows(
    values: Values,
    first: int,
    last: int,
    table: UInt32s,
    windows: Windows,
    picks: Int64s,
    tables: Bytes,
    out: UInt32s,
    found: int,
) -> int:
    """In one pass, append the rows of the matching values that hold a picked window. Returns ``out``'s new length.

    Returns GAVE_UP when hits are so dense that the interleaved DFA would be faster.
    """
    data, offsets = values.data, values.offsets
    probes = _probes(windows, picks[0])
    position, end = signed(offsets[first]), signed(offsets[last])
    budget = INTERLEAVED_STEP_COST * max(end - position, 4096)
    while budget > 0:
        # Both read into the bucket's padding. What they find there is past ``end``, or fails the DFA.
        if len(picks) == 1:
            position, hits = _next_hits(data, position, end, probes)
        else:
            position, hits = _next_shared_hits(data, position, end, tables)
        if not hits:
            return found
        following = position + WIDTH
        while hits:
            at = position + lowest_bit(hits)
            hits &= hits - 1
            budget -= _HIT_COST
            if at < end and _one_occurs(data, at, windows, picks, tables):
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


@leaf
def flag_hits(values: Values, chosen: UInt32s, windows: Windows, picks: Int64s, tables: Bytes, flags: Flags) -> None:
    """In one pass, set the flags of those ``chosen`` values that may hold a picked window. They lie far apart."""
    data, offsets, probes = values.data, values.offsets, _probes(windows, picks[0])
    for place in range(-_VALUES_AHEAD, len(chosen)):
        if place + _VALUES_AHEAD < len(chosen):
            ahead = signed(chosen[unsigned(place + _VALUES_AHEAD)])
            first, last = signed(offsets[unsigned(ahead)]), signed(offsets[unsigned(ahead + 1)])
            for position in range(first, min(last, first + 2 * WIDTH) + WIDTH, WIDTH):
                prefetch(data, position)
        if place >= 0:
            index = signed(chosen[unsigned(place)])
            position, end, hits = signed(offsets[unsigned(index)]), signed(offsets[unsigned(index + 1)]), 0
            while position < end and not hits:
                hits = passing(data, position, probes) if len(picks) == 1 else in_groups(data, position, tables)
                hits = hits if end - position >= WIDTH else hits & (1 << end - position) - 1
                position += WIDTH
            flags[unsigned(place)] |= hits != 0
