"""The scan of signed buckets: the n-gram filter, then the literal filter on the values that pass, then the DFA."""

import numpy as np

from .. import buckets
from ..addresses import bytes_at, int64s_at, uint32s_at
from ..buckets import PADDING, Values
from ..jit import Flags, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ..regex.program import Windows
from ..signatures import END_OF_WINDOW, TILE_VALUES, TILE_WORDS, bit_of
from .dfa import walk
from .literal_filter import choose, flag_hits, group_tables
from .simd import lowest_bit, prefetch

_LEAST_SAVING = 8  # If more than one value in this many passes, reading all the text in order is faster.
_STEP_WORDS = 8 * TILE_WORDS  # Of each row at a time.

# In microseconds.
_WORD_COST, _VALUE_COST, _BYTE_COST, _STEP_COST = 0.0005, 0.04, 0.00008, 0.0015

_bit_of = leaf(bit_of)


@kernel
def scan_signed(
    addresses: Int64s, probes: Int64s, table: UInt32s, windows: Windows, time_left: float
) -> tuple[Flags, UInt32s, float]:
    """For each bucket whether it was scanned; the matching rows of those that were; and the time that is left.

    One is left if the filter is not worth using on it, or if the scan would take longer than ``time_left``. It takes
    several, because one takes only microseconds and each call costs a turn at the GIL.
    """
    histogram, room, most = np.zeros(256, np.int64), 0, 0
    for bucket in addresses:
        histogram += int64s_at(bucket[buckets.HISTOGRAM], 256)
        room, most = room + _most_passing(bucket), max(most, _most_passing(bucket))
        time_left -= _WORD_COST * len(probes) * bucket[buckets.TILES] * TILE_WORDS
    _, picks, shared = choose(windows, histogram)
    step, tables = max(len(picks), 1) if shared else 1, group_tables(windows, picks if shared else picks[:0])
    passes = len(picks) / step
    out, scanned, found = np.empty(room, np.uint32), np.zeros(len(addresses), np.bool_), 0
    passed, flags = np.empty(most, np.uint32), np.empty(most, np.bool_)
    places, scratch = np.empty(len(probes), np.int64), np.empty((3, _STEP_WORDS), np.int64)
    # A scan that would overrun should end early, so most of its time is given out bucket by bucket.
    time_left, for_each = time_left / 8, 7 / 8 * max(time_left, 0) / max(room, 1)
    for number in range(len(addresses)):
        bucket = addresses[number]
        time_left += for_each * _most_passing(bucket) if time_left > 0 else 0
        values, last = _values_of(bucket), bucket[buckets.COUNT]
        count = _list_passing(bucket, probes, places, scratch, passed) if time_left > 0 else -1
        time_left -= max(count, 0) * (_VALUE_COST + _BYTE_COST * passes * bucket[buckets.SIZE] / max(last, 1))
        if count < 0 or time_left < 0:
            continue
        flags[:count] = False
        for pick in range(0, len(picks), step):
            flag_hits(values, passed[:count], windows, picks[pick : pick + step], tables, flags)
        before = found
        for place in range(count):
            if flags[place] and time_left > 0:
                matches, steps = walk(values, signed(passed[place]), table)
                time_left -= _STEP_COST * steps
                if matches:
                    out[found] = values.rows[passed[place]]
                    found += 1
        scanned[number] = time_left > 0
        found = found if scanned[number] else before
    return scanned, out[:found].copy(), time_left


@leaf
def _most_passing(bucket: Int64s) -> int:
    return signed(bucket[buckets.COUNT]) // _LEAST_SAVING + TILE_VALUES


@leaf
def _values_of(bucket: Int64s) -> Values:
    count, data = bucket[buckets.COUNT], bytes_at(bucket[buckets.DATA], bucket[buckets.SIZE] + PADDING)
    return Values(data, uint32s_at(bucket[buckets.OFFSETS], count + 1), uint32s_at(bucket[buckets.ROWS], count))


@leaf
def _list_passing(bucket: Int64s, probes: Int64s, places: Int64s, room: Int64s, passed: UInt32s) -> int:
    """List the values whose signatures have the bits of ``probes``, and those with none. Returns how many, or -1."""
    width, row_words, used = bucket[buckets.WIDTH], bucket[buckets.ROW_WORDS], bucket[buckets.TILES] * TILE_WORDS
    words, offsets = int64s_at(bucket[buckets.WORDS], width * row_words), _values_of(bucket).offsets
    count, most = 0, _most_passing(bucket) - (bucket[buckets.COUNT] - 64 * used)
    if most < 0:
        return -1
    for index in range(len(probes)):
        places[index] = _bit_of(probes[index], width) * row_words if probes[index] >= 0 else probes[index]
        for word in range(0, _STEP_WORDS if probes[index] >= 0 else 0, TILE_WORDS):
            prefetch(words, places[index] + word)
    for first in range(0, used, _STEP_WORDS):
        size = min(_STEP_WORDS, used - first)
        _combine(words[first:], size, places, room)
        for word in range(size):
            bits = room[0, unsigned(word)]
            while bits:
                if count == most:
                    return -1
                passed[count] = index = 64 * (first + word) + lowest_bit(bits)
                prefetch(offsets, index)
                count += 1
                bits &= bits - 1
    for index in range(64 * used, bucket[buckets.COUNT]):
        passed[count] = index
        count += 1
    return count


@leaf
def _combine(words: Int64s, size: int, places: Int64s, room: Int64s) -> None:
    """Put in ``room[0]`` what the rows at ``places`` say of so many words."""
    every, some, window = room[0], room[1], room[2]
    for word in range(size):
        every[word], some[word], window[word] = -1, 0, -1
    for place in places:
        if place >= 0:
            for word in range(0, _STEP_WORDS, TILE_WORDS):
                prefetch(words, place + _STEP_WORDS + word)
            for word in range(size):
                window[word] &= words[unsigned(place + word)]
        elif place == END_OF_WINDOW:
            for word in range(size):
                some[word], window[word] = some[word] | window[word], -1
        else:
            for word in range(size):
                every[word], some[word] = every[word] & some[word], 0
