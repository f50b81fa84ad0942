"""A filter's values as the byte strings to look for, made by the very code that fills the buckets."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from bson import Decimal128, Int64

from ..documents import encoding
from ..documents.paths import locate_elements
from ..rawbson import kinds
from ..rawbson.elements import Element, array_of, elements_of
from .clauses import Bound
from .ranks import BOUNDABLE, TEXT

BOUNDS = {b"$gt": (False, True), b"$gte": (False, False), b"$lt": (True, True), b"$lte": (True, False)}
"""Whether each is upper, and strict."""

_ABOVE_NAN = bytes([encoding.NUMBER]) + bytes(7) + b"\1"
_ABOVE_TEXT = b"\xff"  # No UTF-8 has this byte.
_FEW = 8  # These are encoded one at a time, which spares making an array of them.


def encoded(values: Sequence[Element]) -> tuple[list[bytes], list[bytes]]:
    """As text and as keys. A decimal becomes its mark, and the double and the integer that it may equal."""
    if len(values) <= _FEW and all(map(_is_simple, values)):
        return [one.value[4:-1] for one in values if one.kind in TEXT], [
            _key(one) for one in values if one.kind not in TEXT
        ]
    data = np.frombuffer(array_of(twin for value in values for twin in _twins(value)), np.uint8)
    located = locate_elements(data)
    text, keys = encoding.encode(data, located, np.zeros(len(located), np.uint32))
    return [text.value(at) for at in range(len(text.rows))], [keys.value(at) for at in range(len(keys.rows))]


def can_bound(value: Element) -> bool:
    if value.kind in TEXT:
        return bool(encoded([value])[0])
    return value.kind in BOUNDABLE and not math.isnan(value.number() or 0)


def value_range(bounds: Sequence[Bound]) -> tuple[bool, bytes, bytes]:
    """Whether the values within ``bounds`` are text, and the least and the greatest. There may be none."""
    is_text = bounds[0].value.kind in TEXT
    ends = [bound.value.value[4:-1] if is_text else _key(bound.value) for bound in bounds]
    tag = b"" if is_text else ends[0][:1]
    low = b"" if is_text else _ABOVE_NAN if tag[0] == encoding.NUMBER else tag + b"\0"
    high = _ABOVE_TEXT if is_text else tag + b"\xff" * 16
    for end, (_, is_upper, is_strict) in zip(ends, bounds, strict=True):
        if not is_upper:
            low = max(low, end + b"\0" if is_strict else end)
        elif not is_strict:
            high = min(high, end)
        elif not is_text:
            high = min(high, (int.from_bytes(end) - 1).to_bytes(len(end)) + b"\xff\xff")
        elif end:
            high = min(high, end[:-1] + bytes([end[-1] - 1]) + _ABOVE_TEXT if end[-1] else end[:-1])
        else:
            return is_text, _ABOVE_TEXT, b""
    return is_text, low, high


def _is_simple(value: Element) -> bool:
    if value.kind in TEXT:
        return len(value.value) < encoding.MAX_VALUE_BYTES and value.value[4:].isascii()
    return value.kind != kinds.DECIMAL


def _key(value: Element) -> bytes:
    return encoding.key_of(value.kind, np.frombuffer(value.value, np.uint8)).tobytes()


def _twins(value: Element) -> Iterable[Element]:
    if value.kind != kinds.DECIMAL:
        return [value]
    number = Decimal128.from_bid(value.value).to_decimal()
    if number.is_nan():
        return [value, *elements_of({"double": float("nan")})]
    whole = {"integer": Int64(number)} if -(2**63) <= number < 2**63 else {}
    return [value, *elements_of({"double": float(number), **whole})]
