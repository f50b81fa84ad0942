"""Patterns that start with lookaheads, such as ``(?=.*red)(?=.*shoe)`` for all words in any order.

At the start of a value, such a pattern matches if each lookahead and the rest do. Those are ordinary patterns, so
automata can vouch for a match that one automaton could not.
"""

import itertools
from typing import NamedTuple

from .charset import ALL, NOT_NEWLINE, Ranges
from .tree import Anchor, Chars, Lookaround, Node, Repeat, items_of, may_be_empty, sequence, walk

_ENDS = (Anchor.END, Anchor.END_OR_FINAL_NEWLINE, Anchor.LINE_END)


class Lookaheads(NamedTuple):
    parts: tuple[tuple[Node, bool], ...]  # Each is tied to the value's start, and must match or must not.
    is_anchored: bool  # The pattern can match nowhere else.
    are_words: bool  # A value of one line matches if it has each lookahead's pattern anywhere.
    span_lines: bool  # Then so does any value.


def leading_lookaheads(tree: Node) -> Lookaheads | None:
    """None unless all of the tree's lookarounds are such, and of a shape that PCRE is known to get right."""
    items = list(items_of(tree))
    anchor = items.pop(0) if items and items[0] in (Anchor.START, Anchor.LINE_START) else None
    ahead = [item for item in itertools.takewhile(_looks_ahead, items) if isinstance(item, Lookaround)]
    rest = items[len(ahead) :]
    if not ahead or sum(isinstance(node, Lookaround) for node in walk(tree)) > len(ahead):
        return None
    gaps = [_gap_in(items_of(one.item)[:1]) for one in ahead]
    if anchor is not Anchor.START and not all(gaps):  # PCRE 8 takes a first letter from a lookahead, and errs.
        return None
    filling = rest[:-1] if len(rest) == 2 and rest[1] in _ENDS else rest
    sets = [*gaps, _gap_in(filling, least=int(not all(may_be_empty(one.item) for one in ahead))) if rest else ALL]
    are_words = not any(one.is_negated for one in ahead) and all(one in (ALL, NOT_NEWLINE) for one in sets)
    parts = [*((one.item, not one.is_negated) for one in ahead), (sequence(rest), True)]
    return Lookaheads(
        tuple((sequence([Anchor.START, part]), wanted) for part, wanted in parts),
        anchor is Anchor.START,
        are_words,
        are_words and all(one == ALL for one in sets),
    )


def _looks_ahead(node: Node) -> bool:
    return isinstance(node, Lookaround) and node.is_ahead


def _gap_in(items: list[Node] | tuple[Node, ...], least: int = 0) -> Ranges | None:
    """The characters of a lone ``x*``, or of ``x+`` if it may have ``least`` 1."""
    match items:
        case [Repeat(Chars(ranges), count, None)] if count <= least:
            return ranges
    return None
