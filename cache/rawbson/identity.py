"""Hash tables of typed values, in which integers and doubles are compared by value and the rest by their bytes.

A table's slots hold an index into its ``starts`` plus one, or 0.
"""

import secrets

import numpy as np

from ...kernels.jit import Bytes, Int64s, UInt32s, leaf, signed, unsigned
from . import kinds
from .typed import typed_end
from .walk import little_endian, same_bytes

SEED = secrets.randbits(62)  # So that chosen values cannot be made to collide.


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
def slot_of(data: Bytes, start: int, ids: Bytes, starts: Int64s, slots: UInt32s, seed: int) -> int:
    """The slot that holds the typed value at ``start``, or the empty one where it would go."""
    end, integer = typed_end(data, start), integer_in(data, data[start], start + 1)
    digest = _mixed(_mixed(seed, integer[1]), 0)
    for position in range(end if integer[0] else start, end):
        digest = _mixed(digest, signed(data[unsigned(position)]))
    slot = (digest & 0x7FFFFFFFFFFFFFFF) % len(slots)
    while slots[slot]:
        other = starts[signed(slots[slot]) - 1]
        if integer_in(ids, ids[other], other + 1) == integer and (
            integer[0] or same_bytes(data, start, end, ids, other, typed_end(ids, other))
        ):
            break
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return slot


@leaf
def _mixed(digest: int, word: int) -> int:
    digest = (digest ^ word) * 0x2545F4914F6CDD1D
    return digest ^ digest >> 29
