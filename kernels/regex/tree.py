"""The syntax tree of a pattern. It says which values match, not where, so greed and captures are gone."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

from .charset import ALL, Ranges


class UnsupportedPattern(Exception):
    """The compiler gives up: the pattern is invalid, too large, or read differently by PCRE versions."""


class Anchor(IntEnum):
    START = 0
    LINE_START = 1
    END = 2
    END_OR_FINAL_NEWLINE = 3
    LINE_END = 4
    WORD_BOUNDARY = 5
    NOT_WORD_BOUNDARY = 6


@dataclass(frozen=True, slots=True)
class Chars:
    """One character from a set."""

    ranges: Ranges


@dataclass(frozen=True, slots=True)
class Sequence:
    items: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class Choice:
    branches: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class Repeat:
    item: "Node"
    least: int
    most: int | None


@dataclass(frozen=True, slots=True)
class Lookaround:
    """Consumes nothing. Unless it is negated, it holds only in a value that has a match of ``item`` somewhere."""

    item: "Node"
    is_ahead: bool
    is_negated: bool


Node = Chars | Sequence | Choice | Repeat | Lookaround | Anchor

EMPTY = Sequence(())
# Stands for text that the parser cannot pin down, so no quantifier after it is trusted either.
ANYTHING = Repeat(Chars(ALL), 0, None)


def items_of(node: Node) -> tuple[Node, ...]:
    return node.items if isinstance(node, Sequence) else (node,)


def sequence(nodes: Iterable[Node]) -> Node:
    items: list[Node] = []
    for node in nodes:
        items += items_of(node)
    return items[0] if len(items) == 1 else Sequence(tuple(items))


def choice(nodes: Iterable[Node]) -> Node:
    branches = tuple(nodes)
    return branches[0] if len(branches) == 1 else Choice(branches)


def repeat(item: Node, least: int, most: int | None) -> Node:
    if item is ANYTHING or item == EMPTY or least == most == 1:
        return item
    return EMPTY if most == 0 else Repeat(item, least, most)


def may_be_empty(node: Node) -> bool:
    match node:
        case Sequence(items):
            return all(map(may_be_empty, items))
        case Choice(branches):
            return any(map(may_be_empty, branches))
        case Repeat(item, least, _):
            return least == 0 or may_be_empty(item)
    return not isinstance(node, Chars)


def walk(node: Node) -> Iterator[Node]:
    """The node, and all within it."""
    yield node
    match node:
        case Sequence(inner) | Choice(inner):
            for one in inner:
                yield from walk(one)
        case Repeat(item) | Lookaround(item):
            yield from walk(item)


def with_chars(node: Node, change: Callable[[Ranges], Ranges]) -> Node:
    """The same tree, with each set of characters changed."""
    match node:
        case Chars(ranges):
            return Chars(change(ranges))
        case Sequence(inner) | Choice(inner):
            return type(node)(tuple(with_chars(one, change) for one in inner))
        case Repeat(item) | Lookaround(item):
            return replace(node, item=with_chars(item, change))
    return node
