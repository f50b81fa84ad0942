"""A tree to a nondeterministic automaton over classes of bytes, as arrays."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..buckets import SEPARATOR
from ..jit import Bytes, Flags, Int32s
from . import utf8
from .charset import Ranges
from .named_sets import WORD
from .tree import Anchor, Chars, Choice, Lookaround, Node, Repeat, Sequence, items_of, sequence

MAX_NODES = 30_000
_MAX_FACTORING_DEPTH = 8

# A node is (operation, argument, next node).
CONSUME = 0  # The argument numbers a byte set.
FORK = 1  # The argument is a second next node.
ASSERT = 2  # The argument is an Anchor.
ACCEPT = 3

# What anchors need to know about the bytes on either side of a position.
EDGE, NEWLINE, WORD_BYTE, INSIDE_CHAR, OTHER = range(5)


class TooLarge(Exception):
    """The automaton passed a limit. A wider pattern may fit."""


class Nfa(NamedTuple):
    nodes: Int32s
    entry: int
    classes: Bytes  # For each byte, its class. The pattern cannot tell the bytes of a class apart.
    holds: Flags  # By class and byte set: whether the set holds the class.
    kinds: Bytes  # For each class: EDGE, NEWLINE and so on.


def build(tree: Node) -> Nfa:
    builder = _ByteBuilder()
    entry = builder.add(tree, then=0)
    kinds = np.full(256, OTHER, np.uint8)
    if builder.anchors & {Anchor.WORD_BOUNDARY, Anchor.NOT_WORD_BOUNDARY}:
        for low, high in WORD:
            kinds[low : high + 1] = WORD_BYTE
    if builder.anchors:
        kinds[ord("\n")] = NEWLINE
    kinds[0x80:0xC0] = INSIDE_CHAR
    kinds[SEPARATOR] = EDGE

    holds = np.ascontiguousarray(utf8.as_flags(list(builder.byte_sets)).T)
    traits = np.ascontiguousarray(np.column_stack([np.packbits(holds, axis=1), kinds]))
    _, examples, classes = np.unique(traits.view(f"V{traits.shape[1]}").ravel(), return_index=True, return_inverse=True)
    nodes = np.array(builder.nodes, np.int32)
    return Nfa(nodes, entry, classes.astype(np.uint8), holds[examples], kinds[examples])


class Builder(ABC):
    """Builds back to front: ``add`` is given the node that follows, and returns the node to enter by."""

    def __init__(self) -> None:
        self.nodes = [(ACCEPT, 0, 0)]
        self.anchors: set[Anchor] = set()
        self._consumers: dict[tuple[int, int], int] = {}
        self._steps = 0

    def add(self, node: Node, then: int) -> int:
        self._steps += 1  # Repeats of nothing make no nodes, but take time.
        if max(self._steps // 4, len(self.nodes)) > MAX_NODES:
            raise TooLarge
        match node:
            case Chars(ranges):
                return self._any_of(self._consumers_of(ranges, then))
            case Sequence(items):
                for item in reversed(items):
                    then = self.add(item, then)
                return then
            case Choice(branches):
                return self._choice([items_of(branch) for branch in branches], then, depth=0)
            case Repeat():
                return self._repeat(node, then)
            case Lookaround():
                return then
            case Anchor():
                self.anchors.add(node)
                return self._node(ASSERT, node, then)

    def _choice(self, branches: list[tuple[Node, ...]], then: int, depth: int) -> int:
        """Branches that start alike share that start, so a list of words is a trie."""
        groups: dict[tuple[Node, ...], list[tuple[Node, ...]]] = {}
        for branch in branches:
            groups.setdefault(branch[:1], []).append(branch)
        entries = []
        for start, group in groups.items():
            if start and len(group) > 1 and depth < _MAX_FACTORING_DEPTH:
                entries.append(self.add(start[0], self._choice([rest[1:] for rest in group], then, depth + 1)))
            else:
                entries += [self.add(sequence(branch), then) for branch in group]
        return self._any_of(list(dict.fromkeys(entries)))

    def _repeat(self, node: Repeat, then: int) -> int:
        entry, copies = then, node.least
        if node.most is None:
            loop = self._node(FORK, then, then)
            body = self.add(node.item, loop)
            self.nodes[loop] = (FORK, body, then)
            entry, copies = (body, copies - 1) if copies else (loop, 0)
        else:
            for _ in range(node.most - node.least):
                entry = self._node(FORK, self.add(node.item, entry), then)
        for _ in range(copies):
            entry = self.add(node.item, entry)
        return entry

    @abstractmethod
    def _consumers_of(self, ranges: Ranges, then: int) -> list[int]:
        """The ways to read one symbol of a set."""

    def _consume(self, argument: int, then: int) -> int:
        if (argument, then) not in self._consumers:
            self._consumers[argument, then] = self._node(CONSUME, argument, then)
        return self._consumers[argument, then]

    def _any_of(self, entries: list[int]) -> int:
        entry = entries.pop() if entries else self._consume(0, 0)
        for other in entries:
            entry = self._node(FORK, other, entry)
        return entry

    def _node(self, operation: int, argument: int, then: int) -> int:
        self.nodes.append((operation, argument, then))
        return len(self.nodes) - 1


class _ByteBuilder(Builder):
    """Reads characters as UTF-8."""

    def __init__(self) -> None:
        super().__init__()
        self.byte_sets = {0: 0}

    def _consumers_of(self, ranges: Ranges, then: int) -> list[int]:
        return [self._bytes(sets, then) for sets in utf8.encodings(ranges)]

    def _bytes(self, sets: utf8.ByteSets, then: int) -> int:
        for byte_set in reversed(sets):
            then = self._consume(self.byte_sets.setdefault(byte_set, len(self.byte_sets)), then)
        return then
