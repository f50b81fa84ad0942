"""Tests that a device passes before its first analysis or lookup of each kind. They compile its kernels too.

Each raises DeviceFailed or MemoryError. The graph has the edges 1-2, 1-3, 2-3, 3-1 and 5-4.
"""

import numpy as np

from ..graph.adjacency import WEIGHTS, Adjacency, layers_of
from ..graph.blocks import cut_among
from ..keys.packed import Keys
from ..keys.tree import Tree
from ..paths.automaton import automaton_of
from ..paths.match import passes
from ..paths.sparse import Query
from ..paths.syntax import parse
from ..programs.components import components
from ..programs.forest import oriented, spanning_forest
from ..ranks.matrix import Matrix
from ..ranks.pagerank import Walk, page_rank
from .interface import Device, DeviceError, DeviceFailed, blaming

_VERTICES = 6
_EDGES = np.array([(1, 2, 1, 1), (1, 3, 5, 2), (2, 3, 2, 1), (3, 1, 4, 2), (5, 4, 3, 1)])  # Ends, weight and label.


def _lists(end: int) -> Adjacency:
    edges = _EDGES[np.argsort(_EDGES[:, end], kind="stable")]
    lists = Adjacency.of(edges[:, end], edges[:, 1 - end], _VERTICES)
    return lists._replace(weights=edges[:, 2].astype(float), labels=edges[:, 3].astype(np.uint32))


_OUT, _INTO = _lists(0), _lists(1)


def ranking(device: Device) -> None:
    order = np.arange(_VERTICES, dtype=np.uint32)
    matrix = Matrix.of(layers_of([_INTO]), order, 0).renewed(layers_of([_INTO]), _VERTICES, 1)
    is_source = np.isin(order, [1, 4]).astype(np.uint8)
    scores = page_rank({device: matrix.blocks}, _OUT.lengths.copy(), is_source, Walk(0.5, 1), _go_on).scores
    _expect(device, "PageRank", scores.tolist() == [0, 0.375, 0.125, 0.125, 0.375, 0])


def uniting(device: Device) -> None:
    roots = components([device, device], cut_among(layers_of([_OUT]), _VERTICES, 2, None))
    _expect(device, "components", roots.tolist() == [0, 1, 1, 1, 4, 4])


def programs(device: Device) -> None:
    blocks = cut_among(layers_of([_OUT], [_INTO]), _VERTICES, 2, WEIGHTS)
    forest = oriented(spanning_forest([device, device], blocks, _go_on), blocks, _OUT.lengths.copy())
    _expect(device, "vertex programs", sorted(np.column_stack(forest).tolist()) == [[1, 2, 1], [2, 3, 2], [5, 4, 3]])


def matching(device: Device) -> None:
    """With enough sources for a wide pass, most of which have no edge."""
    automaton, vertices = automaton_of(parse("a*/^b?").tree, [[1], [2]]), 70
    query = Query((layers_of([_OUT]), layers_of([_INTO])), vertices, automaton, np.arange(3, dtype=np.uint32))
    found = {
        pair
        for one in passes(query, np.arange(vertices, dtype=np.uint32), [device], _go_on)
        for pair in zip(*(ends.tolist() for ends in one.pairs(one.size)), strict=True)
    }
    others = {(1, 2), (1, 3), (2, 3), (2, 1), (3, 1), (5, 4)}
    _expect(device, "path queries", found == others | {(vertex, vertex) for vertex in range(vertices)})


def finding(device: Device) -> None:
    known, asked = Keys.of([b"", b"hot.", b"hotfield.", b"hotfields", b"x"]), Keys.of([b"hotfields", b"hog.", b"x"])
    for compares, expected in ((True, [3, 0, 4]), (False, [3, 1, 4])):
        with blaming(device):
            guesses = Tree.of(known, np.arange(1, 5, dtype=np.uint32), compares).guesses(asked, device.workspace())
        _expect(device, "keys", guesses.tolist() == expected)


ALL = (ranking, uniting, programs, matching, finding)


def _go_on() -> None:
    pass


def _expect(device: Device, name: str, is_right: bool) -> None:
    if not is_right:
        raise DeviceFailed(device) from DeviceError(f"it failed its self-test ({name})")
