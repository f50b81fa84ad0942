"""Rewrites that make a tree cheaper to determinize and lose no matching value."""

from collections.abc import Iterator

from .tree import (
    EMPTY,
    Chars,
    Choice,
    Lookaround,
    Node,
    Repeat,
    Sequence,
    choice,
    items_of,
    repeat,
    sequence,
)


def conditions(tree: Node) -> list[Node]:
    """Patterns that every matching value contains: the tree, and each lookaround that it must pass."""
    found = [trimmed(tree)]
    for item in items_of(tree):
        if isinstance(item, Lookaround) and not item.is_negated:
            found += conditions(item.item)
    return found


def trimmed(tree: Node) -> Node:
    """Drop what a search does not need at either end: a value has ``.*ab+`` exactly when it has ``ab``."""
    if isinstance(tree, Choice):
        return choice(map(trimmed, tree.branches))
    items: list[Node] = [item for item in items_of(tree) if not isinstance(item, Lookaround)]
    for _ in ("end", "start"):
        while items and isinstance(last := items[-1], Repeat) and last.least == 0:
            items.pop()
        if items and isinstance(last := items[-1], Repeat):
            items[-1] = repeat(last.item, last.least, last.least)
        items.reverse()
    return sequence(items)


def ever_wider(tree: Node) -> Iterator[Node]:
    """``tree``, then cheaper trees that each match at least as much, ending with the empty pattern."""
    yield tree
    previous = tree
    for count, length in ((4, None), (1, None), (1, 12), (1, 4), (1, 0)):
        wider = _loosened(tree, count)
        if length is not None:
            wider = _clipped(wider, length)[0]
        if wider != previous:
            yield trimmed(wider)
        previous = wider


def _loosened(node: Node, count: int) -> Node:
    """Stop counting repetitions past ``count``. Counting is what multiplies states."""
    match node:
        case Sequence(items):
            return sequence(_loosened(item, count) for item in items)
        case Choice(branches):
            return choice(_loosened(branch, count) for branch in branches)
        case Repeat(item, least, most):
            return repeat(_loosened(item, count), min(least, count), most if most and most <= count else None)
    return node


def _clipped(node: Node, length: int) -> tuple[Node, int]:
    """A pattern for the first ``length`` characters or fewer of each match, and how many may follow it."""
    if length == 0:
        return EMPTY, 0
    match node:
        case Chars():
            return node, length - 1
        case Sequence(items):
            kept = []
            for item in items:
                start, length = _clipped(item, length)
                kept.append(start)
            return sequence(kept), length
        case Choice(branches):
            starts = [_clipped(branch, length) for branch in branches]
            return choice(start for start, _ in starts), min(left for _, left in starts)
        case Repeat(item, least, _):
            return (_clipped(item, length)[0] if least else EMPTY), 0
    return EMPTY, length
