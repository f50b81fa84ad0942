"""Vertex programs that every kind of device must run right. Bellman-Ford is the manual's own text."""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from hotfield.kernels.programs.engine import Engine, blocks_of
from hotfield.kernels.programs.vertex import (
    NONE,
    add_edge,
    degree,
    first_edge,
    first_message,
    next_edge,
    next_message,
    remove_edge,
    send,
    set_value,
    target,
    value,
    vertex_program,
    weight,
    word,
)

from .manual import blocks

_example = {"__name__": "manual"}
exec(blocks("programs", "python")[0], _example)
bellman_ford = _example["bellman_ford"]


def check_bellman_ford(devices, scale):
    rng, vertices = np.random.default_rng(0), 30 * scale
    sources, targets = np.divmod(np.unique(rng.integers(0, vertices**2, 8 * vertices)), vertices)
    weights = 1 - rng.random(len(sources))
    matrix = scipy.sparse.csr_array((weights, (sources, targets)), shape=(vertices, vertices))
    assert (bellman_ford(devices, vertices, sources, targets, weights, 3) == csgraph.dijkstra(matrix, indices=3)).all()


@vertex_program
def flood(step, vertex):
    for number in range(12):
        send(step, vertex, 1, (float(vertex), float(number)))
    set_value(step, 0, vertex, value(step, 0, vertex) + 1)


@vertex_program
def tally(step, vertex):
    count, total, message = 0, 0.0, first_message(step, vertex)
    while message != NONE:
        count, total = count + 1, total + 12 * word(step, message, 0) + word(step, message, 1)
        message = next_message(step, message)
    set_value(step, 0, vertex, count)
    set_value(step, 1, vertex, total)


def check_a_full_arena_loses_nothing(devices, scale):
    """Every vertex sends to the same one."""
    vertices = 40 * scale
    with Engine(devices, blocks_of(vertices, [], [], [], len(devices)), columns=2, width=2) as engine:
        assert engine.step(flood, everyone=True)
        assert engine.reruns
        assert (engine.values(0) == 1).all()
        assert not engine.step(tally)
        assert (engine.values(0)[1], engine.values(1)[1]) == (12 * vertices, sum(range(12 * vertices)))
        assert np.count_nonzero(engine.values(1)) == 1


@vertex_program
def rewire(step, vertex):
    """Each edge of even weight makes way for two, to the next vertex."""
    edge = first_edge(step, vertex)
    while edge != NONE:
        if weight(step, edge) % 2 == 0:
            remove_edge(step, vertex, edge)
            add_edge(step, vertex, (target(step, edge) + 1) % step.vertices, weight(step, edge) + 1)
            add_edge(step, vertex, (target(step, edge) + 1) % step.vertices, weight(step, edge) // 2)
        edge = next_edge(step, vertex, edge)


@vertex_program
def summarize(step, vertex):
    total, edge = 0.0, first_edge(step, vertex)
    while edge != NONE:
        total, edge = total + (target(step, edge) + 1) * weight(step, edge), next_edge(step, vertex, edge)
    set_value(step, 0, vertex, total)
    set_value(step, 1, vertex, degree(step, vertex))


def check_edges_change_between_steps(devices, scale):
    rng, vertices = np.random.default_rng(1), 20 * scale
    edges = np.column_stack([*rng.integers(0, vertices, (2, 6 * vertices)), rng.integers(0, 9, 6 * vertices)])
    blocks = blocks_of(vertices, *edges.T, len(devices))
    before = [block.targets.copy() for block in blocks]
    with Engine(devices, blocks, columns=2, width=1) as engine:
        for _ in range(4):
            engine.step(rewire, everyone=True)
            engine.step(summarize, everyone=True)
            a, b, w = edges[edges[:, 2] % 2 == 0].T
            added = (np.column_stack([a, (b + 1) % vertices, new]) for new in (w + 1, w // 2))
            edges = np.concatenate([edges[edges[:, 2] % 2 == 1], *added])
            assert (engine.values(0) == np.bincount(edges[:, 0], (edges[:, 1] + 1) * edges[:, 2], vertices)).all()
            assert (engine.values(1) == np.bincount(edges[:, 0], minlength=vertices)).all()
    assert all((block.targets == targets).all() for block, targets in zip(blocks, before, strict=True))


CHECKS = [check_bellman_ford, check_a_full_arena_loses_nothing, check_edges_change_between_steps]
