"""A graph as one query sees it, during its turn."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from typing import Self, TypeVar

import numpy as np

from ...kernels.graph.adjacency import layers_of
from ...kernels.graph.bfs import Search
from ...kernels.graph.rounds import Rounds
from ...kernels.graph.spread import Split, SpreadRounds
from ...kernels.jit import Flags, Int64s, UInt32s
from ..documents.paths import END, KIND, START, locate_elements
from ..offload import falling_back
from ..rawbson.elements import Element
from ..scans import Stopped
from .attributes import Attributes
from .edges import EdgeStore
from .splits import Splits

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
        self, edges: Sequence[EdgeStore], attributes: Attributes | None, splits: Splits, stop: threading.Event
    ) -> None:
        self.edges, self.attributes, self.stop = edges, attributes, stop
        self.graph = edges[0].graph
        self.placement = splits.placement
        self.vertices = len(self.graph.vertices)
        self._splits = splits
        self._turn = contextlib.ExitStack()

    def __enter__(self) -> Self:
        """Wait for a turn. Raises Stopped, or the graph's failure."""
        self._turn.enter_context(self.graph.reading(self.check))
        self.vertices = len(self.graph.vertices)  # Any that come later have no edges yet.
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        """Let writes go on. From now on the query may read only what it has copied, and the vertices' ids."""
        self._turn.close()

    def check(self) -> None:
        if self.stop.is_set():
            raise Stopped

    def layers(self, direction: Direction) -> Int64s:
        out, into = [store.map.out for store in self.edges], [store.map.into for store in self.edges]
        return (
            layers_of(out, into)
            if direction is Direction.BOTH
            else layers_of(out if direction is Direction.OUT else into)
        )

    def exist(self, vertices: UInt32s) -> Flags:
        """A vertex exists while it has an edge or a document."""
        found = self.attributes.has_documents(vertices) if self.attributes else np.zeros(len(vertices), np.bool_)
        for lengths in (side.lengths for store in self.edges for side in (store.map.out, store.map.into)):
            found |= (vertices < len(lengths)) & (lengths[np.minimum(vertices, len(lengths) - 1)] > 0)
        return found

    def all_vertices(self) -> UInt32s:
        found = np.zeros(self.vertices, np.bool_)
        if self.attributes:
            found = self.attributes.has_documents(np.arange(self.vertices, dtype=np.uint32))
        for lengths in (
            side.lengths[: self.vertices] for store in self.edges for side in (store.map.out, store.map.into)
        ):
            found[: len(lengths)] |= lengths > 0
        return np.flatnonzero(found).astype(np.uint32)

    def numbers(self, ids: bytes) -> UInt32s:
        """Of a BSON array of ids. Raises UnknownVertex or MalformedBson."""
        data = np.frombuffer(ids, np.uint8)
        located = locate_elements(data)
        numbers = self.graph.vertices.numbers(data, located)
        for unknown in located[~self.exist(numbers)][:1]:
            raise UnknownVertex(Element(int(unknown[KIND]), b"", ids[unknown[START] : unknown[END]]))
        return numbers

    def distinct(self, ids: bytes) -> UInt32s:
        """The same, each once."""
        numbers = self.numbers(ids)
        return numbers[np.sort(np.unique(numbers, return_index=True)[1])]

    def search(self, direction: Direction, rounds: Rounds | None) -> Search:
        layers = self.layers(direction), self.layers(direction.reversed())
        return Search(*layers, self.vertices, self.check, rounds, self.placement.crew)

    def traverse(self, direction: Direction, work: Callable[[Rounds | None], _Result]) -> _Result:
        """Do work that is given the devices' rounds if there are any. If they fail, the host does it all."""

        def split_of(backward: bool) -> Split:
            way = direction.reversed() if backward else direction
            return self._splits.of((way, len(self.edges)), self.edges, self.layers(way), self.vertices)

        if self._splits.has_devices:
            layers = self.layers(direction), self.layers(direction.reversed())
            with falling_back(self.placement), ThreadPoolExecutor(len(self.placement.devices) + 1, "round") as threads:
                return work(SpreadRounds(*layers, self.vertices, split_of, threads, overhead=self.placement.overhead))
        return work(None)
