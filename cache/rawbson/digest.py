"""A keyed hash, with SipHash's rounds, that is the same for values which mongod finds equal.

Decimals and code with a scope are the exceptions: they are hashed by their bytes.
"""

import numpy as np

from ...kernels.jit import Bytes, leaf, signed
from . import kinds
from .walk import element_at, little_endian

State = tuple[int, int, int, int]

_NAN, _INTEGER, _NAME, _END = -1, -2, -3, -4


@leaf
def integer_in(data: Bytes, kind: int, start: int) -> tuple[bool, int]:
    """Whether a value is a whole number, and which."""
    if kind == kinds.INT32:
        return True, little_endian(data, start, 4) << 32 >> 32
    if kind not in (kinds.INT64, kinds.DOUBLE):
        return False, 0
    word = little_endian(data, start, 8)
    if kind == kinds.INT64:
        return True, word
    value = np.int64(word).view(np.float64)
    return (True, signed(value)) if -(2.0**63) <= value < 2.0**63 and value == np.floor(value) else (False, 0)


@leaf
def is_nan(data: Bytes, kind: int, start: int) -> bool:
    return kind == kinds.DOUBLE and bool(np.isnan(np.int64(little_endian(data, start, 8)).view(np.float64)))


@leaf
def holds(data: Bytes, kind: int, start: int, limit: int, wanted: int) -> bool:
    """Whether a value is of the ``wanted`` kind, or has one that is at any depth."""
    at = next_element(data, kind, start, limit, limit)
    while kind != wanted and at < limit:
        kind, start, end = element_at(data, at, limit)
        at = next_element(data, kind, start, end, limit)
    return kind == wanted


@leaf
def next_element(data: Bytes, kind: int, start: int, end: int, limit: int) -> int:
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
def with_value(state: State, data: Bytes, kind: int, start: int, limit: int) -> State:
    end = limit
    while True:
        whole, number = integer_in(data, kind, start)
        at = next_element(data, kind, start, end, limit)
        if kind in (kinds.DOCUMENT, kinds.ARRAY):
            state, end = _absorbed(state, kind), start + 4
        elif whole:
            state = _absorbed(_absorbed(state, _INTEGER), number)
        elif is_nan(data, kind, start):
            state = _absorbed(state, _NAN)
        else:
            state = _with_bytes(state, kinds.STRING if kind == kinds.SYMBOL else kind, data, start, end)
        if at > end:  # So many documents end here.
            state = _absorbed(_absorbed(state, _END), at - end)
        if at >= limit:
            return state
        kind, start, end = element_at(data, at, limit)
        state = _with_bytes(state, _NAME, data, at + 1, start)


@leaf
def squeezed(state: State, index: int) -> tuple[State, int]:
    """The next state, and the hash's word number ``index``."""
    state = _round(_round(_absorbed(state, _END - 1 - index)))
    return state, state[0] ^ state[1] ^ state[2] ^ state[3]
