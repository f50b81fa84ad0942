"""The n-gram filter: a small Bloom filter of each value's trigrams, stored so that a search reads little of it.

Each bit of the signature has a row of its own, with that bit of every value. A literal of six letters has four
trigrams and so eight bits, and a search for it reads eight rows from end to end: one byte for each value.

Values are signed a *tile* at a time, which adds one cache line to each row. Only whole tiles are signed, so
signatures never change and only grow. The values after the last tile pass the filter.

Bytes are hashed with their case bit set, so one filter serves patterns with and without the i option.
"""

from typing import NamedTuple

import numpy as np

from .jit import Bytes, Int64s, UInt32s, kernel, leaf, signed, unsigned
from .memory import allocate

TILE_WORDS = 8
TILE_VALUES = 64 * TILE_WORDS
CASE_BIT = 0x20

# A search's probes are one list of hashes. All of a window's must be set, in any window of every requirement.
END_OF_WINDOW, END_OF_REQUIREMENT = -1, -2

_BITS_PER_BYTE = 5  # With two bits for each trigram, a third of a signature's bits are set.
_MIN_WIDTH, _MAX_WIDTH = 16, 8192
_GRAMS_PER_WINDOW = 6
# Under the i option s and k match these too. Each is at most one trigram, which as two ordinary bits would let a
# ninth of all values through, so the two share a bit that nothing else sets.
_LONG_S = 0xC5BF | 0x2020
_KELVIN_SIGN = 0xE284AA | 0x202020


class Signatures(NamedTuple):
    words: Int64s  # By bit of the signature and word. The rows are longer than ``tiles`` needs.
    tiles: int

    @property
    def width(self) -> int:
        """Bits for each value."""
        return len(self.words)

    def by_tile(self, first: int) -> Int64s:
        """A copy of the tiles from ``first`` on, in the order of tile, bit and word."""
        rows = self.words[:, first * TILE_WORDS : self.tiles * TILE_WORDS]
        return rows.reshape(self.width, self.tiles - first, TILE_WORDS).swapaxes(0, 1).flatten()

    def extended(self, data: Bytes, offsets: UInt32s, count: int, capacity: int) -> "Signatures":
        """Covering the whole tiles among ``count`` values, with room for those among ``capacity``."""
        tiles = count // TILE_VALUES
        if tiles == self.tiles:
            return self
        ideal = min(max(_BITS_PER_BYTE * int(offsets[count]) // count, _MIN_WIDTH), _MAX_WIDTH)
        words, done = self if 0.6 * ideal <= self.width <= 1.15 * ideal else (np.zeros((ideal, 0), np.int64), 0)
        if words.shape[1] < tiles * TILE_WORDS:
            roomy = allocate(len(words) * (capacity // TILE_VALUES) * TILE_WORDS, np.int64, bulk=True)
            kept, words = words[:, : done * TILE_WORDS], roomy.reshape(len(words), -1)
            words[:, : done * TILE_WORDS] = kept
        _sign(data, offsets, words, done, tiles)
        return Signatures(words, tiles)


UNSIGNED = Signatures(np.zeros((0, 0), np.int64), 0)


def hashes(gram: int) -> tuple[int, int]:
    """Two 24-bit hashes of three bytes. Zero stands for the wide letters."""
    mixed = (gram ^ gram >> 11) * 0x9E3779B1 & 0xFFFFFFFF
    if gram >> 8 == _LONG_S or gram == _KELVIN_SIGN:
        return 0, 0
    return mixed >> 8 | 1, ((mixed ^ mixed >> 15) * 0x2C1B3C6D & 0xFFFFFFFF) >> 8 | 1


def bit_of(hash_: int, width: int) -> int:
    return (hash_ * (width - 1) + 0xFFFFFF) >> 24


_hashes, _bit_of = leaf(hashes), leaf(bit_of)


@kernel
def _sign(data: Bytes, offsets: UInt32s, words: Int64s, first_tile: int, end_tile: int) -> None:
    width = len(words)
    lines = np.empty((TILE_WORDS, width), np.int64)  # One tile, gathered where the core's own caches hold it.
    for tile in range(first_tile, end_tile):
        for word in range(TILE_WORDS):
            _sign_word(data, offsets[64 * (tile * TILE_WORDS + word) :], lines[word])
        for bit in range(width):
            for word in range(TILE_WORDS):
                words[bit, tile * TILE_WORDS + word] = lines[word, bit]


@leaf
def _sign_word(data: Bytes, offsets: UInt32s, column: Int64s) -> None:
    """Fill ``column`` with a word for each bit, from the first 64 values."""
    width = len(column)
    for bit in range(width):
        column[bit] = 0
    for place in range(64):
        start, end = signed(offsets[place]), signed(offsets[place + 1])
        gram, mask = 0, 1 << place
        for position in range(start, end):  # The separator too, for a long s at the end.
            gram = (gram << 8 | signed(data[unsigned(position)]) | CASE_BIT) & 0xFFFFFF
            first, second = _hashes(gram)
            column[unsigned(_bit_of(first, width))] |= mask if position >= start + 2 else 0
            column[unsigned(_bit_of(second, width))] |= mask if position >= start + 2 else 0


@kernel
def probes_for(groups: Int64s, lengths: Int64s, tests: Bytes) -> Int64s:
    """From the arrays of ``Windows``. A requirement with a window that has no trigram is left out."""
    probes = np.empty(len(lengths) * (2 * _GRAMS_PER_WINDOW + 1) + len(groups), np.int64)
    grams, count = np.empty(tests.shape[1], np.int64), 0
    for group in range(len(groups) - 1):
        start, has_grams = count, True
        for window in range(groups[group], groups[group + 1]):
            found = _list_grams(tests[window], lengths[window], grams)
            has_grams &= found > 0
            for index in range(0, found, max(-(-found // _GRAMS_PER_WINDOW), 1)):
                probes[count], probes[count + 1] = _hashes(grams[index])
                count += 2
            probes[count] = END_OF_WINDOW
            count += 1
        probes[count] = END_OF_REQUIREMENT
        count = count + 1 if has_grams else start
    return probes[:count]


@leaf
def _list_grams(tests: Bytes, length: int, grams: Int64s) -> int:
    """The distinct ones of the positions where one byte, but for its case bit, is all that may stand."""
    count = gram = known = 0
    for position in range(length):
        known = known + 1 if tests[position, 2] == 0 else 0
        gram = (gram << 8 | signed(tests[position, 1]) | CASE_BIT) & 0xFFFFFF
        is_new = known >= 3
        for earlier in range(count):
            is_new &= grams[earlier] != gram
        if is_new:
            grams[count] = gram
            count += 1
    if length == known == 2 and gram == _LONG_S:
        grams[0], count = _LONG_S << 8, 1
    return count
