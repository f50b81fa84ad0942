"""An edge's ``_id`` in twelve bytes: an ObjectId as it is, and any other as a keyed hash of its value.

The hash has SipHash's rounds and a key that is new in each process. Among a billion edges, the chance that two
share a key is under one in a hundred billion.
"""

import secrets

import numpy as np

from ...kernels.jit import Bytes, Flags, Int64s, UInt32s, kernel, leaf
from ..documents.paths import END, KIND, START
from ..documents.scalars import without_decimals
from ..rawbson import kinds
from ..rawbson.identity import integer_in
from ..rawbson.walk import element_at, little_endian

State = tuple[int, int, int, int]

_SECRET = np.frombuffer(secrets.token_bytes(32), np.int64).copy()
_INTEGER, _NAME, _END = -1, -2, -3


def keys_of(batch: Bytes, ids: Int64s) -> UInt32s:
    """Three words for each located ``_id``."""
    ids = ids.copy()
    return _keys(without_decimals(batch, ids, _have_decimals(batch, ids)), ids, _SECRET)


@kernel
def _have_decimals(data: Bytes, ids: Int64s) -> Flags:
    found = np.zeros(len(ids), np.bool_)
    for index in range(len(ids)):
        kind, start, end, limit = ids[index, KIND], ids[index, START], ids[index, END], ids[index, END]
        at = _next_element(data, kind, start, end, limit)
        while kind != kinds.DECIMAL and at < limit:
            kind, start, end = element_at(data, at, limit)
            at = _next_element(data, kind, start, end, limit)
        found[index] = kind == kinds.DECIMAL
    return found


@leaf
def _next_element(data: Bytes, kind: int, start: int, end: int, limit: int) -> int:
    """BSON nests in the order of its bytes, so one pass reads a document at any depth."""
    at = start + 4 if kind in (kinds.DOCUMENT, kinds.ARRAY) else end
    while at < limit and data[at] == 0:
        at += 1
    return at


@leaf
def _turned(word: int, bits: int) -> int:
    return word << bits | word >> 64 - bits & (1 << bits) - 1


@leaf
def _round(state: State) -> State:
    a, b, c, d = state
    a, c = a + b, c + d
    b, d, a = _turned(b, 13) ^ a, _turned(d, 16) ^ c, _turned(a, 32)
    c, a = c + b, a + d
    return a, _turned(b, 17) ^ c, _turned(c, 32), _turned(d, 21) ^ a


@leaf
def _absorbed(state: State, word: int) -> State:
    a, b, c, d = _round((state[0], state[1], state[2], state[3] ^ word))
    return a ^ word, b, c, d


@leaf
def _with_bytes(state: State, tag: int, data: Bytes, start: int, end: int) -> State:
    state = _absorbed(_absorbed(state, tag), end - start)
    for at in range(start, end, 8):
        state = _absorbed(state, little_endian(data, at, min(8, end - at)))
    return state


@leaf
def _with_value(state: State, data: Bytes, kind: int, start: int, limit: int) -> State:
    end = limit
    while True:
        whole, number = integer_in(data, kind, start)
        at = _next_element(data, kind, start, end, limit)
        if kind in (kinds.DOCUMENT, kinds.ARRAY):
            state, end = _absorbed(state, kind), start + 4
        elif whole:
            state = _absorbed(_absorbed(state, _INTEGER), number)
        else:
            state = _with_bytes(state, kinds.STRING if kind == kinds.SYMBOL else kind, data, start, end)
        if at > end:  # So many documents end here.
            state = _absorbed(_absorbed(state, _END), at - end)
        if at >= limit:
            return state
        kind, start, end = element_at(data, at, limit)
        state = _with_bytes(state, _NAME, data, at + 1, start)


@kernel
def _keys(data: Bytes, ids: Int64s, secret: Int64s) -> UInt32s:
    keys = np.empty((len(ids), 3), np.uint32)
    for index in range(len(ids)):
        kind, start = ids[index, KIND], ids[index, START]
        state = (secret[0], secret[1], secret[2], secret[3])
        if kind != kinds.OBJECT_ID:
            state = _with_value(state, data, kind, start, ids[index, END])
        for word in range(3):
            if kind == kinds.OBJECT_ID:
                keys[index, word] = little_endian(data, start + 4 * word, 4)
            else:
                state = _round(_round(_absorbed(state, _END - 1 - word)))
                keys[index, word] = state[0] ^ state[1] ^ state[2] ^ state[3]
    return keys
