"""A frozen binary radix tree in arrays. It tests only the bits at which its keys part, so it guesses one leaf.

A node is one word: the bit to test, above the number of leaves to its left. Nodes lie in preorder, so that count
also says where the right child is, and no links are stored. With its number, a key costs 12 bytes. A tree that
checks its own guess has 4 more for an offset, and the key.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from ..buckets import Lineage
from ..cpu.simd import lowest_bit, prefetch
from ..devices.workspace import Launch, Task, Workspace
from ..jit import Bytes, Int64s, UInt32s, inlined, kernel, leaf, signed, unsigned
from ..memory import allocate, charged
from .packed import GROUP, Keys, same_key, word_at
from .table import ABSENT

BYTES_PER_KEY = 12
OFFSET_BYTES = 4
MOST_KEY_BYTES = 2**32 - 1
LEFT = 0xFFFFFFFF


class Descent(NamedTuple):
    nodes: Int64s
    numbers: UInt32s  # By leaf, as are the keys in the next two.
    offsets: UInt32s
    data: Bytes
    compares: bool
    keys: Keys
    found: UInt32s
    places: UInt32s  # A CPU's working memory: for each key, its node and how many leaves are under that.


@dataclass(frozen=True, eq=False)
class Tree:
    nodes: Int64s
    numbers: UInt32s
    offsets: UInt32s
    data: Bytes
    lineage: Lineage = field(default_factory=Lineage)

    @classmethod
    def of(cls, known: Keys, chosen: UInt32s, compares: bool) -> Self:
        """Of one or more distinct keys that are not empty. Raises OverBudget."""
        numbers, nodes = charged(chosen), allocate(len(chosen) - 1, np.int64)
        _build(known, numbers, nodes)
        data, offsets = known.taken(numbers if compares else numbers[:0])
        return cls(nodes, numbers, charged(offsets.astype(np.uint32)), charged(data))

    @property
    def compares(self) -> bool:
        return len(self.offsets) > 1

    @property
    def nbytes(self) -> int:
        return self.nodes.nbytes + self.numbers.nbytes + self.offsets.nbytes + self.data.nbytes

    def guesses(self, keys: Keys, space: Workspace) -> UInt32s:
        """The only number that each key can have. If the tree ``compares``, it has that one."""
        held = space.lend([self.nodes, self.numbers, self.offsets, self.data], self.lineage)
        found, places = space.zeros(keys.size, np.uint32), space.zeros(2 * keys.size, np.uint32)
        state = Descent._make((*held, self.compares, Keys(*space.lend(keys)), found, places))
        space.run(DESCEND, Launch(state, keys.groups))
        return space.read(found, 0, keys.size)


@inlined
def _descend(descent: Descent, group: int) -> None:
    """A level at a time for the whole group, with no branch on a key's bits. ``found`` is its leftmost leaf."""
    nodes, numbers, offsets, data, compares, keys, found, places = descent
    first, last = group * GROUP, min(group * GROUP + GROUP, len(keys.offsets) - 1)
    for index in range(first, last):
        places[unsigned(2 * index + 1)] = len(numbers)
    moving = len(numbers) > 1
    while moving:
        moving = False
        for index in range(first, last):
            node, leaves = signed(places[unsigned(2 * index)]), signed(places[unsigned(2 * index + 1)])
            if leaves > 1:
                bit, left = nodes[unsigned(node)] >> 32, nodes[unsigned(node)] & LEFT
                # Past its end a key is not in the tree, and any bit will do.
                at = min(keys.offsets[unsigned(index)] + (bit >> 3), keys.offsets[unsigned(index + 1)])
                right = -(signed(keys.data[unsigned(at)]) >> (bit & 7) & 1)
                node += 1 + (left - 1 & right)
                places[unsigned(2 * index)], places[unsigned(2 * index + 1)] = node, left + (leaves - 2 * left & right)
                found[unsigned(index)] += left & right
                prefetch(nodes, node)
                moving = True
    for index in range(first, last if compares else first):
        prefetch(numbers, signed(found[unsigned(index)]))
        prefetch(data, signed(offsets[found[unsigned(index)]]))
    for index in range(first, last):
        place = signed(found[unsigned(index)])
        differs = compares and not same_key(data, signed(offsets[place]), signed(offsets[place + 1]), keys, index)
        found[unsigned(index)] = ABSENT if differs else numbers[place]


DESCEND = Task(_descend, grain=4)


@kernel
def _build(known: Keys, numbers: UInt32s, nodes: Int64s) -> None:
    """A radix sort that notes each cut. Eight bytes of each key move with its number, so it reads in sequence."""
    windows, waiting = np.zeros(len(numbers), np.int64), [(0, len(numbers), 0, -8)]
    while waiting:
        first, last, node, depth = waiting.pop()
        if last - first == 1:
            continue
        differing = _differing(windows, first, last)
        while not differing:
            depth += 8
            if not _fill(known, numbers, windows, first, last, depth):
                raise ValueError("a key is the start of another")
            differing = _differing(windows, first, last)
        bit, middle = lowest_bit(differing), first
        for index in range(first, last):
            window, number = windows[unsigned(index)], numbers[unsigned(index)]
            windows[unsigned(index)], numbers[unsigned(index)] = windows[unsigned(middle)], numbers[unsigned(middle)]
            windows[unsigned(middle)], numbers[unsigned(middle)] = window, number
            middle += ~window >> bit & 1
        nodes[node] = 8 * depth + bit << 32 | middle - first
        waiting.append((middle, last, node + middle - first, depth))
        waiting.append((first, middle, node + 1, depth))


@leaf
def _differing(windows: Int64s, first: int, last: int) -> int:
    bits = 0
    for index in range(first, last):
        bits |= windows[unsigned(index)] ^ windows[unsigned(first)]
    return bits


@leaf
def _fill(known: Keys, numbers: UInt32s, windows: Int64s, first: int, last: int, depth: int) -> bool:
    """False if some key is not so long."""
    for index in range(first, last):
        at, end = known.offsets[numbers[index]] + depth, known.offsets[signed(numbers[index]) + 1]
        if at >= end:
            return False
        windows[index] = word_at(known.data, at, end)
    return True
