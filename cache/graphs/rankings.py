"""The matrices that a graph keeps for PageRank, and their reordering in the background."""

import contextlib
import logging
import threading
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple
from weakref import ref

import numpy as np

from ...kernels.graph.adjacency import EDGES, degrees_of, layers_of
from ...kernels.jit import Bytes, UInt32s
from ...kernels.memory import allocate, charged
from ...kernels.ranks import reorder
from ...kernels.ranks.matrix import Matrix
from ..scans import Stopped
from .edges import EdgeStore
from .view import Direction, View

_STALE = 1 / 4  # An order is sought again when this share of the edges has changed.
_VALUES_PER_LINE = 8

log = logging.getLogger(__name__)


class Vectors(NamedTuple):
    vertices: UInt32s  # Those that exist.
    degrees: UInt32s  # By row, as is the next.
    exists: Bytes


@dataclass(eq=False)
class _Kept:
    matrix: Matrix
    stores: list[ref[EdgeStore]]
    due: float = 0  # When the stores' changes reach this, it is reordered.
    is_reordered: bool = False
    vectors: tuple[UInt32s, int, Vectors] | None = None  # With the order and the version that they are for.


class Rankings:
    """One matrix for each direction that has been asked for."""

    def __init__(self, background: Executor) -> None:
        self._background = background
        self._kept: dict[Direction, _Kept] = {}
        self._lock = threading.Lock()
        self._is_closed = False

    @property
    def nbytes(self) -> int:
        return sum(kept.matrix.nbytes for kept in list(self._kept.values()))

    @property
    def is_reordered(self) -> bool:
        return any(kept.is_reordered for kept in list(self._kept.values()))

    def forget(self) -> None:
        self._kept = {}

    def close(self) -> None:
        self._is_closed = True
        self.forget()

    def prepared(self, view: View, direction: Direction) -> tuple[Matrix, Vectors]:
        """The matrix, and what else holds until the next write."""
        matrix, kept = self.matrix(view, direction), self._kept.get(direction)
        if kept and (known := kept.vectors) and known[0] is matrix.order and known[1] == view.graph.version:
            return matrix, known[2]
        vertices, exists = charged(view.all_vertices()), allocate(len(matrix.order), np.uint8)
        exists[matrix.row_of[vertices]] = 1
        degrees = degrees_of(view.layers(direction), np.arange(len(matrix.order), dtype=np.uint32))
        vectors = Vectors(vertices, charged(degrees[matrix.order]), exists)
        if kept:
            kept.vectors = matrix.order, view.graph.version, vectors
        return matrix, vectors

    def matrix(self, view: View, direction: Direction) -> Matrix:
        """During the view's turn. It may have more vertices than the view. Raises OverBudget."""
        incoming, stores, version = view.layers(direction.reversed()), list(map(ref, view.edges)), view.graph.version
        with self._lock:
            kept = self._kept.get(direction)
            if kept and kept.stores == stores:
                kept.matrix = kept.matrix.renewed(incoming, view.vertices, version)
            else:
                kept = _Kept(Matrix.of(incoming, np.arange(view.vertices, dtype=np.uint32), version), stores)
                self._kept[direction] = kept
            changed = sum(store.changed for store in view.edges)
            if changed >= kept.due and view.vertices > _VALUES_PER_LINE * reorder.CACHE_LINES:
                kept.due = changed + _STALE * incoming[:, EDGES].sum() + 1
                with contextlib.suppress(RuntimeError):  # The proxy is stopping.
                    self._background.submit(self._try_reordering, direction, ref(kept))
            return kept.matrix

    def _try_reordering(self, direction: Direction, kept: ref[_Kept]) -> None:
        try:
            if alive := kept():
                self._reorder(direction, alive)
        except Stopped:
            pass
        except MemoryError:
            log.info("There is no memory to spare for reordering a graph, so PageRank keeps its present order")
        except Exception:
            log.exception("A fault while reordering a graph")

    def _reorder(self, direction: Direction, kept: _Kept) -> None:
        """It copies the edges in one short turn, and holds up nothing after that."""

        def check() -> None:
            if self._is_closed or self._kept.get(direction) is not kept:
                raise Stopped

        stores = [store for store in (weak() for weak in kept.stores) if store]
        if len(stores) < len(kept.stores) or stores[0].graph.failure:
            return
        graph = stores[0].graph
        with graph.reading(check):
            version, vertices = graph.version, len(graph.vertices)
            out, into = [store.map.out.frozen() for store in stores], [store.map.into.frozen() for store in stores]
        del stores, graph
        incoming = layers_of({Direction.OUT: into, Direction.IN: out}.get(direction, out + into))
        communities = reorder.community_order(layers_of(out, into), vertices, check)
        orders = [communities, reorder.degree_order(incoming, vertices)]
        if matrix := reorder.best_of(incoming, orders, kept.matrix, version):
            with self._lock:
                kept.matrix, kept.is_reordered = matrix, True
