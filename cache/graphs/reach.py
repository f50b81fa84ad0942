"""What a ``$graphLookup`` reaches in one edge collection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...kernels.graph.adjacency import degrees_of
from ...kernels.graph.rounds import Rounds
from ...kernels.jit import Int32s
from ..documents.paths import KIND, locate_elements
from ..documents.scalars import SCALAR
from ..forward import Forward, Reason
from ..rawbson import kinds
from ..rawbson.elements import document_of, elements
from ..rawbson.typed import TypedValues
from .edge_map import IRREGULAR, NO_ENDS, NO_SOURCE, NO_TARGET
from .view import Direction, View

MAX_VERTICES = 100_000
_MAX_ID_BYTES = 3 << 20


class Reach(NamedTuple):
    edges: int  # How many start at those vertices.
    ids: bytes  # A BSON array of the vertices, unless only the edges are counted.
    depths: Int32s


def reaches(
    view: View, starts: Sequence[bytes], direction: Direction, most_depth: int, counting: bool
) -> tuple[list[Reach], bool]:
    """One for each BSON array of start values, and whether they only count. Raises Forward."""
    (store,) = view.edges
    tallies = store.map.tallies
    lacks_to, lacks_from = (
        tallies[kind] + tallies[NO_ENDS] for kind in (NO_SOURCE, NO_TARGET)[:: 1 if direction is Direction.OUT else -1]
    )
    if tallies[IRREGULAR] or (lacks_to and lacks_from):  # A null in one field would find the lack of the other.
        raise Forward(Reason.COLLECTION, "some edge has an array or a document for an end, or both ends have gaps")
    counting = counting and not lacks_from  # A document with only its connectToField is found, but is no edge.

    def work(rounds: Rounds | None) -> list[Reach]:
        search, found, total, size = view.search(direction, rounds), [], 0, 0
        for values in starts:
            data = np.frombuffer(values, np.uint8)
            located = locate_elements(data)
            scalar = SCALAR[located[:, KIND]]
            if not (scalar | (located[:, KIND] == kinds.NULL)).all() or (lacks_to and not scalar.all()):
                raise Forward(Reason.OPERATOR, "a start value is a document, an array, a pattern or null")
            numbers = view.graph.vertices.numbers(data, located)
            known = view.exist(numbers)
            reached, depths = search.run(numbers[known], most_depth)
            if counting:
                found.append(Reach(int(degrees_of(view.layers(direction), reached).sum()), document_of([]), depths[:0]))
                continue
            others = TypedValues.of(
                [value.typed_value() for value, is_known in zip(elements(values), known, strict=True) if not is_known]
            )
            ids = view.graph.vertices.ids().taken(reached.astype(np.int64)).joined(others)
            total, size = total + len(ids.starts), size + len(ids.data)
            if total > MAX_VERTICES or size > _MAX_ID_BYTES:
                raise Forward(Reason.TOO_MANY_CANDIDATES, "the vertices that it reaches do not fit in one command")
            found.append(Reach(0, ids.array(), np.concatenate([depths, np.zeros(len(others.starts), np.int32)])))
        return found

    return view.traverse(direction, work), bool(counting)
