"""BSON values as keys: a type byte and a value, the same for all that mongod finds equal.

A value tells its own length, so no key is the start of another, even where one string is the start of another.
"""

import numpy as np

from ...kernels.buckets import copy_bytes
from ...kernels.jit import Bytes, Int64s, kernel
from ...kernels.keys.packed import PADDING, Keys
from ..documents.paths import END, KIND, START
from ..documents.scalars import NAN, SCALAR, without_decimals
from ..rawbson import kinds
from ..rawbson.digest import integer_in, is_nan
from ..rawbson.elements import Element
from ..rawbson.walk import put_little_endian


def keys_at(batch: Bytes, located: Int64s) -> Keys:
    """A value that can be no key gives the empty one. It changes ``located``."""
    return _spelt(without_decimals(batch, located, located[:, KIND] == kinds.DECIMAL), located)


def value_of(key: bytes) -> Element:
    return Element(key[0], b"", key[1:])


@kernel
def _spelt(batch: Bytes, located: Int64s) -> Keys:
    size = PADDING
    for index in range(len(located)):
        size += max(located[index, END] - located[index, START], 8) + 1 if SCALAR[located[index, KIND]] else 0
    data, offsets, at = np.empty(size, np.uint8), np.zeros(len(located) + 1, np.int64), 0
    for index in range(len(located)):
        kind, start, end = located[index, KIND], located[index, START], located[index, END]
        is_whole, whole = integer_in(batch, kind, start)
        if is_whole:
            data[at], at = kinds.INT64, put_little_endian(whole, 8, data, at + 1)
        elif is_nan(batch, kind, start):
            data[at], at = kind, put_little_endian(NAN, 8, data, at + 1)
        elif SCALAR[kind]:
            data[at] = kinds.STRING if kind == kinds.SYMBOL else kind
            copy_bytes(batch, start, data, at + 1, end - start)
            at += 1 + end - start
        offsets[index + 1] = at
    return Keys(data[: at + PADDING], offsets)
