"""The program for a pattern that is only ASCII text, as most are. It needs no tree.

Byte set ``i`` is the text's character ``i``, so the automaton's nodes depend only on the text's length and on where
it has letters that a longer character matches too.
"""

import functools
import re

import numpy as np

from ..jit import Int32s, Int64s
from . import utf8
from .determinize import determinize
from .folding import KELVIN_SIGN, LONG_S
from .literals import MAX_WINDOW
from .nfa import ACCEPT, CONSUME, FORK, assembled
from .program import Program, Windows

_TEXT = re.compile(rf"(?:[ !\"#%&',\-/0-9:;<=>@A-Z_`a-z~]|\\[ -/:-@\[-`{{-~]){{1,{MAX_WINDOW}}}")
_ESCAPED = re.compile(r"\\(.)")
_WIDE = {"s": chr(LONG_S).encode(), "k": chr(KELVIN_SIGN).encode()}
_OUTLINE = {point: "." for point in range(128) if chr(point) not in _WIDE}
_AS_WRITTEN = [utf8.packed([1 << byte]).tobytes() for byte in range(256)]
_EITHER_CASE = [utf8.packed([1 << ord(one.lower()) | 1 << ord(one.upper())]).tobytes() for one in map(chr, range(128))]


def program_for_text(pattern: str, options: str) -> Program | None:
    """None unless the pattern is such text."""
    if options.strip("imsu") or not _TEXT.fullmatch(pattern):
        return None
    text, is_caseless = _ESCAPED.sub(r"\1", pattern) if "\\" in pattern else pattern, "i" in options
    nodes, entry, groups, lengths, wide_sets = _outline(text.lower().translate(_OUTLINE) if is_caseless else len(text))
    sets = map((_EITHER_CASE if is_caseless else _AS_WRITTEN).__getitem__, text.encode())
    byte_sets = np.frombuffer(b"".join(sets) + wide_sets, np.uint8)
    automaton = assembled(nodes, entry, byte_sets)
    return Program.of(determinize(automaton), automaton.classes, Windows.packed(groups, lengths, byte_sets))


@functools.lru_cache(maxsize=1024)
def _outline(letters: str | int) -> tuple[Int32s, int, Int64s, Int64s, bytes]:
    """For text of a length, or with its wide letters in these places. Their byte sets follow the text's own."""
    letters = "." * letters if isinstance(letters, int) else letters
    wide = [encoding for letter, encoding in _WIDE.items() if letter in letters]
    wide_bytes, nodes, then = b"".join(wide), [(ACCEPT, 0, 0)], 0
    for position in reversed(range(len(letters))):
        nodes.append((CONSUME, position, then))
        narrow = len(nodes) - 1
        for byte in reversed(_WIDE.get(letters[position], b"")):
            nodes.append((CONSUME, len(letters) + wide_bytes.index(byte), then))
            then = len(nodes) - 1
        if letters[position] in _WIDE:
            nodes.append((FORK, narrow, then))
        then = len(nodes) - 1
    groups, lengths = np.array([0, 1 + len(wide)], np.int64), np.array([len(letters), *map(len, wide)], np.int64)
    return np.array(nodes, np.int32), then, groups, lengths, b"".join(_AS_WRITTEN[byte] for byte in wide_bytes)
