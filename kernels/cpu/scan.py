"""The CPU's scan of part of a bucket for a pattern. It returns rows, in any order and perhaps more than once.

Once it has more than ``limit`` rows it may stop, since the caller will not use them.
"""

from typing import NamedTuple

import numpy as np

from ..buckets import Values, value_at
from ..jit import Bytes, Int64s, UInt32s, kernel, leaf, signed
from ..regex.program import Windows
from .dfa import LANES, scan_interleaved, scan_singly, walk
from .literal_filter import GAVE_UP, INTERLEAVED_STEP_COST, SINGLE_STEP_COST, choose, group_tables, scan_windows

MOST_TOGETHER = 4
_TILE_BYTES = 256 * 1024  # Stays in the core's cache while several windows pass over it.
_SAMPLE_VALUES = 16
_VALUE_COST = 100  # Of starting on a value, in the units of the literal filter's costs.


class Pattern(NamedTuple):
    table: UInt32s
    windows: Windows
    limit: int


class _Method(NamedTuple):
    """The cheapest of the literal filter, the interleaved DFA and the DFA on one value at a time."""

    filtering: bool
    singly: bool  # Where it is not filtering, or the filter gives up.
    picks: Int64s
    step: int  # How many of the picks are looked for at once.
    tables: Bytes
    lanes: Int64s
    out: UInt32s


@kernel
def scan_regex(
    values: Values, first: int, last: int, histogram: Int64s, table: UInt32s, windows: Windows, limit: int
) -> UInt32s:
    method, found = _method(values, first, last, histogram, table, windows), signed(0)
    while first < last and found <= limit:
        stop = _tile_end(values, first, last)
        first, found = stop, _scan_tile(values, first, stop, table, windows, method, found)
    return method.out[:found].copy()


@kernel
def scan_together(
    values: Values, first: int, last: int, histogram: Int64s, patterns: tuple[Pattern, ...], count: int
) -> list[UInt32s]:
    """For each of the first ``count`` of MOST_TOGETHER patterns. A tile comes from memory once for them all."""
    methods = [_method(values, first, last, histogram, patterns[n].table, patterns[n].windows) for n in range(count)]
    found = np.zeros(count, np.int64)
    while first < last:
        stop = _tile_end(values, first, last)
        for index in range(count):
            table, windows, limit = patterns[index]
            if found[index] <= limit:
                found[index] = _scan_tile(values, first, stop, table, windows, methods[index], found[index])
        first = stop
    return [methods[index].out[: found[index]].copy() for index in range(count)]


@kernel
def _method(values: Values, first: int, last: int, histogram: Int64s, table: UInt32s, windows: Windows) -> _Method:
    filter_cost, picks, shared = choose(windows, histogram)
    single_cost = _single_cost(values, first, min(last, first + _SAMPLE_VALUES), table)
    return _Method(
        filter_cost < min(single_cost, INTERLEAVED_STEP_COST),
        single_cost < INTERLEAVED_STEP_COST,
        picks,
        max(len(picks), 1) if shared else 1,
        group_tables(windows, picks if shared else picks[:0]),
        np.empty((3, LANES), np.int64),
        np.empty((last - first) * max(len(picks), 1), np.uint32),
    )


@leaf
def _tile_end(values: Values, first: int, last: int) -> int:
    return value_at(values.offsets, first, last, signed(values.offsets[first]) + _TILE_BYTES) + 1


@kernel
def _scan_tile(
    values: Values, first: int, stop: int, table: UInt32s, windows: Windows, method: _Method, found: int
) -> int:
    filtering, singly, picks, step, tables, lanes, out = method
    after = found if filtering else GAVE_UP
    for pick in range(0, len(picks), step):
        if after != GAVE_UP:
            after = scan_windows(values, first, stop, table, windows, picks[pick : pick + step], tables, out, after)
    if after != GAVE_UP:
        return after
    if singly:
        return scan_singly(values, first, stop, table, out, found)
    return scan_interleaved(values, first, stop, table, lanes, out, found)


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
