"""The bucket: byte strings laid end to end, each with the row that it came from.

Every value is followed by ``SEPARATOR``, a byte that UTF-8 never contains. A kernel can therefore run
through a bucket of text as one stream, with no branch between values, and no match spans two of them.

A ``Bucket`` never changes. Appending writes into the spare room past its end and returns a longer bucket
over the same arrays, so a scan of the shorter one needs no lock.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .addresses import address_of
from .fingerprints import fingerprint
from .jit import Bytes, Int64s, UInt16s, UInt32s, kernel, leaf, signed, unsigned
from .memory import allocate, resized
from .signatures import UNSIGNED, Signatures

SEPARATOR = 0xFF
_ENDING = bytes([SEPARATOR])
# Readable bytes after the last value: one SIMD load, made at the far end of a literal window.
PADDING = 128

ADDRESS_COLUMNS = 10
DATA, OFFSETS, ROWS, HISTOGRAM, WORDS, COUNT, SIZE, WIDTH, ROW_WORDS, TILES = range(ADDRESS_COLUMNS)


class Values(NamedTuple):
    """Packed values. Value ``i`` and its separator are ``data[offsets[i]:offsets[i + 1]]``."""

    data: Bytes
    offsets: UInt32s
    rows: UInt32s

    @classmethod
    def pack(cls, values: Iterable[bytes]) -> Self:
        """Pack ``values`` as rows 0, 1, 2 and so on."""
        ended = [value + _ENDING for value in values]
        offsets = np.array([0, *itertools.accumulate(map(len, ended))], np.uint32)
        data = np.frombuffer(bytearray().join(ended), np.uint8)
        return cls(data, offsets, np.arange(len(ended), dtype=np.uint32))

    def value(self, index: int) -> bytes:
        return self.data[self.offsets[index] : self.offsets[index + 1] - 1].tobytes()


class Lineage:
    """What a bucket shares with those appended from it. Devices keep their copies under this key, weakly."""


@dataclass(frozen=True, eq=False)
class Bucket:
    lineage: Lineage
    values: Values  # The arrays are longer than ``count`` needs.
    prints: UInt16s  # Their fingerprints.
    count: int
    size: int  # Bytes of ``values.data`` in use.
    histogram: Int64s  # How often each byte occurs, which tells the literal filter what is rare.
    signatures: Signatures = UNSIGNED  # The n-gram filter, for as many values as have been signed.

    @classmethod
    def empty(cls) -> Self:
        values = Values(np.zeros(PADDING, np.uint8), np.zeros(1, np.uint32), np.zeros(0, np.uint32))
        return cls(Lineage(), values, np.zeros(0, np.uint16), 0, 0, np.zeros(256, np.int64))

    @functools.cached_property
    def nbytes(self) -> int:
        """Memory held, spare room included."""
        return sum(array.nbytes for array in (*self.values, self.prints, self.histogram, self.signatures.words))

    @functools.cached_property
    def addresses(self) -> Int64s:
        """The bucket as a kernel reads it among others."""
        words, tiles = self.signatures
        arrays: list[NDArray[Any]] = [self.values.data, self.values.offsets, self.values.rows, self.histogram, words]
        return np.array([*map(address_of, arrays), self.count, self.size, *words.shape, tiles], np.int64)

    def appended(self, source: Values, chosen: Int64s, spare: float) -> "Bucket":
        """Add the ``chosen`` values of ``source``. Arrays that must grow get the fraction ``spare`` extra.

        Call this only on the longest bucket of a lineage.
        """
        count = self.count + len(chosen)
        size = self.size + _total_size(source.offsets, chosen)
        fits = count <= len(self.prints) and size + PADDING <= len(self.values.data)
        roomy = self if fits else self._reallocated(count, size, spare)
        histogram = self.histogram.copy()
        _copy_values(*source, chosen, *roomy.values, roomy.prints, self.count, histogram)
        return Bucket(self.lineage, roomy.values, roomy.prints, count, size, histogram, self.signatures)

    def trimmed(self, spare: float) -> "Bucket":
        """The same values, with only the fraction ``spare`` of spare room."""
        return self._reallocated(self.count, self.size, spare)

    def with_signatures(self) -> "Bucket":
        """With its n-gram filter up to date. Call this only on the longest bucket of a lineage."""
        data, offsets, rows = self.values
        signatures = self.signatures.extended(data, offsets, self.count, len(rows))
        return self if signatures is self.signatures else replace(self, signatures=signatures)

    def copied(self, spare: float) -> "Bucket":
        """Like ``trimmed``, but it shares not even the n-gram filter."""
        words = self.signatures.words
        copy = resized(words.ravel(), words.size, words.size, bulk=True).reshape(words.shape)
        return replace(self.trimmed(spare), signatures=self.signatures._replace(words=copy))

    def reborn(self, is_signed: bool) -> "Bucket":
        """The same values in a new lineage, which no device holds yet. Append no more to the old one."""
        return replace(self, lineage=Lineage(), signatures=self.signatures if is_signed else UNSIGNED)

    def renumbered(self, numbers: UInt32s) -> "Bucket":
        """In a new lineage too, with each row replaced by its number."""
        rows = allocate(len(self.values.rows), np.uint32)
        numbers.take(self.values.rows[: self.count], out=rows[: self.count])
        return replace(self, lineage=Lineage(), values=self.values._replace(rows=rows))

    def _reallocated(self, count: int, size: int, spare: float) -> "Bucket":
        slots = int(count * (1 + spare))
        values = Values(
            resized(self.values.data, self.size, data_room(size, spare), bulk=True),
            resized(self.values.offsets, self.count + 1, slots + 1),
            resized(self.values.rows, self.count, slots),
        )
        return replace(self, values=values, prints=resized(self.prints, self.count, slots))


def data_room(size: int, spare: float) -> int:
    """The length for a bucket's data. GPUs read it eight bytes at a time."""
    return (int(size * (1 + spare)) + PADDING + 7) // 8 * 8


