"""The host's keys, numbered from 1 in order of arrival, and a hash table that finds them.

A slot holds a key's hash above its number. The hash alone says where the slot belongs, so the table grows without
reading a key. Keys are only ever added, so a reader that ignores numbers past its own count needs no lock.
"""

import secrets
from typing import NamedTuple, Self

import numpy as np

from ..buckets import copy_bytes
from ..cpu.simd import prefetch
from ..devices.workspace import Launch, Task, Workspace
from ..jit import Int64s, UInt32s, inlined, kernel, signed, unsigned
from ..memory import allocate, resized
from .packed import GROUP, PADDING, Keys, hash_of, same_key

ABSENT = 0  # The number of the empty key, and of any that is not known.
_SLOTS_PER_KEY = 1.4
_NUMBER = 0xFFFFFFFF


class Table(NamedTuple):
    keys: Keys  # The arrays are longer than is needed.
    slots: Int64s
    used: int  # Numbers, with ABSENT.
    seed: int

    @classmethod
    def empty(cls) -> Self:
        return cls(Keys.of([b""]), np.zeros(1, np.int64), 1, secrets.randbits(63))

    @property
    def nbytes(self) -> int:
        return self.keys.data.nbytes + self.keys.offsets.nbytes + self.slots.nbytes

    @property
    def known(self) -> Keys:
        return Keys(self.keys.data, self.keys.offsets[: self.used + 1])

    def numbers(self, keys: Keys, space: Workspace) -> UInt32s:
        """``space`` shares the host's memory."""
        found = np.empty(keys.size, np.uint32)
        space.run(_PROBE, Launch((self, keys, np.empty(keys.size, np.uint32), found), keys.groups))
        return found

    def confirmed(self, keys: Keys, guesses: UInt32s) -> UInt32s:
        """The guesses that are their keys' numbers, and ABSENT for the rest."""
        return _confirmed(self.keys, keys, guesses)

    def with_keys(self, keys: Keys, spare: float) -> tuple["Table", UInt32s]:
        """And their numbers. Call this only on the latest table."""
        used, size = self.used + keys.size, int(self.keys.offsets[self.used]) + len(keys.data)
        fits = used < len(self.keys.offsets) and size <= len(self.keys.data)
        roomy, numbers = self if fits else self._resized(used, size, spare), np.zeros(keys.size, np.uint32)
        return roomy._replace(used=_add(roomy, keys, numbers)), numbers

    def trimmed(self, spare: float) -> "Table":
        return self._resized(self.used, int(self.keys.offsets[self.used]) + PADDING, spare)

    def _resized(self, used: int, size: int, spare: float) -> "Table":
        data = resized(self.keys.data, int(self.keys.offsets[self.used]), int(size * (1 + spare)))
        offsets = resized(self.keys.offsets, self.used + 1, int(used * (1 + spare)) + 1)
        slots = allocate(int(len(offsets) * _SLOTS_PER_KEY), np.int64)
        _move(self.slots, slots)
        return self._replace(keys=Keys(data, offsets), slots=slots)


@inlined
def _first_slot(slots: Int64s, hash_: int) -> int:
    return hash_ * len(slots) >> 31


@inlined
def _next_slot(slots: Int64s, slot: int) -> int:
    return slot + 1 if slot + 1 < len(slots) else 0


@inlined
def _is_numbered(known: Keys, number: int, keys: Keys, index: int) -> bool:
    return same_key(known.data, known.offsets[unsigned(number)], known.offsets[unsigned(number + 1)], keys, index)


@inlined
def _search(table: Table, used: int, keys: Keys, index: int, hash_: int) -> tuple[int, int]:
    """A key's number, and the slot at which the search ended."""
    slot = _first_slot(table.slots, hash_)
    entry = table.slots[unsigned(slot)]
    while entry and not (
        entry >> 32 == hash_ and entry & _NUMBER < used and _is_numbered(table.keys, entry & _NUMBER, keys, index)
    ):
        slot = _next_slot(table.slots, slot)
        entry = table.slots[unsigned(slot)]
    return entry & _NUMBER, slot


@inlined
def _probe(state: tuple[Table, Keys, UInt32s, UInt32s], group: int) -> None:
    """Each loop asks memory for what the next will read."""
    table, keys, hashes, found = state
    slots, first, last = table.slots, group * GROUP, min(group * GROUP + GROUP, len(found))
    for index in range(first, last):
        hashes[unsigned(index)] = hash_of(keys, index, table.seed)
        prefetch(slots, _first_slot(slots, signed(hashes[unsigned(index)])))
    for index in range(first, last):
        slot = _first_slot(slots, signed(hashes[unsigned(index)]))
        entry = slots[unsigned(slot)]
        while entry and (entry >> 32 != hashes[unsigned(index)] or entry & _NUMBER >= table.used):
            slot = _next_slot(slots, slot)
            entry = slots[unsigned(slot)]
        found[unsigned(index)] = entry & _NUMBER
        prefetch(table.keys.offsets, entry & _NUMBER)
    for index in range(first, last):
        prefetch(table.keys.data, table.keys.offsets[found[unsigned(index)]])
        prefetch(table.keys.data, table.keys.offsets[unsigned(signed(found[unsigned(index)]) + 1)])
    for index in range(first, last):
        if found[unsigned(index)] and not _is_numbered(table.keys, signed(found[unsigned(index)]), keys, index):
            found[unsigned(index)] = _search(table, table.used, keys, index, signed(hashes[unsigned(index)]))[0]


_PROBE = Task(_probe, grain=16)


@kernel
def _confirmed(known: Keys, keys: Keys, guesses: UInt32s) -> UInt32s:
    found = guesses.copy()
    for index in range(len(found)):
        if not _is_numbered(known, signed(found[index]), keys, index):
            found[index] = ABSENT
    return found


@kernel
def _add(table: Table, keys: Keys, numbers: UInt32s) -> int:
    (data, offsets), used = table.keys, table.used
    for index in range(len(numbers)):
        prefetch(table.slots, _first_slot(table.slots, hash_of(keys, min(index + 8, len(numbers) - 1), table.seed)))
        length, hash_ = keys.offsets[index + 1] - keys.offsets[index], hash_of(keys, index, table.seed)
        numbers[index], slot = _search(table, used, keys, index, hash_)
        if length and numbers[index] == ABSENT:
            copy_bytes(keys.data, keys.offsets[index], data, offsets[used], length)
            offsets[used + 1], table.slots[slot] = offsets[used] + length, hash_ << 32 | used
            numbers[index], used = used, used + 1
    return used


@kernel
def _move(old: Int64s, slots: Int64s) -> None:
    for entry in old:
        if entry:
            slot = _first_slot(slots, entry >> 32)
            while slots[slot]:
                slot = _next_slot(slots, slot)
            slots[slot] = entry
