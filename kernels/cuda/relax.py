"""The CUDA kernels of a traversal. Each works on one block, and lists the vertices that it improves.

``out[0]`` counts them and they follow, each once. ``best`` is what this GPU has reported of each vertex.
"""

from ..jit import Floats, Int64s, UInt32s, signed
from .runtime import cuda, device_function, gpu_kernel

Edges = tuple[UInt32s, UInt32s, int]  # A block's offsets and targets, and its first source.


@device_function
def _emit(out: UInt32s, vertex: int) -> None:
    out[signed(cuda.atomic.add(out, 0, 1)) + 1] = vertex


@device_function
def _has_bit(bits: Int64s, vertex: int) -> bool:
    return bool(bits[vertex >> 6] >> (vertex & 63) & 1)


@gpu_kernel
def push_hops(edges: Edges, frontier: UInt32s, lanes: int, marks: UInt32s, out: UInt32s) -> None:
    """``lanes`` neighbouring threads share a vertex, so that their reads of its edges coalesce."""
    offsets, targets, first = edges
    for task in range(cuda.grid(1), len(frontier) * lanes, cuda.gridsize(1)):
        source = signed(frontier[task // lanes]) - first
        for slot in range(signed(offsets[source]) + task % lanes, signed(offsets[source + 1]), lanes):
            target = signed(targets[slot])
            if marks[target] == 0 and cuda.atomic.exch(marks, target, 1) == 0:  # Most targets fail the plain read.
                _emit(out, target)


@gpu_kernel
def push_distances(
    edges: Edges,
    weights: Floats,
    frontier: UInt32s,
    distances: Floats,
    lanes: int,
    best: Floats,
    marks: UInt32s,
    launch: int,
    out: UInt32s,
) -> None:
    """A vertex's mark is the last launch that listed it."""
    offsets, targets, first = edges
    for task in range(cuda.grid(1), len(frontier) * lanes, cuda.gridsize(1)):
        source, distance = signed(frontier[task // lanes]) - first, distances[task // lanes]
        for slot in range(signed(offsets[source]) + task % lanes, signed(offsets[source + 1]), lanes):
            target, reach = signed(targets[slot]), distance + weights[slot]
            if reach < best[target]:
                cuda.atomic.min(best, target, reach)
                if marks[target] != launch and cuda.atomic.exch(marks, target, launch) != launch:
                    _emit(out, target)


@gpu_kernel
def gather(best: Floats, out: UInt32s, values: Floats) -> None:
    for index in range(cuda.grid(1), signed(out[0]), cuda.gridsize(1)):
        values[index] = best[out[index + 1]]


@gpu_kernel
def pull_hops(edges: Edges, seen: Int64s, skipped: Int64s, marks: UInt32s, out: UInt32s) -> None:
    """A thread for each source, since most stop at one of their first edges."""
    offsets, targets, first = edges
    for source in range(cuda.grid(1), len(offsets) - 1, cuda.gridsize(1)):
        if (
            offsets[source] < offsets[source + 1]
            and not _has_bit(skipped, first + source)
            and marks[first + source] == 0
        ):
            for slot in range(signed(offsets[source]), signed(offsets[source + 1])):
                if _has_bit(seen, signed(targets[slot])):
                    marks[first + source] = 1
                    _emit(out, first + source)
                    break


@gpu_kernel
def reset(best: Floats, marks: UInt32s, infinity: float) -> None:
    for vertex in range(cuda.grid(1), len(marks), cuda.gridsize(1)):
        best[vertex], marks[vertex] = infinity, 0
