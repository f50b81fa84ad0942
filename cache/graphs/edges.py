"""An edge collection as a mirror's store: from batches of BSON to changes of its edge map."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from bson import Decimal128

from ...kernels.graph.adjacency import NOWHERE
from ...kernels.jit import Bytes, Floats, Int64s, UInt32s, kernel
from ...kernels.memory import is_scarce, resized
from ..documents.paths import DOCUMENT_INDEX, END, KIND, START, Path, locate_elements, locate_ids
from ..rawbson import kinds
from ..rawbson.elements import Element
from ..rawbson.typed import TypedValues
from ..rawbson.walk import little_endian
from ..saved import Tree, Write
from .edge_keys import keys_of, new_secret, nth_keys
from .edge_map import DELETED, SKIPPED, Changes, EdgeMap
from .ends import Detail, Ends, edge_counts, pairs_of
from .graph import Change, Graph

MAX_WEIGHT = 1e290  # So that no path's sum overflows.
_MOST_EXAMPLES = 1000


class BadWeight(NamedTuple):
    id: Element
    weight: Element  # Of the kind MISSING, if it is.


class _Shortened(NamedTuple):
    """Documents whose edges past so many must go."""

    keys: UInt32s
    counts: Int64s


class EdgeStore:
    """For one writer at a time. Read ``map`` and ``changed`` only during ``Graph.reading``."""

    def __init__(self, graph: Graph, source: str, target: str, weight: str | None, label: str | None = None) -> None:
        self.graph = graph
        self.map = EdgeMap.with_room(np.zeros(1, np.uint32), np.zeros(1, np.uint32), 0, bool(weight), bool(label))
        self.changed = 0  # Documents, since the load.
        self.rebuilds = 0
        self.bad_weights: dict[bytes, BadWeight] = {}  # Some of them, by key.
        self._ends = Path.parse(source), Path.parse(target)
        self._weight, self._label = (Detail(one, (source, target)) if one else None for one in (weight, label))
        self._has_arrays = False  # Or it has had some.
        self._staged: deque[Changes | _Shortened] = deque()
        self._rebuilding = False
        self._secret = new_secret()

    @property
    def documents(self) -> int:
        return self.map.documents

    @property
    def nbytes(self) -> int:
        return self.map.nbytes

    @property
    def is_plain(self) -> bool:
        """Whether each document is one edge."""
        return not self._has_arrays and not self.map.tallies[SKIPPED]

    def put(self, batch: bytes) -> int:
        """Raises MalformedBson or OverBudget, as do the rest."""
        return len(self._put(batch)[0])

    def _put(self, batch: bytes) -> tuple[UInt32s, Int64s]:
        """Returns each document's key, and its number of edges."""
        data = np.frombuffer(batch, np.uint8)
        documents = locate_elements(data)
        ids, ends = (
            locate_ids(data, documents),
            (Ends.at(data, documents, self._ends[0]), Ends.at(data, documents, self._ends[1])),
        )
        keys, counts = keys_of(data, ids, self._secret), edge_counts(*ends)
        self._has_arrays |= not (ends[0].is_plain and ends[1].is_plain)
        sources, targets = (np.zeros(len(end.values), np.uint32) for end in ends)
        for numbers, end in ((sources, ends[0]), (targets, ends[1])):
            is_used = counts[end.values[:, DOCUMENT_INDEX]] > 0
            numbers[is_used] = self.graph.vertices.numbers(data, end.values[is_used], adding=True)
        for pairs in pairs_of(*ends):
            weights, labels = np.ones(len(pairs.documents)), np.zeros(0, np.uint32)
            if self._weight:
                located = self._weight.located(data, documents, ends, pairs)
                weights = _weights(data, located)
                for edge in np.flatnonzero(np.isnan(weights))[: _MOST_EXAMPLES - len(self.bad_weights)]:
                    bad = BadWeight(_element(data, ids[pairs.documents[edge]]), _element(data, located[edge]))
                    self.bad_weights[keys[pairs.documents[edge]].tobytes()] = bad
            if self._label:
                labels = self.graph.labels.numbers(data, self._label.located(data, documents, ends, pairs), adding=True)
            edge_keys = nth_keys(keys, pairs.documents, pairs.ordinals, self._secret)
            self.stage(Changes(edge_keys, sources[pairs.sources], targets[pairs.targets], weights, labels))
        if not counts.all():
            self.stage(Changes.of_no_edges(keys[counts == 0], SKIPPED))
        return keys, counts

    def stage(self, changes: Changes) -> None:
        """It keeps copies, which count against the budget."""
        copies = (resized(array.ravel(), array.size, array.size).reshape(array.shape) for array in changes)
        self._staged.append(Changes._make(copies))

    def replace(self, ids: Sequence[bytes], batches: Iterable[bytes]) -> None:
        """Put in what was read back for ``ids``. Those that the batches lack are deleted."""
        data = np.frombuffer(TypedValues.of(ids).array(), np.uint8)
        keys = keys_of(data, locate_elements(data), self._secret)
        for key in keys if self.bad_weights else ():
            self.bad_weights.pop(key.tobytes(), None)
        present = [self._put(batch) for batch in batches]
        gone = keys[
            ~np.isin(keys.view("S12"), np.concatenate([keys[:0], *(its for its, _ in present)]).view("S12")).ravel()
        ]
        self.stage(Changes.of_no_edges(gone, DELETED))
        for its, counts in (*present, (gone, np.zeros(len(gone), np.int64))) if self._has_arrays else ():
            self._staged.append(_Shortened(its, np.maximum(counts, 1)))

    def finish_loading(self) -> None:
        """No query has seen the store yet, so it takes no turn."""
        self.graph.vertices.trim()
        vertices = len(self.graph.vertices)
        out_degrees, in_degrees = np.zeros((2, vertices), np.uint32)
        staged, self._staged = deque(one for one in self._staged if isinstance(one, Changes)), deque()
        for changes in staged:
            _count(changes.sources, changes.targets, out_degrees, in_degrees)
        documents = sum(len(changes.sources) for changes in staged)
        self.map = EdgeMap.with_room(out_degrees, in_degrees, documents, bool(self._weight), bool(self._label))
        while staged:
            self.map = self.map.changed(staged.popleft(), vertices, 0)

    def publish(self) -> None:
        if self._staged:
            staged, self._staged = self._staged, deque()
            self.graph.change(functools.partial(self._apply, staged))

    def saver(self) -> Callable[[Write], None]:
        """What it returns saves the edges as they are now or later. With no room for a copy, changes wait for it."""
        bad_weights = [[key, *(one.typed_value() for one in bad)] for key, bad in self.bad_weights.items()]

        def tree(edges: EdgeMap) -> Tree:
            tables = {"vertices": self.graph.vertices.saved(), "labels": self.graph.labels.saved()}
            return {
                "edges": edges.saved(),
                **tables,
                "secret": self._secret,
                "badWeights": bad_weights,
                "hasArrays": self._has_arrays,
            }

        def save(write: Write) -> None:
            with self.graph.reading(lambda: None):
                if is_scarce():
                    write(tree(self.map), False)
                    return
                copy = self.map.copied()
            write(tree(copy), True)

        return save

    def restore(self, saved: Tree) -> None:
        """In place of a load. Raises Unusable, OSError or OverBudget."""
        vertices, labels = self.graph.vertices.restore(saved["vertices"]), self.graph.labels.restore(saved["labels"])
        self.map, self._secret = EdgeMap.restored(saved["edges"], vertices, labels), saved["secret"].read()
        self._has_arrays = saved["hasArrays"]
        for key, *pair in saved["badWeights"]:
            self.bad_weights[key] = BadWeight(*(Element(one[0], b"", one[1:]) for one in pair))

    def _apply(self, staged: Iterable[Changes | _Shortened]) -> None:
        for changes in staged:
            if isinstance(changes, _Shortened):
                changes = Changes.of_no_edges(self.map.surplus(*changes, self._secret), DELETED)
            self.map = self.map.changed(changes, len(self.graph.vertices), self.graph.version)
            self.changed += len(changes.sources)
        if not self._rebuilding and self.map.is_worn():
            self._rebuilding = True
            self.graph.prepare(self._rebuild)

    def _rebuild(self) -> Change:
        rebuilt = self.map.rebuilt()

        def swap() -> None:
            self.map, self._rebuilding = rebuilt, False
            self.rebuilds += 1

        return swap


