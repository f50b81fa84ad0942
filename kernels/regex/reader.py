"""The parser's position in a pattern, and the escapes that mean the same inside and outside a class."""

import re

from . import named_sets
from .charset import LAST_CODE_POINT, Bounds
from .tree import UnsupportedPattern

_CONTROL_ESCAPES = {"a": 0x07, "e": 0x1B, "f": 0x0C, "n": 0x0A, "r": 0x0D, "t": 0x09}


class Reader:
    def __init__(self, pattern: str, options: str) -> None:
        self.pattern = pattern
        self.position = 0
        self.options = frozenset(options)
        self.unicode = False  # Set by (*UCP).
        # PCRE 8 makes some repeats possessive that it should not, when they stand next to such a set.
        self.has_wide_set = False

    @property
    def caseless(self) -> bool:
        return "i" in self.options

    def at_end(self) -> bool:
        return self.position >= len(self.pattern)

    def sees(self, text: str | tuple[str, ...]) -> bool:
        return self.pattern.startswith(text, self.position)

    def next(self) -> str:
        if self.at_end():
            raise UnsupportedPattern("the pattern ends too early")
        self.position += 1
        return self.pattern[self.position - 1]

    def take(self, text: str) -> bool:
        """Step over ``text`` if it comes next."""
        found = self.sees(text)
        if found:
            self.position += len(text)
        return found

    def match(self, syntax: str) -> re.Match[str] | None:
        """Step over a match of ``syntax`` if one comes next."""
        found = re.compile(syntax, re.ASCII | re.DOTALL).match(self.pattern, self.position)
        if found:
            self.position = found.end()
        return found

    def expect(self, syntax: str, what: str) -> re.Match[str]:
        if found := self.match(syntax):
            return found
        raise UnsupportedPattern(f"a malformed {what}")

    def quoted(self) -> str:
        r"""After ``\Q``: the text up to ``\E``."""
        return self.expect(r"(.*?)\\E", r"\Q")[1]

    def escaped_set(self) -> Bounds | None:
        r"""After a backslash: ``\d``, ``\p{...}`` and the like, if that is what comes next."""
        if found := self.match(r"[dDsSwWhHvV]"):
            self.has_wide_set |= found[0] in "hHvV"
            return named_sets.shorthand(found[0], self.unicode)
        if found := self.match(r"([pP])(?:\{(\^?)([\w&=:]+)\}|([A-Za-z]))"):
            self.has_wide_set = True
            bounds = named_sets.unicode_property(found[3] or found[4], self.caseless)
            return bounds.negated() if (found[1] == "P") != bool(found[2]) else bounds
        return None

    def escaped_char(self) -> int:
        """After a backslash: the one character that the escape stands for."""
        if found := self.match(r"[0-7]{1,3}"):
            return int(found[0], 8)
        char = self.next()
        if char == "x" and not self.sees("{"):
            return int(self.expect(r"[0-9A-Fa-f]{0,2}", r"\x")[0] or "0", 16)
        if char in "xo":
            digits, base = ("[0-9A-Fa-f]", 16) if char == "x" else ("[0-7]", 8)
            point = int(self.expect(rf"\{{({digits}+)\}}", "character code")[1], base)
            if point > LAST_CODE_POINT or 0xD800 <= point <= 0xDFFF:
                raise UnsupportedPattern("a character code outside Unicode")
            return point
        if char == "c":
            return ord(self.expect(r"[ -~]", r"\c")[0].upper()) ^ 0x40
        if char in "ABCEGKLNPRUXZgklpuz":
            raise UnsupportedPattern("an escape that is not allowed in its place")
        return _CONTROL_ESCAPES.get(char, ord(char))
