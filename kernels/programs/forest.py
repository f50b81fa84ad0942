"""A minimum spanning forest by Boruvka's method, as a vertex program over edges that are listed from both ends.

In each round every tree takes its lightest edge to another. Its root then points at that tree's, and pointers jump
until they all reach the new roots. Edges inside a tree are removed, so the rounds grow cheaper.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..devices.interface import Device
from ..graph.blocks import Block
from ..jit import Flags, Floats, UInt32s, inlined, kernel, signed
from .engine import Engine
from .vertex import (
    NONE,
    Step,
    degree,
    first_edge,
    first_message,
    next_edge,
    next_message,
    remove_edge,
    send,
    set_value,
    stay_awake,
    target,
    value,
    vertex_program,
    weight,
    word,
)

_PARENT, _NEAR, _FAR, _WEIGHT = range(4)  # The last three are the edge by which a root joined another tree.


class Forest(NamedTuple):
    near: UInt32s
    far: UInt32s
    weights: Floats


@inlined
def _parent(step: Step, vertex: int) -> int:
    return int(value(step, _PARENT, vertex))


@vertex_program
def _offer(step: Step, vertex: int) -> None:
    if not degree(step, vertex):
        return
    root, lightest, best, edge = _parent(step, vertex), math.inf, NONE, first_edge(step, vertex)
    while edge != NONE:
        other = target(step, edge)
        if _parent(step, other) == root:
            remove_edge(step, vertex, edge)
        elif weight(step, edge) < lightest or (weight(step, edge) == lightest and other < best):
            lightest, best = weight(step, edge), other
        edge = next_edge(step, vertex, edge)
    if best != NONE:
        send(step, vertex, root, (lightest, float(vertex), float(best)))


@vertex_program
def _choose(step: Step, vertex: int) -> None:
    """Ties go by the ends, alike from both sides, so that the choices make no cycle longer than two."""
    lightest, low, high, chosen, message = math.inf, 0.0, 0.0, NONE, first_message(step, vertex)
    while message != NONE:
        cost, near, far = word(step, message, 0), word(step, message, 1), word(step, message, 2)
        earlier = min(near, far) < low or (min(near, far) == low and max(near, far) < high)
        if cost < lightest or (cost == lightest and earlier):
            lightest, low, high, chosen = cost, min(near, far), max(near, far), message
        message = next_message(step, message)
    set_value(step, _PARENT, vertex, value(step, _PARENT, int(word(step, chosen, 2))))
    set_value(step, _NEAR, vertex, word(step, chosen, 1))
    set_value(step, _FAR, vertex, word(step, chosen, 2))
    set_value(step, _WEIGHT, vertex, lightest)
    stay_awake(step, vertex)


@vertex_program
def _jump(step: Step, vertex: int) -> None:
    parent = _parent(step, vertex)
    above = _parent(step, parent)
    if above == vertex:  # Two trees chose each other. The lower stays a root, and takes no edge.
        set_value(step, _PARENT, vertex, min(vertex, parent))
    elif above != parent:
        set_value(step, _PARENT, vertex, above)
        stay_awake(step, vertex)


@vertex_program
def _follow(step: Step, vertex: int) -> None:
    if degree(step, vertex):
        set_value(step, _PARENT, vertex, _parent(step, _parent(step, vertex)))


def spanning_forest(devices: Sequence[Device], blocks: Sequence[Block], check: Callable[[], None]) -> Forest:
    """``check`` is called between supersteps, and may raise."""
    with Engine(devices, blocks, columns=4, width=3) as engine:
        everyone = np.arange(engine.vertices)
        engine.set_values(_PARENT, everyone)
        while engine.step(_offer, everyone=True):
            engine.step(_choose)
            while engine.step(_jump):
                check()
            engine.step(_follow, everyone=True)
            check()
        joined = engine.values(_PARENT) != everyone
        near, far, weights = (engine.values(column)[joined] for column in (_NEAR, _FAR, _WEIGHT))
    return Forest(near.astype(np.uint32), far.astype(np.uint32), weights)


def oriented(forest: Forest, blocks: Sequence[Block], outgoing: UInt32s) -> Forest:
    """With each edge's source as ``near``, given how many at the start of each list are the vertex's own."""
    is_own = np.zeros(len(forest.near), np.bool_)
    for block in blocks:
        _find_own(*forest, block.sources.start, block.offsets, block.targets, block.weights, outgoing, is_own)
    return Forest(np.where(is_own, forest.near, forest.far), np.where(is_own, forest.far, forest.near), forest.weights)


@kernel
def _find_own(
    near: UInt32s,
    far: UInt32s,
    costs: Floats,
    first: int,
    offsets: UInt32s,
    targets: UInt32s,
    weights: Floats,
    outgoing: UInt32s,
    is_own: Flags,
) -> None:
    for index in range(len(near)):
        if 0 <= near[index] - first < len(offsets) - 1:
            start = signed(offsets[near[index] - first])
            for slot in range(start, start + signed(outgoing[near[index]])):
                if targets[slot] == far[index] and (not len(weights) or weights[slot] == costs[index]):
                    is_own[index] = True
                    break
