"""The CUDA kernels of a traversal.

A frontier lists its vertices with a running count of their edges. One atomic addition gives a vertex both its place
and that count, so no pass is needed to sum them. Warps then take equal runs of edges, whichever vertices they belong
to, so a hub is spread over the whole GPU and neighbouring lanes read neighbouring edges.

A distance is kept as the bits of its float. None is negative, so they are ordered as integers.
"""

import numpy as np

from ..jit import Floats, Int64s, UInt32s, signed, unsigned
from .runtime import cuda, device_function, gpu_kernel
from .warps import LANES, from_lane, has_bit, lane, last_at_most, lowest, reserved, set_bit, votes, warp, warps

EDGE_BITS = 32
EDGE_MASK = (1 << EDGE_BITS) - 1
RUN_EDGES = 4 * LANES
FAR_COUNT, FAR_LEAST = range(2)

Lists = tuple[UInt32s, UInt32s, Floats]  # Offsets, targets and weights.
Graph = tuple[Lists, int, Lists, UInt32s, UInt32s]
"""A block and its first source. Then a patch: its lists, its vertices, and a bit for each. Its slots come after."""

Frontier = tuple[UInt32s, UInt32s, UInt32s, Int64s]
"""Vertices, the edges before each, and each one's first slot less that. Then their count over that of all the edges.

With the second and third empty, it only lists vertices.
"""

Far = tuple[UInt32s, UInt32s, Int64s]
"""Vertices that wait beyond the threshold, and a bit for each. Then their count, and a bound below their distances."""


@device_function
def _span(graph: Graph, vertex: int) -> tuple[int, int]:
    """Its first slot and its degree."""
    (offsets, targets, _), first, patch, patched, is_patched = graph
    index, base = vertex - first, 0
    if has_bit(is_patched, vertex):
        offsets, index, base = patch[0], last_at_most(patched, 0, len(patched), vertex), len(targets)
    if not 0 <= index < len(offsets) - 1:
        return 0, 0
    start = signed(offsets[unsigned(index)])
    return base + start, signed(offsets[unsigned(index + 1)]) - start


@device_function
def _target(graph: Graph, slot: int) -> int:
    beyond = slot - len(graph[0][1])
    return signed(graph[0][1][unsigned(slot)] if beyond < 0 else graph[2][1][unsigned(beyond)])


@device_function
def _weight(graph: Graph, slot: int) -> float:
    beyond = slot - len(graph[0][1])
    return float(graph[0][2][unsigned(slot)] if beyond < 0 else graph[2][2][unsigned(beyond)])


@device_function
def _append(graph: Graph, frontier: Frontier, vertex: int, is_new: bool) -> int:
    """For a whole warp. Returns the vertex's place."""
    vertices, before, slots, size = frontier
    if not votes(is_new):
        return 0
    start, degree = _span(graph, vertex) if is_new and len(before) else (0, 0)
    both = reserved(size, 0, (1 << EDGE_BITS) + degree if is_new else 0)[0]
    place = both >> EDGE_BITS
    if is_new:
        vertices[unsigned(place)] = vertex
        if len(before):
            before[unsigned(place)], slots[unsigned(place)] = both, start - both
    return signed(place)


@device_function
def _owners(frontier: Frontier, first_edge: int) -> tuple[int, int]:
    """The range of the vertices that have a run's edges."""
    count = frontier[3][0] >> EDGE_BITS
    low = last_at_most(frontier[1], 0, count, first_edge)
    return low, last_at_most(frontier[1], low, count, first_edge + RUN_EDGES - 1) + 1


@device_function
def _edge(frontier: Frontier, owners: tuple[int, int], edge: int) -> tuple[int, int]:
    """The place of its vertex, and its slot."""
    place = last_at_most(frontier[1], owners[0], owners[1], edge)
    return place, signed(frontier[2][unsigned(place)]) + edge & EDGE_MASK


@device_function
def _put_far(far: Far, vertex: int, distance: int) -> None:
    vertices, is_listed, counters = far
    if distance < counters[FAR_LEAST]:
        cuda.atomic.min(counters, FAR_LEAST, distance)
    if set_bit(is_listed, vertex):
        vertices[unsigned(cuda.atomic.add(counters, FAR_COUNT, 1))] = vertex


@gpu_kernel
def enqueue(graph: Graph, vertices: UInt32s, given: Int64s, frontier: Frontier, distances: Int64s) -> None:
    """Any ``given`` distances go to their vertices' places."""
    index = signed(cuda.grid(1))
    while index - lane() < len(vertices):
        is_new = index < len(vertices)
        place = _append(graph, frontier, signed(vertices[unsigned(index)]) if is_new else 0, is_new)
        if index < len(given):
            distances[unsigned(place)] = given[unsigned(index)]
        index += cuda.gridsize(1)


