"""A path query from many sources: its passes, spread over devices, and the pairs that they find."""

import functools
import math
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..cpu.jobs import Jobs
from ..cpu.simd import bit_count, lowest_bit
from ..devices.interface import Device, DeviceFailed, blaming
from ..graph.adjacency import LABELS
from ..graph.blocks import cut_among
from ..jit import Int64s, UInt32s, kernel
from ..memory import same_budget
from .dense import DenseSearch
from .sparse import LINE, WIDE, Query, Reached, SparseSearch, can_start

_FEW_PAIRS = 1 << 17
_THREADS = ThreadPoolExecutor(1024, "pass")  # Started as they are needed, and kept: a start takes as long as a pass.


class Pass(NamedTuple):
    sources: UInt32s
    reached: Reached
    size: int  # Of its pairs.

    def pairs(self, most: int) -> tuple[UInt32s, UInt32s]:
        """The first of them, source by source."""
        ends = np.minimum(np.cumsum(_counts(self.reached.bits, len(self.sources))), most)
        counts = np.diff(ends, prepend=0)
        return np.repeat(self.sources, counts), _targets(*self.reached, ends - counts, ends)


def passes(
    query: Query, sources: UInt32s, devices: Sequence[Device], check: Callable[[], None]
) -> Generator[Pass, None, None]:
    """In the order of the sources, which are distinct. Each is valid until the next is asked for.

    Raises DeviceFailed or MemoryError.
    """
    sources = sources[can_start(query, sources)]
    blocks = functools.cache(lambda: [cut_among(layers, query.vertices, 1, LABELS)[0] for layers in query.layers])
    # Each device has one before any has two.
    workers = [
        device for turn in range(max(one.threads for one in devices)) for device in devices if turn < device.threads
    ]
    # A wider pass shares each edge among more sources. It pays where they all reach the same few items.
    is_crowded = query.pairs <= _FEW_PAIRS and all(device.capacity is None for device in devices)
    batches = _batches(sources, len(workers), 2 * WIDE if is_crowded else WIDE)
    words = 1 if len(sources) <= 64 else LINE * math.ceil(len(batches[0]) / (64 * LINE))
    searches: list[SparseSearch | DenseSearch] = []
    for device in workers[: len(batches)]:
        if device.capacity is None or words == 1 or DenseSearch.bytes_for(query) > device.capacity:
            searches.append(SparseSearch(query, words))
        else:
            frozen = blocks()
            with blaming(device):
                searches.append(DenseSearch(device, query, frozen))

    govern = same_budget()

    def run(index: int) -> Pass:
        govern()
        worker = index % len(searches)
        try:
            with blaming(workers[worker]):
                reached = searches[worker].run(batches[index], check)
        except DeviceFailed:
            check()  # If that is what raised, the device has done no wrong.
            raise
        return Pass(batches[index], reached, _size(reached.bits))

    if len(searches) < 2:
        yield from map(run, range(len(batches)))
        return
    with Jobs[Pass](_THREADS) as jobs:
        for index in range(len(searches) + len(batches)):
            if index >= len(searches):
                yield jobs.next_result()
            if index < len(batches):
                jobs.add(functools.partial(run, index))


def _batches(sources: UInt32s, workers: int, words: int) -> list[UInt32s]:
    """As many for each worker, unless they would be mostly empty."""
    each = math.ceil(len(sources) / (64 * words * workers))
    return np.array_split(sources, min(each * workers, math.ceil(len(sources) / (16 * WIDE)))) if each else []


@kernel
def _size(bits: Int64s) -> int:
    size = 0
    for word in bits.ravel():
        size += bit_count(int(word))
    return size


@kernel
def _counts(bits: Int64s, sources: int) -> Int64s:
    counts = np.zeros(sources, np.int64)
    for row in range(len(bits)):
        for word in range(bits.shape[1]):
            rest = bits[row, word]
            while rest:
                counts[64 * word + lowest_bit(rest)] += 1
                rest &= rest - 1
    return counts


@kernel
def _targets(vertices: UInt32s, bits: Int64s, starts: Int64s, ends: Int64s) -> UInt32s:
    """It moves the starts on."""
    targets = np.empty(ends[-1], np.uint32)
    for row in range(len(bits)):
        for word in range(bits.shape[1]):
            rest = bits[row, word]
            while rest:
                source, rest = 64 * word + lowest_bit(rest), rest & rest - 1
                if starts[source] < ends[source]:
                    targets[starts[source]] = vertices[row]
                    starts[source] += 1
    return targets
