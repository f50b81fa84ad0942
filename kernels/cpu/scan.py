"""The CPU's scan of part of a bucket for a pattern. It returns rows, in any order and perhaps more than once.

Once it has more than ``limit`` rows it may stop, since the caller will not use them.
"""

import numpy as np

from ..buckets import Values, value_at
from ..jit import Int64s, UInt32s, kernel, leaf, signed
from ..regex.program import Windows
from .dfa import LANES, scan_interleaved, scan_singly, walk
from .literal_filter import GAVE_UP, INTERLEAVED_STEP_COST, SINGLE_STEP_COST, choose, group_tables, scan_windows

_TILE_BYTES = 256 * 1024  # Stays in the core's cache while several windows pass over it.
_SAMPLE_VALUES = 16
_VALUE_COST = 100  # Of starting on a value, in the units of the literal filter's costs.


@kernel
def scan_regex(
    values: Values, first: int, last: int, histogram: Int64s, table: UInt32s, windows: Windows, limit: int
) -> UInt32s:
    """Use the cheapest of the literal filter, the interleaved DFA and the DFA on one value at a time."""
    offsets = values.offsets
    filter_cost, picks, shared = choose(windows, histogram)
    tables = group_tables(windows, picks if shared else picks[:0])
    step = max(len(picks), 1) if shared else 1
    single_cost = _single_cost(values, first, min(last, first + _SAMPLE_VALUES), table)
    filtering = filter_cost < min(single_cost, INTERLEAVED_STEP_COST)
    lanes = np.empty((3, LANES), np.int64)
    out = np.empty((last - first) * max(len(picks), 1), np.uint32)
    found = 0
    while first < last and found <= limit:
        stop = value_at(offsets, first, last, signed(offsets[first]) + _TILE_BYTES) + 1
        after = found if filtering else GAVE_UP
        for pick in range(0, len(picks), step):
            if after != GAVE_UP:
                after = scan_windows(values, first, stop, table, windows, picks[pick : pick + step], tables, out, after)
        if after != GAVE_UP:
            found = after
        elif single_cost < INTERLEAVED_STEP_COST:
            found = scan_singly(values, first, stop, table, out, found)
        else:
            found = scan_interleaved(values, first, stop, table, lanes, out, found)
        first = stop
    return out[:found].copy()


@leaf
def _single_cost(values: Values, first: int, last: int, table: UInt32s) -> float:
    """The cost for each byte of taking values one at a time. It is low if they are settled early."""
    cost = size = 0
    for index in range(first, last):
        cost += _VALUE_COST + SINGLE_STEP_COST * walk(values, index, table)[1]
        size += signed(values.offsets[index + 1]) - signed(values.offsets[index])
        if size > 4096:
            break
    return cost / max(size, 1)
