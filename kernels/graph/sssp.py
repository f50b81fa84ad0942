"""Shortest distances from one vertex, by delta-stepping with two piles.

Vertices whose distance has fallen wait in the *near* pile if it is within a threshold, and in the *far* pile if
not. Each round relaxes the whole near pile. When that is empty the threshold moves on by delta. A small delta
spends its time reading the far pile, and a large one relaxing vertices again, so delta follows those two costs.
"""

from collections.abc import Callable

import numpy as np

from ..addresses import floats_at, uint32s_at
from ..atomics import compare_and_swap, fetch_add
from ..cpu.crew import OWN_LIST, Crew, claim, hand_in
from ..cpu.simd import prefetch
from ..jit import Bytes, Floats, Int64s, UInt32s, kernel, leaf, signed, unsigned
from .adjacency import LISTS, NOWHERE, SLOTS, TARGETS, WEIGHTS, slots_of, span
from .rounds import NEVER, WORK_BETWEEN_CHECKS, Rounds

_IN_NEAR, _IN_FAR, _WAITING, _RELAXED = 1, 2, 4, 8  # Flags of a vertex.
_NEAR, _FAR, _WORK, _REWORK = range(4)  # The piles' sizes, and the edges relaxed under this threshold, and again.
_THRESHOLD, _DELTA = range(2)
_DONE, _PAUSED, _LARGE = range(3)
_AHEAD = 6
_WEIGHT_SAMPLE = 512


def distances_from(
    source: int,
    layers: Int64s,
    vertices: int,
    check: Callable[[], None],
    rounds: Rounds | None = None,
    crew: Crew | None = None,
) -> Floats:
    """Infinite where there is no path. The layers have weights, none negative. See ``bfs.Search`` for the rest."""
    distances = np.full(vertices, np.inf)
    distances[NOWHERE] = -np.inf
    flags, counts = np.zeros(vertices, np.uint8), np.zeros(4, np.int64)
    near, spare, far = (np.empty(vertices, np.uint32) for _ in range(3))
    steps = np.array([0, _first_delta(layers)])
    state = (distances, flags, near, far, counts, steps)
    _admit(np.array([source], np.uint32), np.zeros(1), *state)
    large = rounds.large_frontier if rounds else crew.large_round if crew else NEVER
    while (outcome := _rounds(layers, large, spare, *state)) != _DONE:
        check()
        if crew and not rounds and outcome == _LARGE:
            count, counts[_NEAR] = int(counts[_NEAR]), 0
            spare[:count] = near[:count]
            crew.run(_relax_together, layers, spare[:count], distances.view(np.int64), *state)
        elif rounds and outcome == _LARGE:
            if finisher := rounds.finisher():
                waiting = np.flatnonzero(flags & _WAITING).astype(np.uint32)
                distances = finisher.distances(distances, waiting, float(steps[_DELTA]), check)
                break
            frontier = _take_near(layers, flags, near, counts)
            found, values = rounds.push(frontier, distances[frontier])
            _admit(found, values, *state)
    distances[NOWHERE] = np.inf
    return distances


