"""The scan of a bucket's signed tiles: the n-gram filter first, and the DFA on the values that pass it."""

import numpy as np

from ..buckets import Values
from ..jit import Bytes, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ..signatures import END_OF_WINDOW, TILE_VALUES, TILE_WORDS, bit_of
from .dfa import LANES, scan_interleaved, walk
from .simd import lowest_bit, prefetch

_LEAST_SAVING = 24  # If more than one value in this many passes, reading all the text in order is faster.
_TILES_AHEAD = 4
_VALUES_AHEAD = 8

_bit_of = leaf(bit_of)


@kernel
def scan_signed(
    data: Bytes,
    offsets: UInt32s,
    rows: UInt32s,
    words: Int64s,
    width: int,
    tiles: int,
    last: int,
    probes: Int64s,
    table: UInt32s,
) -> tuple[bool, UInt32s]:
    """Whether the filter was worth using, and if so the matching rows among the first ``last`` values.

    It takes bare arrays because it runs for only microseconds, and Numba is slow to look into tuples.
    """
    passed = np.empty(tiles * TILE_VALUES // _LEAST_SAVING + TILE_VALUES, np.uint32)
    places = np.empty(len(probes), np.int64)
    for index in range(len(probes)):
        places[index] = _bit_of(probes[index], width) * TILE_WORDS if probes[index] >= 0 else probes[index]
    count = _passing(words, width * TILE_WORDS, tiles, places, np.empty((3, TILE_WORDS), np.int64), passed)
    found, values = 0, Values(data, offsets, rows)
    for index in range(count):
        prefetch(data, signed(offsets[passed[min(index + _VALUES_AHEAD, count - 1)]]))
        if walk(values, signed(passed[index]), table)[0]:
            passed[found] = rows[passed[index]]
            found += 1
    if count >= 0:
        lanes = np.empty((3, LANES), np.int64)
        found = scan_interleaved(values, tiles * TILE_VALUES, last, table, lanes, passed, found)
    return count >= 0, passed[:found].copy()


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
