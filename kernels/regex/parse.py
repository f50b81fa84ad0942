"""PCRE syntax to a tree that matches every value that PCRE matches.

What no automaton can express becomes something that matches more: a backreference or recursion is any
text, a conditional is either branch, an atomic group is a plain one.

The parser need not find every invalid pattern, since mongod compiles the pattern too and reports the error.
It must never misread a valid one, so it gives up on syntax that PCRE 8 and PCRE2 read differently.
"""

import functools
import re
from typing import NamedTuple

from . import named_sets
from .brackets import parse_class
from .charset import ALL, NOT_NEWLINE, Bounds, Ranges, union, without
from .effort import Effort
from .folding import folded
from .reader import Reader
from .tree import (
    ANYTHING,
    EMPTY,
    Anchor,
    Chars,
    Lookaround,
    Node,
    Repeat,
    UnsupportedPattern,
    choice,
    may_be_empty,
    repeat,
    sequence,
)

MAX_NESTING = 50  # Every pass over the tree recurses.

_NOT_NEWLINE = Chars(NOT_NEWLINE)
_LINE_BREAK = choice([sequence([Chars(((0x0D, 0x0D),)), Chars(((0x0A, 0x0A),))]), Chars(named_sets.VERTICAL_SPACE)])
_ANCHORS = {"A": Anchor.START, "G": Anchor.START, "z": Anchor.END, "Z": Anchor.END_OR_FINAL_NEWLINE}
_QUANTIFIERS = {"*": (0, None), "+": (1, None), "?": (0, 1)}
_PLAIN_RUN = re.compile(r"[^\\^$.|?*+()\[{]+")
_SPACE_ONLY_IN_PCRE2 = "\x85\u200e\u200f\u2028\u2029"


class Parsed(NamedTuple):
    tree: Node
    effort: Effort | None  # None if PCRE's work cannot be told from the tree.
    is_faithful: bool  # The tree lost nothing but the next two, and has the shape of no known fault of PCRE's.
    uncertain: Ranges  # Characters that its sets hold only for some servers.
    looks_around: bool


def parse(pattern: str, options: str) -> Parsed:
    if not set(options) <= set("imsxu"):
        raise UnsupportedPattern("an unknown option")
    parser = _Parser(pattern, options)
    while found := parser.sees("(*") and parser.match(r"\(\*(UCP|UTF8?|LF|NO_START_OPT|NO_AUTO_POSSESS)\)"):
        parser.unicode |= found[1] == "UCP"
    tree = choice(parser.branches(depth=0))
    if not parser.at_end():
        raise UnsupportedPattern("an unmatched )")
    is_whole = not (parser.widened or parser.repeats_oddly or pattern.startswith("(*"))
    effort = Effort(tree, parser.groups, parser.repeats_a_group) if is_whole else None
    is_faithful = is_whole and not (parser.has_wide_set and parser.repeats)
    return Parsed(tree, effort, is_faithful, parser.uncertain, parser.looks_around)


@functools.lru_cache(maxsize=4096)
def _sure_literal(point: int, is_caseless: bool) -> Chars:
    """Of a character that every server matches alike."""
    return Chars(folded(((point, point),)).possibly if is_caseless else ((point, point),))