@kernel
def _first_delta(layers: Int64s) -> float:
    """A typical weight over the degree of an edge's typical target, which with hubs is far above the mean.

    The weight is a geometric mean, which a few huge ones do not sway.
    """
    logarithms, count, degrees = 0.0, 0, 1
    for layer in range(len(layers)):
        targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
        weights = floats_at(layers[layer, WEIGHTS], layers[layer, SLOTS])
        for slot in range(0, len(weights), len(weights) // _WEIGHT_SAMPLE + 1):
            if weights[slot] > 0:
                logarithms, count = logarithms + np.log(weights[slot]), count + 1
                degrees += slots_of(layers, targets, slot, slot + 1)
    return float(2 * np.exp(logarithms / max(count, 1)) * max(count, 1) / max(degrees, count))


@leaf
def _queue(vertex: int, is_near: bool, flags: Bytes, near: UInt32s, far: UInt32s, counts: Int64s) -> None:
    flag = flags[unsigned(vertex)]
    if is_near and not flag & _IN_NEAR:
        near[unsigned(counts[_NEAR])] = vertex
        counts[_NEAR] += 1
    elif not is_near and not flag & _IN_FAR:
        far[unsigned(counts[_FAR])] = vertex
        counts[_FAR] += 1
    flags[unsigned(vertex)] = flag | _WAITING | (_IN_NEAR if is_near else _IN_FAR)


@kernel
def _admit(
    found: UInt32s,
    values: Floats,
    distances: Floats,
    flags: Bytes,
    near: UInt32s,
    far: UInt32s,
    counts: Int64s,
    steps: Floats,
) -> None:
    for index in range(len(found)):
        if values[index] < distances[found[index]]:
            distances[found[index]] = values[index]
            _queue(found[index], values[index] <= steps[_THRESHOLD], flags, near, far, counts)


@leaf
def _take(vertex: int, edges: int, flags: Bytes, counts: Int64s) -> None:
    counts[_WORK] += edges + 1
    counts[_REWORK] += edges + 1 if flags[vertex] & _RELAXED else 0
    flags[vertex] = flags[vertex] & _IN_FAR | _RELAXED


@kernel
def _take_near(layers: Int64s, flags: Bytes, near: UInt32s, counts: Int64s) -> UInt32s:
    for index in range(counts[_NEAR]):
        _take(near[index], slots_of(layers, near, index, index + 1), flags, counts)
    taken = near[: counts[_NEAR]].copy()
    counts[_NEAR] = 0
    return taken


@leaf
def _step(distances: Floats, flags: Bytes, near: UInt32s, far: UInt32s, counts: Int64s, steps: Floats) -> None:
    """Choose the next threshold, and fill the near pile up to it."""
    if counts[_REWORK] > max(2 * counts[_FAR], counts[_WORK] // 8):
        steps[_DELTA] = max(steps[_DELTA] / 2, 1e-300)
    elif counts[_FAR] > counts[_WORK] // 2:
        steps[_DELTA] = min(steps[_DELTA] * 1.5, 1e300)
    for index in range(counts[_NEAR]):
        flags[near[index]] &= ~_IN_NEAR
        _queue(near[index], False, flags, near, far, counts)
    if counts[_FAR] > len(flags) // 32:  # Put it in the order of the vertices, so that reading it misses no cache.
        listed = 0
        for number in range(len(flags)):
            far[unsigned(listed)] = number
            listed += flags[unsigned(number)] & _IN_FAR != 0
    least, waiting = np.inf, 0
    for index in range(counts[_FAR]):
        vertex = far[unsigned(index)]
        waits = flags[vertex] & _WAITING != 0
        flags[vertex] &= 0xFF if waits else ~_IN_FAR
        least, far[unsigned(waiting)] = min(least, distances[vertex] if waits else np.inf), vertex
        waiting += waits
    threshold, taken = least + steps[_DELTA], 0
    for index in range(waiting):
        vertex = far[unsigned(index)]
        is_near = distances[vertex] <= threshold
        flags[vertex] ^= _IN_NEAR | _IN_FAR if is_near else 0
        near[unsigned(taken)] = far[unsigned(index - taken)] = vertex
        taken += is_near
    steps[_THRESHOLD], counts[_NEAR], counts[_FAR], counts[_WORK], counts[_REWORK] = (
        threshold,
        taken,
        waiting - taken,
        0,
        0,
    )


@kernel
def _rounds(
    layers: Int64s,
    large: int,
    frontier: UInt32s,
    distances: Floats,
    flags: Bytes,
    near: UInt32s,
    far: UInt32s,
    counts: Int64s,
    steps: Floats,
) -> int:
    """Run rounds until the end, a pause, or one whose frontier has ``large`` edges."""
    work = 0
    while work < WORK_BETWEEN_CHECKS:
        if not counts[_NEAR] or 2 * counts[_REWORK] > counts[_WORK] + 4 * counts[_FAR]:
            _step(distances, flags, near, far, counts, steps)
        count, before = counts[_NEAR], counts[_WORK]
        if not count:
            return _DONE
        if large < NEVER and _has_slots(layers, near, count, large):
            return _LARGE
        for index in range(count):
            frontier[unsigned(index)] = near[unsigned(index)]
        counts[_NEAR] = 0
        _relax(layers, frontier, count, steps[_THRESHOLD], distances, flags, near, far, counts)
        work += counts[_WORK] - before
    return _PAUSED


@leaf
def _has_slots(layers: Int64s, vertices: UInt32s, count: int, least: int) -> bool:
    """Whether they have about so many edges. Of many vertices it reads a sample."""
    step, slots = count // 64 + 1, 0
    for index in range(0, count, step):
        slots += slots_of(layers, vertices, index, index + 1)
    return slots * step >= least


@leaf
def _look_ahead(layers: Int64s, layer: int, frontier: UInt32s, index: int, count: int) -> None:
    prefetch(uint32s_at(layers[layer, LISTS], 0), 4 * signed(frontier[min(index + 2 * _AHEAD, count - 1)]))
    coming, coming_end = span(layers, layer, frontier[min(index + _AHEAD, count - 1)])
    for slot in range(coming, min(coming_end, coming + 64), 8):
        prefetch(uint32s_at(layers[layer, TARGETS], 0), slot)
        prefetch(floats_at(layers[layer, WEIGHTS], 0), slot)


@leaf
def _relax(
    layers: Int64s,
    frontier: UInt32s,
    count: int,
    threshold: float,
    distances: Floats,
    flags: Bytes,
    near: UInt32s,
    far: UInt32s,
    counts: Int64s,
) -> None:
    for index in range(count):
        vertex = frontier[unsigned(index)]
        _take(vertex, slots_of(layers, frontier, index, index + 1), flags, counts)
        distance = distances[vertex]
        for layer in range(len(layers)):
            targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
            weights = floats_at(layers[layer, WEIGHTS], layers[layer, SLOTS])
            _look_ahead(layers, layer, frontier, index, count)
            start, end = span(layers, layer, vertex)
            for slot in range(start, end):
                target, reach = targets[unsigned(slot)], distance + weights[unsigned(slot)]
                if reach < distances[target]:
                    distances[target] = reach
                    _queue(target, reach <= threshold, flags, near, far, counts)


@leaf
def _change_flags(flags: Bytes, vertex: int, kept: int, added: int) -> int:
    """Atomically. Returns what they were."""
    while True:
        old = signed(flags[unsigned(vertex)])
        if compare_and_swap(flags, vertex, old, old & kept | added) == old:
            return old


@leaf
def _lower(bits: Int64s, vertex: int, distance: float) -> bool:
    """Atomically. Distances that are not negative are in the order of their bits."""
    new = signed(np.float64(distance).view(np.int64))
    while True:
        old = signed(bits[unsigned(vertex)])
        if old <= new or compare_and_swap(bits, vertex, old, new) == old:
            return new < old


@kernel
def _relax_together(
    counters: Int64s,
    layers: Int64s,
    frontier: UInt32s,
    bits: Int64s,
    distances: Floats,
    flags: Bytes,
    near: UInt32s,
    far: UInt32s,
    counts: Int64s,
    steps: Floats,
) -> None:
    """As ``_relax``. A vertex leaves the pile before its distance is read, so a later fall puts it back."""
    own, sizes = np.empty((2, OWN_LIST), np.uint32), np.zeros(2, np.int64)  # For the two piles.
    work, rework, threshold = 0, 0, steps[_THRESHOLD]
    while True:
        first, last = claim(counters, min(len(frontier) // 32 + 1, 256), len(frontier))
        if first == last:
            break
        for index in range(first, last):
            vertex, edges = signed(frontier[unsigned(index)]), slots_of(layers, frontier, index, index + 1) + 1
            work, rework = (
                work + edges,
                rework + edges * (_change_flags(flags, vertex, _IN_FAR, _RELAXED) & _RELAXED > 0),
            )
            distance = distances[unsigned(vertex)]
            for layer in range(len(layers)):
                targets = uint32s_at(layers[layer, TARGETS], layers[layer, SLOTS])
                weights = floats_at(layers[layer, WEIGHTS], layers[layer, SLOTS])
                _look_ahead(layers, layer, frontier, index, len(frontier))
                start, end = span(layers, layer, vertex)
                for slot in range(start, end):
                    target, reach = signed(targets[unsigned(slot)]), distance + weights[unsigned(slot)]
                    if reach < distances[unsigned(target)] and _lower(bits, target, reach):
                        pile, flag = (_NEAR, _IN_NEAR) if reach <= threshold else (_FAR, _IN_FAR)
                        if not _change_flags(flags, target, 0xFF, _WAITING | flag) & flag:
                            own[pile, sizes[pile]], sizes[pile] = target, sizes[pile] + 1
                            if sizes[pile] == OWN_LIST:
                                hand_in(counts, pile, own[pile], OWN_LIST, far if pile == _FAR else near)
                                sizes[pile] = 0
    hand_in(counts, _NEAR, own[_NEAR], sizes[_NEAR], near)
    hand_in(counts, _FAR, own[_FAR], sizes[_FAR], far)
    fetch_add(counts, _WORK, work)
    fetch_add(counts, _REWORK, rework)
