"""The CUDA scans. A thread takes one value at a time, and matching rows are compacted as they are found.

``out[0]`` counts the matches, and their rows follow for as long as there is room. Grids are sized to fill
the GPU once and stride over the values, so a block copies the table into shared memory only once.
"""

import numpy as np

from ..jit import Bytes, Int64s, UInt16s, UInt32s, signed
from ..needles import rank
from ..regex.determinize import DEAD, MATCH, START
from ..signatures import END_OF_WINDOW, TILE_VALUES, TILE_WORDS, bit_of
from .runtime import cuda, device_function, gpu_kernel

CLASS_CELLS = 256  # A table, as these kernels get it, starts with the class of each byte.
MAX_SHARED_CELLS = 24 * 1024  # 48 KiB: what every GPU gives a block without being asked.
_CELL = np.dtype(np.uint16)

Text = tuple[Int64s, UInt32s, UInt32s]  # A bucket's data as words, its offsets and its rows.
Filter = tuple[Int64s, int, int, Int64s]  # Its signatures, their width and tiles, and the search's probes.

_rank, _bit_of = device_function(rank), device_function(bit_of)


@device_function
def _emit(out: UInt32s, row: int) -> bool:
    """Returns whether there was room. ptxas merges a warp's additions to one address into one atomic."""
    slot = signed(cuda.atomic.add(out, 0, 1)) + 1
    if slot < len(out):
        out[slot] = row
    return slot < len(out)


@device_function
def _matches(words: Int64s, position: int, end: int, cells: UInt16s, width: int) -> bool:
    """Neighbouring threads read far apart, so each fetches an aligned word and steps through its bytes."""
    state = START
    while position < end and state > DEAD:
        word = words[position >> 3] >> 8 * (position & 7)
        steps = min(8 - (position & 7), end - position)
        for _ in range(steps):
            state = signed(cells[CLASS_CELLS + state * width + signed(cells[word & 0xFF])])
            word >>= 8
        position += steps
    return state == MATCH


@device_function
def _passes_filter(signatures: Int64s, bits: int, index: int, probes: Int64s) -> bool:
    """A warp's threads all read the same word of a tile, so each probe is one broadcast load."""
    word = index // TILE_VALUES * bits * TILE_WORDS + index % TILE_VALUES // 64
    some, window = False, True
    for place in range(len(probes)):
        probe = probes[place]
        if probe >= 0:
            window = window and signatures[word + _bit_of(probe, bits) * TILE_WORDS] >> (index & 63) & 1 == 1
        elif probe == END_OF_WINDOW:
            some, window = some or window, True
        elif some:
            some = False
        else:
            return False
    return True


@device_function
def _scan(text: Text, filter_: Filter, cells: UInt16s, width: int, out: UInt32s) -> None:
    words, offsets, rows = text
    signatures, bits, tiles, probes = filter_
    for index in range(cuda.grid(1), len(rows), cuda.gridsize(1)):
        if index >= tiles * TILE_VALUES or _passes_filter(signatures, bits, index, probes):
            start, end = signed(offsets[index]), signed(offsets[index + 1])
            if _matches(words, start, end, cells, width) and not _emit(out, rows[index]):
                return


@gpu_kernel
def scan_shared(text: Text, filter_: Filter, cells: UInt16s, width: int, out: UInt32s) -> None:
    """Launch with ``cells.nbytes`` of dynamic shared memory, so that small tables leave room for more blocks."""
    shared = cuda.shared.array(0, _CELL)
    for cell in range(cuda.threadIdx.x, len(cells), cuda.blockDim.x):
        shared[cell] = cells[cell]
    cuda.syncthreads()
    _scan(text, filter_, shared, width, out)


@gpu_kernel
def scan_global(text: Text, filter_: Filter, cells: UInt16s, width: int, out: UInt32s) -> None:
    """For a table too large for shared memory. Its hot rows stay in the L1 cache."""
    _scan(text, filter_, cells, width, out)


@gpu_kernel
def scan_needles(
    data: Bytes,
    offsets: UInt32s,
    rows: UInt32s,
    needles: Bytes,
    needle_offsets: UInt32s,
    shortest: int,
    longest: int,
    ranged: bool,
    out: UInt32s,
) -> None:
    for index in range(cuda.grid(1), len(rows), cuda.gridsize(1)):
        start = signed(offsets[index])
        length = signed(offsets[index + 1]) - start - 1
        if shortest <= length <= longest:
            below, equal = _rank(data, start, length, needles, needle_offsets)
            if (equal or (ranged and below == 1)) and not _emit(out, rows[index]):
                return
