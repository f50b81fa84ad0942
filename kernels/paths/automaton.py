"""A path expression as an automaton with no empty moves. It is built as a pattern's is, and its forks then removed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit import Bytes, UInt32s
from ..regex.charset import Ranges
from ..regex.nfa import ACCEPT, CONSUME, Builder, TooLarge
from ..regex.tree import Node
from .syntax import BadPath

MAX_STATES = 1024
MAX_MOVES = 100_000
MAX_LABELS = 1000
ENTRY = 0


class Automaton(NamedTuple):
    """The moves of a state along an edge start at ``offsets[(2 * state + backwards) * kinds + kind]``."""

    offsets: UInt32s
    moves: UInt32s  # The states that they lead to.
    accepts: Bytes
    kinds: int  # Of edges: 0 is any whose label the expression does not name.

    @property
    def states(self) -> int:
        return len(self.accepts)


class _SymbolBuilder(Builder):
    def _one_of(self, ranges: Ranges, then: int) -> int:
        return self._consume(ranges[0][0], then)


def automaton_of(tree: Node, meanings: Sequence[Sequence[int]]) -> Automaton:
    """``meanings`` has, for each label of the expression, the kinds of edge that it matches. Raises BadPath."""
    builder, kinds = _SymbolBuilder(), max((kind for meaning in meanings for kind in meaning), default=0) + 1
    limits = f"{MAX_STATES:,} steps once repeats are written out, {MAX_MOVES:,} moves and {MAX_LABELS:,} labels"
    try:
        if len(meanings) > MAX_LABELS:
            raise TooLarge
        cells, moves, accepts = _without_forks(builder.nodes, builder.add(tree, then=0), meanings, kinds)
    except TooLarge:
        raise BadPath(f"The path is too large. It may have {limits}") from None
    order = np.argsort(cells)
    offsets = np.searchsorted(np.array(cells, np.int64)[order], np.arange(2 * kinds * len(accepts) + 1))
    return Automaton(offsets.astype(np.uint32), np.array(moves, np.uint32)[order], np.array(accepts, np.uint8), kinds)


def _without_forks(
    nodes: list[tuple[int, int, int]], entry: int, meanings: Sequence[Sequence[int]], kinds: int
) -> tuple[list[int], list[int], list[bool]]:
    states, waiting = {entry: ENTRY}, [entry]
    cells: list[int] = []
    moves: list[int] = []
    accepts = []
    for state, start in enumerate(waiting):
        seen, stack = set(), [start]
        while stack:
            if (node := stack.pop()) in seen:
                continue
            seen.add(node)
            operation, argument, then = nodes[node]
            if operation == CONSUME:
                if then not in states:
                    states[then] = len(states)
                    waiting.append(then)
                cells += [(2 * state + (argument & 1)) * kinds + kind for kind in meanings[argument >> 1]]
                moves += [states[then]] * len(meanings[argument >> 1])
            elif operation != ACCEPT:
                stack += [argument, then]
        accepts.append(0 in seen)
        if len(states) > MAX_STATES or len(moves) > MAX_MOVES:
            raise TooLarge
    return cells, moves, accepts
