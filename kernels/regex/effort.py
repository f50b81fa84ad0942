"""How long a value may be before PCRE could give up on it, which mongod reports as no match.

PCRE 8 under mongod stops after about 200,000 steps from one starting position, or 4,000 levels of recursion.
This bounds both from above, by counting every way in which a backtracking matcher could walk the tree.
"""

import bisect
import math
from typing import NamedTuple

from .tree import Chars, Choice, Lookaround, Node, Repeat, Sequence, items_of

# Half of each limit, since they were inferred from mongod's behaviour.
_MOST_STEPS = 100_000
_MOST_DEPTH = 2000


class _Effort(NamedTuple):
    ways: float = 1  # Of matching. What follows is tried again after each.
    steps: float = 0
    depth: float = 0


class Effort(NamedTuple):
    tree: Node
    groups: int  # The tree has lost them. PCRE spends a step and a level on entering or leaving each.
    repeats_a_group: bool  # Then a repeat of one character may be such a group, which recurses at each turn.

    def is_safe(self, length: int) -> bool:
        """Whether PCRE finishes on every value of at most ``length`` bytes."""
        weight = 2 * (1 + self.groups)
        effort = self._of(self.tree, length, is_last=True)
        return weight * (effort.steps + 1) <= _MOST_STEPS and weight * (effort.depth + 1) <= _MOST_DEPTH

    def longest_safe(self, most: int) -> int:
        """The greatest safe length up to ``most``, or -1."""
        if self.is_safe(most):
            return most
        return bisect.bisect(range(most), False, key=lambda length: not self.is_safe(length)) - 1

    def _of(self, node: Node, length: int, is_last: bool = False) -> _Effort:
        """Nothing after a last node can fail, so its first way is its only one."""
        match node:
            case Sequence():
                total, items = _Effort(), items_of(node)
                for index, item in enumerate(items):
                    if isinstance(item, Chars):  # It adds nothing, and most items are such.
                        continue
                    ways, steps, depth = self._of(item, length, is_last and index == len(items) - 1)
                    total = _Effort(_capped(total.ways * ways), total.steps + total.ways * steps, total.depth + depth)
                return total
            case Choice(branches):
                each = [self._of(branch, length, is_last) for branch in branches]
                steps = sum(effort.steps + 1 for effort in each)
                return _Effort(sum(effort.ways for effort in each), steps, 1 + max(effort.depth for effort in each))
            case Lookaround(item):
                _, steps, depth = self._of(item, length, is_last=True)
                return _Effort(1, steps + 1, depth + 1)
            case Repeat(item, least, most):
                turns = max(least, length + 1 if most is None else most)
                if isinstance(item, Chars) and not self.repeats_a_group:
                    ways = 1 if is_last else turns - least + 1
                    return _Effort(ways, ways, 1) if turns > least else _Effort()
                one = self._of(item, length)
                most_ways = _capped(2 ** min(turns * math.log2(one.ways), 60))
                steps = (turns + 1) * most_ways * (one.steps + 1)
                return _Effort(_capped((turns - least + 1) * most_ways), _capped(steps), turns * (one.depth + 1))
        return _Effort()


def _capped(count: float) -> float:
    return min(count, 2.0**60)