def _element(data: Bytes, located: Int64s) -> Element:
    return Element(int(located[KIND]), b"", data[located[START] : located[END]].tobytes())


def _weights(data: Bytes, located: Int64s) -> Floats:
    """NaN for any but a number from 0 to MAX_WEIGHT."""
    weights = _numbers(data, located)
    for index in np.flatnonzero(located[:, KIND] == kinds.DECIMAL):
        number = Decimal128.from_bid(_element(data, located[index]).value).to_decimal()
        weights[index] = np.nan if number.is_nan() else float(number)
    return np.where((weights >= 0) & (weights <= MAX_WEIGHT), weights + 0.0, np.nan)


@kernel
def _numbers(data: Bytes, located: Int64s) -> Floats:
    numbers = np.full(len(located), np.nan)
    for index in range(len(located)):
        kind, start = located[index, KIND], located[index, START]
        if kind == kinds.DOUBLE:
            numbers[index] = np.int64(little_endian(data, start, 8)).view(np.float64)
        elif kind in (kinds.INT32, kinds.INT64):
            numbers[index] = (
                little_endian(data, start, 4) << 32 >> 32 if kind == kinds.INT32 else little_endian(data, start, 8)
            )
    return numbers


@kernel
def _count(sources: UInt32s, targets: UInt32s, out_degrees: UInt32s, in_degrees: UInt32s) -> None:
    for index in range(len(sources)):
        if sources[index] != NOWHERE:
            out_degrees[sources[index]] += 1
            in_degrees[targets[index]] += 1
