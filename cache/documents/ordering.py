"""Sorting cells as mongod sorts their values."""

import numpy as np

from ...kernels.addresses import address_of, bytes_at
from ...kernels.buckets import Values
from ...kernels.jit import Bytes, Int64s, kernel, leaf, signed
from ..rawbson import kinds
from ..rawbson.typed import TypedValues, typed_end
from .column import ADDRESS, FORM, LENGTH
from .encoding import encode
from .forms import KIND_MASK
from .paths import DOCUMENT_INDEX, END, KIND, START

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
    text, others = encode(ids.data, _located(*ids), np.arange(count, dtype=np.uint32))
    if len(text.rows) + len(others.rows) < count or (np.diff(others.offsets) == 2).any():
        return None
    cells = np.concatenate([keys, np.empty((1, count, 3), np.int64)])
    _fill(cells[-1], text, kinds.STRING)
    _fill(cells[-1], others, others.data[others.offsets[:-1]])
    return _merge_sort(cells, np.array([*directions, id_direction]), min(wanted, count))


def _fill(cells: Int64s, values: Values, forms: int | Bytes) -> None:
    cells[values.rows, FORM] = forms
    cells[values.rows, ADDRESS] = values.offsets[:-1].astype(np.int64) + address_of(values.data)
    cells[values.rows, LENGTH] = np.diff(values.offsets) - 1


@kernel
def _located(data: Bytes, starts: Int64s) -> Int64s:
    located = np.empty((len(starts), 4), np.int64)
    for index in range(len(starts)):
        located[index, DOCUMENT_INDEX], located[index, KIND] = index, data[starts[index]]
        located[index, START], located[index, END] = starts[index] + 1, typed_end(data, starts[index])
    return located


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
