"""A filter's values as the byte strings to look for, made by the very code that fills the buckets."""

from collections.abc import Iterable, Sequence

import numpy as np
from bson import Decimal128, Int64

from ..rawbson import kinds
from ..rawbson.elements import Element, array_of, elements_of
from . import encoding
from .clauses import Bounded
from .paths import locate_elements

_ABOVE_NAN = bytes([encoding.NUMBER]) + bytes(7) + b"\1"


def encoded(values: Iterable[Element]) -> tuple[list[bytes], list[bytes]]:
    """As text and as keys. A decimal becomes its mark, and the double and the integer that it may equal."""
    data = np.frombuffer(array_of(twin for value in values for twin in _twins(value)), np.uint8)
    located = locate_elements(data)
    text, keys = encoding.encode(data, located, np.zeros(len(located), np.uint32))
    return [text.value(at) for at in range(len(text.rows))], [keys.value(at) for at in range(len(keys.rows))]


def key_range(bounds: Sequence[Bounded]) -> tuple[bytes, bytes]:
    """The least and the greatest key within ``bounds``, which are all numbers or all dates."""
    keys = encoded(bound.bound for bound in bounds)[1]
    tag = keys[0][:1]
    low, high = _ABOVE_NAN if tag[0] == encoding.NUMBER else tag + b"\0", tag + b"\xff" * 16
    for key, bound in zip(keys, bounds, strict=True):
        if bound.is_upper:
            high = min(high, (int.from_bytes(key) - 1).to_bytes(len(key)) + b"\xff\xff" if bound.is_strict else key)
        else:
            low = max(low, key + b"\0" if bound.is_strict else key)
    return low, high


def _twins(value: Element) -> list[Element]:
    if value.kind != kinds.DECIMAL:
        return [value]
    number = Decimal128.from_bid(value.value).to_decimal()
    if number.is_nan():
        return [value, *elements_of({"double": float("nan")})]
    whole = {"integer": Int64(number)} if -(2**63) <= number < 2**63 else {}
    return [value, *elements_of({"double": float(number), **whole})]
