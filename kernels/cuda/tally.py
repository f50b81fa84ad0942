"""The CUDA count of values: a thread for each, and one open hash table that they fill together.

A slot is a key and a count. The key is a bucket's number over the first index there of a value, plus one.
``claimed[0]`` counts the slots in use, and their numbers follow for as long as there is room.
"""

from ..addresses import bytes_at, uint32s_at
from ..jit import Bytes, Int64s, UInt32s, signed, unsigned
from .resident import DATA, OFFSETS, ROWS, Listing, field, task_of, tasks_in
from .runtime import cuda, device_function, gpu_kernel
from .warps import ALL_LANES, LANES, has_bit, lane, lowest, ones, votes, warp, warps

_NOWHERE, _FULL = -1, -2


@device_function
def _value(listing: Listing, bucket: int, index: int) -> tuple[int, int]:
    """Its address and its length."""
    bounds = uint32s_at(field(listing, bucket, OFFSETS) + 4 * index, 2)
    return field(listing, bucket, DATA) + signed(bounds[0]), signed(bounds[1]) - signed(bounds[0])


@device_function
def _same(one: Bytes, place: tuple[int, int]) -> bool:
    other = bytes_at(place[0], place[1])
    differing = len(one) - len(other)
    for at in range(0 if differing else len(one)):  # With no early exit, the loads overlap.
        differing |= signed(one[unsigned(at)] ^ other[unsigned(at)])
    return differing == 0


@device_function
def _slot_of(listing: Listing, bucket: int, index: int, slots: Int64s, claimed: UInt32s) -> int:
    address, length = _value(listing, bucket, index)
    value, key, digest = bytes_at(address, length), (bucket << 32) + index + 1, bucket
    for at in range(len(value)):
        digest = (digest ^ signed(value[unsigned(at)])) * 0x01000193 & 0x7FFFFFFF
    for tried in range(len(slots) >> 1):
        if tried & 31 == 31 and cuda.atomic.add(claimed, 0, 0) >= len(claimed):  # Others may be filling the table.
            break
        slot = 2 * ((digest ^ digest >> 15) + tried) & len(slots) - 1
        holder = signed(slots[unsigned(slot)]) or signed(cuda.atomic.cas(slots, slot, 0, key))
        if holder == 0:
            place = signed(cuda.atomic.add(claimed, 0, 1)) + 1
            if place >= len(claimed):
                break
            claimed[unsigned(place)] = slot
            return slot
        if holder >> 32 == bucket and _same(value, _value(listing, bucket, (holder & 0xFFFFFFFF) - 1)):
            if key < holder:
                cuda.atomic.min(slots, slot, key)
            return slot
    return _FULL


@gpu_kernel
def count_values(listing: Listing, members: UInt32s, slots: Int64s, claimed: UInt32s) -> None:
    """``members`` has a bit for each row. ``slots`` is empty, a power of two, and has more than ``claimed`` lists."""
    task = warp()
    while task < tasks_in(listing):
        bucket, first, last = task_of(listing, task)
        rows = uint32s_at(field(listing, bucket, ROWS), last)
        for index in range(first + lane(), last + lane(), LANES):
            slot = signed(_NOWHERE)
            if index < last and has_bit(members, signed(rows[unsigned(index)])):
                slot = _slot_of(listing, bucket, index, slots, claimed)
            alike = signed(cuda.match_any_sync(ALL_LANES, slot)) & ALL_LANES  # Most lanes have one of a few values.
            if slot >= 0 and lane() == lowest(alike):
                cuda.atomic.add(slots, slot + 1, ones(alike))
            if votes(slot == _FULL):
                return
        task += warps()


@gpu_kernel
def collect_counts(slots: Int64s, claimed: UInt32s, out: UInt32s) -> None:
    """``out[0]`` counts the values, and each follows as its bucket's number, its index and its count."""
    place, count = signed(cuda.grid(1)), min(signed(claimed[0]), len(claimed) - 1)
    if place == 0:
        out[0] = count
    while place < count:
        slot, at = signed(claimed[unsigned(place + 1)]), unsigned(1 + 3 * place)
        key = slots[unsigned(slot)]
        out[at], out[at + unsigned(1)], out[at + unsigned(2)] = key >> 32, key - 1, slots[unsigned(slot + 1)]
        place += cuda.gridsize(1)
