"""The n-gram filter: a small Bloom filter of each value's trigrams, stored so that a search reads little of it.

Values are signed a *tile* at a time. A tile holds, for each bit of the signature, that bit of all its values:
one cache line. A literal of six letters has four trigrams and so eight bits, and testing 512 values for it
reads eight lines, where their text may fill a thousand. Only whole tiles are signed, so signatures never
change and only grow. The values after the last tile are scanned as if there were no filter.

Bytes are hashed with their case bit set, so one filter serves patterns with and without the i option.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .jit import Bytes, Int64s, UInt32s, kernel, leaf, signed, unsigned
from .memory import resized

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
    words: Int64s  # By tile, bit of the signature and word. Longer than ``tiles`` needs.
    width: int  # Bits for each value.
    tiles: int

    @property
    def used(self) -> int:
        return self.tiles * self.width * TILE_WORDS

    def extended(self, data: Bytes, offsets: UInt32s, count: int, capacity: int) -> "Signatures":
        """Covering the whole tiles among ``count`` values, with room for those among ``capacity``."""
        tiles = count // TILE_VALUES
        if tiles == self.tiles:
            return self
        ideal = min(max(_BITS_PER_BYTE * int(offsets[count]) // count, _MIN_WIDTH), _MAX_WIDTH)
        old = self if 0.6 * ideal <= self.width <= 1.15 * ideal else Signatures(UNSIGNED.words, ideal, 0)
        words = old.words
        if len(words) < tiles * old.width * TILE_WORDS:
            words = resized(words, old.used, capacity // TILE_VALUES * old.width * TILE_WORDS, bulk=True)
        _sign(data, offsets, words, old.width, old.tiles, tiles)
        return Signatures(words, old.width, tiles)


UNSIGNED = Signatures(np.zeros(0, np.int64), 0, 0)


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
def _sign(data: Bytes, offsets: UInt32s, words: Int64s, width: int, first_tile: int, end_tile: int) -> None:
    column = np.empty(width, np.int64)  # One word of each bit, gathered where the first-level cache holds it.
    for word in range(first_tile * TILE_WORDS, end_tile * TILE_WORDS):
        for bit in range(width):
            column[bit] = 0
        for place in range(64):
            start, end = signed(offsets[64 * word + place]), signed(offsets[64 * word + place + 1])
            gram, mask = 0, 1 << place
            for position in range(start, end):  # The separator too, for a long s at the end.
                gram = (gram << 8 | signed(data[unsigned(position)]) | CASE_BIT) & 0xFFFFFF
                first, second = _hashes(gram)
                column[unsigned(_bit_of(first, width))] |= mask if position >= start + 2 else 0
                column[unsigned(_bit_of(second, width))] |= mask if position >= start + 2 else 0
        base = word // TILE_WORDS * width * TILE_WORDS + word % TILE_WORDS
        for bit in range(width):
            words[base + bit * TILE_WORDS] = column[bit]


def probes_for(requirements: Iterable[Sequence[Sequence[int]]]) -> Int64s:
    """From requirements of windows of byte sets. One with a window that has no trigram is left out."""
    probes: list[int] = []
    for requirement in requirements:
        each = [_grams(window) for window in requirement]
        if all(each):
            for grams in each:
                probes += [*(hash_ for gram in grams for hash_ in hashes(gram)), END_OF_WINDOW]
            probes.append(END_OF_REQUIREMENT)
    return np.array(probes, np.int64)


def _grams(window: Sequence[int]) -> list[int]:
    """Of the positions where one byte, but for its case bit, is all that may stand."""
    known = []
    for byte_set in window:
        byte = (byte_set.bit_length() - 1) | CASE_BIT
        known.append(byte if byte_set & ~(1 << byte | 1 << (byte ^ CASE_BIT)) == 0 else 0)
    if known == [_LONG_S >> 8, _LONG_S & 0xFF]:
        return [_LONG_S << 8]
    triples = zip(known, known[1:], known[2:], strict=False)
    grams = list(dict.fromkeys(a << 16 | b << 8 | c for a, b, c in triples if a and b and c))
    return grams[:: -(-len(grams) // _GRAMS_PER_WINDOW) or 1]
