"""Case folding for the i option.

Servers differ in their Unicode version, from 7.0 upward, and none need agree with Python's. Only the
folding of ASCII and of the common Latin, Greek and Cyrillic letters is the same everywhere. The rest is an upper bound.
"""

import bisect
import functools
import string
import unicodedata
from enum import Enum, auto

from .charset import BEYOND_ASCII, Bounds, Ranges, complement, members, points, size, union, without

KELVIN_SIGN = 0x212A
LONG_S = 0x17F

_LAST_CASED = 0x1FFFF  # No later plane has cased letters.
_LARGEST_FOLDED_RANGE = 2048  # A larger one beyond ASCII is widened to all of them, to bound the work.

_ASCII_GROUPS = [
    (ord(letter), ord(letter.upper()), *{"k": [KELVIN_SIGN], "s": [LONG_S]}.get(letter, []))
    for letter in string.ascii_lowercase
]
_OLD_CAPITALS = ((0xC0, 0xDE), (0x100, 0x12E), (0x139, 0x17D), (0x391, 0x3A9), (0x400, 0x42F))
_OLD_PAIRS = [(point, ord(chr(point).lower())) for point in members(_OLD_CAPITALS) if chr(point).isupper()]
_SURE_PARTNERS = {point: group for group in (*_ASCII_GROUPS, *_OLD_PAIRS) for point in group}
_SURELY_CASED = sorted(_SURE_PARTNERS)
_CAPITALS: Ranges = ((0x41, 0x5A),)
_SMALL_LETTERS: Ranges = ((0x61, 0x7A),)


class Case(Enum):
    """What is done to a value's ASCII letters before it is matched."""

    KEPT = auto()
    LOWER = auto()
    UPPER = auto()


def before_case_change(ranges: Ranges, case: Case) -> Ranges:
    """The characters that the change makes into one of ``ranges``."""
    gone, left, shift = (_CAPITALS, _SMALL_LETTERS, -32) if case is Case.LOWER else (_SMALL_LETTERS, _CAPITALS, 32)
    changed = ((low + shift, high + shift) for low, high in without(ranges, complement(left)))
    return union(without(ranges, gone), changed)


@functools.lru_cache(maxsize=4096)
def folded(ranges: Ranges) -> Bounds:
    """``ranges`` with every character that equals one of them when case is ignored."""
    partners = [
        partner
        for low, high in ranges
        for point in _SURELY_CASED[bisect.bisect_left(_SURELY_CASED, low) : bisect.bisect(_SURELY_CASED, high)]
        for partner in _SURE_PARTNERS[point]
    ]
    surely = union(ranges, points(partners))
    beyond = tuple((max(low, 0x80), high) for low, high in ranges if high >= 0x80)
    return Bounds(surely, union(surely, _possible_partners(beyond)))


def _possible_partners(ranges: Ranges) -> Ranges:
    if size(ranges) > _LARGEST_FOLDED_RANGE:
        return BEYOND_ASCII
    found: set[int] = set()
    for point in members(ranges):
        if group := case_groups().get(point):
            found.update(group)
        elif point not in _SURE_PARTNERS and unicodedata.category(chr(point)) in ("Cn", "Ll", "Lu", "Lt"):
            return BEYOND_ASCII  # A later Unicode may give it a partner.
    return points(found)


@functools.cache
def case_groups() -> dict[int, frozenset[int]]:
    """For each cased character beyond ASCII, all that Python's tables link it to."""
    groups: dict[int, frozenset[int]] = {}
    for point in range(0x80, _LAST_CASED + 1):
        char = chr(point)
        for other in {char.lower(), char.upper(), char.title(), char.casefold()} - {char}:
            if len(other) == 1 and not other.isascii():
                group = frozenset((point, ord(other))).union(groups.get(point, ()), groups.get(ord(other), ()))
                groups.update(dict.fromkeys(group, group))
    return groups
