"""A graph as one query sees it, during its turn."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from typing import Self, TypeVar

import numpy as np

from ...kernels.cpu.crew import Crew
from ...kernels.graph import spread
from ...kernels.graph.adjacency import MIRRORED, Adjacency, have_edges, layers_of
from ...kernels.graph.bfs import Search
from ...kernels.graph.rounds import NEVER, Rounds
from ...kernels.graph.spread import Split, SpreadRounds
from ...kernels.jit import Flags, Int64s, UInt32s
from ...kernels.overtime import Overtime
from ..documents.paths import END, KIND, START, locate_elements
from ..offload import falling_back
from ..rawbson.elements import Element
from ..scans import Stopped
from .attributes import Attributes
from .edges import EdgeStore
from .splits import Splits

BRIEF_EDGES = 100_000  # Following them takes about a millisecond at most.
_ID_BYTE_COST = 100  # In edges. A decimal, or a source of its own search, is slow.

_Result = TypeVar("_Result")


class Direction(StrEnum):
    OUT = "out"
    IN = "in"
    BOTH = "both"

    def reversed(self) -> "Direction":
        return {Direction.OUT: Direction.IN, Direction.IN: Direction.OUT}.get(self, self)


class UnknownVertex(Exception):
    def __init__(self, id_: Element) -> None:
        self.id = id_


class View:
    def __init__(
        self, edges: Sequence[EdgeStore], attributes: Attributes | None, splits: Splits, stop: threading.Event | None
    ) -> None:
        """With nothing to ``stop`` it, it is brief: it has an allowance, and any method may raise Overtime."""
        self.edges, self.attributes, self.stop = edges, attributes, stop
        self._allowance = NEVER if stop else min(BRIEF_EDGES, spread.LARGE_FRONTIER if splits.has_devices else NEVER)
        self.graph = edges[0].graph
        self.placement = splits.placement
        self.vertices = len(self.graph.vertices)
        self._splits = splits
        self._layers: dict[Direction, Int64s] = {}  # They hold for as long as the turn.
        self._sides: tuple[list[Adjacency], ...] = ()  # What the layers point to.
        self._turn = contextlib.ExitStack()

    def __enter__(self) -> Self:
        """Wait for a turn. Raises Stopped, or the graph's failure."""
        self._turn.enter_context(self.graph.reading(self.check) if self.stop else self.graph.glancing())
        self.vertices = len(self.graph.vertices)  # Any that come later have no edges yet.
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        """Let writes go on. From now on the query may read only what it has copied, and the vertices' ids."""
        self._layers, self._sides = {}, ()
        self._turn.close()

    def check(self) -> None:
        if self.stop and self.stop.is_set():
            raise Stopped

    def spend(self, edges: int) -> None:
        """Before work that takes as long as following so many. Raises Overtime."""
        self._allowance -= edges
        if self._allowance < 0:
            raise Overtime

    def layers(self, direction: Direction) -> Int64s:
        if not self._layers:
            out, into = self._sides = [one.map.out for one in self.edges], [one.map.into for one in self.edges]
            both_ways = layers_of(out, into)
            backward = both_ways[len(out) :].copy()
            backward[:, MIRRORED] = False
            self._layers = {Direction.OUT: both_ways[: len(out)], Direction.IN: backward, Direction.BOTH: both_ways}
        return self._layers[direction]

    def exist(self, vertices: UInt32s) -> Flags:
        """A vertex exists while it has an edge or a document."""
        found = have_edges(self.layers(Direction.BOTH), vertices)
        return found | self.attributes.has_documents(vertices) if self.attributes else found

    def all_vertices(self) -> UInt32s:
        self.spend(self.vertices)
        return np.flatnonzero(self.exist(np.arange(self.vertices, dtype=np.uint32))).astype(np.uint32)

    def numbers(self, ids: bytes) -> UInt32s:
        """Of a BSON array of ids. Raises UnknownVertex or MalformedBson."""
        self.spend(_ID_BYTE_COST * len(ids))
        data = np.frombuffer(ids, np.uint8)
        located = locate_elements(data)
        numbers = self.graph.vertices.numbers(data, located)
        if not (exist := self.exist(numbers)).all():
            unknown = located[exist.argmin()]
            raise UnknownVertex(Element(int(unknown[KIND]), b"", ids[unknown[START] : unknown[END]]))
        return numbers

    def distinct(self, ids: bytes) -> UInt32s:
        """The same, each once."""
        numbers = self.numbers(ids)
        return numbers if len(numbers) < 2 else numbers[np.sort(np.unique(numbers, return_index=True)[1])]

    @property
    def crew(self) -> Crew | None:
        return self.placement.crew if self.stop else None

    def search(self, direction: Direction, rounds: Rounds | None) -> Search:
        layers = self.layers(direction), self.layers(direction.reversed())
        return Search(*layers, self.vertices, self.check, rounds, self.crew, self._allowance)

    def traverse(self, direction: Direction, work: Callable[[Rounds | None], _Result]) -> _Result:
        """Do work that is given the devices' rounds if there are any. If they fail, the host does it all."""

        def split_of(backward: bool) -> Split:
            way = direction.reversed() if backward else direction
            return self._splits.of((way, len(self.edges)), self.edges, self.layers(way), self.vertices)

        if self.stop and self._splits.has_devices:
            layers = self.layers(direction), self.layers(direction.reversed())
            with falling_back(self.placement), ThreadPoolExecutor(len(self.placement.devices) + 1, "round") as threads:
                return work(SpreadRounds(*layers, self.vertices, split_of, threads, overhead=self.placement.overhead))
        return work(None)
