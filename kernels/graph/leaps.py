"""Distances on all cores in a graph like a road map, where every round is too small to share.

The vertices that wait are cut into *shares* by their numbers, which tend to follow the map. In one *leap*, each share
is searched by itself (see ``shares``), up to a horizon many deltas away. Nobody waits for anybody. Where two shares
meet, the later may lower a distance that the other has followed, and then follows it again. So the horizon decides only
how much is done twice, and is moved to keep that small.
"""

from ..cpu.crew import Crew, claim
from ..jit import Int64s, UInt32s, kernel
from .piles import REWORK, THRESHOLD, WORK, Piles, restart
from .relax import new_bench
from .shares import MOST_VERTICES, new_share, search

LEAST_WAITING = 256
_STRIDE = 1.5  # Deltas.
_LEAST_GAIN = 1 / 20  # Vertices followed in a step, for each that waited.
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
        shares = self._crew.threads * -(-len(waiting) // (MOST_VERTICES * self._crew.threads))
        self._crew.run(_leap, self._layers, waiting, shares, _STRIDE * piles.delta, horizon, piles)
        work, rework, left = int(counts[WORK]), int(counts[REWORK]), piles.waiting()
        restart(piles, left)
        is_costly, was_shortest = 5 * rework > work, self._steps == _FEWEST_STEPS
        if is_costly:
            self._steps = max(self._steps // 2, _FEWEST_STEPS)
        elif 8 * rework < work:
            self._steps = min(self._steps * 3 // 2, _MOST_STEPS)
        is_steady = LEAST_WAITING <= len(left) <= 4 * len(waiting) and work > len(waiting) * self._steps * _LEAST_GAIN
        return is_steady and not (is_costly and was_shortest)


@kernel
def _leap(
    counters: Int64s, layers: Int64s, waiting: UInt32s, shares: int, stride: float, horizon: float, piles: Piles
) -> None:
    share, bench = new_share(), new_bench()
    while True:
        first, last = claim(counters, 1, shares)
        if first == last:
            return
        part = waiting[first * len(waiting) // shares : last * len(waiting) // shares]
        search(layers, part, stride, horizon, share, bench, piles)
