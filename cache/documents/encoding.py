"""BSON values as the byte strings that buckets hold.

Strings and symbols are *text*: their own UTF-8. Numbers, ObjectIds, dates, booleans and binary data are
*keys*: a tag and bytes that are equal exactly when mongod finds the values equal. A value that might match
but has no such form is a key of only its tag, which every search that it might match also looks for. Other
values, such as nulls and documents, match no clause that is served, and are not kept.
"""

import numpy as np

from ...kernels.buckets import SEPARATOR, Values, copy_bytes
from ...kernels.jit import Bytes, Int64s, UInt32s, kernel, leaf, signed, unsigned
from ..rawbson import kinds
from ..rawbson.walk import little_endian
from .paths import DOCUMENT_INDEX, END, KIND, START

MAX_VALUE_BYTES = 1 << 20

NUMBER = kinds.DOUBLE
OPAQUE_TEXT = bytes([kinds.STRING])  # Too long, or not UTF-8.
STORED_REGEX = bytes([kinds.REGEX])  # Matched by a regex that is spelt the same.
DECIMAL = bytes([kinds.DECIMAL])

_LONGEST_NUMBER = 11
_SIGN = -(1 << 63)


@kernel
def encode(data: Bytes, located: Int64s, rows: UInt32s) -> tuple[Values, Values]:
    """The text and the keys among ``located`` values. ``rows`` gives each document's row."""
    count, size = len(located), 0
    for index in range(count):
        size += min(located[index, END] - located[index, START], MAX_VALUE_BYTES) + _LONGEST_NUMBER + 1
    text = Values(np.empty(size, np.uint8), np.zeros(count + 1, np.uint32), np.empty(count, np.uint32))
    keys = Values(np.empty(size, np.uint8), np.zeros(count + 1, np.uint32), np.empty(count, np.uint32))
    texts = key_count = 0
    for index in range(count):
        kind, start, end = located[index, KIND], located[index, START], located[index, END]
        row, length = rows[located[index, DOCUMENT_INDEX]], end - start - 5
        is_string = kind in (kinds.STRING, kinds.SYMBOL)
        if is_string and length <= MAX_VALUE_BYTES and _is_utf8(data, start + 4, end - 1):
            at = signed(text.offsets[texts])
            copy_bytes(data, start + 4, text.data, at, length)
            texts = _close(text, texts, at + length, row)
            continue
        at = signed(keys.offsets[key_count])
        after = _write_key(data, kinds.STRING if is_string else kind, start, end, keys.data, at)
        if after > at:
            key_count = _close(keys, key_count, after, row)
    return (
        Values(text.data, text.offsets[: texts + 1], text.rows[:texts]),
        Values(keys.data, keys.offsets[: key_count + 1], keys.rows[:key_count]),
    )


@leaf
def _close(values: Values, count: int, end: int, row: int) -> int:
    values.data[end] = SEPARATOR
    values.rows[count] = row
    values.offsets[count + 1] = end + 1
    return count + 1


@leaf
def _write_key(data: Bytes, kind: int, start: int, end: int, out: Bytes, at: int) -> int:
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
    if kind == kinds.OBJECT_ID or (kind == kinds.BINARY and end - start <= MAX_VALUE_BYTES):
        copy_bytes(data, start, out, at + 1, end - start)
        return at + 1 + end - start
    return at + 1 if kind in (kinds.STRING, kinds.BINARY, kinds.REGEX, kinds.DECIMAL) else at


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
