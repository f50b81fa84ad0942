"""Each row's value as ready BSON, with *holes* where a column already holds the bytes.

A record is a header, its holes, and the rest of the document. A hole is a position in the whole document and the
column that fills it. Records lie in pages that never move, and compaction empties one page at a time.
"""

from collections import deque
from collections.abc import Iterable
from typing import Self

import numpy as np

from ...kernels.addresses import address_of, bytes_at
from ...kernels.buckets import copy_bytes
from ...kernels.jit import Bytes, Flags, Int64s, UInt32s, kernel, leaf, signed
from ...kernels.memory import allocate, charged, reaching
from ..documents.column import ADDRESS, FORM, LENGTH
from ..documents.encoding import write_value
from ..documents.forms import KIND_MASK
from ..documents.paths import END, START
from ..rawbson import kinds
from ..rawbson.typed import put_index
from ..rawbson.walk import little_endian, put_little_endian
from ..saved import Tree

HOLE_BYTES = 5
_SIZE, _ROW, _HOLES, _HEADER_BYTES = 0, 4, 8, 9
_PAGE_BYTES = 128 * 1024  # Small writes share a page. A batch of a quarter of this has its own.
_GARBAGE = 1 / 4


class Records:
    """For one writer. ``drop``, ``renumber`` and ``compact`` must not overlap a reader."""

    def __init__(self) -> None:
        self._addresses = allocate(0, np.int64)  # By row. 0 once it is dead.
        self._pages: deque[Bytes] = deque()
        self._open = np.zeros(0, np.uint8)  # The unused end of a page.
        self._page_bytes = self._dead_bytes = 0
        self._to_empty = 0  # The oldest pages.

    @classmethod
    def restored(cls, saved: Tree) -> Self:
        records = cls()
        records._pages = deque(page.read() for page in saved["pages"])
        records._addresses, bases = saved["addresses"].read(), saved["bases"].read()
        records._page_bytes, records._dead_bytes = sum(map(len, records._pages)), int(saved["deadBytes"])
        order, rows = np.argsort(bases), np.flatnonzero(records._addresses)
        pages = order[np.searchsorted(bases[order], records._addresses[rows], "right") - 1]
        records._addresses[rows] += (_addresses_of(records._pages) - bases)[pages]
        _label(records._addresses)
        return records

    def saved(self) -> Tree:
        """It copies the arrays that later writes would spoil."""
        pages = [page.copy() if np.may_share_memory(page, self._open) else page for page in self._pages]
        places = {"addresses": self._addresses.copy(), "bases": _addresses_of(self._pages)}
        return {**places, "pages": pages, "deadBytes": self._dead_bytes}

    @property
    def nbytes(self) -> int:
        return self._addresses.nbytes + self._page_bytes

    def add(self, batch: Bytes, documents: Int64s, rows: UInt32s, holes: Int64s) -> None:
        """``holes`` has a located value for each column and document, which is empty where there is no hole."""
        self._addresses = reaching(self._addresses, rows)
        cut = holes[..., END] - holes[..., START]
        size = (documents[:, END] - documents[:, START] + _HEADER_BYTES).sum() - (cut[cut > 0] - HOLE_BYTES).sum()
        _write(batch, documents, rows, holes, self._room(int(size)), self._addresses)

    def drop(self, rows: UInt32s) -> None:
        self._dead_bytes += _drop(rows, self._addresses)

    def renumber(self, kept: UInt32s) -> None:
        self._addresses = charged(self._addresses[kept])
        _label(self._addresses)

    def needs_compaction(self) -> bool:
        return self._to_empty > 0 or self._dead_bytes > max(_GARBAGE * self._page_bytes, _PAGE_BYTES)

    def compact(self) -> None:
        if not self._to_empty:
            self._to_empty, self._open = len(self._pages), np.zeros(0, np.uint8)
        page = self._pages[0]
        live, dead = _move(page, np.zeros(0, np.uint8), self._addresses)
        if dead:
            _move(page, self._room(live), self._addresses)
            self._pages.popleft()
            self._page_bytes, self._dead_bytes = self._page_bytes - len(page), self._dead_bytes - dead
        else:
            self._pages.rotate(-1)
        self._to_empty -= 1

    def sizes(self, rows: UInt32s) -> Int64s:
        """Of the whole documents."""
        return _sizes(rows, self._addresses)

    def array(self, is_found: Flags, rows: UInt32s, cells: Int64s, size: int) -> bytes:
        """A BSON array, with null where there is no row. ``size`` is at least its length."""
        return _array(is_found, rows, self._addresses, cells, size).tobytes()

    def _room(self, size: int) -> Bytes:
        if size > len(self._open):
            is_large = size >= _PAGE_BYTES // 4
            page = allocate(size if is_large else min(max(size, self._page_bytes // 8), _PAGE_BYTES), np.uint8)
            self._pages.append(page)
            self._page_bytes += len(page)
            if is_large:
                return page
            self._open = page
        room, self._open = self._open[:size], self._open[size:]
        return room


def _addresses_of(pages: Iterable[Bytes]) -> Int64s:
    return np.array(list(map(address_of, pages)), np.int64)


@kernel
def _label(addresses: Int64s) -> None:
    """Write each living record's row in its header."""
    for row in range(len(addresses)):
        if addresses[row]:
            put_little_endian(row, 4, bytes_at(addresses[row], _HEADER_BYTES), _ROW)


@kernel
def _record_at(address: int) -> Bytes:
    return bytes_at(address, little_endian(bytes_at(address, _HEADER_BYTES), _SIZE, 4))


@leaf
def _body_of(record: Bytes) -> int:
    return _HEADER_BYTES + HOLE_BYTES * little_endian(record, _HOLES, 1)


@leaf
def _next_hole(holes: Int64s, index: int, after: int) -> int:
    """The column of a document's first hole from a position on, or -1."""
    best = -1
    for column in range(len(holes)):
        start = holes[column, index, START]
        if after <= start < holes[column, index, END] and (best < 0 or start < holes[best, index, START]):
            best = column
    return best


@kernel
def _write(batch: Bytes, documents: Int64s, rows: UInt32s, holes: Int64s, out: Bytes, addresses: Int64s) -> None:
    to = 0
    for index in range(len(rows)):
        record, at, count = to, documents[index, START], 0
        for column in range(len(holes)):
            count += holes[column, index, END] > holes[column, index, START]
        to += _HEADER_BYTES + HOLE_BYTES * count
        for hole in range(record + _HEADER_BYTES, record + _HEADER_BYTES + HOLE_BYTES * count, HOLE_BYTES):
            column = _next_hole(holes, index, at)
            start = holes[column, index, START]
            put_little_endian(start - documents[index, START] | column << 32, HOLE_BYTES, out, hole)
            copy_bytes(batch, at, out, to, start - at)
            at, to = holes[column, index, END], to + start - at
        copy_bytes(batch, at, out, to, documents[index, END] - at)
        to += documents[index, END] - at
        put_little_endian(to - record, 4, out, record + _SIZE)
        put_little_endian(rows[index], 4, out, record + _ROW)
        out[record + _HOLES], addresses[rows[index]] = count, signed(out.ctypes.data) + record


@kernel
def _drop(rows: UInt32s, addresses: Int64s) -> int:
    size = 0
    for row in rows:
        size, addresses[row] = size + len(_record_at(addresses[row])), 0
    return size


@kernel
def _move(page: Bytes, out: Bytes, addresses: Int64s) -> tuple[int, int]:
    """Count a page's live and dead bytes, and move the live ones if there is somewhere to put them."""
    at = live = 0
    while at + _HEADER_BYTES <= len(page) and little_endian(page, at + _SIZE, 4):
        size, row = little_endian(page, at + _SIZE, 4), little_endian(page, at + _ROW, 4)
        if row < len(addresses) and addresses[row] == signed(page.ctypes.data) + at:
            if len(out):
                copy_bytes(page, at, out, live, size)
                addresses[row] = signed(out.ctypes.data) + live
            live += size
        at += size
    return live, at - live


@kernel
def _sizes(rows: UInt32s, addresses: Int64s) -> Int64s:
    sizes = np.empty(len(rows), np.int64)
    for index in range(len(rows)):
        record = _record_at(addresses[rows[index]])
        sizes[index] = little_endian(record, _body_of(record), 4)
    return sizes


@kernel
def _array(is_found: Flags, rows: UInt32s, addresses: Int64s, cells: Int64s, size: int) -> Bytes:
    out, to, index = np.empty(size, np.uint8), 4, 0
    for position in range(len(is_found)):
        out[to] = kinds.DOCUMENT if is_found[position] else kinds.NULL
        to = put_index(position, out, to + 1)
        if is_found[position]:
            to, index = _restore(_record_at(addresses[rows[index]]), cells, index, out, to), index + 1
    out[to] = 0
    put_little_endian(to + 1, 4, out, 0)
    return out[: to + 1]


@leaf
def _restore(record: Bytes, cells: Int64s, index: int, out: Bytes, start: int) -> int:
    at, to = _body_of(record), start
    for hole in range(_HEADER_BYTES, _body_of(record), HOLE_BYTES):
        length, column = start + little_endian(record, hole, 4) - to, record[hole + 4]
        if not cells[column, index, ADDRESS]:
            raise LookupError("a column has lost a value")
        copy_bytes(record, at, out, to, length)
        value = bytes_at(cells[column, index, ADDRESS], cells[column, index, LENGTH])
        at, to = at + length, write_value(cells[column, index, FORM] & KIND_MASK, value, out, to + length)
    copy_bytes(record, at, out, to, len(record) - at)
    return to + len(record) - at
