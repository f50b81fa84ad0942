"""A graph's vertex collection: the way from a vertex to its row in the columns that hold the attributes."""

import contextlib
import functools
import threading
from collections.abc import Sequence

import numpy as np

from ...kernels.addresses import bytes_at
from ...kernels.graph.adjacency import NOWHERE
from ...kernels.jit import Flags, Floats, Int64s, UInt32s, kernel
from ...kernels.memory import allocate, resized
from ...kernels.rowsets import RowSet
from ..documents.collation import Collation
from ..documents.column import ADDRESS, FORM, LENGTH
from ..documents.encoding import write_value
from ..documents.forms import IS_KEPT, KIND_MASK
from ..documents.parts import Batch
from ..documents.paths import locate_elements
from ..documents.snapshot import Snapshot
from ..documents.store import DocumentStore
from ..forward import Forward
from ..placement import Placement
from ..queries.filters import parse_filter
from ..queries.listing import Listing
from ..queries.search import Search
from ..rawbson import kinds
from ..rawbson.typed import TypedValues
from ..saved import Tree
from .graph import Graph

_SCANNED_PER_FETCH = 2000  # mongod judges one document in the time that the cache judges this many.


class Attributes:
    """A follower of a document store. Query it only during ``Graph.reading``."""

    saves_state = False

    def __init__(self, graph: Graph, fields: Sequence[str], placement: Placement, store: DocumentStore) -> None:
        self.graph = graph
        self.reads = [field.encode() for field in fields]
        self._placement = placement
        self._visible = store.snapshot  # The one that the rows below belong to.
        self._row_of = allocate(1, np.uint32)  # Plus one; 0 for a vertex with no document.
        self._staged: list[tuple[UInt32s, UInt32s | int]] = []
        self._points: tuple[object, Floats] = None, np.zeros((0, 2))

    @property
    def nbytes(self) -> int:
        return self._row_of.nbytes

    def add(self, batch: Batch) -> None:
        vertices = self.graph.vertices.numbers(batch.data, batch.ids, adding=True)
        self._staged.append((vertices, batch.rows + np.uint32(1)))

    def remove(self, ids: Sequence[bytes]) -> None:
        data = np.frombuffer(TypedValues.of(ids).array(), np.uint8)
        self._staged.append((self.graph.vertices.numbers(data, locate_elements(data)), 0))

    def finish_loading(self, spare: float) -> None:
        pass

    def publish(self, snapshot: Snapshot, killed: Sequence[UInt32s]) -> None:
        staged, self._staged = self._staged, []
        with contextlib.suppress(
            Exception
        ):  # The graph keeps its failure, which must not stop the store's other users.
            self.graph.change(functools.partial(self._show, snapshot, staged))

    def recycle(self, snapshot: Snapshot, kept: UInt32s | None) -> None:
        if kept is not None:
            self._stage_all(snapshot)

    def retire(self) -> None:
        """Where the columns no longer give a value back, mongod is asked."""

    def saved(self) -> Tree:
        return {}

    def restore(self, saved: Sequence[Tree], snapshot: Snapshot) -> bool:
        if has_columns := snapshot.columns.keys() >= set(self.reads):
            self._stage_all(snapshot)
        return has_columns

    def _stage_all(self, snapshot: Snapshot) -> None:
        rows = snapshot.living.rows
        self._staged.append((self.graph.vertices.numbers_of(snapshot.rows.ids_of(rows)), rows + np.uint32(1)))

    def needs_compaction(self) -> bool:
        return False

    def compact(self, spare: float) -> bool:
        return False

    def _show(self, snapshot: Snapshot, staged: list[tuple[UInt32s, UInt32s | int]]) -> None:
        if (count := len(self.graph.vertices)) > len(self._row_of):
            self._row_of = resized(self._row_of, len(self._row_of), count + count // 16)
        for vertices, rows in staged:
            self._row_of[vertices] = rows
        self._row_of[NOWHERE], self._visible = 0, snapshot

    def has_documents(self, vertices: UInt32s) -> Flags:
        row_of = self._row_of
        return (vertices < len(row_of)) & (row_of.take(vertices, mode="clip") > 0)

    def documents_of(self, vertices: UInt32s, fields: Sequence[bytes], most_bytes: int) -> TypedValues | None:
        """The attributes of vertices that have documents. None if mongod must be asked."""
        return Listing(fields, with_id=False).documents(
            self._visible, self._row_of[vertices] - np.uint32(1), most_bytes
        )

    def judge(
        self, vertices: UInt32s, filter_: bytes, collation: Collation | None, stop: threading.Event | None
    ) -> tuple[UInt32s, UInt32s]:
        """The vertices whose documents surely match, and those that only mongod can judge."""
        vertices, snapshot = vertices[self.has_documents(vertices)], self._visible
        if len(vertices) * _SCANNED_PER_FETCH < snapshot.documents:
            return vertices[:0], vertices
        rows, search = self._row_of[vertices] - np.uint32(1), Search(snapshot, self._placement, collation, stop)
        try:
            clause, raises, _ = parse_filter(filter_, bool(collation))
            within = RowSet.of(rows, snapshot.rows.used)
            found = search.candidates(clause, within).doubting(search.candidates(raises, within).possible)
        except Forward:
            return vertices[:0], vertices
        return vertices[found.sure.holds(rows)], vertices[found.doubtful.holds(rows)]

    def points(self, fields: tuple[bytes, bytes]) -> Floats:
        """Two attributes of every vertex, as numbers or NaN."""
        snapshot, (key, points) = self._visible, self._points
        if key != (self.graph.version, fields):
            vertices = np.flatnonzero(self._row_of)
            points, rows = np.full((len(self._row_of), 2), np.nan), self._row_of[vertices] - np.uint32(1)
            for axis, column in enumerate(snapshot.columns[field] for field in fields):
                kept = IS_KEPT[column.forms[rows] & KIND_MASK]
                cells = np.empty((int(kept.sum()), 3), np.int64)
                if column.cells(rows[kept], cells):
                    points[vertices[kept], axis] = _numbers(cells)
            self._points = (self.graph.version, fields), points
        return points


@kernel
def _numbers(cells: Int64s) -> Floats:
    numbers = np.full(len(cells), np.nan)
    for index in range(len(cells)):
        if cells[index, FORM] & KIND_MASK in (kinds.INT32, kinds.INT64, kinds.DOUBLE):
            key = bytes_at(cells[index, ADDRESS], cells[index, LENGTH])
            write_value(kinds.DOUBLE, key, bytes_at(numbers.ctypes.data + 8 * index, 8), 0)
    return numbers
