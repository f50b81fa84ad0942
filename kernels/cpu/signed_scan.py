"""The scan of signed buckets: the n-gram filter first, and the DFA on the values that pass it."""

import numpy as np

from .. import buckets
from ..addresses import bytes_at, int64s_at, uint32s_at
from ..buckets import PADDING, Values
from ..jit import Flags, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ..regex.program import Windows
from ..signatures import END_OF_WINDOW, TILE_VALUES, TILE_WORDS, bit_of
from .dfa import walk
from .scan import scan_regex
from .simd import lowest_bit, prefetch

_LEAST_SAVING = 24  # If more than one value in this many passes, reading all the text in order is faster.
_TILES_AHEAD = 4
_VALUES_AHEAD = 8

_bit_of = leaf(bit_of)


@kernel
def scan_signed(addresses: Int64s, probes: Int64s, table: UInt32s, windows: Windows) -> tuple[Flags, UInt32s]:
    """For each bucket whether the filter was worth using, and the matching rows of those for which it was.

    It takes several, because one takes only microseconds and each call costs a turn at the GIL.
    """
    room = 0
    for bucket in addresses:
        room += bucket[buckets.COUNT] // _LEAST_SAVING + TILE_VALUES * (1 + len(windows.lengths))
    out, useful = np.empty(room, np.uint32), np.empty(len(addresses), np.bool_)
    places, scratch = np.empty(len(probes), np.int64), np.empty((3, TILE_WORDS), np.int64)
    found = 0
    for number in range(len(addresses)):
        bucket = addresses[number]
        last, width, tiles = bucket[buckets.COUNT], bucket[buckets.WIDTH], bucket[buckets.TILES]
        data, offsets = (
            bytes_at(bucket[buckets.DATA], bucket[buckets.SIZE] + PADDING),
            uint32s_at(bucket[buckets.OFFSETS], last + 1),
        )
        values = Values(data, offsets, uint32s_at(bucket[buckets.ROWS], last))
        words = int64s_at(bucket[buckets.WORDS], tiles * width * TILE_WORDS)
        for index in range(len(probes)):
            places[index] = _bit_of(probes[index], width) * TILE_WORDS if probes[index] >= 0 else probes[index]
        passed = out[found : found + last // _LEAST_SAVING + TILE_VALUES]
        count = _passing(words, width * TILE_WORDS, tiles, places, scratch, passed)
        useful[number] = count >= 0 and last - tiles * TILE_VALUES <= TILE_VALUES
        if not useful[number]:
            continue
        for index in range(count):
            prefetch(data, signed(offsets[passed[min(index + _VALUES_AHEAD, count - 1)]]))
            prefetch(offsets, signed(passed[min(index + 2 * _VALUES_AHEAD, count - 1)]))
            if walk(values, signed(passed[index]), table)[0]:
                out[found] = values.rows[passed[index]]
                found += 1
        histogram = int64s_at(bucket[buckets.HISTOGRAM], 256)
        for row in scan_regex(values, tiles * TILE_VALUES, last, histogram, table, windows, room):
            out[found] = row
            found += 1
    return useful, out[:found].copy()


@leaf
def _passing(words: Int64s, tile_size: int, tiles: int, places: Int64s, room: Int64s, passed: UInt32s) -> int:
    """List the values whose signatures have the bits at ``places``. Returns how many, or -1 for too many."""
    every, some, window = room[0], room[1], room[2]
    count = 0
    for tile in range(tiles):
        for word in range(TILE_WORDS):
            every[word], some[word], window[word] = -1, 0, -1
        for place in places:
            if place >= 0:
                at = tile * tile_size + place
                prefetch(words, at + _TILES_AHEAD * tile_size)
                for word in range(TILE_WORDS):
                    window[word] &= words[unsigned(at + word)]
            elif place == END_OF_WINDOW:
                for word in range(TILE_WORDS):
                    some[word], window[word] = some[word] | window[word], -1
            else:
                for word in range(TILE_WORDS):
                    every[word], some[word] = every[word] & some[word], 0
        for word in range(TILE_WORDS):
            bits = every[word]
            while bits:
                passed[count] = tile * TILE_VALUES + 64 * word + lowest_bit(bits)
                count += 1
                bits &= bits - 1
        if count > len(passed) - TILE_VALUES:
            return -1
    return count
