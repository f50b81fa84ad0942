"""A tree to a nondeterministic automaton over classes of bytes, as arrays."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from ..buckets import SEPARATOR
from ..jit import Bytes, Flags, Int32s, kernel, signed
from . import utf8
from .charset import Ranges
from .named_sets import WORD
from .tree import Anchor, Chars, Choice, Lookaround, Node, Repeat, Sequence, items_of, sequence
from .utf8 import has_byte

MAX_NODES = 30_000
_MAX_FACTORING_DEPTH = 8
_WORD_ANCHORS = (Anchor.WORD_BOUNDARY, Anchor.NOT_WORD_BOUNDARY)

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
    nodes = np.fromiter(itertools.chain.from_iterable(builder.nodes), np.int32).reshape(-1, 3)
    return assembled(nodes, entry, utf8.packed(builder.byte_sets), builder.anchors)


def assembled(nodes: Int32s, entry: int, byte_sets: Bytes, anchors: Set[Anchor] = frozenset()) -> Nfa:
    kinds = _byte_kinds(bool(anchors), not anchors.isdisjoint(_WORD_ANCHORS))
    return Nfa(nodes, entry, *_classes(byte_sets, kinds))


@functools.cache
def _byte_kinds(sees_lines: bool, sees_words: bool) -> Bytes:
    kinds = np.full(256, OTHER, np.uint8)
    for low, high in WORD if sees_words else ():
        kinds[low : high + 1] = WORD_BYTE
    if sees_lines:
        kinds[ord("\n")] = NEWLINE
    kinds[0x80:0xC0] = INSIDE_CHAR
    kinds[SEPARATOR] = EDGE
    return kinds


@kernel
def _classes(byte_sets: Bytes, kinds: Bytes) -> tuple[Bytes, Flags, Bytes]:
    """The last three parts of an Nfa. The bytes start in classes by kind, and each set splits those that it cuts."""
    sets, classes, count = len(byte_sets) // 32, kinds.copy(), 0
    numbers, examples = np.empty(512, np.int64), np.empty(256, np.int64)
    for number in range(sets):  # There is always one.
        numbers[: 2 * max(count, OTHER + 1)], count = -1, 0
        for byte in range(256):
            half = 2 * signed(classes[byte]) + has_byte(byte_sets, number, byte)
            if numbers[half] < 0:
                numbers[half], examples[count] = count, byte
                count += 1
            classes[byte] = numbers[half]
    holds, class_kinds = np.empty((count, sets), np.bool_), np.empty(count, np.uint8)
    for byte_class in range(count):
        class_kinds[byte_class] = kinds[examples[byte_class]]
        for number in range(sets):
            holds[byte_class, number] = has_byte(byte_sets, number, examples[byte_class])
    return classes, holds, class_kinds


class Builder(ABC):
    """Builds back to front: ``add`` is given the node that follows, and returns the node to enter by."""

    def __init__(self) -> None:
        self.nodes = [(ACCEPT, 0, 0)]
        self.anchors: set[Anchor] = set()
        self._consumers: dict[tuple[int, int, int], int] = {}
        self._steps = 0

    def add(self, node: Node, then: int) -> int:
        self._steps += 1  # Repeats of nothing make no nodes, but take time.
        if self._steps > 4 * MAX_NODES or len(self.nodes) > MAX_NODES:
            raise TooLarge
        if isinstance(node, Chars):
            return self._one_of(node.ranges, then)
        match node:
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
    def _one_of(self, ranges: Ranges, then: int) -> int:
        """Like ``add``, for one symbol of a set."""

    def _consume(self, argument: int, then: int) -> int:
        number = self._consumers.setdefault(node := (CONSUME, argument, then), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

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

    def _one_of(self, ranges: Ranges, then: int) -> int:
        entries, numbers = [], self.byte_sets
        for sets in utf8.encodings(ranges):
            entry = then
            for byte_set in sets[::-1]:
                entry = self._consume(numbers.setdefault(byte_set, len(numbers)), entry)
            entries.append(entry)
        return entries[0] if len(entries) == 1 else self._any_of(entries)
