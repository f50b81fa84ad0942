"""Path expressions, in SPARQL's syntax with ``{m,n}``, to the tree that patterns use.

A *symbol* is twice a label's number, plus one if the edge is followed backwards.
"""

import re
from typing import NamedTuple

from ..regex.tree import Chars, Node, choice, repeat, sequence

MAX_DEPTH = 40
MAX_REPEATS = 1000

_SPACE = re.compile(r"\s*")
_BARE = re.compile(r"[^\s/|^*+?(){}<>!,\\\"']+")
_BRACKETED = re.compile(r"<((?:[^>\\]|\\.)*)>", re.DOTALL)
_BOUNDS = re.compile(r"\{\s*([0-9]*)\s*(?:(,)\s*([0-9]*)\s*)?\}")
_SHORT_BOUNDS = {"*": (0, None), "+": (1, None), "?": (0, 1)}
_SHOWN_CHARS = 20


class BadPath(Exception):
    """The message says where, or which limit was passed."""


class Expression(NamedTuple):
    tree: Node
    labels: list[str]


def parse(text: str) -> Expression:
    parser = _Parser(text)
    tree = parser.alternatives(backwards=False, depth=0)
    if parser.peek():
        raise parser.error("This ) closes nothing" if parser.peek() == ")" else "Expected / or |")
    return Expression(tree, list(parser.labels))


class _Parser:
    def __init__(self, text: str) -> None:
        self.labels: dict[str, int] = {}
        self._text, self._at = text, 0

    def error(self, what: str) -> BadPath:
        rest = self._text[self._at : self._at + _SHOWN_CHARS]
        return BadPath(f"{what} at position {self._at} of the path, {f'before {rest!r}' if rest else 'where it ends'}")

    def peek(self) -> str:
        self._match(_SPACE)
        return self._text[self._at : self._at + 1]

    def alternatives(self, backwards: bool, depth: int) -> Node:
        branches = [self._steps(backwards, depth)]
        while self._take("|"):
            branches.append(self._steps(backwards, depth))
        return choice(branches)

    def _steps(self, backwards: bool, depth: int) -> Node:
        steps = [self._step(backwards, depth)]
        while self._take("/"):
            steps.append(self._step(backwards, depth))
        return sequence(reversed(steps) if backwards else steps)

    def _step(self, backwards: bool, depth: int) -> Node:
        item = self._primary(backwards != self._take("^"), depth)
        if bounds := _SHORT_BOUNDS.get(self.peek()):
            self._at += 1
            return repeat(item, *bounds)
        return repeat(item, *self._bounds()) if self.peek() == "{" else item

    def _primary(self, backwards: bool, depth: int) -> Node:
        if self.peek() == "(" and depth == MAX_DEPTH:
            raise self.error(f"Parentheses nest more than {MAX_DEPTH} deep")
        if self._take("("):
            inside = self.alternatives(backwards, depth + 1)
            if not self._take(")"):
                raise self.error("Expected /, | or )")
            return inside
        if found := self._match(_BARE):
            label = found[0]
        elif found := self._match(_BRACKETED):
            label = re.sub(r"\\([>\\])", r"\1", found[1])
        else:
            raise self.error("This < is not closed" if self.peek() == "<" else "Expected a label, <any text> or (")
        symbol = 2 * self.labels.setdefault(label, len(self.labels)) + backwards
        return Chars(((symbol, symbol),))

    def _bounds(self) -> tuple[int, int | None]:
        found = _BOUNDS.match(self._text, self._at)
        if not found or not (found[1] or found[3]):
            raise self.error("Expected {n}, {m,n}, {m,} or {,n}")
        if any(len(digits) > 9 or int(digits) > MAX_REPEATS for digits in (found[1], found[3]) if digits):
            raise self.error(f"A count is over {MAX_REPEATS:,}")
        least = int(found[1] or 0)
        most = int(found[3]) if found[3] else None if found[2] else least
        if most is not None and most < least:
            raise self.error("The counts are in the wrong order")
        self._at = found.end()
        return least, most

    def _take(self, char: str) -> bool:
        found = self.peek() == char
        self._at += found
        return found

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self._at):
            self._at = found.end()
        return found
