"""Hash tables of typed values, in which integers, doubles and documents are compared by value, the rest by bytes.

A table's slots hold an index into its ``starts`` plus one, or 0.
"""

import secrets

from ...kernels.jit import Bytes, Int64s, UInt32s, leaf, signed, unsigned
from . import kinds
from .digest import State, integer_in, squeezed, with_value
from .typed import typed_end
from .walk import same_bytes

SEED = secrets.randbits(62)  # So that chosen values cannot be made to collide.


@leaf
def slot_of(data: Bytes, start: int, ids: Bytes, starts: Int64s, slots: UInt32s, seed: int) -> int:
    """The slot that holds the typed value at ``start``, or the empty one where it would go."""
    if data[start] == kinds.DOCUMENT:
        return _slot_of_document(data, start, ids, starts, slots, seed)
    end, integer = typed_end(data, start), integer_in(data, data[start], start + 1)
    digest = _mixed(_mixed(seed, integer[1]), 0)
    for position in range(end if integer[0] else start, end):
        digest = _mixed(digest, signed(data[unsigned(position)]))
    slot = (digest & 0x7FFFFFFFFFFFFFFF) % len(slots)
    while slots[slot]:
        other = signed(starts[signed(slots[slot]) - 1])
        if integer_in(ids, ids[other], other + 1) == integer and (
            integer[0] or same_bytes(data, start, end, ids, other, typed_end(ids, other))
        ):
            break
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return slot


@leaf
def _slot_of_document(data: Bytes, start: int, ids: Bytes, starts: Int64s, slots: UInt32s, seed: int) -> int:
    """Two are taken for equal if all 256 bits of their hashes are."""
    state = _hashed(data, start, seed)
    slot = (squeezed(state, 0)[1] & 0x7FFFFFFFFFFFFFFF) % len(slots)
    while slots[slot]:
        other = signed(starts[signed(slots[slot]) - 1])
        if ids[other] == kinds.DOCUMENT and _hashed(ids, other, seed) == state:
            break
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return slot


@leaf
def _hashed(data: Bytes, start: int, seed: int) -> State:
    key = (seed, _mixed(seed, 1), _mixed(seed, 2), _mixed(seed, 3))
    return with_value(key, data, signed(data[start]), start + 1, typed_end(data, start))


@leaf
def _mixed(digest: int, word: int) -> int:
    digest = (digest ^ word) * 0x2545F4914F6CDD1D
    return digest ^ digest >> 29
