"""Shortest distances from one vertex, by delta-stepping.

Each round follows the edges of the whole near pile (see ``piles``). When that is empty the threshold moves on. A large
round goes to the devices or to all cores. After many thresholds with none, the cores take ``leaps`` instead.
"""

from collections.abc import Callable

import numpy as np

from ..addresses import floats_at, uint32s_at
from ..cpu.crew import Crew
from ..jit import Floats, Int64s, UInt32s, kernel
from . import leaps
from .adjacency import NOWHERE, SLOTS, TARGETS, WEIGHTS, about_slots, slots_of
from .piles import FAR, NEAR, UNREACHED, WORK, Piles, distance_of, refill, word_of
from .relax import admit, new_bench, relax_near, relax_together, taken
from .rounds import NEVER, WORK_BETWEEN_CHECKS, Rounds

STEPS_BEFORE_LEAPS = 64
_DONE, _PAUSED, _LARGE, _STEADY = range(4)
_SAMPLE, _WEIGHT_SAMPLE = 32, 512


def distances_from(
    source: int,
    layers: Int64s,
    vertices: int,
    check: Callable[[], None],
    rounds: Rounds | None = None,
    crew: Crew | None = None,
) -> Floats:
    """Infinite where there is no path. The layers have weights, none negative. See ``bfs.Search`` for the rest."""
    piles, spare = Piles.empty(vertices, _first_delta(layers)), np.empty(vertices, np.uint32)
    (words, near, _, counts), distances = piles, piles.words.view(np.float64)
    admit(layers, np.array([source], np.uint32), np.zeros(1, np.int64), piles)
    large = rounds.large_frontier if rounds else crew.large_round if crew else NEVER
    leaping = leaps.Leaps(layers, piles, crew) if crew and not rounds and large < NEVER else None
    bounds = large, STEPS_BEFORE_LEAPS if leaping else NEVER, leaps.LEAST_WAITING
    while (outcome := _rounds(layers, bounds, spare, piles)) != _DONE:
        check()
        while outcome == _STEADY and leaping and leaping.take_one():
            check()
        if outcome == _LARGE and rounds and (finisher := rounds.finisher()):
            known = np.abs(distances)
            known[NOWHERE] = -np.inf
            distances = finisher.distances(known, np.flatnonzero(words < 0).astype(np.uint32), piles.delta, check)
            break
        if outcome == _LARGE:
            frontier = spare[: counts[NEAR]]
            frontier[:], counts[NEAR] = near[: len(frontier)], 0
            if rounds:
                found, values = rounds.push(frontier, taken(layers, frontier, piles))
                admit(layers, found, values.view(np.int64), piles)
            elif crew:
                crew.run(relax_together, layers, frontier, piles)
    distances[NOWHERE] = np.inf
    return distances


@kernel
def extent_of(distances: Floats) -> tuple[int, float]:
    """How many are finite, and the greatest of those."""
    count, greatest = 0, 0
    for index in range(len(distances)):
        word = word_of(distances[index])
        count, greatest = count + (word < UNREACHED), max(greatest, word if word < UNREACHED else 0)
    return count, distance_of(greatest)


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


@kernel
def _rounds(layers: Int64s, bounds: tuple[int, int, int], spare: UInt32s, piles: Piles) -> int:
    """Until the end, a pause, a frontier with ``large`` edges, or so many steps with so many vertices waiting."""
    (large, most_steps, least_waiting), bench, counts = bounds, new_bench(), piles.counts
    work = steps = 0
    while work < WORK_BETWEEN_CHECKS:
        steps += not counts[NEAR]
        refill(piles)
        before = counts[WORK]
        if not counts[NEAR]:
            return _DONE
        if steps > most_steps and counts[FAR] >= least_waiting:
            return _STEADY
        if large < NEVER and about_slots(layers, piles.near[: counts[NEAR]], _SAMPLE) >= large:
            return _LARGE
        relax_near(layers, spare, bench, piles)
        work += counts[WORK] - before
    return _PAUSED
