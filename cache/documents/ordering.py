"""Sorting cells as mongod sorts their values."""

import numpy as np

from ...kernels.addresses import bytes_at
from ...kernels.jit import Bytes, Int64s, kernel, leaf, signed
from ..rawbson import kinds
from ..rawbson.typed import TypedValues, typed_end
from .column import ADDRESS, FORM, LENGTH
from .encoding import LONGEST_NUMBER, write_key
from .forms import KIND_MASK

_TEXT_CLASS = 2
_CLASSES = np.zeros(KIND_MASK + 1, np.int64)  # Missing and null are one, and come first.
_CLASSES[[kinds.DOUBLE, kinds.INT32, kinds.INT64]] = 1
_CLASSES[[kinds.STRING, kinds.SYMBOL]] = _TEXT_CLASS
_CLASSES[[kinds.BINARY, kinds.OBJECT_ID, kinds.BOOLEAN, kinds.DATE]] = range(3, 7)


def ordered(keys: Int64s, directions: list[int], ids: TypedValues, id_direction: int, wanted: int) -> Int64s | None:
    """The indices of the first ``wanted`` documents, by the cells of each sort key and then by ``_id``.

    None if some ``_id`` is of a type that is not sorted here.
    """
    count = len(ids.starts)
    if count < 2:
        return np.arange(min(count, wanted))
    cells, room = np.empty((len(keys) + 1, count, 3), np.int64), np.empty(ids.size() + LONGEST_NUMBER * count, np.uint8)
    cells[:-1] = keys
    if not _fill_id_cells(*ids, cells[-1], room):
        return None
    return _merge_sort(cells, np.array([*directions, id_direction]), min(wanted, count))


@kernel
def _fill_id_cells(ids: Bytes, starts: Int64s, cells: Int64s, room: Bytes) -> bool:
    """Their keys are written in ``room``."""
    at = 0
    for index in range(len(starts)):
        kind, start, end = signed(ids[starts[index]]), starts[index] + 1, typed_end(ids, starts[index])
        if kind in (kinds.STRING, kinds.SYMBOL):
            address, length = signed(ids.ctypes.data) + start + 4, end - start - 5
        else:
            address, length = signed(room.ctypes.data) + at, write_key(ids, kind, start, end, room, at) - at
            if length < 2:
                return False
            at += length
        cells[index, FORM], cells[index, ADDRESS], cells[index, LENGTH] = kind, address, length
    return True


@leaf
def _head(form: int, address: int, length: int) -> int:
    """A number that sorts like the value, as far as its class and seven bytes can tell."""
    head = signed(_CLASSES[form & KIND_MASK])
    if form & KIND_MASK == kinds.BINARY:  # mongod puts the shorter first.
        return head << 56 | length
    value, first = bytes_at(address, length), 0 if head == _TEXT_CLASS else 1
    for at in range(first, first + 7):
        head = head << 8 | (signed(value[at]) if at < length else 0)
    return head


@leaf
def _precedes(cells: Int64s, heads: Int64s, directions: Int64s, one: int, other: int) -> bool:
    for key in range(len(directions)):
        order = heads[key, one] - heads[key, other]
        if order == 0:
            left = bytes_at(cells[key, one, ADDRESS], cells[key, one, LENGTH])
            right = bytes_at(cells[key, other, ADDRESS], cells[key, other, LENGTH])
            at, shared = 0, min(len(left), len(right))
            while at < shared and left[at] == right[at]:
                at += 1
            order = signed(left[at]) - signed(right[at]) if at < shared else len(left) - len(right)
        if order != 0:
            return bool((order < 0) == (directions[key] > 0))
    return False


@kernel
def _merge_sort(cells: Int64s, directions: Int64s, wanted: int) -> Int64s:
    """No run is kept past ``wanted``, so a short page costs little more than one pass."""
    count = cells.shape[1]
    heads = np.empty((len(directions), count), np.int64)
    runs: Int64s = np.empty(count, np.int64)
    merged: Int64s = np.empty(count, np.int64)
    for index in range(count):
        runs[index] = index
        for key in range(len(directions)):
            heads[key, index] = _head(cells[key, index, FORM], cells[key, index, ADDRESS], cells[key, index, LENGTH])
    width = 1
    while width < count:
        for start in range(0, count, 2 * width):
            left, right, kept = signed(start), signed(min(start + width, count)), min(width, wanted)
            left_end, right_end = min(left + kept, count), min(right + kept, count)
            in_order = right == right_end or _precedes(cells, heads, directions, runs[left_end - 1], runs[right])
            for at in range(start, start + min(left_end - left + right_end - right, wanted)):
                if left < left_end and (
                    in_order or right == right_end or not _precedes(cells, heads, directions, runs[right], runs[left])
                ):
                    merged[at], left = runs[left], left + 1
                else:
                    merged[at], right = runs[right], right + 1
        runs, merged, width = merged, runs, 2 * width
    return runs[:wanted]
