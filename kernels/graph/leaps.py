"""Distances on all cores in a graph like a road map, where every round is too small to share.

The vertices that wait are cut into *shares* by their numbers, which tend to follow the map. In one *leap*, each share
is searched by itself, with its own piles and threshold, up to a horizon many deltas away. Nobody waits for anybody.
Where two shares meet, the later may lower a distance that the other has followed, and then follows it again. So the
horizon decides only how much is done twice, and is moved to keep that small.
"""

import numpy as np

from ..cpu.crew import OWN_LIST, Crew, claim
from ..jit import Int64s, UInt32s, kernel
from .piles import FAR, NEAR, REWORK, THRESHOLD, WORK, Piles, distance_of, is_wasteful, restart, step
from .relax import give_back, new_bench, own_piles, relax_near
from .rounds import WORK_BETWEEN_CHECKS

LEAST_WAITING = 256
_SHARE = OWN_LIST // 2  # At most.
_FEWEST_STEPS, _MOST_STEPS = 8, 64


class Leaps:
    def __init__(self, layers: Int64s, piles: Piles, crew: Crew) -> None:
        self._layers, self._piles, self._crew = layers, piles, crew
        self._steps = 2 * _FEWEST_STEPS

    def take_one(self) -> bool:
        """Returns whether another is likely to pay."""
        piles, counts = self._piles, self._piles.counts
        waiting, horizon = piles.waiting(), piles.threshold + self._steps * piles.delta
        counts[:THRESHOLD] = 0
        shares = self._crew.threads * -(-len(waiting) // (_SHARE * self._crew.threads))
        self._crew.run(_leap, self._layers, waiting, shares, horizon, piles)
        work, rework, left = int(counts[WORK]), int(counts[REWORK]), piles.waiting()
        restart(piles, left)
        is_costly, was_shortest = 5 * rework > work, self._steps == _FEWEST_STEPS
        if is_costly:
            self._steps = max(self._steps // 2, _FEWEST_STEPS)
        elif 8 * rework < work:
            self._steps = min(self._steps * 3 // 2, _MOST_STEPS)
        is_steady = LEAST_WAITING <= len(left) <= 4 * len(waiting) and work > len(waiting) * self._steps // 4
        return is_steady and not (is_costly and was_shortest)


@kernel
def _leap(counters: Int64s, layers: Int64s, waiting: UInt32s, shares: int, horizon: float, piles: Piles) -> None:
    own, bench, spare = own_piles(piles), new_bench(), np.empty(OWN_LIST, np.uint32)
    counts = own.counts
    while True:
        share, end = claim(counters, 1, shares)
        if share == end:
            return
        for vertex in waiting[share * len(waiting) // shares : end * len(waiting) // shares]:
            own.far[counts[FAR]] = vertex
            counts[FAR] += 1
        while (counts[NEAR] or counts[FAR]) and counts[WORK] < WORK_BETWEEN_CHECKS // 4 and not is_wasteful(counts):
            if not counts[NEAR]:
                step(own)
                if distance_of(counts[THRESHOLD]) > horizon:
                    break
            relax_near(layers, spare, bench, own, piles, True)
        give_back(own, piles)
