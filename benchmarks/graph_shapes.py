"""The graphs that are measured: directed, with weights drawn evenly from 0 to 1."""

import math
from typing import NamedTuple

import numpy as np


class Edges(NamedTuple):
    vertices: int
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def _weighted(vertices, sources, targets, rng):
    """With no parallel edges, whose weights SciPy would add up."""
    pairs = np.sort(sources.astype(np.int64) * vertices + targets)
    pairs = rng.permutation(pairs[np.concatenate([[True], pairs[1:] != pairs[:-1]])])
    return Edges(vertices, *(part.astype(np.uint32) for part in np.divmod(pairs, vertices)), 1 - rng.random(len(pairs)))


def uniform(edges, degree=100):
    rng = np.random.default_rng(0)
    return _weighted(edges // degree, *rng.integers(0, edges // degree, (2, edges)), rng)


def kronecker(edges):
    """Graph 500's generator, with about 16 edges for each vertex and shuffled ids."""
    rng, scale = np.random.default_rng(0), round(math.log2(edges / 16))
    sources, targets = np.zeros((2, edges * 11 // 10), np.uint32)
    for bit in range(scale):
        quadrant = rng.random(len(sources), np.float32)
        sources |= (quadrant >= 0.76).astype(np.uint32) << bit
        targets |= ((quadrant >= 0.57) ^ (quadrant >= 0.76) ^ (quadrant >= 0.95)).astype(np.uint32) << bit
    names = rng.permutation(1 << scale)
    return _weighted(1 << scale, names[sources], names[targets], rng)


def grid(edges):
    """Streets both ways between neighbouring crossings, in the order of the map."""
    rng, side = np.random.default_rng(0), math.isqrt(edges // 4) + 2
    crossings = np.arange(side * side, dtype=np.uint32).reshape(side, side)
    one = np.concatenate([crossings[:, :-1].ravel(), crossings[:-1].ravel()])
    other = np.concatenate([crossings[:, 1:].ravel(), crossings[1:].ravel()])
    sources, targets = np.concatenate([one, other]), np.concatenate([other, one])
    order = np.argsort(sources, kind="stable")
    return Edges(side * side, sources[order], targets[order], 1 - rng.random(len(order)))


def clustered(edges):
    """Nested communities of 64, 4,096 and 65,536 with shuffled ids. Degrees are skewed, and about 10 on average."""
    rng, vertices = np.random.default_rng(0), -(-edges // (10 * 4096)) * 4096
    sources = rng.choice(vertices, edges * 5 // 4, p=(pull := rng.pareto(2.5, vertices) + 1) / pull.sum())
    sizes = rng.choice([64, 4096, 65_536, vertices], len(sources), p=[0.7, 0.2, 0.05, 0.05])
    targets = (sources // sizes * sizes + (sizes * rng.random(len(sources)) ** 2).astype(np.int64)) % vertices
    names = rng.permutation(vertices)
    return _weighted(vertices, names[sources], names[targets], rng)


SHAPES = {"random, degree 100": uniform, "Kronecker": kronecker, "grid": grid}
