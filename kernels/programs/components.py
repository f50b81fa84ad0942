"""Weakly connected components by a lock-free union-find, which reads each edge once and sends no messages.

A root always hooks under a lower one, so a component's root is its lowest vertex. Each device unites its own
block's edges, and the first then unites the others' results.
"""

from collections.abc import Sequence

import numpy as np

from ..atomics import compare_and_swap
from ..devices.interface import Device
from ..devices.team import Team
from ..devices.workspace import Array, Launch, Task, Workspace
from ..graph.blocks import Block
from ..jit import UInt32s, inlined, signed, unsigned


@inlined
def root_of(parents: UInt32s, vertex: int) -> int:
    """It halves the path. A racing write only ever replaces one ancestor with another."""
    parent = signed(parents[unsigned(vertex)])
    while parents[unsigned(parent)] != parent:
        parents[unsigned(vertex)] = above = signed(parents[unsigned(parent)])
        vertex, parent = above, signed(parents[unsigned(above)])
    return parent


@inlined
def unite(parents: UInt32s, one: int, other: int) -> int:
    one, other = root_of(parents, one), root_of(parents, other)
    while one != other:
        low, high = min(one, other), max(one, other)
        found = signed(compare_and_swap(parents, high, high, low))
        one, other = low, low if found == high else found
    return one


@inlined
def _hook(state: tuple[UInt32s, UInt32s, UInt32s, int], place: int) -> None:
    parents, offsets, targets, first = state
    root = root_of(parents, first + place)
    for slot in range(signed(offsets[place]), signed(offsets[place + 1])):
        if parents[targets[unsigned(slot)]] != root:
            root = unite(parents, root, signed(targets[unsigned(slot)]))


@inlined
def _absorb(state: tuple[UInt32s, UInt32s], vertex: int) -> None:
    unite(state[0], vertex, signed(state[1][vertex]))


@inlined
def _name(state: tuple[UInt32s, UInt32s], vertex: int) -> None:
    state[1][vertex] = root_of(state[0], vertex)


HOOK, ABSORB, NAME = Task(_hook), Task(_absorb), Task(_name)


def components(devices: Sequence[Device], blocks: Sequence[Block]) -> UInt32s:
    """Each vertex's root. Raises DeviceFailed or MemoryError."""
    vertices = len(blocks[0].destinations)

    def hook(space: Workspace, parents: Array, block: Block) -> None:
        space.write(parents, 0, np.arange(vertices, dtype=np.uint32))
        state = (parents, *space.lend([block.offsets, block.targets]), block.sources.start)
        space.run(HOOK, Launch(state, len(block.sources)))

    def merge(space: Workspace, parents: Array, others: list[UInt32s]) -> UInt32s:
        space.run(ABSORB, *(Launch((parents, other), vertices) for other in space.lend(others)))
        roots = space.zeros(vertices, np.uint32)
        space.run(NAME, Launch((parents, roots), vertices))
        return space.read(roots, 0, vertices)

    with Team(devices[: len(blocks)]) as team:
        spaces = team.each(lambda device: device.workspace(), devices)
        forests = team.each(lambda space: space.zeros(vertices, np.uint32), spaces)
        team.each(hook, spaces, forests, blocks)
        found = team.each(
            lambda space, parents: space is not spaces[0] and space.read(parents, 0, vertices), spaces, forests
        )
        return team.each(merge, spaces, forests, [found[1:]])[0]
