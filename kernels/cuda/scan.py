"""The CUDA scans. Each is one launch over all the buckets of a directory.

``out[0]`` counts the matches, and their rows follow for as long as there is room. Each row also gets a bit in
``marks``, unless that is empty. A warp stops once it sees the count pass the limit.
"""

import numpy as np

from ..addresses import bytes_at, int64s_at, uint32s_at
from ..jit import Bytes, Int64s, UInt16s, UInt32s, signed, unsigned
from ..needles import rank
from ..signatures import END_OF_WINDOW, TILE_VALUES, TILE_WORDS, bit_of
from .automaton import STAGE_WORDS, Automaton, matches
from .resident import DATA, OFFSETS, ROWS, SIGNATURES, TILES, WIDTH, Listing, field, task_of, tasks_in
from .runtime import cuda, device_function, gpu_kernel
from .warps import BLOCK_THREADS, LANES, from_lane, lane, ones, running_count, set_bit, small, votes, warp, warps

MAX_SHARED_CELLS = (48 * 1024 - 8 * STAGE_WORDS) // 2  # Every GPU gives a block 48 KiB without being asked.
_CELL, _WORD = np.dtype(np.uint16), np.dtype(np.int64)
_TILE_SHIFT = TILE_VALUES.bit_length() - 1

Sink = tuple[UInt32s, UInt32s, int]  # ``out``, ``marks`` and the limit.

_rank, _bit_of = device_function(rank), device_function(bit_of)


@device_function
def _emit(sink: Sink, is_match: bool, row_address: int) -> bool:
    """Whether to go on."""
    out, marks, limit = sink
    matched, before = votes(is_match), 0
    if not matched:
        return True
    if lane() == 0:
        before = signed(cuda.atomic.add(out, 0, ones(matched)))
    before = from_lane(small(before), 0) & 0xFFFFFFFF
    if is_match:
        row, slot = signed(uint32s_at(row_address, 1)[0]), before + ones(matched & (1 << lane()) - 1)
        if slot + 1 < len(out):
            out[unsigned(slot + 1)] = row
        if row >> 5 < len(marks):
            set_bit(marks, row)
    return bool(before + ones(matched) <= limit)


@device_function
def _passing(listing: Listing, bucket: int, first: int, probes: Int64s) -> int:
    """A bit for each of 64 values that the n-gram filter lets through. Eight neighbouring lanes read each line."""
    tile, width = first >> _TILE_SHIFT, field(listing, bucket, WIDTH)
    if not len(probes) or tile >= field(listing, bucket, TILES):
        return -1
    word = tile * width * TILE_WORDS + (first >> 6 & TILE_WORDS - 1)
    lines = int64s_at(field(listing, bucket, SIGNATURES) + 8 * word, width * TILE_WORDS)
    passing, some, window = -1, 0, -1
    for place in range(len(probes)):
        probe = probes[unsigned(place)]
        if probe >= 0:
            window &= lines[unsigned(_bit_of(probe, width) * TILE_WORDS)] if window else 0
        elif probe == END_OF_WINDOW:
            some, window = some | window, passing
        else:
            passing, some, window = some, 0, some
    return passing


@device_function
def _survivor(passing: int, through: int, number: int) -> int:
    """Where a survivor is in its task. ``through`` counts those of this lane and all before it."""
    owner, step = 0, LANES // 2
    while step:
        owner += step if from_lane(small(through), owner + step - 1) <= number else 0
        step >>= 1
    bits = from_lane(passing, owner)
    number -= from_lane(small(through), owner) - ones(bits)
    place, step = 0, 32
    while step:
        below = ones(bits >> place & (1 << step) - 1)
        if number >= below:
            number, place = number - below, place + step
        step >>= 1
    return 64 * owner + place


@device_function
def _scan(listing: Listing, probes: Int64s, automaton: Automaton, sink: Sink) -> None:
    """The filter's survivors fill the lanes, from one task after another, and the DFA runs when all are full."""
    task, tasks = warp(), tasks_in(listing)
    bucket = first = passing = through = taken = survivors = filled = start = end = row_address = 0
    while task < tasks or taken < survivors or filled:
        if taken < survivors:
            number = taken + lane() - filled
            index = first + _survivor(passing, through, number)
            if taken <= number < survivors:
                bounds, data = uint32s_at(field(listing, bucket, OFFSETS) + 4 * index, 2), field(listing, bucket, DATA)
                start, end = data + signed(bounds[0]), data + signed(bounds[1])
                row_address = field(listing, bucket, ROWS) + 4 * index
            added = min(LANES - filled, survivors - taken)
            taken, filled = taken + added, filled + added
        elif task < tasks:
            bucket, first, last = task_of(listing, task)
            mine, passing = last - first - 64 * lane(), 0
            if mine > 0:
                passing = _passing(listing, bucket, first + 64 * lane(), probes) & (
                    (1 << mine) - 1 if mine < 64 else -1
                )
            through = running_count(ones(passing))
            task, taken, survivors = task + warps(), 0, from_lane(small(through), LANES - 1)
        if filled == LANES or (filled and task >= tasks and taken == survivors):
            if not _emit(sink, matches(automaton, start, end), row_address):
                return
            filled = start = end = 0


@gpu_kernel
def scan_shared(listing: Listing, probes: Int64s, cells: UInt16s, width: int, sink: Sink) -> None:
    """Launch with ``cells.nbytes`` of dynamic shared memory, so that small tables leave room for more blocks."""
    stage, shared = cuda.shared.array(STAGE_WORDS, _WORD), cuda.shared.array(0, _CELL)
    for cell in range(cuda.threadIdx.x, len(cells), BLOCK_THREADS):
        shared[unsigned(cell)] = cells[unsigned(cell)]
    cuda.syncthreads()
    _scan(listing, probes, (shared, width, stage), sink)


@gpu_kernel
def scan_global(listing: Listing, probes: Int64s, cells: UInt16s, width: int, sink: Sink) -> None:
    """For a table too large for shared memory. Its hot rows stay in the L1 cache."""
    _scan(listing, probes, (cells, width, cuda.shared.array(STAGE_WORDS, _WORD)), sink)


@gpu_kernel
def scan_needles(listing: Listing, needles: tuple[Bytes, UInt32s, int, int, bool], sink: Sink) -> None:
    data, offsets, shortest, longest, ranged = needles
    task = warp()
    while task < tasks_in(listing):
        bucket, first, last = task_of(listing, task)
        for index in range(first + lane(), last + lane(), LANES):
            is_match = False
            if index < last:
                bounds = uint32s_at(field(listing, bucket, OFFSETS) + 4 * index, 2)
                length = signed(bounds[1]) - signed(bounds[0]) - 1
                if shortest <= length <= longest:
                    value = bytes_at(field(listing, bucket, DATA) + signed(bounds[0]), length)
                    below, equal = _rank(value, 0, length, data, offsets)
                    is_match = equal or (ranged and below == 1)
            if not _emit(sink, is_match, field(listing, bucket, ROWS) + 4 * index):
                return
        task += warps()