class _Parser(Reader):
    widened = looks_around = False
    uncertain: Ranges = ()
    groups = 0
    repeats = repeats_a_group = False
    repeats_oddly = False  # Zero times, or what may be empty. PCRE has special cases for both.

    def branches(self, depth: int) -> list[Node]:
        if depth > MAX_NESTING:
            raise UnsupportedPattern(f"groups nested more than {MAX_NESTING} deep")
        branches = [self._branch(depth)]
        while self.take("|"):
            branches.append(self._branch(depth))
        return branches

    def _branch(self, depth: int) -> Node:
        items: list[Node] = []
        repeatable, groups = False, self.groups  # Before the last atom.
        while True:
            self._skip_space()
            if self.at_end() or self.sees(("|", ")")):
                return sequence(items)
            if run := "x" not in self.options and _PLAIN_RUN.match(self.pattern, self.position):
                items += [self._literal(ord(char)) for char in run[0]]
                self.position, repeatable, groups = run.end(), True, self.groups
            elif counts := self._quantifier():
                if not repeatable:
                    raise UnsupportedPattern("a quantifier with nothing to repeat")
                self.repeats = True
                self.repeats_a_group |= self.groups > groups
                self.repeats_oddly |= counts[1] == 0 or may_be_empty(items[-1])
                items[-1] = repeat(items[-1], *counts)
                repeatable = False
            elif self.sees("(?") and (found := self.match(r"\(\?([imsxJU]*)(?:-([imsxJU]*))?\)")):
                self._set_options(found[1], found[2])
                repeatable = False
            else:
                before = self.groups
                if atoms := self._atoms(depth):
                    items.extend(atoms)
                    repeatable, groups = True, before

    def _skip_space(self) -> None:
        if "x" in self.options:
            self.match(r"(?:[ \t\n\v\f\r]+|#[^\n]*)*")
            if self.sees(tuple(_SPACE_ONLY_IN_PCRE2)):
                raise UnsupportedPattern("a space that only some PCRE versions ignore")

    def _quantifier(self) -> tuple[int, int | None] | None:
        counts: tuple[int, int | None]
        if self.sees(("*", "+", "?")):
            counts = _QUANTIFIERS[self.next()]
        elif not self.sees("{"):
            return None
        elif found := self.match(r"\{(\d{1,9})(,?)(\d{0,9})\}"):
            counts = int(found[1]), int(found[3]) if found[3] else None if found[2] else int(found[1])
            if counts[1] is not None and counts[1] < counts[0]:
                raise UnsupportedPattern("a quantifier whose numbers are out of order")
        elif self.match(r"\{[ \t,]*\d[\d \t,]*\}"):
            raise UnsupportedPattern("braces that only some PCRE versions read as a quantifier")
        else:
            return None
        self._skip_space()
        if self.take("+"):
            self.widened = True
        else:
            self.take("?")
        return counts

    def _set_options(self, on: str, off: str | None) -> None:
        if on.count("x") > 1:
            raise UnsupportedPattern("(?xx), which PCRE versions read differently")
        self.options = (self.options | set(on)) - set(off or "")

    def _atoms(self, depth: int) -> list[Node]:
        """The next atom. A quotation gives several, and a comment none."""
        char = self.next()
        if char == "\\":
            if self.take("Q"):
                return [self._literal(ord(quoted)) for quoted in self.quoted()]
            return [] if self.take("E") else [self._escape()]
        if char == "(":
            return [] if self.match(r"\?#[^)]*\)") else [self._group(depth + 1)]
        if char == "[":
            if self.match(r"\[:[<>]:\]\]"):  # PCRE reads these as \b and a lookaround.
                return [self._word_boundary(Anchor.WORD_BOUNDARY), self._wider(EMPTY)]
            return [self._chars(parse_class(self))]
        if char == ".":
            return [Chars(ALL) if "s" in self.options else _NOT_NEWLINE]
        if char == "^":
            return [Anchor.LINE_START if "m" in self.options else Anchor.START]
        if char == "$":
            return [Anchor.LINE_END if "m" in self.options else Anchor.END_OR_FINAL_NEWLINE]
        return [self._literal(ord(char))]

    def _escape(self) -> Node:
        if bounds := self.escaped_set():
            return self._chars(bounds)
        if found := self.match(r"[AGzZ]"):
            return _ANCHORS[found[0]]
        if found := self.match(r"[bB]"):
            return self._word_boundary(Anchor.WORD_BOUNDARY if found[0] == "b" else Anchor.NOT_WORD_BOUNDARY)
        if self.match(r"N(?!\{\s*U)"):
            return _NOT_NEWLINE
        if self.take("K"):
            return self._wider(EMPTY)
        if self.take("R"):
            return self._wider(_LINE_BREAK)  # PCRE never splits CR LF.
        if self.take("X"):
            return self._wider(Repeat(Chars(ALL), 1, None))
        if self.match(r"[gk](?:\{[^}]*\}|<[^>]*>|'[^']*')|g[+-]?\d+") or self._numbered_reference():
            return self._wider(ANYTHING)
        return self._literal(self.escaped_char())

    def _numbered_reference(self) -> bool:
        """Step over digits that may be a backreference. Those that can only be octal are left."""
        start = self.position
        found = self.match(r"[1-9]\d{0,8}")
        if found and found[0][0] < "8" and int(found[0]) > max(9, self.pattern.count("(")):
            self.position = start
            return False
        return bool(found)

    def _group(self, depth: int) -> Node:
        """Read from just after ``(`` to just after ``)``."""
        self.groups += 1
        if self.sees("*"):
            # These verbs only stop PCRE from trying further. Others, such as (*ACCEPT), add matches.
            if not self.match(r"\*(?:COMMIT|PRUNE|SKIP|THEN|FAIL|F|MARK|(?=:))(?::[^)]*)?\)"):
                raise UnsupportedPattern("a verb that changes what matches")
            return self._wider(EMPTY)
        if not self.take("?") or self.match(r"\||P?<\w+>|'\w+'"):
            return choice(self._body(depth))
        if found := self.match(r"([imsxJU]*)(?:-([imsxJU]*))?:"):
            return choice(self._body(depth, found[1], found[2]))
        if self.take(">"):
            return self._wider(choice(self._body(depth)))
        if found := self.match(r"(<?)([=!])"):
            self.looks_around = True
            return Lookaround(choice(self._body(depth)), is_ahead=not found[1], is_negated=found[2] == "!")
        if self.match(r"(?:R|[+-]?\d+|(?:&|P[=>])\w+)\)"):
            return self._wider(ANYTHING)
        if self.take("("):
            return self._conditional(depth)
        raise UnsupportedPattern("an unknown kind of group")

    def _conditional(self, depth: int) -> Node:
        if self.match(r"\?<?[=!]"):
            self._body(depth + 1)
        else:
            self.expect(r"[\w&<>'+-]+\)", "condition")
        branches = self._body(depth)
        return self._wider(choice(branches if len(branches) > 1 else [*branches, EMPTY]))

    def _body(self, depth: int, on: str = "", off: str | None = None) -> list[Node]:
        """A group's branches. Options set inside it last to its end, across branches."""
        outer = self.options
        self._set_options(on, off)
        branches = self.branches(depth)
        if not self.take(")"):
            raise UnsupportedPattern("a missing )")
        self.options = outer
        return branches

    def _word_boundary(self, anchor: Anchor) -> Node:
        return self._wider(EMPTY) if self.unicode else anchor

    def _literal(self, point: int) -> Node:
        if point < 0x80 or not self.caseless:
            return _sure_literal(point, self.caseless)
        return self._chars(folded(((point, point),)))

    def _chars(self, bounds: Bounds) -> Node:
        if bounds.surely != bounds.possibly:
            self.uncertain = union(self.uncertain, without(bounds.possibly, bounds.surely))
        return Chars(bounds.possibly)

    def _wider(self, node: Node) -> Node:
        self.widened = True
        return node
