"""Path queries: what an expression's labels mean in a graph, and the pairs that it connects."""

import contextlib
import decimal
import re

import numpy as np
from bson import Decimal128

from ...kernels.devices import proofs
from ...kernels.devices.interface import Device
from ...kernels.graph.adjacency import EDGES
from ...kernels.jit import UInt32s
from ...kernels.paths.automaton import automaton_of
from ...kernels.paths.match import passes
from ...kernels.paths.sparse import Query
from ...kernels.paths.syntax import Expression
from ..documents.paths import locate_elements
from ..offload import attempt, devices_for
from ..rawbson.elements import elements_of
from .queries import Answer, Wanted
from .results import Columns, Holds, Result
from .view import Direction, View

_NUMBER = re.compile(r"-?(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?")
_SPELLINGS = 3
_SOURCES_PER_WORD = 64


def pairs(view: View, expression: Expression, sources: UInt32s, direction: Direction, wanted: Wanted) -> Answer:
    """Source by source. Raises BadPath."""
    query = _query(view, expression, direction)

    def work(devices: list[Device]) -> Answer:
        size, found = 0, [(sources[:0], sources[:0])]
        with contextlib.closing(passes(query, sources, list(dict.fromkeys(devices)), view.check)) as running:
            for one in running:
                view.check()
                count = min(one.size, wanted.limit - size)
                size += count
                wanted.check(8 * size)
                if wanted.room is not None:
                    found.append(one.pairs(count))
                if size == wanted.limit:
                    break
        starts, ends = map(np.concatenate, zip(*found, strict=True))
        columns: Columns = [(b"source", Holds.VERTEX, starts), (b"target", Holds.VERTEX, ends)]
        return Answer(None if wanted.room is None else Result(columns, view.graph.vertices.ids()), size, {})

    edges = int(query.layers[0][:, EDGES].sum()) * (len(sources) > _SOURCES_PER_WORD)  # One word stays on the host.
    return attempt(view.placement, devices_for(view.placement, proofs.matching, edges), work)


def _query(view: View, expression: Expression, direction: Direction) -> Query:
    (values,) = elements_of({"": [value for text in expression.labels for value in _spellings(text)]})
    data = np.frombuffer(values.value, np.uint8)
    numbers = view.graph.labels.numbers(data, locate_elements(data))
    named, kinds = np.unique(numbers[numbers > 0]), np.zeros(len(view.graph.labels), np.uint32)
    kinds[named] = np.arange(1, len(named) + 1)
    meanings = [sorted(set(row) - {0}) for row in kinds[numbers].reshape(-1, _SPELLINGS).tolist()]
    layers = view.layers(direction), view.layers(direction.reversed())
    return Query(layers, view.vertices, automaton_of(expression.tree, meanings), kinds)


def _spellings(text: str) -> list[object]:
    """The string, and the values that are written so. A double is the nearest one, as it is when a driver reads it."""
    if _NUMBER.fullmatch(text):
        with contextlib.suppress(decimal.DecimalException):
            is_whole = text.lstrip("-").isdigit()
            return [text, Decimal128(text), None if is_whole else float(text)]
    return [text, {"true": True, "false": False}.get(text), None]
