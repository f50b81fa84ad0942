"""The engine that runs vertex programs. Each device owns a range of vertices, and the host passes on what crosses.

The design of its messages follows Mitani, Ino and Hagihara.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..devices.interface import Device
from ..devices.team import Team
from ..graph.blocks import Block
from ..jit import Floats
from .part import Part
from .vertex import AWAKE, CHANGED, MAX_COLUMNS, MESSAGES, Step


class Engine:
    """A private view of a graph, with ``columns`` of values that start at 0, and messages of ``width`` numbers.

    Every method may raise DeviceFailed or MemoryError.
    """

    def __init__(self, devices: Sequence[Device], blocks: Sequence[Block], columns: int, width: int) -> None:
        """The blocks cover all sources in order, and are never changed. Each goes to one device."""
        if not 1 <= columns <= MAX_COLUMNS or width < 1 or not 1 <= len(blocks) <= len(devices):
            raise ValueError(f"An engine needs 1 to {MAX_COLUMNS} columns, a width, and a device for each block")
        self.vertices, self._columns = len(blocks[0].destinations), columns
        self._team = Team(devices[: len(blocks)])
        self._parts = self._team.each(lambda device, block: Part(device, block, columns, width), devices, blocks)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._team.__exit__(*details)

    @property
    def reruns(self) -> int:
        """How often a device has run a superstep again with a larger arena."""
        return sum(part.reruns for part in self._parts)

    def set_values(self, column: int, values: ArrayLike) -> None:
        self._check(column)
        numbers = np.broadcast_to(np.asarray(values, np.float64), self.vertices)
        self._team.each(lambda part: part.write_values(column, 0, numbers), self._parts)

    def values(self, column: int) -> Floats:
        self._check(column)
        return np.concatenate(self._team.each(lambda part: part.own_values(column), self._parts))

    def step(self, program: Callable[[Step, int], None], everyone: bool = False) -> bool:
        """One superstep, for the vertices that are awake or have messages. Returns whether any now are or have."""
        team, parts, done = self._team, self._parts, [False] * len(self._parts)
        while not all(done := team.each(lambda part, fit: fit or part.compute(program, everyone), parts, done)):
            team.each(lambda part, fit: fit or part.grow(), parts, done)
        if any(part.has_strayed for part in parts):
            raise ValueError("The program named a vertex that does not exist, or sent a message of another width")
        counters = np.array(team.each(Part.commit, parts))
        if len(parts) > 1:
            for column in np.flatnonzero(counters[:, CHANGED:].any(axis=0)).tolist():
                self.set_values(column, self.values(column))
            if counters[:, MESSAGES].any():
                self._pass_on_messages()
        return bool(counters[:, [MESSAGES, AWAKE]].any())

    def _pass_on_messages(self) -> None:
        addressees, words = map(np.concatenate, zip(*self._team.each(Part.outgoing, self._parts), strict=True))

        def deliver(part: Part) -> None:
            chosen = (addressees > part.sources.start) & (addressees <= part.sources.stop)
            part.receive(addressees[chosen], words[chosen])

        self._team.each(deliver, self._parts)

    def _check(self, column: int) -> None:
        if not 0 <= column < self._columns:
            raise ValueError(f"There is no column {column}. This engine has {self._columns}")


def blocks_of(vertices: int, sources: ArrayLike, targets: ArrayLike, weights: ArrayLike, parts: int = 1) -> list[Block]:
    """For an engine with so many devices, from a list of edges between the vertices 0, 1, 2 and so on."""
    ends, costs = np.array([sources, targets], np.int64), np.asarray(weights, np.float64)
    if vertices < 1 or costs.shape != ends[0].shape or ((ends < 0) | (ends >= vertices)).any():
        raise ValueError(f"Each edge needs a weight, and two ends among the {vertices} vertices")
    order = np.argsort(ends[0], kind="stable")
    offsets = np.searchsorted(ends[0][order], np.arange(vertices + 1))
    load = offsets + np.arange(vertices + 1)
    cuts = np.unique(np.searchsorted(load, np.linspace(0, load[-1], parts + 1))).tolist()
    blocks = []
    for first, last in itertools.pairwise(cuts):
        chosen, local = order[offsets[first] : offsets[last]], offsets[first : last + 1] - offsets[first]
        arrays = local.astype(np.uint32), ends[1][chosen].astype(np.uint32), costs[chosen]
        blocks.append(Block(range(first, last), range(vertices), *arrays))
    return blocks
