"""Parsing of a character class: what stands between ``[`` and ``]``."""

from . import named_sets
from .charset import Bounds, union
from .folding import folded
from .reader import Reader
from .tree import UnsupportedPattern

_DASH = -1  # A hyphen that is neither escaped nor quoted, and so may make a range.


def parse_class(reader: Reader) -> Bounds:
    """Read from just after ``[`` to just after ``]``."""
    negated = reader.take("^")
    tokens, has_negated_set = _tokens(reader)
    spans: list[tuple[int, int]] = []
    sets: list[Bounds] = []
    index = 0
    while index < len(tokens):
        token = tokens[index]
        if isinstance(token, Bounds):
            sets.append(token)
        elif index + 2 < len(tokens) and tokens[index + 1] == _DASH:
            index += 2
            last = tokens[index]
            if isinstance(last, Bounds) or _point(last) < _point(token):
                raise UnsupportedPattern("an invalid range in a class")
            spans.append((_point(token), _point(last)))
        else:
            spans.append((_point(token), _point(token)))
        index += 1
    listed = union(spans)
    reader.has_wide_set |= any(high >= 0x80 for _, high in listed)
    bounds = Bounds.joined([*sets, folded(listed) if reader.caseless else Bounds.exactly(listed)])
    if has_negated_set and len(tokens) > 1:
        # PCRE 8 loses track of wide characters in such a class: [^\W\p{Lu}] matches some that \W matches.
        bounds = bounds.unknown_beyond_ascii()
    return bounds.negated() if negated else bounds


def _point(token: int) -> int:
    return ord("-") if token == _DASH else token


def _tokens(reader: Reader) -> tuple[list[int | Bounds], bool]:
    tokens: list[int | Bounds] = []
    has_negated_set = False
    while not (tokens and reader.take("]")):
        if reader.sees((r"\E", r"\Q\E")):
            raise UnsupportedPattern("an empty quotation in a class")
        if reader.take(r"\Q"):
            tokens.extend(map(ord, reader.quoted()))
        elif reader.sees("[:") and (found := reader.match(r"\[:(\^?)([a-z]+):\]")):
            bounds = named_sets.posix(found[2], reader.caseless, reader.unicode)
            tokens.append(bounds.negated() if found[1] else bounds)
            has_negated_set |= bool(found[1])
        elif reader.take("\\"):
            has_negated_set |= reader.sees(("D", "S", "W"))
            tokens.append(0x08 if reader.take("b") else reader.escaped_set() or reader.escaped_char())
        else:
            char = reader.next()
            tokens.append(_DASH if char == "-" else ord(char))
    return tokens, has_negated_set
