"""An edge's ``_id`` in twelve bytes: an ObjectId as it is, and any other as a keyed hash of its value.

The hash has a secret that is new for each load. Among a billion edges, the chance that two share a key is
under one in a hundred billion.
"""

import secrets

import numpy as np

from ...kernels.jit import Bytes, Flags, Int64s, UInt32s, kernel, leaf, signed
from ..documents.paths import END, KIND, START
from ..documents.scalars import without_decimals
from ..rawbson import kinds
from ..rawbson.digest import holds, squeezed, with_value
from ..rawbson.walk import little_endian


def new_secret() -> Int64s:
    return np.frombuffer(secrets.token_bytes(32), np.int64).copy()


def keys_of(batch: Bytes, ids: Int64s, secret: Int64s) -> UInt32s:
    """Three words for each located ``_id``."""
    ids = ids.copy()
    return _keys(without_decimals(batch, ids, _need_respelling(batch, ids)), ids, secret)


@leaf
def nth_word(first: int, ordinal: int, secret: Int64s, word: int) -> int:
    """A word of the key of one of a document's edges, from that of its first edge, which is the document's own."""
    mixed = (ordinal * (secret[word] | 1) ^ secret[3]) * 0x2545F4914F6CDD1D
    mixed = (mixed ^ mixed >> 32 & 0xFFFFFFFF) * (secret[word] | 1)
    return signed(first) ^ (mixed >> 32 & 0xFFFFFFFF if ordinal else 0)


@kernel
def nth_keys(keys: UInt32s, documents: Int64s, ordinals: Int64s, secret: Int64s) -> UInt32s:
    found = np.empty((len(documents), 3), np.uint32)
    for index in range(len(documents)):
        for word in range(3):
            found[index, word] = nth_word(keys[documents[index], word], ordinals[index], secret, word)
    return found


@kernel
def _need_respelling(data: Bytes, ids: Int64s) -> Flags:
    found = np.zeros(len(ids), np.bool_)
    for index in range(len(ids)):
        for kind in (kinds.DECIMAL, kinds.CODE_WITH_SCOPE):
            found[index] |= holds(data, ids[index, KIND], ids[index, START], ids[index, END], kind)
    return found


@kernel
def _keys(data: Bytes, ids: Int64s, secret: Int64s) -> UInt32s:
    keys = np.empty((len(ids), 3), np.uint32)
    for index in range(len(ids)):
        kind, start = ids[index, KIND], ids[index, START]
        state = (secret[0], secret[1], secret[2], secret[3])
        if kind != kinds.OBJECT_ID:
            state = with_value(state, data, kind, start, ids[index, END])
        for word in range(3):
            if kind == kinds.OBJECT_ID:
                keys[index, word] = little_endian(data, start + 4 * word, 4)
            else:
                state, keys[index, word] = squeezed(state, word)
    return keys
