"""BSON values as the byte strings that buckets hold.

Strings and symbols are *text*: their own UTF-8. Numbers, ObjectIds, dates, booleans and binary data are
*keys*: a tag and bytes that are equal exactly when mongod finds the values equal. A value that might match
but has no such form is a *mark*: a key of only its tag, which every search that it might match also
looks for. Other values, such as nulls and documents, match no clause that is served, and are not kept.
"""

import numpy as np

from ...kernels.buckets import SEPARATOR, Values, copy_bytes
from ...kernels.jit import Bytes, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ..rawbson import kinds
from ..rawbson.walk import little_endian, put_little_endian
from .paths import DOCUMENT_INDEX, END, KIND, REPEATED, START

MAX_VALUE_BYTES = 1 << 20

NUMBER = kinds.DOUBLE
OPAQUE_TEXT = bytes([kinds.STRING])  # Too long, or not UTF-8.
STORED_REGEX = bytes([kinds.REGEX])  # Matched by a regex that is spelt the same.
DECIMAL = bytes([kinds.DECIMAL])
AMBIGUOUS = bytes([REPEATED])  # The document repeats a name, so its values may not be those that mongod sees.

LONGEST_NUMBER = 11
_SIGN = -(1 << 63)


@kernel
def encode(data: Bytes, located: Int64s, rows: UInt32s) -> tuple[Values, Values]:
    """The text and the keys among ``located`` values. ``rows`` gives each document's row."""
    count, size = len(located), 0
    for index in range(count):
        size += min(located[index, END] - located[index, START], MAX_VALUE_BYTES) + LONGEST_NUMBER + 1
    text = Values(np.empty(size, np.uint8), np.zeros(count + 1, np.uint32), np.empty(count, np.uint32))
    keys = Values(np.empty(size, np.uint8), np.zeros(count + 1, np.uint32), np.empty(count, np.uint32))
    texts = key_count = 0
    for index in range(count):
        kind, start, end = located[index, KIND], located[index, START], located[index, END]
        row, length = rows[located[index, DOCUMENT_INDEX]], end - start - 5
        is_string = kind in (kinds.STRING, kinds.SYMBOL)
        if is_string and is_whole(data, kind, start, end):
            at = signed(text.offsets[texts])
            copy_bytes(data, start + 4, text.data, at, length)
            texts = _close(text, texts, at + length, row)
            continue
        at = signed(keys.offsets[key_count])
        after = write_key(data, kinds.STRING if is_string else kind, start, end, keys.data, at)
        if after > at:
            key_count = _close(keys, key_count, after, row)
    return (
        Values(text.data, text.offsets[: texts + 1], text.rows[:texts]),
        Values(keys.data, keys.offsets[: key_count + 1], keys.rows[:key_count]),
    )


@kernel
def key_of(kind: int, value: Bytes) -> Bytes:
    """Of a value that is not text."""
    key = np.empty(len(value) + LONGEST_NUMBER, np.uint8)
    return key[: write_key(value, kind, 0, len(value), key, 0)]


@leaf
def _close(values: Values, count: int, end: int, row: int) -> int:
    values.data[end] = SEPARATOR
    values.rows[count] = row
    values.offsets[count + 1] = end + 1
    return count + 1


@leaf
def write_key(data: Bytes, kind: int, start: int, end: int, out: Bytes, at: int) -> int:
    """Returns where the key ends: at ``at`` if the value has none."""
    out[at] = kind
    if kind in (kinds.INT32, kinds.INT64, kinds.DOUBLE):
        out[at] = NUMBER
        return _write_number(kind, little_endian(data, start, end - start), out, at + 1)
    if kind == kinds.DATE:
        return _write_big_endian(little_endian(data, start, 8) ^ _SIGN, 8, out, at + 1)
    if kind == kinds.BOOLEAN:
        out[at + 1] = data[start] != 0
        return at + 2
    if kind == kinds.OBJECT_ID or (kind == kinds.BINARY and is_whole(data, kind, start, end)):
        copy_bytes(data, start, out, at + 1, end - start)
        return at + 1 + end - start
    return at + 1 if kind in (kinds.STRING, kinds.BINARY, kinds.REGEX, kinds.DECIMAL, REPEATED) else at


@leaf
def _write_number(kind: int, word: int, out: Bytes, at: int) -> int:
    """The nearest double at or below the number, in sorting order, then what a large integer has over it."""
    over = 0
    if kind == kinds.DOUBLE:
        value = np.int64(word).view(np.float64)
    else:
        whole = (word << 32) >> 32 if kind == kinds.INT32 else word
        unit = 1  # The spacing of doubles of this size.
        while (whole ^ (whole >> 63)) // unit >= 1 << 53:
            unit *= 2
        over = whole & (unit - 1)
        value = np.float64(whole - over)
    bits = signed(np.float64(value + 0.0).view(np.int64))  # Adding zero makes -0.0 into 0.0.
    ordered = 0 if value != value else bits ^ (bits >> 63 | _SIGN)
    return _write_big_endian(over, 2 if over else 0, out, _write_big_endian(ordered, 8, out, at))


@leaf
def _write_big_endian(value: int, size: int, out: Bytes, at: int) -> int:
    for index in range(size):
        out[at + index] = value >> 8 * (size - 1 - index) & 0xFF
    return at + size


@leaf
def write_value(kind: int, stored: Bytes, out: Bytes, at: int) -> int:
    """The way back, from text or a key to a BSON value of type ``kind``. Returns where the value ends."""
    if kind in (kinds.STRING, kinds.SYMBOL):
        copy_bytes(stored, 0, out, put_little_endian(len(stored) + 1, 4, out, at), len(stored))
        return put_little_endian(0, 1, out, at + 4 + len(stored))
    if kind in (kinds.NULL, kinds.OBJECT_ID, kinds.BOOLEAN, kinds.BINARY):
        copy_bytes(stored, 1, out, at, len(stored) - 1)
        return at + max(len(stored) - 1, 0)
    ordered = _big_endian(stored, 1, 9)
    word = ordered ^ _SIGN if kind == kinds.DATE or ordered < 0 else ~ordered
    if kind in (kinds.INT32, kinds.INT64):
        word = signed(np.int64(word).view(np.float64)) + _big_endian(stored, 9, len(stored))
    return put_little_endian(word, 4 if kind == kinds.INT32 else 8, out, at)


@leaf
def _big_endian(data: Bytes, start: int, end: int) -> int:
    value = 0
    for at in range(start, end):
        value = value << 8 | signed(data[at])
    return value


@leaf
def is_whole(data: Bytes, kind: int, start: int, end: int) -> bool:
    """False for text or binary data that is kept as only a mark."""
    if kind in (kinds.STRING, kinds.SYMBOL):
        return end - start - 5 <= MAX_VALUE_BYTES and _is_utf8(data, start + 4, end - 1)
    return end - start <= MAX_VALUE_BYTES


@leaf
def _is_utf8(data: Bytes, at: int, end: int) -> bool:
    every = 0
    for position in range(at, end):  # No branch, so it is vectorized. Most text needs no more.
        every |= data[unsigned(position)]
    while every >= 0x80 and at < end:
        lead = signed(data[unsigned(at)])
        at += 1
        if lead < 0x80:
            continue
        trailing = 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
        if not 0xC2 <= lead <= 0xF4 or at + trailing > end:
            return False
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80  # Not overlong,
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF  # a surrogate or past U+10FFFF.
        for _ in range(trailing):
            if not low <= data[unsigned(at)] <= high:
                return False
            low, high = 0x80, 0xBF
            at += 1
    return True
