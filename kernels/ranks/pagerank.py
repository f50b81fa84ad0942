"""PageRank by power iteration. Each iteration reads only the one before, and sinks teleport.

One device keeps the vector to itself. Several each compute their own rows, and exchange them through the host.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..devices.interface import Device
from ..devices.team import Team
from ..devices.workspace import Launch
from ..jit import Bytes, Floats, UInt32s, kernel, signed
from .matrix import RankBlock, Rows
from .step import MOVED, RANK, SUNK, TOTALS, Step


class Walk(NamedTuple):
    damping: float = 0.85  # Less than 1.
    iterations: int | None = None
    tolerance: float = 1e-8  # With no iterations: stop when the scores move less than this in all.

    @property
    def most_iterations(self) -> int:
        """Rounding can keep the scores moving, so this is where exact arithmetic would be within the tolerance."""
        if self.iterations is not None:
            return self.iterations
        return max(math.ceil((math.log(self.tolerance) - math.log(2)) / math.log(self.damping or 1e-300)), 0) + 1


class Ranks(NamedTuple):
    scores: Floats  # By row.
    iterations: int
    moved: float  # In the last iteration.


def page_rank(
    shares: Mapping[Device, Sequence[RankBlock]],
    degrees: UInt32s,
    is_source: Bytes,
    walk: Walk,
    check: Callable[[], None],
) -> Ranks:
    """The vectors are by row, and at least one row is a source. Raises DeviceFailed or MemoryError."""
    vector = np.empty(len(degrees))
    with Team(list(shares)) as team:
        parts = team.each(lambda device: Part(device, shares[device], degrees, is_source), shares)

        def step(done: int, teleported: float) -> Floats:
            check()
            if done and len(parts) > 1:
                team.each(lambda part: part.report(vector), parts)
            if not done or len(parts) > 1:
                team.each(lambda part: part.receive(vector, has_own=done > 0), parts)
            return sum(team.each(lambda part: part.step(walk.damping, teleported), parts), np.zeros(TOTALS))

        done, moved = iterate(vector, degrees, is_source, walk, step)
        if done:
            team.each(lambda part: part.report(vector), parts)
    _to_scores(vector, degrees)
    return Ranks(vector, done, moved)


def iterate(
    vector: Floats, degrees: UInt32s, is_source: Bytes, walk: Walk, step: Callable[[int, float], Floats]
) -> tuple[int, float]:
    """Fill ``vector`` with the first shares, and take steps. Returns how many, and how far the last moved the scores.

    ``step`` is given the number of those before it and what each source gets by teleporting, and returns its totals.
    """
    sources = int(np.count_nonzero(is_source))
    sunk, moved, done = _first_shares(vector, degrees, is_source, 1 / sources) / sources, 0.0, 0
    while done < walk.most_iterations and not (done and walk.iterations is None and moved < walk.tolerance):
        totals = step(done, (1 - walk.damping + walk.damping * sunk) / sources)
        moved, sunk, done = float(totals[MOVED]), float(totals[SUNK]), done + 1
    return done, moved


@kernel
def _first_shares(vector: Floats, degrees: UInt32s, is_source: Bytes, score: float) -> int:
    """Returns how many sources are sinks."""
    sinks = 0
    for row in range(len(vector)):
        vector[row] = score * is_source[row] / max(signed(degrees[row]), 1)
        sinks += (is_source[row] != 0) & (degrees[row] == 0)
    return sinks


@kernel
def _to_scores(shares: Floats, degrees: UInt32s) -> None:
    for row in range(len(shares)):
        shares[row] *= max(signed(degrees[row]), 1)


class Part:
    """One device's blocks."""

    def __init__(self, device: Device, blocks: Sequence[RankBlock], degrees: UInt32s, is_source: Bytes) -> None:
        self._space = space = device.workspace()
        self._blocks = blocks
        self._rows = [Rows.of(space.lend(block.rows.arrays(), block.lineage)) for block in blocks]
        self._tiles = [0, *itertools.accumulate(len(block.rows.tiles) - 1 for block in blocks)]
        self._constants = space.lend([degrees, is_source])
        self._vectors = [space.zeros(len(degrees), np.float64) for _ in range(2)]
        self._totals = space.zeros(TOTALS * self._tiles[-1], np.float64)

    def receive(self, vector: Floats, has_own: bool = False) -> None:
        """If it ``has_own`` rows from its last step, it takes only the others."""
        own = sorted((block.first, block.first + block.count) for block in self._blocks if has_own)
        for (_, first), (last, _) in itertools.pairwise([(0, 0), *own, (len(vector), 0)]):
            if first < last:
                self._space.write(self._vectors[0], first, vector[first:last])

    def report(self, vector: Floats) -> None:
        for block in self._blocks:
            last = block.first + block.count
            vector[block.first : last] = self._space.read(self._vectors[0], block.first, last)

    def step(self, damping: float, teleported: float) -> Floats:
        common = (*self._constants, *self._vectors, damping, teleported, self._totals)
        launches = (
            Launch(Step._make((rows, block.first, *common, first)), last - first)
            for block, rows, (first, last) in zip(
                self._blocks, self._rows, itertools.pairwise(self._tiles), strict=True
            )
        )
        self._space.run(RANK, *launches)
        self._vectors.reverse()
        return self._space.sums(self._totals, self._tiles[-1], TOTALS)
