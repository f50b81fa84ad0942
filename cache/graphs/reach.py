"""What a ``$graphLookup`` reaches in a collection of which each document is one edge, and so needs no links."""

import numpy as np

from ...kernels.graph.adjacency import degrees_of
from ...kernels.graph.rounds import Rounds
from ..documents.paths import KIND
from ..forward import Forward, Reason
from ..rawbson import kinds
from .found import Found, Starts
from .view import Direction, View

_INPUT_WORK = 2000  # In edges.


def reaches(view: View, starts: Starts, direction: Direction, most_depth: int, most: int | None) -> Found:
    """The vertices whose edges each input finds. With no ``most``, only how many edges. Raises Forward."""
    (store,) = view.edges
    view.spend(starts.work + _INPUT_WORK * starts.inputs)
    if not store.is_plain:
        raise Forward(Reason.NOT_READY, "the collection has just gained a document that is not one edge")
    if not (starts.is_scalar | (starts.values[:, KIND] == kinds.NULL)).all():
        raise Forward(Reason.OPERATOR, "a start value is a document, an array or a pattern")
    numbers, layers = view.graph.vertices.numbers(starts.data, starts.values), view.layers(direction)
    numbers[numbers >= view.vertices] = 0

    def work(rounds: Rounds | None) -> Found:
        search, ends, total = view.search(direction, rounds), np.zeros(starts.inputs, np.int64), 0
        vertices, depths = [numbers[:0]], [np.zeros(0, np.int32)]
        for index, (first, last) in enumerate(zip([0, *starts.ends.tolist()], starts.ends.tolist(), strict=False)):
            view.check()
            reached, at = search.run(numbers[first:last], most_depth)
            view.spend(len(reached))
            ends[index] = total = total + (len(reached) if most else int(degrees_of(layers, reached).sum()))
            if most and total > most:
                raise Forward(Reason.TOO_MANY_CANDIDATES, "the $graphLookup finds too many documents")
            if most:
                vertices.append(reached.copy())
                depths.append(at.copy())
        return Found(ends, np.concatenate(vertices), np.concatenate(depths))

    return view.traverse(direction, work)
