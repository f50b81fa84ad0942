"""Case folding for the i option.

Servers differ in their Unicode version, from 7.0 upward, and none need agree with Python's. Only the
folding of ASCII letters is the same everywhere, so the rest is an upper bound.
"""

import bisect
import functools
import string
import unicodedata

from .charset import BEYOND_ASCII, Bounds, Ranges, members, points, size, union

KELVIN_SIGN = 0x212A
LONG_S = 0x17F

_LAST_CASED = 0x1FFFF  # No later plane has cased letters.
_LARGEST_FOLDED_RANGE = 2048  # A larger one beyond ASCII is widened to all of them, to bound the work.

_ASCII_GROUPS = [
    (ord(letter), ord(letter.upper()), *{"k": [KELVIN_SIGN], "s": [LONG_S]}.get(letter, []))
    for letter in string.ascii_lowercase
]
_ASCII_PARTNERS = {point: group for group in _ASCII_GROUPS for point in group}
_ASCII_CASED = sorted(_ASCII_PARTNERS)


@functools.lru_cache(maxsize=4096)
def folded(ranges: Ranges) -> Bounds:
    """``ranges`` with every character that equals one of them when case is ignored."""
    partners = [
        partner
        for low, high in ranges
        for point in _ASCII_CASED[bisect.bisect_left(_ASCII_CASED, low) : bisect.bisect(_ASCII_CASED, high)]
        for partner in _ASCII_PARTNERS[point]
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
        elif point not in _ASCII_PARTNERS and unicodedata.category(chr(point)) in ("Cn", "Ll", "Lu", "Lt"):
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