@gpu_kernel
def push_hops(graph: Graph, frontier: Frontier, reached: UInt32s, following: Frontier) -> None:
    first, edges = warp() * RUN_EDGES, frontier[3][0] & EDGE_MASK
    while first < edges:
        owners = _owners(frontier, first)
        for edge in range(first + lane(), min(first + RUN_EDGES, edges) + lane(), LANES):
            target, is_new = 0, False
            if edge < edges:
                target = _target(graph, _edge(frontier, owners, edge)[1])
                is_new = not has_bit(reached, target) and set_bit(reached, target)  # Most fail the plain read.
            _append(graph, following, target, is_new)
        first += warps() * RUN_EDGES


@gpu_kernel
def pull_hops(
    backward: Graph,
    vertices: tuple[int, int],
    seen: UInt32s,
    skipped: UInt32s,
    reached: UInt32s,
    forward: Graph,
    following: Frontier,
) -> None:
    """A thread for each vertex of a range, since most stop at one of their first edges. The warp takes the rest."""
    vertex = vertices[0] + signed(cuda.grid(1))
    while vertex - lane() < vertices[1]:
        is_open = vertex < vertices[1] and not has_bit(skipped, vertex) and not has_bit(reached, vertex)
        slot, degree = _span(backward, vertex) if is_open else (0, 0)
        end, alone_until, is_new = slot + degree, slot + min(degree, LANES), False
        while slot < alone_until and not is_new:
            slot, is_new = slot + 1, has_bit(seen, _target(backward, slot))
        hubs = votes(slot < end and not is_new)
        while hubs:
            owner, found = lowest(hubs), 0
            shared, shared_end = from_lane(slot, owner) + lane(), from_lane(end, owner)
            while shared - lane() < shared_end and not found:
                shared, found = shared + LANES, votes(shared < shared_end and has_bit(seen, _target(backward, shared)))
            hubs, is_new = hubs & hubs - 1, is_new or (found != 0 and lane() == owner)
        if is_new:
            set_bit(reached, vertex)
        _append(forward, following, vertex, is_new)
        vertex += cuda.gridsize(1)


@gpu_kernel
def push_distances(
    graph: Graph,
    frontier: Frontier,
    distances: Int64s,
    best: Int64s,
    marks: UInt32s,
    round_: int,
    following: Frontier,
    threshold: int,
    far: Far,
) -> None:
    """The frontier's ``distances`` are by place, or if there are none in ``best``. A mark is a vertex's last round."""
    first, edges = warp() * RUN_EDGES, frontier[3][0] & EDGE_MASK
    while first < edges:
        owners = _owners(frontier, first)
        for edge in range(first + lane(), min(first + RUN_EDGES, edges) + lane(), LANES):
            target, is_new = 0, False
            if edge < edges:
                place, slot = _edge(frontier, owners, edge)
                start = distances[unsigned(place)] if len(distances) else best[frontier[0][unsigned(place)]]
                target = _target(graph, slot)
                reach = signed(np.float64(np.int64(start).view(np.float64) + _weight(graph, slot)).view(np.int64))
                if reach < best[unsigned(target)] and reach < cuda.atomic.min(best, unsigned(target), reach):
                    if reach <= threshold:
                        is_new = signed(cuda.atomic.exch(marks, unsigned(target), round_)) != round_
                    else:
                        _put_far(far, target, reach)
            _append(graph, following, target, is_new)
        first += warps() * RUN_EDGES


@gpu_kernel
def draw_near(
    graph: Graph, waiting: UInt32s, best: Int64s, thresholds: tuple[int, int], following: Frontier, far: Far
) -> None:
    """From the last threshold to the next. A vertex below the last has had its turn. The bits of ``far`` are clear."""
    index = signed(cuda.grid(1))
    while index - lane() < len(waiting):
        vertex, is_new = 0, False
        if index < len(waiting):
            vertex = signed(waiting[unsigned(index)])
            distance = best[unsigned(vertex)]
            is_new = thresholds[0] < distance <= thresholds[1]
            if distance > thresholds[1]:
                _put_far(far, vertex, distance)
        _append(graph, following, vertex, is_new)
        index += cuda.gridsize(1)


@gpu_kernel
def gather(best: Int64s, frontier: Frontier, out: Int64s) -> None:
    index = signed(cuda.grid(1))
    while index < frontier[3][0] >> EDGE_BITS:
        out[unsigned(index)] = best[frontier[0][unsigned(index)]]
        index += cuda.gridsize(1)


@gpu_kernel
def scatter(words: UInt32s, places: UInt32s, values: UInt32s) -> None:
    index = signed(cuda.grid(1))
    while index < len(places):
        words[places[unsigned(index)]] = values[unsigned(index)]
        index += cuda.gridsize(1)


@gpu_kernel
def fill(words: Int64s, value: int) -> None:
    index = signed(cuda.grid(1))
    while index < len(words):
        words[unsigned(index)] = value
        index += cuda.gridsize(1)