class BucketList(Sequence[Bucket]):
    """Buckets that are scanned together again and again. What is worked out from them is kept under this, weakly."""

    def __init__(self, buckets: Iterable[Bucket]) -> None:
        self._buckets = tuple(buckets)
        self.size = sum(bucket.size for bucket in self._buckets)
        self.signed_size = sum(bucket.size for bucket in self._buckets if bucket.signatures.tiles)
        self.print_bytes = sum(bucket.prints.nbytes for bucket in self._buckets)

    @classmethod
    def of(cls, buckets: Iterable[Bucket]) -> "BucketList":
        return buckets if isinstance(buckets, BucketList) else cls(buckets)

    @functools.cached_property
    def addresses(self) -> Int64s:
        return np.array([bucket.addresses for bucket in self._buckets])

    def __len__(self) -> int:
        return len(self._buckets)

    def __getitem__(self, index: Any) -> Any:
        return self._buckets[index]

    def __iter__(self) -> Iterator[Bucket]:
        return iter(self._buckets)


@leaf
def value_at(offsets: UInt32s, low: int, high: int, position: int) -> int:
    """The value in ``[low, high)`` that holds the byte at ``position``, or the last if it lies past them."""
    if high - low > 64:  # Each step of the search may miss the cache, so first narrow it by the mean length.
        start, end = signed(offsets[low]), signed(offsets[high - 1])
        if position >= end:
            return high - 1
        guess, reach = low + (position - start) * (high - 1 - low) // (end - start), 8
        while offsets[max(guess - reach, low)] > position or offsets[min(guess + reach, high - 1)] <= position:
            reach *= 8
        low, high = max(guess - reach, low), min(guess + reach, high)
    while high - low > 1:
        middle = (low + high) >> 1
        before = offsets[unsigned(middle)] <= position
        low = middle if before else low
        high = high if before else middle
    return low


@leaf
def copy_bytes(source: Bytes, start: int, target: Bytes, at: int, length: int) -> None:
    for index in range(length):
        target[unsigned(at + index)] = source[unsigned(start + index)]


@kernel
def _total_size(offsets: UInt32s, chosen: Int64s) -> int:
    size = 0
    for index in chosen:
        size += signed(offsets[index + 1]) - signed(offsets[index])
    return size


@kernel
def _copy_values(
    data: Bytes,
    offsets: UInt32s,
    rows: UInt32s,
    chosen: Int64s,
    to_data: Bytes,
    to_offsets: UInt32s,
    to_rows: UInt32s,
    to_prints: UInt16s,
    count: int,
    histogram: Int64s,
) -> None:
    first = end = signed(to_offsets[count])
    for index in chosen:
        start = signed(offsets[index])
        length = signed(offsets[index + 1]) - start
        copy_bytes(data, start, to_data, end, length)
        end += length
        to_rows[count], to_prints[count] = rows[index], fingerprint(data, start, start + length - 1)
        count += 1
        to_offsets[count] = end
    for position in range(first, end):
        histogram[to_data[unsigned(position)]] += 1
